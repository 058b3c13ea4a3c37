"""The choice of back end, and the conversions to C types and to exceptions that wrappers share."""

import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bmhstream._native import ffi, lib
from bmhstream.errors import ParameterError, WeightError
from bmhstream.params import MAX_WEIGHT, Params, grid_range

Ids = NDArray[np.uint64]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# The offsets, ids and weights of a `Bags`.
BagColumns = tuple[Integers, Ids, Floats]

# `view(IDS, array)` is a C pointer into the array, with no copy.
view = ffi.from_buffer
IDS, FLOATS, INTEGERS = map(ffi.typeof, ("uint64_t[]", "double[]", "int64_t[]"))
BYTES, COUNTS = map(ffi.typeof, ("uint8_t[]", "uint32_t[]"))

_backend: str | None = None


def available_backends() -> list[str]:
    """Return the back ends that this processor can run, fastest first."""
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
    """Return the instruction set in use: "avx512", "avx2" or "portable". All give the same bits."""
    name = _backend or os.environ.get("BMHSTREAM_BACKEND") or available_backends()[0]
    if _backend is None:
        use_backend(name)
    return name


# A bad BMHSTREAM_BACKEND is reported on first use, where the command line can catch the error.
with suppress(ParameterError):
    backend()


def as_c_array(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return a contiguous, aligned array of this type, copying the values only if necessary."""
    array = np.ascontiguousarray(values, dtype)
    return array if array.flags.aligned else array.copy()


@lru_cache(maxsize=256)
def c_params(params: Params) -> Any:
    backend()
    return ffi.new(
        "bmh_params *",
        (params.seed, params.size, params.repeats == "sum", *grid_range(params.grid)),
    )


def c_bags(offsets: Integers, ids: Ids, weights: Floats) -> Any:
    """Return a `bmh_bags` that points into the arrays, which must outlive it.

    Only the last offset is checked, because a C call may touch only a few of many bags.
    """
    if not offsets[-1] <= len(ids) == len(weights):
        raise ValueError("the bags' offsets do not fit their entries")
    columns = view(INTEGERS, offsets), view(IDS, ids), view(FLOATS, weights)
    return ffi.new("bmh_bags *", (len(offsets) - 1, *columns))


def check_offsets(offsets: Integers, length: int) -> None:
    """Raise an error unless the offsets ascend and lie between 0 and `length`."""
    if offsets[0] < 0 or offsets[-1] > length or np.count_nonzero(offsets[1:] < offsets[:-1]):
        raise ValueError("the offsets do not fit their entries")


def check_weights(weights: Floats) -> None:
    """Raise `WeightError` for the first weight that is negative, NaN or too large."""
    position = lib.bmh_first_bad_weight(view(FLOATS, weights), len(weights))
    if position < len(weights):
        raise bad_weight(weights[position], position)


def bad_weight(weight: object, position: int | None = None) -> WeightError:
    where = "" if position is None else f" at position {position}"
    return WeightError(f"a weight must be from 0 to {MAX_WEIGHT:.8g}, but is {weight}{where}")


def check_memory(status: int) -> None:
    if status == lib.BMH_NO_MEMORY:
        raise MemoryError("not enough memory for the sketch; nothing was changed")
