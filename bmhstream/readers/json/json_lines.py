"""JSON records to rows: through pyarrow where all have one shape, and one by one where not."""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from bmhstream.columns.arrow_buffers import byte_lengths, to_mask, value_bytes
from bmhstream.events.column_names import column_at, normalized_name
from bmhstream.events.decoded_records import (
    Undecodable,
    label_column,
    record_rows,
)
from bmhstream.events.event_blocks import Origin, RowErrors, Rows
from bmhstream.events.input_limits import MAX_JSON_DEPTH
from bmhstream.events.input_options import Fields
from bmhstream.events.list_records import item_rows
from bmhstream.events.record_fields import FieldPath, field_path, field_value

TOO_DEEP = f"JSON is nested deeper than the limit of {MAX_JSON_DEPTH}"

_STRING = re.compile(rb'"(?>[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_decode = json.JSONDecoder().decode


def trim_records(texts: pa.Array) -> pa.Array:
    return pc.ascii_trim_whitespace(texts.view(pa.string())).view(pa.binary())


def json_rows(
    texts: pa.Array,
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
    *,
    lists: bool = False,
) -> Rows:
    """`texts` has a trimmed record in each entry. With `lists`, one may hold several elements."""
    names = fields.columns()
    given_keys = keys if "key" in names else None
    if given_keys is not None:
        del names["key"]
    columns = _arrow_columns(texts, names, fields) if _are_shallow_objects(texts) else None
    if columns is None:
        records = list(map(decode_json, texts.to_pylist()))
        if lists:
            return item_rows(records, fields, origin)
        return record_rows(records, fields, origin, keys)
    errors: RowErrors = {}
    if given_keys is not None:
        columns["key"] = label_column(given_keys, "key", errors)
    return Rows(columns, errors, origin)


def decode_json(text: bytes) -> Any:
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
    if not to_mask(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).all():
        return False
    lengths = byte_lengths(texts)
    if lengths.max() <= 2 * MAX_JSON_DEPTH:
        return True
    # The bit that is set here is all that tells [ from {.
    opening = np.flatnonzero(np.frombuffer(value_bytes(texts), np.uint8) | 0x20 == ord("{"))
    counts = np.diff(np.searchsorted(opening, np.cumsum(lengths)), prepend=0)
    crowded = np.flatnonzero(counts > MAX_JSON_DEPTH).tolist()
    return not any(_is_too_deep(texts[index].as_py()) for index in crowded)


def _arrow_columns(
    texts: pa.Array, names: dict[str, str], fields: Fields
) -> dict[str, pa.Array] | None:
    """None unless every record has its fields where the first has them, and of those types."""
    first, data = decode_json(texts[0].as_py()), value_bytes(texts)
    paths = {}
    for role, name in names.items():
        if (path := field_path(first, name)) is not None:
            if isinstance(field_value(first, path), list | dict):
                return None
            paths[role] = path
        elif not fields.is_optional(role) or normalized_name(name).encode() in data.lower():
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
            (batch,) = table.combine_chunks().to_batches()
            columns = {role: column_at(batch, path) for role, path in paths.items()}
            return columns if all(map(_is_whole, columns.values())) else None
    return None


def _arrow_type(role: str, value: Any, integer: pa.DataType) -> pa.DataType:
    if isinstance(value, str):
        return pa.string()
    return pa.float64() if role == "weight" or (role, type(value)) == ("time", float) else integer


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


def _is_whole(column: pa.Array) -> bool:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return not column.null_count
