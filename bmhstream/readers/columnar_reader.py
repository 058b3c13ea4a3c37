"""Read Parquet and Arrow files, as rows for `ingest` or as whole records for `dedup`."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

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
from bmhstream.readers.record_blocks import (
    ARROW_FILE,
    ARROW_STREAM,
    PARQUET,
    BlockTasks,
    FileFormat,
    RecordBlock,
    RecordOptions,
)
from bmhstream.readers.sources import Part
from bmhstream.readers.table_folders import delta_file, partition_values
from bmhstream.readers.validation import plain_values
from bmhstream.text import holds_text

_PARQUET_MAGIC, _ARROW_FILE_MAGIC, _ARROW_STREAM_MAGIC = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_BLOCK_ROWS = 1 << 16
# Rows with long texts or lists come in smaller blocks, of about this size.
_BLOCK_BYTES = 16 << 20
# An allowance for each value of Parquet, whose stored size says little if it is in a dictionary.
_BYTES_PER_VALUE = 32
_PANDAS_INDEX = "__index_level_0__"
# What pyarrow's Parquet writer supports, and what it does not.
_WRITABLE_CODECS = {"SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4"}
_UNWRITABLE_TYPES = {"INTERVAL", "ENUM", "BSON"}
_NULL_TEXT = pa.nulls(1, pa.string())[0]


class _OpenFile(NamedTuple):
    format_name: str
    schema: pa.Schema
    # Yields batches that have at least the columns with these dotted names, or all for None.
    read: Callable[[list[str] | None], Iterator[pa.RecordBatch]]
    # The `ParquetFile`, if it is one.
    parquet: Any = None


class _Column(NamedTuple):
    """A column that can be chosen for a role."""

    path: ColumnPath
    kind: pa.DataType
    # If `path` leads to a list or map: the path within each item.
    item_path: ColumnPath = ()
    # The value of all rows, for a column that comes from a folder's name or a Delta log.
    partition: str | None = None
    # Whether the user named the map, and not its keys.
    is_whole_map: bool = False

    @property
    def name(self) -> str:
        return ".".join(self.path + self.item_path)


def is_columnar(head: bytes) -> bool:
    """Return whether a file that starts with these bytes is Parquet or Arrow."""
    # A text file may start with the letters PAR1 too, but no control character follows them.
    is_control = head[4:5] < b" " and head[4:5] not in b"\t\r\n"
    is_parquet = head.startswith(_PARQUET_MAGIC) and is_control
    return is_parquet or head.startswith((_ARROW_FILE_MAGIC, _ARROW_STREAM_MAGIC))


# Rows.


def columnar_rows(part: Part, fields: Fields, notify: Notify, lists: bool) -> Iterator[Rows]:
    """Yield the chosen columns. With `lists`, a row may hold a list or map of elements."""
    with ExitStack() as stack:
        # In nanoseconds, Spark's 9999-12-31 would wrap round to 1816.
        file = _open(part, stack, partial(_open_parquet, int96_unit="ms"))
        chosen = _choose_columns(part.name, file.schema, fields, notify)
        paths = {column.path for column in chosen.values() if column.partition is None}
        first_row = 1
        for batch in file.read(sorted(map(".".join, paths))):
            used = [batch.column(name) for name in {path[0] for path in paths}]
            for column in used:
                column.validate(full=True)
            if file.parquet is not None:  # the bytes of its other columns are never read
                done = first_row - 1 + len(batch)
                part.report_share(done / max(file.parquet.metadata.num_rows, done, 1))
            step = _block_rows(len(batch), sum(column.get_total_buffer_size() for column in used))
            for start in range(0, len(batch), step):
                block = batch.slice(start, step)
                yield _rows(part.name, first_row + start, block, chosen, fields, lists)
            first_row += len(batch)


def _choose_columns(
    name: str, schema: pa.Schema, fields: Fields, notify: Notify
) -> dict[str, _Column]:
    """Find each role's column among the file's own, its partitions and its lists' fields."""
    stored = [_Column(path, kind) for path, kind in leaf_paths(schema)]
    partitions = [
        _Column((column,), pa.string(), partition=value)
        for column, value in _outside_values(name, schema, fields, notify).items()
        if all(other.path != (column,) for other in stored)
    ]
    # These come last, so that they do not change the numbers of the others.
    items = [c._replace(item_path=path) for c in stored for path in item_paths(c.kind)]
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
        _require_unique_name(name, schema, column.path)
    element = chosen["element"]
    if pa.types.is_map(element.kind) and not element.item_path:
        if "weight" in chosen:
            raise InputError(
                f"{name}: the map {element.name!r} has weights of its own; pass --element "
                f"{element.name}.key, and --weight {element.name}.value or {chosen['weight'].name}"
            )
        chosen["element"] = element._replace(item_path=("key",), is_whole_map=True)
        chosen["weight"] = element._replace(item_path=("value",))
    unused = (c for c in (*stored, *items) if c not in chosen.values() and c.name != _PANDAS_INDEX)
    spare = [column.name for column in unused if column.item_path or not item_paths(column.kind)]
    notice_spare_columns(fields, chosen, spare, notify)
    return chosen


def _require_unique_name(name: str, schema: pa.Schema, path: ColumnPath) -> None:
    if schema.names.count(path[0]) > 1:
        raise InputError(f"{name}: several columns are named {path[0]!r}; rename one")


def _outside_values(name: str, schema: pa.Schema, fields: Fields, notify: Notify) -> dict[str, str]:
    """Return the values that the file's folders give to columns. A Delta log overrides them."""
    values = partition_values(name)
    if (logged := delta_file(name)) is None:
        return values
    weight = fields.columns().get("weight", "")
    for column in [column for column in values if not matching_columns(column, logged.columns)]:
        if fields.is_optional("weight") and matching_columns(weight, [column]):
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
    # For each role whose column holds lists: the length of each row's list, or -1 for a null.
    sizes: dict[str, NDArray[np.intp]] = {}
    # Sorting puts the element first. Weights and times may be lists only if the elements are.
    for role, column in sorted(chosen.items()):
        if column.partition is not None:
            columns[role] = pa.repeat(text_scalar(column.partition), len(block))
            continue
        found = column_at(block, column.path)
        if lists and (role == "element" or (role != "key" and sizes)):
            found, row_sizes = items_of(found, column.item_path)
            if row_sizes is not None:
                sizes[role] = row_sizes
        if (values := plain_values(found, role)) is None:
            raise InputError(_wrong_type_message(name, column, role, fields))
        columns[role] = values

    def origin(index: int) -> Origin:
        """Show the chosen cells of a row as JSON."""
        row: dict[str, Any] = {}
        for role, column in chosen.items():
            if role in sizes:
                start, size = int(sizes[role][:index].clip(0).sum()), int(sizes[role][index])
                items = _json_values(columns[role][start : start + max(size, 0)])
                row[column.name] = None if size < 0 else items
            else:
                row[column.name] = _json_values(columns[role][index : index + 1])[0]
        if chosen["element"].is_whole_map:
            whole = ".".join(chosen["element"].path)
            elements, weights = row.pop(f"{whole}.key"), row.pop(f"{whole}.value")
            row[whole] = elements and dict(zip(elements, weights, strict=True))
        return Origin(f"{name}, row {first_row + index}", json.dumps(row, ensure_ascii=False))

    return _explode(columns, sizes, origin) if sizes else Rows(columns, {}, origin)


def _explode(
    columns: dict[str, pa.Array],
    sizes: dict[str, NDArray[np.intp]],
    origin: Callable[[int], Origin],
) -> Rows:
    """Make an entry for each item of the lists, repeating the row's other values."""
    elements = sizes["element"]
    sizes_agree = np.all([other == elements for other in sizes.values()], axis=0)
    errors: RowErrors = {
        row: "empty element" if elements[row] < 0 else "the lists differ in length"
        for row in np.flatnonzero((elements < 0) | ~sizes_agree).tolist()
    }
    owners = np.repeat(np.arange(len(elements)), elements.clip(0) * sizes_agree)
    exploded = {
        role: filter_array(values, np.repeat(sizes_agree, sizes[role].clip(0)))
        if role in sizes
        else values.take(number_array(owners))
        for role, values in columns.items()
    }
    return Rows(exploded, errors, origin, owners=owners)


def _wrong_type_message(name: str, column: _Column, role: str, fields: Fields) -> str:
    wanted = {"weight": "numbers", "time": "timestamps or dates"}.get(role, "text or integers")
    example = ""
    if (paths := item_paths(column.kind)) and not column.item_path:
        example = f", such as {column._replace(item_path=paths[0]).name}"
    return (
        f"{name}: column {column.name!r} holds {column.kind}, not {wanted}; "
        f"name another with {fields.option(role)}{example}, or save it as {wanted}"
    )


def _json_values(column: pa.Array) -> list[Any]:
    if pa.types.is_temporal(column.type):
        return [text or None for text in format_times(column).to_pylist()]
    if not pa.types.is_string(column.type):
        return list(column.to_pylist())
    cells = column.view(pa.binary()).to_pylist()
    return [None if data is None else data.decode(errors="surrogateescape") for data in cells]


# Whole records.


def columnar_records(
    part: Part, options: RecordOptions, partitions: Mapping[str, str], stack: ExitStack
) -> tuple[FileFormat, BlockTasks]:
    """Return the file's format and its rows, which can be read until `stack` is closed.

    Each of `partitions` becomes a column, because the output has no folders to hold the value.
    """
    file = _open(part, stack, _open_parquet_losslessly)
    parquet_options = file.parquet and _writer_options(file.parquet, options.notify)
    schema = file.schema
    if _has_unstored_index(schema):
        options.notify("pandas will number the rows anew; to keep the index, save with index=True")
    added = {name: value for name, value in partitions.items() if name not in schema.names}
    for name in added:
        schema = schema.append(pa.field(name, pa.string()))
    leaves = [path for path, _ in leaf_paths(schema)]
    indexes = options.find_columns(list(map(".".join, leaves)), part.name)
    paths = {role: leaves[index] for role, index in indexes.items()}
    for path in paths.values():
        _require_unique_name(part.name, schema, path)

    def record_block(batch: pa.RecordBatch) -> RecordBlock:
        column = column_at(batch, paths["element"])
        texts = column if holds_text(column.type) else plain_values(column, "element")
        if texts is None or not holds_text(texts.type):
            raise InputError(
                f"{part.name}: column {options.fields.text_column!r} holds {column.type}, "
                "not text; name another with --text-column"
            )
        keys = column_at(batch, paths["key"]).to_pylist() if "key" in paths else []
        return RecordBlock(batch, texts, keys)

    def tasks() -> BlockTasks:
        values = [text_scalar(value) if value else _NULL_TEXT for value in added.values()]
        for batch in file.read(None):
            batch.validate(full=True)
            columns = [*batch.columns, *(pa.repeat(value, len(batch)) for value in values)]
            yield partial(record_block, pa.record_batch(columns, schema=schema))

    described = ", ".join(f"{f.name} ({f.type}{'' if f.nullable else ' not null'})" for f in schema)
    return FileFormat(file.format_name, schema, described, parquet_options=parquet_options), tasks()


def _has_unstored_index(schema: pa.Schema) -> bool:
    """Return whether pandas stored its index as only the ends of a range other than 0, 1, 2, ...

    Such an index is lost once rows are dropped.
    """
    try:
        index = schema.pandas_metadata["index_columns"][0]
        return (index["name"], index["start"], index["step"]) != (None, 0, 1)
    except (TypeError, LookupError, ValueError):
        return False


def _writer_options(parquet: Any, notify: Notify) -> dict[str, Any]:
    """Return the keywords with which `ParquetWriter` keeps a file's codec and timestamp type."""
    for leaf in parquet.schema:
        if leaf.converted_type in _UNWRITABLE_TYPES:
            notify(f"{leaf.path!r} keeps its bytes, but not Parquet's type {leaf.converted_type}")
    metadata = parquet.metadata
    has_data = metadata.num_row_groups and metadata.num_columns
    codec = metadata.row_group(0).column(0).compression if has_data else "SNAPPY"
    return {
        "compression": codec if codec in _WRITABLE_CODECS else "NONE",
        "use_deprecated_int96_timestamps": bool(_int96_columns(parquet)),
    }


# Opening a file.


def _open(part: Part, stack: ExitStack, open_parquet: Callable[[IO[bytes]], Any]) -> _OpenFile:
    """Open the file, and translate pyarrow's errors until `stack` is closed."""
    head, ipc_options = part.stream.peek(), pa.ipc.IpcReadOptions(use_threads=False)
    stack.enter_context(_arrow_errors(part.name, head))
    if head.startswith(_ARROW_STREAM_MAGIC):
        stream = pa.ipc.open_stream(part.stream, options=ipc_options)
        return _OpenFile(ARROW_STREAM, stream.schema, lambda _: iter(stream))
    file = stack.enter_context(seekable(part.stream))
    if head.startswith(_ARROW_FILE_MAGIC):
        arrow = pa.ipc.open_file(file, options=ipc_options)
        batches = map(arrow.get_batch, range(arrow.num_record_batches))
        return _OpenFile(ARROW_FILE, arrow.schema, lambda _: batches)
    parquet = open_parquet(file)
    return _OpenFile(PARQUET, parquet.schema_arrow, partial(_parquet_batches, parquet), parquet)


@contextmanager
def _arrow_errors(name: str, head: bytes) -> Iterator[None]:
    kind = "Parquet" if head.startswith(_PARQUET_MAGIC) else "Arrow"
    try:
        yield
    except pa.ArrowNotImplementedError as error:
        raise InputError(
            f"{name} uses a part of {kind} that is not read ({error}); "
            "save it with plain text and number columns"
        ) from None
    except (pa.ArrowException, OSError, UnicodeError, MemoryError) as error:
        if getattr(error, "errno", None):  # it comes from the system, not from the data
            raise
        # A damaged length can ask for more memory than there is, and that error has no text.
        cause = str(error).strip().partition("\n")[0] or "out of memory"
        raise InputError(
            f"{name} cannot be read as {kind}; it may be cut off or damaged ({cause})"
        ) from None


def _open_parquet(file: IO[bytes], int96_unit: str) -> Any:
    from pyarrow.parquet import ParquetFile

    return ParquetFile(
        file,
        buffer_size=1 << 20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit=int96_unit,
    )


def _open_parquet_losslessly(file: IO[bytes]) -> Any:
    """Open a file with the unit that keeps its INT96 timestamps, if it has any.

    Spark's need microseconds, to reach beyond the years 1677 to 2262. Impala's need nanoseconds.
    """
    fine = _open_parquet(file, "ns")
    if not (columns := _int96_columns(fine)):
        return fine
    coarse = _open_parquet(file, "us")
    both = (parquet.iter_batches(columns=columns, use_threads=False) for parquet in (coarse, fine))
    are_equal = all(a.cast(b.schema, safe=False).equals(b) for a, b in zip(*both, strict=True))
    return coarse if are_equal else fine


def _int96_columns(parquet: Any) -> list[str]:
    return [leaf.path for leaf in parquet.schema if leaf.physical_type == "INT96"]


def _parquet_batches(parquet: Any, names: list[str] | None) -> Iterator[pa.RecordBatch]:
    """Read the named columns, in batches that are small enough even in the widest row group."""
    metadata = parquet.metadata
    prefixes = ("",) if names is None else tuple(f"{name}." for name in names)
    leaves = (metadata.schema.column(index).path for index in range(metadata.num_columns))
    used = [index for index, path in enumerate(leaves) if f"{path}.".startswith(prefixes)]
    rows = _BLOCK_ROWS
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = map(group.column, used)
        size = sum(c.total_uncompressed_size + _BYTES_PER_VALUE * c.num_values for c in chunks)
        rows = min(rows, _block_rows(group.num_rows, size))
    yield from parquet.iter_batches(rows, columns=names, use_threads=False)


def _block_rows(rows: int, size: int) -> int:
    """Return how many rows make a block, given that `rows` of them take `size` bytes."""
    if not rows or size <= 0:
        return _BLOCK_ROWS
    return min(max(rows * _BLOCK_BYTES // size, 1), _BLOCK_ROWS)
