"""Sort events into buckets by key, on disk.

Writing a key costs far more than reading an event, and a transaction can hold only so many keys.
So events that are scattered over many keys are gathered here, and committed a few buckets at a
time: each key is then written once.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream.columns.arrow_buffers import number_array, to_numpy
from bmhstream.events.event_blocks import Events
from bmhstream.ingest.spool_file import SpoolFile

BUCKETS = 256

_NAMES = ["key", "id", "weight", "time"]
# A number is its own id, so ids need mixing. Positions depend on this constant.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def buckets_of(key_ids: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return ((key_ids * _MIXER) >> np.uint64(56)).astype(np.uint8)


class EventSpool(SpoolFile):
    def __init__(self, store: Path) -> None:
        super().__init__(store)
        # For each block, its columns' types, and where each bucket starts in it.
        self._layouts: list[tuple[pa.Schema, list[int]]] = []

    def __len__(self) -> int:
        return len(self._layouts)

    def add(self, events: Events, key_ids: NDArray[np.uint64]) -> None:
        buckets = buckets_of(key_ids)
        keys, ids, weights, _, times = events.take(np.argsort(buckets, kind="stable"))
        if keys.type != pa.int64():
            keys = keys.dictionary.cast(pa.large_string()).take(keys.indices)
        numbers = [number_array(column) for column in (ids, weights, times) if column is not None]
        block = pa.RecordBatch.from_arrays([keys, *numbers], _NAMES[: 1 + len(numbers)])
        self.append(block.serialize())
        ends = np.cumsum(np.bincount(buckets, minlength=BUCKETS)).tolist()
        self._layouts.append((block.schema, [0, *ends]))

    def keep_first(self, count: int) -> None:
        del self._spans[count:], self._layouts[count:]

    def buckets(self) -> Iterator[Events]:
        """The events of each bucket in turn."""
        blocks = [
            (pa.ipc.read_record_batch(pa.py_buffer(data), schema), starts)
            for data, (schema, starts) in zip(self.blocks(), self._layouts, strict=True)
        ]
        schemas = {schema.field("key").type: schema for schema, _ in self._layouts}
        for bucket in range(BUCKETS):
            parts = [block.slice(at[bucket], at[bucket + 1] - at[bucket]) for block, at in blocks]
            if len(schemas) > 1:
                parts = [part.cast(schemas[pa.large_string()]) for part in parts]
            keys, *numbers = pa.concat_batches(parts).columns
            ids, weights, *times = map(to_numpy, numbers)
            yield Events(keys.dictionary_encode(), ids, weights, (), *times)
