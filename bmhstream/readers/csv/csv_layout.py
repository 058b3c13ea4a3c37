"""Work out a CSV file's delimiter, header and columns from its first lines."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from bmhstream.errors import InputError
from bmhstream.events.column_names import column_number, find_columns
from bmhstream.events.event_blocks import quote_value
from bmhstream.events.input_limits import BLOCK_BYTES, MAX_COLUMNS
from bmhstream.events.input_options import RUNS_OF_SPACES, Fields, FormatOptions, Notify
from bmhstream.events.written_numbers import is_number
from bmhstream.readers.csv import csv_headers, csv_samples
from bmhstream.readers.csv.csv_asides import comment_start
from bmhstream.readers.csv.csv_records import (
    TOO_WIDE,
    CsvRecord,
    Dialect,
    named_width,
    written_delimiter,
)
from bmhstream.readers.csv.csv_remedies import other_shape, remedy
from bmhstream.readers.csv.csv_samples import RARE_DELIMITERS, USUAL_DELIMITERS, Sample
from bmhstream.readers.text_window import TextWindow, decoded, encoded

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
                is_named = found[0].header_text or not csv_headers.are_in_order(fields)
                if is_named or found[0].filled_width > 2:
                    return found
            self._notices.clear()
        return self._under_any(samples, fields._replace(unread=fields.unread | supplied))

    def _samples(self, delimiters: Sequence[str]) -> list[Sample]:
        samples = (
            csv_samples.sample_of(self._text, self._start, d, self._form, final=self._window.at_end)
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
            return self._with_header(*csv_headers.find_header(samples, by_name), fields)
        sample, *rivals = csv_samples.likeliest(samples, max(numbers, default=0) + 1)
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
            if fitting and not csv_headers.may_be_header(sample):
                sample = csv_headers.under_comment(sample, fitting[-1])
            return self._with_header(sample, 0, fields)
        if fields.weight == "1" and numbers:
            counted = csv_samples.as_counted_lines(sample, self._text, max(numbers) + 1, self._form)
            sample = counted or sample
        return self._without_header(sample, fields)

    def _place(self, record: CsvRecord) -> str:
        return self._window.place_of_line(self._window.line + record.line)

    def _with_header(self, sample: Sample, index: int, fields: Fields) -> _Found:
        header, titles = sample.records[index], sample.records[:index]
        rows = csv_samples.without_rules(sample.records[index + 1 :])
        delimiter = sample.dialect.delimiter
        names, header_text = csv_headers.names_in(header, [*fields.columns().values()]), header.text
        if csv_headers.has_row_names(header, rows, delimiter):
            self._notices.append(f"{self._window.name}: each row starts with its name, as in R")
            names = ["", *names]
            header_text = '""' + written_delimiter(delimiter) + header_text
        filled = max(named_width(names), min(csv_headers.filled_width(rows), len(names)))
        try:
            columns = find_columns(fields, names[:filled], self._place(header))
        except InputError as error:
            error.add_note(remedy(self._text, self._window.line, header, rows, fields))
            raise
        for title in titles:
            if csv_headers.looks_like_event(title, len(names), columns):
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
        usual = max(csv_samples.usual_width(rows), least) if rows else len(names)
        layout = CsvLayout(
            fields, sample.dialect, columns, names, header_text, least, usual, filled
        )
        comments = self._comments(sample)
        return layout._replace(titles=frozenset(title_texts), comments=comments), header.end

    def _comments(self, sample: Sample) -> list[tuple[str, str]]:
        return [(self._place(comment), comment.text) for comment in sample.comments]

    def _without_header(self, sample: Sample, fields: Fields) -> _Found:
        first, width = sample.records[0], sample.width
        columns = csv_headers.numbered_columns(sample, fields, self._place(first))
        if self._form.header is None:
            if csv_headers.is_header(sample.records, columns):
                notice = f"{self._place(first)} is read as a header; --no-header overrides"
                self._notices.append(notice)
                return self._with_header(sample, 0, fields)
            if csv_headers.may_be_header(sample):
                raise InputError(
                    f"{self._place(first)}: {quote_value(first.text)} may be a header or an event; "
                    "say which with --header or --no-header"
                )
            if "weight" not in columns:
                notice = f"{self._place(first)} is read as an event; --header overrides"
                self._notices.append(notice)
        least = max(csv_headers.filled_width(sample.records), max(columns.values()) + 1)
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
