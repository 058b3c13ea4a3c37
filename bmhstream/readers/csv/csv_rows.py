"""CSV and TSV to rows: through pyarrow where a block is clean, and line by line where not."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

from bmhstream.columns.arrow_buffers import text_array
from bmhstream.errors import InputError
from bmhstream.events.column_names import find_columns, normalized_name, notice_spare_columns
from bmhstream.events.event_blocks import Origin, RowErrors, Rows, quote_value
from bmhstream.events.input_limits import MAX_LINE_BYTES
from bmhstream.events.input_options import Fields, FormatOptions, Notify
from bmhstream.readers.csv.csv_arrow import ArrowParser
from bmhstream.readers.csv.csv_asides import is_aside, is_footer, is_rule
from bmhstream.readers.csv.csv_escapes import Survey, shown_escape, surveyed_escape
from bmhstream.readers.csv.csv_faults import byte_fault, width_fault
from bmhstream.readers.csv.csv_layout import CsvLayout, read_layout
from bmhstream.readers.csv.csv_records import (
    CsvRecord,
    Dialect,
    named_width,
    split_records,
    written_delimiter,
)
from bmhstream.readers.partition_folders import with_partitions
from bmhstream.readers.text_window import LINE_LIMIT, TextWindow, decoded, encoded

# A row may end in this many more empty cells than most do.
_SPARE_CELLS = 32


def csv_rows(
    window: TextWindow,
    fields: Fields,
    form: FormatOptions,
    notify: Notify,
    partitions: Mapping[str, str],
    survey: Survey,
) -> Iterator[Rows]:
    """`partitions` has a value for the roles whose columns a folder's name may stand for."""
    layout = read_layout(window, fields, form, notify, frozenset(partitions))
    if layout is None:
        return
    supplied = {role: value for role, value in partitions.items() if role not in layout.columns}
    names = layout.names[: layout.filled_width]
    notice_spare_columns(fields, {*layout.columns, *supplied}, _spare(names, layout), notify)
    reader = _Reader(window, layout, form, notify, survey)
    while True:
        while (block := window.whole_lines()) and (parsed := reader.parse(block)):
            rows, size = parsed
            rows = rows._replace(point_is_usual=layout.dialect.delimiter != ";", is_csv=True)
            yield with_partitions(rows, fields, supplied, _with_cell(layout))
            window.consume(size)
        if len(block) > MAX_LINE_BYTES:
            raise InputError(
                f"{window.place()}: a quote is not closed within {LINE_LIMIT}; "
                "if the file never quotes a cell, pass --no-quotes"
            )
        if not window.extend():
            break
    if reader.asides and not form.comment:
        place, text = reader.first_aside
        more = f" and {reader.asides - 1:,} more" if reader.asides > 1 else ""
        notify(
            f"{place}: passed over {quote_value(text)}{more}, as comments, rules or footers; "
            "--comment '' reads such lines as rows"
        )


def _spare(names: list[str], layout: CsvLayout) -> list[str]:
    """A first column without a name is a data frame's index."""
    return [
        name or str(index + 1)
        for index, name in enumerate(names)
        if index not in layout.columns.values() and (name or index or not layout.header_text)
    ]


def _with_cell(layout: CsvLayout) -> Callable[[Origin, str, str], Origin]:
    def put_first(origin: Origin, name: str, value: str) -> Origin:
        def before(text: str, cell: str) -> str:
            quoted = '"' + cell.replace('"', '""') + '"' if layout.dialect.quotes else cell
            return quoted + written_delimiter(layout.dialect.delimiter) + text

        if not origin.header:
            return origin
        return origin._replace(text=before(origin.text, value), header=before(origin.header, name))

    return put_first


class _Reader:
    def __init__(
        self,
        window: TextWindow,
        layout: CsvLayout,
        form: FormatOptions,
        notify: Notify,
        survey: Survey,
    ) -> None:
        self._window, self._notify, self._survey = window, notify, survey
        self._guesses_asides = form.comment != "" and layout.fields.text_column is None
        self._is_under_header = bool(layout.header_text)
        self.asides = len(layout.comments)
        self.first_aside = layout.comments[0] if layout.comments else ("", "")
        self._adopt(layout)

    def _adopt(self, layout: CsvLayout) -> None:
        most_cells = max(layout.usual_width, len(layout.names)) + _SPARE_CELLS
        self._layout = layout._replace(dialect=layout.dialect._replace(most_cells=most_cells))
        self._arrow = ArrowParser(layout)
        self._names = list(map(normalized_name, layout.names))
        self._telltale = normalized_name(layout.telltale)

    def parse(self, block: bytes) -> tuple[Rows, int] | None:
        """Rows and how many bytes they took; None if the first record is not whole yet."""
        self._settle_escape(block)
        parsed = None if self._may_have_asides(block) else self._arrow.parse(block)
        if parsed is None:
            rows, size = self._parse_slowly(block)
            return (rows, size) if size else None
        columns, size = parsed
        self._is_under_header = False

        @cache
        def records() -> list[CsvRecord]:
            found = split_records(decoded(block[:size]), self._layout.dialect)
            return [record for record in found if not record.is_blank]

        return Rows(columns, {}, lambda index: self._origin(records()[index], self._layout)), size

    def _settle_escape(self, block: bytes) -> None:
        dialect = self._layout.dialect
        if dialect.escape is not None or not dialect.quotes or b"\\" not in block:
            return
        escape = shown_escape(decoded(block), dialect.delimiter, final=self._window.at_end)
        # These cells cannot wait for a later one to show what their backslashes mean.
        if escape is None and b"\\\\" in block and b'"' in block:
            escape = surveyed_escape(self._survey, dialect.delimiter)
        if escape is not None:
            self._adopt(self._layout._replace(dialect=dialect._replace(escape=escape)))

    def _may_have_asides(self, block: bytes) -> bool:
        """Whether a line may have the width of a row, and yet be none."""
        comment = self._layout.dialect.comment.encode()
        if comment and comment[:1] in block and comment in block:
            starts = (b"\n" + comment, b"\r" + comment)
            if block.startswith(comment) or any(start in block for start in starts):
                return True
        if self._is_under_header and is_rule(decoded(block[:65_536]).lstrip()):
            return True
        return self._layout.usual_width == 1 and b" row" in block

    def _is_aside(self, record: CsvRecord) -> bool:
        if record.is_comment or not self._guesses_asides:
            return record.is_comment
        layout = self._layout
        if record.fault or width_fault(record, layout):
            return is_aside(record, layout.dialect.comment)
        if self._is_under_header and is_rule(record.text):
            return True
        return layout.usual_width == 1 and is_footer(record.text)

    def _parse_slowly(self, block: bytes) -> tuple[Rows, int]:
        """Stops after a header that has come again, as the columns may have moved."""
        layout, text = self._layout, decoded(block)
        records: list[CsvRecord] = []
        end = 0
        for record in split_records(text, layout.dialect, final=self._window.at_end):
            end = record.end
            if record.is_blank or record.text in layout.titles:
                continue
            if self._is_aside(record):
                if not self.asides:
                    self.first_aside = self._place(record), record.text
                self.asides += 1
                continue
            if layout.dialect.quotes_in_doubt and '"' in record.text:
                self._refuse_if_several_rows(record)
            self._is_under_header = self._is_header(record)
            if not self._is_under_header:
                records.append(record)
                continue
            self._notify(f"{self._window.name}: the header comes again, and is not an event")
            if record.cells != layout.names and ["", *record.cells] != layout.names:
                self._adopt(self._layout_under(record))
                break
        return self._rows(records, layout), len(encoded(text[:end]))

    def _refuse_if_several_rows(self, record: CsvRecord) -> None:
        """Two stray quotes would silently make one cell of all the rows between them."""
        unquoted = Dialect(self._layout.dialect.delimiter, quotes=False)
        lines = [line for line in split_records(record.text, unquoted) if not line.is_blank]
        if len(lines) > 1 and not any(width_fault(line, self._layout) for line in lines):
            raise InputError(
                f"{self._place(record)}: a quote here is ambiguous: the next {len(lines)} lines "
                "are one row with --quotes, and a row each with --no-quotes"
            )

    def _place(self, record: CsvRecord) -> str:
        return self._window.place_of_line(self._window.line + record.line)

    def _is_header(self, record: CsvRecord) -> bool:
        """All the names again in any order, or those in use again in their places."""
        if not self._layout.header_text or record.fault:
            return False
        if record.text.isascii() and self._telltale not in record.text.lower():
            return False
        names = list(map(normalized_name, record.cells))
        if sorted(filter(None, names)) == sorted(filter(None, self._names)):
            return True
        used = self._layout.columns.values()
        in_place = all(names[index : index + 1] == [self._names[index]] for index in used)
        return in_place and len(used) > 1 and all(names.count(names[i]) == 1 for i in used)

    def _layout_under(self, header: CsvRecord) -> CsvLayout:
        width = named_width(header.cells)
        return self._layout._replace(
            columns=find_columns(self._layout.fields, header.cells[:width], self._place(header)),
            names=header.cells,
            header_text=header.text,
            least_width=width,
            usual_width=len(header.cells)
            + max(self._layout.usual_width - len(self._layout.names), 0),
        )

    def _rows(self, records: list[CsvRecord], layout: CsvLayout) -> Rows:
        errors: RowErrors = {
            index: fault
            for index, record in enumerate(records)
            if (fault := record.fault or width_fault(record, layout) or byte_fault(record, layout))
        }
        columns = {
            role: text_array(
                ["" if i in errors else record.cells[column] for i, record in enumerate(records)]
            )
            for role, column in layout.columns.items()
        }

        return Rows(columns, errors, lambda index: self._origin(records[index], layout))

    def _origin(self, record: CsvRecord, layout: CsvLayout) -> Origin:
        return Origin(self._place(record), record.text, layout.header_text)
