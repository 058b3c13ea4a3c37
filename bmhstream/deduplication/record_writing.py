"""Write records as the files had them that they came from."""

import codecs
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import number_array, value_bytes
from bmhstream.deduplication.columnar_blocks import ARROW_FILE, ARROW_STREAM, PARQUET
from bmhstream.deduplication.output_files import format_suffix, promised_format
from bmhstream.deduplication.record_blocks import FileFormat
from bmhstream.deduplication.record_reading import RecordFile
from bmhstream.errors import InputError
from bmhstream.events.input_options import Notify
from bmhstream.readers.text_window import decoded

_ROW_GROUP_BYTES = 32 << 20
# The formats of records that may stand in a file whose name promises each format.
_FITTING = {
    "csv": {"CSV"},
    "tsv": {"CSV"},
    "json": {"JSON Lines", "JSON objects", "a JSON array"},
    "jsonl": {"JSON Lines"},
    "parquet": {PARQUET},
    "arrow": {ARROW_FILE, ARROW_STREAM},
}


def require_fit(file: RecordFile, first: RecordFile, output: str) -> None:
    """Refuse a file whose records cannot stand unchanged in the output."""
    own, wanted = file.format, first.format
    promised = promised_format(output)
    if promised is not None and format_suffix(output) != format_suffix(first.name):
        if own.name not in _FITTING.get(promised, ()):
            raise InputError(
                f"{output} would be {own.name}, as {file.name} is; give it such a name"
            )
        if promised == "tsv" and own.delimiter not in (None, "\t"):
            raise InputError(
                f"{output} would have {own.delimiter!r} between its cells and not tabs, "
                f"as {file.name} has; give it a name that ends in .csv"
            )
    if own.name != wanted.name:
        differs = f"{first.name} is {wanted.name}, but {file.name} is {own.name}"
    elif own.columns != wanted.columns:
        differs = (
            f"{first.name} has the columns {wanted.columns}, but {file.name} has {own.columns}"
        )
    else:
        return
    raise InputError(
        f"{differs}, so they cannot share one output; "
        "take them in turn, each with the earlier outputs as --against"
    )


def chosen_rows(batch: pa.RecordBatch, wanted: NDArray[np.bool_]) -> pa.RecordBatch:
    if wanted.all():
        return batch
    try:
        return batch.take(number_array(np.flatnonzero(wanted)))
    except pa.ArrowNotImplementedError:  # views and run-end encoding
        runs = np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2)
        return pa.concat_batches([batch[:0], *(batch[start:stop] for start, stop in runs)])


def write_records(
    output: IO[bytes], batches: Iterable[pa.RecordBatch], files: list[RecordFile], notify: Notify
) -> None:
    file_format = files[0].format
    if len({file.format.escape for file in files} - {None}) > 1:
        raise InputError(
            "the files escape quotes in different ways, so they cannot share an output"
        )
    if file_format.parquet_options is not None:
        from pyarrow.parquet import ParquetWriter

        with ParquetWriter(output, file_format.schema, **file_format.parquet_options) as writer:
            for group in _row_groups(batches):
                writer.write_table(pa.Table.from_batches(group, file_format.schema))
    elif file_format.name in (ARROW_FILE, ARROW_STREAM):
        _write_arrow(output, batches, file_format)
    else:
        pieces = _pieces(batches, file_format, files[0].has_byte_order_mark)
        encoding, *others = {file.encodings[-1] for file in files}
        if others:
            notify("the files differ in their encoding, so the output is UTF-8")
        elif encoding != "utf-8":
            pieces = codecs.iterencode(map(decoded, pieces), encoding)
        for piece in pieces:
            output.write(piece)


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[list[pa.RecordBatch]]:
    group, size = [], 0
    for batch in filter(len, batches):
        group.append(batch)
        size += batch.get_total_buffer_size()
        if size > _ROW_GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _write_arrow(output: IO[bytes], batches: Iterable[pa.RecordBatch], kind: FileFormat) -> None:
    start = pa.ipc.new_file if kind.name == ARROW_FILE else pa.ipc.new_stream
    options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=kind.name == ARROW_FILE)
    try:
        with start(output, kind.schema, options=options) as writer:
            for batch in filter(len, batches):
                writer.write_batch(batch)
    except pa.ArrowInvalid as error:
        raise InputError(f"the files cannot share one Arrow file ({error})") from None


def _pieces(batches: Iterable[pa.RecordBatch], kind: FileFormat, marked: bool) -> Iterator[bytes]:
    yield codecs.BOM_UTF8 * marked + kind.head
    for number, batch in enumerate(filter(len, batches)):
        if kind.separator:
            yield kind.separator.join([b""] * (number > 0) + batch[0].to_pylist())
        else:
            yield value_bytes(batch[0])
    yield kind.tail
