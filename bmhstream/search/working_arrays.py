"""Working arrays of any size."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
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


def sorted_unique(*parts: Integers) -> Integers:
    """The numbers, none negative, in order. Much quicker than `np.unique`, which hashes."""
    ordered = np.sort(np.concatenate(parts))
    return ordered[np.diff(ordered, prepend=-1) > 0]
