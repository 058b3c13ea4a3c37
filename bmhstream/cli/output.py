"""Results go to standard output in the chosen format, notices to standard error."""

import csv
import io
import json
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import click

Row = Sequence[Any]

_QUIET = "bmhstream.quiet"
# A table takes its column widths from this many rows, and streams the rest.
_ROWS_MEASURED = 1000
# One long key must not pad every other row.
_WIDEST_COLUMN = 60


def be_quiet(ctx: click.Context) -> None:
    ctx.meta[_QUIET] = True


def is_quiet() -> bool:
    ctx = click.get_current_context(silent=True)
    return ctx is not None and _QUIET in ctx.meta


def notice(message: str) -> None:
    """Print one line on standard error, unless `--quiet` was given."""
    if not is_quiet():
        click.echo(for_terminal(message), err=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_rows(
    fields: Sequence[str], rows: Iterable[Row], output_format: str, *, floats: str = ".4f"
) -> None:
    """Print rows as they come, so memory does not grow. `floats` is how a table rounds them."""
    if sys.stdout is None:
        raise OSError("standard output is closed")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A table is for a terminal. The other formats are data, whatever the locale.
        encoding = None if output_format == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    # Ask for a row first, so that a query that fails prints no heading.
    remaining = iter(rows)
    first = list(islice(remaining, 1))
    if output_format == "table":
        _write_table(fields, chain(first, remaining), partial(_cell, floats))
    else:
        _EXACT_WRITERS[output_format](fields, chain(first, remaining))
    sys.stdout.flush()


def _write_table(fields: Sequence[str], rows: Iterator[Row], cell: Callable[[Any], str]) -> None:
    measured = list(islice(rows, _ROWS_MEASURED))
    columns = list(zip(fields, *measured, strict=True))
    widths = [min(max(_width(cell(v)) for v in column), _WIDEST_COLUMN) for column in columns]
    numeric = [all(type(value) in (int, float) for value in column[1:]) for column in columns]
    for row in chain([fields], measured, rows):
        cells = map(_padded, map(cell, row), widths, numeric)
        sys.stdout.write("  ".join(cells).rstrip(" ") + "\n")


def _cell(floats: str, value: Any) -> str:
    if isinstance(value, str):
        return for_terminal(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, floats)
    if isinstance(value, int):
        return str(value)
    return "-" if value is None else _json(value)


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    padding = " " * (width - _width(cell))
    return padding + cell if to_the_right else cell + padding


def _width(text: str) -> int:
    """How many terminal columns the text takes."""
    if text.isascii():
        return len(text)
    spacing = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in spacing)


def _write_csv(fields: Sequence[str], rows: Iterator[Row], delimiter: str = ",") -> None:
    writer = csv.writer(sys.stdout, delimiter=delimiter, lineterminator="\n")
    writer.writerow(fields)
    writer.writerows([_csv_cell(value, delimiter) for value in row] for row in rows)


def _csv_cell(value: Any, delimiter: str) -> Any:
    if isinstance(value, bool | dict | list):
        value = _json(value)
    return for_spreadsheet(value, delimiter) if isinstance(value, str) else value


def _write_json(fields: Sequence[str], rows: Iterator[Row]) -> None:
    sys.stdout.write("[")
    separator = ""
    for line in _json_objects(fields, rows):
        sys.stdout.write(f"{separator}\n  {line}")
        separator = ","
    sys.stdout.write("\n]\n" if separator else "]\n")


def _write_jsonl(fields: Sequence[str], rows: Iterator[Row]) -> None:
    sys.stdout.writelines(f"{line}\n" for line in _json_objects(fields, rows))


def _json_objects(fields: Sequence[str], rows: Iterator[Row]) -> Iterator[str]:
    return (_json(dict(zip(fields, row, strict=True))) for row in rows)


# Escapes all but printable ASCII, so JSON is exact and still safe on a terminal.
_json = json.JSONEncoder().encode

_EXACT_WRITERS: dict[str, Callable[[Sequence[str], Iterator[Row]], None]] = {
    "csv": _write_csv,
    "tsv": partial(_write_csv, delimiter="\t"),
    "json": _write_json,
    "jsonl": _write_jsonl,
}
# The choices of --format.
FORMATS = ("table", "csv", "json", "jsonl")


# Keys come from outside, so they are shown in ways that no program will act on.


# Control characters, line separators, overrides of the writing direction, and lone surrogates.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# In many locales a spreadsheet also starts a new cell or row after a semicolon, tab or line break.
# In a file with tabs it may do so after a comma, which is not quoted there.
_FORMULA_STARTS = {
    delimiter: re.compile(rf'^(?=\t)|(^|[{ends}])(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])')
    for delimiter, ends in ((",", ";\t\n"), ("\t", ",;\t\n"))
}
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def for_terminal(text: str, *, keep: str = "") -> str:
    r"""Spell control characters as escapes such as `\n` and `\x1b`, except those in `keep`."""
    if text.isprintable():
        return text
    return _CONTROL.sub(lambda hit: hit[0] if hit[0] in keep else ascii(hit[0])[1:-1], text)


def for_spreadsheet(text: str, delimiter: str = ",") -> str:
    """Put an apostrophe, a spreadsheet's own mark for text, before what would be a formula."""
    text = for_terminal(text, keep="\t\n")
    formula_start = _FORMULA_STARTS[delimiter]
    if formula_start.search(text) and not _PLAIN_NUMBER.fullmatch(text):
        return formula_start.sub(r"\1'", text)
    return text
