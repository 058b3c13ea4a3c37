"""Wrappers of csrc/bmh.h: one streaming sketch, and many bags sketched at once."""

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
from bmhstream.errors import WeightError
from bmhstream.params import MAX_WEIGHT, Params

# Looked up once, because attribute access on `lib` and `ffi` is slow.
_new, _free, _owned, _NULL = lib.bmh_sketch_new, lib.bmh_sketch_free, ffi.gc, ffi.NULL
_update, _signature = lib.bmh_sketch_update, lib.bmh_sketch_signature


class Core:
    """The C state of one sketch. It is not thread-safe, so the caller must hold a lock."""

    __slots__ = ("_size", "_sketch")

    def __init__(self, params: Params) -> None:
        if not (sketch := _new(c_params(params))):
            check_memory(lib.BMH_NO_MEMORY)
        self._sketch = _owned(sketch, _free)
        self._size = params.size

    def update(self, ids: Ids, weights: Floats, signature: Floats | None = None) -> None:
        """Add events, and merge in `signature` if it is given. An error changes nothing."""
        if len(ids) != len(weights) or (signature is not None and len(signature) != self._size):
            raise ValueError("the arrays' lengths do not fit each other")
        status = _update(
            self._sketch,
            view(IDS, ids),
            view(FLOATS, weights),
            len(ids),
            _NULL if signature is None else view(FLOATS, signature),
        )
        if status:
            check_memory(status)
            position = lib.bmh_sketch_culprit(self._sketch)
            if status == lib.BMH_BAD_WEIGHT:
                raise bad_weight(weights[position], position)
            raise _total_too_large(f", at position {position}" if len(ids) > 1 else "")

    def consume(self, columns: bytearray) -> None:
        """Add the events from `EventBuffer._take`. Consuming the same buffer again adds nothing."""
        with view(columns) as events:
            check_memory(lib.bmh_sketch_consume(self._sketch, events, len(columns) // 16))

    def signature(self) -> Floats:
        signature = np.empty(self._size)
        if status := _signature(self._sketch, view(FLOATS, signature)):
            check_memory(status)
        return signature

    def save(self) -> tuple[Floats | None, Ids, Floats]:
        """Return the signature, ids and weights of a `codec.Snapshot`."""
        entries, has_signature = ffi.new("size_t *"), ffi.new("bool *")
        check_memory(lib.bmh_sketch_prepare_save(self._sketch, entries, has_signature))
        ids, weights = np.empty(entries[0], np.uint64), np.empty(entries[0])
        signature = np.empty(self._size) if has_signature[0] else None
        lib.bmh_sketch_save(
            self._sketch,
            view(IDS, ids),
            view(FLOATS, weights),
            _NULL if signature is None else view(FLOATS, signature),
        )
        return signature, ids, weights

    def h_max(self) -> float:
        return float(lib.bmh_sketch_h_max(self._sketch))

    def retained(self) -> int:
        return int(lib.bmh_sketch_retained(self._sketch))

    def bytes_held(self) -> int:
        return int(lib.bmh_sketch_bytes(self._sketch))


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
    _check_status(status, weights)
    if status:
        raise _total_too_large("")


def lower_bags(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, signatures: Floats
) -> None:
    """Set each row of `signatures` to the minimum of itself and its bag's signature."""
    if signatures.shape != (len(offsets) - 1, params.size) or signatures.dtype != np.float64:
        raise ValueError("the signatures do not fit the bags")
    rows = view(FLOATS, signatures, require_writable=True)
    status = lib.bmh_bags_lower(_checked_bags(offsets, ids, weights), c_params(params), rows)
    _check_status(status, weights)


def bag_rows(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, rows: Ids, first: int
) -> None:
    """Sketch the bags, and write the fingerprints of bag `i` to `rows[:, first + i]`."""
    planes, count, words = rows.shape
    fits = (planes, words) == (lib.BMH_PLANES, lib.bmh_row_words(params.size))
    if not (fits and 0 <= first <= count + 1 - len(offsets)):
        raise ValueError("the rows do not fit the bags")
    bags, start = _checked_bags(offsets, ids, weights), view(IDS, rows) + first * words
    _check_status(lib.bmh_bags_rows(bags, c_params(params), count * words, start), weights)


def _checked_bags(offsets: Integers, ids: Ids, weights: Floats) -> Any:
    check_offsets(offsets, len(ids))
    return c_bags(offsets, ids, weights)


def _check_status(status: int, weights: Floats) -> None:
    check_memory(status)
    if status == lib.BMH_BAD_WEIGHT:
        check_weights(weights)


def _total_too_large(where: str) -> WeightError:
    return WeightError(f"an element's total would pass {MAX_WEIGHT:.8g}, the largest weight{where}")
