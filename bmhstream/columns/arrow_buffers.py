"""Move data between Arrow, numpy and lists through buffers.

pyarrow's own conversions (`array`, `scalar`, `to_numpy`) import pandas wherever it is installed,
which takes longer than reading a million rows.
"""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_WITHOUT_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def text_array(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    sized = texts if joined.isascii() else list(map(str.encode, texts))
    return split_bytes(joined.encode(), _ends(sized)).view(pa.string())


def binary_array(values: Sequence[bytes]) -> pa.Array:
    return split_bytes(b"".join(values), _ends(values))


def split_bytes(data: bytes, ends: NDArray[np.intp]) -> pa.Array:
    """A binary array of the data, cut at each of the ends."""
    offsets = np.concatenate([[0], ends], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(ends), buffers).cast(pa.binary())


def value_bytes(values: pa.Array) -> bytes:
    """All the values of a binary array, run together."""
    start, stop = value_offsets(values)[[0, -1]]
    return bytes(values.buffers()[2][start:stop])


def value_offsets(values: pa.Array) -> NDArray[np.int32]:
    if not len(values):
        return np.zeros(1, np.int32)
    return np.frombuffer(values.buffers()[1], np.int32, len(values) + 1, 4 * values.offset)


def _ends(values: Sequence[Sized]) -> NDArray[np.intp]:
    return np.cumsum(np.fromiter(map(len, values), np.intp, len(values)))


def text_scalar(text: str) -> pa.Scalar:
    return text_array([text])[0]


def repeated_text(text: str, count: int) -> pa.DictionaryArray:
    codes = number_array(np.zeros(count, np.int32))
    return pa.DictionaryArray.from_arrays(codes, text_array([text]))


def number_array(numbers: NDArray[Any]) -> pa.Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(numbers))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def is_numeric_type(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def to_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """A column of integers or floats, as a view if it is in one piece. Its nulls hold any value."""
    kind = column.type
    letter = "f" if pa.types.is_floating(kind) else "i" if pa.types.is_signed_integer(kind) else "u"
    dtype = np.dtype(f"{letter}{kind.byte_width}")
    parts = [
        np.frombuffer(chunk.buffers()[1], dtype, len(chunk), chunk.offset * dtype.itemsize)
        for chunk in nonempty_chunks(column)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def nonempty_chunks(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return [chunk for chunk in chunks if len(chunk)]


def decode_array(array: pa.Array) -> pa.Array:
    """The same values without a dictionary, runs or views, which few of Arrow's functions take."""
    if is_encoded(array.type):
        words, codes = words_and_codes(array)
        return words.take(codes)
    return array.cast(_WITHOUT_VIEWS[array.type]) if array.type in _WITHOUT_VIEWS else array


def is_encoded(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind))


def words_and_codes(array: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Of an encoded array: its values, some maybe unused or equal, and each row's place in them."""
    if pa.types.is_dictionary(array.type):
        return decode_array(array.dictionary), array.indices
    rows = np.arange(array.offset, array.offset + len(array))
    runs = to_numpy(array.run_ends).searchsorted(rows, "right")
    return decode_array(array.values), number_array(runs)


def to_mask(array: pa.Array) -> NDArray[np.bool_]:
    """A boolean array, with null as False."""
    flags = to_numpy(array.cast(pa.uint8())).view(np.bool_)
    return flags & to_mask(array.is_valid()) if array.null_count else flags


def byte_lengths(texts: pa.Array) -> NDArray[np.int32]:
    """The lengths in an array of type string or binary. A null's is any number."""
    return np.diff(value_offsets(texts))


def filter_array(array: pa.Array, wanted: NDArray[np.bool_]) -> pa.Array:
    return array.take(number_array(np.flatnonzero(wanted)))
