"""Say what a JSON document is, where it is a whole table and not one record."""

import json
from typing import Any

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
