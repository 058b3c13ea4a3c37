"""A small store with every kind of value in it, for the tools that damage one."""

from pathlib import Path

import numpy as np

from bmhstream import SketchStore

SIZE = 160  # a signature then takes two pieces


def build_sample(path: Path, repeats: str) -> None:
    """The same sketches every time, over several commits, so that old pages lie about."""
    shard = path.with_name(path.name + ".shard")
    with SketchStore(shard, size=SIZE, seed=5, repeats=repeats) as store, store.batch() as batch:
        batch.update("merged", ["a", "é", 7], [1.5, 0.1, 3e30])
        batch.set_position("orders/1", 99)
    with SketchStore(path, size=SIZE, seed=5, repeats=repeats) as store:
        store.merge(shard)
        for turn in range(1, 4):
            with store.batch() as batch:
                rows = np.arange(240)
                batch.update([f"small {row:020}" for row in rows % 80], rows + turn, rows / 7)
                batch.update("large", range(100 * turn), np.full(100 * turn, 0.1 * turn))
                batch.update("long " + "é" * 1500, range(30 * turn))
                batch.add("empty", "x", 0)
                batch.update(f"gone {turn}", range(50))
                batch.set_position("orders/0", turn)
                batch.set_position("file", {"rows": 240 * turn})
        store.delete(["gone 1", "gone 3"])
