"""The paper's bound on a geometric grid: J / (1 + epsilon) <= rounded J <= J * (1 + epsilon)."""

import numpy as np
import pytest

from bmhstream import geometric_grid
from tests.paper.checks import Z_LIMIT, assert_binomial, random_pairs
from tools.paper.cases import CASES, Case, case_of

SMALLEST = 0.07


def estimates_on_grid(case, epsilon, size):
    pairs = random_pairs(case, 500, size=size, grid=geometric_grid(SMALLEST, epsilon))
    return np.array([a.jaccard(b) for a, b in pairs])


@pytest.mark.parametrize("epsilon", [1, 0.3, 0.01])
@pytest.mark.parametrize("number", [2, 3, 4, 5, 6])
def test_the_core_estimates_the_rounded_similarity_which_is_within_the_bound(number, epsilon):
    case = CASES[number]
    with np.errstate(divide="ignore"):
        steps = np.floor(np.log(case.weights / SMALLEST) / np.log1p(epsilon))
    rounded = Case("rounded", SMALLEST * (1 + epsilon) ** steps).jaccard
    assert case.jaccard / (1 + epsilon) <= rounded <= case.jaccard * (1 + epsilon)
    estimates = estimates_on_grid(case, epsilon, size=64)
    if rounded == 1:
        assert (estimates == 1).all()
    else:
        assert_binomial(estimates, rounded, 64)


@pytest.mark.parametrize("epsilon", [1, 0.1])
def test_the_worst_weights_reach_each_bound_and_do_not_pass_it(epsilon):
    def step(k, nudge):
        return SMALLEST * (1 + epsilon) ** k * (1 + nudge * 1e-5)

    for pair, factor in [
        ((step(3, -1), step(4, +1)), 1 / (1 + epsilon)),
        ((step(3, +1), step(5, -1)), 1 + epsilon),
    ]:
        case = case_of({pair: 1})
        estimates = estimates_on_grid(case, epsilon, size=256)
        noise = Z_LIMIT * estimates.std() / np.sqrt(estimates.size)
        assert estimates.mean() == pytest.approx(case.jaccard * factor, abs=noise)
