"""Parquet and Arrow files to rows."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from bmhstream.errors import InputError
from bmhstream.events.arrays import text_array, text_scalar
from bmhstream.events.compression import Part, seekable
from bmhstream.events.names import NO_WEIGHT_NOTICE, find_columns
from bmhstream.events.options import Fields, Notify
from bmhstream.events.rows import Origin, Rows

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1\0\0", b"\xff\xff\xff\xff"
_BLOCK_ROWS = 1 << 16
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

_Path = tuple[str, ...]
# Given the dotted names of the columns that are needed.
_ReadBatches = Callable[[list[str]], Iterator[pa.RecordBatch]]


def is_columnar(head: bytes) -> bool:
    # A text file may start with the letters of Parquet's mark, but not with its next byte.
    is_parquet = head.startswith(_PARQUET) and head[4:5] < b" " and head[4:5] not in b"\t\r\n"
    return is_parquet or head.startswith((_PARQUET + b"\0", _ARROW_FILE, _ARROW_STREAM))


def columnar_rows(part: Part, fields: Fields, notify: Notify) -> Iterator[Rows]:
    kind = "Parquet" if part.stream.peek().startswith(_PARQUET) else "Arrow"
    try:
        with ExitStack() as stack:
            yield from _rows(part.name, *_opened(part, stack), fields, notify)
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
        file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
    )
    return parquet.schema_arrow, lambda names: parquet.iter_batches(
        _BLOCK_ROWS, columns=names, use_threads=False
    )


def _rows(
    name: str, schema: pa.Schema, read: _ReadBatches, fields: Fields, notify: Notify
) -> Iterator[Rows]:
    stored = list(_leaf_paths(schema))
    partitions = {
        column: value for column, value in _partition_values(name) if (column,) not in stored
    }
    paths = [*stored, *((column,) for column in partitions)]
    names = [".".join(path) for path in paths]
    chosen = find_columns(fields, names, name)
    if "weight" not in chosen and len(stored) > len(chosen):
        notify(NO_WEIGHT_NOTICE)
    for index in chosen.values():
        if len(schema.get_all_field_indices(paths[index][0])) > 1:
            raise InputError(f"{name}: several columns are named {paths[index][0]!r}; rename one")

    def column(block: pa.RecordBatch, role: str, index: int) -> pa.Array:
        if index >= len(stored):
            return pa.repeat(text_scalar(partitions[names[index]]), len(block))
        values = _plain(_column_at(block, paths[index]), role)
        if values is None:
            wanted = "numbers" if role == "weight" else "text or integers"
            raise InputError(
                f"{name}: column {names[index]!r} holds {_column_at(block, paths[index]).type}, "
                f"not {wanted}; name another with --{role}"
            )
        return values

    first_row = 1
    for batch in read([names[index] for index in chosen.values() if index < len(stored)]):
        for start in range(0, len(batch), _BLOCK_ROWS):
            block = batch.slice(start, _BLOCK_ROWS)
            columns = {role: column(block, role, index) for role, index in chosen.items()}
            by_name = {names[chosen[role]]: values for role, values in columns.items()}
            yield Rows(columns, {}, _origins(name, first_row, by_name))
            first_row += len(block)


def _leaf_paths(members: pa.Schema | pa.StructType) -> Iterator[_Path]:
    for member in members:
        if pa.types.is_struct(member.type):
            yield from ((member.name, *inner) for inner in _leaf_paths(member.type))
        else:
            yield (member.name,)


def _partition_values(path: str) -> Iterator[tuple[str, str]]:
    """Spark and Hive move a partition's column into a folder's name, as in `origin=EWR`."""
    for folder in PurePath(path).parent.parts:
        column, equals, value = folder.partition("=")
        if column and equals:
            yield unquote(column), "" if value == _HIVE_NULL else unquote(value)


def _column_at(block: pa.RecordBatch, path: _Path) -> pa.Array:
    column = block.column(path[0])
    column.validate(full=True)
    for name in path[1:]:
        column = pc.struct_field(column, column.type.get_field_index(name))
    return column


def _plain(column: pa.Array, role: str) -> pa.Array | None:
    """The column in one of the types that validation takes, if it has one."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.dictionary_decode(), role)
    if pa.types.is_run_end_encoded(kind):
        return _plain(pc.run_end_decode(column), role)
    if kind in (pa.string(), pa.large_string(), pa.string_view(), pa.null()):
        return column.cast(pa.string())
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column.cast(pa.float64(), safe=False) if role == "weight" else column
    if role == "weight":
        # Through text, as only that way rounds to the double that a CSV file would give.
        return column.cast(pa.string()).cast(pa.float64()) if pa.types.is_decimal(kind) else None
    if pa.types.is_date(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        return column.cast(pa.string())
    if kind == pa.uuid():
        return text_array([str(value or "") for value in column.to_pylist()])
    if kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(
        kind
    ):
        return _bytes_as_text(column.cast(pa.binary()), role)
    return None


def _bytes_as_text(column: pa.Array, role: str) -> pa.Array | None:
    """Any bytes are an element, but a key has to be text."""
    try:
        return column.cast(pa.string()) if role == "key" else column.view(pa.string())
    except pa.ArrowInvalid:
        return None


def _origins(name: str, first_row: int, columns: dict[str, pa.Array]) -> Callable[[int], Origin]:
    def origin(index: int) -> Origin:
        row = {column: _value(values, index) for column, values in columns.items()}
        return Origin(f"{name}, row {first_row + index}", json.dumps(row, ensure_ascii=False))

    return origin


def _value(column: pa.Array, index: int) -> object:
    if not pa.types.is_string(column.type):
        return column[index].as_py()
    data = column.view(pa.binary())[index].as_py()
    return None if data is None else data.decode(errors="surrogateescape")
