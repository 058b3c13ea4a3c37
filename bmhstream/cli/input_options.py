"""The flags and help texts of the options that say how to read an input.

Each sets the field of the same name in `Fields` or `FormatOptions`, or an argument of
`BadRowPolicy`. The commands pick the lists that they need, and give each a heading.
"""

from pathlib import Path

import click

from bmhstream.readers.options import MAX_SHINGLE_LENGTH

SHINGLE_LENGTH = click.IntRange(1, MAX_SHINGLE_LENGTH)

KEY_OPTIONS = [
    click.option(
        "--key",
        metavar="COL",
        help="The column of the keys: a name, a dotted path or a number.  [default: key]",
    ),
    click.option("--as", "as_key", metavar="KEY", help="Put every event under this one key."),
]
ELEMENT_OPTIONS = [
    click.option(
        "--element", metavar="COL", help="The column of the elements.  [default: element]"
    ),
    click.option(
        "--weight",
        metavar="COL",
        help="The column of the weights.  [default: weight, or 1 for each event if there is none]",
    ),
]
decimal_option = click.option(
    "--decimal",
    type=click.Choice(["point", "comma"]),
    help="The decimal mark of weights written as text. The other mark separates thousands.",
)
TIME_OPTIONS = [
    click.option("--time", metavar="COL", help="The column of the event times."),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="A strptime format such as '%d/%m/%Y', or the unit of Unix times: s, ms, us or ns.  "
        "[default: ISO 8601, or Unix seconds or milliseconds]",
    ),
    click.option(
        "--time-zone",
        metavar="NAME",
        help="The zone of times that have none, such as Europe/Paris.  [default: UTC]",
    ),
]
DOCUMENT_OPTIONS = [
    click.option(
        "--text", is_flag=True, help="Read each file as one document, and count its words."
    ),
    click.option(
        "--text-column",
        metavar="COL",
        help="Read each record as one document, whose text is in this column.",
    ),
    click.option(
        "--shingle",
        type=SHINGLE_LENGTH,
        metavar="N",
        help="Count runs of N words.  [default: the store's setting, or 1]",
    ),
    click.option(
        "--characters",
        type=SHINGLE_LENGTH,
        metavar="N",
        help="Count runs of N characters instead, for names and for scripts without spaces.",
    ),
    click.option(
        "--fold/--no-fold",
        default=None,
        help="Normalize with NFKC, and remove soft hyphens and zero-width characters.",
    ),
]
FILE_FORMAT_OPTIONS = [
    click.option(
        "--input-format",
        type=click.Choice(["csv", "json"]),
        help="The format, if it is detected wrongly.",
    ),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    click.option(
        "--delimiter",
        metavar="TEXT",
        help="The characters between CSV cells, or one of comma, semicolon, tab, pipe, space "
        "and spaces (a run of them).",
    ),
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
        help='Whether " encloses CSV cells, or is an ordinary character.  [default: quotes]',
    ),
    click.option(
        "--escape",
        metavar="CHAR",
        help="The character that escapes a quote, if it cannot be detected.",
    ),
    click.option(
        "--comment",
        metavar="TEXT",
        help="Ignore the CSV lines that start with this.  "
        "[default: # or %, if the file starts with one]",
    ),
    click.option(
        "--null",
        metavar="TEXT",
        multiple=True,
        help="Treat a cell with this text as empty. May be repeated.",
    ),
]
BAD_ROW_OPTIONS = [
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
]
