"""Timing and reporting that the benchmarks share."""

import math
import time
from collections.abc import Callable, Iterable, Mapping


def best_seconds(jobs: Mapping[str, Callable[[], object]], passes: int = 3) -> dict[str, float]:
    """Each job's best time. The jobs take turns, so that a noisy spell hits all of them."""
    best = dict.fromkeys(jobs, math.inf)
    for _ in range(passes):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def print_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print Markdown, ready for docs/performance.md."""
    names = list(header)
    for row in (names, ["---"] * len(names), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
