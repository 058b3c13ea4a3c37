"""Arrow columns as ids, weights, times and numbered keys."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream import _core
from bmhstream._core import Floats, Ids, Integers
from bmhstream.columns import plain_columns
from bmhstream.columns.arrow_buffers import (
    decode_array,
    is_encoded,
    is_numeric_type,
    nonempty_chunks,
    number_array,
    text_array,
    to_mask,
    to_numpy,
    value_bytes,
    value_offsets,
    words_and_codes,
)
from bmhstream.columns.plain_columns import are_plain_keys, checked_key, not_text
from bmhstream.columns.time_parsing import parse_times
from bmhstream.columns.unix_times import NO_TIME, UNITS, LocalZone, unix_times

_TEXT_OFFSETS: dict[Any, Any] = {
    pa.string(): np.int32,
    pa.binary(): np.int32,
    pa.large_string(): np.int64,
    pa.large_binary(): np.int64,
}


def from_foreign(values: Any) -> Any:
    """A column of another library, such as pandas or polars; a list if Arrow cannot hold it."""
    # polars would hand over the addresses of its Python objects.
    if str(getattr(values, "dtype", "")) != "Object":
        with suppress(pa.ArrowException, OverflowError):
            is_stream = hasattr(values, "__arrow_c_stream__") and not hasattr(values, "iloc")
            return pa.chunked_array(values) if is_stream else pa.array(values)
    return list(values)


def element_ids(column: Any) -> Ids:
    if is_encoded(column.type):
        # Each word is hashed once. An unfit one is left to the plain way, which names its row.
        with suppress(TypeError):
            return _joined(list(map(_encoded_ids, nonempty_chunks(column))))
    column = _labels(column, "an element")
    if is_numeric_type(column.type):
        return plain_columns.element_ids(to_numpy(column))
    if column.type not in _TEXT_OFFSETS:
        return plain_columns.element_ids(column.to_pylist())
    ids, start = np.empty(len(column), np.uint64), 0
    for chunk in nonempty_chunks(column):
        _, offsets, text = chunk.buffers()
        bounds = np.frombuffer(offsets, _TEXT_OFFSETS[chunk.type], chunk.offset + len(chunk) + 1)
        bounds = _core.as_c_array(bounds[chunk.offset :], bounds.dtype)
        _core.text_ids(text or b"", bounds, ids[start : start + len(chunk)])
        start += len(chunk)
    return ids


def _encoded_ids(array: Any) -> Ids:
    words, codes = words_and_codes(array)
    if len(words) > len(codes) or codes.null_count:
        return element_ids(words.take(codes))
    return element_ids(words).take(to_numpy(codes))


def _joined(parts: list[Ids]) -> Ids:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint64), *parts])


def weights(column: Any) -> Floats:
    column = _decoded(column)
    if column.null_count:
        raise _core.bad_weight("missing", _first_null(column))
    if is_numeric_type(column.type):
        return _core.as_c_array(to_numpy(column), np.float64)
    # Arrow's own cast of decimals does not always give the nearest float; parsing their text does.
    if pa.types.is_decimal(column.type):
        return weights(column.cast(pa.string()).cast(pa.float64()))
    return plain_columns.weights(column.to_pylist())


def read_times(
    column: Any, time_format: str | None = None, zone: LocalZone | None = None
) -> Integers:
    """Read a column of times, with NO_TIME for each that is missing or unreadable.

    The format is for text and numbers. The zone is for dates, text and timestamps that have none.
    """
    parts = [
        _chunk_times(decode_array(chunk), time_format, zone) for chunk in nonempty_chunks(column)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.int64), *parts])


def _chunk_times(array: Any, time_format: str | None, zone: LocalZone | None) -> Integers:
    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_date64(kind):
        times = unix_times(to_numpy(array.view(pa.int64())), getattr(kind, "unit", "ms"))
    elif pa.types.is_date32(kind):
        times = unix_times(to_numpy(array.view(pa.int32())) * 86_400.0, "s")
    elif is_numeric_type(kind) and time_format in (None, *UNITS):
        times = unix_times(to_numpy(array), time_format)
    elif is_numeric_type(kind) or pa.types.is_decimal(kind) or kind in (*_TEXT_OFFSETS, pa.null()):
        texts = array if kind == pa.binary() else format_times(array)
        offsets = value_offsets(texts)
        times = parse_times(value_bytes(texts), offsets - offsets[0], time_format, zone)
    else:
        raise TypeError(f"times must be timestamps, dates, text or Unix times, not {kind}")
    if array.null_count:
        times = np.where(to_mask(array.is_null()), NO_TIME, times)
    if zone is not None and pa.types.is_date(kind):
        return zone.day_starts(times)
    if zone is not None and pa.types.is_timestamp(kind) and kind.tz is None:
        return zone.times(times)
    return times


def format_times(array: Any) -> Any:
    """Times of any type as text that reads as they do."""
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
    return text_array([text * is_valid for text, is_valid in zip(texts, valid, strict=True)])


def key_codes(column: Any) -> tuple[list[str], Integers]:
    if len(column) == 0:
        return [], np.empty(0, np.int64)
    if is_encoded(column.type):
        with suppress(TypeError):
            return _encoded_key_codes(column)
    column = _labels(column, "a key")
    if pa.types.is_floating(column.type):
        column = number_array(plain_columns.whole_numbers(to_numpy(column), "a key"))
    elif not (is_numeric_type(column.type) or column.type in _TEXT_OFFSETS):
        return plain_columns.key_codes(column.to_pylist())
    keys, codes = _numbered(column)
    keys = (keys.cast(pa.string()) if is_numeric_type(keys.type) else keys).to_pylist()
    return keys if are_plain_keys(keys) else list(map(checked_key, keys)), codes


def _encoded_key_codes(column: Any) -> tuple[list[str], Integers]:
    """Each chunk has words of its own, of which only those in use are keys."""
    used_words, places, count = [], [], 0
    for words, codes in map(words_and_codes, nonempty_chunks(column)):
        used, numbers = _numbered(_labels(codes, "a key"))
        used_words.append(words.take(used))
        places.append(numbers + count)
        count += len(used)
    keys, word_codes = key_codes(pa.chunked_array(used_words))
    return keys, word_codes.take(np.concatenate(places))


def _numbered(column: Any) -> tuple[Any, Integers]:
    """The values that occur, and for each row its value's number."""
    # The chunks of an encoded column share one dictionary.
    chunks = nonempty_chunks(column.dictionary_encode())
    codes = np.concatenate([to_numpy(chunk.indices) for chunk in chunks], dtype=np.int64)
    return chunks[-1].dictionary, codes


def _labels(column: Any, noun: str) -> Any:
    """Keys or elements, in a plain type of text or numbers if they have one."""
    column = _decoded(column)
    if column.null_count:
        raise not_text(noun, None, _first_null(column))
    if pa.types.is_fixed_size_binary(column.type):
        return column.cast(pa.large_binary())
    if pa.types.is_decimal(column.type) and column.type.scale == 0:
        return column.cast(pa.string())
    return column


def _decoded(column: Any) -> Any:
    if isinstance(column, pa.ChunkedArray):
        return pa.chunked_array(map(decode_array, column.chunks)) if column.num_chunks else column
    return decode_array(column)


def _first_null(column: Any) -> int:
    return int(to_numpy(column.is_null().cast(pa.uint8())).argmax())
