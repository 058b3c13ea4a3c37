"""The options of the commands that read events. Each decorator names the arguments it adds."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.output import notice
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.options import MAX_SHINGLE_LENGTH, Fields, FormatOptions

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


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


def _fields(key_column: str | None = None, **given: Any) -> Fields:
    from bmhstream.readers.options import checked_fields

    return checked_fields(key=key_column, **given)


def _parameters(**given: Any) -> dict[str, Any]:
    from bmhstream.params import checked_params

    chosen = {name: value for name, value in given.items() if value is not None}
    checked_params(**chosen)
    return chosen


def _form(**given: Any) -> FormatOptions:
    from bmhstream.readers.options import checked_form

    return checked_form(**given)


_key_option = click.option(
    "--key",
    "key_column",
    metavar="COL",
    help="The column or field of the keys: a name, a dotted name or a number.  [default: key]",
)
_element_option = click.option(
    "--element", metavar="COL", help="The column or field of the elements.  [default: element]"
)
_weight_option = click.option(
    "--weight",
    metavar="COL",
    help="The column or field of the weights.  [default: weight; without one, each weighs 1]",
)
_as_option = click.option(
    "--as", "as_key", metavar="KEY", help="Put every event under this one key."
)
_text_column_option = click.option(
    "--text-column", metavar="COL", help="Each record is a document, whose text is in this column."
)
_time_options = (
    click.option(
        "--time", metavar="COL", help="The column or field of the times, for a store with a window."
    ),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="How other times are written, as '%d/%m/%Y', or their unit: s, ms, us or ns.  "
        "[default: ISO 8601, or Unix seconds or milliseconds]",
    ),
    click.option(
        "--time-zone",
        metavar="NAME",
        help="The zone of times that have none, as Europe/Paris.  [default: UTC]",
    ),
)

# fields: Fields, for messages
field_options = _bundle(
    "fields",
    _fields,
    ("key_column", "element", "weight", "as_key", "time", "time_format", "time_zone"),
    _key_option,
    _element_option,
    _weight_option,
    _as_option,
    *_time_options,
)

# fields: Fields, for files
file_field_options = _bundle(
    "fields",
    _fields,
    (
        *("key_column", "element", "weight", "as_key", "key_from_name", "text_column"),
        *("time", "time_format", "time_zone"),
    ),
    _key_option,
    _element_option,
    _weight_option,
    _as_option,
    click.option("--key-from-name", is_flag=True, help="Each file is one key, named after it."),
    _text_column_option,
    *_time_options,
)

# fields: Fields, for a file that is one bag
bag_field_options = _bundle(
    "fields",
    _fields,
    ("element", "weight", "text_column"),
    _element_option,
    _weight_option,
    _text_column_option,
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


def window_options(command: Command) -> Command:
    """Gives the command `window`, `step` and `max_jump`, each a `str | None`."""
    window = click.option(
        "--window",
        metavar="SPAN",
        help="Keep only the events of this last span, such as 6h or 28d.  [new store: keep all]",
    )
    step = click.option("--step", metavar="SPAN", help="The window moves by this much at a time.")
    max_jump = click.option(
        "--max-jump",
        metavar="SPAN",
        help="An event more than this ahead of the newest time so far is a bad row.",
    )
    return window(step(max_jump(command)))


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

_TEXT_OPTIONS = {
    "text": click.option("--text", is_flag=True, help="Each file is a document; count its words."),
    "shingle": click.option(
        "--shingle",
        type=click.IntRange(1, MAX_SHINGLE_LENGTH),
        metavar="N",
        help="In documents, count runs of N words.  [default: as the store has them, or 1]",
    ),
    "characters": click.option(
        "--characters",
        type=click.IntRange(1, MAX_SHINGLE_LENGTH),
        metavar="N",
        help="Count runs of N characters in place of words, for names and scripts without spaces.",
    ),
    "fold": click.option(
        "--fold/--no-fold",
        default=None,
        help="Also apply NFKC, and remove soft hyphens and zero-width characters.",
    ),
}
_TABLE_OPTIONS = (
    click.option(
        "--input-format",
        type=click.Choice(["csv", "json"]),
        help="The format, where the content misleads.",
    ),
    click.option("--encoding", metavar="NAME", help="The text's encoding, as cp1251."),
    click.option(
        "--delimiter",
        metavar="TEXT",
        help="One or more characters; or comma, semicolon, tab, pipe, space, or spaces for runs.",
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
    click.option(
        "--escape",
        metavar="CHAR",
        help="The character that escapes a quote, where the file does not settle it.",
    ),
    click.option(
        "--comment",
        metavar="TEXT",
        help="Pass over the CSV lines that start with this.  "
        "[default: # or %, if the file starts so]",
    ),
    click.option(
        "--null",
        metavar="TEXT",
        multiple=True,
        help="This cell text means missing, as an empty cell does. May be repeated.",
    ),
)

# form: Form
form_options = _bundle(
    "form", _form, FormatOptions._fields, *_TEXT_OPTIONS.values(), *_TABLE_OPTIONS
)

# form: Form, for records that have no weights, without the options for text
table_form_options = _bundle(
    "form",
    _form,
    tuple(name for name in FormatOptions._fields if name not in (*_TEXT_OPTIONS, "decimal")),
    *(option for option in _TABLE_OPTIONS if option is not decimal_option),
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
