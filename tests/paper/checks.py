"""Limits for the seeded statistical tests.

A right implementation fails any one check with a chance of about 1 in 10,000, so even a new
sampling scheme should pass them all. A failure is a finding: never answer it with another seed.
"""

import numpy as np

from tools.paper.scores import estimation_error, uniformity
from tools.paper.trials import random_elements, sketch_pairs

Z_LIMIT = 4
P_LIMIT = 1e-4


def random_pairs(case, trials, **params):
    random = np.random.default_rng(0)
    return sketch_pairs(case, random_elements(random, trials, case.n), random, **params)


def assert_mean(values, expected):
    values = np.asarray(values, dtype=float)
    assert abs(values.mean() - expected) < Z_LIMIT * values.std() / np.sqrt(values.size)


def assert_binomial(estimates, jaccard, size):
    """The mean shows a bias, and the squared error shows dependent components."""
    assert_mean(estimates, jaccard)
    assert abs(estimation_error(np.asarray(estimates), jaccard, size).z) < Z_LIMIT


def assert_uniform(values):
    assert uniformity(values) > P_LIMIT
