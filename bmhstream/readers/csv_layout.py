"""Work out a CSV file's delimiter, header and columns from its first lines.

The first records are parsed once for each delimiter that the file may have, which gives a sample
for each. If the columns are asked for by name, the sample with those names in one record wins.
If they are asked for by number, the sample whose records most often have the same width wins.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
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
    CsvRecord,
    Dialect,
    detect_comment_prefix,
    detect_escape,
    filled_width,
    is_footer,
    is_rule,
    split_records,
    too_wide_error,
)
from bmhstream.readers.events import BLOCK_BYTES, MAX_TITLE_LINES, quote_value
from bmhstream.readers.number_parsing import is_number
from bmhstream.readers.options import RUNS_OF_SPACES, Fields, FormatOptions, Notify
from bmhstream.readers.text_window import TextWindow, decoded, encoded

_USUAL_DELIMITERS = (",", "\t", ";", "|")
# These are tried only if none of the usual ones fits. The second is Hive's.
_RARE_DELIMITERS = ("::", "\x01", RUNS_OF_SPACES)
_SAMPLE_RECORDS = 2 * MAX_TITLE_LINES
# A pipe may deliver a title before the header, so an error waits until this many lines are there.
_LINES_BEFORE_ERROR = 8

# Excel names the delimiter in a first line such as `sep=;`.
_SEP_LINE = re.compile(r'\s*"?sep=(?P<delimiter>[ -~\t])"?[,;\t ]*(?:\r\n?|\n|$)', re.IGNORECASE)
# A line of `uniq -c`: a right-aligned count, and then the counted line.
_COUNTED_LINE = re.compile(r"(?=[ \d]{4}(?:[ \d]{3})? ) +\d+ \S")
_MATRIX_MARKET = re.compile(r"%%MatrixMarket(?:[^\n]*\n[%\s])*[^\n]*\n[^\n]*\n")
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype|html|table)", re.IGNORECASE)
_SQL = re.compile(r"^(?:INSERT INTO|CREATE TABLE|COPY \S+ .*FROM stdin)\b", re.MULTILINE)


class CsvLayout(NamedTuple):
    """The syntax and the columns of one CSV file."""

    # The roles that a partition folder fills are marked as unread.
    fields: Fields
    dialect: Dialect
    # The index of each role's cell.
    columns: dict[str, int]
    # The header's cells, or empty strings if there is no header.
    names: list[str]
    header_text: str
    # A row needs `min_width` cells. Most rows have `usual_width`, and fill `filled_width` of them.
    min_width: int
    usual_width: int
    filled_width: int
    # The place and text of each comment above the rows.
    comments: list[tuple[str, str]]
    # The lines above the header, which come again where files were concatenated.
    titles: frozenset[str] = frozenset()

    @property
    def header_fragment(self) -> str:
        """Text that any repeated header contains. It stops at a quote, which may be doubled."""
        return self.names[self.columns.get("element", 0)].partition('"')[0]


def read_layout(
    window: TextWindow,
    fields: Fields,
    options: FormatOptions,
    notify: Notify,
    partition_roles: frozenset[str] = frozenset(),
) -> CsvLayout | None:
    """Detect the layout and consume all before the first row. Return None if there are no records.

    The file may lack the columns of `partition_roles`, as its folder's name has values for them.
    """
    if fields.text_column is not None and options.comment is None:
        options = replace(options, comment="")  # a document may well start with "# "
    _skip_lines(window, options.skip_lines)
    while True:
        text = decoded(window.whole_lines())
        is_long = len(text) > BLOCK_BYTES
        try:
            guess = _LayoutDetector(window, text, options).detect(fields, partition_roles)
        except InputError:
            if window.at_end or is_long or len(text.splitlines()) >= _LINES_BEFORE_ERROR:
                raise
            guess = None
        # Wait for a first row, because only a row shows whether the header lacks a column.
        if guess is not None and (window.at_end or is_long or text[guess.rows_start :].strip()):
            for notice in guess.notices:
                notify(notice)
            window.consume(len(encoded(text[: guess.rows_start])))
            return guess.layout
        if is_long or not text.strip():
            window.consume(len(encoded(text)))
        if not window.extend():
            if options.comment is None and detect_comment_prefix(text):
                notify(f"{window.name} has only comments; --comment '' reads such lines as rows")
            return None


def _skip_lines(window: TextWindow, count: int) -> None:
    while count:
        lines = window.whole_lines().splitlines(keepends=True)[:count]
        window.consume(sum(map(len, lines)))
        count -= len(lines)
        if count and not window.extend():
            return


class _Sample(NamedTuple):
    """The first records of a file, as parsed with one dialect."""

    dialect: Dialect
    records: list[CsvRecord]
    # The comments above the first record.
    comments: list[CsvRecord]

    @property
    def width(self) -> int:
        return _usual_width(self.records)

    @property
    def regularity(self) -> tuple[int, int]:
        """A score: how many records have the usual width (0 if that is 1), and then that width."""
        width = self.width
        agreeing = sum(len(record.cells) == width for record in self.records)
        return (agreeing if width > 1 else 0), width

    @property
    def is_regular(self) -> bool:
        return self.regularity[0] == len(self.records)

    def with_comment_as_header(self, header: CsvRecord) -> "_Sample":
        """Make one of the comments the first record. numpy and SNAP write their headers so."""
        above = [comment for comment in self.comments if comment.line < header.line]
        return _Sample(self.dialect, [header, *self.records], above)


class _Guess(NamedTuple):
    layout: CsvLayout
    # The offset of the first row in the text.
    rows_start: int
    # What to tell the user if this guess is taken.
    notices: list[str]


class _LayoutDetector:
    """Guesses the layout from the lines that have been read so far."""

    def __init__(self, window: TextWindow, text: str, options: FormatOptions) -> None:
        self._window, self._text, self._options = window, text, options
        self._sep_line = _SEP_LINE.match(text)
        self._start = self._sep_line.end() if self._sep_line else 0
        self._delimiter = options.delimiter or (self._sep_line and self._sep_line["delimiter"])

    def detect(self, fields: Fields, partition_roles: frozenset[str]) -> _Guess | None:
        """Return None if the text has no record yet. A column of the file wins over a partition."""
        if top := _MATRIX_MARKET.match(self._text):
            top_lines = self._window.line - 1 + top[0].count("\n")
            raise InputError(
                f"{self._window.name} is a Matrix Market file, whose first row is its size and no "
                f"event; --skip-lines {top_lines} --no-header --delimiter spaces reads the "
                "entries that it lists, which are half of a symmetric matrix"
            )
        samples = self._samples([self._delimiter] if self._delimiter else _USUAL_DELIMITERS)
        if not samples:
            return None
        for dialect, (first, *_), _comments in samples:
            if first.is_too_wide:
                raise InputError(f"{self._place(first)}: {too_wide_error(dialect)}, the limit")
        if partition_roles:
            with suppress(InputError):
                guess = self._guess_with_any_delimiter(samples, fields)
                # Taken in order, two columns would be key and element, not element and weight.
                is_named = guess.layout.header_text or not _are_taken_in_order(fields)
                if is_named or guess.layout.filled_width > 2:
                    return guess
            fields = replace(fields, unread=fields.unread | partition_roles)
        return self._guess_with_any_delimiter(samples, fields)

    def _samples(self, delimiters: Sequence[str]) -> list[_Sample]:
        return [sample for sample in map(self._sample, delimiters) if sample.records]

    def _sample(self, delimiter: str) -> _Sample:
        text, start, options = self._text, self._start, self._options
        escape, comment = options.escape, options.comment
        if escape is None:
            escape = detect_escape(text, delimiter, final=self._window.at_end)
        dialect = Dialect(
            delimiter,
            quotes=options.quotes is not False,
            quotes_in_doubt=options.quotes is None and delimiter in ("\t", "|"),
            escape=escape,
            escapes_unquoted=bool(options.escape),
            comment=detect_comment_prefix(text[start:]) if comment is None else comment,
        )
        sample = _read_sample(text, start, dialect, options)
        if delimiter != " ":
            return sample
        # Two spaces may enclose an empty cell, but they may also pad aligned columns.
        aligned = _read_sample(text, start, dialect._replace(delimiter=RUNS_OF_SPACES), options)
        is_indented = all(record.text.startswith(" ") for record in sample.records)
        return aligned if is_indented or aligned.regularity[0] > sample.regularity[0] else sample

    def _guess_with_any_delimiter(self, samples: list[_Sample], fields: Fields) -> _Guess:
        """Try the samples, and then the rare delimiters. If all fail, raise the first error."""
        try:
            return self._guess(samples, fields)
        except InputError:
            for sample in () if self._delimiter else self._samples(_RARE_DELIMITERS):
                with suppress(InputError):
                    guess = self._guess([sample], fields)
                    if _is_convincing(guess.layout, sample):
                        if not guess.layout.header_text:
                            guess.notices.append(_delimiter_notice(self._window.name, sample))
                        return guess
            raise

    def _guess(self, samples: list[_Sample], fields: Fields) -> _Guess:
        """Choose one of the samples, and find the columns in it."""
        required = _required_columns(fields)
        numbers = [number for name in required if (number := column_number(name)) is not None]
        names = [name for name in required if column_number(name) is None]
        if names and self._options.header is not False:
            return self._with_header(*_find_header(samples, names), fields)
        sample, *rivals = _most_regular(samples, max(numbers, default=0) + 1)
        if not (self._delimiter or sample.is_regular or sample.dialect.delimiter == "::"):
            rivals += [rare for rare in self._samples(["::"]) if rare.is_regular and rare.width > 2]
        if rivals:
            choices = " or ".join(repr(rival.dialect.delimiter) for rival in (sample, *rivals))
            raise InputError(
                f"{self._place(sample.records[0])}: the delimiter may be {choices}; "
                "name it with --delimiter"
            )
        if self._options.header or not required:
            fitting = [line for line in sample.comments if len(line.cells) == sample.width]
            if fitting and not _may_have_header(sample):
                sample = sample.with_comment_as_header(fitting[-1])
            return self._with_header(sample, 0, fields)
        if fields.weight == "1" and numbers and _is_counted_lines(sample):
            dialect = sample.dialect._replace(quotes=False, last_cell=max(numbers) + 1)
            sample = _read_sample(self._text, 0, dialect, self._options)
        return self._with_numbered_columns(sample, fields)

    def _with_header(self, sample: _Sample, index: int, fields: Fields) -> _Guess:
        """Take the record at `index` as the header, and those above it as titles."""
        header, titles = sample.records[index], sample.records[:index]
        rows = [record for record in sample.records[index + 1 :] if not is_rule(record.text)]
        names, header_text = _header_names(header, [*fields.columns().values()]), header.text
        notices = []
        if _has_row_names(header, rows, sample.dialect.delimiter):
            notices.append(f"{self._window.name}: each row starts with its name, as in R")
            names = ["", *names]
            header_text = '""' + sample.dialect.written_delimiter + header_text
        filled = max(filled_width(names), min(_usual_filled_width(rows), len(names)))
        try:
            columns = find_columns(fields, names[:filled], self._place(header))
        except InputError as error:
            error.add_note(self._missing_column_advice(header, rows, fields))
            raise
        for title in titles:
            if _looks_like_event(title, len(names), columns):
                raise InputError(
                    f"{self._place(title)}: {quote_value(title.text)} looks like an event, but "
                    "stands above the header; if it is a title, pass --skip-lines "
                    f"{self._window.line + header.line - 1}"
                )
        if titles:
            notices.append(f"{self._place(header)} is the header; the lines above it are ignored")
        title_texts = {title.text for title in titles}
        if self._sep_line:
            title_texts.add(self._sep_line[0].strip("\r\n").lstrip())
        min_width = max(filled_width(names), max(columns.values(), default=0) + 1)
        layout = CsvLayout(
            fields,
            sample.dialect,
            columns,
            names,
            header_text,
            min_width=min_width,
            usual_width=max(_usual_width(rows), min_width) if rows else len(names),
            filled_width=filled,
            comments=self._comments(sample),
            titles=frozenset(title_texts),
        )
        return _Guess(layout, header.end, notices)

    def _with_numbered_columns(self, sample: _Sample, fields: Fields) -> _Guess:
        """Take the columns by number. Unless the user said, decide whether there is a header."""
        first, place = sample.records[0], self._place(sample.records[0])
        columns = _numbered_columns(sample, fields, place)
        notices = []
        if self._options.header is None:
            if _surely_has_header(sample.records, columns):
                guess = self._with_header(sample, 0, fields)
                guess.notices.insert(0, f"{place} is read as a header; --no-header overrides")
                return guess
            if _may_have_header(sample):
                raise InputError(
                    f"{place}: {quote_value(first.text)} may be a header or an event; "
                    "say which with --header or --no-header"
                )
            if "weight" not in columns:
                notices.append(f"{place} is read as an event; --header overrides")
        min_width = max(_usual_filled_width(sample.records), max(columns.values()) + 1)
        layout = CsvLayout(
            fields,
            sample.dialect,
            columns,
            names=[""] * sample.width,
            header_text="",
            min_width=min_width,
            usual_width=sample.width,
            filled_width=min_width,
            comments=self._comments(sample),
        )
        return _Guess(layout, sample.comments[-1].end if sample.comments else self._start, notices)

    def _missing_column_advice(
        self, header: CsvRecord, rows: list[CsvRecord], fields: Fields
    ) -> str:
        """Return the likeliest reason why the header lacks a column, and what to do about it."""
        if _MARKUP.match(self._text):
            return "this is XML or HTML, which is not read; save its table as CSV"
        if _SQL.search(self._text, 0, 65_536):
            return "this is a dump of SQL, which is not read; export the table as CSV"
        if (above := _lines_above_names(self._text, fields)) > header.line:
            line = self._window.line + above
            return f"if the header is line {line}, pass --skip-lines {line - 1}"
        if header.error:
            return header.error
        if all(len(name) > 1 and name[0] == name[-1] == "'" for name in header.cells):
            return "single quotes do not enclose cells; save the file with double quotes"
        if len(header.cells) == 1:
            return "if the line holds several columns, name their --delimiter"
        values = [cell for row in rows for cell in row.cells[1:] if cell]
        has_element = matching_columns(fields.columns().get("element", ""), header.cells)
        if len(header.cells) > 2 and values and not has_element and all(map(is_number, values)):
            return WIDE_TABLE
        return "in a file with no header, give the columns by number, from 1"

    def _comments(self, sample: _Sample) -> list[tuple[str, str]]:
        return [(self._place(comment), comment.text) for comment in sample.comments]

    def _place(self, record: CsvRecord) -> str:
        return self._window.place_of_line(self._window.line + record.line)


# Samples, and the choice of a delimiter.


def _read_sample(text: str, start: int, dialect: Dialect, options: FormatOptions) -> _Sample:
    """Parse the first records after the offset `start`, leaving out blank lines and footers."""
    sample = _Sample(dialect, [], [])
    for record in split_records(text, dialect):
        if record.end <= start or record.is_blank:
            continue
        if record.is_comment:
            if not sample.records:
                sample.comments.append(record)
        elif options.comment == "" or not sample.records or not is_footer(record.text):
            sample.records.append(record)
            if len(sample.records) == _SAMPLE_RECORDS:
                break
    if dialect.comment and options.comment is None:
        _move_unspaced_comments(sample)
    return sample


def _move_unspaced_comments(sample: _Sample) -> None:
    """Move lines such as `#note` from the top of the records to the comments.

    They stay if several of them have the width of a row, since a key may start with # too.
    """
    mark = sample.dialect.comment[0]
    unmarked = [record for record in sample.records if not record.text.startswith(mark)]
    if not unmarked:
        return
    width = _usual_width(unmarked)
    top = sample.records[: sample.records.index(unmarked[0])]
    fitting = [r for r in sample.records if r.text.startswith(mark) and len(r.cells) == width]
    count = next((i for i, r in enumerate(top) if r in fitting and len(fitting) > 1), len(top))
    sample.comments.extend(top[:count])
    sample.comments.sort(key=lambda record: record.line)
    del sample.records[:count]


def _usual_width(records: list[CsvRecord]) -> int:
    """Return the commonest number of cells. Of two that are as common, the earlier wins."""
    widths = Counter(len(record.cells) for record in records if not record.error)
    return widths.most_common(1)[0][0] if widths else 0


def _usual_filled_width(records: list[CsvRecord]) -> int:
    """Return how many cells are ever filled in the records that have the usual width."""
    width = _usual_width(records)
    return max((filled_width(row.cells) for row in records if len(row.cells) == width), default=0)


def _most_regular(samples: Sequence[_Sample], min_width: int) -> list[_Sample]:
    """Return the sample whose records most often have the same width, or several that tie."""
    wide = [sample for sample in samples if sample.width >= min_width]
    best = max(wide or samples, key=lambda sample: sample.regularity)
    tied = [sample for sample in wide if sample.regularity[0] == best.regularity[0] > 0]
    if len(tied) < 2:
        return [best]
    # The comma loses a tie if all commas are inside numbers, as in a;x;1,5.
    others = [sample for sample in tied if sample.dialect.delimiter != ","]
    if len(others) != 1:
        return tied
    rows = others[0].records[1:] or others[0].records
    with_commas = (cell for row in rows for cell in row.cells if "," in cell)
    return others if all(map(is_number, with_commas)) else tied


def _is_counted_lines(sample: _Sample) -> bool:
    """Return whether the sample looks like the output of `uniq -c`."""
    lines = (record.text for record in sample.records)
    return sample.dialect.delimiter == RUNS_OF_SPACES and any(map(_COUNTED_LINE.match, lines))


def _is_convincing(layout: CsvLayout, sample: _Sample) -> bool:
    """Return whether a rare delimiter really separates columns.

    Prose has spaces too, so spaces count only if every column is named, used or numeric.
    """
    if any(layout.names) and not any(map(column_number, layout.fields.columns().values())):
        return layout.usual_width == len(layout.names) > 1
    if layout.dialect.last_cell or not sample.is_regular:
        return layout.dialect.last_cell > 0
    used, rows = layout.columns.values(), sample.records[1:] or sample.records
    unused = (cell for row in rows for index, cell in enumerate(row.cells) if index not in used)
    return sample.dialect.delimiter != RUNS_OF_SPACES or all(map(is_number, unused))


def _delimiter_notice(name: str, sample: _Sample) -> str:
    delimiter = sample.dialect.delimiter
    between = "runs of spaces" if delimiter == RUNS_OF_SPACES else repr(delimiter)
    return f"{name}: its columns are parted at {between}; --delimiter overrides"


# Columns that are asked for by name.


def _required_columns(fields: Fields) -> list[str]:
    return [name for role, name in fields.columns().items() if not fields.is_optional(role)]


def _find_header(samples: list[_Sample], names: list[str]) -> tuple[_Sample, int]:
    """Return the sample and the index of the first record that has all the names.

    If none has, return the likeliest header, so that the error can list its columns.
    """
    wanted = set(map(normalized_name, names))

    def count(record: CsvRecord) -> int:
        return len(wanted.intersection(map(normalized_name, _header_names(record, names))))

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
                return sample.with_comment_as_header(comment), 0
    if best_score[0]:
        return best
    sample = max(samples, key=lambda sample: sample.regularity)
    width = sample.width
    fitting = (
        index
        for index, record in enumerate(sample.records)
        if len(record.cells) >= width and filled_width(record.cells) >= min(width, 2)
    )
    return sample, next(fitting, 0)


def _header_names(header: CsvRecord, wanted: list[str]) -> list[str]:
    """Return the header's cells. A leading # is dropped if the name after it is wanted."""
    if not header.text.startswith("#") or not header.cells:
        return header.cells
    first, *others = header.cells
    bare = first.lstrip("# ")
    if matching_columns(bare, wanted) and not matching_columns(bare, others):
        return [bare, *others]
    return header.cells


def _has_row_names(header: CsvRecord, rows: list[CsvRecord], delimiter: str) -> bool:
    """Return whether each row starts with a name that has no header cell, as R writes them."""
    width = len(header.cells) + 1
    if not rows or any(len(row.cells) != width for row in rows) or not rows[0].cells[-1]:
        return False
    firsts = [row.cells[0] for row in rows]
    if header.text.startswith('"') and header.text.endswith('"'):
        return all(row.text.startswith('"') for row in rows) and len(set(firsts)) == len(firsts)
    are_numbers = all(first.isascii() and first.isdigit() and len(first) < 19 for first in firsts)
    are_rising = are_numbers and all(a < b for a, b in pairwise(map(int, firsts)))
    # With commas, the extra cell may be the decimals of a weight.
    return delimiter != "," and len(rows) > 1 and are_rising


def _looks_like_event(record: CsvRecord, width: int, columns: dict[str, int]) -> bool:
    if len(record.cells) != width or width == 1 or is_rule(record.text):
        return False
    weight_fits = "weight" not in columns or is_number(record.cells[columns["weight"]])
    return weight_fits and all(record.cells[index] for index in columns.values())


def _lines_above_names(text: str, fields: Fields) -> int:
    """Count the lines above the first that has all required names as cells. 0 if none has."""
    cells = "".join(
        rf'(?=(?:.*[,;|\t])?[ "]*{re.escape(name)}[ "]*(?:[,;|\t]|$))'
        for name in _required_columns(fields)
        if column_number(name) is None
    )
    lines = re.sub(r"\r\n?", "\n", text)
    found = re.search(f"^{cells}", lines, re.MULTILINE | re.IGNORECASE)
    return lines.count("\n", 0, found.start()) if found else 0


# Columns that are asked for by number.


def _are_taken_in_order(fields: Fields) -> bool:
    """Return whether no column was given, so that they are key, element and weight in order."""
    return (fields.key, fields.element, fields.weight, fields.text_column) == (None,) * 4


def _numbered_columns(sample: _Sample, fields: Fields, place: str) -> dict[str, int]:
    """Return the index of each role's column, without looking at any header."""
    first, width, in_order = sample.records[0], sample.width, _are_taken_in_order(fields)
    most_filled = max(filled_width(record.cells) for record in sample.records)
    columns = {}
    beside_time = (index for index in range(5) if index != column_number(fields.time or ""))
    for index, (role, name) in zip(beside_time, fields.columns().items(), strict=False):
        if fields.is_optional(role) and not (in_order and index < most_filled):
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


def _surely_has_header(records: list[CsvRecord], columns: dict[str, int]) -> bool:
    """Return whether the first record is underlined, names the roles, or has a word as a number."""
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
    not_numbers = ("na", "n/a", "nan", "nat", "null", "none", "inf", "infinity")
    return name[:1].isalpha() and name not in not_numbers


def _may_have_header(sample: _Sample) -> bool:
    """Return whether the first record is 0, 1, 2 as from pandas, or has a word above numbers."""
    first, *rest = (record.cells for record in sample.records)
    if len(first) > 1 and first == list(map(str, range(len(first)))) and not sample.comments:
        return True
    alike = [cells for cells in rest if len(cells) == len(first)]
    return len(alike) > 1 and any(
        cell[:1].isalpha() and all(is_number(cells[index]) for cells in alike)
        for index, cell in enumerate(first)
    )
