"""Convert Python values, lists and numpy arrays to element ids, weights and keys.

Keys and elements are together called labels. A label is text, and an integer stands for its
decimal digits. The functions for one value come first, and then those for a whole column.
"""

import numbers
import operator
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal
from itertools import count
from typing import Any, SupportsIndex, TypeGuard

import numpy as np
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.errors import InputError
from bmhstream.params import MAX_WEIGHT

Column = list[Any] | NDArray[Any]

MAX_KEY_BYTES = 4096

# The built-in types come first, as the abstract one is slow to test for.
_NUMBER_TYPES = (float, int, numbers.Real, Decimal, np.bool_)


def element_id(element: object, position: int | None = None) -> int:
    """Return the 64-bit id of an element. `position` is only for the error message."""
    if (number := _core.plain_id(element)) is not None:
        return number
    if isinstance(element, str):
        raise InputError(f"the element {element!r}{at_position(position)} is not valid Unicode")
    if isinstance(element, bytearray | memoryview):
        return element_id(bytes(element))
    if is_integer(element):
        return element_id(str(operator.index(element)))
    raise label_type_error("an element", element, position)


def weight_value(weight: Any, position: int | None = None) -> float:
    """Return a weight as a float, or raise if it is not a number from 0 to MAX_WEIGHT."""
    if not isinstance(weight, _NUMBER_TYPES):
        raise TypeError(f"a weight must be a number, but is {weight!r}{at_position(position)}")
    try:
        value = float(weight)
    except (OverflowError, ValueError):
        raise _core.bad_weight("no finite float", position) from None
    if not 0 <= value <= MAX_WEIGHT:
        raise _core.bad_weight(value, position)
    return value


def checked_key(key: object) -> str:
    """Return a key as a str, or raise if it is empty, too long, or not text or an integer."""
    if type(key) is str and 0 < len(key) <= MAX_KEY_BYTES and key.isascii():
        return key
    if is_integer(key):
        key = str(operator.index(key))
    if not isinstance(key, str | bytes):
        raise label_type_error("a key", key, None)
    try:
        encoded = key if isinstance(key, bytes) else key.encode()
        text = encoded.decode()
    except UnicodeError:
        raise InputError(f"the key {key[:60]!r} is not valid Unicode") from None
    if not encoded:
        raise InputError("a key must not be empty")
    if len(encoded) > MAX_KEY_BYTES:
        raise InputError(
            f"the key that starts {text[:60]!r} has {len(encoded)} bytes; "
            f"the limit is {MAX_KEY_BYTES}"
        )
    return text


def is_integer(value: object) -> TypeGuard[SupportsIndex]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)


def label_type_error(noun: str, value: object, position: int | None) -> TypeError:
    return TypeError(
        f"{noun} must be text or an integer, but is {value!r} ({type(value).__name__})"
        f"{at_position(position)}"
    )


def at_position(position: int | None) -> str:
    return "" if position is None else f" at position {position}"


def element_ids(column: Column) -> Ids:
    if isinstance(column, list):
        return _read_list(column, np.empty(len(column), np.uint64), _core.read_elements, element_id)
    integers = _integer_labels(column, "an element")
    return _core.as_c_array(
        integers.view(np.uint64) if integers.dtype == np.int64 else integers, np.uint64
    )


def weights(column: Column) -> Floats:
    if isinstance(column, list):
        return _read_list(column, np.empty(len(column)), _core.read_weights, weight_value)
    if column.dtype.kind not in "biuf":
        raise TypeError(f"weights must be numbers, not {column.dtype}")
    return _core.as_c_array(column, np.float64)


def _read_list(
    items: list[Any],
    out: NDArray[Any],
    read_in_c: Callable[[list[Any], Any, int], int],
    convert: Callable[[object, int], float],
) -> NDArray[Any]:
    """Fill `out` from the items. C stops at each unusual item, and `convert` takes that one."""
    position = 0
    while (position := read_in_c(items, out, position)) < len(out):
        out[position] = convert(items[position], position)
        position += 1
    return out


def key_codes(column: Column) -> tuple[list[str], Integers]:
    if isinstance(column, list):
        keys = column if are_plain_keys(column) else map(checked_key, column)
        code_of: dict[str, int] = defaultdict(count().__next__)
        codes = np.fromiter(map(code_of.__getitem__, keys), np.int64, len(column))
        return list(code_of), codes
    return _integer_key_codes(_integer_labels(column, "a key"))


def are_plain_keys(keys: list[Any]) -> bool:
    """Check quickly that all are valid ASCII keys, which `checked_key` would return unchanged."""
    if set(map(type, keys)) != {str}:
        return False
    lengths = set(map(len, keys))
    return min(lengths) > 0 and max(lengths) <= MAX_KEY_BYTES and "".join(keys).isascii()


def _integer_key_codes(keys: Any) -> tuple[list[str], Integers]:
    if len(keys) and keys.min() >= 0 and (largest := int(keys.max())) < 4 * len(keys):
        # Dense keys, such as row numbers, need no sort.
        codes = keys.astype(np.int64, copy=False)
        seen = np.bincount(codes) > 0
        distinct = np.flatnonzero(seen)
        if len(distinct) <= largest:
            codes = (np.cumsum(seen) - 1).take(codes)
    else:
        distinct, codes = np.unique(keys, return_inverse=True)
    return list(map(str, distinct.tolist())), codes.astype(np.int64, copy=False)


def _integer_labels(column: NDArray[Any], noun: str) -> NDArray[np.integer[Any]]:
    """Return an array of labels as integers, or raise TypeError for the first that is not one."""
    if column.dtype.kind in "iu":
        return column
    if column.dtype.kind == "f":
        ids, bad = float_ids(column)
    else:
        ids, bad = np.zeros(len(column), np.int64), np.ones(len(column), np.bool_)
    if bad.any():
        position = int(bad.argmax())
        raise label_type_error(noun, column[position].item(), position)
    return ids


def float_ids(floats: NDArray[Any]) -> tuple[Integers, NDArray[np.bool_]]:
    """Convert floats to int64, and return a mask of those that are not exactly an integer.

    Ids come as floats because pandas turns a column of integers into floats if one is missing.
    """
    # From this size on, several integers round to the same float.
    exact_below = 2.0 ** min(np.finfo(floats.dtype).nmant + 1, 63)
    with np.errstate(invalid="ignore"):
        exact = (np.abs(floats) < exact_below) & (floats == np.floor(floats))
        return floats.astype(np.int64), ~exact
