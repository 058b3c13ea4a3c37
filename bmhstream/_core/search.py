"""Fingerprint rows and candidate pairs in C. csrc/bmh_search.h describes the arrays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import FLOATS, IDS, Floats, plain, view
from bmhstream._native import ffi, lib

Words = NDArray[np.uint64]
Counts = NDArray[np.uint32]

PLANES: int = lib.BMH_PLANES
PIECE_WORDS: int = lib.BMH_PIECE_WORDS
SPARE_WORDS = 8  # the scan reads whole vectors

_PIECE_BYTES = 8 * (PIECE_WORDS + 1)
_COUNTS = ffi.typeof("uint32_t[]")
_PAIRS_PER_CALL = 2**14
COMPONENTS_AT_ONCE = 2**19  # a few megabytes of signatures


def row_words(size: int) -> int:
    return int(lib.bmh_row_words(size))


def make_rows(signatures: Floats) -> Words:
    count, size = signatures.shape
    rows = np.empty((PLANES, count, row_words(size)), np.uint64)
    signatures = plain(signatures, np.float64)
    lib.bmh_make_rows(view(FLOATS, signatures), count, size, view(IDS, rows))
    return rows


def hash_bands(rows: Words, size: int, bands: int, width: int) -> Counts:
    count = rows.shape[1]
    if rows.shape != (PLANES, count, row_words(size)) or not 0 < width <= bands * width <= size:
        raise ValueError("the bands do not fit the rows")
    hashes = np.empty((count, bands), np.uint32)
    rows = plain(rows, np.uint64)
    lib.bmh_hash_bands(view(IDS, rows), count, size, bands, width, view(_COUNTS, hashes))
    return hashes


def seal_pieces(words: Words, names: Words) -> list[bytes]:
    if words.size != len(names) * PIECE_WORDS:
        raise ValueError("the names do not fit the pieces")
    pieces = np.empty((len(names), PIECE_WORDS + 1), np.uint64)
    lib.bmh_seal_pieces(view(IDS, words), view(IDS, names), len(names), view(IDS, pieces))
    sealed: list[bytes] = pieces.view(f"V{_PIECE_BYTES}").ravel().tolist()
    return sealed


def open_pieces(pieces: Iterable[bytes], names: Words) -> Words | None:
    """Their words end to end, then `SPARE_WORDS`; None if they are not as they were written."""
    data = b"".join(pieces)
    words = np.empty(len(names) * PIECE_WORDS + SPARE_WORDS, np.uint64)
    intact = len(data) == len(names) * _PIECE_BYTES and lib.bmh_open_pieces(
        view(IDS, data), view(IDS, names), len(names), view(IDS, words)
    )
    return words if intact else None


def count_unequal(planes: list[Words], query: Words, unequal: Counts) -> None:
    """For the first rows of what `open_pieces` gave for each plane, fill in `unequal`."""
    words = query.shape[1]
    if min(map(len, planes)) < len(unequal) * words + SPARE_WORDS or len(planes) > len(query):
        raise ValueError("the rows do not fit the query")
    padded = view(IDS, query.tobytes() + bytes(8 * SPARE_WORDS))
    rows = [view(IDS, plane) for plane in planes]
    lib.bmh_count_unequal(rows, len(rows), len(unequal), padded, words, view(_COUNTS, unequal))


def find_pairs(signatures: Floats, links: Counts, needed: int) -> Iterator[Counts]:
    """Batches of rows (a, b, matches), ascending."""
    rows, first = _first_plane(signatures), ffi.new("uint32_t *")
    candidates = _candidates(signatures, rows, links, needed)
    seen = np.zeros(len(links), np.uint32)
    found = np.empty((len(links) + _PAIRS_PER_CALL, 3), np.uint32)
    while first[0] < len(links):
        buffers = view(_COUNTS, seen), view(_COUNTS, found), found.size
        yield found[: lib.bmh_find_pairs(candidates, first, *buffers)].copy()


def cluster_roots(signatures: Floats, links: Counts, scratch: Counts, needed: int) -> Counts:
    """For each signature, the first of its cluster. `scratch` has the shape of `links`."""
    rows, first = _first_plane(signatures), ffi.new("uint32_t *")
    candidates = _candidates(signatures, rows, links, needed)
    parent, seen = np.arange(len(links), dtype=np.uint32), np.zeros(len(links), np.uint32)
    scratch[:] = links
    clusters = ffi.new("bmh_clusters *", [view(_COUNTS, each) for each in (parent, scratch, seen)])
    while first[0] < len(links):
        lib.bmh_join_clusters(candidates, first, clusters)
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _first_plane(signatures: Floats) -> Words:
    step = COMPONENTS_AT_ONCE // signatures.shape[1]
    starts = range(0, len(signatures), step)
    parts = [make_rows(signatures[start : start + step])[0].flatten() for start in starts]
    return np.concatenate([*parts, np.zeros(SPARE_WORDS, np.uint64)])


def _candidates(signatures: Floats, rows: Words, links: Counts, needed: int) -> Any:
    """The arrays must outlive the result."""
    size = signatures.shape[1]
    if len(signatures) != len(links) or needed > size:
        raise ValueError("the links do not fit the signatures")
    arrays = view(FLOATS, signatures), view(IDS, rows), view(_COUNTS, links)
    return ffi.new("bmh_candidates *", (*arrays, *links.shape, size, needed))
