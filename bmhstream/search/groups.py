"""Which signatures agree in a band, found by sorting."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.search import Counts
from bmhstream.errors import StoreError

# A larger array lives in a temporary file, where the system can page it out.
HEAP_BYTES = 2**28


def large_array(shape: tuple[int, int], dtype: Any) -> NDArray[Any]:
    """Uninitialised."""
    length = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if length <= HEAP_BYTES:
        return np.empty(shape, dtype)
    import tempfile  # slow to import

    try:
        with tempfile.TemporaryFile() as file:
            # Claimed now, since a mapped file that meets a full disk kills the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, length)
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
    except OSError as error:
        raise StoreError(
            f"cannot keep {length:,} bytes of working data in {tempfile.gettempdir()}: "
            f"{error.strerror}; set TMPDIR to a folder with more room"
        ) from error


def distinct(*parts: Integers) -> Integers:
    """The numbers, none negative, in order. Much quicker than `np.unique`, which hashes."""
    ordered = np.sort(np.concatenate(parts))
    return ordered[np.diff(ordered, prepend=-1) > 0]


def with_partners(hashes: Counts) -> Integers:
    """The columns of `hashes[band]` that share a hash, other than 0, with another."""
    partnered = np.zeros(hashes.shape[1], bool)
    for earlier, later, _ in _neighbours(iter(hashes)):
        partnered[earlier] = partnered[later] = True
    return np.flatnonzero(partnered)


def link_groups(hashes: Counts, chosen: Integers) -> Counts:
    """For each chosen column and band, the next chosen one with its hash, or `len(chosen)`."""
    count = len(chosen)
    links = large_array((count, len(hashes)), np.uint32)
    links[:] = count
    steps = 0.0
    for band, (earlier, later, pairs) in enumerate(_neighbours(row[chosen] for row in hashes)):
        links[earlier, band] = later
        steps += pairs
    # Where most pairs meet in several bands, trying each pair once is quicker.
    return link_all(count) if steps > 2 * count**2 else links


def link_all(count: int) -> Counts:
    return np.arange(1, count + 1, dtype=np.uint32).reshape(-1, 1)


def _neighbours(bands: Iterator[Counts]) -> Iterator[tuple[Counts, Counts, float]]:
    """For each band: the successive members of its groups, and how many pairs those groups hold."""
    for hashes in bands:
        ordered = np.sort(hashes.astype(np.uint64) << 32 | np.arange(len(hashes), dtype=np.uint64))
        values, members = ordered >> 32, ordered.astype(np.uint32)
        joined = np.flatnonzero((values[1:] == values[:-1]) & (values[1:] != 0))
        runs = np.unique_counts(values[joined]).counts.astype(np.float64)
        yield members[joined], members[joined + 1], float((runs * (runs + 1)).sum() / 2)
