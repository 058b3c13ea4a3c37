"""Elements and weights, in whatever container they come, as arrays of ids and floats."""

import numbers
import operator
import sys
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, SupportsIndex, TypeGuard

import numpy as np
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids
from bmhstream.errors import InputError, WeightError
from bmhstream.params import MAX_WEIGHT

# The built-in types come first, as the abstract one is slow to test for.
_NUMBERS = (float, int, numbers.Real, Decimal, np.bool_)
_UINT64, _INT64, _FLOAT64 = np.dtype(np.uint64), np.dtype(np.int64), np.dtype(np.float64)


def element_id(element: object, position: int | None = None) -> int:
    if (number := _core.plain_id(element)) is not None:
        return number
    if isinstance(element, str):
        raise InputError(f"the element {element!r}{_at(position)} is not valid Unicode")
    if isinstance(element, bytearray | memoryview):
        return element_id(bytes(element))
    if is_integer(element):
        return element_id(str(operator.index(element)))
    raise not_text("an element", element, position)


def is_integer(value: object) -> TypeGuard[SupportsIndex]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)


def weight_value(weight: Any, position: int | None = None) -> float:
    if not isinstance(weight, _NUMBERS):
        raise TypeError(f"a weight must be a number, but is {weight!r}{_at(position)}")
    try:
        value = float(weight)
    except (OverflowError, ValueError):
        raise _core.bad_weight("no finite float", position) from None
    if not 0 <= value <= MAX_WEIGHT:
        raise _core.bad_weight(value, position)
    return value


def event_columns(elements: Any, weights: Any) -> tuple[Ids, Floats]:
    """What `update` takes, as columns. The weights' range is left for the core to check."""
    # Arrays that C can read as they are. For a small bag the general way costs as much as the core.
    if (
        type(elements) is type(weights) is np.ndarray
        and weights.dtype is _FLOAT64
        and ((kind := elements.dtype) is _UINT64 or kind is _INT64)
        and elements.strides == weights.strides == (8,)
        and len(elements) == len(weights)
        and elements.flags.aligned
        and weights.flags.aligned
    ):
        return elements if kind is _UINT64 else elements.view(_UINT64), weights
    if isinstance(elements, Mapping):
        if weights is not None:
            raise TypeError("a mapping holds its own weights, so pass no others")
        elements, weights = list(elements.keys()), list(elements.values())
    ids = element_ids(elements)
    return ids, _weight_column(weights, len(ids))


def element_ids(elements: Any) -> Ids:
    column = as_column(elements, "elements")
    if isinstance(column, list):
        return _read_list(column, np.empty(len(column), np.uint64), _core.read_elements, element_id)
    if isinstance(column, np.ndarray):
        integers = whole_numbers(column, "an element")
        return _core.plain(
            integers.view(_UINT64) if integers.dtype == _INT64 else integers, _UINT64
        )
    from bmhstream import arrow

    return arrow.element_ids(column)


def weight_values(weights: Any, count: int) -> Floats:
    values = _weight_column(weights, count)
    _core.check_weights(values)
    return values


def _weight_column(weights: Any, count: int) -> Floats:
    values: Floats
    if weights is None:
        return np.ones(count)
    if isinstance(column := as_column(weights, "weights"), list):
        values = _read_list(column, np.empty(len(column)), _core.read_weights, weight_value)
    elif isinstance(column, np.ndarray):
        if column.dtype.kind not in "biuf":
            raise TypeError(f"weights must be numbers, not {column.dtype}")
        values = _core.plain(column, np.float64)
    else:
        from bmhstream import arrow

        values = arrow.weight_column(column)
    if len(values) != count:
        raise WeightError(f"there are {count} elements but {len(values)} weights")
    return values


def as_column(values: Any, name: str) -> Any:
    """A list, a one-dimensional numpy array that holds no text or objects, or an Arrow array."""
    if type(values) is list:
        return values
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "iuf":
        return values
    if isinstance(values, str | bytes | bytearray) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a collection, not a single {type(values).__name__}")
    if getattr(values, "ndim", 1) != 1:
        raise TypeError(f"{name} must have one dimension, not {values.ndim}")
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow and isinstance(values, pyarrow.Array | pyarrow.ChunkedArray):
        return values
    if type(values) is not np.ndarray and hasattr(values, "mask") and np.ma.is_masked(values):
        return values.tolist()
    if isinstance(getattr(values, "dtype", None), np.dtype):
        array = np.asarray(values)
        return array.tolist() if array.dtype.kind in "OSTU" else array
    if hasattr(values, "dtype") and hasattr(values, "__array__"):
        from bmhstream import arrow

        return arrow.from_foreign(values)
    return list(values)


def whole_numbers(column: NDArray[Any], noun: str) -> NDArray[np.integer[Any]]:
    """Integers as they are, and floats that hold integers exactly, as pandas makes of ids."""
    if column.dtype.kind in "iu":
        return column
    if column.dtype.kind == "f":
        # From here on, a float may stand for several integers.
        exact_below = 2.0 ** min(np.finfo(column.dtype).nmant + 1, 63)
        whole = (np.abs(column) < exact_below) & (column == np.floor(column))
    else:
        whole = np.zeros(len(column), bool)
    if not whole.all():
        position = int(whole.argmin())
        raise not_text(noun, column[position].item(), position)
    return column.astype(np.int64)


def not_text(noun: str, value: object, position: int | None) -> TypeError:
    return TypeError(
        f"{noun} must be text or an integer, but is {value!r} ({type(value).__name__})"
        f"{_at(position)}"
    )


def _at(position: int | None) -> str:
    return "" if position is None else f" at position {position}"


def _read_list(
    items: list[Any],
    out: NDArray[Any],
    read_plain: Callable[[list[Any], Any, int], int],
    convert: Callable[[object, int], float],
) -> NDArray[Any]:
    position = 0
    while (position := read_plain(items, out, position)) < len(out):
        out[position] = convert(items[position], position)
        position += 1
    return out
