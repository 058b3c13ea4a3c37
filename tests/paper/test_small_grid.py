import math

import numpy as np
import pytest

from tools.paper.cases import CASES
from tools.paper.scores import SIGNIFICANCE, estimation_error, uniformity
from tools.paper.small_grid import ascending, straightforward

GRID = (0, 2, 3, 4, 6)

pytestmark = pytest.mark.parametrize("algorithm", [straightforward, ascending])


def test_matches_are_binomial(algorithm):
    case, size = CASES[4], 16
    estimates = []
    for trial in range(1000):
        bags = [dict(enumerate(row, start=trial * case.n)) for row in case.weights.tolist()]
        a, b = (algorithm(bag, size, GRID) for bag in bags)
        estimates.append(np.mean(np.equal(a, b)))
    assert abs(estimation_error(np.array(estimates), case.jaccard, size).z) < 3.5


def test_components_are_exponential_with_the_rounded_weight_over_size_as_rate(algorithm):
    points = np.array([algorithm({d: 5.9, -d: 2.5}, 8, GRID) for d in range(1, 1000)])
    assert uniformity(np.exp(-points * (4 + 2) / 8)) > SIGNIFICANCE


def test_a_bag_is_the_minimum_of_its_elements_in_any_order(algorithm):
    bag = {1: 6, 2: 2, 3: 4.5}
    alone = np.min([algorithm({d: weight}, 32, GRID) for d, weight in bag.items()], axis=0)
    assert algorithm(bag, 32, GRID) == alone.tolist()
    assert algorithm(dict(reversed(bag.items())), 32, GRID) == alone.tolist()


def test_a_weight_below_the_first_step_counts_as_zero(algorithm):
    assert algorithm({1: 1.9}, 3, GRID) == [math.inf] * 3


@pytest.mark.parametrize("grid", [(), (0,), (1, 2), (0, 2, 2), (0, 3, 1)])
def test_a_bad_grid_is_refused(algorithm, grid):
    with pytest.raises(ValueError, match="ascend from 0"):
        algorithm({1: 1}, 4, grid)
