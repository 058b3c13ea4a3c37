"""Disk per key in a max store without the index, against the raw signature (target: 1.75 times).

    python -m tools.benchmarks.disk [--keys 10000]

LMDB writes new copies of the pages that a commit changes, so a file is larger than its contents by
what a commit rewrites. Here a commit touches a fiftieth of the keys, except in the last column.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmhstream import SketchStore
from tools.benchmarks.measure import print_table

SIZES = [128, 170, 256, 300, 512, 777, 1024]
COMMITS = 50

# The keys of one commit, and how many new elements each of them gets.
Commit = tuple[NDArray[np.int64], int]


def in_turn(keys: int, elements: int, passes: int = 1, commits: int = COMMITS) -> Iterator[Commit]:
    random = np.random.default_rng(0)
    for _ in range(passes):
        for chosen in np.array_split(random.permutation(keys), commits):
            yield chosen, elements


def times_raw(size: int, keys: int, commits: Iterator[Commit]) -> str:
    random = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        with SketchStore(Path(folder) / "disk.bmh", size=size) as store:
            for chosen, elements in commits:
                owners = np.repeat(chosen + 10**11, elements)
                ids = random.integers(0, 2**62, len(owners))
                with store.batch() as batch:
                    batch.update(owners, ids, random.exponential(size=len(owners)))
        stored = sum(file.stat().st_size for file in Path(folder).glob("*/*"))
    return f"{stored / keys / (8 * size):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=10_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    options = parser.parse_args()
    keys = options.keys
    loads = {
        "5 elements": lambda: in_turn(keys, 5),
        "30 elements": lambda: in_turn(keys, 30),
        "200 elements": lambda: in_turn(keys, 200),
        "200, growing in 8 passes": lambda: in_turn(keys, 25, passes=8),
        "200, every key in each of 8 commits": lambda: in_turn(keys, 25, passes=8, commits=1),
    }
    rows = (
        [size, *(times_raw(size, keys, load()) for load in loads.values())]
        for size in options.sizes
    )
    print_table(["size", *loads], rows)


if __name__ == "__main__":
    main()
