"""Read CSV and TSV files, as rows for `ingest` or as whole records for `dedup`.

`csv_layout` detects the delimiter and the header. The rest of the file is parsed in blocks of whole
lines with `csv_syntax`. For rows there is a fast path: pyarrow parses each block for which it is
sure to give the same result. If a few lines stand in its way, `csv_lines` takes them out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Generic, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from bmhstream.columns.arrow_buffers import binary_array, byte_lengths, text_array, to_mask
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import find_columns, normalized_name, notice_spare_columns
from bmhstream.readers.csv_layout import CsvLayout, read_layout
from bmhstream.readers.csv_lines import CsvLines
from bmhstream.readers.csv_syntax import (
    SPACES,
    CsvRecord,
    Dialect,
    Reread,
    detect_escape,
    detect_escape_in_file,
    filled_width,
    is_footer,
    is_rule,
    looks_like_non_data,
    split_records,
)
from bmhstream.readers.events import (
    MAX_IRREGULAR_SHARE,
    MAX_LINE_BYTES,
    Origin,
    RowErrors,
    Rows,
    interleave,
    quote_value,
)
from bmhstream.readers.options import RUNS_OF_SPACES, Fields, FormatOptions, Notify
from bmhstream.readers.record_blocks import (
    CSV,
    BlockTasks,
    FileFormat,
    RecordBlock,
    RecordOptions,
    text_originals,
)
from bmhstream.readers.table_folders import with_partitions
from bmhstream.readers.text_window import LINE_LIMIT, TextWindow, decoded, encoded

T = TypeVar("T")

# A row may end in this many more empty cells than most rows do.
_SPARE_CELLS = 32


def csv_rows(
    window: TextWindow,
    fields: Fields,
    options: FormatOptions,
    notify: Notify,
    partitions: Mapping[str, str],
    reread: Reread,
) -> Iterator[Rows]:
    """Yield the chosen columns. `partitions` has values for roles that the file may lack."""
    layout = read_layout(window, fields, options, notify, frozenset(partitions))
    if layout is None:
        return
    supplied = {role: value for role, value in partitions.items() if role not in layout.columns}
    notice_spare_columns(fields, {*layout.columns, *supplied}, _spare_columns(layout), notify)
    parser = _RowParser(window, layout, options, notify, reread)
    for rows in parser.blocks():
        rows = rows._replace(point_is_usual=layout.dialect.delimiter != ";", is_csv=True)
        yield with_partitions(rows, fields, supplied, partial(_prepend_cell, layout.dialect))
    if not options.comment:
        parser.report_non_data()


def csv_records(window: TextWindow, options: RecordOptions) -> tuple[FileFormat, BlockTasks] | None:
    """Return the file's format and its records, or None if it has not even a header."""
    required = options.fields if options.needs_key else replace(options.fields, key=None)
    layout = read_layout(window, required, options.format_options, options.notify)
    if layout is None:
        return None
    layout = layout._replace(columns=options.find_columns(layout.names, window.name))
    head = window.take_head()
    line_end = b"\r\n" if head.endswith(b"\r\n") else b"\n"
    file_format = FileFormat(
        CSV,
        columns=f"{layout.names}, parted by {layout.dialect.delimiter!r}",
        head=head and _with_line_end(head, line_end),
        delimiter=layout.dialect.written_delimiter if len(layout.names) > 1 else None,
        escape=layout.dialect.escape,
    )
    parser = _RecordParser(window, layout, options.format_options.null, line_end)
    return file_format, parser.blocks()


def _spare_columns(layout: CsvLayout) -> list[str]:
    """Name the unused columns, but not a nameless first one, which is a data frame's index."""
    return [
        name or str(index + 1)
        for index, name in enumerate(layout.names[: layout.filled_width])
        if index not in layout.columns.values() and (name or index or not layout.header_text)
    ]


def _prepend_cell(dialect: Dialect, origin: Origin, name: str, value: str) -> Origin:
    """Put a partition's column before the text and the header of a rejected row."""

    def prepend(cell: str, text: str) -> str:
        quoted = '"' + cell.replace('"', '""') + '"' if dialect.quotes else cell
        return quoted + dialect.written_delimiter + text

    if not origin.header:
        return origin
    return origin._replace(text=prepend(value, origin.text), header=prepend(name, origin.header))


def _with_line_end(line: bytes, line_end: bytes) -> bytes:
    return line if line.endswith((b"\n", b"\r")) else line + line_end


class _BlockParser(ABC, Generic[T]):
    """The loop over a file's blocks, and the rules that hold for both rows and records."""

    def __init__(self, window: TextWindow, layout: CsvLayout) -> None:
        self._window = window
        self._set_layout(layout)

    def blocks(self) -> Iterator[T]:
        """Parse the rest of the file."""
        window = self._window
        while True:
            while block := window.whole_lines():
                self._learn_escape(block)
                parsed, size = self._parse(block)
                if not size:
                    break
                yield parsed
                window.consume(size)
            if self._is_too_long(block):
                raise InputError(
                    f"{window.place()}: a quote is not closed within {LINE_LIMIT}; "
                    "if the file never quotes a cell, pass --no-quotes"
                )
            if not window.extend():
                return

    @abstractmethod
    def _parse(self, block: bytes) -> tuple[T, int]:
        """Parse the block's whole records. Also return their size in bytes, which may be 0."""

    def _is_too_long(self, open_record: bytes) -> bool:
        return len(open_record) > MAX_LINE_BYTES

    def _set_layout(self, layout: CsvLayout) -> None:
        self._layout = layout

    def _learn_escape(self, block: bytes) -> None:
        """Learn from a block how quotes are escaped, if the earlier ones did not show it."""
        dialect = self._layout.dialect
        if dialect.escape is not None or not dialect.quotes or b"\\" not in block:
            return
        if (escape := self._detect_escape(block, dialect.delimiter)) is not None:
            self._set_layout(self._layout._replace(dialect=dialect._replace(escape=escape)))

    def _detect_escape(self, block: bytes, delimiter: str) -> str | None:
        return detect_escape(decoded(block), delimiter)

    def _refuse_ambiguous_quotes(self, record: CsvRecord) -> None:
        """Refuse a record whose lines are valid rows too: two stray quotes may have joined them."""
        unquoted = Dialect(self._layout.dialect.delimiter, quotes=False)
        lines = [line for line in split_records(record.text, unquoted) if not line.is_blank]
        if len(lines) > 1 and all(self._fits(line.cells, self._layout) for line in lines):
            raise InputError(
                f"{self._place(record)}: a quote here is ambiguous: the next {len(lines)} lines "
                "are one row with --quotes, and a row each with --no-quotes"
            )

    def _fits(self, cells: list[str], layout: CsvLayout) -> bool:
        """Return whether there are enough cells, and any beyond the header's are empty."""
        return len(cells) >= layout.min_width and not any(cells[len(layout.names) :])

    def _shape_error(self, record: CsvRecord, layout: CsvLayout) -> str:
        """Return why a record's quoting or width is wrong, or "" if they are right."""
        if record.error or self._fits(record.cells, layout):
            return record.error
        width, dialect, hints = len(record.cells), layout.dialect, []
        if width > len(layout.names):
            hints.append(f"a cell with a {dialect.written_delimiter!r} in it needs quotes")
        if "\\" in record.text and not dialect.escapes_unquoted:
            hints.append("if a backslash escapes what follows it, pass --escape '\\'")
        elif width == layout.usual_width == len(layout.names) + 1:
            hints.append("if each row starts with a name, give that column one in the header")
        found = "1 field" if width == 1 else f"{width} fields"
        advice = f" ({'; '.join(hints)})" if hints else ""
        return f"{found} instead of {layout.min_width}{advice}"

    def _place(self, record: CsvRecord) -> str:
        return self._window.place_of_line(self._window.line + record.line)


class _RecordParser(_BlockParser[Callable[[], RecordBlock]]):
    """Parses blocks into whole records, each with its own bytes.

    Only empty lines are left out. A comment or a line of empty cells is a record without text, and
    a repeated header is an ordinary record.
    """

    def __init__(
        self, window: TextWindow, layout: CsvLayout, nulls: tuple[str, ...], line_end: bytes
    ) -> None:
        super().__init__(window, layout)
        self._nulls, self._line_end = nulls, line_end

    def _parse(self, block: bytes) -> tuple[Callable[[], RecordBlock], int]:
        layout, text, end = self._layout, decoded(block), 0
        originals: list[bytes] = []
        texts, keys, errors = [], [], {}
        for record in split_records(text, layout.dialect, final=self._window.at_end):
            start, end = end, record.end
            # With one column, an empty line is a record whose text is empty.
            if record.text in ("", "\x1a") and len(layout.names) > 1:
                continue
            cells = {}
            if not record.is_blank and not record.is_comment:
                if layout.dialect.quotes_in_doubt and record.has_several_lines:
                    self._refuse_ambiguous_quotes(record)
                if error := self._shape_error(record, layout) or self._cell_error(record):
                    errors[len(originals)] = f"{self._place(record)}: {error}"
                else:
                    used = ((role, record.cells[index]) for role, index in layout.columns.items())
                    cells = {role: cell for role, cell in used if cell not in self._nulls}
            originals.append(_with_line_end(encoded(text[start:end]), self._line_end))
            texts.append(cells.get("element", "").encode())
            keys.append(cells.get("key"))
        task = partial(RecordBlock, text_originals(originals), binary_array(texts), keys, errors)
        return task, len(encoded(text[:end]))

    def _is_too_long(self, open_record: bytes) -> bool:
        # The limit counts characters here, so a document in any script may be equally long.
        return len(decoded(open_record)) > MAX_LINE_BYTES

    def _cell_error(self, record: CsvRecord) -> str:
        names = self._layout.names
        if record.cells != names and sorted(record.cells) == sorted(names):
            return "the header comes again in another order, so these rows cannot share one output"
        return _utf8_error(record.cells[self._layout.columns["element"]], "text")


class _RowParser(_BlockParser[Rows]):
    """Parses blocks into rows, leaving out titles, repeated headers and lines without data."""

    def __init__(
        self,
        window: TextWindow,
        layout: CsvLayout,
        options: FormatOptions,
        notify: Notify,
        reread: Reread,
    ) -> None:
        super().__init__(window, layout)
        self._notify, self._reread = notify, reread
        self._guesses_non_data = options.comment != "" and layout.fields.text_column is None
        self._is_under_header = bool(layout.header_text)
        self._non_data_count = len(layout.comments)
        self._first_non_data = layout.comments[0] if layout.comments else None

    def _set_layout(self, layout: CsvLayout) -> None:
        max_cells = max(layout.usual_width, len(layout.names)) + _SPARE_CELLS
        self._layout = layout._replace(dialect=layout.dialect._replace(max_cells=max_cells))
        self._arrow = ArrowCsvParser(layout)
        self._names = list(map(normalized_name, layout.names))
        self._header_fragment = normalized_name(layout.header_fragment)

    def _parse(self, block: bytes) -> tuple[Rows, int]:
        return self._parse_quickly(block) or self._parse_mixed(block) or self._parse_slowly(block)

    def report_non_data(self) -> None:
        if self._first_non_data is not None:
            place, text = self._first_non_data
            more = f" and {self._non_data_count - 1:,} more" if self._non_data_count > 1 else ""
            self._notify(
                f"{place}: passed over {quote_value(text)}{more}, as comments, rules or footers; "
                "--comment '' reads such lines as rows"
            )

    def _parse_quickly(self, block: bytes) -> tuple[Rows, int] | None:
        """Parse the whole block with pyarrow. Return None if it declines."""
        if (parsed := self._parse_with_arrow(block)) is None:
            return None
        columns, size = parsed
        layout, count = self._layout, len(next(iter(columns.values()), ()))
        self._is_under_header = False

        # The lines are found only if a bad row has to be shown.
        @cache
        def origins() -> Callable[[int], Origin]:
            lines = CsvLines(block[:size])
            if len(filled := np.flatnonzero(lines.is_filled)) == count:
                return self._origins(lines, filled, [])
            split = lines.split(lines.find_irregular(layout), layout.dialect, final=True)
            return self._origins(lines, split.regular, [r for r in split.records if not r.is_blank])

        return Rows(columns, {}, lambda index: origins()(index)), size

    def _parse_mixed(self, block: bytes) -> tuple[Rows, int] | None:
        """Parse the regular lines with pyarrow, and the others one by one. None if that fails."""
        layout, lines = self._layout, CsvLines(block)
        irregular = lines.find_irregular(layout)
        if not 0 < len(irregular) <= MAX_IRREGULAR_SHARE * np.count_nonzero(lines.is_filled):
            return None
        split = lines.split(irregular, layout.dialect, final=self._window.at_end)
        # A header changes the meaning of the lines after it, and a rule's depends on those before.
        if any(
            self._is_header(record) or (self._is_under_header and is_rule(record.text))
            for record in split.records
        ):
            return None
        if (parsed := self._parse_with_arrow(split.regular_text)) is None:
            return None
        self._is_under_header = False
        records = list(filter(self._has_data, split.records))
        others = self._rows(records, layout)
        indexes = np.searchsorted(split.regular, [r.line for r in records]) + np.arange(
            len(records)
        )
        is_regular = np.ones(len(split.regular) + len(records), np.bool_)
        is_regular[indexes] = False
        columns = {
            role: interleave(column, others.columns[role], is_regular)
            for role, column in parsed[0].items()
        }
        errors = {int(indexes[index]): error for index, error in others.errors.items()}
        return Rows(columns, errors, self._origins(lines, split.regular, records)), split.size

    def _parse_with_arrow(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        return None if self._may_have_non_data(block) else self._arrow.parse(block)

    def _origins(
        self, lines: CsvLines, regular: NDArray[np.intp], records: list[CsvRecord]
    ) -> Callable[[int], Origin]:
        """Return `Rows.origin` for a block whose rows are these regular lines and these records."""
        texts, window = {record.line: record.text for record in records}, self._window
        row_lines = np.insert(regular, np.searchsorted(regular, list(texts)), list(texts))

        def origin(index: int) -> Origin:
            line = int(row_lines[index])
            text = texts.get(line) or lines.text(line)
            return Origin(window.place_of_line(window.line + line), text, self._layout.header_text)

        return origin

    def _parse_slowly(self, block: bytes) -> tuple[Rows, int]:
        """Parse record by record. Stop after a repeated header that changes the columns."""
        layout, text = self._layout, decoded(block)
        records: list[CsvRecord] = []
        end = 0
        for record in split_records(text, layout.dialect, final=self._window.at_end):
            end = record.end
            if not self._has_data(record):
                continue
            self._is_under_header = self._is_header(record)
            if not self._is_under_header:
                records.append(record)
                continue
            self._notify(f"{self._window.name}: the header comes again, and is not an event")
            if record.cells != layout.names and ["", *record.cells] != layout.names:
                self._set_layout(self._layout_under(record))
                break
        return self._rows(records, layout), len(encoded(text[:end]))

    def _has_data(self, record: CsvRecord) -> bool:
        """Return whether a record is a row or a header, and count it if it is a non-data line."""
        if record.is_blank or record.text in self._layout.titles:
            return False
        if self._is_non_data(record):
            self._first_non_data = self._first_non_data or (self._place(record), record.text)
            self._non_data_count += 1
            return False
        if self._layout.dialect.quotes_in_doubt and '"' in record.text:
            self._refuse_ambiguous_quotes(record)
        return True

    def _rows(self, records: list[CsvRecord], layout: CsvLayout) -> Rows:
        errors: RowErrors = {
            index: error
            for index, record in enumerate(records)
            if (error := self._shape_error(record, layout) or _byte_error(record, layout))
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

    def _detect_escape(self, block: bytes, delimiter: str) -> str | None:
        """Look beyond the block if need be, since a backslash more or less changes an element."""
        escape = detect_escape(decoded(block), delimiter, final=self._window.at_end)
        # Two backslashes stand for one if the file escapes, so their cells need the answer now.
        if escape is None and b"\\\\" in block and b'"' in block:
            return detect_escape_in_file(self._reread, delimiter)
        return escape

    def _fits(self, cells: list[str], layout: CsvLayout) -> bool:
        if len(cells) <= len(layout.names):
            return len(cells) >= layout.min_width
        # An unquoted delimiter inside a cell pushes the last cell out, which may be an empty one.
        # So surplus cells are harmless only if most rows have them, or the last cannot be empty.
        last_is_needed = layout.min_width - 1 in layout.columns.values()
        is_harmless = last_is_needed or len(cells) == layout.usual_width
        return is_harmless and not any(cells[len(layout.names) :])

    def _is_non_data(self, record: CsvRecord) -> bool:
        """Return whether a record is a comment, rule or footer, and so not even a bad row."""
        if record.is_comment or not self._guesses_non_data:
            return record.is_comment
        layout = self._layout
        if record.error or not self._fits(record.cells, layout):
            return looks_like_non_data(record, layout.dialect.comment)
        if self._is_under_header and is_rule(record.text):
            return True
        return layout.usual_width == 1 and is_footer(record.text)

    def _may_have_non_data(self, block: bytes) -> bool:
        """Return whether the block may have a non-data line that pyarrow would take for a row."""
        comment = self._layout.dialect.comment.encode()
        if comment and comment[:1] in block and comment in block:
            starts = (b"\n" + comment, b"\r" + comment)
            if block.startswith(comment) or any(start in block for start in starts):
                return True
        if self._is_under_header and is_rule(decoded(block[:65_536]).lstrip()):
            return True
        return self._layout.usual_width == 1 and b" row" in block

    def _is_header(self, record: CsvRecord) -> bool:
        """Return whether a record has all the names in any order, or the used ones in place."""
        if not self._layout.header_text or record.error:
            return False
        if record.text.isascii() and self._header_fragment not in record.text.lower():
            return False
        names = list(map(normalized_name, record.cells))
        if sorted(filter(None, names)) == sorted(filter(None, self._names)):
            return True
        used = self._layout.columns.values()
        in_place = all(names[index : index + 1] == [self._names[index]] for index in used)
        return in_place and len(used) > 1 and all(names.count(names[i]) == 1 for i in used)

    def _layout_under(self, header: CsvRecord) -> CsvLayout:
        """Return the layout of the rows that follow a repeated header."""
        layout, width = self._layout, filled_width(header.cells)
        return layout._replace(
            columns=find_columns(layout.fields, header.cells[:width], self._place(header)),
            names=header.cells,
            header_text=header.text,
            min_width=width,
            usual_width=len(header.cells) + max(layout.usual_width - len(layout.names), 0),
        )


def _byte_error(record: CsvRecord, layout: CsvLayout) -> str:
    """Return an error if a cell that is used has a zero byte or invalid UTF-8, and otherwise ""."""
    if record.text.isascii() and "\0" not in record.text:
        return ""
    for role, index in layout.columns.items():
        noun = "text" if role == "element" and layout.fields.text_column is not None else role
        if "\0" in record.cells[index]:
            return f"{noun} holds a zero byte, so the file is damaged or needs another --encoding"
        if error := _utf8_error(record.cells[index], noun):
            return error
    return ""


def _utf8_error(cell: str, noun: str) -> str:
    try:
        cell.encode()
    except UnicodeEncodeError:
        return f"{noun} is not valid UTF-8 (--encoding names another encoding)"
    return ""


# The fast path.

_QUOTE, _FEED, _RETURN, _SPACE = b'"\n\r '
# Replaces a delimiter of several bytes, which pyarrow does not support.
_UNIT_SEPARATOR = "\x1f"
_FIRST_BYTES_OF_SPACES = [space.encode()[0] for space in SPACES]
_LAST_BYTES_OF_SPACES = [space.encode()[-1] for space in SPACES]


class ArrowCsvParser:
    """Parses a block with pyarrow, but declines if the result might differ from the slow path's."""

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
        words = {"", *layout.names, *(cell for cells in titles for cell in cells)}
        valid_words = [word.encode(errors="replace").decode() for word in words]
        self._header_words = _normalized(text_array(valid_words))
        self._header_fragments = [layout.header_fragment, *layout.titles]

    def parse(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        """Return each role's column and the number of bytes parsed, or None to decline."""
        standard = self._to_standard_syntax(block)
        parsed = None if standard is None else self._parse_standard(standard)
        if standard is None or parsed is None:
            return None
        columns, size = parsed
        # Only a block with quotes is parsed in part, and converting such a block keeps its length.
        return columns, len(block) if size == len(standard) else size

    def _to_standard_syntax(self, block: bytes) -> bytes | None:
        """Convert to a one-byte delimiter and doubled quotes. Return None if that is not simple."""
        dialect = self._layout.dialect
        escape, has_quotes = (dialect.escape or "").encode(), dialect.quotes and b'"' in block
        if self._delimiter != dialect.delimiter:
            if has_quotes or dialect.last_cell or self._delimiter.encode() in block:
                return None
            if dialect.delimiter == RUNS_OF_SPACES:
                block = _collapse_spaces(block)
            block = block.replace(dialect.written_delimiter.encode(), self._delimiter.encode())
        if not escape or escape not in block or not (has_quotes or dialect.escapes_unquoted):
            return block
        doubled = block.replace(escape + b'"', b'""')
        if escape in doubled or not has_quotes:
            return None
        data = np.frombuffer(block, np.uint8)
        unescaped = np.flatnonzero((data == _QUOTE) & (np.roll(data, 1) != escape[0]))
        are_enclosed = np.searchsorted(unescaped, np.flatnonzero(data == escape[0])) % 2
        return doubled if are_enclosed.all() else None

    def _parse_standard(self, block: bytes) -> tuple[dict[str, pa.Array], int] | None:
        quotes = self._find_quotes(block)
        if quotes is None or b"\0" in block or b"\x1a" in block[-3:]:
            return None
        if len(quotes) % 2:  # the last record goes on in the next block
            block = block[: _line_ends(block, quotes, in_quotes=False).max(initial=-1) + 1]
            quotes = quotes[quotes < len(block)]
        in_doubt = self._layout.dialect.quotes_in_doubt and len(quotes) > 0
        if in_doubt and len(_line_ends(block, quotes, in_quotes=True)):
            return None
        table = self._read_table(block, quoted=len(quotes) > 0)
        if table is None or any(byte_lengths(table[name]).any() for name in self._surplus):
            return None
        columns = {role: table[str(index)] for role, index in self._layout.columns.items()}
        if not block.isascii() or b" " in block or b"\t" in block:
            trimmed = {role: pc.utf8_trim(column, SPACES) for role, column in columns.items()}
            # Quoted cells keep their spaces, and pyarrow does not tell which cells were quoted.
            if len(quotes) and trimmed != columns and _has_padding_in_quotes(block, quotes):
                return None
            columns = trimmed
        return None if self._may_have_non_rows(block, columns) else (columns, len(block))

    def _find_quotes(self, block: bytes) -> NDArray[np.intp] | None:
        """Return the offsets of the quotes that enclose cells or are doubled. None if unclear."""
        if not self._layout.dialect.quotes or b'"' not in block:
            return np.empty(0, np.intp)
        padded = np.frombuffer(b"\n" + block + b"\n", np.uint8)
        quotes = np.flatnonzero(padded == _QUOTE)
        neighbours = np.concatenate([padded[quotes[::2] - 1], padded[quotes[1::2] + 1]])
        if self._is_boundary[neighbours].all():
            return quotes - 1
        # If no quote can open a cell, all are ordinary characters, as in: 5" disk.
        before = padded[quotes - 1]
        may_open = self._is_boundary[before] | np.isin(before, _LAST_BYTES_OF_SPACES)
        return None if may_open.any() else np.empty(0, np.intp)

    def _read_table(self, block: bytes, *, quoted: bool) -> dict[str, pa.Array] | None:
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

    def _may_have_non_rows(self, block: bytes, columns: dict[str, pa.Array]) -> bool:
        """Return whether a parsed row may be blank, or a repeated header or title."""
        is_filled = np.array([byte_lengths(column) > 0 for column in columns.values()])
        if not is_filled.any(axis=0).all():
            return True
        # A title is often padded with empty cells, and its delimiters may have been replaced.
        may_have_title = self._layout.titles and not is_filled.all()
        may_have_header = self._layout.header_text and _may_contain(block, self._header_fragments)
        if not may_have_title and not may_have_header:
            return False
        return all(
            to_mask(pc.is_in(_normalized(pc.unique(column)), self._header_words)).any()
            for column in columns.values()
        )


def _collapse_spaces(block: bytes) -> bytes:
    """Replace each run of spaces and tabs by one space, and drop those at the ends of lines."""
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    is_gap = (data == _SPACE) | (data == _FEED) | (data == _RETURN)
    data = data[1:][(data[1:] != _SPACE) | ~is_gap[:-1]]
    ends_line = (data[1:] == _FEED) | (data[1:] == _RETURN)
    return bytes(data[:-1][(data[:-1] != _SPACE) | ~ends_line].data)


def _may_contain(block: bytes, texts: list[str]) -> bool:
    """Look quickly for any of the texts in any letter case. Only ASCII texts can be ruled out."""
    lowered = block.lower()
    return any(not text.isascii() or text.strip().lower().encode() in lowered for text in texts)


def _normalized(texts: pa.Array) -> pa.Array:
    return pc.utf8_lower(pc.utf8_trim(texts, SPACES + "\ufeff\r\n"))


def _line_ends(block: bytes, quotes: NDArray[np.intp], *, in_quotes: bool) -> NDArray[np.intp]:
    """Return the offsets of the line ends inside quotes, or of those outside."""
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((data == _FEED) | (data == _RETURN))
    return ends.compress(np.searchsorted(quotes, ends) % 2 == in_quotes)


def _has_padding_in_quotes(block: bytes, quotes: NDArray[np.intp]) -> bool:
    """Return whether a quoted cell may start or end with a space."""
    data = np.frombuffer(block, np.uint8)
    return bool(
        np.isin(data[quotes[::2] + 1], _FIRST_BYTES_OF_SPACES).any()
        or np.isin(data[quotes[1::2] - 1], _LAST_BYTES_OF_SPACES).any()
    )
