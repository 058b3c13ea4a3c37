"""Fingerprint rows in C. csrc/bmh_search.h describes the arrays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    BYTES,
    FLOATS,
    IDS,
    INTEGERS,
    Floats,
    Ids,
    Integers,
    as_c_array,
    backend,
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


# Exact scores in C. csrc/bmh_scores.h says why their bits are the same everywhere.


BagColumns = tuple[Integers, Ids, Floats]


def finalize_bags(columns: BagColumns, params: Params) -> Floats:
    """In place; the last offset is the new number of entries. Returns the bags' totals."""
    totals = np.empty(len(columns[0]) - 1)
    if not lib.bmh_bags_settle(c_bags(*columns), c_params(params), view(FLOATS, totals)):
        raise ValueError("the bags are not in their reduced form")
    return totals


def shared_weights(a: BagColumns, rows_a: Integers, b: BagColumns, rows_b: Integers) -> Floats:
    for (offsets, _, _), rows in ((a, rows_a), (b, rows_b)):
        if len(rows) != len(rows_a) or (rows.view(np.uint64) >= len(offsets) - 1).any():
            raise IndexError("the rows do not fit the bags")
    shared = np.empty(len(rows_a))
    sides = c_bags(*a), view(INTEGERS, rows_a), c_bags(*b), view(INTEGERS, rows_b)
    lib.bmh_shared_weights(*sides, len(shared), view(FLOATS, shared))
    return shared


# Candidate pairs, verified in C. csrc/bmh_pairs.h describes the arrays.


GROUP_END: int = lib.BMH_GROUP_END
_PAIR = np.dtype([("a", np.uint32), ("b", np.uint32), ("score", np.float64)])
_PAIRS_PER_CALL = 2**14


class CandidateGroups(NamedTuple):
    """Which keys each key is tried against, and how many tries that makes in all."""

    offsets: Integers
    probes: Integers
    members: Counts
    tries: float


class Verifier(NamedTuple):
    """What decides a pair. `signatures` may be empty if every bag is held."""

    rows: Words
    fewest_parts: int
    held: NDArray[np.bool_]
    bags: BagColumns
    totals: Floats
    signatures: Floats
    threshold: float


def find_pairs(groups: CandidateGroups, judge: Verifier) -> Iterator[tuple[NDArray[np.void], int]]:
    """Batches of records (a, b, score), ascending, each with the number of keys that are done."""
    candidates, first, count = _candidates(groups, judge), ffi.new("uint32_t *"), len(judge.held)
    seen, found = np.zeros(count, np.uint32), np.empty(count + _PAIRS_PER_CALL, _PAIR)
    while first[0] < count:
        buffers = view(COUNTS, seen), view("bmh_pair[]", found), len(found)
        yield found[: lib.bmh_find_pairs(candidates, first, *buffers)].copy(), first[0]


def cluster_roots(
    groups: CandidateGroups, judge: Verifier, skips: Counts, report: Callable[[int], None]
) -> Counts:
    """For each key, the first of its cluster. `skips` has a zero for each of the members."""
    candidates, first, count = _candidates(groups, judge), ffi.new("uint32_t *"), len(judge.held)
    parent, seen = np.arange(count, dtype=np.uint32), np.zeros(count, np.uint32)
    clusters = ffi.new("bmh_clusters *", [view(COUNTS, each) for each in (parent, skips, seen)])
    while first[0] < count:
        lib.bmh_join_clusters(candidates, first, clusters)
        report(first[0])
    while not np.array_equal(higher := parent[parent], parent):
        parent = higher
    return parent


def _candidates(groups: CandidateGroups, judge: Verifier) -> Any:
    """The arrays must outlive the result."""
    count, size = len(judge.held), judge.signatures.shape[1]
    if not (
        len(groups.offsets) == count + 1
        and len(judge.rows) == count * row_words(size) + SPARE_WORDS
        and (len(judge.totals) == count or not judge.held.any())
        and (len(judge.signatures) == count or judge.held.all())
    ):
        raise ValueError("the arrays do not fit each other")
    tried = view(INTEGERS, groups.offsets), view(INTEGERS, groups.probes)
    screen = view(COUNTS, groups.members), view(IDS, judge.rows), judge.fewest_parts
    bags = view("bool[]", judge.held), c_bags(*judge.bags)[0], view(FLOATS, judge.totals)
    rest = view(FLOATS, judge.signatures), judge.threshold
    return ffi.new("bmh_candidates *", (count, size, *tried, *screen, *bags, *rest))


# The join for nearest bags in C. csrc/bmh_neighbors.h describes the arrays.


SLAB: int = lib.BMH_SLAB
STRIP: int = lib.BMH_STRIP
_NEIGHBOR = np.dtype([("jaccard", np.float64), ("number", np.int64)])


class InvertedIndex(NamedTuple):
    bags: BagColumns
    first: int
    elements: Ids
    columns: NDArray[np.int32]
    starts: Integers
    places: NDArray[np.uint32]
    weights: Floats
    lowest: Floats
    highest: Floats
    cells: NDArray[np.uint16]
    units: Floats
    totals: Floats
    numbers: Integers
    least_totals: Floats
    least_numbers: Integers


class Queries(NamedTuple):
    bags: BagColumns
    elements: Ids
    codes: Integers
    totals: Floats
    numbers: Integers


class NeighborHeaps:
    """For each of `count` queries, the `top` best bags so far that reach the threshold."""

    def __init__(self, count: int, top: int, threshold: float) -> None:
        backend()
        self._threshold = threshold
        self._counts = np.zeros(count, np.int64)
        self._heaps = np.empty((count, top), _NEIGHBOR)

    def improve(self, index: InvertedIndex, queries: Queries) -> None:
        count, top = self._heaps.shape
        if len(queries.bags[0]) != count + 1:
            raise ValueError("the queries do not fit their results")
        sizes = len(index.elements), index.cells.shape[1], len(index.totals)
        heaps = view("bmh_neighbor[]", self._heaps)
        status = lib.bmh_find_nearest(
            _struct("bmh_element_index", index.first, *sizes, *index[2:]),
            _struct("bmh_bags", len(index.bags[0]) - 1, *index.bags),
            _struct("bmh_queries", len(queries.elements), *queries[1:]),
            _struct("bmh_bags", count, *queries.bags),
            _struct("bmh_nearest", top, self._threshold, self._counts, heaps),
        )
        if status:
            raise MemoryError("not enough memory to search for neighbors")

    def found(self) -> tuple[Integers, Integers, Floats]:
        """Each pair's query, the number of its bag, and their similarity."""
        counts = self._counts
        queries = np.repeat(np.arange(len(counts)), counts)
        pairs = self._heaps[queries, np.arange(len(queries)) - (counts.cumsum() - counts)[queries]]
        return queries, pairs["number"], pairs["jaccard"]


def _struct(name: str, *fields: Any) -> Any:
    """The arrays must outlive the result. cffi refuses one whose type does not fit its field."""
    pointers = [
        view("double[]" if field.dtype == np.float64 else f"{field.dtype}_t[]", field)
        if isinstance(field, np.ndarray)
        else field
        for field in fields
    ]
    return ffi.new(f"{name} *", pointers)
