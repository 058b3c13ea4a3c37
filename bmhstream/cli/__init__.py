"""The `bmhstream` command. A command's module is imported only when that command is used."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import click

from bmhstream._version import __version__
from bmhstream.cli.failures import failures_as_exits
from bmhstream.cli.options import examples, quiet_option

# In the order of `--help`. Each command is the attribute of its own name in its module.
_MODULES = {
    "ingest": "ingest",
    "consume": "ingest",
    "dedup": "dedup",
    "compare": "describe",
    "similar": "search",
    "neighbors": "search",
    "pairs": "search",
    "clusters": "search",
    "index": "search",
    "keys": "describe",
    "show": "describe",
    "info": "describe",
    "advance": "upkeep",
    "merge": "upkeep",
    "delete": "upkeep",
    "export": "upkeep",
    "check": "upkeep",
    "backup": "upkeep",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = import_module(f"{__name__}.{_MODULES[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with failures_as_exits():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with failures_as_exits():
            return super().invoke(ctx)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _MODULES and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(_no_such_command(args[0], self.list_commands(ctx)))
        return super().resolve_command(ctx, args)


def _no_such_command(name: str, commands: Sequence[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(name, commands, n=1)
    return f"No such command {name!r}." + (f" Did you mean {close[0]!r}?" if close else "")


def _print_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from bmhstream import backend

        click.echo(f"bmhstream {__version__} (back end: {backend()})")
        ctx.exit()


@click.group(
    "bmhstream",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples(
        "bmhstream ingest shop.bmh orders.csv --key customer --element item --repeats sum",
        "bmhstream similar shop.bmh ann",
        'eval "$(_BMHSTREAM_COMPLETE=bash_source bmhstream)"  # Tab completion; also zsh, fish',
    ),
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and the back end in use.",
)
@quiet_option
def main() -> None:
    """Sketch streams of weighted events by key, and find the keys that are alike."""
