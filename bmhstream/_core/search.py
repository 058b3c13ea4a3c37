"""Fingerprint rows in C. csrc/bmh_search.h describes the arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import BYTES, FLOATS, IDS, INTEGERS, Floats, Integers, as_c_array, view
from bmhstream._native import ffi, lib

Words = NDArray[np.uint64]
Counts = NDArray[np.uint32]

PLANES: int = lib.BMH_PLANES
PIECE_WORDS: int = lib.BMH_PIECE_WORDS
SPARE_WORDS = 8  # the scan reads whole vectors

_PIECE_BYTES = 8 * (PIECE_WORDS + 1)
COUNTS = ffi.typeof("uint32_t[]")
COMPONENTS_AT_ONCE = 2**19  # a few megabytes of signatures


def row_words(size: int) -> int:
    return int(lib.bmh_row_words(size))


def make_rows(signatures: Floats) -> Words:
    count, size = signatures.shape
    rows = np.empty((PLANES, count, row_words(size)), np.uint64)
    signatures = as_c_array(signatures, np.float64)
    lib.bmh_make_rows(view(FLOATS, signatures), count, size, view(IDS, rows))
    return rows


def hash_bands(rows: Words, size: int, bands: int, width: int) -> Counts:
    count = rows.shape[1]
    if rows.shape != (PLANES, count, row_words(size)) or not 0 < width <= bands * width <= size:
        raise ValueError("the bands do not fit the rows")
    hashes = np.empty((count, bands), np.uint32)
    rows = as_c_array(rows, np.uint64)
    lib.bmh_hash_bands(view(IDS, rows), count, size, bands, width, view(COUNTS, hashes))
    return hashes


def swap_rows(
    stored: list[bytes], names: Words, starts: Integers, old: Words, new: Words | None
) -> list[bytes] | None:
    """Fill `old` from the named pieces, of which those after the `stored` are blank. Returns them
    with `new` in its place, if that is given; and None if they are not as they were written."""
    data = bytearray().join([*stored, bytes((len(names) - len(stored)) * _PIECE_BYTES)])
    last = len(names) * PIECE_WORDS - old.shape[1]
    fits = len(old) == len(starts) and (new is None or new.shape == old.shape)
    if not fits or ((starts | last - starts) < 0).any():
        raise ValueError("the rows do not fit the pieces")
    words, rows = (
        view(IDS, data),
        ffi.NULL if new is None else view(IDS, as_c_array(new, np.uint64)),
    )
    pieces = ffi.new("bmh_pieces *", (words, view(IDS, names), len(names), len(stored)))
    if len(data) != len(names) * _PIECE_BYTES or not lib.bmh_swap_rows(
        pieces, view(INTEGERS, starts), *old.shape, view(IDS, old), rows
    ):
        return None
    return [] if new is None else np.frombuffer(data, f"V{_PIECE_BYTES}").tolist()


class StoredRows(NamedTuple):
    file: memoryview
    page_bytes: int
    first_plane: int
    trees: list[tuple[int, int]]  # the root and depth of each plane to be read


def count_unequal(rows: Words, query: Words) -> Counts:
    """For each row, in how many components its planes differ from the query's."""
    planes, count, words = rows.shape
    if query.shape != (PLANES, words) or planes > PLANES:
        raise ValueError("the rows do not fit the query")
    unequal, padded = np.empty(count, np.uint32), [_padded(plane) for plane in rows]
    lib.bmh_count_unequal(padded, planes, count, _padded(query), words, view(COUNTS, unequal))
    return unequal


def scan_stored_rows(
    stored: StoredRows, starts: Integers, query: Words, unequal: Counts
) -> int | None:
    """Fill `unequal` with equally many rows from each start on. Returns a damaged plane, if any."""
    file, planes = view(BYTES, stored.file), len(stored.trees)
    pages = len(file) // stored.page_bytes, stored.page_bytes
    source = ffi.new("bmh_stored_rows *", (file, *pages, stored.first_plane, stored.trees))
    runs = view(INTEGERS, starts), len(starts), len(unequal) // max(len(starts), 1)
    intact: int = lib.bmh_scan_stored_rows(
        source, planes, *runs, _padded(query), query.shape[1], view(COUNTS, unequal)
    )
    if intact < 0:
        raise MemoryError("not enough memory for a scan")
    return intact if intact < planes else None


def _padded(words: Words) -> Any:
    return view(IDS, words.tobytes() + bytes(8 * SPARE_WORDS))
