"""Every key's top 10: how true it is, and its time beside DuckDB's exact join and pynndescent.

accuracy  `neighbors` from columns and from a store, against an exact answer by SciPy
speed     the grocery purchases and 10^5 skewed keys; draws the chart
million   10^6 skewed keys
memory    the peak memory of the command, beside the size of its store (Linux)
"""

import argparse
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

import bmhstream
from bmhstream.bags import Bags
from bmhstream.params import Params
from bmhstream.search.all_neighbors import JoinOptions, index_blocks, runs_of_bags, top_k_join
from bmhstream.tasks import thread_count
from tools import datasets
from tools.benchmarks.measure import best_seconds, print_table
from tools.benchmarks.neighbors_chart import Point, draw

TOP = 10
COMMAND = sys.executable, "-m", "bmhstream", "-q"
# Each pair once, and the top by an aggregate: twice as fast as the plain join with a window.
SELF_JOIN = f"""
    WITH totals AS MATERIALIZED (
        SELECT key::INT AS key, element::INT AS element, sum(weight) AS weight FROM events
        GROUP BY ALL HAVING sum(weight) > 0),
    sums AS (SELECT key, sum(weight) AS total FROM totals GROUP BY key),
    pairs AS (
        SELECT a.key, b.key AS neighbor, sum(least(a.weight, b.weight)) AS shared
        FROM totals a JOIN totals b ON a.element = b.element AND a.key < b.key GROUP BY ALL),
    scores AS MATERIALIZED (
        SELECT pairs.key, neighbor, shared / (a.total + b.total - shared) AS jaccard
        FROM pairs JOIN sums a ON a.key = pairs.key JOIN sums b ON b.key = neighbor)
    SELECT key, unnest(max_by(neighbor, jaccard, {TOP})) AS neighbor,
        unnest(max(jaccard, {TOP})) AS jaccard
    FROM (FROM scores UNION ALL SELECT neighbor, key, jaccard FROM scores) GROUP BY key
"""


class Quality(NamedTuple):
    recall: float
    error: float  # the largest, relative to the true score


class Truth:
    """Events with whole numbers for keys and elements, and exact scores for a sample of keys."""

    def __init__(self, events: pa.Table, sampled: int = 5000) -> None:
        self.events = events
        keys, elements, weights = (column.to_numpy() for column in events.columns)
        columns = np.unique(elements, return_inverse=True)[1]
        self.matrix = sparse.csr_matrix((weights.astype(float), (keys, columns)))
        self.matrix.eliminate_zeros()
        self.filled = np.flatnonzero(np.diff(self.matrix.indptr))
        self.sample = np.random.default_rng(0).permutation(self.filled)[:sampled]

    def quality(self, found: pa.Table) -> Quality:
        """A key that ties with the last of the true top counts as one of them."""
        keys, others = (found[name].cast(pa.int64()).to_numpy() for name in ("key", "neighbor"))
        rows = np.flatnonzero(np.isin(keys, self.sample))
        keys, others, scores = keys[rows], others[rows], found["jaccard"].to_numpy()[rows]
        by_element, totals = self.matrix.tocsc(), self.matrix.sum(axis=1).A1
        hits, wanted, error = 0, 0, 0.0
        for key in self.sample:
            bag = self.matrix[key]
            met = by_element[:, bag.indices]
            least = np.minimum(met.data, np.repeat(bag.data, np.diff(met.indptr)))
            shared = np.bincount(met.indices, least, len(totals))
            true = shared / (totals[key] + totals - shared)
            true[key] = 0
            best = np.partition(true, -TOP)[-TOP:]
            best, own = best[best > 0], keys == key
            wanted += len(best)
            hits += np.count_nonzero(true[np.unique(others[own])] >= best.min(initial=1) - 1e-12)
            wrong = abs(scores[own] - true[others[own]]) / np.maximum(true[others[own]], 1e-9)
            error = wrong.max(initial=error)
        return Quality(hits / wanted, error)


def flights() -> pa.Table:
    table = datasets.flights()
    codes = [
        table[name].combine_chunks().dictionary_encode().indices for name in ("tailnum", "dest")
    ]
    return pa.table([*codes, table["distance"]], names=["key", "element", "weight"])


def in_memory(events: pa.Table) -> pa.Table:
    return bmhstream.neighbors(*events.columns, top=TOP, repeats="sum")


def command(*arguments: str | Path) -> None:
    subprocess.run([*COMMAND, *arguments], check=True)


def by_commands(file: Path) -> pa.Table:
    with tempfile.TemporaryDirectory() as folder:
        command("ingest", f"{folder}/store", file, "--weight", "weight", "--repeats", "sum")
        command("neighbors", f"{folder}/store", "--output", f"{folder}/rows.parquet")
        return parquet.read_table(f"{folder}/rows.parquet")


def by_duckdb(events: pa.Table) -> pa.Table:
    import duckdb

    return duckdb.connect().register("events", events).sql(SELF_JOIN).to_arrow_table()


def by_pynndescent(truth: Truth, kept: int) -> pa.Table:
    """Its Bray-Curtis distance d ranks as J does, which is (1 - d) / (1 + d)."""
    from pynndescent import NNDescent

    matrix = truth.matrix[truth.filled].astype(np.float32)
    index = NNDescent(matrix, metric="braycurtis", n_neighbors=kept + 1, n_jobs=-1, random_state=0)
    others, distances = index.neighbor_graph
    usable = (others >= 0) & (others != np.arange(len(others))[:, None])
    rows, ranks = np.nonzero(usable & (usable.cumsum(axis=1) <= TOP))
    keys, near = truth.filled[rows], distances[rows, ranks].astype(float)
    neighbors = truth.filled[others[rows, ranks]]
    return pa.table({"key": keys, "neighbor": neighbors, "jaccard": (1 - near) / (1 + near)})


def measured(truth: Truth, jobs: dict[str, Callable[[], pa.Table]], passes: int) -> list[Point]:
    found: dict[str, pa.Table] = {}
    keeping = {name: lambda name=name: found.update({name: jobs[name]()}) for name in jobs}
    seconds = best_seconds(keeping, passes)
    return [Point(name, seconds[name], truth.quality(found[name]).recall) for name in jobs]


def show(title: str, points: list[Point]) -> None:
    print_table(
        [title, "Seconds", "Over the first", "True top 10 found"],
        (
            (name, f"{seconds:.2f}", f"{seconds / points[0].seconds:.1f}", f"{recall:.1%}")
            for name, seconds, recall in points
        ),
    )


def accuracy(folder: Path, options: argparse.Namespace) -> None:
    rows = []
    for name, truth in [
        ("grocery", Truth(datasets.grocery())),
        ("flights", Truth(flights())),
        ("skewed", Truth(datasets.skewed(options.keys), 1000)),
    ]:
        parquet.write_table(truth.events, folder / "events.parquet")
        found = in_memory(truth.events)
        recall, error = truth.quality(found)
        same = by_commands(folder / "events.parquet").equals(found)
        rows.append((name, len(truth.sample), f"{recall:.2%}", f"{error:.0e}", same))
    print_table(["Data", "Keys checked", "Found", "Largest error", "Same from a store"], rows)


def speed(folder: Path, options: argparse.Namespace) -> None:
    by_pynndescent(Truth(datasets.skewed(500)), TOP)  # compiles it
    panels = {}
    for title, truth in [
        ("Grocery purchases, 2,469 keys", Truth(datasets.grocery())),
        (f"Skewed stream, {options.keys:,} keys", Truth(datasets.skewed(options.keys), 500)),
    ]:
        jobs = {"bmhstream.neighbors": partial(in_memory, truth.events)}
        if not panels:  # the self-join of the skewed stream has billions of pairs
            parquet.write_table(truth.events, folder / "events.parquet")
            jobs["bmhstream ingest, neighbors"] = partial(by_commands, folder / "events.parquet")
            jobs["DuckDB self-join"] = partial(by_duckdb, truth.events)
        peers = {f"pynndescent, {k}": partial(by_pynndescent, truth, k) for k in (TOP, 30)}
        panels[title] = measured(truth, jobs, 1 if panels else 3) + measured(truth, peers, 1)
        show(title, panels[title])
    draw(panels, options.chart)


def _pynndescent_million(pipe: Any) -> None:
    by_pynndescent(Truth(datasets.skewed(500)), TOP)
    truth = Truth(datasets.skewed(10**6), 200)
    pipe.send("ready")
    pipe.send(measured(truth, {f"pynndescent, {TOP}": partial(by_pynndescent, truth, TOP)}, 1))


def _first_keys(truth: Truth, share: float) -> Point:
    """Search for a share of the keys among all, and scale that time up. The keys are all alike."""
    keys, elements, weights = (column.to_numpy() for column in truth.events.columns)
    count, threads, start = truth.matrix.shape[0], thread_count(), time.perf_counter()
    bags = Bags.group(keys, count, elements.astype(np.uint64), weights, threads)
    blocks = list(index_blocks(runs_of_bags((), bags, Params(repeats="sum"), threads), threads))
    indexed, parts = time.perf_counter(), []
    for found in top_k_join(blocks, None, JoinOptions(TOP, 0.0, 1), threads):
        parts.append(pa.table(list(found), names=["key", "neighbor", "jaccard"]))
        if (done := found.queries[-1] + 1) >= share * count:
            break
    seconds = indexed - start + (time.perf_counter() - indexed) * count / done
    truth.sample = truth.filled[truth.filled < done][: len(truth.sample)]
    name = f"bmhstream, scaled from {done:,} keys"
    return Point(name, seconds, truth.quality(pa.concat_tables(parts)).recall)


def million(folder: Path, options: argparse.Namespace) -> None:
    points = [_first_keys(Truth(datasets.skewed(10**6), 200), options.share)]
    if options.patience:
        ours, theirs = multiprocessing.Pipe()
        peer = multiprocessing.get_context("spawn").Process(
            target=_pynndescent_million, args=[theirs]
        )
        peer.start()
        theirs.close()
        ours.recv()
        if ours.poll(options.patience):
            points += ours.recv()
        else:
            print(f"pynndescent was stopped after {options.patience} s\n")
        peer.kill()
    show("Skewed stream, 1,000,000 keys", points)


def memory(folder: Path, options: argparse.Namespace) -> None:
    """Keys like documents: 300 elements each, of which each is in 3 keys on average."""
    random, path = np.random.default_rng(0), folder / "store"
    with bmhstream.SketchStore(path, repeats="sum") as store:
        for first in range(0, options.keys, 5000):
            keys = np.repeat(np.arange(first, first + 5000), 300)
            with store.batch() as batch:
                batch.update(keys, random.integers(100 * options.keys, size=len(keys)))
        size = store.info()["bytes"]
    with subprocess.Popen(
        [*COMMAND, "neighbors", path, "--output", folder / "rows.parquet"]
    ) as job:
        peak = 0
        while job.poll() is None:  # mapped files do not count, as the system can page them out
            status = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{job.pid}/status").read_text())
            peak = max(peak, int(status[1]) if status else 0)
            time.sleep(0.02)
    if job.returncode:
        raise SystemExit(job.returncode)
    print_table(["Keys", "Store, MiB", "Own memory, MiB"], [(options.keys, size >> 20, peak >> 10)])


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (accuracy, speed, million, memory)}
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--keys", type=int, default=10**5, help="of made-up data")
    parser.add_argument("--chart", type=Path, default=Path("docs/neighbors.png"))
    parser.add_argument("--share", type=float, default=0.05, help="of 10^6 keys to search for")
    parser.add_argument("--patience", type=int, default=300, help="seconds, for 10^6 keys' peer")
    options = parser.parse_args(arguments)
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
