"""What to read from an input, and how."""

import codecs
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

from bmhstream.columns import checked_key
from bmhstream.columns.time_parsing import format_pattern
from bmhstream.columns.unix_times import UNITS, find_zone
from bmhstream.errors import ParameterError
from bmhstream.params import checked_integer

Notify = Callable[[str], None]
DecimalMark = Literal["point", "comma"]

RUNS_OF_SPACES = "\\s+"
# The most words or characters of a shingle.
MAX_SHINGLE_LENGTH = 64
# The events of a commit, unless another number is given.
BATCH_SIZE = 2_000_000
REPEATS_NOTICE = (
    "some elements came more than once under a key, and each kept its largest weight; to add "
    "weights up, use a new store with --repeats sum (--repeats max silences this)"
)


def silently(_message: str) -> None:
    """A `Notify` that says nothing."""


class Fields(NamedTuple):
    """The columns as the user named them. None stands for the column of the role's own name."""

    key: str | None = None
    element: str | None = None
    weight: str | None = None
    # Every event goes under this key, and no key column is read.
    as_key: str | None = None
    # Each file is one key.
    key_from_name: bool = False
    # Each record is a document. Its text is read in the element's role, and needs no key.
    text_column: str | None = None
    # Roles that are not looked for in the file.
    unread: frozenset[str] = frozenset()
    # Times are read only if their column is named. The format is strptime's, or a unit.
    time: str | None = None
    time_format: str | None = None
    # The IANA zone of the times that have none. None is UTC.
    time_zone: str | None = None

    def columns(self) -> dict[str, str]:
        """The column to look for in each role."""
        given = {"key": self.key, "element": self.element, "weight": self.weight}
        if self.text_column is not None:
            given = {} if self.key is None else {"key": self.key}
            given["element"] = self.text_column
        elif self.as_key is not None or self.key_from_name:
            del given["key"]
        if self.time is not None:
            given["time"] = self.time
        named = {role: role if name is None else name for role, name in given.items()}
        return {role: name for role, name in named.items() if role not in self.unread}

    def option(self, role: str) -> str:
        """The flag that names the role's column, for messages."""
        is_text = role == "element" and self.text_column is not None
        return "--text-column" if is_text else f"--{role}"

    def reads_text(self, form: "FormatOptions") -> bool:
        return form.text or self.text_column is not None

    def names_keys(self, form: "FormatOptions") -> bool:
        """Whether the keys are named after the files."""
        has_no_key = self.key is None and self.as_key is None
        return self.key_from_name or (self.reads_text(form) and has_no_key)

    def is_optional(self, role: str) -> bool:
        return role == "weight" and self.weight is None


class FormatOptions(NamedTuple):
    """How a file is written. What is None is worked out from the file."""

    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    header: bool | None = None
    skip_lines: int = 0
    quotes: bool | None = None
    text: bool = False
    # How text is cut. What is None comes from the store.
    shingle: int | None = None
    characters: int | None = None
    fold: bool | None = None
    null: tuple[str, ...] = ()
    escape: str | None = None
    comment: str | None = None


# Check the options that say how to read an input, be they a command's or a call's.


TIME_NEEDS_WINDOW = "--time needs --window, which says how long events are kept, as in --window 28d"
JUMP_NEEDS_WINDOW = "--max-jump guards a window, so it needs a store that has one (--window)"
KEEPS_NO_TIMES = (
    "has no window, so it keeps no times; leave --time out, "
    "or write into a new store with --window, as in --window 28d"
)
TEXT_HAS_NO_TIMES = (
    "--text has no column for --time; "
    "for records that hold a document and a time each, use --text-column"
)

_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "pipe": "|",
    "space": " ",
    **dict.fromkeys(("spaces", "whitespace"), RUNS_OF_SPACES),
}
_NEVER_SPECIAL = frozenset('"\r\n\0')


def checked_fields(as_key: str | int | None = None, **given: Any) -> Fields:
    """A column's number may be an integer."""
    given = {name: str(value) if type(value) is int else value for name, value in given.items()}
    try:
        fields = Fields(as_key=None if as_key is None else checked_key(as_key), **given)
    except ValueError as error:
        raise ParameterError(f"--as: {error}") from None
    _require_texts(fields, "key", "element", "weight", "text_column")
    _require_texts(fields, "time", "time_format", "time_zone")
    if (zone := fields.time_zone) is not None:
        if fields.time is None:
            raise ParameterError("--time-zone needs --time, which names the column of the times")
        if zone.upper() == "UTC":  # the default, under which positions were recorded
            fields = fields._replace(time_zone=None)
        else:
            find_zone(zone)
    if fields.time_format is not None:
        if fields.time is None:
            raise ParameterError("--time-format needs --time, which names the column of the times")
        if fields.time_format not in UNITS:
            format_pattern(fields.time_format)
    require_choice("key_from_name", fields.key_from_name, True, False)
    if (fields.key is not None) + (as_key is not None) + fields.key_from_name > 1:
        raise ParameterError("give only one of --key, --as and --key-from-name")
    if fields.text_column is not None and (fields.element, fields.weight) != (None, None):
        raise ParameterError("--text-column counts words, so it takes no --element or --weight")
    return fields


def checked_form(null: str | Iterable[str] = (), **given: Any) -> FormatOptions:
    """In the form that positions record: one spelling for each encoding and delimiter."""
    nulls = [null] if isinstance(null, str) else list(null)
    if not all(isinstance(text, str) for text in nulls):
        raise TypeError("null must be a str, or several")
    form = FormatOptions(null=tuple(sorted(set(nulls))), **given)
    _require_texts(form, "encoding", "delimiter", "escape", "comment")
    require_choice("input_format", form.input_format, "csv", "json", None)
    require_choice("decimal", form.decimal, "point", "comma", None)
    for name in ("header", "quotes", "text", "fold"):
        require_choice(name, getattr(form, name), True, False, None)
    checked_integer("skip_lines", form.skip_lines, 0, 2**63)
    for name in ("shingle", "characters"):
        if getattr(form, name) is not None:
            checked_integer(name, getattr(form, name), 1, MAX_SHINGLE_LENGTH)
    if form.shingle and form.characters:
        raise ParameterError("give --shingle, for runs of words, or --characters, not both")
    delimiter = form.delimiter and _DELIMITER_NAMES.get(form.delimiter, form.delimiter)
    if delimiter is not None and not (delimiter and _NEVER_SPECIAL.isdisjoint(delimiter)):
        raise ParameterError(
            "--delimiter takes characters other than quotes and line ends, "
            "or comma, semicolon, tab, pipe, space or spaces"
        )
    if (escape := form.escape) and (
        len(escape) > 1 or not escape.isascii() or escape in _NEVER_SPECIAL or escape == delimiter
    ):
        raise ParameterError(
            "--escape takes one ASCII character other than the delimiter and the quote; "
            "where quotes are doubled, pass --escape ''"
        )
    if not {"\r", "\n"}.isdisjoint(form.comment or ""):
        raise ParameterError("--comment takes the start of one line")
    return form._replace(encoding=_encoding(form.encoding), delimiter=delimiter)


def require_agreement(fields: Fields, form: FormatOptions) -> None:
    if form.text and fields.text_column is not None:
        raise ParameterError("give --text, for a document a file, or --text-column, not both")
    if form.text and (fields.key, fields.element, fields.weight) != (None, None, None):
        raise ParameterError(
            "--text has no columns, so it takes no --key, --element or --weight; "
            "for records that hold a document each, use --text-column"
        )
    if form.text and fields.time is not None:
        raise ParameterError(TEXT_HAS_NO_TIMES)
    for name in ("shingle", "characters", "fold"):
        if getattr(form, name) and not fields.reads_text(form):
            raise ParameterError(f"--{name} needs --text or --text-column")


def require_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        named = " or ".join(repr(choice) for choice in choices if choice is not None)
        raise ParameterError(f"{name} must be {named}, not {value!r}")


def _require_texts(options: Fields | FormatOptions, *names: str) -> None:
    for name in names:
        if not isinstance(value := getattr(options, name), str | None):
            raise TypeError(f"{name} must be a str, not {type(value).__name__}")


def _encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ParameterError(
            f"--encoding {name!r} is no text encoding; "
            "try utf-8, utf-16, cp1252, cp1251 or shift_jis"
        ) from None
    return codecs.lookup(name).name
