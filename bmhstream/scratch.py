"""Temporary files for working data that may not fit in memory.

The files have no names, so nothing is left behind however the process ends. They are read through
memory maps, which take no heap and which the system can page out.
"""

import math
import mmap
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from bmhstream.errors import StoreError

T = TypeVar("T")

# Working data beyond this size goes to a temporary file.
HEAP_BYTES = 2**28
_ARRAY_ALIGNMENT = 64


@contextmanager
def tmpdir_errors() -> Iterator[None]:
    """Turn an `OSError` from a temporary file into an error that names its folder."""
    try:
        yield
    except OSError as error:
        import tempfile

        raise StoreError(
            f"cannot keep working data in {tempfile.gettempdir()}: "
            f"{error.strerror}; set TMPDIR to a folder with more room"
        ) from error


def temporary_file(folder: Path | None = None, buffering: int = -1) -> IO[bytes]:
    """Open a nameless file, by default in TMPDIR."""
    import tempfile  # slow to import

    return tempfile.TemporaryFile(buffering=buffering, dir=folder)


class ScratchFile:
    """A temporary file to which blocks of bytes are appended, to be read back later.

    `errors` makes a context manager that translates each `OSError` for the user.
    """

    def __init__(
        self,
        folder: Path | None = None,
        errors: Callable[[], AbstractContextManager[None]] = tmpdir_errors,
    ) -> None:
        self._errors = errors
        self._spans: list[slice] = []
        with errors():
            # Unbuffered, so that a full disk shows in `append` and not again in `close`.
            self._file = temporary_file(folder, buffering=0)

    def __len__(self) -> int:
        return len(self._spans)

    def append(self, block: bytes | memoryview, alignment: int = 1) -> None:
        """Write a block, starting at a multiple of `alignment`."""
        rest = memoryview(block).cast("B")
        with self._errors():
            start = self._file.seek(-self._file.tell() % alignment, os.SEEK_CUR)
            while rest:
                rest = rest[self._file.write(rest) :]
        self._spans.append(slice(start, self._file.tell()))

    def keep_first(self, count: int) -> None:
        """Leave all later blocks out of `blocks`. Their bytes stay in the file."""
        del self._spans[count:]

    def blocks(self) -> list[memoryview]:
        """Return a read-only view of each block."""
        data = self.mapped()
        return [data[span] for span in self._spans]

    def mapped(self) -> memoryview:
        """Return a read-only view of the whole file, which stays valid after `close`."""
        if not self._file.tell():
            return memoryview(b"")  # an empty file cannot be mapped
        with self._errors():
            return memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def large_array(shape: tuple[int, ...], dtype: Any, heap_bytes: int | None = None) -> NDArray[Any]:
    """Return zeros, in a temporary file if they exceed `heap_bytes` (by default `HEAP_BYTES`)."""
    length = math.prod(shape) * np.dtype(dtype).itemsize
    if length <= (HEAP_BYTES if heap_bytes is None else heap_bytes):
        return np.zeros(shape, dtype)
    with tmpdir_errors(), temporary_file(buffering=0) as file:
        # Reserve the space now, because a write through a map to a full disk kills the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, length)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def spill_to_disk(items: Iterable[T]) -> list[T]:
    """Return `list(items)`, with the items' arrays beyond `HEAP_BYTES` in a temporary file.

    The items must be picklable. The arrays that are moved to the file become read-only.
    """
    in_memory: list[T] = []
    spilled: list[bytes] = []  # pickles without their arrays
    room, file = HEAP_BYTES, None
    with ExitStack() as stack:
        for item in items:
            arrays: list[pickle.PickleBuffer] = []
            pickled = pickle.dumps(item, 5, buffer_callback=arrays.append)
            room -= sum(memoryview(array).nbytes for array in arrays)
            if room >= 0:
                in_memory.append(item)
                continue
            if file is None:
                file = stack.enter_context(ScratchFile())
            spilled.append(pickled)
            for array in arrays:
                file.append(array.raw(), _ARRAY_ALIGNMENT)
        # Each pickle takes as many buffers from this iterator as it gave.
        buffers = iter(() if file is None else file.blocks())
    return in_memory + [pickle.loads(pickled, buffers=buffers) for pickled in spilled]
