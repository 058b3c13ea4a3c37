"""Check the names of `dedup`'s outputs, and write records in the format in which they came."""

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
from bmhstream.errors import InputError
from bmhstream.file_output import STANDARD_STREAM, write_parquet
from bmhstream.readers.compression import COMPRESSION_SUFFIXES
from bmhstream.readers.options import Notify
from bmhstream.readers.record_blocks import (
    ARROW_FILE,
    ARROW_STREAM,
    CSV,
    JSON_ARRAY,
    JSON_LINES,
    JSON_OBJECTS,
    PARQUET,
    FileFormat,
    RecordFile,
)
from bmhstream.readers.text_window import decoded

_ROW_GROUP_BYTES = 32 << 20
# The format that each suffix promises. A name with any other suffix promises none.
_PROMISED_FORMATS = {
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
# For each promised format, the formats of input that keep the promise.
_FITTING_FORMATS = {
    "csv": {CSV},
    "tsv": {CSV},
    "json": {JSON_LINES, JSON_OBJECTS, JSON_ARRAY},
    "jsonl": {JSON_LINES},
    "parquet": {PARQUET},
    "arrow": {ARROW_FILE, ARROW_STREAM},
}


def require_distinct_files(outputs: list[str], inputs: Iterable[str]) -> None:
    """Raise if an output is the same file as an input or another output, under any name."""
    read = {_file_identity(path, 0): path for path in inputs}
    written = [_file_identity(path, 1) for path in outputs]
    for path, identity in zip(outputs, written, strict=True):
        if identity is not None and identity in read:
            raise InputError(
                f"{path} is the input {read[identity]}, which is never overwritten; "
                "name another output, outside any folder that is read"
            )
        if outputs.count(path) > 1 or (identity is not None and written.count(identity) > 1):
            raise InputError(f"{path} is named for two outputs")


def _file_identity(path: str, standard_descriptor: int) -> object:
    """Return a value that all names of one file share, or None for a device or a pipe."""
    try:
        status = os.stat(standard_descriptor if path == STANDARD_STREAM else path)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def promised_format(path: str) -> str | None:
    """Return the format that people would expect of a file with this name, if any."""
    return _PROMISED_FORMATS.get(_format_suffix(path))


def _format_suffix(path: str) -> str:
    """Return the name's suffix, or the one before it if it is that of a compression."""
    name = PurePath(path.lower())
    return name.with_suffix("").suffix if name.suffix in COMPRESSION_SUFFIXES else name.suffix


def require_compatible(file: RecordFile, first: RecordFile, output: str) -> None:
    """Raise unless a file's records suit the output's name, and can follow the first file's."""
    own, wanted = file.format, first.format
    promised = promised_format(output)
    if promised is not None and _format_suffix(output) != _format_suffix(first.name):
        if own.name not in _FITTING_FORMATS.get(promised, ()):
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


@contextmanager
def compressing(file: IO[bytes], path: str) -> Iterator[Any]:
    """Wrap a file in the compression that the suffix of `path` names, if any. It stays open."""
    suffix = PurePath(path.lower()).suffix
    compressor: Any
    if suffix == ".gz":
        import gzip

        compressor = gzip.GzipFile("", "wb", 6, file, mtime=0)
    elif suffix == ".bz2":
        import bz2

        compressor = bz2.BZ2File(file, "wb")
    elif suffix == ".xz":
        import lzma

        compressor = lzma.LZMAFile(file, "wb")  # noqa: SIM115
    elif suffix in (".zst", ".zstd"):
        # pyarrow closes what it writes to, so it gets a file object of its own.
        compressor = pa.CompressedOutputStream(open(file.fileno(), "wb", closefd=False), "zstd")  # noqa: SIM115
    else:
        yield file
        return
    with compressor:
        yield compressor


def filter_batch(batch: pa.RecordBatch, wanted: NDArray[np.bool_]) -> pa.RecordBatch:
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
    """Write the originals of records that came from these files, in the first file's format."""
    file_format, batches = files[0].format, filter(len, batches)
    if len({file.format.escape for file in files} - {None}) > 1:
        raise InputError(
            "the files escape quotes in different ways, so they cannot share an output"
        )
    if (options := file_format.parquet_options) is not None:
        write_parquet(output, file_format.schema, batches, group_bytes=_ROW_GROUP_BYTES, **options)
    elif file_format.name in (ARROW_FILE, ARROW_STREAM):
        _write_arrow(output, batches, file_format)
    else:
        pieces = _text_pieces(batches, files[0])
        encoding, *others = {file.encoding for file in files}
        if others:
            notify("the files differ in their encoding, so the output is UTF-8")
        elif encoding != "utf-8":
            pieces = codecs.iterencode(map(decoded, pieces), encoding)
        for piece in pieces:
            output.write(piece)


def _write_arrow(
    output: IO[bytes], batches: Iterable[pa.RecordBatch], file_format: FileFormat
) -> None:
    is_file = file_format.name == ARROW_FILE
    new_writer = pa.ipc.new_file if is_file else pa.ipc.new_stream
    # A stream may replace a column's dictionary, but a file can only add to it.
    options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=is_file)
    try:
        with new_writer(output, file_format.schema, options=options) as writer:
            for batch in batches:
                writer.write_batch(batch)
    except pa.ArrowInvalid as error:
        raise InputError(f"the files cannot share one Arrow file ({error})") from None


def _text_pieces(batches: Iterable[pa.RecordBatch], first: RecordFile) -> Iterator[bytes]:
    """Yield a CSV or JSON output in pieces of UTF-8."""
    yield codecs.BOM_UTF8 * first.has_byte_order_mark + first.format.head
    for number, batch in enumerate(batches):
        if separator := first.format.separator:
            yield separator * (number > 0) + separator.join(batch[0].to_pylist())
        else:
            yield value_bytes(batch[0])
    yield first.format.tail
