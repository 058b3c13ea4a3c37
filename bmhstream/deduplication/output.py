"""The names of outputs: that none is an input, and what their endings ask for."""

import codecs
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import number_array, value_bytes
from bmhstream.deduplication.columnar_blocks import ARROW_FILE, ARROW_STREAM, PARQUET
from bmhstream.deduplication.record_reading import RecordFile
from bmhstream.errors import InputError
from bmhstream.file_output import STANDARD_STREAM
from bmhstream.readers.options import Notify
from bmhstream.readers.record_blocks import FileFormat
from bmhstream.readers.text_window import decoded

_COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zstd")
# The format that each ending promises. A name with any other ending promises none.
_FORMATS = {
    ".csv": "csv",
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
    ".json": "json",
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), "arrow"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"), "spreadsheet"),
    **dict.fromkeys((".zip", ".tar", ".tgz", ".7z", ".rar"), "archive"),
    **dict.fromkeys((".lz4", ".lzo", ".br", ".snappy"), "archive"),
    **dict.fromkeys((".db", ".sqlite", ".sqlite3", ".duckdb", ".mdb", ".accdb"), "database"),
    **dict.fromkeys((".orc", ".avro", ".msgpack", ".h5", ".hdf5", ".npy", ".npz"), "other"),
    **dict.fromkeys((".pkl", ".pickle", ".rds", ".rdata", ".dta", ".sav", ".sas7bdat"), "other"),
    **dict.fromkeys((".xml", ".html", ".htm", ".yaml", ".yml", ".pdf", ".docx"), "other"),
}


def require_distinct_files(outputs: list[str], inputs: Iterable[str]) -> None:
    read = {_identity(path, 0): path for path in inputs}
    written = [_identity(path, 1) for path in outputs]
    for path, identity in zip(outputs, written, strict=True):
        if identity is not None and identity in read:
            raise InputError(
                f"{path} is the input {read[identity]}, which is never overwritten; "
                "name another output, outside any folder that is read"
            )
        if outputs.count(path) > 1 or (identity is not None and written.count(identity) > 1):
            raise InputError(f"{path} is named for two outputs")


def _identity(path: str, standard_stream: int) -> object:
    """What all the names of one file share. None for a device or pipe, which loses nothing."""
    try:
        status = os.stat(standard_stream if path == STANDARD_STREAM else path)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def format_suffix(path: str) -> str:
    """The ending of the name before that of a compression."""
    name = PurePath(path.lower())
    return name.with_suffix("").suffix if name.suffix in _COMPRESSIONS else name.suffix


def promised_format(path: str) -> str | None:
    """The format that a reader would expect of a file with this name, if any."""
    return _FORMATS.get(format_suffix(path))


@contextmanager
def compressing(file: IO[bytes], path: str) -> Iterator[Any]:
    """By the ending of the name. The file stays open."""
    suffix = PurePath(path.lower()).suffix
    packer: Any
    if suffix == ".gz":
        import gzip

        packer = gzip.GzipFile("", "wb", 6, file, mtime=0)
    elif suffix == ".bz2":
        import bz2

        packer = bz2.BZ2File(file, "wb")
    elif suffix == ".xz":
        import lzma

        packer = lzma.LZMAFile(file, "wb")  # noqa: SIM115
    elif suffix in _COMPRESSIONS:
        packer = pa.CompressedOutputStream(open(file.fileno(), "wb", closefd=False), "zstd")  # noqa: SIM115
    else:
        yield file
        return
    with packer:
        yield packer


# Write records as the files had them that they came from.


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
