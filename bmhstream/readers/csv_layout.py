"""The first records of a CSV file under each delimiter that it may have, and the likeliest."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import (
    WIDE_TABLE,
    column_number,
    find_columns,
    matching_columns,
    normalized_name,
)
from bmhstream.readers.csv_syntax import (
    TOO_WIDE,
    CsvRecord,
    Dialect,
    comment_start,
    is_footer,
    is_rule,
    named_width,
    shown_escape,
    split_records,
    written_delimiter,
)
from bmhstream.readers.events import BLOCK_BYTES, MAX_COLUMNS, MAX_TITLE_LINES, quote_value
from bmhstream.readers.number_parsing import is_number
from bmhstream.readers.options import RUNS_OF_SPACES, Fields, FormatOptions, Notify
from bmhstream.readers.text_window import TextWindow, decoded, encoded

USUAL_DELIMITERS = (",", "\t", ";", "|")
# Tried only where none of the others reads the file. The second is Hive's.
RARE_DELIMITERS = ("::", "\x01", RUNS_OF_SPACES)

_SAMPLE_RECORDS = 2 * MAX_TITLE_LINES
_COUNT_THEN_TEXT = re.compile(r"(?=[ \d]{4}(?:[ \d]{3})? ) +\d+ \S")


class Sample(NamedTuple):
    dialect: Dialect
    records: list[CsvRecord]
    # Those above the first record.
    comments: list[CsvRecord]

    @property
    def width(self) -> int:
        return usual_width(self.records)

    @property
    def regularity(self) -> tuple[int, int]:
        """How many records have the usual width, unless that is 1; and that width."""
        width = self.width
        agreeing = sum(len(record.cells) == width for record in self.records)
        return (agreeing if width > 1 else 0), width

    @property
    def is_regular(self) -> bool:
        return self.regularity[0] == len(self.records)


def usual_width(records: list[CsvRecord]) -> int:
    """The commonest width; of two as common, the earlier."""
    widths = Counter(len(record.cells) for record in records if not record.fault)
    return widths.most_common(1)[0][0] if widths else 0


def sample_of(text: str, start: int, delimiter: str, form: FormatOptions, *, final: bool) -> Sample:
    escape = shown_escape(text, delimiter, final=final) if form.escape is None else form.escape
    dialect = Dialect(
        delimiter,
        quotes=form.quotes is not False,
        quotes_in_doubt=form.quotes is None and delimiter in ("\t", "|"),
        escape=escape,
        escapes_unquoted=bool(form.escape),
        comment=comment_start(text[start:], form),
    )
    sample = _read(text, start, dialect, form)
    if delimiter != " ":
        return sample
    # Single spaces can stand round an empty cell, but columns that are aligned have more.
    runs = _read(text, start, dialect._replace(delimiter=RUNS_OF_SPACES), form)
    is_indented = all(record.text.startswith(" ") for record in sample.records)
    return runs if is_indented or runs.regularity[0] > sample.regularity[0] else sample


def as_counted_lines(sample: Sample, text: str, columns: int, form: FormatOptions) -> Sample | None:
    """What `uniq -c` writes: a count, set to the right, and then a line as it was."""
    lines = (record.text for record in sample.records)
    if sample.dialect.delimiter != RUNS_OF_SPACES or not any(map(_COUNT_THEN_TEXT.match, lines)):
        return None
    return _read(text, 0, sample.dialect._replace(quotes=False, last_cell=columns), form)


def _read(text: str, start: int, dialect: Dialect, form: FormatOptions) -> Sample:
    sample = Sample(dialect, [], [])
    for record in split_records(text, dialect):
        if record.end <= start or record.is_blank:
            continue
        if record.is_comment:
            if not sample.records:
                sample.comments.append(record)
        elif form.comment == "" or not sample.records or not is_footer(record.text):
            sample.records.append(record)
            if len(sample.records) == _SAMPLE_RECORDS:
                break
    if dialect.comment and form.comment is None:
        _move_unspaced_comments(sample)
    return sample


def _move_unspaced_comments(sample: Sample) -> None:
    """Beside true comments, `#more` is one too, unless it is one of several rows like it."""
    mark = sample.dialect.comment[0]
    unmarked = [record for record in sample.records if not record.text.startswith(mark)]
    if not unmarked:
        return
    width = usual_width(unmarked)
    top = sample.records[: sample.records.index(unmarked[0])]
    fitting = [r for r in sample.records if r.text.startswith(mark) and len(r.cells) == width]
    count = next((i for i, r in enumerate(top) if r in fitting and len(fitting) > 1), len(top))
    sample.comments.extend(top[:count])
    sample.comments.sort(key=lambda record: record.line)
    del sample.records[:count]


def without_rules(records: list[CsvRecord]) -> list[CsvRecord]:
    return [record for record in records if not is_rule(record.text)]


def likeliest(samples: Sequence[Sample], least_width: int) -> list[Sample]:
    """With no names to go by: the sample whose rows have one width, or several that tie."""
    wide = [sample for sample in samples if sample.width >= least_width]
    best = max(wide or samples, key=lambda sample: sample.regularity)
    rivals = [sample for sample in wide if sample.regularity[0] == best.regularity[0] > 0]
    if len(rivals) < 2:
        return [best]
    # Such as a;x;1,5: the commas are all inside numbers.
    others = [sample for sample in rivals if sample.dialect.delimiter != ","]
    return others if len(others) == 1 and _commas_are_in_numbers(others[0].records) else rivals


def _commas_are_in_numbers(records: list[CsvRecord]) -> bool:
    return all(
        is_number(cell) for row in records[1:] or records for cell in row.cells if "," in cell
    )


# Work out a CSV file's delimiter, header and columns from its first lines.


_SEP_LINE = re.compile(r'\s*"?sep=(?P<delimiter>[ -~\t])"?[,;\t ]*(?:\r\n?|\n|$)', re.IGNORECASE)
# A pipe may bring its title before its header, so a refusal waits for this many lines.
_LINES_BEFORE_REFUSAL = 8


class CsvLayout(NamedTuple):
    # Without the roles that the folder's name has to fill.
    fields: Fields
    dialect: Dialect
    # The index of each role's cell.
    columns: dict[str, int]
    # The header, or blanks if there is none.
    names: list[str]
    header_text: str
    # A row needs `least_width` cells. Most rows have `usual_width`, and fill `filled_width`.
    least_width: int
    usual_width: int
    filled_width: int
    # The lines above the header, which come again where files were concatenated.
    titles: frozenset[str] = frozenset()
    # The comments above the rows, as places and texts.
    comments: Sequence[tuple[str, str]] = ()

    @property
    def telltale(self) -> str:
        """Text that a repeated header is sure to hold. Quotes would be doubled in it."""
        return self.names[self.columns.get("element", 0)].partition('"')[0]


# And the offset at which the rows start.
_Found = tuple[CsvLayout, int]


def read_layout(
    window: TextWindow,
    fields: Fields,
    form: FormatOptions,
    notify: Notify,
    supplied: frozenset[str] = frozenset(),
) -> CsvLayout | None:
    """Leave the window at the first row. Returns None if the input has only blank lines.

    The roles in `supplied` need no column.
    """
    if fields.text_column is not None and form.comment is None:
        form = form._replace(comment="")
    _skip_lines(window, form.skip_lines)
    while True:
        text = decoded(window.whole_lines())
        is_long = len(text) > BLOCK_BYTES
        notices: list[str] = []
        try:
            found = _Sniffer(window, text, form, notices).layout(fields, supplied)
        except InputError:
            if window.at_end or is_long or len(text.splitlines()) >= _LINES_BEFORE_REFUSAL:
                raise
            found = None
        # Only a row shows whether the header lacks a column.
        if found is not None and (window.at_end or is_long or text[found[1] :].strip()):
            for notice in notices:
                notify(notice)
            window.consume(len(encoded(text[: found[1]])))
            return found[0]
        if is_long or not text.strip():
            window.consume(len(encoded(text)))
        if not window.extend():
            if form.comment is None and comment_start(text, form):
                notify(f"{window.name} has only comments; --comment '' reads such lines as rows")
            return None


def _skip_lines(window: TextWindow, count: int) -> None:
    while count:
        lines = window.whole_lines().splitlines(keepends=True)[:count]
        window.consume(sum(map(len, lines)))
        count -= len(lines)
        if count and not window.extend():
            return


class _Sniffer:
    def __init__(
        self, window: TextWindow, text: str, form: FormatOptions, notices: list[str]
    ) -> None:
        self._window, self._text, self._form, self._notices = window, text, form, notices
        self._sep_line = _SEP_LINE.match(text)
        self._start = self._sep_line.end() if self._sep_line else 0
        self._delimiter = form.delimiter or (self._sep_line and self._sep_line["delimiter"])

    def layout(self, fields: Fields, supplied: frozenset[str]) -> _Found | None:
        """None if there is nothing to go by yet. The file's own columns come first."""
        if shape := other_shape(self._text, self._window.line):
            raise InputError(f"{self._window.name} is {shape}")
        samples = self._samples([self._delimiter] if self._delimiter else USUAL_DELIMITERS)
        if not samples:
            return None
        for first in (sample.records[0] for sample in samples):
            if first.fault.startswith(TOO_WIDE):
                raise InputError(
                    f"{self._place(first)}: {TOO_WIDE} {MAX_COLUMNS:,} fields, the limit"
                )
        if supplied:
            with suppress(InputError):
                found = self._under_any(samples, fields)
                # Taken in order, two columns would be key and element, not element and weight.
                is_named = found[0].header_text or not are_in_order(fields)
                if is_named or found[0].filled_width > 2:
                    return found
            self._notices.clear()
        return self._under_any(samples, fields._replace(unread=fields.unread | supplied))

    def _samples(self, delimiters: Sequence[str]) -> list[Sample]:
        samples = (
            sample_of(self._text, self._start, d, self._form, final=self._window.at_end)
            for d in delimiters
        )
        return [sample for sample in samples if sample.records]

    def _under_any(self, samples: list[Sample], fields: Fields) -> _Found:
        try:
            return self._under(samples, fields)
        except InputError:
            for sample in () if self._delimiter else self._samples(RARE_DELIMITERS):
                self._notices.clear()
                with suppress(InputError):
                    found = self._under([sample], fields)
                    if _is_convincing(found[0], sample):
                        if not found[0].header_text:
                            self._notices.append(_delimiter_notice(self._window.name, sample))
                        return found
            raise

    def _under(self, samples: list[Sample], fields: Fields) -> _Found:
        required = [name for role, name in fields.columns().items() if not fields.is_optional(role)]
        numbers = [number for name in required if (number := column_number(name)) is not None]
        by_name = [name for name in required if column_number(name) is None]
        if by_name and self._form.header is not False:
            return self._with_header(*find_header(samples, by_name), fields)
        sample, *rivals = likeliest(samples, max(numbers, default=0) + 1)
        if not (self._delimiter or sample.is_regular or sample.dialect.delimiter == "::"):
            rivals += [rare for rare in self._samples(["::"]) if rare.is_regular and rare.width > 2]
        if rivals:
            choices = " or ".join(repr(rival.dialect.delimiter) for rival in (sample, *rivals))
            raise InputError(
                f"{self._place(sample.records[0])}: the delimiter may be {choices}; "
                "name it with --delimiter"
            )
        if self._form.header or not required:
            fitting = [line for line in sample.comments if len(line.cells) == sample.width]
            if fitting and not may_be_header(sample):
                sample = under_comment(sample, fitting[-1])
            return self._with_header(sample, 0, fields)
        if fields.weight == "1" and numbers:
            counted = as_counted_lines(sample, self._text, max(numbers) + 1, self._form)
            sample = counted or sample
        return self._without_header(sample, fields)

    def _place(self, record: CsvRecord) -> str:
        return self._window.place_of_line(self._window.line + record.line)

    def _with_header(self, sample: Sample, index: int, fields: Fields) -> _Found:
        header, titles = sample.records[index], sample.records[:index]
        rows = without_rules(sample.records[index + 1 :])
        delimiter = sample.dialect.delimiter
        names, header_text = names_in(header, [*fields.columns().values()]), header.text
        if has_row_names(header, rows, delimiter):
            self._notices.append(f"{self._window.name}: each row starts with its name, as in R")
            names = ["", *names]
            header_text = '""' + written_delimiter(delimiter) + header_text
        filled = max(named_width(names), min(filled_width(rows), len(names)))
        try:
            columns = find_columns(fields, names[:filled], self._place(header))
        except InputError as error:
            error.add_note(remedy(self._text, self._window.line, header, rows, fields))
            raise
        for title in titles:
            if looks_like_event(title, len(names), columns):
                raise InputError(
                    f"{self._place(title)}: {quote_value(title.text)} looks like an "
                    "event, but stands "
                    f"above the header; if it is a title, pass --skip-lines "
                    f"{self._window.line + header.line - 1}"
                )
        if titles:
            self._notices.append(
                f"{self._place(header)} is the header; the lines above it are ignored"
            )
        title_texts = {title.text for title in titles}
        if self._sep_line:
            title_texts.add(self._sep_line[0].strip("\r\n").lstrip())
        least = max(named_width(names), max(columns.values(), default=0) + 1)
        usual = max(usual_width(rows), least) if rows else len(names)
        layout = CsvLayout(
            fields, sample.dialect, columns, names, header_text, least, usual, filled
        )
        comments = self._comments(sample)
        return layout._replace(titles=frozenset(title_texts), comments=comments), header.end

    def _comments(self, sample: Sample) -> list[tuple[str, str]]:
        return [(self._place(comment), comment.text) for comment in sample.comments]

    def _without_header(self, sample: Sample, fields: Fields) -> _Found:
        first, width = sample.records[0], sample.width
        columns = numbered_columns(sample, fields, self._place(first))
        if self._form.header is None:
            if is_header(sample.records, columns):
                notice = f"{self._place(first)} is read as a header; --no-header overrides"
                self._notices.append(notice)
                return self._with_header(sample, 0, fields)
            if may_be_header(sample):
                raise InputError(
                    f"{self._place(first)}: {quote_value(first.text)} may be a header or an event; "
                    "say which with --header or --no-header"
                )
            if "weight" not in columns:
                notice = f"{self._place(first)} is read as an event; --header overrides"
                self._notices.append(notice)
        least = max(filled_width(sample.records), max(columns.values()) + 1)
        layout = CsvLayout(fields, sample.dialect, columns, [""] * width, "", least, width, least)
        start = sample.comments[-1].end if sample.comments else self._start
        return layout._replace(comments=self._comments(sample)), start


def _delimiter_notice(name: str, sample: Sample) -> str:
    delimiter = sample.dialect.delimiter
    between = "runs of spaces" if delimiter == RUNS_OF_SPACES else repr(delimiter)
    return f"{name}: its columns are parted at {between}; --delimiter overrides"


def _is_convincing(layout: CsvLayout, sample: Sample) -> bool:
    """Prose has spaces too, so they part columns only if all are named, used or numbers."""
    if any(layout.names) and not any(map(column_number, layout.fields.columns().values())):
        return layout.usual_width == len(layout.names) > 1
    if layout.dialect.last_cell or not sample.is_regular:
        return layout.dialect.last_cell > 0
    used = layout.columns.values()
    unused = (
        c
        for r in sample.records[1:] or sample.records
        for i, c in enumerate(r.cells)
        if i not in used
    )
    return sample.dialect.delimiter != RUNS_OF_SPACES or all(map(is_number, unused))


# Tell a CSV file's header from its titles and its rows, and do without one.


def find_header(samples: list[Sample], names: list[str]) -> tuple[Sample, int]:
    """The first row with all the names; failing that, the likeliest, to be listed."""
    wanted = set(map(normalized_name, names))

    def count(record: CsvRecord) -> int:
        return len(wanted.intersection(map(normalized_name, names_in(record, names))))

    best, best_score = (samples[0], 0), (0, 0, 0)
    for index in range(MAX_TITLE_LINES):
        for sample in samples:
            if index < len(sample.records):
                record = sample.records[index]
                score = (count(record), -index, len(record.cells))
                if score[0] and score > best_score:
                    best, best_score = (sample, index), score
        if best_score[0] == len(wanted):
            return best
    for sample in samples:
        for comment in reversed(sample.comments):
            if count(comment) > best_score[0] and len(comment.cells) == sample.width:
                return under_comment(sample, comment), 0
    if best_score[0]:
        return best
    sample = max(samples, key=lambda sample: sample.regularity)
    width = sample.width
    fitting = (
        index
        for index, record in enumerate(sample.records)
        if len(record.cells) >= width and named_width(record.cells) >= min(width, 2)
    )
    return sample, next(fitting, 0)


def under_comment(sample: Sample, header: CsvRecord) -> Sample:
    """The sample with this comment as its first record, as numpy and SNAP write their headers."""
    above = [comment for comment in sample.comments if comment.line < header.line]
    return Sample(sample.dialect, [header, *sample.records], above)


def names_in(header: CsvRecord, wanted: list[str]) -> list[str]:
    """Its cells, without a comment's mark where the name after that is asked for."""
    if not header.text.startswith("#") or not header.cells:
        return header.cells
    first, *others = header.cells
    bare = first.lstrip("# ")
    return (
        [bare, *others]
        if matching_columns(bare, wanted) and not matching_columns(bare, others)
        else header.cells
    )


def has_row_names(header: CsvRecord, rows: list[CsvRecord], delimiter: str) -> bool:
    """R and printed data frames start each row with a name, and leave that out of the header."""
    width = len(header.cells) + 1
    if not rows or any(len(row.cells) != width for row in rows) or not rows[0].cells[-1]:
        return False
    firsts = [row.cells[0] for row in rows]
    if header.text.startswith('"') and header.text.endswith('"'):
        return all(row.text.startswith('"') for row in rows) and len(set(firsts)) == len(firsts)
    # With commas, the extra cell may be the decimals of a weight.
    are_numbers = all(first.isascii() and first.isdigit() and len(first) < 19 for first in firsts)
    are_rising = are_numbers and all(a < b for a, b in pairwise(map(int, firsts)))
    return delimiter != "," and len(rows) > 1 and are_rising


def looks_like_event(record: CsvRecord, width: int, columns: dict[str, int]) -> bool:
    if len(record.cells) != width or width == 1 or is_rule(record.text):
        return False
    weight_fits = "weight" not in columns or is_number(record.cells[columns["weight"]])
    return weight_fits and all(record.cells[index] for index in columns.values())


def is_header(records: list[CsvRecord], columns: dict[str, int]) -> bool:
    """The first row is underlined, has a word for its weight, or names the columns as we do."""
    cells = records[0].cells
    if len(cells) <= max(columns.values()):
        return False
    if len(cells) > 1 and len(records) > 1 and is_rule(records[1].text):
        return True
    if all(matching_columns(role, [cells[index]]) for role, index in columns.items()):
        return True
    time = cells[columns["time"]] if "time" in columns else ""
    if _is_word(time) and not any(map(str.isdigit, time)):
        return True
    weight = cells[columns["weight"]] if "weight" in columns else ""
    return _is_word(weight) and not is_number(weight)


def _is_word(cell: str) -> bool:
    name = normalized_name(cell)
    gaps = ("na", "n/a", "nan", "nat", "null", "none", "inf", "infinity")
    return name[:1].isalpha() and name not in gaps


def may_be_header(sample: Sample) -> bool:
    """The first row counts the columns, as pandas does, or has a word above only numbers."""
    first, *rest = (record.cells for record in sample.records)
    if len(first) > 1 and first == list(map(str, range(len(first)))) and not sample.comments:
        return True
    alike = [cells for cells in rest if len(cells) == len(first)]
    return len(alike) > 1 and any(
        cell[:1].isalpha() and all(is_number(cells[index]) for cells in alike)
        for index, cell in enumerate(first)
    )


def filled_width(records: list[CsvRecord]) -> int:
    """How many cells of the usual rows are ever filled."""
    width = usual_width(records)
    return max((named_width(row.cells) for row in records if len(row.cells) == width), default=0)


def numbered_columns(sample: Sample, fields: Fields, place: str) -> dict[str, int]:
    first, width, in_order = sample.records[0], sample.width, are_in_order(fields)
    has_room = max(named_width(record.cells) for record in sample.records)
    columns = {}
    beside_time = (index for index in range(5) if index != column_number(fields.time or ""))
    for index, (role, name) in zip(beside_time, fields.columns().items(), strict=False):
        if fields.is_optional(role) and not (in_order and index < has_room):
            continue
        number = index if in_order and role != "time" else column_number(name)
        if number is None:
            raise InputError(
                f"with --no-header, give {fields.option(role)} as a column number, from 1"
            )
        if number >= width:
            raise InputError(
                f"{place}: no column {number + 1} for {fields.option(role)}; "
                f"there are {width} in {quote_value(first.text)}. If there are more, name their "
                "--delimiter: any characters, or `spaces` for runs of them"
            )
        columns[role] = number
    return columns


def are_in_order(fields: Fields) -> bool:
    """Columns that were not given at all are taken in order."""
    return (fields.key, fields.element, fields.weight, fields.text_column) == (None,) * 4


# What to tell someone whose text is not the table of events that was expected.


_MATRIX_MARKET = re.compile(r"%%MatrixMarket(?:[^\n]*\n[%\s])*[^\n]*\n[^\n]*\n")
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_SQL = re.compile(r"^(?:INSERT INTO|CREATE TABLE|COPY \S+ .*FROM stdin)\b", re.MULTILINE)


def other_shape(text: str, first_line: int) -> str:
    """A format that would pass for a table, and be misread."""
    if top := _MATRIX_MARKET.match(text):
        return (
            "a Matrix Market file, whose first row is its size and no event; --skip-lines "
            f"{first_line - 1 + top[0].count(chr(10))} --no-header --delimiter spaces reads the "
            "entries that it lists, which are half of a symmetric matrix"
        )
    return ""


def remedy(
    text: str, first_line: int, header: CsvRecord, rows: list[CsvRecord], fields: Fields
) -> str:
    """Another way on, for a header that lacks a column."""
    if _MARKUP.match(text):
        return "this is XML or HTML, which is not read; save its table as CSV"
    if _SQL.search(text, 0, 65_536):
        return "this is a dump of SQL, which is not read; export the table as CSV"
    if (above := _lines_above_names(text, fields)) > header.line:
        line = first_line + above
        return f"if the header is line {line}, pass --skip-lines {line - 1}"
    if header.fault:
        return header.fault
    if all(len(name) > 1 and name[0] == name[-1] == "'" for name in header.cells):
        return "single quotes do not enclose cells; save the file with double quotes"
    if len(header.cells) == 1:
        return "if the line holds several columns, name their --delimiter"
    values = [cell for row in rows for cell in row.cells[1:] if cell]
    has_element = matching_columns(fields.columns().get("element", ""), header.cells)
    if len(header.cells) > 2 and values and not has_element and all(map(is_number, values)):
        return WIDE_TABLE
    return "in a file with no header, give the columns by number, from 1"


def _lines_above_names(text: str, fields: Fields) -> int:
    """How many lines come before the first that has all the names as cells; 0 if none has."""
    required = [name for role, name in fields.columns().items() if not fields.is_optional(role)]
    cells = "".join(
        rf'(?=(?:.*[,;|\t])?[ "]*{re.escape(name)}[ "]*(?:[,;|\t]|$))'
        for name in required
        if column_number(name) is None
    )
    lines = re.sub(r"\r\n?", "\n", text)
    found = re.search(f"^{cells}", lines, re.MULTILINE | re.IGNORECASE)
    return lines.count("\n", 0, found.start()) if found else 0
