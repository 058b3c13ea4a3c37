"""Search on real and skewed data: recall, the index against the scan, and the scan against numpy.

python -m tools.benchmarks.search_skewed FOLDER [recall] [index] [scan] [mass] [live]

The stores are built in FOLDER on first use, and kept there.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import coo_array

from bmhstream import SketchStore, backend
from bmhstream.columns import element_ids, key_codes
from tools import datasets
from tools.benchmarks.measure import best_seconds, print_table

Row = tuple[object, ...]
BATCH_KEYS = 100_000


def flights() -> pa.Table:
    return datasets.flights().select(["tailnum", "dest", "distance"])


def mass(count: int = 44_000) -> pa.Table:
    """Every bag has the same 40 elements and 10 of its own, so all similarities are 2/3."""
    own = 100 + np.arange(10 * count).reshape(count, 10)
    elements = np.hstack([np.tile(np.arange(40), (count, 1)), own]).ravel()
    keys = np.arange(count).repeat(50)
    return pa.table({"key": keys, "element": elements, "weight": np.ones(len(keys))})


DATA: dict[str, Callable[[], pa.Table]] = {
    "grocery": datasets.grocery,
    "flights": flights,
    "skewed": datasets.skewed,
    "skewed-million": partial(datasets.skewed, 10**6),
    "mass": mass,
}


def opened(folder: Path, name: str) -> SketchStore:
    store = SketchStore(folder / name, repeats="sum")
    if not store:
        events = DATA[name]()
        parts = key_codes(events[0])[1] // BATCH_KEYS
        for part in range(parts.max() + 1):
            with store.batch() as batch:
                batch.update(*events.filter(parts == part).columns)
    return store


def sample(store: SketchStore, count: int) -> list[str]:
    keys: list[str] = np.random.default_rng(1).choice(list(store), count, replace=False).tolist()
    return keys


def true_scores(events: pa.Table) -> tuple[dict[str, int], Callable[[int], np.ndarray]]:
    """Each key's row, and a row's similarity to every row, worked out with scipy."""
    keys, rows = key_codes(events[0])
    columns = np.unique(element_ids(events[1]), return_inverse=True)[1]
    matrix = coo_array((events[2].to_numpy().astype(float), (rows, columns))).tocsr()
    by_element, totals = matrix.tocsc(), matrix.sum(axis=1)

    def against_all(row: int) -> np.ndarray:
        query = matrix[[row]]
        common = by_element[:, query.indices]
        common.data = np.minimum(common.data, query.data.repeat(np.diff(common.indptr)))
        shared = common.sum(axis=1)
        scores: np.ndarray = shared / np.maximum(totals + totals[row] - shared, 1e-300)
        return scores

    return {key: row for row, key in enumerate(keys)}, against_all


def recall(folder: Path) -> Iterator[Row]:
    yield "Data", "Found", "ms", "Found, refined", "ms", "Largest error, refined"
    for name in ("grocery", "flights", "skewed"):
        rows, against_all = true_scores(DATA[name]())
        found, seconds, wanted, error = [0, 0], [0.0, 0.0], 0, 0.0
        with opened(folder, name) as store:
            for key in (keys := sample(store, 200)):
                true = against_all(rows[key])
                others = np.delete(true, rows[key])
                tenth = max(np.partition(others, -10)[-10] - 1e-12, 1e-300)  # any tie will do
                wanted += min(np.count_nonzero(others), 10)
                for refine in (False, True):
                    start = time.perf_counter()
                    matches = store.similar(key, refine=refine)
                    seconds[refine] += time.perf_counter() - start
                    found[refine] += sum(true[rows[match.key]] >= tenth for match in matches)
                error = max([error, *(abs(true[rows[m.key]] - m.jaccard) for m in matches)])
        cells = [
            (f"{n / wanted:.2%}", _ms(s / len(keys))) for n, s in zip(found, seconds, strict=True)
        ]
        yield name, *cells[0], *cells[1], f"{error:.0e}"


def index(folder: Path) -> Iterator[Row]:
    yield "Data", "Threshold", "Scan, ms", "With the index, ms", "Ratio", "Worst query"
    for name in ("grocery", "flights", "mass", "skewed"):
        with opened(folder, name) as store:
            keys = sample(store, 20)
            for threshold in (0.3, 0.5, 0.7, 0.9):
                store.build_index(threshold)
                query = partial(store.similar, threshold=threshold)
                ways = {"scan": partial(query, exact=True), "index": query}
                jobs = ({way: partial(run, key) for way, run in ways.items()} for key in keys)
                scan, indexed = np.array([[*best_seconds(job, 5).values()] for job in jobs]).T
                ratios = f"{indexed.sum() / scan.sum():.2f}", f"{(indexed / scan).max():.2f}"
                yield name, threshold, _ms(scan.mean()), _ms(indexed.mean()), *ratios
            store.drop_index()


def scan(folder: Path) -> Iterator[Row]:
    yield "Top 10 of a million skewed keys", "Median, ms", "numpy, ms", "Times faster"
    with opened(folder, "skewed-million") as store:
        keys, matrix = sample(store, 11), np.empty((len(store), store.size))
        for row, (_, signature) in enumerate(store.signatures()):
            matrix[row] = signature
        query = store.signature(keys[0])
    numpy = best_seconds({"numpy": lambda: (matrix == query).sum(1)})["numpy"]
    seconds: dict[str, list[float]] = defaultdict(list)

    def timed(when: str, query: str | dict[str, float]) -> None:
        seconds[when] += best_seconds({when: partial(store.similar, query)}, 1).values()

    for key in keys:
        with opened(folder, "skewed-million") as store:
            timed("first after opening", key)
            store[key] = store[key]
            timed("first after a write", key)
            timed("for a bag that is like no key", {f"unlike {key}": 1})
    for when, times in seconds.items():
        yield when, _ms(median := float(np.median(times))), _ms(numpy), f"{numpy / median:.1f}"


def live(folder: Path) -> Iterator[Row]:
    """Time each kind of query right after a commit, and then again with the store unchanged."""
    yield "Data", "Query", "First after a commit, ms", "Again, ms"
    kinds: dict[str, dict[str, Any]] = {
        "plain": {},
        "`refine`": {"refine": True},
        "containment": {"by": "containment"},
    }
    for name in ("grocery", "skewed"):
        with opened(folder, name) as store:
            keys = sample(store, 20)
            for kind, options in kinds.items():
                seconds = []
                for key, written in zip(keys, reversed(keys), strict=True):
                    store[written] = store[written]
                    query = partial(store.similar, key, **options)
                    seconds.append([*best_seconds({"first": query, "again": query}, 1).values()])
                yield name, kind, *(f"{1e3 * mean:,.2f}" for mean in np.mean(seconds, axis=0))


def clusters_of_mass(folder: Path) -> Iterator[Row]:
    yield "`clusters(0.8)` of 44,000 bags at 0.67", "Seconds", "Keys in false clusters"
    with opened(folder, "mass") as store:
        for refine in (False, True):
            start = time.perf_counter()
            joined = sum(map(len, store.clusters(0.8, refine=refine)))
            yield f"`refine={refine}`", f"{time.perf_counter() - start:.1f}", joined


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.1f}"


def main() -> None:
    parts = {"recall": recall, "index": index, "scan": scan, "mass": clusters_of_mass, "live": live}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    print(f"Size 256, back end {backend()}.\n")
    for part in arguments.parts or parts:
        rows = parts[part](arguments.folder)
        print_table(map(str, next(rows)), rows)


if __name__ == "__main__":
    main()
