"""Convert Arrow columns to element ids, weights, numbered keys and times.

`element_ids`, `weights` and `key_codes` have namesakes in `plain_columns`, and `containers` chooses
between the two modules. A column is an `Array` or a `ChunkedArray`.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import plain_columns
from bmhstream.columns.arrow_buffers import (
    OFFSET_TYPES,
    concatenate,
    decimals_to_floats,
    decode_array,
    dictionary_and_indices,
    is_encoded,
    is_numeric_type,
    nonempty_chunks,
    number_array,
    text_array,
    to_mask,
    to_numpy,
    value_bytes,
    value_offsets,
)
from bmhstream.columns.plain_columns import are_plain_keys, checked_key, float_ids, label_type_error
from bmhstream.columns.time_parsing import parse_times
from bmhstream.columns.unix_times import NO_TIME, UNITS, LocalZone, unix_times


def from_foreign(values: Any) -> Any:
    """Convert a column of pandas, polars or the like to Arrow, or to a list if Arrow refuses it."""
    # polars would hand over the addresses of its Python objects.
    if str(getattr(values, "dtype", "")) != "Object":
        with suppress(pa.ArrowException, OverflowError):
            is_stream = hasattr(values, "__arrow_c_stream__") and not hasattr(values, "iloc")
            return pa.chunked_array(values) if is_stream else pa.array(values)
    return list(values)


def label_values(column: Any) -> tuple[Any, NDArray[np.bool_]]:
    """Return a column of keys or elements in a plain type, and a mask of its bad rows.

    Encoded columns are decoded, floats become int64, decimals without a fraction become strings,
    and fixed-size binary becomes binary. Any other type is left as it is. A row is bad if it is
    null, or a float that is not exactly an integer. Its value in the result is arbitrary.
    """
    column = decode_array(column)
    if pa.types.is_floating(column.type):
        ids, bad = float_ids(to_numpy(column))
        return number_array(ids), bad | to_mask(column.is_null()) if column.null_count else bad
    bad = to_mask(column.is_null()) if column.null_count else np.zeros(len(column), np.bool_)
    if pa.types.is_fixed_size_binary(column.type):
        return column.cast(pa.large_binary()), bad
    if pa.types.is_decimal(column.type) and column.type.scale == 0:
        return column.cast(pa.string()), bad
    return column, bad


def _checked_labels(column: Any, noun: str) -> Any:
    """Return the values that `label_values` gives, or raise TypeError if a row is bad."""
    if not column.null_count and (column.type in OFFSET_TYPES or pa.types.is_integer(column.type)):
        return column  # the usual case needs no mask
    values, bad = label_values(column)
    if bad.any():
        column = decode_array(column)
        position = _first_null(column) if column.null_count else int(bad.argmax())
        value = None if column.null_count else to_numpy(column)[position].item()
        raise label_type_error(noun, value, position)
    return values


def _first_null(column: Any) -> int:
    return int(to_mask(column.is_null()).argmax())


def element_ids(column: Any) -> Ids:
    if is_encoded(column.type):
        # Hash each distinct value once. If one is bad, the code below finds the row that has it.
        with suppress(TypeError):
            return concatenate(list(map(_encoded_ids, nonempty_chunks(column))), np.uint64)
    column = _checked_labels(column, "an element")
    if is_numeric_type(column.type):
        return plain_columns.element_ids(to_numpy(column))
    if column.type not in OFFSET_TYPES:
        return plain_columns.element_ids(column.to_pylist())
    ids, start = np.empty(len(column), np.uint64), 0
    for chunk in nonempty_chunks(column):
        offsets = value_offsets(chunk)
        offsets = _core.as_c_array(offsets, offsets.dtype)
        _core.text_ids(chunk.buffers()[2] or b"", offsets, ids[start : start + len(chunk)])
        start += len(chunk)
    return ids


def _encoded_ids(array: Any) -> Ids:
    values, indices = dictionary_and_indices(array)
    if len(values) > len(indices) or indices.null_count:
        return element_ids(values.take(indices))
    return element_ids(values).take(to_numpy(indices))


def weights(column: Any) -> Floats:
    column = decode_array(column)
    if column.null_count:
        raise _core.bad_weight("missing", _first_null(column))
    if pa.types.is_decimal(column.type):
        column = decimals_to_floats(column)
    if is_numeric_type(column.type):
        return _core.as_c_array(to_numpy(column), np.float64)
    return plain_columns.weights(column.to_pylist())


def key_codes(column: Any) -> tuple[list[str], Integers]:
    if len(column) == 0:
        return [], np.empty(0, np.int64)
    if is_encoded(column.type):
        with suppress(TypeError):
            return _encoded_key_codes(column)
    column = _checked_labels(column, "a key")
    if not (is_numeric_type(column.type) or column.type in OFFSET_TYPES):
        return plain_columns.key_codes(column.to_pylist())
    keys, codes = _factorize(column)
    keys = (keys.cast(pa.string()) if is_numeric_type(keys.type) else keys).to_pylist()
    return keys if are_plain_keys(keys) else list(map(checked_key, keys)), codes


def _encoded_key_codes(column: Any) -> tuple[list[str], Integers]:
    # Each chunk has a dictionary of its own, and only the entries that a row uses are keys.
    used_values, row_indexes, count = [], [], 0
    for values, indices in map(dictionary_and_indices, nonempty_chunks(column)):
        used, codes = _factorize(_checked_labels(indices, "a key"))
        used_values.append(values.take(used))
        row_indexes.append(codes + count)
        count += len(used)
    keys, value_codes = key_codes(pa.chunked_array(used_values))
    return keys, value_codes.take(np.concatenate(row_indexes))


def _factorize(column: Any) -> tuple[Any, Integers]:
    """Return the distinct values of a column, and each row's index among them."""
    # The chunks that `dictionary_encode` returns share one dictionary.
    chunks = nonempty_chunks(column.dictionary_encode())
    codes = np.concatenate([to_numpy(chunk.indices) for chunk in chunks], dtype=np.int64)
    return chunks[-1].dictionary, codes


def read_times(
    column: Any, time_format: str | None = None, zone: LocalZone | None = None
) -> Integers:
    """Convert a column to Unix milliseconds, with NO_TIME for each missing or unreadable time.

    `time_format` applies to text and numbers. `zone` applies to dates, and to text and timestamps
    that name no zone of their own.
    """
    chunks = map(decode_array, nonempty_chunks(column))
    return concatenate([_chunk_times(chunk, time_format, zone) for chunk in chunks], np.int64)


def _chunk_times(array: Any, time_format: str | None, zone: LocalZone | None) -> Integers:
    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_date64(kind):
        times = unix_times(to_numpy(array.view(pa.int64())), getattr(kind, "unit", "ms"))
    elif pa.types.is_date32(kind):
        times = unix_times(to_numpy(array.view(pa.int32())) * 86_400.0, "s")
    elif is_numeric_type(kind) and time_format in (None, *UNITS):
        times = unix_times(to_numpy(array), time_format)
    elif is_numeric_type(kind) or pa.types.is_decimal(kind) or kind in (*OFFSET_TYPES, pa.null()):
        texts = array if kind == pa.binary() else format_times(array)
        offsets = value_offsets(texts)
        times = parse_times(value_bytes(texts), offsets - offsets[0], time_format, zone)
    else:
        raise TypeError(f"times must be timestamps, dates, text or Unix times, not {kind}")
    if array.null_count:
        times = np.where(to_mask(array.is_null()), NO_TIME, times)
    if zone is not None and pa.types.is_date(kind):
        return zone.dates_to_utc(times)
    if zone is not None and pa.types.is_timestamp(kind) and kind.tz is None:
        return zone.to_utc(times)
    return times


def format_times(array: Any) -> Any:
    """Convert an array of times of any type to strings that `read_times` reads the same way."""
    if pa.types.is_timestamp(array.type):
        instants = to_numpy(array.view(pa.int64())).view(f"datetime64[{array.type.unit}]")
        zone: Any = "UTC" if array.type.tz else "naive"
        texts = np.datetime_as_string(instants, timezone=zone).tolist()
    elif pa.types.is_floating(array.type):
        # Arrow would write 202401311200.0 with an exponent.
        texts = [repr(number).removesuffix(".0") for number in to_numpy(array).tolist()]
    else:
        return array.cast(pa.string())
    valid = to_mask(array.is_valid()).tolist()
    pairs = zip(texts, valid, strict=True)
    return text_array([text if is_valid else "" for text, is_valid in pairs])
