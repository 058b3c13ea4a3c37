"""One element, weight or key. A key is non-empty text, for which an integer may stand."""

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

MAX_KEY_BYTES = 4096

# The built-in types come first, as the abstract one is slow to test for.
_NUMBERS = (float, int, numbers.Real, Decimal, np.bool_)


def element_id(element: object, position: int | None = None) -> int:
    if (number := _core.plain_id(element)) is not None:
        return number
    if isinstance(element, str):
        raise InputError(f"the element {element!r}{at_position(position)} is not valid Unicode")
    if isinstance(element, bytearray | memoryview):
        return element_id(bytes(element))
    if is_integer(element):
        return element_id(str(operator.index(element)))
    raise not_text("an element", element, position)


def weight_value(weight: Any, position: int | None = None) -> float:
    if not isinstance(weight, _NUMBERS):
        raise TypeError(f"a weight must be a number, but is {weight!r}{at_position(position)}")
    try:
        value = float(weight)
    except (OverflowError, ValueError):
        raise _core.bad_weight("no finite float", position) from None
    if not 0 <= value <= MAX_WEIGHT:
        raise _core.bad_weight(value, position)
    return value


def are_plain_keys(keys: list[Any]) -> bool:
    """Whether `checked_key` would return them as they are. Many times as fast as asking it."""
    if set(map(type, keys)) != {str}:
        return False
    lengths = set(map(len, keys))
    return min(lengths) > 0 and max(lengths) <= MAX_KEY_BYTES and "".join(keys).isascii()


def checked_key(key: object) -> str:
    if type(key) is str and 0 < len(key) <= MAX_KEY_BYTES and key.isascii():
        return key
    if is_integer(key):
        key = str(operator.index(key))
    if not isinstance(key, str | bytes):
        raise not_text("a key", key, None)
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


def not_text(noun: str, value: object, position: int | None) -> TypeError:
    return TypeError(
        f"{noun} must be text or an integer, but is {value!r} ({type(value).__name__})"
        f"{at_position(position)}"
    )


def at_position(position: int | None) -> str:
    return "" if position is None else f" at position {position}"


# Lists and numpy arrays as ids, weights and numbered keys.


Column = list[Any] | NDArray[Any]


def element_ids(column: Column) -> Ids:
    if isinstance(column, list):
        return _read_list(column, np.empty(len(column), np.uint64), _core.read_elements, element_id)
    integers = whole_numbers(column, "an element")
    return _core.as_c_array(
        integers.view(np.uint64) if integers.dtype == np.int64 else integers, np.uint64
    )


def weights(column: Column) -> Floats:
    if isinstance(column, list):
        return _read_list(column, np.empty(len(column)), _core.read_weights, weight_value)
    if column.dtype.kind not in "biuf":
        raise TypeError(f"weights must be numbers, not {column.dtype}")
    return _core.as_c_array(column, np.float64)


def key_codes(column: Column) -> tuple[list[str], Integers]:
    if isinstance(column, list):
        keys = column if are_plain_keys(column) else map(checked_key, column)
        numbered: dict[str, int] = defaultdict(count().__next__)
        codes = np.fromiter(map(numbered.__getitem__, keys), np.int64, len(column))
        return list(numbered), codes
    return _integer_key_codes(whole_numbers(column, "a key"))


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
