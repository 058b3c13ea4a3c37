"""Split delimited text into records and cells, slowly and exactly. This defines what CSV means.

The later sections detect how a file escapes its quotes, and recognise the lines that hold no data.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from bmhstream.readers.events import MAX_COLUMNS, MAX_LINE_BYTES
from bmhstream.readers.options import RUNS_OF_SPACES
from bmhstream.readers.text_window import count_line_ends, decoded, encoded

# Stripped from unquoted cells: space, tab, and the no-break, narrow and ideographic spaces.
SPACES = " \t\u00a0\u202f\u3000"

_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n)?")
_LINE_END = re.compile(r"\r\n?|\n")
_LINE_ENDS = re.compile(r"[\r\n]+")
_SPACE_RUN = re.compile(r"[ \t]++")
# MySQL and PostgreSQL write these after a backslash in tab-separated dumps.
_ESCAPED_CONTROLS = {"t": "\t", "n": "\n", "r": "\r"}


class Dialect(NamedTuple):
    """The syntax of one CSV file."""

    delimiter: str
    quotes: bool = True
    # Files with tabs or pipes are often written without quoting, whatever their cells hold.
    quotes_in_doubt: bool = False
    # A record is not parsed beyond this many cells, which keeps the time linear.
    max_cells: int = MAX_COLUMNS
    # The escape character, "" if there is none, or None while that is unknown.
    escape: str | None = None
    # Spark and R escape only inside quotes; Python and database dumps do it in any cell.
    escapes_unquoted: bool = False
    # The prefix of comment lines.
    comment: str = ""
    # With runs of spaces as the delimiter: the cell of this number, from 1, takes the line's rest.
    last_cell: int = 0

    @property
    def written_delimiter(self) -> str:
        """The delimiter to put between two cells."""
        return " " if self.delimiter == RUNS_OF_SPACES else self.delimiter


class CsvRecord(NamedTuple):
    """One record, which is a line unless a cell holds a line end, or a run of empty lines."""

    cells: list[str]
    # As it was written, without its line end.
    text: str
    # How many lines of the parsed text came before it.
    line: int
    # The offset at which the next record starts.
    end: int
    # Why it cannot be split into cells.
    error: str = ""
    is_comment: bool = False
    is_too_wide: bool = False

    @property
    def is_blank(self) -> bool:
        # DOS programs end a file with Ctrl-Z.
        return not self.error and (not any(self.cells) or self.text == "\x1a")

    @property
    def has_several_lines(self) -> bool:
        return "\n" in self.text or "\r" in self.text


def split_records(
    text: str, dialect: Dialect, *, final: bool = True, start: int = 0, line: int = 0
) -> Iterator[CsvRecord]:
    """Yield the records of a text. Broken quoting spoils only the line where its record starts.

    If the text is not `final`, stop before a record that may go on after the text's end.
    `start` is the offset of the first record, and `line` the number of lines before it.
    """
    quotes, comment = dialect.quotes, dialect.comment
    escape = dialect.escapes_unquoted and dialect.escape
    while start < len(text):
        first_line = _LINE.match(text, start)
        assert first_line is not None
        content, end = first_line[1], first_line.end()
        if not content and (run := _LINE_ENDS.match(text, start)):
            yield CsvRecord([], "", line, run.end())
            start, line = run.end(), line + count_line_ends(run[0].encode())
            continue
        if comment and content.startswith(comment):
            cells = _split_plain(content.removeprefix(comment), dialect)
            yield CsvRecord([comment + cells[0], *cells[1:]], content, line, end, is_comment=True)
        elif (quotes and '"' in content) or (escape and escape in content):
            record = _parse_quoted(text, first_line, line, dialect, final)
            if record is None:
                return
            yield record
            if record.end > end:
                line += count_line_ends(encoded(record.text))
                end = record.end
        elif len(cells := _split_plain(content, dialect)) > dialect.max_cells:
            yield CsvRecord([], content, line, end, too_wide_error(dialect), is_too_wide=True)
        else:
            yield CsvRecord(cells, content, line, end)
        start, line = end, line + 1


def filled_width(cells: list[str]) -> int:
    """Count the cells, leaving out empty ones at the end."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def too_wide_error(dialect: Dialect) -> str:
    return f"more than {dialect.max_cells:,} fields"


def _split_plain(line: str, dialect: Dialect) -> list[str]:
    """Split a line that has no quotes or escapes."""
    if dialect.delimiter == RUNS_OF_SPACES:
        max_splits = dialect.last_cell - 1 if dialect.last_cell else dialect.max_cells
        cells = _SPACE_RUN.split(line.strip(" \t"), max_splits)
    else:
        cells = line.split(dialect.delimiter, dialect.max_cells)
    return [cell.strip(SPACES) for cell in cells]


def _parse_quoted(
    text: str, first_line: re.Match[str], line: int, dialect: Dialect, final: bool
) -> CsvRecord | None:
    """Parse a record with quotes or escapes. Return None if it may go on after the text."""

    def broken(error: str) -> CsvRecord:
        hint = "double a quote inside quotes; if the file never quotes a cell, pass --no-quotes"
        if dialect.escape:
            hint = f"if {dialect.escape} escapes nothing, pass --escape ''"
        elif '\\"' in text[first_line.start() : position + 1]:
            hint = "if a backslash escapes quotes, pass --escape '\\'"
        return CsvRecord([], first_line[1], line, first_line.end(), f"{error} ({hint})")

    syntax = _cell_syntax(dialect)
    cells = []
    position = first_line.start()
    while cell := syntax.pattern.match(text, position):
        quoted, closing, escaped, plain, more = cell.groups()
        position = cell.end()
        if quoted is None:
            cells.append(plain.strip(SPACES) if escaped is None else syntax.unescape(escaped))
        elif closing:
            cells.append(syntax.unquote(quoted))
        else:
            position = first_line.end()
            return broken("a quote is never closed") if final else None
        if more is None:
            break
        if len(cells) == dialect.max_cells:
            return broken(too_wide_error(dialect))._replace(is_too_wide=True)
    line_end = _LINE_END.match(text, position)
    if line_end is None and position < len(text):
        closed_in_its_line = position <= first_line.end(1)
        return broken("text follows a closing quote" if closed_in_its_line else "a quote is open")
    if line_end is None and not final:
        return None
    end = line_end.end() if line_end else position
    return CsvRecord(cells, text[first_line.start() : position], line, end)


class _CellSyntax(NamedTuple):
    # Matches one cell. Its groups are the inside of a quoted cell; its closing quote, if any; an
    # unquoted cell with escapes; any other cell; and the delimiter, if another cell follows.
    pattern: re.Pattern[str]
    # These turn the first and the third group into the cell's value.
    unquote: Callable[[str], str]
    unescape: Callable[[str], str]


@cache
def _cell_syntax(dialect: Dialect) -> _CellSyntax:
    # Before Python 3.11.5, (?:...)*+ can match wrongly. (?>...)*+ means the same, and is sound.
    between, escape = _delimiter_pattern(dialect.delimiter), re.escape(dialect.escape or "")
    is_single = len(dialect.delimiter) == 1
    ordinary = rf"[^{between}\r\n]" if is_single else rf"(?>(?!{between})[^\r\n])"
    padding = rf"(?>(?!{between})[{SPACES}])*+"
    start, more = "", rf"({between})?"
    if dialect.delimiter == RUNS_OF_SPACES:
        start, more = r"[ \t]*+", rf"(?:({between})(?![\r\n]|\Z)|{between})?"
    controls = _ESCAPED_CONTROLS if dialect.delimiter == "\t" else {}
    special = rf'["{escape}\r\n]'
    escapable = rf"(?:\r\n|{special}|{re.escape(dialect.written_delimiter)}"
    escapable += "".join(f"|{letter}" for letter in controls) + ")"
    inside = rf'[^"{escape}]++|""' + (rf"|{escape}{special}?+" if escape else "")
    quoted = rf'{padding}"((?>{inside})*+)("?){padding}' if dialect.quotes else "(?!)()()"
    # If the escape character precedes anything else, as in C:\dir, the cell is read literally.
    escaped = rf"((?>{escape}{escapable}|(?!{escape}){ordinary})*+)(?!{escape})"
    escaped = escaped if escape and dialect.escapes_unquoted else "(?!)()"
    in_quotes = re.compile(rf'"(")|{escape}({special})').sub
    outside = re.compile(rf"{escape}({escapable})").sub
    return _CellSyntax(
        re.compile(rf"{start}(?:{quoted}|{escaped}|({ordinary}*+)){more}"),
        (lambda cell: in_quotes(r"\1\2", cell)) if escape else lambda cell: cell.replace('""', '"'),
        lambda cell: outside(lambda found: controls.get(found[1], found[1]), cell.strip(SPACES)),
    )


def _delimiter_pattern(delimiter: str) -> str:
    return _SPACE_RUN.pattern if delimiter == RUNS_OF_SPACES else re.escape(delimiter)


# Does a file double the quotes inside a cell, or put a backslash before them?

# Yields the whole input again, in blocks of lines. A pipe yields nothing.
Reread = Callable[[], Iterator[bytes]]

_TO_LINE_WITH_QUOTE = re.compile(r'(?>[^"\r\n]*+[\r\n]++)*+(?=([^"\r\n]*+"[^\r\n]*+))')


def detect_escape(text: str, delimiter: str, *, final: bool = True) -> str | None:
    """Return a backslash, "" for doubled quotes, or None if the text is valid both ways."""
    return _find_deciding_record(text, delimiter, final)[0] if '\\"' in text else None


def detect_escape_in_file(reread: Reread, delimiter: str) -> str:
    """Return a backslash if any part of the file shows that it escapes quotes, and otherwise ""."""
    if not any(b'\\"' in block for block in reread()):
        return ""
    text = ""
    for block in reread():
        text += decoded(block)
        escape, done = _find_deciding_record(text, delimiter, len(text) > MAX_LINE_BYTES)
        if escape is not None:
            return escape
        text = text[done:]
    return detect_escape(text, delimiter) or ""


def _find_deciding_record(text: str, delimiter: str, final: bool) -> tuple[str | None, int]:
    """Return the escape that the first telling record shows, and the offset where the search ended.

    A text that is valid with doubled quotes is never read with backslashes.
    """
    position = 0
    while line := _TO_LINE_WITH_QUOTE.match(text, position):
        position = line.end()
        doubled, escaped = (way.match(text, position) for way in _record_patterns(delimiter))
        if not final and any(record and record["open"] for record in (doubled, escaped)):
            return None, position
        is_escaped = escaped is not None and not escaped["open"]
        if doubled is not None and not doubled["open"]:
            if not is_escaped:
                return "", position
            position = doubled.end()
        elif is_escaped or '\\"' in line[1]:
            return "\\" if is_escaped else "", position
        else:
            position = line.end(1)
    return None, len(text)


@cache
def _record_patterns(delimiter: str) -> list[re.Pattern[str]]:
    """Return two patterns for a validly quoted record: with doubled quotes, and with backslashes.

    The group `open` matches if the text ends inside quotes.
    """
    between = _delimiter_pattern(delimiter)
    padding = rf"(?>(?!{between})[ ])*+"
    patterns = []
    for inside in (r'[^"]++|""', r'[^"\\]++|\\(?s:.)'):
        opened = rf'{padding}"(?>{inside})*+'
        cell = rf'(?>{opened}"{padding}|(?>(?!{between})[^"\r\n])*+)'
        patterns.append(rf"(?>{cell}{between})*+(?:(?P<open>{opened}\Z)|{cell}(?![^\r\n]))")
    return list(map(re.compile, patterns))


# Lines that hold no data: comments, and the rules and footers that database shells print.

# The space tells a comment from a hashtag, a colour or a word piece.
_COMMENT_PREFIXES = ("# ", "% ")
_TOP_COMMENT = re.compile(r"\s*+(?:[#%][^\r\n]*+[\r\n]++)*?([#%] )")
_RULE = re.compile(r"(?=[^\r\n]*?(?:---|===))[-=+|:;, \t]++(?![^\r\n])")
# The row counts of psql, sqlcmd, sqlplus and mysql.
_FOOTER = re.compile(r"\(\d+ rows?(?: affected)?\)|\d+ rows? (?:selected\.|in set.*)")


def detect_comment_prefix(text: str) -> str:
    """Return the prefix of the comments at the top of a text, or "" if there are none."""
    top = _TOP_COMMENT.match(text)
    return top[1] if top else ""


def is_rule(text: str) -> bool:
    """Return whether the text starts with a horizontal rule, such as ----+----."""
    return _RULE.match(text) is not None


def is_footer(text: str) -> bool:
    return _FOOTER.fullmatch(text.strip()) is not None


def looks_like_non_data(record: CsvRecord, comment_prefix: str) -> bool:
    """Return whether a record looks like a comment, a rule or a footer."""
    if record.has_several_lines:
        return False
    text = record.text
    return (
        text.startswith(comment_prefix[:1] or _COMMENT_PREFIXES) or is_rule(text) or is_footer(text)
    )
