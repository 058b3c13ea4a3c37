"""Lists and numpy arrays as ids, weights and numbered keys."""

from collections import defaultdict
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns.single_values import (
    are_plain_keys,
    checked_key,
    element_id,
    not_text,
    weight_value,
)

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
