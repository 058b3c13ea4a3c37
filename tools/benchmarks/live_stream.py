"""Durable batches of scattered events against SQLite's upsert, and queries between them.

    python -m tools.benchmarks.live_stream FOLDER

Both start with the skewed stream. Our time for a batch size runs from one compaction of the write
log to a later one, so that it holds all deferred work. SQLite takes some of the same batches
in turn with ours, and ends with a checkpoint.
"""

import argparse
import os
import shutil
import sqlite3
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from bmhstream import SketchStore
from bmhstream.store.tables.write_log import compact
from tools.benchmarks.measure import print_table
from tools.datasets import skewed

Columns = tuple[list[str], list[int], list[float]]
UPSERT = "INSERT INTO totals VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET total = total + ?3"


def columns_of(events: pa.Table) -> Columns:
    keys, elements, weights = events.columns
    return keys.cast(pa.string()).to_pylist(), elements.to_pylist(), weights.to_pylist()


def connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
    return database


def prepare(folder: Path, keys: int) -> None:
    folder.mkdir(parents=True)
    events = skewed(keys)
    with SketchStore(folder / "store", repeats="sum") as store:
        add(store, events.columns)
    totals = events.group_by(["key", "element"]).aggregate([("weight", "sum")])
    totals = totals.set_column(0, "key", totals["key"].cast(pa.string()))
    with closing(connect(folder / "sqlite")) as database:
        database.execute(
            "CREATE TABLE totals (key TEXT, element INTEGER, total REAL, "
            "PRIMARY KEY (key, element)) WITHOUT ROWID"
        )
        in_order = totals.sort_by([("key", "ascending"), ("element", "ascending")])
        upsert(database, columns_of(in_order))


def add(store: SketchStore, columns: Columns) -> None:
    with store.batch() as batch:
        batch.update(*columns)


def upsert(database: sqlite3.Connection, columns: Columns) -> None:
    with database:
        database.executemany(UPSERT, zip(*columns, strict=True))


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def batches(keys: int, size: int) -> Iterator[Columns]:
    events = skewed(keys, seed=size)
    return (columns_of(events.slice(start, size)) for start in range(0, len(events), size))


def log_length(store: SketchStore) -> int:
    with store._read() as transaction:
        return transaction.head.recent


def has_compacted(store: SketchStore, earlier_length: int) -> bool:
    return log_length(store) < max(earlier_length, 1)


def race(
    store: SketchStore, database: sqlite3.Connection, keys: int, size: int, least: int
) -> list[str]:
    ours, theirs = [], []
    store._write(compact)
    for number, columns in enumerate(batches(keys, size)):
        logged = log_length(store)
        ours.append(seconds(partial(add, store, columns)))
        if number % (4 if size < 100_000 else 1) == 0:
            theirs.append(seconds(partial(upsert, database, columns)))
        if len(ours) * size >= least and has_compacted(store, logged):
            break
    else:
        ours[-1] += seconds(partial(store._write, compact))
    theirs[-1] += seconds(partial(database.execute, "PRAGMA wal_checkpoint"))
    # The last batch may have followed the compaction. Its time then counts, but not its events.
    finished = len(ours) - bool(log_length(store))
    our_rate, their_rate = size * finished / sum(ours), size / statistics.mean(theirs)
    rates = f"{our_rate:,.0f}", f"{their_rate:,.0f}", f"{their_rate / our_rate:.2f}"
    return [f"{size:,}", *rates, f"{max(ours):.1f}"]


def queries(store: SketchStore, keys: int, threshold: float) -> list[str]:
    """Return the median query times after commits that are spread over one cycle of the log.

    A compacted copy takes turns with the store, as the machine's speed drifts.
    """
    asked = [str(key) for key in np.random.default_rng(0).integers(keys, size=9)]

    def ask(whom: SketchStore, key: str) -> float:
        return seconds(partial(whom.similar, key, 10, threshold))

    store._write(compact)
    quiet, ratios = [], []
    with SketchStore(shutil.copytree(store.path, f"{store.path}-compacted")) as compacted:
        os.sync()
        for number, columns in enumerate(batches(keys, keys // 150)):
            key = asked[number % len(asked)]
            quiet.append(statistics.median(ask(compacted, key) for _ in range(3)))
            logged = log_length(store)
            add(store, columns)
            ratios.append(ask(store, key) / quiet[-1])
            if has_compacted(store, logged):
                break
    last = statistics.median(ratios[-len(asked) - 1 : -1])
    milliseconds = f"{1000 * statistics.median(quiet):.1f}"
    return [str(threshold), milliseconds, f"{statistics.median(ratios):.2f}", f"{last:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the starting state for the next run")
    parser.add_argument("--keys", type=int, default=300_000)
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 1000, 10_000, 100_000])
    parser.add_argument("--index", type=float, help="the threshold of an index")
    parser.add_argument("--no-queries", action="store_true")
    options = parser.parse_args()
    keys, start, work = options.keys, options.folder / str(options.keys), options.folder / "work"
    if not start.exists():
        prepare(start, keys)
    shutil.rmtree(work, ignore_errors=True)
    shutil.copytree(start, work)
    with SketchStore(work / "store") as store, closing(connect(work / "sqlite")) as database:
        if options.index:
            store.build_index(options.index)
        os.sync()
        header = ["batch", "events/s", "SQLite's", "our time over SQLite's", "longest commit, s"]
        rows = (race(store, database, keys, size, min(4 * size, keys)) for size in options.sizes)
        print_table(header, list(rows))
        if not options.no_queries:
            header = ["threshold", "quiet, ms", "after a commit, times", "with the longest log"]
            print_table(header, [queries(store, keys, options.index or 0.0)])
    shutil.rmtree(work)


if __name__ == "__main__":
    main()
