"""Texts, in whatever container they come, as bytes and offsets."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream._core.words import Texts
from bmhstream.columns.arrow_buffers import nonempty_chunks, to_mask

_NARROW = (pa.string(), pa.binary())
_WIDE = (pa.large_string(), pa.large_binary())
_TEXTS_AT_A_TIME = 1024


def holds_text(kind: pa.DataType) -> bool:
    """Binary counts, as older Parquet writers do not mark their strings."""
    if pa.types.is_dictionary(kind):
        return holds_text(kind.value_type)
    return kind in (*_NARROW, *_WIDE, pa.string_view(), pa.binary_view(), pa.null())


def text_chunks(texts: Any) -> Iterator[Texts]:
    """A missing text is empty."""
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable):
        raise TypeError(f"texts must be a list or a column, not a {type(texts).__name__}")
    if hasattr(texts, "columns") or getattr(texts, "ndim", 1) != 1:
        raise TypeError("texts must be one column, not a table")
    if hasattr(texts, "to_arrow"):
        texts = texts.to_arrow()
    if not isinstance(texts, pa.Array | pa.ChunkedArray):
        numbered = enumerate(texts)
        while some := [_encoded(*entry) for entry in islice(numbered, _TEXTS_AT_A_TIME)]:
            yield pack_texts(some)
    elif holds_text(texts.type):
        yield from map(_buffers, nonempty_chunks(texts))
    else:
        raise TypeError(f"texts must be strings, not {texts.type}")


def pack_texts(texts: Sequence[bytes]) -> Texts:
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    return Texts(offsets, np.frombuffer(b"".join(texts), np.uint8))


def text_at(texts: Texts, row: int) -> bytes:
    return texts.data[texts.offsets[row] : texts.offsets[row + 1]].tobytes()


def spliced(texts: Texts, rows: list[int], others: Texts) -> Texts:
    """With the other texts in the places of these ascending rows."""
    sizes = np.diff(texts.offsets, prepend=0)
    sizes[1:][rows] = np.diff(others.offsets)
    pieces = np.split(texts.data, [texts.offsets[row + end] for row in rows for end in (0, 1)])
    pieces[1::2] = np.split(others.data, others.offsets[1:-1])
    return Texts(np.cumsum(sizes), np.concatenate(pieces))


def _encoded(position: int, text: Any) -> bytes:
    if isinstance(text, str):
        return text.encode(errors="replace")  # half of a surrogate pair is no part of a word
    if isinstance(text, bytes):
        return text
    # pandas marks a gap with NaN or its NA.
    if text is None or str(text) in ("nan", "<NA>"):
        return b""
    raise TypeError(f"a text must be a str, but is {type(text).__name__} at position {position}")


def _buffers(array: pa.Array) -> Texts:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary.cast(pa.large_binary()).take(array.indices)
    if array.type not in (*_NARROW, *_WIDE):
        array = array.cast(pa.large_binary())
    _, bounds, data = array.buffers()
    width = np.int32 if array.type in _NARROW else np.int64
    offsets = np.frombuffer(bounds, width, array.offset + len(array) + 1)[array.offset :]
    texts = Texts(offsets.astype(np.int64), np.frombuffer(data or b"", np.uint8))
    if array.null_count and np.diff(offsets)[to_mask(array.is_null())].any():
        return pack_texts([_encoded(*entry) for entry in enumerate(array.to_pylist())])
    return texts
