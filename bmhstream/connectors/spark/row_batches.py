"""Arrow batches as Spark hands them over: arrays packed in binary cells, and sorted runs."""

from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream._core import Integers
from bmhstream.columns.arrow_buffers import to_numpy


def packed(offsets: Integers, values: Any) -> Any:
    """A binary column over the eight-byte `values`, without a copy."""
    buffers = [None, pa.py_buffer((8 * offsets).astype(np.int32)), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def unpacked(column: Any, dtype: Any) -> tuple[Integers, Any]:
    column = column.cast(pa.large_binary())
    _, offsets, data = column.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(column) + 1, 8 * column.offset)
    values = np.frombuffer(memoryview(data or b"")[bounds[0] : bounds[-1]], dtype)
    return (bounds - bounds[0]) // 8, values


def regrouped(
    batches: Iterable[Any], by: list[str], limit: Callable[[Any], int], sized: str | None = None
) -> Iterator[Any]:
    """Cut sorted rows anew, only where `by` changes, into pieces of about `limit(first row)`.

    That counts rows, or the bytes of the column `sized`.
    """
    held: list[Any] = []
    for batch in filter(len, batches):
        rows = pa.concat_batches([*held, batch])
        bounds = run_bounds(rows, by)[:-1]  # the last run may go on in the next batch
        before = bounds if sized is None else 8 * unpacked(rows[sized], np.int64)[0][bounds]
        cuts = bounds[np.flatnonzero(np.diff(before // limit(rows[:1]), prepend=-1))]
        for start, stop in pairwise(cuts):
            yield rows[start:stop]
        held = [rows[cuts[-1] :]]
    yield from held


def run_bounds(rows: Any, by: list[str]) -> Integers:
    columns = np.array([to_numpy(rows[name]) for name in by])
    changes = np.flatnonzero((columns[:, 1:] != columns[:, :-1]).any(axis=0)) + 1
    return np.concatenate([[0], changes, [len(rows)]])
