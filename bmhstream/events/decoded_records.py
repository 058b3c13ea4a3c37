"""Decoded JSON or msgpack records to rows."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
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
from bmhstream.events.column_names import matching_columns, missing_column_message
from bmhstream.events.event_blocks import Origin, RowErrors, Rows
from bmhstream.events.input_options import Fields
from bmhstream.events.record_fields import (
    field_names,
    field_path,
    field_value,
    member_name,
)
from bmhstream.events.record_shapes import table_shape
from bmhstream.events.row_validation import float_label_fault
from bmhstream.events.written_numbers import unambiguous_text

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
