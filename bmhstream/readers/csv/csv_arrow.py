"""Parse a block of CSV with pyarrow, wherever that is sure to agree with `csv_records`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from bmhstream.columns.arrow_buffers import byte_lengths, text_array, to_mask
from bmhstream.events.input_options import RUNS_OF_SPACES
from bmhstream.readers.csv.csv_layout import CsvLayout
from bmhstream.readers.csv.csv_records import SPACES, split_records, written_delimiter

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
