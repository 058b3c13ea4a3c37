"""The C core against the plain Python versions of the paper's algorithms, bit for bit."""

import math
from functools import cache

import numpy as np
import pytest

from bmhstream import StreamingSketch, geometric_grid
from bmhstream.params import MAX_WEIGHT, MIN_WEIGHT
from tools.paper.bagminhash1 import bagminhash1
from tools.paper.bagminhash2 import bagminhash2
from tools.paper.process import exponential, uniform

RANDOM = np.random.default_rng(1)
WEIGHTS = {
    "one element": [1.0],
    "smallest weight": [MIN_WEIGHT],
    "largest weight": [MAX_WEIGHT, MAX_WEIGHT / 3],
    "lowest block": MIN_WEIGHT * RANDOM.uniform(0.5, 20, 40),
    "powers of two": 2.0 ** np.arange(-9, 10),
    "around a block's end": [2 - 2**-23, 2.0, 2 + 2**-30, 2 + 2**-22],
    "whole range": 2.0 ** RANDOM.uniform(-126, 127, 60),
    "exponential": RANDOM.exponential(size=150),
    "large batch": RANDOM.exponential(size=1100),
    "with zeros": [0.0, 3.0, -0.0, 1e-40, 0.25],
}
CASES = [
    *((name, size, "float32") for name in WEIGHTS for size in (1, 37)),
    ("exponential", 300, "float32"),
    ("one element", 1024, "float32"),
    ("exponential", 64, "binary"),
    ("exponential", 64, geometric_grid(0.3, 0.25)),
    ("whole range", 64, geometric_grid(MIN_WEIGHT, 1e-6)),
    ("powers of two", 64, geometric_grid(2**-4, 1)),
]


def bag_of(name):
    return {2**63 - 5 + i: float(weight) for i, weight in enumerate(WEIGHTS[name])}


@cache
def reference(name, size, grid):
    return bagminhash1(bag_of(name), size, seed=size, grid=grid)


@pytest.mark.parametrize(("name", "size", "grid"), CASES)
def test_core_equals_bagminhash1(each_backend, name, size, grid):
    sketch = StreamingSketch(size, seed=size, grid=grid)
    sketch.update(bag_of(name))
    assert sketch.signature().tolist() == reference(name, size, grid)


@pytest.mark.parametrize(("name", "size", "grid"), [c for c in CASES if c[0] != "large batch"])
def test_bagminhash2_equals_bagminhash1(name, size, grid):
    assert bagminhash2(bag_of(name), size, seed=size, grid=grid) == reference(name, size, grid)


def test_the_series_is_a_logarithm():
    draws = [0, 2**64 - 1, *RANDOM.integers(2**64, size=5000, dtype=np.uint64).tolist()]
    for draw in draws:
        assert exponential(draw) == pytest.approx(-math.log(uniform(draw)), rel=2e-12, abs=0)
