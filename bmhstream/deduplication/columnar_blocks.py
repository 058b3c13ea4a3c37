"""The rows of a Parquet or Arrow file, with all their columns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import pyarrow as pa

from bmhstream.columns.arrow_buffers import text_scalar
from bmhstream.errors import InputError
from bmhstream.readers.column_lookup import column_at, leaf_paths
from bmhstream.readers.columnar_reader import columnar_failures, parquet_block_rows
from bmhstream.readers.compression import seekable
from bmhstream.readers.options import Notify
from bmhstream.readers.record_blocks import FileFormat, RecordBlock, RecordOptions, Records
from bmhstream.readers.sources import Part
from bmhstream.readers.validation import plain_values
from bmhstream.text import holds_text

PARQUET, ARROW_FILE, ARROW_STREAM = "Parquet", "Arrow", "an Arrow stream"

_CODECS = {"SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4"}
_UNWRITABLE_TYPES = {"INTERVAL", "ENUM", "BSON"}
_NO_TEXT = pa.nulls(1, pa.string())[0]

_Opened = tuple[FileFormat, Iterator[pa.RecordBatch]]


def columnar_blocks(
    part: Part, request: RecordOptions, partitions: Mapping[str, str], stack: ExitStack
) -> Records:
    """`partitions` become columns, as the output has no folders to name them."""
    stack.enter_context(columnar_failures(part))
    file_format, batches = _opened(part, stack, request.notify)
    schema = file_format.schema
    if _has_unstored_labels(schema):
        request.notify("pandas will number the rows anew; to keep the index, save with index=True")
    added = {name: value for name, value in partitions.items() if name not in schema.names}
    for name in added:
        schema = schema.append(pa.field(name, pa.string()))
    paths = [path for path, _ in leaf_paths(schema)]
    chosen = request.columns(list(map(".".join, paths)), part.name)
    for path in (paths[index] for index in chosen.values()):
        if schema.names.count(path[0]) > 1:
            raise InputError(f"{part.name}: several columns are named {path[0]!r}; rename one")

    def block(batch: pa.RecordBatch) -> RecordBlock:
        texts = column_at(batch, paths[chosen["element"]])
        plain = texts if holds_text(texts.type) else plain_values(texts, "element")
        if plain is None or not holds_text(plain.type):
            raise InputError(
                f"{part.name}: column {request.fields.text_column!r} holds {texts.type}, not text; "
                "name another with --text-column"
            )
        keys = column_at(batch, paths[chosen["key"]]).to_pylist() if "key" in chosen else []
        return RecordBlock(batch, plain, keys)

    def unfinished() -> Iterator[Callable[[], RecordBlock]]:
        for batch in batches:
            batch.validate(full=True)
            values = (text_scalar(value) if value else _NO_TEXT for value in added.values())
            columns = [*batch.columns, *(pa.repeat(value, len(batch)) for value in values)]
            yield partial(block, pa.record_batch(columns, schema=schema))

    described = ", ".join(f"{f.name} ({f.type}{'' if f.nullable else ' not null'})" for f in schema)
    return file_format._replace(schema=schema, columns=described), unfinished()


def _has_unstored_labels(schema: pa.Schema) -> bool:
    """pandas stores a range only as its ends, which say nothing once rows are gone."""
    try:
        index = schema.pandas_metadata["index_columns"][0]
        return (index["name"], index["start"], index["step"]) != (None, 0, 1)
    except (TypeError, LookupError, ValueError):
        return False


def _opened(part: Part, stack: ExitStack, notify: Notify) -> _Opened:
    head, options = part.stream.peek(), pa.ipc.IpcReadOptions(use_threads=False)
    if head.startswith(b"PAR1"):
        return _opened_parquet(stack.enter_context(seekable(part.stream)), notify)
    if head.startswith(b"ARROW1"):
        file = pa.ipc.open_file(stack.enter_context(seekable(part.stream)), options=options)
        batches = map(file.get_batch, range(file.num_record_batches))
        return FileFormat(ARROW_FILE, file.schema), batches
    stream = pa.ipc.open_stream(part.stream, options=options)
    return FileFormat(ARROW_STREAM, stream.schema), iter(stream)


def _opened_parquet(file: IO[bytes], notify: Notify) -> _Opened:
    from pyarrow.parquet import ParquetFile

    opened = partial(
        ParquetFile, file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
    )
    parquet = opened()
    metadata = parquet.metadata
    for leaf in parquet.schema:
        if leaf.converted_type in _UNWRITABLE_TYPES:
            notify(f"{leaf.path!r} keeps its bytes, but not Parquet's type {leaf.converted_type}")
    legacy_times = [leaf.path for leaf in parquet.schema if leaf.physical_type == "INT96"]
    if legacy_times:
        coarse = opened(coerce_int96_timestamp_unit="us")
        parquet = coarse if _lose_nothing(coarse, parquet, legacy_times) else parquet
    has_data = metadata.num_row_groups and metadata.num_columns
    codec = metadata.row_group(0).column(0).compression if has_data else "SNAPPY"
    options = {
        "compression": codec if codec in _CODECS else "NONE",
        "use_deprecated_int96_timestamps": bool(legacy_times),
    }
    rows = parquet_block_rows(metadata, parquet.schema_arrow.names)
    file_format = FileFormat(PARQUET, parquet.schema_arrow, parquet_options=options)
    return file_format, parquet.iter_batches(rows, use_threads=False)


def _lose_nothing(microseconds: Any, nanoseconds: Any, columns: list[str]) -> bool:
    """Spark's times need microseconds to reach beyond 1677 to 2262; Impala's need nanoseconds."""
    files = (microseconds, nanoseconds)
    both = (file.iter_batches(columns=columns, use_threads=False) for file in files)
    return all(a.cast(b.schema, safe=False).equals(b) for a, b in zip(*both, strict=True))
