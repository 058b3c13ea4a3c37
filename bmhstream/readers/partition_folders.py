"""Spark, Hive and DuckDB move a partition's column into a folder's name, as in `origin=EWR`."""

from collections.abc import Callable, Mapping
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa

from bmhstream.columns.arrow_buffers import text_scalar
from bmhstream.errors import InputError
from bmhstream.events.column_names import matching_columns
from bmhstream.events.event_blocks import Origin, Rows
from bmhstream.events.input_options import Fields

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_values(path: str) -> dict[str, str]:
    folders = (folder.partition("=") for folder in PurePath(path).parent.parts)
    return {
        unquote(column): "" if value == _HIVE_NULL else unquote(value)
        for column, equals, value in folders
        if column and equals
    }


def partitions_by_role(path: str, fields: Fields) -> dict[str, str]:
    values = partition_values(path)
    names = list(values)
    found = {role: matching_columns(name, names) for role, name in fields.columns().items()}
    return {role: values[names[indexes[-1]]] for role, indexes in found.items() if indexes}


def with_partitions(
    rows: Rows,
    fields: Fields,
    supplied: Mapping[str, str],
    with_field: Callable[[Origin, str, str], Origin],
) -> Rows:
    """Add a column for each role. A rejected row gets it too, as it will leave its folder."""
    if not supplied:
        return rows
    if not rows.columns:
        place = rows.origin(0).place
        raise InputError(f"{place}: only folders name the key and element; name a --weight too")
    count = len(next(iter(rows.columns.values())))
    added = {role: pa.repeat(text_scalar(value), count) for role, value in supplied.items()}

    def origin(index: int) -> Origin:
        whole = rows.origin(index)
        for role, value in supplied.items():
            whole = with_field(whole, fields.columns()[role], value)
        return whole

    return rows._replace(columns={**rows.columns, **added}, origin=origin)
