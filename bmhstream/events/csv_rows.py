"""CSV and TSV to rows: through pyarrow where a block is clean, and line by line where not."""

from collections.abc import Callable, Iterator
from functools import cache

from bmhstream.errors import InputError
from bmhstream.events.arrays import text_array
from bmhstream.events.csv_arrow import ArrowParser
from bmhstream.events.csv_layout import Layout, named_width, read_layout
from bmhstream.events.csv_records import Dialect, Record, split_records
from bmhstream.events.limits import MAX_LINE_BYTES
from bmhstream.events.lines import LINE_LIMIT, TextWindow, decoded, encoded
from bmhstream.events.names import NO_WEIGHT_NOTICE, find_columns, plain_name
from bmhstream.events.options import Fields, Form, Notify
from bmhstream.events.rows import Faults, Origin, Rows

# A row may end in this many more empty cells than most do.
_SPARE_CELLS = 32


def csv_rows(window: TextWindow, fields: Fields, form: Form, notify: Notify) -> Iterator[Rows]:
    layout = read_layout(window, fields, form, notify)
    if layout is None:
        return
    if "weight" not in layout.columns and layout.least_width > len(layout.columns):
        notify(NO_WEIGHT_NOTICE)
    reader = _Reader(window, fields, layout, notify)
    while True:
        while (block := window.whole_lines()) and (parsed := reader.parse(block)):
            rows, size = parsed
            yield rows._replace(point_is_usual=layout.dialect.delimiter != ";")
            window.consume(size)
        if len(block) > MAX_LINE_BYTES:
            raise InputError(
                f"{window.place()}: a quote is not closed within {LINE_LIMIT}; "
                "--no-quotes reads quotes as ordinary characters"
            )
        if not window.extend():
            return


class _Reader:
    def __init__(self, window: TextWindow, fields: Fields, layout: Layout, notify: Notify) -> None:
        self._window, self._fields, self._notify = window, fields, notify
        self._adopt(layout)

    def _adopt(self, layout: Layout) -> None:
        most_cells = max(layout.usual_width, len(layout.names)) + _SPARE_CELLS
        self._layout = layout._replace(dialect=layout.dialect._replace(most_cells=most_cells))
        self._arrow = ArrowParser(layout)
        self._names = list(map(plain_name, layout.names))
        # A quick way to rule a row out. Quotes would be doubled in its text.
        self._element_name = self._names[layout.columns["element"]].partition('"')[0]

    def parse(self, block: bytes) -> tuple[Rows, int] | None:
        """Rows and how many bytes they took; None if the first record is not whole yet."""
        parsed = self._arrow.parse(block)
        if parsed is None:
            rows, size = self._parse_slowly(block)
            return (rows, size) if size else None
        columns, size = parsed

        @cache
        def origins() -> Callable[[int], Origin]:
            return self._parse_slowly(block[:size])[0].origin

        return Rows(columns, {}, lambda index: origins()(index)), size

    def _parse_slowly(self, block: bytes) -> tuple[Rows, int]:
        """Stops after a header that has come again, as the columns may have moved."""
        layout, text = self._layout, decoded(block)
        records: list[Record] = []
        end = 0
        for record in split_records(text, layout.dialect, final=self._window.at_end):
            end = record.end
            if record.is_blank or record.text in layout.titles:
                continue
            if layout.dialect.quotes_in_doubt and '"' in record.text:
                self._refuse_if_several_rows(record)
            if not self._is_header(record):
                records.append(record)
                continue
            self._notify(f"{self._window.name}: the header comes again, and is not an event")
            if record.cells != layout.names:
                self._adopt(self._layout_under(record))
                break
        return self._rows(records, layout), len(encoded(text[:end]))

    def _refuse_if_several_rows(self, record: Record) -> None:
        """Two stray quotes would silently make one cell of all the rows between them."""
        unquoted = Dialect(self._layout.dialect.delimiter, quotes=False)
        lines = [line for line in split_records(record.text, unquoted) if not line.is_blank]
        if len(lines) > 1 and not any(_width_fault(line, self._layout) for line in lines):
            raise InputError(
                f"{self._place(record)}: a quote here is ambiguous: the next {len(lines)} lines "
                "are one row with --quotes, and a row each with --no-quotes"
            )

    def _place(self, record: Record) -> str:
        return self._window.place_of_line(self._window.line + record.line)

    def _is_header(self, record: Record) -> bool:
        """All the names again in any order, or those in use again in their places."""
        if not self._layout.header_text or record.fault:
            return False
        if record.text.isascii() and self._element_name not in record.text.lower():
            return False
        names = list(map(plain_name, record.cells))
        if sorted(filter(None, names)) == sorted(filter(None, self._names)):
            return True
        used = self._layout.columns.values()
        in_place = all(names[index : index + 1] == [self._names[index]] for index in used)
        return in_place and len(used) > 1 and all(names.count(names[i]) == 1 for i in used)

    def _layout_under(self, header: Record) -> Layout:
        width = named_width(header.cells)
        return self._layout._replace(
            columns=find_columns(self._fields, header.cells[:width], self._place(header)),
            names=header.cells,
            header_text=header.text,
            least_width=width,
            usual_width=len(header.cells)
            + max(self._layout.usual_width - len(self._layout.names), 0),
        )

    def _rows(self, records: list[Record], layout: Layout) -> Rows:
        faults: Faults = {
            index: fault
            for index, record in enumerate(records)
            if (
                fault := record.fault or _width_fault(record, layout) or _byte_fault(record, layout)
            )
        }
        columns = {
            role: text_array(
                ["" if i in faults else record.cells[column] for i, record in enumerate(records)]
            )
            for role, column in layout.columns.items()
        }

        def origin(index: int) -> Origin:
            return Origin(self._place(records[index]), records[index].text, layout.header_text)

        return Rows(columns, faults, origin)


def _width_fault(record: Record, layout: Layout) -> str:
    cells, expected = record.cells, len(layout.names)
    if layout.least_width <= len(cells) <= expected:
        return ""
    if len(cells) > expected and not any(cells[expected:]):
        # An unquoted delimiter also pushes an empty last cell out, unless that cannot be empty.
        last_is_needed = layout.least_width - 1 in layout.columns.values()
        if last_is_needed or len(cells) == layout.usual_width:
            return ""
    hint = f" (a cell with a {layout.dialect.delimiter!r} in it needs quotes)"
    found = "1 field" if len(cells) == 1 else f"{len(cells)} fields"
    return f"{found} instead of {layout.least_width}{hint if len(cells) > expected else ''}"


def _byte_fault(record: Record, layout: Layout) -> str:
    if record.text.isascii() and "\0" not in record.text:
        return ""
    for role, index in layout.columns.items():
        cell = record.cells[index]
        if "\0" in cell:
            return f"{role} holds a zero byte, so the file is damaged or needs another --encoding"
        try:
            cell.encode()
        except UnicodeEncodeError:
            return f"{role} is not valid UTF-8 (--encoding names another encoding)"
    return ""
