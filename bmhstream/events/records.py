"""Decoded JSON or msgpack records to rows. A dot in a field's name reaches into an object."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bmhstream.events.arrays import number_array, text_array
from bmhstream.events.names import matches, missing_column
from bmhstream.events.numbers import NumberReader, unambiguous_text
from bmhstream.events.options import DecimalMark, Fields
from bmhstream.events.rows import Events, Faults, Origin, Rows
from bmhstream.events.validation import checked_events, float_label_fault

FieldPath = tuple[Any, ...]

_KINDS = {bool: "true or false", dict: "an object", list: "a list", str: "text"}


class Undecodable(NamedTuple):
    """Takes the place of a record that could not be decoded."""

    reason: str


class _RecordError(Exception):
    """`args[0]` says why a record is no event."""


def events_from_records(
    records: Sequence[Any],
    fields: Fields,
    origin: Callable[[int], Origin],
    *,
    keys: Sequence[Any] | None = None,
    decimal: DecimalMark | None = None,
) -> Events:
    """Read messages. Each is judged alone, so the result does not depend on how they are batched.

    `keys` takes the place of the key field. Unless the weight field was named, a record without
    one weighs 1. `origin(index)` is called once for each bad record, in order.
    """
    rows = record_rows(records, fields, origin, keys)
    return checked_events(rows, fields, NumberReader(decimal, infer=False))


def record_rows(
    records: Sequence[Any],
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
) -> Rows:
    faults: Faults = {}
    columns = {}
    for role, name in fields.columns().items():
        if role == "key" and keys is not None:
            values = keys
        else:
            values = _values(records, role, name, fields.is_optional(role), faults)
        columns[role] = (
            _weight_column(values, faults)
            if role == "weight"
            else label_column(values, role, faults)
        )
    return Rows(columns, faults, origin)


def field_path(record: Any, name: str) -> FieldPath | None:
    """The steps to a field. A member whose own name has the dots comes before a nested one."""
    if not isinstance(record, dict):
        return None
    if name in record:
        return (name,)
    members = list(record)
    member_names = list(map(_member_name, members))
    dots = [index for index, char in enumerate(name) if char == "."]
    for end in (len(name), *dots):
        found = matches(name[:end], member_names)
        if len(found) == 1:
            member = members[found[0]]
            rest = () if end == len(name) else field_path(record[member], name[end + 1 :])
            if rest is not None:
                return (member, *rest)
    return None


def field_value(record: Any, path: FieldPath) -> Any:
    for member in path:
        record = record[member]
    return record


def field_names(record: dict[Any, Any], depth: int = 8) -> Iterator[str]:
    for member, value in record.items():
        name = _member_name(member)
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value, depth - 1))
        else:
            yield name


def _member_name(member: Any) -> str:
    return member.decode(errors="replace") if isinstance(member, bytes) else str(member)


def _values(
    records: Sequence[Any], role: str, name: str, optional: bool, faults: Faults
) -> Sequence[Any]:
    with contextlib.suppress(LookupError, TypeError):
        return _values_at_one_path(records, name, optional)
    values: list[Any] = []
    for index, record in enumerate(records):
        path = field_path(record, name)
        if path is None and not optional:
            faults.setdefault(index, _absence(record, role, name))
        values.append(1 if path is None else field_value(record, path))
    return values


def _values_at_one_path(records: Sequence[Any], name: str, optional: bool) -> Sequence[Any]:
    """The usual case, with no Python code run for each record. Raises if they are not alike."""
    path = field_path(records[0], name)
    if path is None:
        if optional and "." not in name and set(map(type, records)) == {dict}:
            members = set().union(*records)
            if not matches(name, list(map(_member_name, members))):
                return [1] * len(records)
        raise KeyError(name)
    values = records
    for member in path:
        values = list(map(itemgetter(member), values))
    return values


def _absence(record: Any, role: str, name: str) -> str:
    if isinstance(record, Undecodable):
        return record.reason
    if not isinstance(record, dict):
        return f"the record is {_kind(record)}, not an object with fields"
    return missing_column(role, name, list(field_names(record)), "field")


def _kind(value: Any) -> str:
    if value is None:
        return "null"
    return _KINDS.get(type(value), "a number" if type(value) in (int, float) else "of another type")


def label_column(values: Sequence[Any], role: str, faults: Faults) -> pa.Array:
    types = set(map(type, values))
    with contextlib.suppress(OverflowError, UnicodeError):
        if types == {str}:
            return text_array(values)
        if types == {int}:
            return number_array(np.array(values, np.int64))
        if types == {bytes}:
            return text_array(list(map(bytes.decode, values)))
    return _texts(values, lambda value: _label_text(value, role), faults)


def _weight_column(values: Sequence[Any], faults: Faults) -> pa.Array:
    if set(map(type, values)) <= {int, float}:
        with contextlib.suppress(OverflowError):
            return number_array(np.array(values, np.float64))
    return _texts(values, _weight_text, faults)


def _texts(values: Sequence[Any], to_text: Callable[[Any], str], faults: Faults) -> pa.Array:
    texts = [""] * len(values)
    for index, value in enumerate(values):
        try:
            texts[index] = to_text(value)
        except _RecordError as error:
            faults.setdefault(index, error.args[0])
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


def _checked_text(value: Any, role: str) -> str:
    if value is None:
        return ""
    if not isinstance(value, str | bytes):
        raise _RecordError(f"{role} is {_kind(value)}, not text or a number")
    try:
        return (value.encode() if isinstance(value, str) else value).decode()
    except UnicodeError:
        raise _RecordError(f"{role} is not valid UTF-8") from None
