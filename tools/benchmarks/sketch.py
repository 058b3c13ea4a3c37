"""The sketch's speed and memory on awkward input, each as a ratio within this run.

python -m tools.benchmarks.sketch [--scale 0.1]
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from bmhstream import StreamingSketch, backend, signatures_by_key
from tools.benchmarks.measure import best_seconds, print_table

Row = tuple[str, str, str, str]
RANDOM = np.random.default_rng(0)
PASSES = 15

PEAK_MEMORY = """
import re, sys, numpy as np, bmhstream
sketch, random, batch = bmhstream.StreamingSketch(), np.random.default_rng(0), 1000
for start in range(0, int(sys.argv[1]), batch):
    sketch.update(np.arange(start, start + batch), random.exponential(size=batch))
sketch.signature()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], sys.getsizeof(sketch))
"""


def sketched(elements: Any, weights: Any) -> Callable[[], object]:
    def job() -> object:
        sketch = StreamingSketch(256)
        sketch.update(elements, weights)
        return sketch.signature()

    return job


def random_bag(n: int) -> tuple[Any, Any]:
    return RANDOM.integers(2**64, size=n, dtype=np.uint64), RANDOM.exponential(size=n)


def ratio(name: str, ours: Callable[[], object], base: Callable[[], object], n: int) -> Row:
    seconds = best_seconds({"ours": ours, "base": base}, PASSES)
    per_event = (f"{time / n * 1e9:.1f} ns" for time in seconds.values())
    return name, *per_event, f"{seconds['ours'] / seconds['base']:.2f}"


def single_adds(n: int) -> Iterator[Row]:
    class Idle:
        def add(self, element: str, weight: float) -> None:
            pass

    events = [(f"item-{i}", weight) for i, weight in enumerate(random_bag(n)[1].tolist())]

    def feed(make: Callable[[], Any]) -> None:
        consumer = make()
        for element, weight in events:
            consumer.add(element, weight)

    name = "`add(str, float)`, against an empty method call"
    yield ratio(name, partial(feed, StreamingSketch), partial(feed, Idle), n)


def long_batch(n: int) -> Iterator[Row]:
    ids, weights = random_bag(n)
    name = f"n = {n:,}, against numpy summing both arrays"
    yield ratio(name, sketched(ids, weights), lambda: (ids.sum(), weights.sum()), n)


def awkward_batches(n: int) -> Iterator[Row]:
    ids, weights = random_bag(n)
    texts = pa.array([f"item-{i}" for i in RANDOM.permutation(n)])
    awkward = {
        "weights times 1e-30": (ids, weights * 1e-30),
        "weights times 1e30": (ids, weights * 1e30),
        "weights ascending": (ids, np.sort(weights)),
        "weights descending": (ids, np.sort(weights)[::-1].copy()),
        "Zipf weights": (ids, 1 / RANDOM.permutation(np.arange(1, n + 1))),
        "all weights 1": (ids, np.ones(n)),
        "one element repeated": (np.repeat(ids[:1], n), weights),
        **{
            f"{distinct:,} elements repeated": (RANDOM.choice(ids[:distinct], n), weights)
            for distinct in (n // 10_000, n // 1000, n // 100, n // 10)
        },
        "Zipf elements": (ids[RANDOM.zipf(1.2, n) % n], weights),
        "short strings in Arrow": (texts, weights),
        "short strings in polars": (pl.from_arrow(texts), weights),
    }
    for name, bag in awkward.items():
        yield ratio(f"{name}, against {n:,} integers", sketched(*bag), sketched(ids, weights), n)


def threads(key_count: int) -> Iterator[Row]:
    n = 100 * key_count
    columns = RANDOM.permutation(np.arange(n) % key_count), *random_bag(n)
    jobs = {str(count): partial(signatures_by_key, *columns, threads=count) for count in (1, 2)}
    if not np.array_equal(jobs["1"]()[1], jobs["2"]()[1]):
        raise SystemExit("two threads gave other bits than one")
    seconds = best_seconds(jobs)
    yield (
        f"{key_count:,} keys of 100 events on 1 thread, against 2",
        *(f"{time / n * 1e9:.0f} ns" for time in seconds.values()),
        f"{seconds['1'] / seconds['2']:.2f}",
    )


def memory(n: int) -> Iterator[Row]:
    def after(count: int) -> list[int]:
        command = [sys.executable, "-c", PEAK_MEMORY, str(count)]
        return [int(word) for word in subprocess.check_output(command).split()]

    long, short = after(n), after(n // 100)
    for i, (what, unit) in enumerate([("peak process memory", "KiB"), ("sketch's size", "B")]):
        name = f"{what} after {n:,} elements, against {n // 100:,}"
        yield name, f"{long[i]:,} {unit}", f"{short[i]:,} {unit}", f"{long[i] / short[i]:.2f}"


def main() -> None:
    measures = {
        single_adds: 10**6,
        long_batch: 10**7,
        awkward_batches: 10**6,
        threads: 10**5,
        memory: 10**8,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="shrink or grow every input")
    parser.add_argument("--only", nargs="+", choices=[measure.__name__ for measure in measures])
    options = parser.parse_args()
    print(f"Size 256, back end {backend()}; times are for one event.\n")
    rows = (
        row
        for measure, n in measures.items()
        if measure.__name__ in (options.only or [measure.__name__])
        for row in measure(int(n * options.scale))
    )
    print_table(["Measure", "First", "Second", "Ratio"], rows)


if __name__ == "__main__":
    main()
