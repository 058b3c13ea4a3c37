"""Keys: non-empty text, for which an integer may stand."""

import operator
from typing import Any

import numpy as np

from bmhstream._core import Integers
from bmhstream.columns import as_column, is_integer, not_text, whole_numbers
from bmhstream.errors import InputError

MAX_KEY_BYTES = 4096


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


def key_codes(keys: Any) -> tuple[list[str], Integers]:
    """The distinct keys, and for each row the number of its key."""
    column = as_column(keys, "keys")
    if isinstance(column, list):
        numbered: dict[str, int] = {}
        codes = [numbered.setdefault(checked_key(key), len(numbered)) for key in column]
        return list(numbered), np.array(codes, np.int64)
    if isinstance(column, np.ndarray):
        return _integer_key_codes(whole_numbers(column, "a key"))
    from bmhstream import arrow

    distinct, arrow_codes = arrow.distinct_keys(column)
    return [checked_key(key) for key in distinct], arrow_codes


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
