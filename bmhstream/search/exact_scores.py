"""The true weighted Jaccard similarity and containment of bags: what signatures estimate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bmhstream._core import Floats, Integers, as_c_array, search
from bmhstream.bags import Bags
from bmhstream.params import Params

BagRows = int | Integers


@dataclass(frozen=True, eq=False)
class ExactBags(Bags):
    """Bags in which each id comes once, in order, with the positive weight that counts for it."""

    totals: Floats

    @classmethod
    def of(cls, reduced: Bags, params: Params) -> Self:
        """From what `Bags.reduced` gives, which is also what a store keeps.

        Weights stay doubles on the float32 grid, and are rounded as any other grid rounds them.
        """
        entries = slice(reduced.offsets[0], reduced.offsets[-1])
        offsets = np.subtract(reduced.offsets, entries.start, dtype=np.int64)
        ids = np.array(reduced.ids[entries], np.uint64)
        weights = np.array(reduced.weights[entries], np.float64)
        totals = search.finalize_bags((offsets, ids, weights), params)
        return cls(offsets, ids[: offsets[-1]], weights[: offsets[-1]], totals)


def shared_weights(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """The sum of the smaller weights, for each pair of rows. A single row meets all the others."""
    ours, theirs = (as_c_array(rows, np.int64) for rows in np.broadcast_arrays(rows_a, rows_b))
    columns = (a.offsets, a.ids, a.weights), (b.offsets, b.ids, b.weights)
    return search.shared_weights(columns[0], ours, columns[1], theirs)


def jaccards(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """0 where a bag is empty."""
    shared = shared_weights(a, rows_a, b, rows_b)
    return _share(shared, a.totals[rows_a] + b.totals[rows_b] - shared)


def containments(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """The share of the weight in `a` that `b` has too; 0 where a bag is empty."""
    return _share(shared_weights(a, rows_a, b, rows_b), a.totals[rows_a])


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=part, where=part > 0)
