"""Wrappers of csrc/bmh.h: one streaming sketch, and many bags sketched at once."""

from functools import lru_cache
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
    bad_weight,
    c_bags,
    c_params,
    check_memory,
    check_offsets,
    check_weights,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream._objects import SketchBase
from bmhstream.errors import WeightError
from bmhstream.params import MAX_WEIGHT, Params

SketchBase._use_core(lib.bmh_sketch_functions_address())


@lru_cache(maxsize=256)
def packed_params(params: Params) -> bytes:
    """Return the bytes of the parameters' C struct, which `SketchBase._core_start` takes."""
    return bytes(ffi.buffer(c_params(params)))


def refused_event(weight: float, position: int, count: int) -> WeightError:
    """Return the error for an event that a sketch refused, out of `count` that it was given."""
    if not 0 <= weight <= MAX_WEIGHT:
        return bad_weight(weight, position)
    return _total_too_large(f", at position {position}" if count > 1 else "")


def text_ids(text: Any, offsets: NDArray[np.int32] | Integers, ids: Ids) -> None:
    """Fill `ids` with the ids of an Arrow array's strings, given its data buffer and offsets."""
    if offsets.dtype == np.int64:
        hash_texts, c_offsets = lib.bmh_large_text_ids, view(INTEGERS, offsets)
    else:
        hash_texts, c_offsets = lib.bmh_text_ids, view("int32_t[]", offsets)
    hash_texts(view(BYTES, text), c_offsets, len(ids), view(IDS, ids))


def scatter_events(
    cursors: Integers, to_ids: Ids, to_weights: Floats, codes: Integers, ids: Ids, weights: Floats
) -> None:
    """Copy each event to the position `cursors[code]`, and advance that cursor.

    This is the second pass of a counting sort. No bounds are checked.
    """
    targets = view(INTEGERS, cursors), view(IDS, to_ids), view(FLOATS, to_weights)
    events = view(INTEGERS, codes), view(IDS, ids), view(FLOATS, weights)
    lib.bmh_bags_scatter(ffi.new("bmh_bags *", (len(cursors), *targets)), *events, len(codes))


def reduce_bags(offsets: Integers, ids: Ids, weights: Floats, sums: bool) -> None:
    """Sort each bag by id and fold repeated ids, in place. `offsets[-1]` becomes the new length."""
    status = lib.bmh_bags_reduce(_checked_bags(offsets, ids, weights), sums)
    check_bag_status(status, weights)


def lower_bags(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, signatures: Floats
) -> None:
    """Set each row of `signatures` to the minimum of itself and its bag's signature."""
    if signatures.shape != (len(offsets) - 1, params.size) or signatures.dtype != np.float64:
        raise ValueError("the signatures do not fit the bags")
    rows = view(FLOATS, signatures, require_writable=True)
    status = lib.bmh_bags_lower(_checked_bags(offsets, ids, weights), c_params(params), rows)
    check_bag_status(status, weights)


def _checked_bags(offsets: Integers, ids: Ids, weights: Floats) -> Any:
    check_offsets(offsets, len(ids))
    return c_bags(offsets, ids, weights)


def check_bag_status(status: int, weights: Floats) -> None:
    """Raise the error, if any, that a C call on bags with these weights reported."""
    check_memory(status)
    if status == lib.BMH_BAD_WEIGHT:
        check_weights(weights)
    if status == lib.BMH_TOTAL_TOO_LARGE:
        raise _total_too_large("")


def _total_too_large(where: str) -> WeightError:
    return WeightError(f"an element's total would pass {MAX_WEIGHT:.8g}, the largest weight{where}")
