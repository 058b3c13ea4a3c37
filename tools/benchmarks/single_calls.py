"""Calls that handle one event, one key or one sketch, each beside the plain way to do the same.

    python -m tools.benchmarks.single_calls [sketches] [reads] [searches] [writes]
        [--release PYTHON]

The store has the grocery households under `repeats="sum"`, and the sketches are max sketches of
5,000 elements. A pass makes each call on many different keys or sketches. Ours and the baseline
take turns, and the best pass counts. The files go to TMPDIR, which should be on a real disk.
"""

import argparse
import math
import pickle
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import lmdb
import numpy as np

from bmhstream import SketchStore, StreamingSketch
from tools.benchmarks.measure import print_table
from tools.datasets import grocery

Event = tuple[str, str, float]

# For each line that it reads, this makes some sketches of one element, and answers with a line.
NEW_SKETCHES = """
import random, sys
from bmhstream import StreamingSketch
chance = random.Random(0)
events = [(f"item {i}", chance.expovariate(1)) for i in range(int(sys.argv[1]))]
for _ in sys.stdin:
    for element, weight in events:
        sketch = StreamingSketch()
        sketch.add(element, weight)
        sketch.signature()
    print(flush=True)
"""


class Race(NamedTuple):
    """Two ways to make `calls` calls. `reset` runs before each pass, and is not timed."""

    name: str
    baseline_name: str
    calls: int
    ours: Callable[[], object]
    baseline: Callable[[], object]
    reset: Callable[[], object] = lambda: None

    def row(self, passes: int) -> list[str]:
        best = [math.inf, math.inf]
        for _ in range(passes):
            self.reset()
            for side, job in enumerate((self.ours, self.baseline)):
                start = time.perf_counter()
                job()
                best[side] = min(best[side], time.perf_counter() - start)
        ours, baseline = (f"{1e6 * seconds / self.calls:,.2f}" for seconds in best)
        return [self.name, ours, self.baseline_name, baseline, f"{best[0] / best[1]:.2f}"]


def each(call: Callable[[Any], object], items: Iterable[Any]) -> Callable[[], None]:
    def job() -> None:
        for item in items:
            call(item)

    return job


def sketch_races(folder: Path, count: int = 200) -> Iterator[Race]:
    random = np.random.default_rng(0)
    sketches = [StreamingSketch() for _ in range(count + 1)]
    for sketch in sketches:
        sketch.update(random.choice(20_000, 5000, replace=False), random.exponential(size=5000))
    signatures = [sketch.signature() for sketch in sketches]
    pairs: list[tuple[StreamingSketch, StreamingSketch]] = []
    rows: list[tuple[Any, Any]] = []

    def copy_pairs() -> None:
        pairs[:] = [(a.copy(), b) for a, b in pairwise(sketches)]
        rows[:] = [(x.copy(), y) for x, y in pairwise(signatures)]

    def compare() -> None:
        for a, b in pairs:
            a.jaccard(b)

    def compare_rows() -> None:
        for x, y in rows:
            np.count_nonzero(x == y)

    def merge() -> None:
        for a, b in pairs:
            a.merge(b)

    def merge_rows() -> None:
        for x, y in rows:
            np.minimum(x, y, out=x)

    yield Race("`a.jaccard(b)`", "numpy compares", count, compare, compare_rows, copy_pairs)
    yield Race("`a.merge(b)`", "`np.minimum`", count, merge, merge_rows, copy_pairs)
    yield Race(
        "`to_bytes` and `from_bytes`",
        "pickle, of the signature",
        len(sketches),
        each(lambda sketch: StreamingSketch.from_bytes(sketch.to_bytes()), sketches),
        each(lambda signature: pickle.loads(pickle.dumps(signature)), signatures),
    )


def read_races(folder: Path) -> Iterator[Race]:
    with grocery_store(folder) as store, closing(sqlite3.connect(folder / "sqlite")) as database:
        keys = some_keys(store, 1000)
        database.execute("PRAGMA journal_mode = WAL")  # its quickest mode for reading
        with database:
            database.execute("CREATE TABLE signatures (key TEXT PRIMARY KEY, value BLOB)")
            database.execute("CREATE TABLE sketches (key TEXT PRIMARY KEY, value BLOB)")
            for key, sketch in store.items():
                row = key, sketch.signature().tobytes()
                database.execute("INSERT INTO signatures VALUES (?, ?)", row)
                database.execute("INSERT INTO sketches VALUES (?, ?)", (key, sketch.to_bytes()))

        def select_signature(key: str) -> object:
            found = database.execute("SELECT value FROM signatures WHERE key = ?", (key,))
            return np.frombuffer(found.fetchone()[0])

        def select_sketch(key: str) -> object:
            found = database.execute("SELECT value FROM sketches WHERE key = ?", (key,))
            return StreamingSketch.from_bytes(found.fetchone()[0])

        selects = "SQLite selects the signature"
        for name, ours, baseline_name, baseline in (
            ("`store.signature(key)`", store.signature, selects, select_signature),
            ("`key in store`", store.__contains__, selects, select_signature),
            ("`store[key]`", store.__getitem__, "SQLite, and `from_bytes`", select_sketch),
        ):
            yield Race(name, baseline_name, len(keys), each(ours, keys), each(baseline, keys))


def search_races(folder: Path) -> Iterator[Race]:
    with grocery_store(folder) as store:
        keys = some_keys(store, 50)
        signatures = dict(store.signatures())
        matrix = np.array(list(signatures.values()))
        yield Race(
            "`similar(key)`",
            "numpy scans the signatures",
            len(keys),
            each(store.similar, keys),
            each(lambda key: (matrix == signatures[key]).sum(1), keys),
        )

        totals = grocery().group_by(["key", "element"]).aggregate([("weight", "sum")])
        owners, elements, data = (column.to_numpy() for column in totals.sort_by("key").columns)
        indices = np.unique(elements, return_inverse=True)[1]
        starts = np.unique(owners, return_index=True)[1]
        queries = [
            np.bincount(indices, data * (owners == int(key)), indices.max() + 1) for key in keys
        ]
        yield Race(
            "`similar(key, refine=True)`",
            "numpy scans the bags",
            len(keys),
            each(lambda key: store.similar(key, refine=True), keys),
            each(lambda query: np.add.reduceat(np.minimum(query[indices], data), starts), queries),
        )


def write_races(folder: Path) -> Iterator[Race]:
    table = grocery()
    sample = table.take(np.random.default_rng(0).integers(len(table), size=100_000))
    keys, elements, weights = (column.to_pylist() for column in sample.columns)
    events = list(zip(map(str, keys), map(str, elements), weights, strict=True))

    def add_to_sketches() -> None:
        sketches: dict[str, StreamingSketch] = defaultdict(StreamingSketch)
        for key, element, weight in events:
            sketches[key].add(element, weight)

    with grocery_store(folder) as store, lmdb.open(str(folder / "lmdb"), 2**30) as environment:

        def add_to_batch() -> None:
            batch = store.batch()
            for key, element, weight in events:
                batch.add(key, element, weight)

        def commit(event: Event) -> None:
            with store.batch() as batch:
                batch.add(*event)

        def commit_value(event: Event) -> None:
            with environment.begin(write=True) as transaction:
                transaction.put(event[0].encode(), bytes(2000))

        yield Race("`batch.add`", "a dict of sketches", len(events), add_to_batch, add_to_sketches)
        fresh = iter(events)
        some: list[Event] = []

        def next_events() -> None:
            some[:] = [next(fresh) for _ in range(200)]

        yield Race(
            "A durable batch of one event",
            "py-lmdb commits 2 KB",
            200,
            each(commit, some),
            each(commit_value, some),
            next_events,
        )


def release_races(folder: Path, other_python: str, count: int = 2000) -> Iterator[Race]:
    def start(python: str) -> "subprocess.Popen[bytes]":
        # In `folder`, so that neither Python imports the bmhstream of the working directory.
        command, pipe = [python, "-c", NEW_SKETCHES, str(count)], subprocess.PIPE
        return subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0, cwd=folder)

    def one_pass(child: Any) -> None:
        child.stdin.write(b"\n")
        if not child.stdout.readline():
            raise RuntimeError(f"{child.args[0]} has failed")

    with start(sys.executable) as ours, start(other_python) as theirs:
        passes = partial(one_pass, ours), partial(one_pass, theirs)
        yield Race("A new sketch of 1 element, and its signature", "the release", count, *passes)


def grocery_store(folder: Path) -> SketchStore:
    store = SketchStore(folder / "store", repeats="sum")
    with store.batch() as batch:
        batch.update(*grocery().columns)
    return store


def some_keys(store: SketchStore, count: int) -> Sequence[str]:
    keys: list[str] = np.random.default_rng(0).choice(list(store), count, replace=False).tolist()
    return keys


GROUPS: dict[str, Callable[[Path], Iterator[Race]]] = {
    "sketches": sketch_races,
    "reads": read_races,
    "searches": search_races,
    "writes": write_races,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--passes", type=int, default=10)
    parser.add_argument("--release", metavar="PYTHON", help="the Python of another release")
    options = parser.parse_args()
    groups = [GROUPS[name] for name in options.groups or GROUPS]
    if options.release:
        groups.append(partial(release_races, other_python=options.release))
    rows = []
    for races in groups:
        with tempfile.TemporaryDirectory() as folder:
            rows += [race.row(options.passes) for race in races(Path(folder))]
    print_table(["call", "µs", "baseline", "µs", "times the baseline"], rows)


if __name__ == "__main__":
    main()
