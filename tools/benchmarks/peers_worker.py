"""Answer the requests of `peers_timing` for bmhstream or for datasketch."""

import sys
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

DATASKETCH_METHODS = ("minhash", "minhash_many")
# datasketch keeps three random numbers for each element and component.
DATASKETCH_MOST_ENTRIES = 11_000_000

Bag = tuple[np.ndarray, np.ndarray]
Job = Callable[[], None]


def read_bags(path: str, n: int, count: int) -> list[Bag]:
    words = np.fromfile(path, dtype=np.uint64, count=2 * n * count).reshape(count, 2, n)
    return [(elements, weights.view(np.float64)) for elements, weights in words]


def bmhstream_job(m: int, bags: list[Bag]) -> Job:
    from bmhstream import StreamingSketch

    def job() -> None:
        for elements, weights in bags:
            sketch = StreamingSketch(size=m)
            sketch.update(elements, weights)
            sketch.signature()

    return job


@lru_cache(maxsize=1)
def datasketch_generator(m: int, n: int) -> Any:
    from datasketch import WeightedMinHashGenerator

    return WeightedMinHashGenerator(n, sample_size=m)


def datasketch_job(method: str, m: int, bags: list[Bag]) -> Job | None:
    """It takes no elements, only a vector, so it gets its best case: a dimension of just n."""
    n = len(bags[0][0])
    if m * n > DATASKETCH_MOST_ENTRIES:
        return None
    sketch = getattr(datasketch_generator(m, n), method)
    vectors = [weights if method == "minhash" else weights[np.newaxis] for _, weights in bags]

    def job() -> None:
        for vector in vectors:
            sketch(vector)

    return job


def main(subject: str) -> None:
    for request in sys.stdin:
        *numbers, path = request.rstrip("\n").split(" ", 3)
        m, n, count = map(int, numbers)
        bags = read_bags(path, n, count)
        job = bmhstream_job(m, bags) if subject == "bmhstream" else datasketch_job(subject, m, bags)
        if job is None:
            print("skip", flush=True)
            continue
        start = time.perf_counter()
        job()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
