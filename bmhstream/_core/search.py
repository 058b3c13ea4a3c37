"""Fingerprint rows and candidate pairs in C. csrc/bmh_search.h describes the arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import FLOATS, IDS, Floats, view
from bmhstream._native import ffi, lib

Words = NDArray[np.uint64]
Counts = NDArray[np.uint32]

PLANES: int = lib.BMH_PLANES
PIECE_WORDS: int = lib.BMH_PIECE_WORDS
PIECE_BYTES = 8 * (PIECE_WORDS + 1)

_COUNTS = ffi.typeof("uint32_t[]")
# The scan reads whole vectors.
_SPARE = bytes(64)
_PAIRS_PER_CALL = 2**14


def row_words(size: int) -> int:
    return -(-size // 16)


def make_rows(signatures: Floats) -> Words:
    count, size = signatures.shape
    rows = np.empty((PLANES, count, row_words(size)), np.uint64)
    signatures = np.require(signatures, np.float64, "CA")
    lib.bmh_make_rows(view(FLOATS, signatures), count, size, view(IDS, rows))
    return rows


def hash_bands(rows: Words, size: int, bands: int, width: int) -> Counts:
    count = rows.shape[1]
    if rows.shape != (PLANES, count, row_words(size)) or not 0 < width <= bands * width <= size:
        raise ValueError("the bands do not fit the rows")
    hashes = np.empty((count, bands), np.uint32)
    rows = np.require(rows, np.uint64, "CA")
    lib.bmh_hash_bands(view(IDS, rows), count, size, bands, width, view(_COUNTS, hashes))
    return hashes


def checksum_pieces(pieces: Words, names: Words) -> Words:
    if pieces.shape != (*names.shape, PIECE_WORDS + 1):
        raise ValueError("the names do not fit the pieces")
    checksums = np.empty_like(names)
    lib.bmh_checksum_pieces(view(IDS, pieces), view(IDS, names), names.size, view(IDS, checksums))
    return checksums


class Scan:
    """Counts, for each slot, the components that differ from a query's in some planes."""

    def __init__(self, query: Words, piece_count: int) -> None:
        self._planes, self._row_words = query.shape
        self._query = view(IDS, query.tobytes() + _SPARE)
        self._piece_count = piece_count
        self.unequal = np.zeros(piece_count * PIECE_WORDS // self._row_words + 1, np.uint32)

    def add(self, pieces: list[bytes], first: int, count: int) -> bool:
        """Take `count` pieces of each plane in turn. False if they are not as they were written."""
        data = b"".join([*pieces, _SPARE])
        if len(data) - len(_SPARE) != self._planes * count * PIECE_BYTES:
            return False
        if first + count > self._piece_count:
            raise ValueError("more pieces than were announced")
        arrays = view(IDS, data), self._planes, count, first, self._query, self._row_words
        return bool(lib.bmh_scan_pieces(*arrays, view(_COUNTS, self.unequal)))


def find_pairs(signatures: Floats, links: Counts, needed: int) -> Iterator[Counts]:
    """Batches of rows (a, b, matches), ascending."""
    candidates, first = _candidates(signatures, links, needed), ffi.new("uint32_t *")
    seen = np.zeros(len(links), np.uint32)
    found = np.empty((len(links) + _PAIRS_PER_CALL, 3), np.uint32)
    while first[0] < len(links):
        buffers = view(_COUNTS, seen), view(_COUNTS, found), found.size
        yield found[: lib.bmh_find_pairs(candidates, first, *buffers)].copy()


def cluster_roots(signatures: Floats, links: Counts, scratch: Counts, needed: int) -> Counts:
    """For each signature, the first of its cluster. `scratch` has the shape of `links`."""
    candidates, first = _candidates(signatures, links, needed), ffi.new("uint32_t *")
    parent, seen = np.arange(len(links), dtype=np.uint32), np.zeros(len(links), np.uint32)
    scratch[:] = links
    clusters = ffi.new("bmh_clusters *", [view(_COUNTS, each) for each in (parent, scratch, seen)])
    while first[0] < len(links):
        lib.bmh_join_clusters(candidates, first, clusters)
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _candidates(signatures: Floats, links: Counts, needed: int) -> Any:
    size = signatures.shape[1]
    if len(signatures) != len(links) or needed > size:
        raise ValueError("the links do not fit the signatures")
    arrays = view(FLOATS, signatures), view(_COUNTS, links)
    return ffi.new("bmh_candidates *", (*arrays, *links.shape, size, needed))
