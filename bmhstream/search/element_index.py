"""Bags turned round: for each element, who has how much of it. See csrc/bmh_neighbors.h."""

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.neighbors import SLAB, STRIP, InvertedIndex, Queries
from bmhstream.bag_algebra import sizes_of, slice_bags
from bmhstream.bags import Bags
from bmhstream.search.exact_scores import ExactBags

# An entry of a list costs about as much as this many cells of a column.
_CELLS_PER_ENTRY = 32
# Rounding up can cost each column one of the steps that 16 bits have.
_MOST_COLUMNS = 4096


def build_inverted_index(bags: ExactBags, first: int) -> InvertedIndex:
    """The bags are numbered from `first`. Empty ones get no place."""
    filled = np.flatnonzero(bags.totals)
    room = -(-len(filled) // SLAB) * SLAB
    elements, codes, counts = np.unique(bags.ids, return_inverse=True, return_counts=True)
    popular = np.flatnonzero(counts * _CELLS_PER_ENTRY > room)
    popular = np.sort(popular[np.argsort(counts[popular])[-_MOST_COLUMNS:]])
    columns = np.full(len(elements), -1, np.int32)
    columns[popular] = np.arange(len(popular))
    column_of = columns[codes]
    dense, rare = np.flatnonzero(column_of >= 0), np.flatnonzero(column_of < 0)

    # Among equal totals, bags with the same columns go together, which makes a slab's bounds tight.
    owners = np.repeat(np.arange(len(bags)), sizes_of(bags))
    patterns = np.bincount(owners[dense], np.sqrt(column_of[dense] + 1), len(bags))
    rows = filled[np.lexsort((patterns[filled], bags.totals[filled]))]
    padded = rows[np.arange(room).clip(max=len(rows) - 1)]
    place_of = np.zeros(len(bags), np.int64)
    place_of[rows] = np.arange(len(rows))
    places = place_of[owners]

    lists = Bags.group(codes[rare], len(elements), places[rare].view(np.uint64), bags.weights[rare])
    return InvertedIndex(
        (bags.offsets, bags.ids, bags.weights),
        first,
        elements,
        columns,
        lists.offsets,
        lists.ids.astype(np.uint32),
        lists.weights,
        *_slabs(places[dense], len(rows), column_of[dense], len(popular), bags.weights[dense]),
        bags.totals[rows],
        first + rows,
        bags.totals[padded[::STRIP]],
        first + padded.reshape(-1, STRIP).min(axis=1),
    )


def queries_of(bags: ExactBags, rows: slice, numbers: Integers) -> Queries:
    some = slice_bags(bags, rows.start, rows.stop)
    elements, codes = np.unique(some.ids, return_inverse=True)
    columns = some.offsets, some.ids, some.weights
    return Queries(columns, elements, codes, bags.totals[rows], numbers)


def _slabs(
    places: Integers, place_count: int, columns: NDArray[np.int32], width: int, weights: Floats
) -> tuple[Floats, Floats, NDArray[np.uint16], Floats]:
    """The `lowest`, `highest`, `cells` and `units` of the entries that go in columns."""
    filled = np.diff([*range(0, place_count, SLAB), place_count])
    slabs = places // SLAB
    at = slabs * width + columns
    highest = np.zeros(len(filled) * width)
    np.maximum.at(highest, at, weights)
    lowest = highest * (np.bincount(at, minlength=len(highest)) == np.repeat(filled, width))
    np.minimum.at(lowest, at, weights)

    above = weights - lowest[at]
    largest = np.bincount(places, above, len(filled) * SLAB).reshape(-1, SLAB).max(axis=1)
    units = np.ldexp(1.0, np.frexp(largest / (2**16 - 1 - width))[1])
    cells = np.zeros((len(filled), width, SLAB), np.uint16)
    cells.reshape(-1)[(at - slabs) * SLAB + places] = np.ceil(above / units[slabs])
    return lowest, highest, cells, units
