"""Match the column names that a user gave with those that a file has."""

import unicodedata
from collections.abc import Container, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import (
    to_mask,
    to_numpy,
)
from bmhstream.errors import InputError
from bmhstream.readers.events import quote_value
from bmhstream.readers.options import Fields, Notify

WIDE_TABLE = (
    "if each column is an element, save the table with a row for each key and element "
    "(pandas: melt; R: pivot_longer; SQL: UNPIVOT); "
    "if there is no header, give the columns by number"
)

_MOST_LISTED = 40


def normalized_name(name: str) -> str:
    """A name without what people do not mean by it: letter case and the spaces round it."""
    return unicodedata.normalize("NFC", name.lstrip("\ufeff").strip()).casefold()


def matching_columns(name: str, found: Sequence[str]) -> list[int]:
    """Where `name` stands in `found`: exactly, or else apart from case and spaces."""
    exact = [index for index, candidate in enumerate(found) if candidate == name]
    plain = normalized_name(name)
    return exact or [i for i, candidate in enumerate(found) if normalized_name(candidate) == plain]


def column_number(name: str) -> int | None:
    """The index that a name such as "2" stands for."""
    is_number = name.isascii() and name.isdigit() and len(name) < 10 and int(name) > 0
    return int(name) - 1 if is_number else None


def find_columns(fields: Fields, found: Sequence[str], place: str) -> dict[str, int]:
    """The index of each role's column. A name wins over a column number."""
    columns = {}
    for role, name in fields.columns().items():
        indexes = matching_columns(name, found)
        number = column_number(name)
        if len(indexes) > 1:
            choices = " or ".join(f"{fields.option(role)} {index + 1}" for index in indexes)
            raise InputError(f"{place}: several columns are named {name!r}; choose with {choices}")
        if indexes:
            columns[role] = indexes[0]
        elif number is not None and number < len(found):
            columns[role] = number
        elif not fields.is_optional(role):
            raise InputError(f"{place}: {missing_column_message(fields, role, found)}")
    return columns


def column_at(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = pc.struct_field(column, column.type.get_field_index(name))
    return column


def missing_column_message(
    fields: Fields, role: str, found: Sequence[str], noun: str = "column"
) -> str:
    is_table = fields.text_column is None
    other_way = ", or put all under one key with --as" if role == "key" and is_table else ""
    if other_way and noun == "column":
        other_way += ", or each file under its own with --key-from-name"
    return (
        f"no {noun} {fields.columns()[role]!r}; the {noun}s are {quote_names(found)}. "
        f"Name the {role if is_table or role != 'element' else 'text'} {noun} with "
        f"{fields.option(role)}{other_way}"
    )


def notice_spare_columns(
    fields: Fields, roles_found: Container[str], spare: Sequence[str], notify: Notify
) -> None:
    if spare and "weight" in fields.columns() and "weight" not in roles_found:
        notify(
            "no column is named weight, so each event weighs 1; "
            f"--weight names another, of {quote_names(spare)}"
        )


def quote_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return (", ".join(map(quote_value, names[:_MOST_LISTED])) or "none") + more


# A column in any of Arrow's encodings, as the plain values that rows hold.


ColumnPath = tuple[str, ...]

_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def leaf_paths(members: pa.Schema | pa.StructType) -> Iterator[tuple[ColumnPath, pa.DataType]]:
    for member in members:
        if pa.types.is_struct(member.type):
            yield from (((member.name, *path), kind) for path, kind in leaf_paths(member.type))
        else:
            yield (member.name,), member.type


def item_paths(kind: pa.DataType) -> list[ColumnPath]:
    """The fields of a list's structs, or a map's `key` and `value`."""
    if pa.types.is_map(kind):
        return [("key",), ("value",)]
    has_structs = isinstance(kind, _LISTS) and pa.types.is_struct(kind.value_type)
    return [path for path, _ in leaf_paths(kind.value_type)] if has_structs else []


def items_of(column: pa.Array, path: ColumnPath) -> tuple[pa.Array, NDArray[np.intp] | None]:
    """The items of a list column, and how many each row has; -1 for a null. Else it and None."""
    if pa.types.is_map(column.type):
        entry = pa.struct([column.type.key_field, column.type.item_field])
        column = column.cast(pa.list_(pa.field("entries", entry, nullable=False)))
        path = (entry[path == ("value",)].name,)
    if not isinstance(column.type, _LISTS):
        return column, None
    sizes = to_numpy(pc.list_value_length(column)).astype(np.intp)
    sizes[to_mask(column.is_null())] = -1
    items = column.flatten()
    for name in path:
        items = pc.struct_field(items, items.type.get_field_index(name))
    return items, sizes
