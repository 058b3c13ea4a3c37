"""CSV and TSV to rows: through pyarrow where a block is clean, and line by line where not."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from bmhstream.columns.arrow_buffers import byte_lengths, text_array, to_mask
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import find_columns, normalized_name, notice_spare_columns
from bmhstream.readers.csv_layout import CsvLayout, read_layout
from bmhstream.readers.csv_syntax import (
    SPACES,
    CsvRecord,
    Dialect,
    Survey,
    is_aside,
    is_footer,
    is_rule,
    named_width,
    shown_escape,
    split_records,
    surveyed_escape,
    written_delimiter,
)
from bmhstream.readers.events import MAX_LINE_BYTES, Origin, RowErrors, Rows, quote_value
from bmhstream.readers.options import RUNS_OF_SPACES, Fields, FormatOptions, Notify
from bmhstream.readers.table_folders import with_partitions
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


# Why a CSV record, though it can be split into cells, is no row.


def width_fault(record: CsvRecord, layout: CsvLayout) -> str:
    cells, expected = record.cells, len(layout.names)
    if layout.least_width <= len(cells) <= expected:
        return ""
    if len(cells) > expected and not any(cells[expected:]):
        # An unquoted delimiter also pushes an empty last cell out, unless that cannot be empty.
        last_is_needed = layout.least_width - 1 in layout.columns.values()
        if last_is_needed or len(cells) == layout.usual_width:
            return ""
    hints = []
    if len(cells) > expected:
        hints.append(
            f"a cell with a {written_delimiter(layout.dialect.delimiter)!r} in it needs quotes"
        )
    if "\\" in record.text and not layout.dialect.escapes_unquoted:
        hints.append("if a backslash escapes what follows it, pass --escape '\\'")
    elif len(cells) == layout.usual_width == expected + 1:
        hints.append("if each row starts with a name, give that column one in the header")
    found = "1 field" if len(cells) == 1 else f"{len(cells)} fields"
    return f"{found} instead of {layout.least_width}" + (f" ({'; '.join(hints)})" if hints else "")


def byte_fault(record: CsvRecord, layout: CsvLayout) -> str:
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


# Parse a block of CSV with pyarrow, wherever that is sure to agree with `csv_records`.


_QUOTE, _FEED, _RETURN, _SPACE = b'"\n\r '
# Stands in for a delimiter of several bytes.
_UNIT_SEPARATOR = "\x1f"
_SPACE_STARTS = [space.encode()[0] for space in SPACES]
_SPACE_ENDS = [space.encode()[-1] for space in SPACES]


class ArrowParser:
    def __init__(self, layout: CsvLayout) -> None:
        self._layout = layout
        self._names = [str(index) for index in range(layout.usual_width)]
        # Cells beyond the header's are read only to see that they are empty.
        self._surplus = self._names[len(layout.names) :]
        wanted = sorted({*map(str, layout.columns.values()), *self._surplus})
        self._convert = csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
        )
        delimiter = layout.dialect.delimiter
        self._delimiter = delimiter if len(delimiter.encode()) == 1 else _UNIT_SEPARATOR
        self._is_boundary = np.zeros(256, np.bool_)
        self._is_boundary[[ord(self._delimiter), _QUOTE, _FEED, _RETURN]] = True
        titles = (next(split_records(text, layout.dialect)).cells for text in layout.titles)
        words = {*layout.names, *(cell for cells in titles for cell in cells)}
        self._header_words = _plain(text_array([_printable(word) for word in words]))
        self._telltales = [layout.telltale, *layout.titles]

    def parse(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        """The columns and how many bytes they came from, or None if the block needs care."""
        usual = self._in_usual_syntax(block)
        parsed = None if usual is None else self._parse(usual)
        if usual is None or parsed is None:
            return None
        # Only a block with quotes is taken in part, and such a one has kept its length.
        return parsed[0], len(block) if parsed[1] == len(usual) else parsed[1]

    def _in_usual_syntax(self, block: bytes) -> bytes | None:
        """With a delimiter of one byte, and quotes doubled. None if that is not simply done."""
        dialect = self._layout.dialect
        escape, has_quotes = (dialect.escape or "").encode(), dialect.quotes and b'"' in block
        if self._delimiter != dialect.delimiter:
            if has_quotes or dialect.last_cell or self._delimiter.encode() in block:
                return None
            if dialect.delimiter == RUNS_OF_SPACES:
                block = _with_single_spaces(block)
            delimiter = written_delimiter(dialect.delimiter)
            block = block.replace(delimiter.encode(), self._delimiter.encode())
        if not escape or escape not in block or not (has_quotes or dialect.escapes_unquoted):
            return block
        usual = block.replace(escape + b'"', b'""')
        if escape in usual or not has_quotes:
            return None
        data = np.frombuffer(block, np.uint8)
        unescaped = np.flatnonzero((data == _QUOTE) & (np.roll(data, 1) != escape[0]))
        are_enclosed = np.searchsorted(unescaped, np.flatnonzero(data == escape[0])) % 2
        return usual if are_enclosed.all() else None

    def _parse(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        quotes = self._quotes_in(block)
        if quotes is None or b"\0" in block or b"\x1a" in block[-3:]:
            return None
        if len(quotes) % 2:
            block = block[: _line_ends(block, quotes, enclosed=False).max(initial=-1) + 1]
            quotes = quotes[quotes < len(block)]
        in_doubt = self._layout.dialect.quotes_in_doubt and len(quotes) > 0
        if in_doubt and len(_line_ends(block, quotes, enclosed=True)):
            return None
        table = self._table(block, quoted=len(quotes) > 0)
        if table is None or any(byte_lengths(table[name]).any() for name in self._surplus):
            return None
        columns = {role: table[str(index)] for role, index in self._layout.columns.items()}
        if not block.isascii() or b" " in block or b"\t" in block:
            trimmed = {role: pc.utf8_trim(column, SPACES) for role, column in columns.items()}
            # pyarrow does not tell which cells were quoted, and those keep their spaces.
            if len(quotes) and trimmed != columns and _has_spaces_inside(block, quotes):
                return None
            columns = trimmed
        return None if self._has_other_lines(block, columns) else (columns, len(block))

    def _quotes_in(self, block: bytes) -> NDArray[np.intp] | None:
        """Where the quotes are that open a cell, close one or are doubled. None if unclear."""
        if not self._layout.dialect.quotes or b'"' not in block:
            return np.empty(0, np.intp)
        padded = np.frombuffer(b"\n" + block + b"\n", np.uint8)
        quotes = np.flatnonzero(padded == _QUOTE)
        neighbours = np.concatenate([padded[quotes[::2] - 1], padded[quotes[1::2] + 1]])
        if self._is_boundary[neighbours].all():
            return quotes - 1
        # As in 5" disk: where no quote can open a cell, all are ordinary characters.
        before = padded[quotes - 1]
        may_open = self._is_boundary[before] | np.isin(before, _SPACE_ENDS)
        return None if may_open.any() else np.empty(0, np.intp)

    def _table(self, block: bytes, *, quoted: bool) -> dict[str, pa.Array] | None:
        read = csv.ReadOptions(
            column_names=self._names, use_threads=False, block_size=len(block) + 1
        )
        parse = csv.ParseOptions(
            delimiter=self._delimiter,
            quote_char='"' if quoted else False,
            newlines_in_values=quoted,
        )
        try:
            table = csv.read_csv(pa.BufferReader(block), read, parse, self._convert)
        except pa.ArrowInvalid:
            return None
        if not table.num_rows:
            return None
        return {name: table[name].combine_chunks() for name in table.column_names}

    def _has_other_lines(self, block: bytes, columns: dict[str, pa.Array]) -> bool:
        """Whether a row may be an empty one, or a header or title that has come again."""
        if not all(byte_lengths(column).all() for column in columns.values()):
            return True
        if not self._layout.header_text or not _may_hold(block, self._telltales):
            return False
        return all(
            to_mask(pc.is_in(_plain(pc.unique(column)), self._header_words)).any()
            for column in columns.values()
        )


def _with_single_spaces(block: bytes) -> bytes:
    """One space for each run of spaces and tabs, and none at either end of a line."""
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    is_gap = (data == _SPACE) | (data == _FEED) | (data == _RETURN)
    data = data[1:][(data[1:] != _SPACE) | ~is_gap[:-1]]
    return bytes(
        data[:-1][(data[:-1] != _SPACE) | ((data[1:] != _FEED) & (data[1:] != _RETURN))].data
    )


def _may_hold(block: bytes, texts: list[str]) -> bool:
    """A quick look for the texts in any letter case, which can rule out only ASCII ones."""
    lowered = block.lower()
    return any(not text.isascii() or text.strip().lower().encode() in lowered for text in texts)


def _plain(texts: pa.Array) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim(texts, SPACES + "\ufeff\r\n"))


def _printable(word: str) -> str:
    return word.encode(errors="replace").decode()


def _line_ends(block: bytes, quotes: NDArray[np.intp], *, enclosed: bool) -> NDArray[np.intp]:
    """Where the line ends are that stand inside quotes, or those outside."""
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((data == _FEED) | (data == _RETURN))
    return ends.compress(np.searchsorted(quotes, ends) % 2 == enclosed)


def _has_spaces_inside(block: bytes, quotes: NDArray[np.intp]) -> bool:
    data = np.frombuffer(block, np.uint8)
    return bool(
        np.isin(data[quotes[::2] + 1], _SPACE_STARTS).any()
        or np.isin(data[quotes[1::2] - 1], _SPACE_ENDS).any()
    )
