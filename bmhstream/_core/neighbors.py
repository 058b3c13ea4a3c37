"""The join for nearest bags in C. csrc/bmh_neighbors.h describes the arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import Floats, Ids, Integers, backend, view
from bmhstream._core.scores import BagColumns
from bmhstream._native import ffi, lib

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
