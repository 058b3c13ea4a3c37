"""Chooses the bands for locality-sensitive hashing (LSH).

A signature is split into bands of consecutive components, and two keys become candidates if they
agree in a whole band. Wider bands give fewer false candidates, and more bands miss fewer pairs.
"""

import math
import numbers
from functools import lru_cache
from typing import NamedTuple

from bmhstream.errors import ParameterError
from bmhstream.estimates import fewest_matches

# The chance of missing a pair whose estimate is exactly the threshold. Closer pairs are missed far
# less often. It is well under the promised 1%, so that this also holds among a modest number.
MISS_RATE = 0.004
# The chance of missing a pair whose true similarity is the threshold.
_TRUE_MISS_RATE = 0.005


class Banding(NamedTuple):
    """The shape of the LSH bands: band `i` is the `width` components from `i * width` on."""

    bands: int
    width: int

    def finds_true(self, similarity: float) -> bool:
        """Return whether a pair with this true similarity almost always agrees in some band."""
        return (1 - similarity**self.width) ** self.bands <= _TRUE_MISS_RATE


def allowed_miss(exact: bool) -> float:
    """Return the chance with which a refined search may drop a true result by its fingerprints."""
    return 1e-9 if exact else 0.001


def checked_threshold(threshold: float) -> float:
    if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real):
        raise TypeError(f"threshold must be a number, not {type(threshold).__name__}")
    if not 0 <= threshold <= 1:
        raise ParameterError(f"threshold must be from 0 to 1, not {threshold!r}")
    return float(threshold)


def needed_matches(size: int, threshold: float) -> int:
    """Return the fewest equal components for which, in floats, `matches / size >= threshold`."""
    threshold = checked_threshold(threshold)
    matches = max(math.ceil(threshold * size) - 1, 0)
    while matches / size < threshold:
        matches += 1
    return matches


def exact_banding(size: int, threshold: float) -> Banding:
    """Return bands that miss no pair which reaches the threshold and has an equal component.

    There is one band more than such a pair can have unequal components, so one band must agree.
    """
    bands = size - max(needed_matches(size, threshold), 1) + 1
    return Banding(bands, size // bands)


@lru_cache(maxsize=64)
def choose_banding(size: int, threshold: float) -> Banding:
    """Return the widest bands, and then the fewest, that miss at most `MISS_RATE` of the pairs.

    Given their number, a pair's equal components are a uniformly random subset. A band lies inside
    that subset with a hypergeometric probability. Disjoint bands compete for the equal components,
    so all of them miss at most as often as independent bands would.
    """
    matches = needed_matches(size, threshold)
    best = exact_banding(size, threshold)
    hit = 1.0
    for width in range(1, matches + 1):
        hit *= (matches - width + 1) / (size - width + 1)
        if hit < 1 / size:
            break
        bands = 1 if hit == 1 else math.ceil(math.log(MISS_RATE) / math.log1p(-hit))
        if bands * width <= size and (width, -bands) > (best.width, -best.bands):
            best = Banding(bands, width)
    return best


def banding_for_pairs(size: int, threshold: float, exact: bool, refine: bool) -> Banding | None:
    """Choose the threshold join's bands, or None if a pair with no equal component may count."""
    needed = needed_matches(size, threshold)
    if exact:
        if refine:
            needed = min(needed, fewest_matches(size, threshold, allowed_miss(exact)))
        return exact_banding(size, needed / size) if needed else None
    choices = (choose_banding(size, matches / size) for matches in range(needed, 0, -1))
    return next((each for each in choices if not refine or each.finds_true(threshold)), None)
