"""The paper's experiment: estimate one case's similarity again and again, with new elements."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bmhstream import StreamingSketch
from tools.paper import baselines
from tools.paper.cases import Case

# How many (trial, component, element) entries a baseline handles at once, to stay in the cache.
ENTRIES_AT_ONCE = 8192


def random_elements(random: np.random.Generator, trials: int, n: int) -> Iterator[np.ndarray]:
    for _ in range(trials):
        yield random.integers(2**64, size=n, dtype=np.uint64)


def sketch_of(elements: Any, weights: Any, **params: Any) -> StreamingSketch:
    sketch = StreamingSketch(**params)
    sketch.update(elements, weights)
    return sketch


def sketch_pairs(
    case: Case, elements: Iterable[np.ndarray], random: np.random.Generator, **params: Any
) -> Iterator[tuple[StreamingSketch, StreamingSketch]]:
    """The case's two bags for each array of elements, each bag in an order of its own."""

    def shuffled(names: np.ndarray, weights: np.ndarray) -> StreamingSketch:
        order = random.permutation(case.n)
        return sketch_of(names[order], weights[order], **params)

    for names in elements:
        yield shuffled(names, case.weights[0]), shuffled(names, case.weights[1])


def core_estimates(
    case: Case, elements: Iterable[np.ndarray], random: np.random.Generator, **params: Any
) -> np.ndarray:
    return np.array([a.jaccard(b) for a, b in sketch_pairs(case, elements, random, **params)])


def baseline_estimates(
    sampler: baselines.Sampler, case: Case, size: int, trials: int, random: np.random.Generator
) -> np.ndarray:
    step = max(1, ENTRIES_AT_ONCE // (size * case.n))
    estimates = []
    for done in range(0, trials, step):
        shape = (min(step, trials - done), 1, case.n)
        elements = random.integers(2**64, size=shape, dtype=np.uint64)
        signatures = baselines.signature(sampler, elements, case.weights, size)
        estimates.append(np.mean(signatures[:, 0] == signatures[:, 1], axis=1))
    return np.concatenate(estimates)
