"""Move data between Arrow, numpy and lists by way of their buffers.

pyarrow's own conversions (`pa.array`, `pa.scalar`, `Array.to_numpy`) import pandas wherever it is
installed, which takes longer than reading a million rows.
"""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

# A column of type null has only missing values, so it passes for a column of strings.
STRING_TYPES = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
BINARY_TYPES = (pa.binary(), pa.large_binary(), pa.binary_view())
# The types that keep all their values in one buffer, and the type of their offsets into it.
OFFSET_TYPES: dict[pa.DataType, np.dtype[Any]] = {
    pa.string(): np.dtype(np.int32),
    pa.binary(): np.dtype(np.int32),
    pa.large_string(): np.dtype(np.int64),
    pa.large_binary(): np.dtype(np.int64),
}

_VIEW_REPLACEMENTS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def text_array(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    sized = texts if joined.isascii() else list(map(str.encode, texts))
    return split_bytes(joined.encode(), _end_offsets(sized)).view(pa.string())


def binary_array(values: Sequence[bytes]) -> pa.Array:
    return split_bytes(b"".join(values), _end_offsets(values))


def _end_offsets(values: Sequence[Sized]) -> NDArray[np.intp]:
    return np.cumsum(np.fromiter(map(len, values), np.intp, len(values)))


def split_bytes(data: bytes, ends: NDArray[np.intp]) -> pa.Array:
    """Return a binary array whose values are the pieces of `data` that end at these offsets."""
    offsets = np.concatenate([[0], ends], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(ends), buffers).cast(pa.binary())


def text_scalar(text: str) -> pa.Scalar:
    return text_array([text])[0]


def repeated_text(text: str, count: int) -> pa.DictionaryArray:
    codes = number_array(np.zeros(count, np.int32))
    return pa.DictionaryArray.from_arrays(codes, text_array([text]))


def number_array(numbers: NDArray[Any]) -> pa.Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(numbers))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def to_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """Return a column of integers or floats as a numpy array. A null gives an arbitrary number.

    A column of one chunk is not copied.
    """
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    dtype = np.dtype(f"{letter}{kind.byte_width}")
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
        for chunk in nonempty_chunks(column)
    ]
    return concatenate(parts, dtype)


def concatenate(parts: list[NDArray[Any]], dtype: Any) -> NDArray[Any]:
    """Join any number of numpy arrays. A single array is returned without a copy."""
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def to_mask(column: pa.Array | pa.ChunkedArray) -> NDArray[np.bool_]:
    """Return a boolean column as a numpy array. A null gives False."""
    mask = to_numpy(column.cast(pa.uint8())).view(np.bool_)
    return mask & to_mask(column.is_valid()) if column.null_count else mask


def value_offsets(array: pa.Array) -> NDArray[Any]:
    """Return the `len(array) + 1` offsets that bound the values of a string or binary array."""
    dtype = OFFSET_TYPES[array.type]
    if not len(array):
        return np.zeros(1, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array) + 1, array.offset * dtype.itemsize)


def value_bytes(array: pa.Array) -> bytes:
    """Return all the values of a string or binary array, concatenated."""
    start, stop = value_offsets(array)[[0, -1]]
    return bytes(array.buffers()[2][start:stop])


def byte_lengths(array: pa.Array) -> NDArray[np.int32]:
    """Return the length of each value of a string or binary array. That of a null is arbitrary."""
    return np.diff(value_offsets(array))


def filter_array(array: pa.Array, mask: NDArray[np.bool_]) -> pa.Array:
    return array.take(number_array(np.flatnonzero(mask)))


def nonempty_chunks(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return [chunk for chunk in chunks if len(chunk)]


def is_numeric_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def is_encoded(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind))


def decode_array(array: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Undo dictionary, run-end and view encoding, which few of Arrow's functions accept."""
    if isinstance(array, pa.ChunkedArray):
        return pa.chunked_array(map(decode_array, array.chunks)) if array.num_chunks else array
    if is_encoded(array.type):
        values, indices = dictionary_and_indices(array)
        return values.take(indices)
    return array.cast(_VIEW_REPLACEMENTS[array.type]) if array.type in _VIEW_REPLACEMENTS else array


def dictionary_and_indices(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the values of a dictionary or run-end encoded array, and each row's index in them.

    Some of the values may be unused, and some may be equal.
    """
    if pa.types.is_dictionary(array.type):
        return decode_array(array.dictionary), array.indices
    rows = np.arange(array.offset, array.offset + len(array))
    runs = to_numpy(array.run_ends).searchsorted(rows, "right")
    return decode_array(array.values), number_array(runs)


def decimals_to_floats(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return the nearest float64 to each decimal, as reading it from a CSV file would."""
    # Arrow's direct cast does not always give the nearest float, but its parser does.
    return column.cast(pa.string()).cast(pa.float64())
