"""One element, weight or key. A key is non-empty text, for which an integer may stand."""

import numbers
import operator
from decimal import Decimal
from typing import Any, SupportsIndex, TypeGuard

import numpy as np

from bmhstream import _core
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
