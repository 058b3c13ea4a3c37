"""JSON records to rows: through pyarrow where all have one shape, and one by one where not."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from bmhstream.events.arrays import binary_array, bytes_of, flags_of, numbers_of
from bmhstream.events.limits import MAX_JSON_DEPTH
from bmhstream.events.names import plain_name
from bmhstream.events.numbers import NumberReader
from bmhstream.events.options import DecimalMark, Fields
from bmhstream.events.records import (
    FieldPath,
    Undecodable,
    field_path,
    field_value,
    label_column,
    record_rows,
)
from bmhstream.events.rows import Events, Faults, Origin, Rows
from bmhstream.events.validation import checked_events

TOO_DEEP = f"JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_decode = json.JSONDecoder().decode


def events_from_json(
    messages: Sequence[bytes],
    fields: Fields,
    origin: Callable[[int], Origin],
    *,
    keys: Sequence[Any] | None = None,
    decimal: DecimalMark | None = None,
) -> Events:
    """As `events_from_records`, from messages that hold one JSON object each."""
    rows = json_rows(trimmed(binary_array(messages)), fields, origin, keys)
    return checked_events(rows, fields, NumberReader(decimal, infer=False))


def trimmed(texts: pa.Array) -> pa.Array:
    return pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())


def json_rows(
    texts: pa.Array,
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
) -> Rows:
    """`texts` is a binary array with one trimmed record in each entry."""
    names = fields.columns()
    given_keys = keys if "key" in names else None
    if given_keys is not None:
        del names["key"]
    columns = _arrow_columns(texts, names, fields) if _are_shallow_objects(texts) else None
    if columns is None:
        return record_rows(list(map(decoded_json, texts.to_pylist())), fields, origin, keys)
    faults: Faults = {}
    if given_keys is not None:
        columns["key"] = label_column(given_keys, "key", faults)
    return Rows(columns, faults, origin)


def decoded_json(text: bytes) -> Any:
    """The record, or an `Undecodable`. Stray bytes spoil only a field that is used."""
    if len(text) > MAX_JSON_DEPTH and _is_too_deep(text):
        return Undecodable(TOO_DEEP)
    try:
        return _decode(text.decode(errors="surrogateescape").removeprefix("\ufeff"))
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        return Undecodable(f"broken JSON ({cause} at character {error.pos + 1})")
    except ValueError:
        return Undecodable("broken JSON (a number has thousands of digits)")


def _is_too_deep(text: bytes) -> bool:
    if text.count(b"[") + text.count(b"{") <= MAX_JSON_DEPTH:
        return False
    steps = _STRING.sub(b"", text).translate(_DEPTH_STEPS, _NOT_BRACKETS)
    depths = np.cumsum(np.frombuffer(steps, np.int8), dtype=np.int32)
    return bool(depths.max(initial=0) > MAX_JSON_DEPTH)


def _are_shallow_objects(texts: pa.Array) -> bool:
    """pyarrow sees the records run together, so each must plainly be one."""
    if not len(texts):
        return False
    if not flags_of(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).all():
        return False
    long = np.flatnonzero(numbers_of(pc.binary_length(texts), np.int32) > 2 * MAX_JSON_DEPTH)
    return not any(_is_too_deep(texts[index].as_py()) for index in long.tolist())


def _arrow_columns(
    texts: pa.Array, names: dict[str, str], fields: Fields
) -> dict[str, pa.Array] | None:
    """None unless every record has its fields where the first has them, and of those types."""
    first, data = decoded_json(texts[0].as_py()), bytes_of(texts)
    paths = {}
    for role, name in names.items():
        if (path := field_path(first, name)) is not None:
            paths[role] = path
        elif not fields.is_optional(role) or plain_name(name).encode() in data.lower():
            return None
    # One field in two roles would need two types, and a name in another case may yield to an exact
    # one in a later record.
    inexact = [names[role] for role, path in paths.items() if ".".join(path) != names[role]]
    if len(set(paths.values())) < len(paths) or any(
        f'"{name}"'.encode() in data for name in inexact
    ):
        return None
    for integer in (pa.int64(), pa.uint64()):
        types = {
            path: _arrow_type(role, field_value(first, path), integer)
            for role, path in paths.items()
        }
        table = _parsed(data, types)
        if table is not None and table.num_rows == len(texts):
            columns = {role: nested_column(table, path) for role, path in paths.items()}
            return columns if all(map(_is_whole, columns.values())) else None
    return None


def _arrow_type(role: str, value: Any, integer: pa.DataType) -> pa.DataType:
    if isinstance(value, str):
        return pa.string()
    return pa.float64() if role == "weight" else integer


def _parsed(data: bytes, types: dict[FieldPath, pa.DataType]) -> pa.Table | None:
    try:
        parse = arrow_json.ParseOptions(
            explicit_schema=pa.schema(_members(types)),
            newlines_in_values=True,
            unexpected_field_behavior="ignore",
        )
        read = arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        return arrow_json.read_json(pa.BufferReader(data), read, parse)
    except (pa.ArrowInvalid, UnicodeError):
        return None


def _members(types: dict[FieldPath, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    members = []
    for name in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == name}
        members.append((name, inner[()] if () in inner else pa.struct(_members(inner))))
    return members


def nested_column(table: pa.Table, path: FieldPath) -> pa.Array:
    column = table[path[0]].combine_chunks()
    for name in path[1:]:
        if not pa.types.is_struct(column.type):
            return pa.nulls(len(column))
        column = pc.struct_field(column, column.type.get_field_index(name))
    return column


def _is_whole(column: pa.Array) -> bool:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return not column.null_count
