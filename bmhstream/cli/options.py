"""What the commands share: the `command` decorator, the layout of `--help`, and common options."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.completion import complete_key
from bmhstream.cli.output import FORMATS, be_quiet

# What `click.option` and `click.argument` return.
Decorator = Callable[[Any], Any]

# After longer flags than this, click puts the help text on a line of its own.
_MAX_FLAGS_WIDTH = 30


class GroupedCommand(click.Command):
    """A command whose `--help` can list the options under several headings."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._headings: dict[click.Parameter, str] = {}

    def add_group(self, heading: str, options: Sequence[Decorator]) -> None:
        for add_option in options:
            add_option(self)
            self._headings[self.params[-1]] = heading

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        default_heading = "Other options" if self._headings else "Options"
        sections: dict[str, list[tuple[str, str]]] = {
            heading: [] for heading in [*self._headings.values(), default_heading]
        }
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections[self._headings.get(param, default_heading)].append(record)
        # Click aligns each section by itself. Padding the flags aligns them all alike.
        widest = max(len(flags) for records in sections.values() for flags, _ in records)
        width = min(widest, _MAX_FLAGS_WIDTH)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl([(flags.ljust(width), text) for flags, text in records])


def command(
    *example_lines: str,
    groups: Mapping[str, Sequence[Decorator]] | None = None,
    cls: type[GroupedCommand] = GroupedCommand,
) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a function a command that takes `--quiet` and ends its help with the examples.

    `groups` adds options, and maps each heading of `--help` to the options that stand under it.
    """

    def decorate(function: Callable[..., Any]) -> click.Command:
        built = click.command(cls=cls, epilog=examples(*example_lines))(function)
        for heading, options in (groups or {}).items():
            built.add_group(heading, options)
        return quiet_option(built)

    return decorate


def examples(*lines: str) -> str:
    """Return an epilog for `--help`. Click does not rewrap a paragraph after a backspace."""
    title = "Example:" if len(lines) == 1 else "Examples:"
    return "\n  ".join([f"\b\n{title}", *lines])


store_argument = click.argument("store_path", metavar="STORE", type=click.Path(path_type=Path))

quiet_option = click.option(
    "-q",
    "--quiet",
    is_flag=True,
    expose_value=False,
    callback=lambda ctx, _, wanted: be_quiet(ctx) if wanted else None,
    help="Hide notices and progress, never results or errors.",
)
format_option = click.option(
    "--format",
    "output_format",
    type=click.Choice(FORMATS, case_sensitive=False),
    default="table",
    show_default=True,
    help="How to print the results.",
)
refine_option = click.option(
    "--refine",
    is_flag=True,
    help="Compute exact scores from the keys' elements. A store with --repeats sum has them for "
    "every key, and any other store for the keys that have few.",
)


def key_argument(name: str, metavar: str, **settings: Any) -> Decorator:
    return click.argument(name, metavar=metavar, shell_complete=complete_key, **settings)


def top_option(help_text: str) -> Decorator:
    return click.option(
        "--top", type=click.IntRange(0), default=10, show_default=True, metavar="K", help=help_text
    )


def threshold_option(help_text: str, *, above_zero: bool, **settings: Any) -> Decorator:
    fraction = click.FloatRange(0, 1, min_open=above_zero)
    return click.option(
        "--threshold", type=fraction, callback=_refuse_nan, metavar="T", help=help_text, **settings
    )


def _refuse_nan(_ctx: click.Context, _param: click.Parameter, number: float | None) -> float | None:
    if number != number:
        raise click.BadParameter("nan is not a number from 0 to 1")
    return number
