"""One sketch in C."""

import numpy as np

from bmhstream._core.library import (
    FLOATS,
    IDS,
    Floats,
    Ids,
    bad_weight,
    c_params,
    check_memory,
    total_too_large,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.params import Params

# Looked up once: the `lib` and `ffi` objects find their attributes slowly.
_new, _free, _owned, _NULL = lib.bmh_sketch_new, lib.bmh_sketch_free, ffi.gc, ffi.NULL
_update, _signature = lib.bmh_sketch_update, lib.bmh_sketch_signature


class Core:
    """One sketch's C state. The caller keeps other threads out."""

    __slots__ = ("_size", "_sketch")

    def __init__(self, params: Params) -> None:
        if not (sketch := _new(c_params(params))):
            check_memory(lib.BMH_NO_MEMORY)
        self._sketch = _owned(sketch, _free)
        self._size = params.size

    def update(self, ids: Ids, weights: Floats, signature: Floats | None = None) -> None:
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
            raise total_too_large(f", at position {position}" if len(ids) > 1 else "")

    def consume(self, columns: bytearray) -> None:
        """Apply what `EventBuffer._take` gave. Applying the same buffer again adds nothing."""
        with view(columns) as events:
            check_memory(lib.bmh_sketch_consume(self._sketch, events, len(columns) // 16))

    def signature(self) -> Floats:
        signature = np.empty(self._size)
        if status := _signature(self._sketch, view(FLOATS, signature)):
            check_memory(status)
        return signature

    def save(self) -> tuple[Floats | None, Ids, Floats]:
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
