"""Parquet and Arrow files to rows."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import filter_array, is_numeric_type, number_array, text_scalar
from bmhstream.columns.arrow_columns import format_times
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import (
    WIDE_TABLE,
    ColumnPath,
    column_at,
    find_columns,
    item_paths,
    items_of,
    leaf_paths,
    matching_columns,
    notice_spare_columns,
)
from bmhstream.readers.compression import seekable
from bmhstream.readers.events import Origin, RowErrors, Rows
from bmhstream.readers.options import Fields, Notify
from bmhstream.readers.sources import Part
from bmhstream.readers.table_folders import delta_file, partition_values
from bmhstream.readers.validation import plain_values

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_BLOCK_ROWS = 1 << 16
# Rows with long texts or lists come in smaller blocks.
_BLOCK_BYTES = 16 << 20
_BYTES_A_VALUE = 32
_PANDAS_INDEX = "__index_level_0__"

# Given the dotted names of the columns that are needed.
_ReadBatches = Callable[[list[str]], Iterator[pa.RecordBatch]]


class _Column(NamedTuple):
    path: ColumnPath
    kind: pa.DataType
    # The way on from each item, if the path leads to a list or map.
    inner: ColumnPath = ()
    # The one value of a column that a folder's name or a table's log gives.
    partition: str | None = None
    # Whether the user named the map, and not its keys.
    is_whole_map: bool = False

    @property
    def name(self) -> str:
        return ".".join(self.path + self.inner)


def is_columnar(head: bytes) -> bool:
    # A text file may start with the letters of Parquet's mark, but not with its next byte.
    is_parquet = head.startswith(_PARQUET) and head[4:5] < b" " and head[4:5] not in b"\t\r\n"
    return is_parquet or head.startswith((_ARROW_FILE, _ARROW_STREAM))


def columnar_rows(part: Part, fields: Fields, notify: Notify, lists: bool) -> Iterator[Rows]:
    with columnar_failures(part), ExitStack() as stack:
        schema, read = _opened(part, stack)
        chosen = _chosen_columns(part.name, schema, fields, notify)
        first_row = 1
        for block in _blocks(read, list(chosen.values())):
            yield _rows(part.name, first_row, block, chosen, fields, lists)
            first_row += len(block)


@contextmanager
def columnar_failures(part: Part) -> Iterator[None]:
    kind = "Parquet" if part.stream.peek().startswith(_PARQUET) else "Arrow"
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{part.name} uses a part of {kind} that is not read ({error}); "
            "save it with plain text and number columns"
        ) from None
    except (pa.ArrowException, OSError, UnicodeError, MemoryError) as error:
        if getattr(error, "errno", None):
            raise
        # A damaged length asks for more memory than there is.
        cause = str(error).strip().partition("\n")[0] or "out of memory"
        raise InputError(
            f"{part.name} cannot be read as {kind}; it may be cut off or damaged ({cause})"
        ) from None


def _opened(part: Part, stack: ExitStack) -> tuple[pa.Schema, _ReadBatches]:
    head = part.stream.peek()
    if head.startswith(_ARROW_STREAM):
        stream = pa.ipc.open_stream(part.stream, options=pa.ipc.IpcReadOptions(use_threads=False))
        return stream.schema, lambda _: iter(stream)
    file = stack.enter_context(seekable(part.stream))
    if head.startswith(_ARROW_FILE):
        arrow = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False))
        return arrow.schema, lambda _: map(arrow.get_batch, range(arrow.num_record_batches))

    from pyarrow.parquet import ParquetFile

    parquet = ParquetFile(
        file,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        # In nanoseconds, Spark's 9999-12-31 would wrap round to 1816.
        coerce_int96_timestamp_unit="ms",
    )
    return parquet.schema_arrow, lambda names: parquet.iter_batches(
        parquet_block_rows(parquet.metadata, names), columns=names, use_threads=False
    )


def parquet_block_rows(metadata: Any, names: list[str]) -> int:
    prefixes = tuple(f"{name}." for name in names)
    leaves = (metadata.schema.column(index).path for index in range(metadata.num_columns))
    used = [index for index, path in enumerate(leaves) if f"{path}.".startswith(prefixes)]
    rows = _BLOCK_ROWS
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = list(map(group.column, used))
        size = sum(c.total_uncompressed_size + _BYTES_A_VALUE * c.num_values for c in chunks)
        rows = min(rows, _block_rows(group.num_rows, size))
    return rows


def _block_rows(rows: int, size: int) -> int:
    return (
        min(max(rows * _BLOCK_BYTES // size, 1), _BLOCK_ROWS) if rows and size > 0 else _BLOCK_ROWS
    )


def _blocks(read: _ReadBatches, columns: list[_Column]) -> Iterator[pa.RecordBatch]:
    paths = {column.path for column in columns if column.partition is None}
    for batch in read(sorted(map(".".join, paths))):
        used = [batch.column(name) for name in {path[0] for path in paths}]
        for column in used:
            column.validate(full=True)
        rows = _block_rows(len(batch), sum(column.get_total_buffer_size() for column in used))
        yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _chosen_columns(
    name: str, schema: pa.Schema, fields: Fields, notify: Notify
) -> dict[str, _Column]:
    stored = [_Column(path, kind) for path, kind in leaf_paths(schema)]
    partitions = [
        _Column((column,), pa.string(), partition=value)
        for column, value in _supplied_values(name, schema, fields, notify).items()
        if all(other.path != (column,) for other in stored)
    ]
    # These come last, so that they do not change the numbers of the others.
    items = [c._replace(inner=inner) for c in stored for inner in item_paths(c.kind)]
    columns = [*stored, *partitions, *items]
    try:
        indexes = find_columns(fields, [column.name for column in columns], name)
    except InputError as error:
        is_wide = len(stored) > 2 and all(is_numeric_type(column.kind) for column in stored[1:])
        if is_wide and fields.element is None and "element" not in schema.names:
            error.add_note(WIDE_TABLE)
        raise
    chosen = {role: columns[index] for role, index in indexes.items()}
    for column in chosen.values():
        if len(schema.get_all_field_indices(column.path[0])) > 1:
            raise InputError(f"{name}: several columns are named {column.path[0]!r}; rename one")
    element = chosen["element"]
    if pa.types.is_map(element.kind) and not element.inner:
        if "weight" in chosen:
            raise InputError(
                f"{name}: the map {element.name!r} has weights of its own; pass --element "
                f"{element.name}.key, and --weight {element.name}.value or {chosen['weight'].name}"
            )
        chosen["element"] = element._replace(inner=("key",), is_whole_map=True)
        chosen["weight"] = element._replace(inner=("value",))
    unused = (c for c in (*stored, *items) if c not in chosen.values() and c.name != _PANDAS_INDEX)
    spare = [column.name for column in unused if column.inner or not item_paths(column.kind)]
    notice_spare_columns(fields, chosen, spare, notify)
    return chosen


def _supplied_values(
    name: str, schema: pa.Schema, fields: Fields, notify: Notify
) -> dict[str, str]:
    """The values of columns that are not in the file. In a Delta table, its log has the say."""
    values = partition_values(name)
    if (logged := delta_file(name)) is None:
        return values
    outside = [column for column in values if not matching_columns(column, logged.columns)]
    for column in outside:
        if fields.is_optional("weight") and matching_columns(
            fields.columns().get("weight", ""), [column]
        ):
            notify(
                f"the folder {column}={values.pop(column)} is no partition of the Delta table in "
                f"it, so it gives no weights; --weight {column} makes it do so"
            )
    values.update(logged.partition_values)
    present = [*schema.names, *logged.partition_values]
    for column in logged.columns:
        if not matching_columns(column, present):
            values[column] = ""
            if any(matching_columns(wanted, [column]) for wanted in fields.columns().values()):
                notify(
                    f"rows that are older than the Delta table's column {column!r} have no value "
                    "in it; fill it in the table, or leave them out with --on-error skip"
                )
    return values


def _rows(
    name: str,
    first_row: int,
    block: pa.RecordBatch,
    chosen: dict[str, _Column],
    fields: Fields,
    lists: bool,
) -> Rows:
    columns: dict[str, pa.Array] = {}
    sizes: dict[str, NDArray[np.intp]] = {}
    # The element comes first, as only beside its lists can a weight or time have any.
    for role, column in sorted(chosen.items()):
        if column.partition is not None:
            columns[role] = pa.repeat(text_scalar(column.partition), len(block))
            continue
        found = column_at(block, column.path)
        if lists and (role == "element" or (role != "key" and sizes)):
            found, row_sizes = items_of(found, column.inner)
            if row_sizes is not None:
                sizes[role] = row_sizes
        if (values := plain_values(found, role)) is None:
            raise InputError(_type_refusal(name, column, role, fields))
        columns[role] = values

    def origin(index: int) -> Origin:
        row: dict[str, Any] = {}
        for role, column in chosen.items():
            if role in sizes:
                start, size = int(sizes[role][:index].clip(0).sum()), int(sizes[role][index])
                items = _values(columns[role][start : start + max(size, 0)])
                row[column.name] = None if size < 0 else items
            else:
                row[column.name] = _values(columns[role][index : index + 1])[0]
        if chosen["element"].is_whole_map:
            whole = ".".join(chosen["element"].path)
            elements, weights = row.pop(f"{whole}.key"), row.pop(f"{whole}.value")
            row[whole] = elements and dict(zip(elements, weights, strict=True))
        return Origin(f"{name}, row {first_row + index}", json.dumps(row, ensure_ascii=False))

    return _spread(columns, sizes, origin) if sizes else Rows(columns, {}, origin)


def _spread(
    columns: dict[str, pa.Array],
    sizes: dict[str, NDArray[np.intp]],
    origin: Callable[[int], Origin],
) -> Rows:
    """Each item of a list gets its row's key, and a weight and time of the row or of a list."""
    elements = sizes["element"]
    is_even = np.all([other == elements for other in sizes.values()], axis=0)
    errors: RowErrors = {
        row: "empty element" if elements[row] < 0 else "the lists differ in length"
        for row in np.flatnonzero((elements < 0) | ~is_even).tolist()
    }
    owners = np.repeat(np.arange(len(elements)), elements.clip(0) * is_even)
    spread = {
        role: filter_array(values, np.repeat(is_even, sizes[role].clip(0)))
        if role in sizes
        else values.take(number_array(owners))
        for role, values in columns.items()
    }
    return Rows(spread, errors, origin, owners=owners)


def _type_refusal(name: str, column: _Column, role: str, fields: Fields) -> str:
    wanted = {"weight": "numbers", "time": "timestamps or dates"}.get(role, "text or integers")
    inner = item_paths(column.kind)
    example = (
        f", such as {column._replace(inner=inner[0]).name}" if inner and not column.inner else ""
    )
    return (
        f"{name}: column {column.name!r} holds {column.kind}, not {wanted}; "
        f"name another with {fields.option(role)}{example}, or save it as {wanted}"
    )


def _values(column: pa.Array) -> list[Any]:
    if pa.types.is_temporal(column.type):
        return [text or None for text in format_times(column).to_pylist()]
    if not pa.types.is_string(column.type):
        return list(column.to_pylist())
    cells = column.view(pa.binary()).to_pylist()
    return [None if data is None else data.decode(errors="surrogateescape") for data in cells]
