"""Split delimited text into cells, slowly and exactly. This defines what a CSV file means."""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from bmhstream.events.limits import MAX_COLUMNS
from bmhstream.events.lines import count_line_ends, encoded

# Stripped round unquoted cells: space, tab, and the no-break, narrow and ideographic spaces.
SPACES = " \t\u00a0\u202f\u3000"
TOO_WIDE = "more than"

_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n)?")
_LINE_END = re.compile(r"\r\n?|\n")
_LINE_ENDS = re.compile(r"[\r\n]+")
_QUOTE_HINT = "(--no-quotes reads quotes as ordinary characters)"


class Dialect(NamedTuple):
    delimiter: str
    quotes: bool = True
    # Files with tabs or pipes are often written without quoting, whatever their cells hold.
    quotes_in_doubt: bool = False
    # A record is not followed further than this, which keeps the time linear.
    most_cells: int = MAX_COLUMNS


class Record(NamedTuple):
    cells: list[str]
    text: str
    # How many lines came before it.
    line: int
    # Where the next record starts.
    end: int
    fault: str = ""

    @property
    def is_blank(self) -> bool:
        # DOS programs end a file with Ctrl-Z.
        return not self.fault and (not any(self.cells) or self.text == "\x1a")


def split_records(text: str, dialect: Dialect, *, final: bool = True) -> Iterator[Record]:
    """Unless the text is `final`, stop before a record whose quotes are still open at its end.

    Broken quoting spoils only the line in which the record starts, never those after it.
    """
    start = line = 0
    while start < len(text):
        first_line = _LINE.match(text, start)
        assert first_line is not None
        if not first_line[1] and (run := _LINE_ENDS.match(text, start)):
            yield Record([], "", line, run.end())
            start, line = run.end(), line + count_line_ends(run[0].encode())
            continue
        if dialect.quotes and '"' in first_line[1]:
            record = _quoted_record(text, first_line, line, dialect, final)
            if record is None:
                return
            line += count_line_ends(encoded(record.text)) if record.end > first_line.end() else 0
        else:
            cells = first_line[1].split(dialect.delimiter, dialect.most_cells)
            cells = [cell.strip(SPACES) for cell in cells]
            fault = _too_wide(dialect) if len(cells) > dialect.most_cells else ""
            record = Record([] if fault else cells, first_line[1], line, first_line.end(), fault)
        yield record
        start, line = record.end, line + 1


def _too_wide(dialect: Dialect) -> str:
    return f"{TOO_WIDE} {dialect.most_cells:,} fields"


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Matches a quoted cell with its closing quote, if any, or else an unquoted cell."""
    padding = f"[{SPACES.replace(delimiter, '')}]*+"
    return re.compile(
        rf'{padding}"((?:[^"]++|"")*+)("?){padding}|([^{re.escape(delimiter)}\r\n]*+)'
    )


def _quoted_record(
    text: str, first_line: re.Match[str], line: int, dialect: Dialect, final: bool
) -> Record | None:
    def broken(fault: str) -> Record:
        return Record([], first_line[1], line, first_line.end(), f"{fault} {_QUOTE_HINT}")

    next_cell = _cell_pattern(dialect.delimiter).match
    cells = []
    position = first_line.start()
    while cell := next_cell(text, position):
        quoted, closing, unquoted = cell.groups()
        if unquoted is None and not closing:
            return broken("a quote is never closed") if final else None
        cells.append(quoted.replace('""', '"') if unquoted is None else unquoted.strip(SPACES))
        position = cell.end()
        if not text.startswith(dialect.delimiter, position):
            break
        if len(cells) == dialect.most_cells:
            return broken(_too_wide(dialect))
        position += 1
    line_end = _LINE_END.match(text, position)
    if line_end is None and position < len(text):
        closed_in_its_line = position <= first_line.end(1)
        return broken("text follows a closing quote" if closed_in_its_line else "a quote is open")
    end = line_end.end() if line_end else position
    return Record(cells, text[first_line.start() : position], line, end)
