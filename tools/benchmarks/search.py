"""The index and pairs in a large store, against the scan and datasketch, as ratios within this run.

python -m tools.benchmarks.search [--keys 1000000]

Keys come in families of 20. A key has 20 elements, each its family's or else its own, with a share
that differs from key to key, so that a family's similarities spread from about 0.3 to 1.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from datasketch import MinHashLSH, WeightedMinHash

from bmhstream import SketchStore, backend
from bmhstream.search.banding import choose_banding
from tools.benchmarks.measure import best_seconds, print_table

Row = tuple[str, str, str, str]
SIZE = 256
THRESHOLD = 0.8
FAMILY = ELEMENTS = 20
BATCH_KEYS = 50_000


def filled_store(path: Path, count: int) -> SketchStore:
    store, random = SketchStore(path, size=SIZE), np.random.default_rng(0)
    for start in range(0, count, BATCH_KEYS):
        keys = np.arange(start, min(start + BATCH_KEYS, count))[:, None]
        elements = keys // FAMILY * ELEMENTS + np.arange(ELEMENTS)
        own = random.random(elements.shape) < random.uniform(0, 0.3, keys.shape)
        elements[own] = random.integers(2**40, 2**62, own.sum())
        with store.batch() as batch:
            batch.update(keys.repeat(ELEMENTS), elements.ravel(), 1 + elements.ravel() % 7 / 2)
    return store


def sample_keys(store: SketchStore, count: int) -> list[str]:
    return list(map(str, np.random.default_rng(1).integers(len(store), size=count)))


def each(job: Callable[[Any], object], items: Sequence[Any]) -> Callable[[], list[Any]]:
    return lambda: [job(item) for item in items]


def recall(store: SketchStore, keys: list[str], found: list[set[str]]) -> str:
    """The share of the scan's results that were found."""
    wanted = [{m.key for m in store.similar(key, None, THRESHOLD, exact=True)} for key in keys]
    hits = sum(len(ours & theirs) for ours, theirs in zip(found, wanted, strict=True))
    return f"recall {hits / sum(map(len, wanted)):.2%} of {sum(map(len, wanted))}"


def row(name: str, ours: float, base: float) -> Row:
    verdict = f"{max(base / ours, ours / base):,.1f} times {'faster' if ours < base else 'slower'}"
    return name, f"{ours * 1e3:,.2f}", f"{base * 1e3:,.2f}", verdict


def indexed_keys(store: SketchStore, key: str) -> set[str]:
    return {match.key for match in store.similar(key, None, THRESHOLD)}


def against_the_scan(store: SketchStore) -> Iterator[Row]:
    keys = sample_keys(store, 200)
    store.build_index(THRESHOLD)
    scan = partial(store.similar, top=None, threshold=THRESHOLD, exact=True)
    jobs = {"scan": each(scan, keys[:10]), "index": each(partial(indexed_keys, store), keys)}
    seconds, found = best_seconds(jobs), recall(store, keys, jobs["index"]())
    name = f"indexed query among {len(store):,} keys, against the scan ({found})"
    yield row(name, seconds["index"] / len(keys), seconds["scan"] / 10)


def against_datasketch(store: SketchStore) -> Iterator[Row]:
    """Both index the same signatures, which datasketch is handed in memory."""
    hashes = {
        key: WeightedMinHash(0, signature.view(np.int32).reshape(-1, 2))
        for key, signature in store.signatures()
    }
    keys = sample_keys(store, 1000)
    start = time.perf_counter()
    store.build_index(THRESHOLD)
    our_build = time.perf_counter() - start
    ours = each(partial(indexed_keys, store), keys)

    def build(**options: Any) -> tuple[MinHashLSH, float]:
        lsh = MinHashLSH(num_perm=SIZE, **options)
        start = time.perf_counter()
        with lsh.insertion_session() as session:
            for key, value in hashes.items():
                session.insert(key, value, check_duplication=False)
        return lsh, time.perf_counter() - start

    def verified(lsh: MinHashLSH, key: str) -> set[str]:
        query = hashes[key]
        return {other for other in lsh.query(query) if query.jaccard(hashes[other]) >= THRESHOLD}

    our_recall = recall(store, keys, ours())
    for name, options in {
        "its default bands": {"threshold": THRESHOLD},
        "our bands": {"params": choose_banding(SIZE, THRESHOLD)},
    }.items():
        lsh, their_build = build(**options)
        bare = each(lambda key, lsh=lsh: set(lsh.query(hashes[key])), keys)
        jobs = {"ours": ours, "bare": bare, "verified": each(partial(verified, lsh), keys)}
        seconds = {job: time / len(keys) for job, time in best_seconds(jobs).items()}
        against = f"{len(store):,} keys, against `MinHashLSH` with {name}"
        yield row(f"index build, {against}", our_build, their_build)
        recalls = f"{our_recall} against {recall(store, keys, bare())}"
        yield row(f"query, its candidates scored ({recalls})", seconds["ours"], seconds["verified"])
        yield row("query, its candidates left unscored", seconds["ours"], seconds["bare"])


def pairs_growth(large: SketchStore, small: SketchStore) -> Iterator[Row]:
    def count_pairs(store: SketchStore) -> int:
        return sum(1 for _ in store.pairs(THRESHOLD))

    jobs = {"large": partial(count_pairs, large), "small": partial(count_pairs, small)}
    ours, base = best_seconds(jobs, passes=1).values()
    name = f"`pairs` among {len(large):,} keys, against {len(small):,}"
    yield *row(name, ours, base)[:3], f"{ours / base:.1f} times the time"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=10**6, help="of the larger store")
    count = parser.parse_args().keys
    print(f"Size {SIZE}, threshold {THRESHOLD}, back end {backend()}.\n")
    with (
        tempfile.TemporaryDirectory() as folder,
        filled_store(Path(folder, "large"), count) as large,
        filled_store(Path(folder, "small"), count // 10) as small,
    ):
        rows = [*against_the_scan(large), *against_datasketch(small), *pairs_growth(large, small)]
    print_table(["Measure", "Ours, ms", "Other, ms", "Ratio"], rows)


if __name__ == "__main__":
    main()
