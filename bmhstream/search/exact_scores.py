"""The exact weighted Jaccard similarity and containment of bags, which signatures estimate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bmhstream._core import Floats, Integers, as_c_array
from bmhstream._core.search import finalize_bags, shared_weights
from bmhstream.bags import Bags
from bmhstream.params import Params

# Which bags to score. A single row is paired with each row on the other side.
BagRows = int | Integers


@dataclass(frozen=True, eq=False)
class ExactBags(Bags):
    """Bags that are ready to be scored: sorted distinct ids, positive weights, and their totals."""

    totals: Floats

    @classmethod
    def of(cls, reduced: Bags, params: Params) -> Self:
        """Convert the result of `Bags.reduced`, which is also the form that a store keeps.

        Weights are rounded to the grid, except that the float32 grid leaves them as doubles.
        """
        offsets, ids, weights = columns = reduced.copy_columns()
        totals = finalize_bags(columns, params)
        return cls(offsets, ids[: offsets[-1]], weights[: offsets[-1]], totals)


def jaccards(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """Return the similarity of each pair of rows, which is 0 if either bag is empty."""
    shared = _shared(a, rows_a, b, rows_b)
    return _ratio(shared, a.totals[rows_a] + b.totals[rows_b] - shared)


def containments(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """Return for each pair of rows the share of a's weight that b has too, or 0 if a is empty."""
    return _ratio(_shared(a, rows_a, b, rows_b), a.totals[rows_a])


def _shared(a: ExactBags, rows_a: BagRows, b: ExactBags, rows_b: BagRows) -> Floats:
    """Return for each pair of rows the sum, over the elements, of the smaller weight."""
    in_a, in_b = (as_c_array(rows, np.int64) for rows in np.broadcast_arrays(rows_a, rows_b))
    return shared_weights(a.columns, in_a, b.columns, in_b)


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=part, where=part > 0)
