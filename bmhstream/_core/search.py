"""Wrappers of the C code for searching: fingerprints, exact scores, and the threshold join.

The C header named above each section describes the layout of its arrays.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    BYTES,
    COUNTS,
    FLOATS,
    IDS,
    INTEGERS,
    BagColumns,
    Floats,
    Integers,
    as_c_array,
    c_bags,
    c_params,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.params import Params

Words = NDArray[np.uint64]
Counts = NDArray[np.uint32]

PLANES: int = lib.BMH_PLANES
PIECE_WORDS: int = lib.BMH_PIECE_WORDS
GROUP_END: int = lib.BMH_GROUP_END
# Padding after an array of rows, because a scan reads whole SIMD vectors.
SPARE_WORDS = 8
# How many signature components a search loads at a time, which is a few megabytes.
COMPONENTS_AT_ONCE = 2**19

_PIECE_BYTES = 8 * (PIECE_WORDS + 1)
_PAIR = np.dtype([("a", np.uint32), ("b", np.uint32), ("score", np.float64)])
_PAIRS_PER_CALL = 2**14
_C_ARRAYS = {"float64": "double[]", "bool": "bool[]"}


# Fingerprint rows: csrc/bmh_search.h


def row_words(size: int) -> int:
    """Return how many 64-bit words a signature of this size takes in one plane."""
    return int(lib.bmh_row_words(size))


def make_rows(signatures: Floats) -> Words:
    """Return the signatures' fingerprints, as `rows[plane, signature, word]`."""
    count, size = signatures.shape
    rows = np.empty((PLANES, count, row_words(size)), np.uint64)
    signatures = as_c_array(signatures, np.float64)
    lib.bmh_make_rows(view(FLOATS, signatures), count, size, view(IDS, rows))
    return rows


def hash_bands(rows: Words, size: int, bands: int, width: int) -> Counts:
    """Return the LSH hashes of the rows, as `hashes[signature, band]`. An empty one has zeros."""
    count = rows.shape[1]
    if rows.shape != (PLANES, count, row_words(size)) or not 0 < width <= bands * width <= size:
        raise ValueError("the bands do not fit the rows")
    hashes = np.empty((count, bands), np.uint32)
    rows = as_c_array(rows, np.uint64)
    lib.bmh_hash_bands(view(IDS, rows), count, size, bands, width, view(COUNTS, hashes))
    return hashes


def read_rows(stored: list[bytes], names: Words, starts: Integers, rows: Words) -> bool:
    """Copy rows out of a plane's pieces. Return False if a piece has a wrong length or checksum.

    `names` has a name for each of the `stored` pieces, and then for each blank piece after them.
    `starts` gives each row's first word within these pieces.
    """
    data = bytearray().join([*stored, bytes((len(names) - len(stored)) * _PIECE_BYTES)])
    last = len(names) * PIECE_WORDS - rows.shape[1]
    if len(rows) != len(starts) or ((starts | last - starts) < 0).any():
        raise ValueError("the rows do not fit the pieces")
    pieces = ffi.new("bmh_pieces *", (view(IDS, data), view(IDS, names), len(names), len(stored)))
    return len(data) == len(names) * _PIECE_BYTES and bool(
        lib.bmh_swap_rows(pieces, view(INTEGERS, starts), *rows.shape, view(IDS, rows), ffi.NULL)
    )


def count_unequal(rows: Words, query: Words) -> Counts:
    """Return for each row how many components differ from the query's in the given planes."""
    planes, count, words = rows.shape
    if query.shape != (PLANES, words) or planes > PLANES:
        raise ValueError("the rows do not fit the query")
    unequal, padded = np.empty(count, np.uint32), [_padded(plane) for plane in rows]
    lib.bmh_count_unequal(padded, planes, count, _padded(query), words, view(COUNTS, unequal))
    return unequal


class StoredRows(NamedTuple):
    """The location of the planes in a mapped LMDB file."""

    file: memoryview
    page_bytes: int
    first_plane: int
    trees: list[tuple[int, int]]  # the root and depth of each plane to be read


def scan_stored_rows(
    stored: StoredRows, starts: Integers, query: Words, unequal: Counts
) -> int | None:
    """Do `count_unequal` directly on the mapped file. Return the first damaged plane, if any.

    `unequal` receives the counts of `len(unequal) / len(starts)` consecutive rows from each start.
    """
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


# Exact scores: csrc/bmh_scores.h


def finalize_bags(columns: BagColumns, params: Params) -> Floats:
    """Give each id of reduced bags one weight on the grid, in place, and return the bags' totals.

    The last offset becomes the new number of entries.
    """
    totals = np.empty(len(columns[0]) - 1)
    if not lib.bmh_bags_finalize(c_bags(*columns), c_params(params), view(FLOATS, totals)):
        raise ValueError("the bags are not in their reduced form")
    return totals


def shared_weights(a: BagColumns, rows_a: Integers, b: BagColumns, rows_b: Integers) -> Floats:
    """Return the weight that bag `rows_a[i]` of `a` shares with bag `rows_b[i]` of `b`."""
    for (offsets, _, _), rows in ((a, rows_a), (b, rows_b)):
        if len(rows) != len(rows_a) or (rows.view(np.uint64) >= len(offsets) - 1).any():
            raise IndexError("the rows do not fit the bags")
    shared = np.empty(len(rows_a))
    sides = c_bags(*a), view(INTEGERS, rows_a), c_bags(*b), view(INTEGERS, rows_b)
    lib.bmh_shared_weights(*sides, len(shared), view(FLOATS, shared))
    return shared


# The threshold join: csrc/bmh_pairs.h


class CandidateGroups(NamedTuple):
    """The candidate pairs of a join, held as groups of keys rather than pair by pair.

    `members` lists the groups, each followed by `GROUP_END`. Key `a` has the probes from
    `offsets[a]` up to `offsets[a + 1]`. A probe is a position in `members`, and pairs its key with
    every member from there to the end of that group.
    """

    offsets: Integers
    probes: Integers
    members: Counts
    pair_count: float  # counting a pair once for each group that has it


class Verifier(NamedTuple):
    """The data that decides whether a candidate pair reaches the threshold.

    A pair with fewer than `min_equal` equal fingerprints in `rows` is dropped unscored. Two keys
    that are `held` are scored by their bags, and any others by their signatures. `signatures` may
    have no rows if every bag is held.
    """

    rows: Words
    min_equal: int
    held: NDArray[np.bool_]
    bags: BagColumns
    totals: Floats
    signatures: Floats
    threshold: float


def find_pairs(
    groups: CandidateGroups, verifier: Verifier
) -> Iterator[tuple[NDArray[np.void], int]]:
    """Yield batches of verified (a, b, score) records in order, each with a count of keys done."""
    candidates, count = _c_candidates(groups, verifier), len(verifier.held)
    done = ffi.new("uint32_t *")
    seen, found = np.zeros(count, np.uint32), np.empty(count + _PAIRS_PER_CALL, _PAIR)
    while done[0] < count:
        buffers = view(COUNTS, seen), view("bmh_pair[]", found), len(found)
        yield found[: lib.bmh_find_pairs(candidates, done, *buffers)].copy(), done[0]


def cluster_roots(
    groups: CandidateGroups, verifier: Verifier, skips: Counts, report: Callable[[int], None]
) -> Counts:
    """Return for each key the first key of the cluster that verified pairs connect it to.

    `skips` is working memory: a zero for each of `groups.members`. `report` is told how many keys
    are done.
    """
    candidates, count = _c_candidates(groups, verifier), len(verifier.held)
    done = ffi.new("uint32_t *")
    parent, seen = np.arange(count, dtype=np.uint32), np.zeros(count, np.uint32)
    clusters = c_struct("bmh_clusters", parent, skips, seen)
    while done[0] < count:
        lib.bmh_join_clusters(candidates, done, clusters)
        report(done[0])
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _c_candidates(groups: CandidateGroups, verifier: Verifier) -> Any:
    """Return a `bmh_candidates` that points into the arrays, which must outlive it."""
    rows, min_equal, held, bags, totals, signatures, threshold = verifier
    count, size = len(held), signatures.shape[1]
    if not (
        len(groups.offsets) == count + 1
        and len(rows) == count * row_words(size) + SPARE_WORDS
        and (len(totals) == count or not held.any())
        and (len(signatures) == count or held.all())
    ):
        raise ValueError("the arrays do not fit each other")
    pairs = view(INTEGERS, groups.offsets), view(INTEGERS, groups.probes)
    screen = view(COUNTS, groups.members), view(IDS, rows), min_equal
    scores = view("bool[]", held), c_bags(*bags)[0], view(FLOATS, totals), view(FLOATS, signatures)
    return ffi.new("bmh_candidates *", (count, size, *pairs, *screen, *scores, threshold))


def c_struct(name: str, *fields: Any) -> Any:
    """Return a C struct in which each array becomes a pointer. The arrays must outlive the struct.

    cffi refuses an array whose type does not match its field.
    """
    pointers = [
        view(_C_ARRAYS.get(field.dtype.name, f"{field.dtype}_t[]"), field)
        if isinstance(field, np.ndarray)
        else field
        for field in fields
    ]
    return ffi.new(f"{name} *", pointers)
