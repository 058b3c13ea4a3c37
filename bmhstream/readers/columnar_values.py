"""A column in any of Arrow's encodings, as the plain values that rows hold."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import (
    decode_array,
    is_encoded,
    is_numeric_type,
    text_array,
    to_mask,
    to_numpy,
)

ColumnPath = tuple[str, ...]

_TEXTS = (pa.string(), pa.large_string(), pa.string_view(), pa.null())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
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


def plain_values(column: pa.Array, role: str) -> pa.Array | None:
    """The column in one of the types that validation takes, if it has one."""
    kind = column.type
    if is_encoded(kind):
        return plain_values(decode_array(column), role)
    if kind in _TEXTS:
        return column.cast(pa.string())
    if isinstance(kind, pa.BaseExtensionType) and kind.storage_type in _TEXTS:
        return plain_values(column.storage, role)
    if is_numeric_type(kind):
        return column.cast(pa.float64(), safe=False) if role == "weight" else column
    if role == "time":
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            return column
        if kind in _BYTES:
            return column.cast(pa.binary()).view(pa.string())
        return column.cast(pa.string()) if pa.types.is_decimal(kind) else None
    if role == "weight":
        # Through text, as only that way rounds to the double that a CSV file would give.
        return column.cast(pa.string()).cast(pa.float64()) if pa.types.is_decimal(kind) else None
    if pa.types.is_date(kind):
        return column.cast(pa.string())
    if kind == pa.uuid():
        return text_array([str(value or "") for value in column.to_pylist()])
    with suppress(pa.ArrowInvalid):
        if pa.types.is_decimal(kind):
            return column.cast(pa.decimal256(76, 0)).cast(pa.string())
        if kind in _BYTES or pa.types.is_fixed_size_binary(kind):
            # Any bytes are an element, but a key has to be text.
            data = column.cast(pa.binary())
            return data.cast(pa.string()) if role == "key" else data.view(pa.string())
    return None
