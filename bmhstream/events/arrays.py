"""Move data between Arrow, numpy and lists through buffers.

pyarrow's own conversions (`array`, `scalar`, `to_numpy`) import pandas wherever it is installed,
which takes longer than reading a million rows.
"""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


def text_array(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    sized = texts if joined.isascii() else list(map(str.encode, texts))
    return spans_of(joined.encode(), _ends(sized)).view(pa.string())


def binary_array(values: Sequence[bytes]) -> pa.Array:
    return spans_of(b"".join(values), _ends(values))


def spans_of(data: bytes, ends: NDArray[np.intp]) -> pa.Array:
    """A binary array of the data, cut at each of the ends."""
    offsets = np.concatenate([[0], ends], dtype=np.int64)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(ends), buffers).cast(pa.binary())


def bytes_of(values: pa.Array) -> bytes:
    """All the values of a binary array, run together."""
    _, offsets, data = values.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[values.offset, values.offset + len(values)]]
    return bytes(data[start:stop])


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


def numbers_of(array: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """A view of an array of that very type. Its nulls hold any value."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def flags_of(array: pa.Array) -> NDArray[np.bool_]:
    """A boolean array, with null as False."""
    definite = pc.and_kleene(array, array.is_valid()) if array.null_count else array
    return numbers_of(definite.cast(pa.uint8()), np.uint8).view(np.bool_)


def byte_lengths(texts: pa.Array) -> NDArray[np.int32]:
    """The lengths in an array of type string that has no nulls."""
    return numbers_of(pc.binary_length(texts), np.int32)


def selected(array: pa.Array, wanted: NDArray[np.bool_]) -> pa.Array:
    return array.take(number_array(np.flatnonzero(wanted)))
