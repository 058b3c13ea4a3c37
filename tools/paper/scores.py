"""The paper's z-score, and tests of whether numbers follow the law that they should."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

# The paper calls a z-score beyond this exceptional.
EXCEPTIONAL = 3.0
# A p-value below this is a failure.
SIGNIFICANCE = 0.001

_normal_cdf = NormalDist().cdf


class Error(NamedTuple):
    mse: float
    z: float


def expected_mse(jaccard: float, size: int) -> float:
    return jaccard * (1 - jaccard) / size


def estimation_error(estimates: np.ndarray, jaccard: float, size: int) -> Error:
    """The mean squared error, and its z-score if matches are Binomial(size, jaccard)."""
    mse = float(np.mean((estimates - jaccard) ** 2))
    expected = expected_mse(jaccard, size)
    variance = (expected**2 * (2 - 6 / size) + expected / size**2) / len(estimates)
    return Error(mse, (mse - expected) / math.sqrt(variance))


def uniformity(values: np.ndarray) -> float:
    """The Kolmogorov-Smirnov p-value that `values` are uniform on [0, 1], by Stephens' formula."""
    count = values.size
    gaps = np.sort(values, axis=None) - np.arange(count) / count
    distance = max(gaps.max(), 1 / count - gaps.min())
    scaled = distance * (math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count))
    if scaled < 0.2:  # the series converges slowly here, to 1
        return 1.0
    return 2 * sum((-1) ** (k - 1) * math.exp(-2 * (k * scaled) ** 2) for k in range(1, 101))


class Normality(NamedTuple):
    """Three p-values that z-scores are standard normal."""

    shape: float
    spread: float
    largest: float

    @property
    def plausible(self) -> bool:
        return min(self) >= SIGNIFICANCE


def normality(scores: Sequence[float]) -> Normality:
    count = len(scores)
    # The cube root of a chi-square is nearly normal (Wilson and Hilferty).
    root, variance = (sum(z * z for z in scores) / count) ** (1 / 3), 2 / (9 * count)
    return Normality(
        shape=uniformity(np.array([_normal_cdf(z) for z in scores])),
        spread=_two_sided((root - 1 + variance) / math.sqrt(variance)),
        largest=1 - (1 - _two_sided(max(map(abs, scores)))) ** count,
    )


def _two_sided(z: float) -> float:
    return 2 * _normal_cdf(-abs(z))
