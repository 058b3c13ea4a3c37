"""Find the columns that the user named among those of a table, also inside nested Arrow types."""

import unicodedata
from collections.abc import Container, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import to_mask, to_numpy
from bmhstream.errors import InputError
from bmhstream.readers.events import quote_value
from bmhstream.readers.options import Fields, Notify

# The name of a column, followed by the names of struct fields inside it.
ColumnPath = tuple[str, ...]

# Advice for a table that has no element column and many numeric ones.
WIDE_TABLE = (
    "if each column is an element, save the table with a row for each key and element "
    "(pandas: melt; R: pivot_longer; SQL: UNPIVOT); "
    "if there is no header, give the columns by number"
)

_MAX_QUOTED_NAMES = 40
_LIST_TYPES = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def find_columns(fields: Fields, names: Sequence[str], place: str) -> dict[str, int]:
    """Return the index in `names` of each role's column. `place` starts any error message.

    The user may give a column's number, counted from 1, unless a column has that as its name.
    """
    columns = {}
    for role, name in fields.columns().items():
        indexes = matching_columns(name, names)
        number = column_number(name)
        if len(indexes) > 1:
            choices = " or ".join(f"{fields.option(role)} {index + 1}" for index in indexes)
            raise InputError(f"{place}: several columns are named {name!r}; choose with {choices}")
        if indexes:
            columns[role] = indexes[0]
        elif number is not None and number < len(names):
            columns[role] = number
        elif not fields.is_optional(role):
            raise InputError(f"{place}: {missing_column_message(fields, role, names)}")
    return columns


def matching_columns(name: str, names: Sequence[str]) -> list[int]:
    """Return the indexes of `name` in `names`. If it is not there, ignore case and outer spaces."""
    exact = [index for index, other in enumerate(names) if other == name]
    wanted = normalized_name(name)
    return exact or [index for index, other in enumerate(names) if normalized_name(other) == wanted]


def normalized_name(name: str) -> str:
    """Return a name in one letter case, without a byte-order mark or surrounding spaces."""
    return unicodedata.normalize("NFC", name.lstrip("\ufeff").strip()).casefold()


def column_number(name: str) -> int | None:
    """Return the index that a number stands for, such as 0 for "1". Other names give None."""
    is_number = name.isascii() and name.isdigit() and len(name) < 10 and int(name) > 0
    return int(name) - 1 if is_number else None


def missing_column_message(
    fields: Fields, role: str, names: Sequence[str], noun: str = "column"
) -> str:
    is_table = fields.text_column is None
    other_way = ", or put all under one key with --as" if role == "key" and is_table else ""
    if other_way and noun == "column":
        other_way += ", or each file under its own with --key-from-name"
    return (
        f"no {noun} {fields.columns()[role]!r}; the {noun}s are {quote_names(names)}. "
        f"Name the {role if is_table or role != 'element' else 'text'} {noun} with "
        f"{fields.option(role)}{other_way}"
    )


def notice_spare_columns(
    fields: Fields, roles_found: Container[str], spare: Sequence[str], notify: Notify
) -> None:
    """Tell the user if no weight column was found, although there are unused columns."""
    if spare and "weight" in fields.columns() and "weight" not in roles_found:
        notify(
            "no column is named weight, so each event weighs 1; "
            f"--weight names another, of {quote_names(spare)}"
        )


def quote_names(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MAX_QUOTED_NAMES:,} more" if len(names) > _MAX_QUOTED_NAMES else ""
    return (", ".join(map(quote_value, names[:_MAX_QUOTED_NAMES])) or "none") + more


def leaf_paths(members: pa.Schema | pa.StructType) -> Iterator[tuple[ColumnPath, pa.DataType]]:
    """Yield the path and type of each column, with structs replaced by their fields."""
    for member in members:
        if pa.types.is_struct(member.type):
            yield from (((member.name, *path), kind) for path, kind in leaf_paths(member.type))
        else:
            yield (member.name,), member.type


def item_paths(kind: pa.DataType) -> list[ColumnPath]:
    """Return the paths inside each item of a list of structs, or of a map (`key` and `value`)."""
    if pa.types.is_map(kind):
        return [("key",), ("value",)]
    has_structs = isinstance(kind, _LIST_TYPES) and pa.types.is_struct(kind.value_type)
    return [path for path, _ in leaf_paths(kind.value_type)] if has_structs else []


def column_at(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    return _nested_field(batch.column(path[0]), path[1:])


def items_of(column: pa.Array, path: ColumnPath) -> tuple[pa.Array, NDArray[np.intp] | None]:
    """Flatten a list or map column. Return the field at `path` of its items, and each row's size.

    A null row has the size -1. A column of any other type is returned as it is, with no sizes.
    """
    if pa.types.is_map(column.type):
        entry = pa.struct([column.type.key_field, column.type.item_field])
        column = column.cast(pa.list_(pa.field("entries", entry, nullable=False)))
        path = (entry[1 if path == ("value",) else 0].name,)
    if not isinstance(column.type, _LIST_TYPES):
        return column, None
    sizes = to_numpy(pc.list_value_length(column)).astype(np.intp)
    sizes[to_mask(column.is_null())] = -1
    return _nested_field(column.flatten(), path), sizes


def _nested_field(column: pa.Array, path: Sequence[str]) -> pa.Array:
    for name in path:
        column = pc.struct_field(column, column.type.get_field_index(name))
    return column
