"""The arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.completion import complete_key
from bmhstream.cli.output import FORMATS, be_quiet


def examples(*lines: str) -> str:
    """A help epilog. Click leaves a paragraph that starts with a backspace as it is."""
    title = "Example:" if len(lines) == 1 else "Examples:"
    return "\n  ".join([f"\b\n{title}", *lines])


def command(*example_lines: str) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a function a command that takes `--quiet` and ends its help with these examples."""

    def decorate(function: Callable[..., Any]) -> click.Command:
        return quiet_option(click.command(epilog=examples(*example_lines))(function))

    return decorate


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

store_argument = click.argument("store_path", metavar="STORE", type=click.Path(path_type=Path))


def key_argument(name: str, metavar: str, **settings: Any) -> Callable[[Any], Any]:
    return click.argument(name, metavar=metavar, shell_complete=complete_key, **settings)


def top_option(help_text: str) -> Callable[[Any], Any]:
    return click.option(
        "--top", type=click.IntRange(0), default=10, show_default=True, metavar="K", help=help_text
    )


def threshold_option(help_text: str, *, above_zero: bool, **settings: Any) -> Callable[[Any], Any]:
    share = click.FloatRange(0, 1, min_open=above_zero)
    return click.option(
        "--threshold", type=share, callback=_not_nan, metavar="T", help=help_text, **settings
    )


def _not_nan(_ctx: click.Context, _param: click.Parameter, number: float | None) -> float | None:
    if number != number:
        raise click.BadParameter("nan is not a number from 0 to 1")
    return number


refine_option = click.option(
    "--refine",
    is_flag=True,
    help="Score the bags themselves, exactly. A sum store holds them all, a max store small ones.",
)
