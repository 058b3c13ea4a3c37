"""Work out a CSV file's delimiter, header and columns from its first lines."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from bmhstream.errors import InputError
from bmhstream.events.csv_records import TOO_WIDE, Dialect, Record, split_records
from bmhstream.events.limits import BLOCK_BYTES, MAX_COLUMNS, MAX_TITLE_LINES
from bmhstream.events.lines import TextWindow, decoded, encoded
from bmhstream.events.names import column_number, find_columns, matches, plain_name
from bmhstream.events.numbers import is_number
from bmhstream.events.options import Fields, Form, Notify
from bmhstream.events.rows import shown

_DELIMITERS = ",\t;|"
_SEP_LINE = re.compile(r'\s*"?sep=(?P<delimiter>[ -~\t])"?[,;\t ]*(?:\r\n?|\n|$)', re.IGNORECASE)
_SAMPLE_RECORDS = 2 * MAX_TITLE_LINES
# A pipe may bring its title before its header, so a refusal waits for this many lines.
_LINES_BEFORE_REFUSAL = 8


class Layout(NamedTuple):
    dialect: Dialect
    # The index of each role's cell.
    columns: dict[str, int]
    # The header, or blanks if there is none.
    names: list[str]
    header_text: str
    # A row needs `least_width` cells. Most rows have `usual_width`.
    least_width: int
    usual_width: int
    # The lines above the header, which come again where files were concatenated.
    titles: frozenset[str] = frozenset()


class _Sample(NamedTuple):
    dialect: Dialect
    records: list[Record]


def read_layout(window: TextWindow, fields: Fields, form: Form, notify: Notify) -> Layout | None:
    """Leave the window at the first row. Returns None if the input has only blank lines."""
    _skip_lines(window, form.skip_lines)
    while True:
        text = decoded(window.whole_lines())
        is_long = len(text) > BLOCK_BYTES
        try:
            found = _Sniffer(window, text, fields, form, notify).layout()
        except InputError:
            if window.at_end or is_long or len(text.splitlines()) >= _LINES_BEFORE_REFUSAL:
                raise
            found = None
        if found is not None:
            layout, start = found
            window.consume(len(encoded(text[:start])))
            return layout
        if is_long or not text.strip():
            window.consume(len(encoded(text)))
        if not window.extend():
            return None


def _skip_lines(window: TextWindow, count: int) -> None:
    while count:
        lines = window.whole_lines().splitlines(keepends=True)[:count]
        window.consume(sum(map(len, lines)))
        count -= len(lines)
        if count and not window.extend():
            return


def named_width(cells: list[str]) -> int:
    """How many cells there are, not counting empty ones at the end."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


class _Sniffer:
    def __init__(
        self, window: TextWindow, text: str, fields: Fields, form: Form, notify: Notify
    ) -> None:
        self._window, self._text, self._form, self._notify = window, text, form, notify
        self._fields = fields
        self._required = [
            name for role, name in fields.columns().items() if not fields.is_optional(role)
        ]
        self._sep_line = _SEP_LINE.match(text)

    def layout(self) -> tuple[Layout, int] | None:
        """The layout, and where the rows start. None if there is nothing to go by yet."""
        samples = [sample for sample in self._samples() if sample.records]
        if not samples:
            return None
        for first in (sample.records[0] for sample in samples):
            if first.fault.startswith(TOO_WIDE):
                raise InputError(
                    f"{self._place(first)}: {TOO_WIDE} {MAX_COLUMNS:,} fields, the limit"
                )
        by_name = [name for name in self._required if column_number(name) is None]
        if by_name and self._form.header is not False:
            return self._with_header(*self._find_header(samples, by_name))
        if self._form.header:
            return self._with_header(self._most_regular(samples), 0)
        return self._without_header(self._most_regular(samples))

    def _samples(self) -> Iterator[_Sample]:
        declared = self._sep_line["delimiter"] if self._sep_line else None
        start = self._sep_line.end() if self._sep_line else 0
        for delimiter in self._form.delimiter or declared or _DELIMITERS:
            quotes = self._form.quotes
            dialect = Dialect(delimiter, quotes is not False, quotes is None and delimiter in "\t|")
            records = split_records(self._text, dialect, final=True)
            filled = (record for record in records if record.end > start and not record.is_blank)
            yield _Sample(dialect, list(islice(filled, _SAMPLE_RECORDS)))

    def _place(self, record: Record) -> str:
        return self._window.place_of_line(self._window.line + record.line)

    def _find_header(self, samples: list[_Sample], names: list[str]) -> tuple[_Sample, int]:
        """The first row with all the names; failing that, the likeliest, to be listed."""
        plain_names = set(map(plain_name, names))
        best, best_score = (samples[0], 0), (0, 0, 0)
        for index in range(MAX_TITLE_LINES):
            for sample in samples:
                if index < len(sample.records):
                    cells = sample.records[index].cells
                    found = plain_names.intersection(map(plain_name, cells))
                    score = (len(found), -index, len(cells))
                    if found and score > best_score:
                        best, best_score = (sample, index), score
            if best_score[0] == len(plain_names):
                break
        if best_score[0]:
            return best
        sample = max(samples, key=_regularity)
        width = _usual_width(sample.records)
        fitting = (
            index
            for index, record in enumerate(sample.records)
            if len(record.cells) >= width and named_width(record.cells) >= min(width, 2)
        )
        return sample, next(fitting, 0)

    def _with_header(self, sample: _Sample, index: int) -> tuple[Layout, int]:
        header, titles = sample.records[index], sample.records[:index]
        names = header.cells
        least_width = named_width(names)
        try:
            columns = find_columns(self._fields, names[:least_width], self._place(header))
        except InputError as error:
            error.add_note(_other_remedy(header))
            raise
        for title in titles:
            if _looks_like_event(title, len(names), columns):
                raise InputError(
                    f"{self._place(title)}: {shown(title.text)} looks like an event, but stands "
                    f"above the header; if it is a title, pass --skip-lines "
                    f"{self._window.line + header.line - 1}"
                )
        if titles:
            self._notify(f"{self._place(header)} is the header; the lines above it are ignored")
        title_texts = {title.text for title in titles}
        if self._sep_line:
            title_texts.add(self._sep_line[0].strip("\r\n").lstrip())
        rows = sample.records[index + 1 :]
        usual_width = max(_usual_width(rows), least_width) if rows else len(names)
        layout = Layout(sample.dialect, columns, names, header.text, least_width, usual_width)
        return layout._replace(titles=frozenset(title_texts)), header.end

    def _most_regular(self, samples: list[_Sample]) -> _Sample:
        """With no names to go by, the delimiter is the one that gives the rows one width."""
        numbers = [column_number(name) or 0 for name in self._required]
        wide = [sample for sample in samples if _usual_width(sample.records) > max(numbers)]
        best = max(wide or samples, key=_regularity)
        rivals = [sample for sample in wide if _regularity(sample)[0] == _regularity(best)[0] > 0]
        if len(rivals) < 2:
            return best
        # Such as a;x;1,5: the commas are all inside numbers.
        others = [sample for sample in rivals if sample.dialect.delimiter != ","]
        if len(others) == 1 and _commas_are_in_numbers(others[0].records):
            return others[0]
        choices = " or ".join(repr(sample.dialect.delimiter) for sample in rivals)
        raise InputError(
            f"{self._place(best.records[0])}: the delimiter may be {choices}; "
            "name it with --delimiter"
        )

    def _without_header(self, sample: _Sample) -> tuple[Layout, int]:
        first, width = sample.records[0], _usual_width(sample.records)
        columns = self._numbered_columns(first, sample)
        if self._form.header is None:
            if _is_header(sample.records, columns):
                self._notify(f"{self._place(first)} is read as a header; --no-header overrides")
                return self._with_header(sample, 0)
            if _may_be_header(sample.records):
                raise InputError(
                    f"{self._place(first)}: {shown(first.text)} may be a header or an event; "
                    "say which with --header or --no-header"
                )
            if "weight" not in columns:
                self._notify(f"{self._place(first)} is read as an event; --header overrides")
        filled = max(named_width(row.cells) for row in sample.records if len(row.cells) == width)
        least_width = max(filled, max(columns.values()) + 1)
        layout = Layout(sample.dialect, columns, [""] * width, "", least_width, width)
        return layout, self._sep_line.end() if self._sep_line else 0

    def _numbered_columns(self, first: Record, sample: _Sample) -> dict[str, int]:
        """Columns that were not given at all are taken in order."""
        width = _usual_width(sample.records)
        in_order = self._fields == Fields(as_key=self._fields.as_key)
        has_room = max(named_width(record.cells) for record in sample.records)
        columns = {}
        for index, (role, name) in enumerate(self._fields.columns().items()):
            if self._fields.is_optional(role) and not (in_order and index < has_room):
                continue
            number = index if in_order else column_number(name)
            if number is None:
                raise InputError(f"with --no-header, give --{role} as a column number, from 1")
            if number >= width:
                raise InputError(
                    f"{self._place(first)}: no column {number + 1} for --{role}; "
                    f"there are {width} in {shown(first.text)}"
                )
            columns[role] = number
        return columns


def _usual_width(records: list[Record]) -> int:
    """The commonest width; of two as common, the earlier."""
    widths = Counter(len(record.cells) for record in records if not record.fault)
    return widths.most_common(1)[0][0] if widths else 0


def _regularity(sample: _Sample) -> tuple[int, int]:
    width = _usual_width(sample.records)
    agreeing = sum(len(record.cells) == width for record in sample.records)
    return (agreeing if width > 1 else 0), width


def _commas_are_in_numbers(records: list[Record]) -> bool:
    return all(
        is_number(cell) for row in records[1:] or records for cell in row.cells if "," in cell
    )


def _looks_like_event(record: Record, width: int, columns: dict[str, int]) -> bool:
    if len(record.cells) != width or width == 1:
        return False
    weight_fits = "weight" not in columns or is_number(record.cells[columns["weight"]])
    return weight_fits and all(record.cells[index] for index in columns.values())


def _is_header(records: list[Record], columns: dict[str, int]) -> bool:
    """The first row has a word where the weights are, or names the columns as we do."""
    cells = records[0].cells
    if len(cells) <= max(columns.values()):
        return False
    if all(matches(role, [cells[index]]) for role, index in columns.items()):
        return True
    weight = plain_name(cells[columns["weight"]]) if "weight" in columns else ""
    is_gap = weight in ("na", "n/a", "nan", "null", "none", "inf", "infinity")
    return weight[:1].isalpha() and not is_gap


def _may_be_header(records: list[Record]) -> bool:
    """The first row counts the columns, as pandas does, or has a word above only numbers."""
    first, *rest = (record.cells for record in records)
    if len(first) > 1 and first == list(map(str, range(len(first)))):
        return True
    alike = [cells for cells in rest if len(cells) == len(first)]
    return len(alike) > 1 and any(
        cell[:1].isalpha() and all(is_number(cells[index]) for cells in alike)
        for index, cell in enumerate(first)
    )


def _other_remedy(header: Record) -> str:
    if header.fault:
        return header.fault
    if len(header.cells) == 1:
        return "if the line holds several columns, name their --delimiter"
    return "in a file with no header, give the columns by number, from 1"
