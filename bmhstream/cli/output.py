"""What the commands print: results on standard output, notices on standard error.

Keys come from untrusted input, so all text is escaped for the program that will show it.
"""

import csv
import io
import json
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO, Any, TextIO

import click

Row = Sequence[Any]

# The choices of --format.
FORMATS = ("table", "csv", "json", "jsonl")

_QUIET = "bmhstream.quiet"
# A table takes its column widths from this many rows, and streams the rest.
_ROWS_MEASURED = 1000
# One long key must not pad every other row.
_MAX_COLUMN_WIDTH = 60

# Control characters, line separators, overrides of the writing direction, and lone surrogates.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# The places in a cell where a spreadsheet could see a formula begin, for each delimiter.
# In many locales a spreadsheet also starts a new cell or row after a semicolon, tab or line break.
# In a file with tabs it may do so after a comma, which is not quoted there.
_FORMULA_STARTS = {
    delimiter: re.compile(rf'^(?=\t)|(^|[{ends}])(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])')
    for delimiter, ends in ((",", ";\t\n"), ("\t", ",;\t\n"))
}
_PLAIN_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")

# This escapes all but printable ASCII, so JSON is exact and still safe on a terminal.
_json = json.JSONEncoder().encode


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
    """Return a count such as "1 key" or "2,000 keys"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_rows(
    columns: Sequence[str], rows: Iterable[Row], output_format: str, *, floats: str = ".4f"
) -> None:
    """Stream rows to standard output. `floats` is the format of floats in a table."""
    if sys.stdout is None:
        raise OSError("standard output is closed")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A table is for a terminal. The other formats are data, and UTF-8 in every locale.
        encoding = None if output_format == "table" else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    # Ask for a row first, so that a query that fails prints no heading.
    remaining = iter(rows)
    rows = chain(list(islice(remaining, 1)), remaining)
    if output_format == "table":
        _write_table(sys.stdout, columns, rows, floats)
    else:
        _write_data(sys.stdout, columns, rows, output_format)
    sys.stdout.flush()


def save_rows(
    file: IO[bytes], columns: Sequence[str], rows: Iterable[Row], file_format: str
) -> None:
    """Stream rows into a file as csv, tsv, json or jsonl. The file stays open."""
    text = io.TextIOWrapper(file, "utf-8", errors="backslashreplace", newline="")
    try:
        _write_data(text, columns, rows, file_format)
    finally:
        text.detach()


def _write_table(out: TextIO, columns: Sequence[str], rows: Iterator[Row], floats: str) -> None:
    measured = list(islice(rows, _ROWS_MEASURED))
    widths, is_numeric = [], []
    for name, *values in zip(columns, *measured, strict=True):
        widest = max(_width(_table_cell(value, floats)) for value in (name, *values))
        widths.append(min(widest, _MAX_COLUMN_WIDTH))
        is_numeric.append(all(type(value) in (int, float) for value in values))
    for row in chain([columns], measured, rows):
        cells = map(_padded, [_table_cell(value, floats) for value in row], widths, is_numeric)
        out.write("  ".join(cells).rstrip(" ") + "\n")


def _table_cell(value: Any, floats: str) -> str:
    if isinstance(value, str):
        return for_terminal(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, floats)
    if isinstance(value, int):
        return str(value)
    return "-" if value is None else _json(value)


def _padded(cell: str, width: int, align_right: bool) -> str:
    padding = " " * (width - _width(cell))
    return padding + cell if align_right else cell + padding


def _width(text: str) -> int:
    """Return how many terminal columns the text takes."""
    if text.isascii():
        return len(text)
    spacing = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in spacing)


def _write_data(out: TextIO, columns: Sequence[str], rows: Iterable[Row], data_format: str) -> None:
    """Write rows in one of the formats for programs, which round nothing."""
    if data_format in ("csv", "tsv"):
        _write_csv(out, columns, rows, "," if data_format == "csv" else "\t")
        return
    objects = (_json(dict(zip(columns, row, strict=True))) for row in rows)
    if data_format == "jsonl":
        out.writelines(f"{line}\n" for line in objects)
    else:
        _write_json_array(out, objects)


def _write_csv(out: TextIO, columns: Sequence[str], rows: Iterable[Row], delimiter: str) -> None:
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_csv_cell(value, delimiter) for value in row] for row in rows)


def _csv_cell(value: Any, delimiter: str) -> Any:
    if isinstance(value, bool | dict | list):
        value = _json(value)
    return for_spreadsheet(value, delimiter) if isinstance(value, str) else value


def _write_json_array(out: TextIO, objects: Iterable[str]) -> None:
    out.write("[")
    separator = ""
    for line in objects:
        out.write(f"{separator}\n  {line}")
        separator = ","
    out.write("\n]\n" if separator else "]\n")


def for_terminal(text: str, *, keep: str = "") -> str:
    r"""Spell control characters as escapes such as `\n` and `\x1b`, except those in `keep`."""
    if text.isprintable():
        return text
    return _CONTROL.sub(lambda hit: hit[0] if hit[0] in keep else ascii(hit[0])[1:-1], text)


def for_spreadsheet(text: str, delimiter: str = ",") -> str:
    """Put an apostrophe, which marks text in a spreadsheet, before what would be a formula."""
    text = for_terminal(text, keep="\t\n")
    formula_start = _FORMULA_STARTS[delimiter]
    if formula_start.search(text) and not _PLAIN_NUMBER.fullmatch(text):
        return formula_start.sub(r"\1'", text)
    return text
