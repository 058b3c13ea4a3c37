"""Convert records that were decoded from JSON, msgpack or Avro to `Rows`.

`role_values` takes each role's field out of the records, and `role_columns` converts those Python
values to Arrow arrays. A dot in a field's name reaches into an object, or into each object of a
list. `record_rows` gives one entry for each record, and `item_rows` one for each item of a list.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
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
from bmhstream.readers.validation import explain_float_label

# The members that lead from a record to one of its fields. The last may be an `_OfEachItem`.
FieldPath = tuple[Any, ...]

_TYPE_NAMES = {
    type(None): "null",
    bool: "true or false",
    int: "a number",
    float: "a number",
    str: "text",
    list: "a list",
    dict: "an object",
}
_SAVE_AS_RECORDS = (
    "save an object a line (pandas: to_json(orient='records', lines=True); polars: write_ndjson)"
)


class Undecodable(NamedTuple):
    """A placeholder for a record that could not be decoded."""

    reason: str


class _OfEachItem(NamedTuple):
    """The last step of a path that leads into a list: the field to take from each item."""

    name: str


class _BadValueError(Exception):
    """A field's value is unfit for its role. `args[0]` says why."""


def record_rows(
    records: Sequence[Any],
    fields: Fields,
    origin: Callable[[int], Origin],
    keys: Sequence[Any] | None = None,
) -> Rows:
    """Convert records that hold one event or one document each. `keys` replaces the key field."""
    errors: RowErrors = {}
    values = role_values(records, fields, errors, keys)
    element_noun = "element" if fields.text_column is None else "text"
    return Rows(role_columns(values, errors, element_noun), errors, origin)


def item_rows(records: Sequence[Any], fields: Fields, origin: Callable[[int], Origin]) -> Rows:
    """Convert records whose element may be a list, or an object that maps elements to weights."""
    errors: RowErrors = {}
    values = role_values(records, fields, errors)
    if not _has_containers(values.get("element", ())):
        return Rows(role_columns(values, errors), errors, origin)
    values.setdefault("weight", [1] * len(records))
    items: dict[str, list[Any]] = {role: [] for role in values if role != "key"}
    sizes = np.zeros(len(records), np.intp)
    for index, record in enumerate(records):
        cells = {role: values[role][index] for role in items}
        if error := _items_error(record, cells, fields):
            errors.setdefault(index, error)
            continue
        if type(element := cells["element"]) is dict:
            cells |= {"element": list(element), "weight": list(element.values())}
        size = sizes[index] = len(element) if type(element) in (list, dict) else 1
        for role, cell in cells.items():
            items[role] += cell if type(cell) is list else [cell] * size
    owners = np.repeat(np.arange(len(records)), sizes)
    item_errors: RowErrors = {}
    columns = role_columns(items, item_errors)
    if "key" in values:
        columns["key"] = label_column(values["key"], "key", errors).take(number_array(owners))
    for item, error in sorted(item_errors.items()):
        errors.setdefault(int(owners[item]), error)
    return Rows(columns, errors, origin, owners=owners)


def _has_containers(values: Sequence[Any]) -> bool:
    return not {list, dict}.isdisjoint(map(type, values))


def _items_error(record: Any, cells: dict[str, Any], fields: Fields) -> str:
    """Say why a record's cells cannot be expanded into items. Return "" if they can."""
    names, element = fields.columns(), cells["element"]
    if type(element) is list and _has_containers(element):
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
    if _is_data_frame(record, element) and (advice := _whole_table_advice(record)):
        return f"element is an object ({advice})"
    for name, value in element.items():
        if type(value) in (dict, list, bool) or (type(value) is str and not is_number(value)):
            return (
                "element is an object, and not one of weights; "
                f"name one of its fields, such as --element {names['element']}.{name}"
            )
    if "weight" in names and field_path(record, names["weight"]) is not None:
        return f"element is an object of weights, and {names['weight']!r} is a weight too; drop one"
    return ""


# Taking the fields out of records


def role_values(
    records: Sequence[Any], fields: Fields, errors: RowErrors, keys: Sequence[Any] | None = None
) -> dict[str, Sequence[Any]]:
    """Return each role's value in every record. `keys` replaces the key field.

    A record that lacks a field is added to `errors`, unless that is an optional weight, which is 1.
    """
    values = {
        role: keys if role == "key" and keys is not None else _values(records, fields, role, errors)
        for role in fields.columns()
    }
    if keys is None and _has_containers(values.get("key", ())):
        for index, key in enumerate(values["key"]):
            if type(key) in (dict, list) and (advice := _whole_table_advice(records[index])):
                errors.setdefault(index, f"key is {_type_name(key)} ({advice})")
    return values


def _values(records: Sequence[Any], fields: Fields, role: str, errors: RowErrors) -> Sequence[Any]:
    name, optional = fields.columns()[role], fields.is_optional(role)
    with suppress(LookupError, TypeError):
        return _values_at_one_path(records, name, optional)
    values: list[Any] = []
    for index, record in enumerate(records):
        path = field_path(record, name)
        if path is None and not optional:
            errors.setdefault(index, _missing_field_error(record, fields, role))
        values.append(1 if path is None else field_value(record, path))
    return values


def _values_at_one_path(records: Sequence[Any], name: str, optional: bool) -> Sequence[Any]:
    """Take a field from records that all have it in the same place, with no Python loop.

    Raise LookupError or TypeError if the records differ.
    """
    path = field_path(records[0], name)
    if path is None:
        if optional and "." not in name and set(map(type, records)) == {dict}:
            members = set().union(*records)
            if not matching_columns(name, list(map(_member_name, members))):
                return [1] * len(records)
        raise KeyError(name)
    values = records
    for member in path:
        values = list(map(itemgetter(member), values))
    return values


def field_path(record: Any, name: str) -> FieldPath | None:
    """Return the path to the field with this dotted name, or None if the record has none.

    A member that is itself named "a.b" is preferred to a member "b" inside "a".
    """
    if not isinstance(record, dict):
        return None
    if name in record:
        return (name,)
    members = list(record)
    member_names = list(map(_member_name, members))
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
    """Follow a path. One that leads into a list gives a list, with None where an item lacks it."""
    for member in path:
        if isinstance(member, _OfEachItem):
            paths = ((item, field_path(item, member.name)) for item in record)
            return [None if inner is None else field_value(item, inner) for item, inner in paths]
        record = record[member]
    return record


def field_names(record: dict[Any, Any], depth: int = 8) -> Iterator[str]:
    """Yield the dotted name of each field. A list of objects is described by its first item."""
    for member, value in record.items():
        name = _member_name(member)
        if isinstance(value, dict) and value and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value, depth - 1))
        elif _is_list_of_objects(value) and depth:
            yield from (f"{name}.{inner}" for inner in field_names(value[0], depth - 1))
        else:
            yield name


def _member_name(member: Any) -> str:
    return member.decode(errors="replace") if isinstance(member, bytes) else str(member)


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


# Converting the values to Arrow


def role_columns(
    values: Mapping[str, Sequence[Any]], errors: RowErrors, element_noun: str = "element"
) -> dict[str, pa.Array]:
    """Convert each role's values to an array, and add the values of a wrong type to `errors`.

    A column of mixed types becomes text. `element_noun` is what the errors call an element.
    """
    columns = {}
    for role, cells in values.items():
        if role == "weight":
            columns[role] = _weight_column(cells, errors)
        elif role == "time":
            columns[role] = _time_column(cells, errors)
        else:
            columns[role] = label_column(cells, element_noun if role == "element" else role, errors)
    return columns


def label_column(values: Sequence[Any], noun: str, errors: RowErrors) -> pa.Array:
    """Convert keys or elements to strings or int64. `noun` is what the errors call a value."""
    types = set(map(type, values))
    with suppress(OverflowError, UnicodeError):
        if types == {str}:
            return text_array(values)
        if types == {int}:
            return number_array(np.array(values, np.int64))
        if types == {bytes}:
            return text_array(list(map(bytes.decode, values)))
    return _text_column(values, lambda value: _label_text(value, noun), errors)


def _weight_column(values: Sequence[Any], errors: RowErrors) -> pa.Array:
    if set(map(type, values)) <= {int, float}:
        with suppress(OverflowError):
            return number_array(np.array(values, np.float64))
    return _text_column(values, _weight_text, errors)


def _time_column(values: Sequence[Any], errors: RowErrors) -> pa.Array:
    types = set(map(type, values))
    if types == {float}:
        return number_array(np.array(values))
    if types <= {int, str}:
        return label_column(values, "time", errors)
    return _text_column(values, _time_text, errors)


def _text_column(
    values: Sequence[Any], to_text: Callable[[Any], str], errors: RowErrors
) -> pa.Array:
    texts = [""] * len(values)
    for index, value in enumerate(values):
        try:
            texts[index] = to_text(value)
        except _BadValueError as error:
            errors.setdefault(index, error.args[0])
    return text_array(texts)


def _label_text(value: Any, noun: str) -> str:
    if type(value) is float:
        if not (value.is_integer() and abs(value) < 2**53):
            raise _BadValueError(explain_float_label(noun, value))
        value = int(value)
    return str(value) if type(value) is int else _checked_text(value, noun)


def _weight_text(value: Any) -> str:
    if type(value) is float:
        return unambiguous_text(value) if math.isfinite(value) else str(value)
    return str(value) if type(value) is int else _checked_text(value, "weight")


def _time_text(value: Any) -> str:
    # A date or timestamp gets a sign before its year, which no `--time-format` can misread.
    if isinstance(value, date):
        return f"+{value.isoformat()}"
    if isinstance(value, Timestamp):
        time = value.to_unix_nano() // 1_000_000
        if not FIRST_TIME <= time <= LAST_TIME:
            raise _BadValueError("time is outside the years 1 to 9999")
        return f"+{format_time(time)}"
    if type(value) in (int, float, Decimal):
        return str(value).removesuffix(".0")
    return _checked_text(value, "time")


def _checked_text(value: Any, noun: str) -> str:
    if value is None:
        return ""
    if not isinstance(value, str | bytes):
        raise _BadValueError(f"{noun} is {_type_name(value)}, not text or a number")
    try:
        return (value.encode() if isinstance(value, str) else value).decode()
    except UnicodeError:
        raise _BadValueError(f"{noun} is not valid UTF-8") from None


# Explaining a record that does not have the expected shape


def _type_name(value: Any) -> str:
    return _TYPE_NAMES.get(type(value), "of another type")


def _missing_field_error(record: Any, fields: Fields, role: str) -> str:
    if isinstance(record, Undecodable):
        return record.reason
    if isinstance(record, dict):
        error = missing_column_message(fields, role, list(field_names(record)), "field")
    else:
        error = f"the record is {_type_name(record)}, not an object with fields"
    advice = _whole_table_advice(record)
    return f"{error} ({advice})" if advice else error


def _whole_table_advice(record: Any) -> str:
    """If the record looks like a whole table, say how to split it into rows. Else return ""."""
    if isinstance(record, list):
        return _SAVE_AS_RECORDS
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
    types = set(map(type, record.values()))
    if types in ({dict}, {list}) and len(record) > 1:
        return f"if this is a whole table, by column or by index, {_SAVE_AS_RECORDS}"
    return ""


def _is_data_frame(record: Any, column: dict[Any, Any]) -> bool:
    """Return whether all members are objects with the same keys, as pandas saves a frame."""
    members = list(record.values())
    return len(members) > 1 and all(type(m) is dict and m.keys() == column.keys() for m in members)


def _path_to_records(record: dict[Any, Any], depth: int) -> list[str]:
    """Return the path to the record's longest list of objects, or else to one nested inside it."""
    lengths = {name: len(value) for name, value in record.items() if _is_list_of_objects(value)}
    if lengths:
        return [str(max(lengths, key=lengths.__getitem__))]
    for name, value in record.items():
        if depth and isinstance(value, dict) and (rest := _path_to_records(value, depth - 1)):
            return [str(name), *rest]
    return []
