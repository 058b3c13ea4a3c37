"""Split delimited text into cells, slowly and exactly. This defines what a CSV file means."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from bmhstream.readers.events import MAX_COLUMNS, MAX_LINE_BYTES
from bmhstream.readers.options import RUNS_OF_SPACES, FormatOptions
from bmhstream.readers.text_window import count_line_ends, decoded, encoded

# Stripped round unquoted cells: space, tab, and the no-break, narrow and ideographic spaces.
SPACES = " \t\u00a0\u202f\u3000"
TOO_WIDE = "more than"

_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n)?")
_LINE_END = re.compile(r"\r\n?|\n")
_LINE_ENDS = re.compile(r"[\r\n]+")
_RUN = re.compile(r"[ \t]++")
# As MySQL and PostgreSQL write them between tabs.
_ESCAPED_CONTROLS = {"t": "\t", "n": "\n", "r": "\r"}


class Dialect(NamedTuple):
    delimiter: str
    quotes: bool = True
    # Files with tabs or pipes are often written without quoting, whatever their cells hold.
    quotes_in_doubt: bool = False
    # A record is not followed further than this, which keeps the time linear.
    most_cells: int = MAX_COLUMNS
    # None until the file or the user has settled it.
    escape: str | None = None
    # Spark and R escape only inside quotes; Python and database dumps do it in any cell.
    escapes_unquoted: bool = False
    # What a comment starts with.
    comment: str = ""
    # With runs of spaces: the cell of this number, from 1, is the rest of the line.
    last_cell: int = 0


class CsvRecord(NamedTuple):
    cells: list[str]
    text: str
    # How many lines came before it.
    line: int
    # Where the next record starts.
    end: int
    fault: str = ""
    is_comment: bool = False

    @property
    def is_blank(self) -> bool:
        # DOS programs end a file with Ctrl-Z.
        return not self.fault and (not any(self.cells) or self.text == "\x1a")


def split_records(text: str, dialect: Dialect, *, final: bool = True) -> Iterator[CsvRecord]:
    """Unless the text is `final`, stop before a record whose quotes are still open at its end.

    Broken quoting spoils only the line in which the record starts, never those after it.
    """
    start = line = 0
    quotes, comment = dialect.quotes, dialect.comment
    escape = dialect.escapes_unquoted and dialect.escape
    while start < len(text):
        first_line = _LINE.match(text, start)
        assert first_line is not None
        content = first_line[1]
        if not content and (run := _LINE_ENDS.match(text, start)):
            yield CsvRecord([], "", line, run.end())
            start, line = run.end(), line + count_line_ends(run[0].encode())
            continue
        if comment and content.startswith(comment):
            cells = _plain_cells(content.removeprefix(comment), dialect)
            record = CsvRecord([comment + cells[0], *cells[1:]], content, line, first_line.end())
            record = record._replace(is_comment=True)
        elif (quotes and '"' in content) or (escape and escape in content):
            found = _marked_record(text, first_line, line, dialect, final)
            if found is None:
                return
            record = found
            line += count_line_ends(encoded(record.text)) if record.end > first_line.end() else 0
        else:
            cells = _plain_cells(content, dialect)
            fault = _too_wide(dialect) if len(cells) > dialect.most_cells else ""
            record = CsvRecord([] if fault else cells, content, line, first_line.end(), fault)
        yield record
        start, line = record.end, line + 1


def named_width(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def delimiter_pattern(delimiter: str) -> str:
    return _RUN.pattern if delimiter == RUNS_OF_SPACES else re.escape(delimiter)


def written_delimiter(delimiter: str) -> str:
    return " " if delimiter == RUNS_OF_SPACES else delimiter


def _plain_cells(line: str, dialect: Dialect) -> list[str]:
    if dialect.delimiter == RUNS_OF_SPACES:
        cuts = dialect.last_cell - 1 if dialect.last_cell else dialect.most_cells
        cells = _RUN.split(line.strip(" \t"), cuts)
    else:
        cells = line.split(dialect.delimiter, dialect.most_cells)
    return [cell.strip(SPACES) for cell in cells]


def _too_wide(dialect: Dialect) -> str:
    return f"{TOO_WIDE} {dialect.most_cells:,} fields"


class _Syntax(NamedTuple):
    # Its groups: a quoted cell and its closing quote, if any; an unquoted cell with escapes; any
    # other cell; and the delimiter, if another cell follows.
    cell: re.Pattern[str]
    unquoted: Callable[[str], str]
    unescaped: Callable[[str], str]


@cache
def _syntax(dialect: Dialect) -> _Syntax:
    # Before Python 3.11.5, (?:...)*+ can match wrongly. (?>...)*+ means the same, and is sound.
    between, escape = delimiter_pattern(dialect.delimiter), re.escape(dialect.escape or "")
    is_single = len(dialect.delimiter) == 1
    ordinary = rf"[^{between}\r\n]" if is_single else rf"(?>(?!{between})[^\r\n])"
    padding = rf"(?>(?!{between})[{SPACES}])*+"
    start, more = "", rf"({between})?"
    if dialect.delimiter == RUNS_OF_SPACES:
        start, more = r"[ \t]*+", rf"(?:({between})(?![\r\n]|\Z)|{between})?"
    controls = _ESCAPED_CONTROLS if dialect.delimiter == "\t" else {}
    special = rf'["{escape}\r\n]'
    escapable = rf"(?:\r\n|{special}|{re.escape(written_delimiter(dialect.delimiter))}"
    escapable += "".join(f"|{letter}" for letter in controls) + ")"
    inside = rf'[^"{escape}]++|""' + (rf"|{escape}{special}?+" if escape else "")
    quoted = rf'{padding}"((?>{inside})*+)("?){padding}' if dialect.quotes else "(?!)()()"
    # A cell in which an escape stands before anything else, as in C:\dir, has none.
    escaped = rf"((?>{escape}{escapable}|(?!{escape}){ordinary})*+)(?!{escape})"
    escaped = escaped if escape and dialect.escapes_unquoted else "(?!)()"
    in_quotes = re.compile(rf'"(")|{escape}({special})').sub
    outside = re.compile(rf"{escape}({escapable})").sub
    return _Syntax(
        re.compile(rf"{start}(?:{quoted}|{escaped}|({ordinary}*+)){more}"),
        (lambda cell: in_quotes(r"\1\2", cell)) if escape else lambda cell: cell.replace('""', '"'),
        lambda cell: outside(lambda found: controls.get(found[1], found[1]), cell.strip(SPACES)),
    )


def _marked_record(
    text: str, first_line: re.Match[str], line: int, dialect: Dialect, final: bool
) -> CsvRecord | None:
    """A record with quotes or escapes, which may go on over several lines."""

    def broken(fault: str) -> CsvRecord:
        hint = "double a quote inside quotes; if the file never quotes a cell, pass --no-quotes"
        if dialect.escape:
            hint = f"if {dialect.escape} escapes nothing, pass --escape ''"
        elif '\\"' in text[first_line.start() : position + 1]:
            hint = "if a backslash escapes quotes, pass --escape '\\'"
        return CsvRecord([], first_line[1], line, first_line.end(), f"{fault} ({hint})")

    syntax = _syntax(dialect)
    cells = []
    position = first_line.start()
    while cell := syntax.cell.match(text, position):
        quoted, closing, escaped, plain, more = cell.groups()
        position = cell.end()
        if quoted is None:
            cells.append(plain.strip(SPACES) if escaped is None else syntax.unescaped(escaped))
        elif closing:
            cells.append(syntax.unquoted(quoted))
        else:
            position = first_line.end()
            return broken("a quote is never closed") if final else None
        if more is None:
            break
        if len(cells) == dialect.most_cells:
            return broken(_too_wide(dialect))
    line_end = _LINE_END.match(text, position)
    if line_end is None and position < len(text):
        closed_in_its_line = position <= first_line.end(1)
        return broken("text follows a closing quote" if closed_in_its_line else "a quote is open")
    if line_end is None and not final:
        return None
    end = line_end.end() if line_end else position
    return CsvRecord(cells, text[first_line.start() : position], line, end)


# Tell whether a CSV file doubles its quotes, or puts a backslash before them.


# Yields the whole input again, in blocks of lines; nothing if it is a pipe.
Survey = Callable[[], Iterator[bytes]]

_TO_LINE_WITH_QUOTE = re.compile(r'(?>[^"\r\n]*+[\r\n]++)*+(?=([^"\r\n]*+"[^\r\n]*+))')


def shown_escape(text: str, delimiter: str, *, final: bool = True) -> str | None:
    """A backslash, "" for doubled quotes, or None if the records are sound either way."""
    return _first_verdict(text, delimiter, final)[0] if '\\"' in text else None


def surveyed_escape(survey: Survey, delimiter: str) -> str:
    if not any(b'\\"' in block for block in survey()):
        return ""
    text = ""
    for block in survey():
        text += decoded(block)
        escape, done = _first_verdict(text, delimiter, len(text) > MAX_LINE_BYTES)
        if escape is not None:
            return escape
        text = text[done:]
    return shown_escape(text, delimiter) or ""


def _first_verdict(text: str, delimiter: str, final: bool) -> tuple[str | None, int]:
    """And how far it got. A file that is sound with doubled quotes is always read that way."""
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
    """A record whose quotes all enclose cells, under each way to write a quote inside one."""
    between = delimiter_pattern(delimiter)
    padding = rf"(?>(?!{between})[ ])*+"
    patterns = []
    for inside in (r'[^"]++|""', r'[^"\\]++|\\(?s:.)'):
        opened = rf'{padding}"(?>{inside})*+'
        cell = rf'(?>{opened}"{padding}|(?>(?!{between})[^"\r\n])*+)'
        patterns.append(rf"(?>{cell}{between})*+(?:(?P<open>{opened}\Z)|{cell}(?![^\r\n]))")
    return list(map(re.compile, patterns))


# Lines of a CSV file that are no rows: comments, and a database shell's rules and footers.


# With the space, as a tag, a colour or a word piece has none.
COMMENT_STARTS = ("# ", "% ")

_TOP_COMMENT = re.compile(r"\s*+(?:[#%][^\r\n]*+[\r\n]++)*?([#%] )")
_RULE = re.compile(r"(?=[^\r\n]*?(?:---|===))[-=+|:;, \t]++(?![^\r\n])")
# psql, sqlcmd, sqlplus and mysql.
_FOOTER = re.compile(r"\(\d+ rows?(?: affected)?\)|\d+ rows? (?:selected\.|in set.*)")


def comment_start(text: str, form: FormatOptions) -> str:
    """What all comments start with, if the user says so or the file starts with one."""
    if form.comment is not None:
        return form.comment
    top = _TOP_COMMENT.match(text)
    return top[1] if top else ""


def is_rule(text: str) -> bool:
    """Whether the text starts with a line such as ----+----."""
    return _RULE.match(text) is not None


def is_footer(text: str) -> bool:
    return _FOOTER.fullmatch(text.strip()) is not None


def is_aside(misfit: CsvRecord, comment: str) -> bool:
    """Whether a record that does not have the width of a row is no bad row either."""
    text = misfit.text
    if "\n" in text or "\r" in text:
        return False
    return text.startswith(comment[:1] or COMMENT_STARTS) or is_rule(text) or is_footer(text)
