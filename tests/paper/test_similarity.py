"""The paper's test of the C core, with the inputs most likely to show a weak hash or tree."""

import numpy as np
import pytest

from bmhstream.params import MAX_WEIGHT, MIN_WEIGHT
from tests.paper.checks import assert_binomial, random_pairs
from tools.paper.cases import CASES, Case, case_of
from tools.paper.trials import core_estimates, sketch_of

TRIALS = 1000


def assert_exact(case, size, **params):
    estimates = [a.jaccard(b) for a, b in random_pairs(case, TRIALS, size=size, **params)]
    assert_binomial(estimates, case.jaccard, size)


@pytest.mark.parametrize("size", [4, 100])
@pytest.mark.parametrize("number", CASES)
@pytest.mark.long
def test_the_papers_cases(number, size):
    assert_exact(CASES[number], size)


@pytest.mark.parametrize("number", [7, 8])
def test_the_binary_grid(number):
    assert_exact(CASES[number], 64, grid="binary")


@pytest.mark.parametrize("number", [3, 5, 8])
@pytest.mark.parametrize(
    "name",
    [lambda i: i, lambda i: i << 32, lambda i: np.char.add("w", i.astype(str))],
    ids=["consecutive integers", "high bits only", "short similar strings"],
)
def test_regular_elements(name, number):
    case = CASES[number]
    elements = map(name, np.arange(TRIALS * case.n).reshape(TRIALS, case.n))
    estimates = core_estimates(case, elements, np.random.default_rng(0), size=64)
    assert_binomial(estimates, case.jaccard, 64)


@pytest.mark.parametrize("scale", [1e-30, 1e30, MIN_WEIGHT, MAX_WEIGHT / 16])
def test_extreme_weights(scale):
    assert_exact(Case("scaled", CASES[5].weights * scale), 64)


@pytest.mark.parametrize("power", [2.0**-124, 1 / 16, 1, 2, 16, 256, 2.0**124])
def test_weights_on_both_sides_of_a_power_of_two(power):
    assert_exact(case_of({(0.9 * power, power): 1, (1.1 * power, 0.95 * power): 1}), 64)


def test_one_heavy_element_among_many_light_ones():
    assert_exact(case_of({(1000, 500): 1, (1, 2): 500}), 64)


@pytest.mark.parametrize("step", [1, 2**32], ids=["consecutive", "high bits only"])
def test_each_seed_is_a_new_trial(step):
    case = CASES[4]
    estimates = []
    for seed in range(0, TRIALS * step, step):
        a, b = (sketch_of(np.arange(case.n), row, size=64, seed=seed) for row in case.weights)
        estimates.append(a.jaccard(b))
    assert_binomial(estimates, case.jaccard, 64)
