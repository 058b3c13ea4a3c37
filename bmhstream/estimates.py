"""Estimators and confidence intervals for similarity, containment and total weight."""

import math
from functools import lru_cache

import numpy as np

from bmhstream._core import Floats
from bmhstream.errors import ParameterError


def is_empty(signature: Floats) -> bool:
    """Return whether the bag is empty. Any element makes all components finite, so one tells."""
    return math.isinf(signature[0])


def count_matches(a: Floats, b: Floats) -> int:
    return 0 if is_empty(a) else int(np.count_nonzero(a == b))


def total_weight(signature: Floats) -> float:
    """Estimate the bag's total weight W from its m components.

    Components are Exponential(W / m), so their sum is Gamma and m (m - 1) / sum is unbiased. A
    single component h allows no unbiased estimate; ln 2 / h has W as its median.
    """
    size = len(signature)
    return (size * (size - 1) or math.log(2)) / float(signature.sum())


def containment_trials(a: Floats, b: Floats) -> tuple[int, int]:
    """Return successes and trials whose ratio estimates the share of a's weight that b has too.

    A component of `a` is the first point in a's weight, and that point lies in the shared weight
    with exactly this probability. The outcome can be seen only where the point also beats b's own
    points, so the trials are the components in which `a` has the minimum of the union.
    """
    return count_matches(a, b), int(np.count_nonzero(a <= b))


@lru_cache(maxsize=1024)
def fewest_matches(size: int, chance: float, miss: float) -> int:
    """Return the largest k for which P(Binomial(size, chance) < k) is at most `miss`."""
    if not 0 < chance < 1:
        return size if chance else 0
    counts, logs = np.arange(size + 1), _log_factorials(size)
    terms = counts * math.log(chance) + (size - counts) * math.log1p(-chance)
    below = np.exp(terms + logs[size] - logs - logs[::-1]).cumsum()
    return int(below.searchsorted(miss, "right"))


@lru_cache(maxsize=4096)
def jaccard_interval(matches: int, size: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return the exact binomial (Clopper-Pearson) confidence interval."""
    tail = tail_probability(confidence)
    return _lower_bound(matches, size, tail), 1 - _lower_bound(size - matches, size, tail)


def tail_probability(confidence: float) -> float:
    """Validate a confidence level, and return the probability left on each side of its interval."""
    if not 0 < confidence < 1:
        raise ParameterError(f"confidence must be between 0 and 1, not {confidence!r}")
    return (1 - confidence) / 2


def _lower_bound(successes: int, trials: int, tail: float) -> float:
    """Return the p for which P(Binomial(trials, p) >= successes) equals `tail`."""
    if successes == 0:
        return 0.0
    counts = np.arange(successes, trials + 1)
    logs = _log_factorials(trials)
    log_choose = logs[trials] - (logs[counts] + logs[trials - counts])
    # The tail's logarithm is concave in ln p, so Newton's steps climb to the root from below. They
    # start where even the union bound, C(n, k) p^k, is only `tail`.
    log_p = (math.log(tail) - log_choose[0]) / successes
    for _ in range(200):
        terms = log_choose + counts * log_p + (trials - counts) * math.log(-math.expm1(log_p))
        ratio = float(np.exp(terms - terms[0]).sum())
        step = (math.log(tail) - terms[0] - math.log(ratio)) * ratio / successes
        log_p += step
        if step < 1e-13:
            break
    return math.exp(log_p)


@lru_cache(maxsize=8)
def _log_factorials(up_to: int) -> Floats:
    return np.array([math.lgamma(n + 1) for n in range(up_to + 1)])
