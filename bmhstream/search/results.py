"""What a search returns."""

from typing import NamedTuple


class Match(NamedTuple):
    """A key, its estimated similarity to the query, and that estimate's 95% interval."""

    key: str
    jaccard: float
    low: float
    high: float


class Pair(NamedTuple):
    """Two keys, `a < b`, and their estimated similarity."""

    a: str
    b: str
    jaccard: float
