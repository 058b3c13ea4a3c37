"""Settle from a JSON file's first records which fields all of them are to have."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from bmhstream.events.column_names import notice_spare_columns, quote_names
from bmhstream.events.input_options import Fields, Notify
from bmhstream.events.record_fields import field_names, field_path, field_value
from bmhstream.events.written_numbers import is_number

# How far to look for a number that is not used.
_MOST_RECORDS, _MOST_FIELDS = 10, 200


def settled_fields(
    name: str, records: list[Any], fields: Fields, supplied: Iterable[str], notify: Notify
) -> Fields:
    """Where the first records have weights, one without is a bad row and does not weigh 1."""
    found = {role: _field_values(records, field) for role, field in fields.columns().items()}
    from_folders = {role for role in supplied if not found[role]}
    fields = fields._replace(unread=fields.unread | from_folders)
    maps = [value for value in found["element"] if isinstance(value, dict)]
    if len(maps) > 2 and all(value.keys() == maps[0].keys() and value for value in maps):
        notify(
            f"{name}: each element is an object of {quote_names(list(maps[0]))}, read as "
            "elements with "
            f"weights; if they are fields, name one, as in --element "
            f"{fields.columns()['element']}.{next(iter(maps[0]))}"
        )
    if "weight" not in fields.columns():
        return fields
    if found["weight"]:
        return fields._replace(weight=fields.columns()["weight"])
    if not maps and all(found[role] for role in fields.columns() if not fields.is_optional(role)):
        notice_spare_columns(fields, (), _spare_numbers(records[:_MOST_RECORDS], fields), notify)
    return fields


def _field_values(records: list[Any], name: str) -> list[Any]:
    paths = ((record, field_path(record, name)) for record in records)
    return [field_value(record, path) for record, path in paths if path is not None]


def _spare_numbers(records: list[Any], fields: Fields) -> list[str]:
    """The fields that are not used, and could be weights."""
    spare: dict[str, None] = {}
    for record in (record for record in records if isinstance(record, dict)):
        used = [field_path(record, name) for name in fields.columns().values()]
        for name in islice(field_names(record), _MOST_FIELDS):
            path = field_path(record, name)
            if path is not None and path not in used and _is_numeric(field_value(record, path)):
                spare[name] = None
    return list(spare)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list) and value:
        value = value[0]
    return type(value) in (int, float) or (isinstance(value, str) and is_number(value))
