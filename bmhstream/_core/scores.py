"""Exact scores in C. csrc/bmh_scores.h says why their bits are the same everywhere."""

import numpy as np

from bmhstream._core.library import FLOATS, INTEGERS, Floats, Ids, Integers, c_bags, c_params, view
from bmhstream._native import lib
from bmhstream.params import Params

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
