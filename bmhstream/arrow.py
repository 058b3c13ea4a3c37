"""Arrow columns as numpy arrays. Imported only once an Arrow column has been met.

Values are read straight from the buffers: pyarrow's own conversions import pandas if it is there.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import element_ids as other_element_ids
from bmhstream.columns import not_text, weight_values, whole_numbers

_TEXT_OFFSETS: dict[Any, Any] = {
    pa.string(): np.int32,
    pa.binary(): np.int32,
    pa.large_string(): np.int64,
    pa.large_binary(): np.int64,
}


def from_foreign(values: Any) -> Any:
    """A column of another library, such as a pandas extension array; a list if Arrow refuses it."""
    try:
        return pa.array(values)
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError):
        return list(values)


def element_ids(column: Any) -> Ids:
    _refuse_nulls(column, "an element")
    if is_number(column.type):
        return other_element_ids(numbers(column))
    ids = np.empty(len(column), np.uint64)
    start = 0
    for chunk in _chunks(column):
        _fill_ids(chunk, ids[start : start + len(chunk)])
        start += len(chunk)
    return ids


def _fill_ids(array: Any, ids: Ids) -> None:
    kind = array.type
    if kind in _TEXT_OFFSETS:
        _, offsets, text = array.buffers()
        bounds = np.frombuffer(offsets, _TEXT_OFFSETS[kind], array.offset + len(array) + 1)
        _core.text_ids(text or b"", _core.plain(bounds[array.offset :], bounds.dtype), ids)
    elif kind in (pa.string_view(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        _fill_ids(array.cast(pa.large_binary()), ids)
    elif pa.types.is_dictionary(kind):
        words = array.dictionary
        # Unused words may be many, or unfit to be elements.
        if len(words) <= len(array) and words.type in _TEXT_OFFSETS and not words.null_count:
            ids[:] = element_ids(words)[numbers(array.indices)]
        else:
            ids[:] = element_ids(array.dictionary_decode())
    elif pa.types.is_decimal(kind) and kind.scale == 0:
        _fill_ids(array.cast(pa.string()), ids)
    else:
        ids[:] = other_element_ids(array.to_pylist())


def weight_column(column: Any) -> Floats:
    if column.null_count:
        raise _core.bad_weight("missing", _first_null(column))
    if is_number(column.type):
        return _core.plain(numbers(column), np.float64)
    # Arrow's own cast of decimals does not always give the nearest float; parsing their text does.
    if pa.types.is_decimal(column.type):
        return weight_column(column.cast(pa.string()).cast(pa.float64()))
    return weight_values(column.to_pylist(), len(column))


def distinct_keys(column: Any) -> tuple[list[Any], Integers]:
    """The values that occur, and for each row its value's number."""
    _refuse_nulls(column, "a key")
    if len(column) == 0:
        return [], np.empty(0, np.int64)
    if pa.types.is_dictionary(column.type):
        if isinstance(column, pa.ChunkedArray):
            column = column.unify_dictionaries().combine_chunks()
        used, codes = distinct_keys(column.indices)
        words = column.dictionary.take(_as_arrow(np.array(used, np.int64)))
        keys, word_codes = distinct_keys(words)
        return keys, word_codes[codes]
    if pa.types.is_floating(column.type):
        column = _as_arrow(whole_numbers(numbers(column), "a key"))
    elif pa.types.is_decimal(column.type) and column.type.scale == 0:
        column = column.cast(pa.string())
    elif pa.types.is_nested(column.type):
        raise not_text("a key", column[0].as_py(), 0)
    # The chunks of an encoded column share one dictionary.
    chunks = _chunks(column.dictionary_encode())
    codes = np.concatenate([numbers(chunk.indices) for chunk in chunks], dtype=np.int64)
    return chunks[-1].dictionary.to_pylist(), codes


def is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def numbers(column: Any) -> NDArray[Any]:
    """A column of integers or floats without nulls."""
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    dtype = np.dtype(f"{letter}{kind.byte_width}")
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
        for chunk in _chunks(column)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def _as_arrow(values: NDArray[Any]) -> Any:
    return pa.Array.from_buffers(
        pa.int64(), len(values), [None, pa.py_buffer(np.ascontiguousarray(values, np.int64))]
    )


def _chunks(column: Any) -> list[Any]:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return [chunk for chunk in chunks if len(chunk)]


def _first_null(column: Any) -> int:
    return int(numbers(column.is_null().cast(pa.uint8())).argmax())


def _refuse_nulls(column: Any, noun: str) -> None:
    if column.null_count:
        raise not_text(noun, None, _first_null(column))
