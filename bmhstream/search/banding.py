"""How to cut signatures into bands, so that similar ones agree in a whole band."""

import math
import numbers
from functools import lru_cache
from typing import NamedTuple

from bmhstream.errors import ParameterError
from bmhstream.estimates import fewest_matches

# For a pair exactly at the threshold; closer pairs are missed far less often. It is well under the
# promised 1%, so that the promise also holds for a modest number of pairs.
MISS_RATE = 0.004
# The same for a pair whose true similarity is the threshold, and whose matches are left to chance.
_TRUE_MISS_RATE = 0.005


class Banding(NamedTuple):
    """Band `i` is the `width` components from `i * width` on."""

    bands: int
    width: int

    def finds_true(self, similarity: float) -> bool:
        return (1 - similarity**self.width) ** self.bands <= _TRUE_MISS_RATE


def allowed_miss(exact: bool) -> float:
    """How often a refined search may pass over a true result for its few equal fingerprints."""
    return 1e-9 if exact else 0.001


def needed_matches(size: int, threshold: float) -> int:
    """The fewest equal components whose share, as a float, is at least the threshold."""
    if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real):
        raise TypeError(f"threshold must be a number, not {type(threshold).__name__}")
    if not 0 <= threshold <= 1:
        raise ParameterError(f"threshold must be from 0 to 1, not {threshold!r}")
    matches = max(math.ceil(float(threshold) * size) - 1, 0)
    while matches / size < float(threshold):
        matches += 1
    return matches


def exact_banding(size: int, threshold: float) -> Banding:
    """One band more than there may be unequal components, so no pair with a match is missed."""
    bands = size - max(needed_matches(size, threshold), 1) + 1
    return Banding(bands, size // bands)


@lru_cache(maxsize=64)
def choose_banding(size: int, threshold: float) -> Banding:
    """The widest bands, and the fewest of those, that miss at most `MISS_RATE` of the pairs.

    Given their number, the equal components are a uniform subset. A band lies inside it with a
    hypergeometric probability, and as disjoint bands compete for them, all bands miss at most as
    often as independent ones would.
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
    """None if a pair may count that has no equal component."""
    needed = needed_matches(size, threshold)
    if exact:
        if refine:
            needed = min(needed, fewest_matches(size, threshold, allowed_miss(exact)))
        return exact_banding(size, needed / size) if needed else None
    choices = (choose_banding(size, matches / size) for matches in range(needed, 0, -1))
    return next((each for each in choices if not refine or each.finds_true(threshold)), None)
