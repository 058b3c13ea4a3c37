"""The options of the commands that read events. Each decorator names the arguments it adds."""

import codecs
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.output import notice
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.options import Fields, Form

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}


def _bundle(
    argument: str, build: Callable[..., Any], names: tuple[str, ...], *options: Decorator
) -> Decorator:
    """Add the options, and hand the command what `build` makes of them as one argument."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def bundled(*args: Any, **kwargs: Any) -> Any:
            kwargs[argument] = build(**{name: kwargs.pop(name) for name in names})
            return command(*args, **kwargs)

        decorated: Command = bundled
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def _fields(key_column: str | None, as_key: str | None = None, **columns: str | None) -> Fields:
    from bmhstream.keys import checked_key

    if key_column is not None and as_key is not None:
        raise click.UsageError("give --key or --as, not both")
    try:
        return Fields(key_column, as_key=None if as_key is None else checked_key(as_key), **columns)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--as") from None


def _parameters(**given: Any) -> dict[str, Any]:
    from bmhstream.params import checked_params

    chosen = {name: value for name, value in given.items() if value is not None}
    checked_params(**chosen)
    return chosen


def _form(shingle: int | None, **given: Any) -> Form:
    if shingle is not None and not given["text"]:
        raise click.UsageError("--shingle needs --text")
    return Form(shingle=shingle or 1, **given)


def _encoding(_ctx: click.Context, _param: click.Parameter, name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise click.BadParameter(
            f"{name!r} is no text encoding; try utf-8, utf-16, cp1252, cp1251 or shift_jis"
        ) from None
    return codecs.lookup(name).name


def _delimiter(_ctx: click.Context, _param: click.Parameter, given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = _DELIMITER_NAMES.get(given, given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise click.BadParameter("give one ASCII character, or comma, semicolon, tab or pipe")
    return delimiter


_element_option = click.option(
    "--element", metavar="COL", help="The column or field of the elements.  [default: element]"
)
_weight_option = click.option(
    "--weight",
    metavar="COL",
    help="The column or field of the weights.  [default: weight; without one, each weighs 1]",
)

# fields: Fields
field_options = _bundle(
    "fields",
    _fields,
    ("key_column", "element", "weight", "as_key"),
    click.option(
        "--key",
        "key_column",
        metavar="COL",
        help="The column or field of the keys: a name, a dotted name or a number.  [default: key]",
    ),
    _element_option,
    _weight_option,
    click.option("--as", "as_key", metavar="KEY", help="Put every event under this one key."),
)

# fields: Fields, for a file that is one bag
bag_field_options = _bundle(
    "fields", Fields, ("element", "weight"), _element_option, _weight_option
)

# parameters: the keyword arguments of SketchStore that were given, already validated
parameter_options = _bundle(
    "parameters",
    _parameters,
    ("size", "seed", "repeats", "grid"),
    click.option(
        "--size", type=int, metavar="N", help="Components of a signature.  [new store: 256]"
    ),
    click.option("--seed", type=int, metavar="N", help="Seed of the hashing.  [new store: 0]"),
    click.option(
        "--repeats",
        type=click.Choice(["max", "sum"]),
        help="An element that comes again keeps its largest weight, or adds up.  [new store: max]",
    ),
    click.option(
        "--grid",
        metavar="GRID",
        help="Weights are rounded down to float32, binary or geometric:SMALLEST:EPSILON.  "
        "[new store: float32]",
    ),
)

# policy: BadRowPolicy
bad_row_options = _bundle(
    "policy",
    lambda on_error, rejects: BadRowPolicy(on_error, rejects, notice),
    ("on_error", "rejects"),
    click.option(
        "--on-error",
        type=click.Choice(["stop", "skip"]),
        help="Stop at a bad row, or skip and count it.  [default: stop]",
    ),
    click.option(
        "--rejects",
        type=click.Path(dir_okay=False, writable=True, path_type=Path),
        help="Skip bad rows, and append them to this file.",
    ),
)

# decimal: "point", "comma" or None
decimal_option = click.option(
    "--decimal",
    type=click.Choice(["point", "comma"]),
    help="The decimal mark of weights written as text; the other one groups thousands.",
)

# form: Form
form_options = _bundle(
    "form",
    _form,
    Form._fields,
    click.option("--text", is_flag=True, help="Read prose, and count its words."),
    click.option(
        "--shingle",
        type=click.IntRange(1, 64),
        metavar="N",
        help="With --text, count runs of N words.",
    ),
    click.option(
        "--input-format",
        type=click.Choice(["csv", "json"]),
        help="The format, where the content misleads.",
    ),
    click.option(
        "--encoding", metavar="NAME", callback=_encoding, help="The text's encoding, as cp1251."
    ),
    click.option(
        "--delimiter",
        metavar="CHAR",
        callback=_delimiter,
        help="A character, or comma, semicolon, tab or pipe.",
    ),
    decimal_option,
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the first row names the columns.  [default: yes, unless all are numbers]",
    ),
    click.option(
        "--skip-lines",
        type=click.IntRange(0),
        default=0,
        metavar="N",
        help="Ignore the first N lines of a CSV file.",
    ),
    click.option(
        "--quotes/--no-quotes",
        default=None,
        help='Whether " encloses cells in CSV, or is an ordinary character.  [default: quotes]',
    ),
)


def commit_options(batch_size: int, size_help: str, time_help: str) -> Decorator:
    """Gives the command `batch_size: int` and `commit_every: float`."""
    by_size = click.option(
        "--batch-size",
        type=click.IntRange(1),
        default=batch_size,
        show_default=True,
        metavar="N",
        help=size_help,
    )
    by_time = click.option(
        "--commit-every",
        type=click.FloatRange(0),
        default=1.0,
        show_default=True,
        metavar="SECONDS",
        help=time_help,
    )
    return lambda command: by_size(by_time(command))
