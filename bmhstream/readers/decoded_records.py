"""Decoded JSON or msgpack records to rows."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from msgpack import Timestamp

from bmhstream.columns.arrow_buffers import number_array, text_array
from bmhstream.columns.times import format_time
from bmhstream.columns.unix_times import FIRST_TIME, LAST_TIME
from bmhstream.readers.column_lookup import matching_columns, missing_column_message
from bmhstream.readers.events import Origin, RowErrors, Rows
from bmhstream.readers.number_parsing import is_number, unambiguous_text
from bmhstream.readers.options import Fields
from bmhstream.readers.validation import float_label_fault

_KINDS = {bool: "true or false", dict: "an object", list: "a list", str: "text"}


class Undecodable(NamedTuple):
    """Takes the place of a record that could not be decoded."""

    reason: str


class _RecordError(Exception):
    """`args[0]` says why a record is no event."""


def record_rows(
    records: Sequence[Any],
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
) -> Rows:
    """`keys` takes the place of the key field. A record with no optional weight weighs 1."""
    errors: RowErrors = {}
    return Rows(role_columns(role_values(records, fields, errors, keys), errors), errors, origin)


def role_values(
    records: Sequence[Any], fields: Fields, errors: RowErrors, keys: Sequence[Any] | None = None
) -> dict[str, Sequence[Any]]:
    values = {
        role: keys if role == "key" and keys is not None else _values(records, fields, role, errors)
        for role in fields.columns()
    }
    if keys is None and not {dict, list}.isdisjoint(map(type, values.get("key", ()))):
        for index, key in enumerate(values["key"]):
            if type(key) in (dict, list) and (shape := table_shape(records[index])):
                errors.setdefault(index, f"key is {_kind(key)} ({shape})")
    return values


def role_columns(values: Mapping[str, Sequence[Any]], errors: RowErrors) -> dict[str, pa.Array]:
    readers = {"weight": _weight_column, "time": _time_column}
    return {
        role: readers[role](cells, errors) if role in readers else label_column(cells, role, errors)
        for role, cells in values.items()
    }


def _values(records: Sequence[Any], fields: Fields, role: str, errors: RowErrors) -> Sequence[Any]:
    name, optional = fields.columns()[role], fields.is_optional(role)
    with contextlib.suppress(LookupError, TypeError):
        return _values_at_one_path(records, name, optional)
    values: list[Any] = []
    for index, record in enumerate(records):
        path = field_path(record, name)
        if path is None and not optional:
            errors.setdefault(index, _absence(record, fields, role))
        values.append(1 if path is None else field_value(record, path))
    return values


def _values_at_one_path(records: Sequence[Any], name: str, optional: bool) -> Sequence[Any]:
    """The usual case, with no Python code run for each record. Raises if they are not alike."""
    path = field_path(records[0], name)
    if path is None:
        if optional and "." not in name and set(map(type, records)) == {dict}:
            members = set().union(*records)
            if not matching_columns(name, list(map(member_name, members))):
                return [1] * len(records)
        raise KeyError(name)
    values = records
    for member in path:
        values = list(map(itemgetter(member), values))
    return values


def _absence(record: Any, fields: Fields, role: str) -> str:
    if isinstance(record, Undecodable):
        return record.reason
    shape = table_shape(record)
    if not isinstance(record, dict):
        missing = f"the record is {_kind(record)}, not an object with fields"
    else:
        missing = missing_column_message(fields, role, list(field_names(record)), "field")
    return f"{missing} ({shape})" if shape else missing


def _kind(value: Any) -> str:
    if value is None:
        return "null"
    return _KINDS.get(type(value), "a number" if type(value) in (int, float) else "of another type")


def label_column(values: Sequence[Any], role: str, errors: RowErrors) -> pa.Array:
    types = set(map(type, values))
    with contextlib.suppress(OverflowError, UnicodeError):
        if types == {str}:
            return text_array(values)
        if types == {int}:
            return number_array(np.array(values, np.int64))
        if types == {bytes}:
            return text_array(list(map(bytes.decode, values)))
    return _texts(values, lambda value: _label_text(value, role), errors)


def _weight_column(values: Sequence[Any], errors: RowErrors) -> pa.Array:
    if set(map(type, values)) <= {int, float}:
        with contextlib.suppress(OverflowError):
            return number_array(np.array(values, np.float64))
    return _texts(values, _weight_text, errors)


def _time_column(values: Sequence[Any], errors: RowErrors) -> pa.Array:
    types = set(map(type, values))
    if types == {float}:
        return number_array(np.array(values))
    if types <= {int, str}:
        return label_column(values, "time", errors)
    return _texts(values, _time_text, errors)


def _texts(values: Sequence[Any], to_text: Callable[[Any], str], errors: RowErrors) -> pa.Array:
    texts = [""] * len(values)
    for index, value in enumerate(values):
        try:
            texts[index] = to_text(value)
        except _RecordError as error:
            errors.setdefault(index, error.args[0])
    return text_array(texts)


def _label_text(value: Any, role: str) -> str:
    if type(value) is float:
        if not (value.is_integer() and abs(value) < 2**53):
            raise _RecordError(float_label_fault(role, value))
        value = int(value)
    return str(value) if type(value) is int else _checked_text(value, role)


def _weight_text(value: Any) -> str:
    if type(value) is float:
        return unambiguous_text(value) if math.isfinite(value) else str(value)
    return str(value) if type(value) is int else _checked_text(value, "weight")


def _time_text(value: Any) -> str:
    """A typed time gets a sign before its year, so that no `--time-format` reads it otherwise."""
    if isinstance(value, date):
        return f"+{value.isoformat()}"
    if isinstance(value, Timestamp):
        time = value.to_unix_nano() // 1_000_000
        if not FIRST_TIME <= time <= LAST_TIME:
            raise _RecordError("time is outside the years 1 to 9999")
        return f"+{format_time(time)}"
    if type(value) in (int, float, Decimal):
        return str(value).removesuffix(".0")
    return _checked_text(value, "time")


def _checked_text(value: Any, role: str) -> str:
    if value is None:
        return ""
    if not isinstance(value, str | bytes):
        raise _RecordError(f"{role} is {_kind(value)}, not text or a number")
    try:
        return (value.encode() if isinstance(value, str) else value).decode()
    except UnicodeError:
        raise _RecordError(f"{role} is not valid UTF-8") from None


# Decoded records whose element is a list of items, or an object of elements and their weights.


def item_rows(records: Sequence[Any], fields: Fields, origin: Callable[[int], Origin]) -> Rows:
    """As `record_rows`, with an entry for each item."""
    errors: RowErrors = {}
    values = role_values(records, fields, errors)
    if not {list, dict}.intersection(map(type, values.get("element", ()))):
        return Rows(role_columns(values, errors), errors, origin)
    values.setdefault("weight", [1] * len(records))
    items: dict[str, list[Any]] = {role: [] for role in values if role != "key"}
    sizes = np.zeros(len(records), np.intp)
    for index, record in enumerate(records):
        cells = {role: values[role][index] for role in items}
        if fault := _fault(record, cells, fields):
            errors.setdefault(index, fault)
            continue
        if type(element := cells["element"]) is dict:
            cells |= {"element": list(element), "weight": list(element.values())}
        size = sizes[index] = len(element) if type(element) in (list, dict) else 1
        for role, cell in cells.items():
            items[role] += cell if type(cell) is list else [cell] * size
    owners = np.repeat(np.arange(len(records)), sizes)
    item_faults: RowErrors = {}
    columns = role_columns(items, item_faults)
    if "key" in values:
        keys = role_columns({"key": values["key"]}, errors)["key"]
        columns["key"] = keys.take(number_array(owners))
    for item, fault in sorted(item_faults.items()):
        errors.setdefault(int(owners[item]), fault)
    return Rows(columns, errors, origin, owners=owners)


def _fault(record: Any, cells: dict[str, Any], fields: Fields) -> str:
    names, element = fields.columns(), cells["element"]
    if type(element) is list and not {list, dict}.isdisjoint(map(type, element)):
        return (
            "the items of element are lists or objects; save elements and weights as one object "
            f"or as two lists, or name a field of the items, as in --element {names['element']}.id"
        )
    size = len(element) if type(element) in (list, dict) else 1
    for role in ("time",) if type(element) is dict else ("weight", "time"):
        if type(cell := cells.get(role)) is list and len(cell) != size:
            return f"the lists differ in length: {size} and {len(cell)} {role}s"
    if type(element) is not dict:
        return ""
    if shape := frame_shape(record, element):
        return f"element is an object ({shape})"
    for name, value in element.items():
        if type(value) in (dict, list, bool) or (type(value) is str and not is_number(value)):
            return (
                "element is an object, and not one of weights; "
                f"name one of its fields, such as --element {names['element']}.{name}"
            )
    if "weight" in names and field_path(record, names["weight"]) is not None:
        return f"element is an object of weights, and {names['weight']!r} is a weight too; drop one"
    return ""


# Find a field in a decoded record. A dot in its name reaches into an object, or a list's.


FieldPath = tuple[Any, ...]


class _OfEachItem(NamedTuple):
    """The last step of a path that leads into a list."""

    name: str


def field_path(record: Any, name: str) -> FieldPath | None:
    """The steps to a field. A member whose own name has the dots comes before a nested one."""
    if not isinstance(record, dict):
        return None
    if name in record:
        return (name,)
    members = list(record)
    member_names = list(map(member_name, members))
    dots = [index for index, char in enumerate(name) if char == "."]
    for end in (len(name), *dots):
        found = matching_columns(name[:end], member_names)
        if len(found) == 1:
            member = members[found[0]]
            rest = () if end == len(name) else _path_inside(record[member], name[end + 1 :])
            if rest is not None:
                return (member, *rest)
    return None


def _path_inside(value: Any, name: str) -> FieldPath | None:
    if isinstance(value, list) and (not value or any(field_path(item, name) for item in value)):
        return (_OfEachItem(name),)
    return field_path(value, name)


def field_value(record: Any, path: FieldPath) -> Any:
    for member in path:
        if isinstance(member, _OfEachItem):
            paths = ((item, field_path(item, member.name)) for item in record)
            return [None if inner is None else field_value(item, inner) for item, inner in paths]
        record = record[member]
    return record


def field_names(record: dict[Any, Any], depth: int = 8) -> Iterator[str]:
    for member, value in record.items():
        name = member_name(member)
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value, depth - 1))
        elif isinstance(value, list) and value and isinstance(value[0], dict) and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value[0], depth - 1))
        else:
            yield name


def member_name(member: Any) -> str:
    return member.decode(errors="replace") if isinstance(member, bytes) else str(member)


# Say what a JSON document is, where it is a whole table and not one record.


_AS_RECORDS = (
    "save an object a line (pandas: to_json(orient='records', lines=True); polars: write_ndjson)"
)


def table_shape(record: Any) -> str:
    """The shape and a way on, or nothing if it is none that is known."""
    if isinstance(record, list):
        return _AS_RECORDS
    if not isinstance(record, dict) or not record:
        return ""
    if path := _path_to_records(record, 4):
        steps = "".join(
            f".{s}" if s.isidentifier() and s.isascii() else f".{json.dumps(s)}" for s in path
        )
        return (
            f"if the records are the items of {'.'.join(path)!r}, take them out with "
            f"jq -c '{steps}[]' and ingest that"
        )
    kinds = set(map(type, record.values()))
    if kinds in ({dict}, {list}) and len(record) > 1:
        return f"if this is a whole table, by column or by index, {_AS_RECORDS}"
    return ""


def frame_shape(record: Any, value: dict[Any, Any]) -> str:
    """pandas saves each column as an object, by row label. Those are no elements."""
    members = list(record.values())
    if len(members) > 1 and all(type(m) is dict and m.keys() == value.keys() for m in members):
        return table_shape(record)
    return ""


def _path_to_records(record: dict[Any, Any], depth: int) -> list[str]:
    """The way to the longest list of objects."""
    lists = {
        name: len(value)
        for name, value in record.items()
        if isinstance(value, list) and value and isinstance(value[0], dict)
    }
    if lists:
        return [str(max(lists, key=lists.__getitem__))]
    for name, value in record.items():
        if depth and isinstance(value, dict) and (rest := _path_to_records(value, depth - 1)):
            return [str(name), *rest]
    return []
