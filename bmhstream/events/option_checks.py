"""Check the options that say how to read an input, be they a command's or a call's."""

import codecs
from collections.abc import Iterable
from typing import Any

from bmhstream.columns import checked_key
from bmhstream.columns.time_zones import find_zone
from bmhstream.columns.unix_times import UNITS
from bmhstream.columns.written_times import format_pattern
from bmhstream.errors import ParameterError
from bmhstream.events.input_options import MAX_SHINGLE_LENGTH, RUNS_OF_SPACES, Fields, FormatOptions
from bmhstream.params import checked_integer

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
