"""Wrappers of the C code for the top-k join. csrc/bmh_neighbors.h describes the arrays."""

import os
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    FLOATS,
    IDS,
    INTEGERS,
    BagColumns,
    Floats,
    Ids,
    Integers,
    backend,
    c_bags,
    view,
)
from bmhstream._core.search import c_struct
from bmhstream._native import ffi, lib

SLAB: int = lib.BMH_SLAB
STRIP: int = lib.BMH_STRIP

# An element gets a dense column if at least one bag in this many has it.
_CELLS_PER_ENTRY = 32
# A bag's cells must add up to 16 bits, and rounding up can add 1 for each column.
_MAX_COLUMNS = 4096
# Slots and list positions have 32 bits.
_MAX_ENTRIES = 2**30
_FIRST_TABLE_SIZE = 2**17

_LIST_PART = np.dtype([("start", np.uint32), ("length", np.uint16), ("slab", np.uint16)])
_POSTING_LIST = np.dtype([("id", np.uint64), ("start", np.uint32), ("length", np.uint32)])
_NEIGHBOR = np.dtype([("jaccard", np.float64), ("number", np.int64)])


def take_bags(bags: BagColumns, rows: Integers) -> BagColumns:
    """Return a copy of the bags in these rows."""
    offsets = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(bags[0][1:][rows] - bags[0][:-1][rows], out=offsets[1:])
    taken = offsets, np.empty(offsets[-1], np.uint64), np.empty(offsets[-1])
    lib.bmh_take_bags(c_bags(*bags), view(INTEGERS, rows), c_bags(*taken))
    return taken


class ElementTable(NamedTuple):
    """A hash table from each element to its posting list."""

    salt: int
    lists: NDArray[np.void]

    @classmethod
    def counting(cls, ids: Ids) -> tuple[Self, Integers]:
        """Return a table that has the length of each id's list, and the slot of each id."""
        if len(ids) > _MAX_ENTRIES:
            raise MemoryError("a bag has too many elements to search for neighbors")
        slots, salt = np.empty(len(ids), np.int64), int.from_bytes(os.urandom(8))
        c_slots = view(INTEGERS, slots)
        size, enough = _FIRST_TABLE_SIZE, len(ids) * 3 // 2 + 2
        while True:
            table = cls(salt, np.zeros(min(size, enough), _POSTING_LIST))
            c_table = ffi.new("bmh_element_table *", table.c_fields())
            counted = lib.bmh_count_elements(c_table, view(IDS, ids), len(ids), c_slots)
            if counted == len(ids):
                return table, slots
            # Expect new elements to keep coming at the same rate.
            size = max(2 * size, size * len(ids) // counted)

    def c_fields(self) -> tuple[int, int, Any]:
        return self.salt, len(self.lists), view("bmh_posting_list[]", self.lists)


class InvertedIndex(NamedTuple):
    """An index from each element to the bags that have it, and their weights.

    The fields from `columns` on are those of `bmh_element_index`, in the same order.
    """

    bag_places: Integers  # for each bag that was given, or -1 if it is empty
    table: ElementTable
    bags: BagColumns
    first: int  # the number of the first bag
    columns: NDArray[np.int16]
    column_entries: Integers
    parts: NDArray[np.void]
    places: NDArray[np.uint16]
    weights: Floats
    lowest: Floats
    highest: Floats
    cells: NDArray[np.uint16]
    units: Floats
    whole: NDArray[np.bool_]
    totals: Floats
    numbers: Integers
    strip_numbers: Integers
    slab_numbers: Integers

    @classmethod
    def of(cls, bags: BagColumns, totals: Floats, first: int) -> Self:
        """Index those of the finalized bags that are not empty, numbering all from `first`."""
        backend()
        offsets, ids, _ = bags
        slabs = -(-int(np.count_nonzero(totals)) // SLAB)
        table, slots = ElementTable.counting(ids)
        lengths = table.lists["length"].copy()
        popular = _popular_slots(lengths, slabs * SLAB)
        columns = np.full(len(table.lists), -1, np.int16)
        columns[popular] = np.arange(len(popular))
        rows = _rows_by_place(offsets, totals, slots, columns)
        numbers = first + rows
        bag_places = np.full(len(totals), -1, np.int64)
        bag_places[rows] = np.arange(len(rows))
        index = cls(
            bag_places=bag_places,
            table=table,
            bags=take_bags(bags, rows),
            first=first,
            columns=columns,
            column_entries=lengths[popular].astype(np.int64),
            parts=np.zeros(np.minimum(lengths, slabs).sum(), _LIST_PART),
            places=np.empty(len(ids), np.uint16),
            weights=np.empty(len(ids)),
            lowest=np.empty((slabs, len(popular))),
            highest=np.empty((slabs, len(popular))),
            cells=_aligned_cells((slabs, len(popular), SLAB)),
            units=np.empty(slabs),
            whole=np.empty(slabs, bool),
            totals=totals[rows],
            numbers=numbers,
            strip_numbers=np.minimum.reduceat(numbers, np.arange(0, len(rows), STRIP)),
            slab_numbers=np.minimum.reduceat(numbers, np.arange(0, len(rows), SLAB)),
        )
        starts = view(INTEGERS, offsets[rows])
        _check_memory(lib.bmh_fill_index(index.c_struct(), view(INTEGERS, slots), starts))
        return index

    def c_struct(self) -> Any:
        head = self.table.c_fields(), c_bags(*self.bags)[0], self.first, self.cells.shape[1]
        parts = view("bmh_list_part[]", self.parts)
        return c_struct("bmh_element_index", *head, *self._replace(parts=parts)[4:])


def _popular_slots(lengths: NDArray[np.uint32], cells: int) -> Integers:
    """Choose the elements that get a column of this many cells."""
    popular = np.flatnonzero(lengths > cells // _CELLS_PER_ENTRY)
    return popular[np.argsort(lengths[popular])[-_MAX_COLUMNS:]]


def _rows_by_place(
    offsets: Integers, totals: Floats, slots: Integers, columns: NDArray[np.int16]
) -> Integers:
    """Sort the rows of the bags that are not empty by their totals.

    Where many totals are equal, bags with the same columns go together, which makes bounds tight.
    """
    rows = np.flatnonzero(totals)
    ordered = np.sort(totals[rows])
    if not (ordered[STRIP:] == ordered[:-STRIP]).any():
        return rows[np.argsort(totals[rows], kind="stable")]
    marks = (columns + 1).astype(np.uint16) ** 3
    checksums = np.add.reduceat(marks.take(slots), offsets[rows], dtype=np.uint16)
    return rows[np.lexsort((checksums, totals[rows]))]


def _aligned_cells(shape: tuple[int, int, int]) -> NDArray[np.uint16]:
    """Return zeros that start a cache line, so that no vector of them straddles two."""
    length = 2 * shape[0] * shape[1] * shape[2]
    memory = np.zeros(length + 64, np.uint8)
    start = -int(ffi.cast("uintptr_t", view(memory))) % 64
    return memory[start : start + length].view(np.uint16).reshape(shape)


class Queries(NamedTuple):
    """A batch of queries: a range of the bags that were given to an index."""

    source: InvertedIndex
    rows: slice
    numbers: Integers  # for each query, the bag that must not be its neighbor, or -1


class StopFlag:
    """A flag that one thread sets to end the searches of others, even within a C call."""

    def __init__(self) -> None:
        self.pointer = ffi.new("uint8_t *")

    def set(self) -> None:
        self.pointer[0] = 1

    def is_set(self) -> bool:
        return bool(self.pointer[0])


class NeighborHeaps:
    """For each of `count` queries, the `top` best bags so far that reach the threshold."""

    def __init__(self, count: int, top: int, threshold: float, stopped: StopFlag) -> None:
        self._counts = np.zeros(count, np.int64)
        self._heaps = np.empty((count, top), _NEIGHBOR)
        self._stopped = stopped
        heaps = view("bmh_neighbor[]", self._heaps)
        self._c = c_struct("bmh_nearest", top, threshold, self._counts, heaps, stopped.pointer)

    def improve(self, index: InvertedIndex, queries: Queries) -> None:
        """Search one more index, and keep whichever of its bags beat the neighbors so far."""
        places = queries.source.bag_places[queries.rows]
        if not len(places) == len(queries.numbers) == len(self._counts):
            raise ValueError("the queries do not fit their results")
        source = queries.source.c_struct()
        batch = c_struct("bmh_queries", source, len(places), places, queries.numbers)
        _check_memory(lib.bmh_find_nearest(index.c_struct(), batch, self._c))

    def finish(self) -> tuple[Integers, Integers, Floats]:
        """End the search. Return each query's count of neighbors, and their numbers and scores.

        The neighbors come query by query, best first.
        """
        numbers, scores = np.empty(self._counts.sum(), np.int64), np.empty(self._counts.sum())
        columns = view(INTEGERS, numbers), view(FLOATS, scores)
        lib.bmh_sort_nearest(self._c, len(self._counts), *columns)
        return self._counts, numbers, scores


def _check_memory(status: int) -> None:
    if status:
        raise MemoryError("not enough memory to search for neighbors")
