"""The estimates other than `jaccard` are as accurate as they claim."""

import math

import numpy as np
import pytest

from tests.paper.checks import Z_LIMIT, assert_mean, random_pairs
from tools.paper.cases import CASES, case_of


@pytest.mark.parametrize("confidence", [0.8, 0.95])
@pytest.mark.parametrize(("number", "size"), [(1, 16), (4, 256)])
def test_the_interval_covers_as_often_as_it_says(number, size, confidence):
    case, trials = CASES[number], 1500
    pairs = random_pairs(case, trials, size=size)
    low, high = np.transpose([a.jaccard_interval(b, confidence=confidence) for a, b in pairs])
    tail = (1 - confidence) / 2
    noise = Z_LIMIT * math.sqrt(tail * (1 - tail) / trials)
    assert np.mean(case.jaccard < low) < tail + noise
    assert np.mean(case.jaccard > high) < tail + noise
    if size == 256:  # Only with few components is an exact interval much wider than it must be.
        assert np.mean((case.jaccard < low) | (case.jaccard > high)) > tail


@pytest.mark.parametrize("size", [16, 256])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.long
def test_total_weight_is_unbiased_with_the_stated_error(scale, size):
    case = case_of({(3 * scale, 1): 1, (0.5 * scale, 1): 8})
    ratios = (
        np.array([a.total_weight() for a, _ in random_pairs(case, 2000, size=size)]) / scale / 7
    )
    assert_mean(ratios, 1)
    assert_mean((ratios - 1) ** 2, 1 / (size - 2))


@pytest.mark.parametrize("number", [3, 4, 5, 8])
def test_containment_is_unbiased_both_ways(number):
    case = CASES[number]
    shares = [(a.containment(b), b.containment(a)) for a, b in random_pairs(case, 1000, size=64)]
    for estimates, weights in zip(np.transpose(shares), case.weights, strict=True):
        assert_mean(estimates, case.weights.min(axis=0).sum() / weights.sum())


@pytest.mark.parametrize("bits", [1, 2, 5, 8, 64])
@pytest.mark.parametrize("number", [3, 4])
@pytest.mark.long
def test_b_bit_estimates_have_the_papers_mean_and_variance(number, bits):
    case, size = CASES[number], 250
    pairs = [(a.bbit(bits), b.bbit(bits)) for a, b in random_pairs(case, 1000, size=size)]
    estimates = np.array([a.jaccard(b) for a, b in pairs])
    jaccard = case.jaccard
    variance = jaccard * (1 - jaccard) / size + (1 - jaccard) / ((2**bits - 1) * size)
    assert_mean(estimates, jaccard)
    assert_mean((estimates - jaccard) ** 2, variance)
    assert np.mean([a.variance(b) for a, b in pairs]) == pytest.approx(variance, rel=0.02)


def test_one_bit_estimates_of_disjoint_bags_average_zero():
    pairs = random_pairs(case_of({(1, 0): 1, (0, 1): 1}), 1000, size=64)
    assert_mean([a.bbit(1).jaccard(b.bbit(1)) for a, b in pairs], 0)
