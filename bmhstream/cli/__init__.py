"""The `bmhstream` command: finds each subcommand, and turns errors into messages and exit statuses.

Start-up time matters here. A command's module is imported only when the command is used, and the
modules import numpy, pyarrow and the store only inside the functions that need them.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from bmhstream._version import __version__
from bmhstream.cli.options import examples, quiet_option
from bmhstream.cli.output import for_terminal
from bmhstream.errors import BmhstreamError, ParameterError

# The module that defines each command, in the order of `--help`.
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
# The exit statuses that a shell reports for a program that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 128 + signal.SIGINT
_PIPE_CLOSED = 128 + 13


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
        with _errors_as_exits():
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _errors_as_exits():
            return super().invoke(ctx)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name = args[0]
        if name not in _MODULES and not name.startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            close = get_close_matches(name, _MODULES, n=1)
            advice = f" Did you mean {close[0]!r}?" if close else ""
            ctx.fail(f"No such command {name!r}.{advice}")
        return super().resolve_command(ctx, args)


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
    """Sketch streams of weighted events by key, and find the keys that are alike.

    An event is a key, an element and a weight, such as a customer, an item and a price. A store is
    a folder that holds one sketch for each key.
    """


@contextmanager
def _errors_as_exits() -> Iterator[None]:
    """Turn each error that a user can cause into a one-line message and an exit status."""
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        # Click quotes some arguments as they were typed, control characters included.
        raise click.UsageError(for_terminal(error.format_message()), error.ctx) from None
    except KeyboardInterrupt as interrupt:
        _flush_or_discard_output()
        click.echo("\n" + _with_notes("Interrupted", interrupt), err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    except BrokenPipeError:
        _flush_or_discard_output()
        raise click.exceptions.Exit(_PIPE_CLOSED) from None
    except ParameterError as error:
        raise click.UsageError(_error_message(error)) from None
    except (BmhstreamError, OSError, MemoryError) as error:
        _flush_or_discard_output()
        raise click.ClickException(_error_message(error)) from None


def _error_message(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        message = "out of memory"
    else:
        message = str(error)
    return _with_notes(message, error)


def _with_notes(message: str, error: BaseException) -> str:
    return for_terminal("; ".join([message, *getattr(error, "__notes__", ())]))


def _flush_or_discard_output() -> None:
    """Flush standard output, or point it at the null device if that fails.

    Otherwise Python would flush it again on exit, and print that failure as well.
    """
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except (OSError, KeyboardInterrupt):
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
