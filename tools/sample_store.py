"""A small store with every kind of value in it, to damage and to freeze.

The frozen stores in tests/data were made from these events, so they must not change.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from bmhstream import SketchStore
from bmhstream.store.windows import stored_parts

SIZE = 160  # a signature then takes two pieces
SEED = 5
TURNS = (1, 2, 3)
SHARD_EVENTS = (["merged"] * 3, ["a", "é", 7], [1.5, 0.1, 3e30])
WINDOW = "3d"
DELETED = ["gone 1", "gone 3"]


def events_of(turn: int) -> Iterator[tuple[list[str], Any, Any]]:
    """Columns of keys, elements and weights."""
    rows = np.arange(240)
    yield [f"small {row:020}" for row in rows % 80], rows + turn, rows / 7
    for key, count, weight in [
        ("large", 100 * turn, 0.1 * turn),
        ("long " + "é" * 1500, 30 * turn, 1.0),
        ("empty", 1, 0.0),
        (f"gone {turn}", 50, 1.0),
    ]:
        yield [key] * count, range(count), [weight] * count


def build_sample(path: Path, repeats: str) -> None:
    """Over several commits, so that old pages lie about. The max store gets an index."""
    shard = path.with_name(path.name + ".shard")
    with SketchStore(shard, size=SIZE, seed=SEED, repeats=repeats) as store, store.batch() as batch:
        batch.update(*SHARD_EVENTS)
        batch.set_position("orders/1", 99)
    with SketchStore(path, size=SIZE, seed=SEED, repeats=repeats) as store:
        store.merge(shard)
        if repeats == "max":
            store.build_index(0.8)
        for turn in TURNS:
            with store.batch() as batch:
                for columns in events_of(turn):
                    batch.update(*columns)
                batch.set_position("orders/0", turn)
                batch.set_position("file", {"rows": 240 * turn})
        store.delete(DELETED)


def timed_events() -> Iterator[tuple[int, tuple[list[str], Any, Any]]]:
    """Days since 1970 with their events. Of these, a window of `WINDOW` keeps all but the first."""
    for day, turn in ((20_000, 1), (20_002, 2), (20_001, 3), (20_003, 1)):
        for keys, elements, weights in events_of(turn):
            kept = len(keys) // 8 + 1 if day == 20_003 else len(keys)
            yield day, (keys[:kept], elements[:kept], weights[:kept])
    yield 20_000, (["too late"], [1], [1.0])


def build_windowed_sample(path: Path, repeats: str) -> None:
    """It ends with an index, a write log, and entries both in its window's log and values."""
    with SketchStore(
        path, size=SIZE, seed=SEED, repeats=repeats, window=WINDOW, step="1d"
    ) as store:
        store.build_index(0.8)
        # A small log, so that it is folded on the way.
        with patch.object(stored_parts, "LOG_ENTRIES", (500, 500)):
            for day, columns in timed_events():
                with store.batch() as batch:
                    batch.update(*columns, times=86_400 * day)
                    batch.set_position("orders/0", day)
