"""The commit that makes every source count exactly once, be it a file or a Kafka partition."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream.events.event_blocks import Events, coded_keys
from bmhstream.events.grid_losses import GridLosses
from bmhstream.params import Params
from bmhstream.store import SketchStore


class EventWriter:
    """Its counts are of what has been committed."""

    def __init__(self, params: Params) -> None:
        self.events = self.skipped = self.repeated = self.late = 0
        self.losses = GridLosses(params)

    def write(
        self,
        store: SketchStore,
        blocks: Sequence[Events],
        positions: Mapping[str, Any],
        expected: Mapping[str, Any],
        discards: Iterable[str] = (),
        settings: Iterable[tuple[str, str]] = (),
    ) -> None:
        """Nothing is applied if another writer has moved one of the `expected` positions."""
        with store.batch() as batch:
            batch._move_positions(positions, expected)
            for key in discards:
                batch.discard(key)
            if blocks:
                for setting in settings:
                    batch._note_setting(*setting)
                keys, ids, weights, _, times = zip(*blocks, strict=True)
                if len({column.type for column in keys}) > 1:
                    keys = tuple(map(coded_keys, keys))
                batch.update(
                    pa.chunked_array(keys),
                    np.concatenate(ids),
                    np.concatenate(weights),
                    times=None if times[0] is None else np.concatenate(times).view("M8[ms]"),
                )
        self.late += batch.late
        self.repeated += batch.repeated
        for events in blocks:
            self.events += events.size
            self.losses.count(events.weights)


def late_notice(count: int, store: SketchStore) -> str:
    events = "1 event was" if count == 1 else f"{count:,} events were"
    assert store._window is not None
    return f"{events} too old for the window of {store._window.options()['window']}, and left out"
