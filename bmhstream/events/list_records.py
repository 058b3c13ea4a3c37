"""Decoded records whose element is a list of items, or an object of elements and their weights."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bmhstream.columns.arrow_buffers import number_array
from bmhstream.events.decoded_records import role_columns, role_values
from bmhstream.events.event_blocks import Origin, RowErrors, Rows
from bmhstream.events.input_options import Fields
from bmhstream.events.record_fields import field_path
from bmhstream.events.record_shapes import frame_shape
from bmhstream.events.written_numbers import is_number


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
