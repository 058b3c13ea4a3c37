"""The names of outputs: that none is an input, and what their endings ask for."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import IO, Any

import pyarrow as pa

from bmhstream.errors import InputError
from bmhstream.whole_files import STANDARD_STREAM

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
