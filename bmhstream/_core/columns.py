"""Columns of texts and of bags in C."""

from typing import Any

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
    c_bags,
    c_params,
    check_memory,
    check_weights,
    require_within,
    total_too_large,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.params import Params


def text_ids(text: Any, offsets: NDArray[np.int32] | Integers, ids: Ids) -> None:
    """Fill `ids` from an Arrow string array's data buffer and offsets."""
    if offsets.dtype == np.int64:
        hash_texts, c_offsets = lib.bmh_large_text_ids, view(INTEGERS, offsets)
    else:
        hash_texts, c_offsets = lib.bmh_text_ids, view("int32_t[]", offsets)
    hash_texts(view(BYTES, text), c_offsets, len(ids), view(IDS, ids))


def _checked_bags(offsets: Integers, ids: Ids, weights: Floats) -> Any:
    require_within(offsets, len(ids))
    return c_bags(offsets, ids, weights)


def scatter_events(
    cursors: Integers, to_ids: Ids, to_weights: Floats, codes: Integers, ids: Ids, weights: Floats
) -> None:
    """Copy each event to where its code's cursor points. The caller has counted out the room."""
    targets = view(INTEGERS, cursors), view(IDS, to_ids), view(FLOATS, to_weights)
    events = view(INTEGERS, codes), view(IDS, ids), view(FLOATS, weights)
    lib.bmh_bags_scatter(ffi.new("bmh_bags *", (len(cursors), *targets)), *events, len(codes))


def reduce_bags(offsets: Integers, ids: Ids, weights: Floats, sums: bool) -> None:
    """In place; the last offset is the new number of entries."""
    status = lib.bmh_bags_reduce(_checked_bags(offsets, ids, weights), sums)
    check_memory(status)
    if status == lib.BMH_BAD_WEIGHT:
        check_weights(weights)
    if status:
        raise total_too_large("")


def lower_bags(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, signatures: Floats
) -> None:
    if signatures.shape != (len(offsets) - 1, params.size) or signatures.dtype != np.float64:
        raise ValueError("the signatures do not fit the bags")
    rows = view(FLOATS, signatures, require_writable=True)
    status = lib.bmh_bags_lower(_checked_bags(offsets, ids, weights), c_params(params), rows)
    _check_sketched(status, weights)


def bag_rows(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, rows: Ids, first: int
) -> None:
    """Fill in `rows[plane, bag, word]` from the bag `first` on."""
    planes, count, words = rows.shape
    fits = (planes, words) == (lib.BMH_PLANES, lib.bmh_row_words(params.size))
    if not (fits and 0 <= first <= count + 1 - len(offsets)):
        raise ValueError("the rows do not fit the bags")
    bags, start = _checked_bags(offsets, ids, weights), view(IDS, rows) + first * words
    _check_sketched(lib.bmh_bags_rows(bags, c_params(params), count * words, start), weights)


def _check_sketched(status: int, weights: Floats) -> None:
    check_memory(status)
    if status:
        check_weights(weights)
