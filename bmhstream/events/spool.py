"""Sort events into buckets by key, on disk.

Writing a key costs far more than reading an event, and a transaction can hold only so many keys.
So events that are scattered over many keys are gathered here, and committed a few buckets at a
time: each key is then written once.
"""

import mmap
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.events.arrays import number_array, numbers_of
from bmhstream.events.rows import Events

BUCKETS = 256

_SCHEMA = pa.schema([("key", pa.large_string()), ("id", pa.uint64()), ("weight", pa.float64())])
# A number is its own id, so ids need mixing. Positions depend on this constant.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def buckets_of(key_ids: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return ((key_ids * _MIXER) >> np.uint64(56)).astype(np.uint8)


class Spool:
    """Its file has no name, so nothing is left behind however the process ends."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        # For each block: where it lies in the file, and where each bucket starts in it.
        self._blocks: list[tuple[slice, list[int]]] = []

    def __len__(self) -> int:
        return len(self._blocks)

    def close(self) -> None:
        self._file.close()

    def add(self, events: Events) -> None:
        buckets = buckets_of(events.key_ids())
        ordered = events.take(np.argsort(buckets, kind="stable"))
        keys = ordered.keys.dictionary.cast(pa.large_string()).take(ordered.keys.indices)
        columns = [keys, number_array(ordered.ids), number_array(ordered.weights)]
        start = self._file.tell()
        self._file.write(pa.RecordBatch.from_arrays(columns, schema=_SCHEMA).serialize())
        bounds = np.cumsum(np.bincount(buckets, minlength=BUCKETS))
        self._blocks.append((slice(start, self._file.tell()), [0, *bounds.tolist()]))

    def keep_first(self, count: int) -> None:
        del self._blocks[count:]

    def buckets(self) -> Iterator[Events]:
        """The events of each bucket in turn."""
        self._file.flush()
        data = pa.py_buffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
        blocks = [(pa.ipc.read_record_batch(data[span], _SCHEMA), at) for span, at in self._blocks]
        for bucket in range(BUCKETS):
            parts = [block.slice(at[bucket], at[bucket + 1] - at[bucket]) for block, at in blocks]
            keys, ids, weights = pa.concat_batches(parts).columns
            yield Events(
                keys.dictionary_encode(),
                numbers_of(ids, np.uint64),
                numbers_of(weights, np.float64),
            )
