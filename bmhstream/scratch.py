"""Working arrays of any size."""

import math
import mmap
import os
import pickle
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bmhstream.errors import StoreError

# A larger array lives in a temporary file, where the system can page it out.
HEAP_BYTES = 2**28


def large_array(shape: tuple[int, ...], dtype: Any, heap_bytes: int | None = None) -> NDArray[Any]:
    """Of zeros."""
    length = math.prod(shape) * np.dtype(dtype).itemsize
    if length <= (HEAP_BYTES if heap_bytes is None else heap_bytes):
        return np.zeros(shape, dtype)
    with tmpdir_errors(), temporary_file() as file:
        # Claimed now, since a mapped file that meets a full disk kills the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, length)
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def temporary_file() -> IO[bytes]:
    import tempfile  # slow to import

    return tempfile.TemporaryFile(buffering=0)


@contextmanager
def tmpdir_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        import tempfile

        raise StoreError(
            f"cannot keep working data in {tempfile.gettempdir()}: "
            f"{error.strerror}; set TMPDIR to a folder with more room"
        ) from error


# A list of objects made of arrays, of which those beyond a budget live in a temporary file.


T = TypeVar("T")

_ALIGNMENT = 64


def spill_to_disk(items: Iterable[T]) -> list[T]:
    """The arrays of the later items are read-only, and the system can page them out."""
    kept: list[T] = []
    filed: list[tuple[bytes, list[slice]]] = []
    room, file = HEAP_BYTES, None
    with ExitStack() as stack:
        for item in items:
            arrays: list[pickle.PickleBuffer] = []
            frame = pickle.dumps(item, 5, buffer_callback=arrays.append)
            room -= sum(memoryview(array).nbytes for array in arrays)
            if room >= 0:
                kept.append(item)
                continue
            with tmpdir_errors():
                file = file or stack.enter_context(temporary_file())
                filed.append((frame, [_append(file, array) for array in arrays]))
        if file is None:
            return kept
        with tmpdir_errors():
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return kept + [
        pickle.loads(frame, buffers=[data[at] for at in spans]) for frame, spans in filed
    ]


def _append(file: IO[bytes], array: pickle.PickleBuffer) -> slice:
    start = file.seek(-file.tell() % _ALIGNMENT, 1)
    rest = array.raw()
    while rest:
        rest = rest[file.write(rest) :]
    return slice(start, file.tell())
