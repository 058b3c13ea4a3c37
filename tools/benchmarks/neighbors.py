"""Time every key's top 10 beside sp_matmul_rs and similaripy, and check it against SciPy.

households  grocery households, by product
baskets     grocery baskets, by product
products    grocery products, by household
skewed      10^5 skewed keys
million     10^6 skewed keys, in one pass; the peers' times are scaled up from 1% of the keys
related     all pairs of 1,000 related samples, in processor time beside SciPy's X @ X.T
memory      the peak memory of the command, beside the size of its store (Linux)

Every tool starts from a CSR matrix, and has two threads. The peers rank by cosine, in float32:
another measure, but the same join. They get rows that are already normalised, which is not timed,
and the block width that is fastest on a sample of the keys.
"""

import argparse
import math
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

import bmhstream
from tools import datasets
from tools.benchmarks.measure import print_table
from tools.benchmarks.neighbors_chart import draw

TOP = 10
THREADS = 2
COMMAND = sys.executable, "-m", "bmhstream", "-q"
# What the Python of another release runs.
TIMED_SCRIPT = f"""
import sys, time, bmhstream, scipy.sparse
matrix = scipy.sparse.load_npz(sys.argv[1])
bmhstream.neighbors(matrix[:2])
start = time.perf_counter()
bmhstream.neighbors(matrix, top={TOP}, threads={THREADS})
print(time.perf_counter() - start)
"""

Matrix = sparse.csr_matrix
Timer = Callable[[], float]  # runs a job once, and returns its seconds


def matrix_of(events: pa.Table) -> Matrix:
    """Sum events into a matrix with a row for each key and a column for each element."""
    keys, elements, weights = (column.to_numpy() for column in events.columns)
    rows, columns = (np.unique(ids, return_inverse=True)[1] for ids in (keys, elements))
    matrix = Matrix((weights.astype(float), (rows, columns)))
    matrix.eliminate_zeros()
    return matrix[np.diff(matrix.indptr) > 0]


def related_samples(samples: int = 1000, hashes: int = 2000) -> Matrix:
    """Make sets that each keep 50 to 95% of one ancestor's hashes. The rest are their own."""
    random = np.random.default_rng(0)
    kept = random.random((samples, hashes)) < random.uniform(0.5, 0.95, (samples, 1))
    elements = np.where(kept, np.arange(hashes), random.integers(hashes, 2**62, size=kept.shape))
    keys = np.repeat(np.arange(samples), hashes)
    events = pa.table({"key": keys, "element": elements.ravel(), "weight": np.ones(len(keys))})
    return matrix_of(events).astype(np.float32)


CASES: dict[str, tuple[str, Callable[[], pa.Table]]] = {
    "households": ("Grocery households, by product", datasets.grocery),
    "baskets": ("Grocery baskets, by product", partial(datasets.grocery, key="basket_id")),
    "products": (
        "Grocery products, by household",
        partial(datasets.grocery, key="product_id", element="household_id"),
    ),
    "skewed": ("Skewed stream", partial(datasets.skewed, 10**5)),
    "million": ("Skewed stream", partial(datasets.skewed, 10**6)),
}


def check(matrix: Matrix, found: pa.Table, top: int | None, sampled: int = 100) -> None:
    """Exit unless a sample of keys has the best neighbours, with the scores that numpy gives."""
    keys, others = (found[name].cast(pa.int64()).to_numpy() for name in ("key", "neighbor"))
    scores, matrix = found["jaccard"].to_numpy(), matrix.astype(float)
    by_element, totals = matrix.tocsc(), matrix.sum(axis=1).A1
    for key in np.random.default_rng(0).permutation(len(totals))[:sampled]:
        bag = matrix[key]
        met = by_element[:, bag.indices]
        least = np.minimum(met.data, np.repeat(bag.data, np.diff(met.indptr)))
        shared = np.bincount(met.indices, least, len(totals))
        true = shared / (totals[key] + totals - shared)
        true[key] = 0
        best, own = np.sort(true[true > 0])[::-1][:top], keys == key
        if not (
            len(best) == len(set(others[own])) == own.sum()
            and np.allclose(scores[own], best, rtol=1e-12, atol=0)
            and np.allclose(scores[own], true[others[own]], rtol=1e-12, atol=0)
        ):
            raise SystemExit(f"the neighbours of key {key} are wrong")


def seconds_of(job: Callable[[], object], clock: Timer = time.perf_counter) -> float:
    start = clock()
    job()
    return clock() - start


def time_ours(matrix: Matrix, top: int | None, clock: Timer = time.perf_counter) -> float:
    bmhstream.neighbors(matrix[:2])  # loads the lazy imports
    start = clock()
    found = bmhstream.neighbors(matrix, top=top, threads=THREADS)
    seconds = clock() - start
    check(matrix, found, top)
    return seconds


def time_release(python: Path, matrix: Matrix) -> float:
    with tempfile.TemporaryDirectory() as folder:
        sparse.save_npz(f"{folder}/matrix.npz", matrix, compressed=False)
        command = [python.absolute(), "-c", TIMED_SCRIPT, "matrix.npz"]
        return float(subprocess.check_output(command, cwd=folder))


# The peers find each key as its own best neighbour, so they are asked for one more.
def by_sp_matmul_rs(queries: Matrix, matrix: Matrix, width: int | None) -> object:
    from sp_matmul_rs import sp_matmul_topn

    return sp_matmul_topn(queries, matrix.T, TOP + 1, n_threads=THREADS, chunk_cols=width)


def by_similaripy(queries: Matrix, matrix: Matrix, width: int | None) -> object:
    from similaripy import dot_product

    return dot_product(
        queries, matrix.T, k=TOP + 1, num_threads=THREADS, block_size=width, verbose=False
    )


# Each peer with the block widths to try. The first is its default; similaripy's None is no blocks.
PEERS = {
    "sp_matmul_rs": (by_sp_matmul_rs, [None, 2**15, 2**18]),
    "similaripy": (by_similaripy, [0, 2**15, None]),
}


def peer_timer(name: str, matrix: Matrix, step: int) -> Timer:
    """Choose a peer's fastest width. The timer runs every `step`-th key, and scales the time up."""
    search, widths = PEERS[name]
    lengths = np.sqrt(matrix.power(2).sum(axis=1).A1)
    unit = Matrix(sparse.diags(1 / lengths) @ matrix, dtype=np.float32).sorted_indices()

    def estimate(width: int | None, step: int) -> float:
        seconds = seconds_of(partial(search, unit[::step], unit, width))
        if step == 1:
            return seconds
        indexing = seconds_of(partial(search, unit[:1], unit, width))
        return indexing + (seconds - indexing) * step

    search(unit[:2], unit[:2], widths[0])  # loads the peer
    sample_step = max(1, unit.shape[0] // 5000)
    return partial(estimate, min(widths, key=lambda width: estimate(width, sample_step)), step)


def compare(title: str, timers: dict[str, Timer], passes: int) -> dict[str, float]:
    """Print and return each tool's best time. They take turns, so that noise hits all of them."""
    best = dict.fromkeys(timers, math.inf)
    for _ in range(passes):
        for name, timer in timers.items():
            best[name] = min(best[name], timer())
    print_table(
        [title, "Seconds", "Ours over this"],
        ((name, f"{best[name]:.2f}", f"{best['bmhstream'] / best[name]:.2f}") for name in best),
    )
    return best


def top_ten(case: str, options: argparse.Namespace) -> tuple[str, dict[str, float]]:
    """Time one case, and return its title and each tool's seconds."""
    title, events = CASES[case]
    matrix = matrix_of(events())
    step, passes = (100, 1) if case == "million" else (1, options.passes)
    timers: dict[str, Timer] = {"bmhstream": partial(time_ours, matrix, TOP)}
    timers |= {name: peer_timer(name, matrix, step) for name in options.peers}
    if options.release:
        timers["other release"] = partial(time_release, options.release, matrix)
    title = f"{title}: {matrix.shape[0]:,} keys"
    return title, compare(title, timers, passes)


def related(passes: int) -> None:
    matrix = related_samples()
    timers: dict[str, Timer] = {
        "bmhstream": partial(time_ours, matrix, None, time.process_time),
        "SciPy's X @ X.T": partial(seconds_of, lambda: matrix @ matrix.T, time.process_time),
    }
    compare("All pairs of related samples, processor time", timers, passes)


def memory(folder: Path, key_count: int) -> None:
    """Print the command's peak memory, for keys of 300 elements that are each in about 3 keys."""
    random, path = np.random.default_rng(0), folder / "store"
    with bmhstream.SketchStore(path, repeats="sum") as store:
        for first in range(0, key_count, 5000):
            keys = np.repeat(np.arange(first, first + 5000), 300)
            with store.batch() as batch:
                batch.update(keys, random.integers(100 * key_count, size=len(keys)))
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
    print_table(["Keys", "Store, MiB", "Own memory, MiB"], [(key_count, size >> 20, peak >> 10)])


def main(arguments: Sequence[str] | None = None) -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("cases", nargs="+", choices=[*CASES, "related", "memory"])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--release", type=Path, metavar="PYTHON", help="time its bmhstream too")
    parser.add_argument("--passes", type=int, default=3, help="the best of them counts")
    parser.add_argument("--keys", type=int, default=10**5, help="for `memory`")
    parser.add_argument("--chart", type=Path, metavar="PNG", help="draw the top-10 cases here")
    options = parser.parse_args(arguments)
    panels = dict(top_ten(case, options) for case in options.cases if case in CASES)
    if options.chart and panels:
        draw(panels, options.chart)
    if "related" in options.cases:
        related(options.passes)
    if "memory" in options.cases:
        with tempfile.TemporaryDirectory() as folder:
            memory(Path(folder), options.keys)


if __name__ == "__main__":
    main()
