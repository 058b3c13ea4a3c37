"""The only importer of the extension modules: arrays in, arrays and exceptions out.

Callers pass contiguous arrays of the annotated types. cffi releases the GIL during every call.
"""

import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._native import ffi, lib
from bmhstream._objects import EventBuffer, read_elements, read_weights
from bmhstream.errors import ParameterError, WeightError
from bmhstream.params import MAX_WEIGHT, Params, grid_range

__all__ = ["EventBuffer", "read_elements", "read_weights"]

Ids = NDArray[np.uint64]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_IDS, _FLOATS, _INTEGERS = map(ffi.typeof, ("uint64_t[]", "double[]", "int64_t[]"))
_view = ffi.from_buffer
_backend: str | None = None


def available_backends() -> list[str]:
    """The back ends that this processor runs, fastest first."""
    names: list[str] = []
    while name := lib.bmh_backend_name(len(names)):
        names.append(ffi.string(name).decode())
    return names


def use_backend(name: str) -> None:
    global _backend
    names = available_backends()
    if name not in names:
        raise ParameterError(
            f"BMHSTREAM_BACKEND is {name!r}, but this machine offers {', '.join(names)}"
        )
    lib.bmh_use_backend(names.index(name))
    _backend = name


def backend() -> str:
    """The instruction set in use: "avx512", "avx2" or "portable". All give the same bits."""
    name = _backend or os.environ.get("BMHSTREAM_BACKEND") or available_backends()[0]
    if _backend is None:
        use_backend(name)
    return name


# A bad BMHSTREAM_BACKEND is reported on first use, where the command line can catch it.
with suppress(ParameterError):
    backend()


@lru_cache(maxsize=256)
def _c_params(params: Params) -> Any:
    backend()
    return ffi.new(
        "bmh_params *",
        (params.seed, params.size, params.repeats == "sum", *grid_range(params.grid)),
    )


def bad_weight(weight: object, position: int | None = None) -> WeightError:
    where = "" if position is None else f" at position {position}"
    return WeightError(f"a weight must be from 0 to {MAX_WEIGHT:.8g}, but is {weight}{where}")


def check_weights(weights: Floats) -> None:
    position = lib.bmh_first_bad_weight(_view(_FLOATS, weights), len(weights))
    if position < len(weights):
        raise bad_weight(weights[position], position)


def _check_memory(status: int) -> None:
    if status == lib.BMH_NO_MEMORY:
        raise MemoryError("not enough memory for the sketch; nothing was changed")


def _total_too_large(where: str) -> WeightError:
    return WeightError(f"an element's total would pass {MAX_WEIGHT:.8g}, the largest weight{where}")


class Core:
    """One sketch's C state. The caller keeps other threads out."""

    __slots__ = ("_size", "_sketch")

    def __init__(self, params: Params) -> None:
        sketch = lib.bmh_sketch_new(_c_params(params))
        if not sketch:
            _check_memory(lib.BMH_NO_MEMORY)
        self._sketch = ffi.gc(sketch, lib.bmh_sketch_free)
        self._size = params.size

    def update(self, ids: Ids, weights: Floats, signature: Floats | None = None) -> None:
        if len(ids) != len(weights) or (signature is not None and len(signature) != self._size):
            raise ValueError("the arrays' lengths do not fit each other")
        status = lib.bmh_sketch_update(
            self._sketch,
            _view(_IDS, ids),
            _view(_FLOATS, weights),
            len(ids),
            ffi.NULL if signature is None else _view(_FLOATS, signature),
        )
        if status:
            _check_memory(status)
            position = lib.bmh_sketch_culprit(self._sketch)
            if status == lib.BMH_BAD_WEIGHT:
                raise bad_weight(weights[position], position)
            raise _total_too_large(f", at position {position}" if len(ids) > 1 else "")

    def consume(self, columns: bytearray) -> None:
        """Apply what `EventBuffer._take` gave. Applying the same buffer again adds nothing."""
        with _view(columns) as events:
            _check_memory(lib.bmh_sketch_consume(self._sketch, events, len(columns) // 16))

    def signature(self) -> Floats:
        signature = np.empty(self._size)
        if status := lib.bmh_sketch_signature(self._sketch, _view(_FLOATS, signature)):
            _check_memory(status)
        return signature

    def save(self) -> tuple[Floats | None, Ids, Floats]:
        entries, has_signature = ffi.new("size_t *"), ffi.new("bool *")
        _check_memory(lib.bmh_sketch_prepare_save(self._sketch, entries, has_signature))
        ids, weights = np.empty(entries[0], np.uint64), np.empty(entries[0])
        signature = np.empty(self._size) if has_signature[0] else None
        lib.bmh_sketch_save(
            self._sketch,
            _view(_IDS, ids),
            _view(_FLOATS, weights),
            ffi.NULL if signature is None else _view(_FLOATS, signature),
        )
        return signature, ids, weights

    def h_max(self) -> float:
        return float(lib.bmh_sketch_h_max(self._sketch))

    def retained(self) -> int:
        return int(lib.bmh_sketch_retained(self._sketch))

    def bytes_held(self) -> int:
        return int(lib.bmh_sketch_bytes(self._sketch))


def text_ids(text: Any, offsets: NDArray[np.int32] | Integers, ids: Ids) -> None:
    """Fill `ids` from an Arrow string array's data buffer and offsets."""
    if offsets.dtype == np.int64:
        hash_texts, c_offsets = lib.bmh_large_text_ids, _view(_INTEGERS, offsets)
    else:
        hash_texts, c_offsets = lib.bmh_text_ids, _view("int32_t[]", offsets)
    hash_texts(_view("uint8_t[]", text), c_offsets, len(ids), _view(_IDS, ids))


def _c_bags(offsets: Integers, ids: Ids, weights: Floats) -> Any:
    """The arrays must outlive the result."""
    ascending = offsets[0] >= 0 and (offsets[:-1] <= offsets[1:]).all()
    if not ascending or offsets[-1] > len(ids) or len(ids) != len(weights):
        raise ValueError("the bags' offsets do not fit their entries")
    columns = _view(_INTEGERS, offsets), _view(_IDS, ids), _view(_FLOATS, weights)
    return ffi.new("bmh_bags *", (len(offsets) - 1, *columns))


def scatter_events(
    cursors: Integers, to_ids: Ids, to_weights: Floats, codes: Integers, ids: Ids, weights: Floats
) -> None:
    """Copy each event to where its code's cursor points. The caller has counted out the room."""
    targets = _view(_INTEGERS, cursors), _view(_IDS, to_ids), _view(_FLOATS, to_weights)
    events = _view(_INTEGERS, codes), _view(_IDS, ids), _view(_FLOATS, weights)
    lib.bmh_bags_scatter(ffi.new("bmh_bags *", (len(cursors), *targets)), *events, len(codes))


def reduce_bags(offsets: Integers, ids: Ids, weights: Floats, sums: bool) -> None:
    """In place; the last offset is the new number of entries."""
    status = lib.bmh_bags_reduce(_c_bags(offsets, ids, weights), sums)
    _check_memory(status)
    if status == lib.BMH_BAD_WEIGHT:
        check_weights(weights)
    if status:
        raise _total_too_large("")


def lower_bags(
    offsets: Integers, ids: Ids, weights: Floats, params: Params, signatures: Floats
) -> None:
    if signatures.shape != (len(offsets) - 1, params.size) or signatures.dtype != np.float64:
        raise ValueError("the signatures do not fit the bags")
    rows = _view(_FLOATS, signatures, require_writable=True)
    status = lib.bmh_bags_lower(_c_bags(offsets, ids, weights), _c_params(params), rows)
    _check_memory(status)
    if status:
        check_weights(weights)
