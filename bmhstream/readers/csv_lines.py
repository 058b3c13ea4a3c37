"""Find the lines of a block of CSV, and separate the regular ones from the rest.

A regular line is a whole row that pyarrow can parse. With the other lines taken out and parsed one
by one, a few bad rows do not send their whole block down the slow path.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import split_bytes, to_mask
from bmhstream.readers.csv_layout import CsvLayout
from bmhstream.readers.csv_syntax import SPACES, CsvRecord, Dialect, split_records
from bmhstream.readers.options import RUNS_OF_SPACES
from bmhstream.readers.text_window import count_line_ends, decoded, encoded, line_ends

# The pattern of a wider row would be too large to compile.
_MAX_REGULAR_WIDTH = 500


class SplitBlock(NamedTuple):
    """A block's whole records, as regular lines and parsed records."""

    # The indexes of the regular lines, and those lines joined.
    regular: NDArray[np.intp]
    regular_text: bytes
    records: list[CsvRecord]
    # In bytes. It is less than the block's if the last record goes on in the next.
    size: int


class CsvLines:
    """The lines of a block, which must not be empty. They are numbered from 0."""

    def __init__(self, block: bytes) -> None:
        self._block = block
        ends = line_ends(block)
        self._bounds = np.concatenate([[0], ends[ends < len(block)], [len(block)]])
        first_bytes = np.frombuffer(block, np.uint8)[self._bounds[:-1]]
        self.is_filled = (first_bytes != ord("\n")) & (first_bytes != ord("\r"))

    def text(self, line: int) -> str:
        """Return a line without its line end."""
        return decoded(self._block[self._bounds[line] : self._bounds[line + 1]]).rstrip("\r\n")

    def find_irregular(self, layout: CsvLayout) -> NDArray[np.intp]:
        """Return the lines that are neither regular nor empty."""
        if layout.usual_width > _MAX_REGULAR_WIDTH:
            return np.flatnonzero(self.is_filled)
        lines = split_bytes(self._block, self._bounds[1:])
        is_regular = to_mask(
            pc.match_substring_regex(lines.view(pa.string()), _row_pattern(layout))
        )
        if comment := layout.dialect.comment:
            is_regular = is_regular & ~to_mask(pc.starts_with(lines, encoded(comment)))
        return np.flatnonzero(self.is_filled & ~is_regular)

    def split(self, irregular: NDArray[np.intp], dialect: Dialect, *, final: bool) -> SplitBlock:
        """Parse the records that start at the irregular lines. `split_records` explains `final`."""
        block, bounds = self._block, self._bounds
        text, is_regular = decoded(block), self.is_filled.copy()
        gaps = pairwise([0, *bounds[irregular].tolist()])
        text_offsets = accumulate(len(decoded(block[start:stop])) for start, stop in gaps)
        records, regular_parts = [], []
        next_line, stop_line = 0, len(is_regular)
        for line, offset in zip(irregular.tolist(), text_offsets, strict=True):
            if line < next_line:  # it is part of the record before
                continue
            record = next(split_records(text, dialect, final=final, start=offset, line=line), None)
            if record is None:
                stop_line = line
                break
            records.append(record)
            regular_parts.append(block[bounds[next_line] : bounds[line]])
            next_line = line + 1
            if record.has_several_lines:
                next_line = min(next_line + count_line_ends(encoded(record.text)), stop_line)
            is_regular[line:next_line] = False
        regular_parts.append(block[bounds[next_line] : bounds[stop_line]])
        # pyarrow would drop a byte-order mark at the very start.
        regular_text = b"".join([b"\n", *regular_parts])
        regular = np.flatnonzero(is_regular[:stop_line])
        return SplitBlock(regular, regular_text, records, int(bounds[stop_line]))


def _row_pattern(layout: CsvLayout) -> str:
    """Build an RE2 pattern for a regular line.

    It has the usual number of cells, is not blank, and is valid UTF-8 with no zero byte, Ctrl-Z or
    escape. Any quotes enclose whole cells.
    """
    dialect = layout.dialect
    are_spaces = dialect.delimiter == RUNS_OF_SPACES
    delimiters = " \t" if are_spaces else dialect.delimiter
    barred = _literal("\0\x1a\r\n" + (dialect.escape or "") + ('"' if dialect.quotes else ""))
    plain = f"[^{barred}{_literal(delimiters)}]"
    visible = f"[^{barred}{_literal(delimiters + SPACES)}]"
    cell, filled_cell = plain + ("+" if are_spaces else "*"), f"{plain}*{visible}{plain}*"
    if dialect.quotes:
        inside = f'(?:[^{barred}]|"")*'
        cell = f'(?:{cell}|"{inside}")'
        filled_cell = f'(?:{filled_cell}|"{inside}{visible}{inside}")'
    # Cells beyond the header's must be empty.
    cells = [cell if index < len(layout.names) else "" for index in range(layout.usual_width)]
    cells[min(*layout.columns.values(), len(cells) - 1, len(layout.names) - 1)] = filled_cell
    between, margin = (r"[ \t]+", r"[ \t]*") if are_spaces else (_literal(delimiters), "")
    return rf"^{margin}{between.join(cells)}{margin}[\r\n]*$"


def _literal(text: str) -> str:
    """Escape text for RE2, inside a character class or outside."""
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)
