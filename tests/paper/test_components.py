"""Components are independent and exponential, with the total weight over the size as their rate."""

import numpy as np
import pytest

from bmhstream.params import MAX_WEIGHT, MIN_WEIGHT
from tests.paper.checks import Z_LIMIT, assert_mean, assert_uniform
from tools.paper.scores import normality
from tools.paper.trials import sketch_of


def uniforms(weights, size, trials, seed=0):
    """float64[trials, size], which should be independent and uniform on [0, 1]."""
    elements = np.arange(trials * len(weights)).reshape(trials, -1)
    points = [sketch_of(row, weights, size=size, seed=seed).signature() for row in elements]
    return np.exp(-np.array(points) * np.sum(weights) / size)


def assert_uncorrelated(a, b):
    assert_mean((a - 0.5) * (b - 0.5), 0)


@pytest.mark.parametrize("weight", [MIN_WEIGHT, 1e-30, 0.99, 1, 1.01, 15.9, 17, 1e30, MAX_WEIGHT])
def test_a_lone_element(weight):
    assert_uniform(uniforms([weight], size=250, trials=400))


def test_a_long_stream_of_very_unequal_weights():
    weights = np.random.default_rng(0).lognormal(sigma=3, size=50_000)
    assert_uniform(uniforms(weights, size=256, trials=100))


@pytest.mark.parametrize("size", [3, 100])
def test_no_component_is_favoured(size):
    values = uniforms([1.5, 0.3], size, trials=4000)
    scores = (values.mean(axis=0) - 0.5) * np.sqrt(12 * len(values))
    assert np.abs(scores).max() < Z_LIMIT + 1
    assert normality(scores.tolist()).spread > 1e-4


def test_neighbouring_components_and_elements_are_independent():
    values = uniforms([1.5], size=16, trials=5000)
    assert_uncorrelated(values[:, 1:], values[:, :-1])
    assert_uncorrelated(values[1:], values[:-1])


@pytest.mark.parametrize("seed", [1, 2**32, 2**63, 2**64 - 1])
def test_seeds_are_independent(seed):
    ours, theirs = (uniforms([1.5], size=64, trials=500, seed=s) for s in (0, seed))
    assert_uncorrelated(ours, theirs)
    # Nor may one element under one seed stand for another element under the other.
    assert np.intersect1d(ours, theirs).size == 0
