"""The records of a JSON file, each with its own spelling and spaces."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import binary_array, byte_lengths, filter_array, split_bytes
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import quote_names
from bmhstream.readers.decoded_records import Undecodable, field_names, field_path, field_value
from bmhstream.readers.events import Origin
from bmhstream.readers.json_reader import decode_json, json_rows, split_json, trim_records
from bmhstream.readers.options import Fields
from bmhstream.readers.record_blocks import (
    WRITTEN_RECORDS,
    FileFormat,
    RecordBlock,
    RecordOptions,
    Records,
    written_records,
)
from bmhstream.readers.text_window import TextWindow, count_line_ends

_FORMATS = {
    "array": FileFormat("a JSON array", head=b"[", separator=b",", tail=b"\n]\n"),
    "objects": FileFormat("JSON objects"),
    "lines": FileFormat("JSON Lines"),
}


class _RecordError(Exception):
    """`args[0]` says why."""


def json_blocks(window: TextWindow, request: RecordOptions) -> Records:
    style, blocks = split_json(window)

    def unfinished() -> Iterator[Callable[[], RecordBlock]]:
        for data, ends in blocks:
            start = window.name, window.line
            yield partial(_block, split_bytes(data, ends), style, request.fields, start)

    return _FORMATS[style], unfinished()


def _block(spans: pa.Array, style: str, fields: Fields, start: tuple[str, int]) -> RecordBlock:
    bare = trim_records(spans)
    is_filled = byte_lengths(bare) > 0
    records = _as_written(_only(spans, is_filled), style)
    if len(records):
        rows = json_rows(_only(bare, is_filled), fields, lambda _: Origin("", ""))
        texts, keys = rows.columns["element"], rows.columns.get("key")
        if not rows.errors and texts.type == pa.string():
            return RecordBlock(records, texts, [] if keys is None else keys.to_pylist())

    # A missing text is a fault to `ingest`, but not here.
    pieces, filled = spans.to_pylist(), np.flatnonzero(is_filled).tolist()
    found: dict[str, list[Any]] = {"element": [], "key": []}
    absent: dict[str, str] = {}
    for index in filled:
        try:
            record = _decoded(pieces[index])
            if index == filled[0]:
                absent = {role: _no_field(fields, role, record) for role in fields.columns()}
            for role, name in fields.columns().items():
                path = field_path(record, name)
                if path is not None:
                    absent.pop(role, None)
                value = None if path is None else field_value(record, path)
                found[role].append(_text(value, pieces[index]) if role == "element" else value)
        except _RecordError as error:
            before = b"".join(pieces[: index + 1]).removesuffix(pieces[index].lstrip())
            line = start[1] + count_line_ends(before)
            raise InputError(f"{start[0]}, line {line}: {error.args[0]}") from None
    return RecordBlock(records, binary_array(found["element"]), found["key"], absent)


def _only(spans: pa.Array, wanted: NDArray[np.bool_]) -> pa.Array:
    """Most blocks of lines end in an empty span, which is left out without a copy."""
    count = int(np.count_nonzero(wanted))
    return spans[:count] if wanted[:count].all() else filter_array(spans, wanted)


def _as_written(spans: pa.Array, style: str) -> pa.RecordBatch:
    if style == "array":
        return written_records([piece.rstrip() for piece in spans.to_pylist()])
    if style == "objects":
        return written_records([piece.lstrip() + b"\n" for piece in spans.to_pylist()])
    if len(spans) and not spans[-1].as_py().endswith((b"\n", b"\r")):
        return written_records([*spans[:-1].to_pylist(), spans[-1].as_py() + b"\n"])
    return pa.record_batch([spans], WRITTEN_RECORDS)


def _decoded(piece: bytes) -> dict[str, Any]:
    record = decode_json(piece.strip())
    if isinstance(record, Undecodable):
        raise _RecordError(record.reason)
    if not isinstance(record, dict):
        raise _RecordError("the record is not an object with fields")
    return record


def _text(value: Any, piece: bytes) -> bytes:
    # pandas and Python write a missing value as NaN.
    if value is None or value != value:
        return b""
    if isinstance(value, list | dict | bool):
        raise _RecordError("the text is no string; name a field with text by --text-column")
    try:
        piece.decode()
    except UnicodeDecodeError:
        raise _RecordError("the record is not valid UTF-8; name the --encoding") from None
    return str(value).encode(errors="replace")  # JSON can spell half of a surrogate pair


def _no_field(fields: Fields, role: str, record: dict[str, Any]) -> str:
    return (
        f"no record has a field {fields.columns()[role]!r}; the first has "
        f"{quote_names(list(field_names(record)))}. Name the field with {fields.option(role)}"
    )
