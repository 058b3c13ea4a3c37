"""Write output files: atomically, so that a failure leaves no partial file, and as Parquet."""

import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

STANDARD_STREAM = "-"
_OPEN_DESCRIPTORS = "/proc/self/fd"


@contextmanager
def open_output(path: str) -> Iterator[IO[bytes]]:
    """Open an output that a user has named: `-` for standard output, a device, a pipe or a file.

    A file is replaced atomically. It keeps its permissions, and a symbolic link is followed.
    """
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path)):
        with open(path, "wb") as device:
            yield device
    else:
        target = Path(os.path.realpath(path))
        with atomic_file(target, name_in_errors=path) as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
            yield file


@contextmanager
def atomic_file(path: Path, *, name_in_errors: str | None = None) -> Iterator[IO[bytes]]:
    """Open a new file that is synced and renamed to `path` if the block succeeds.

    On Linux the file has no name while it is written, so that even a kill leaves nothing behind.
    """
    temporary = path.with_name(f".{os.urandom(8).hex()}.unfinished")
    try:
        with _create(temporary, name_in_errors or str(path)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if not temporary.exists():
                _link(file, temporary)
            temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _create(temporary: Path, name_in_errors: str) -> IO[bytes]:
    """Create an unnamed file in the folder of `temporary`, or failing that, `temporary` itself."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir(_OPEN_DESCRIPTORS):
        with suppress(OSError):
            return open(os.open(temporary.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    try:
        return open(temporary, "xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, name_in_errors) from None


def _link(unnamed: IO[bytes], path: Path) -> None:
    # Only with `src_dir_fd` does Python follow the descriptor's symbolic link to the file.
    descriptors = os.open(_OPEN_DESCRIPTORS, os.O_RDONLY)
    try:
        os.link(str(unnamed.fileno()), path, src_dir_fd=descriptors)
    finally:
        os.close(descriptors)


def sync_path(path: Path) -> None:
    """Flush a file or a folder to the disk. A rename is durable once its folder is flushed."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_parquet(
    file: IO[bytes],
    schema: "pa.Schema",
    batches: Iterable["pa.RecordBatch"],
    *,
    group_rows: float = math.inf,
    group_bytes: float = math.inf,
    **writer_options: Any,
) -> None:
    """Stream record batches into a Parquet file.

    Batches are gathered into one row group until it has `group_rows` rows, or takes more than
    `group_bytes` in memory.
    """
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    with ParquetWriter(file, schema, **writer_options) as writer:
        group, rows, size = [], 0, 0
        for batch in filter(len, batches):
            group.append(batch)
            rows += len(batch)
            size += batch.get_total_buffer_size()
            if rows >= group_rows or size > group_bytes:
                writer.write_table(pa.Table.from_batches(group, schema))
                group, rows, size = [], 0, 0
        if group:
            writer.write_table(pa.Table.from_batches(group, schema))
