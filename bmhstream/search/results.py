"""The public result types of searches. Released pickles name this module."""

from typing import NamedTuple


class Match(NamedTuple):
    """A key, its similarity to the query, and a 95% interval, which is a point if it is exact."""

    key: str
    jaccard: float
    low: float
    high: float


class Pair(NamedTuple):
    """Two keys, `a < b`, and their similarity."""

    a: str
    b: str
    jaccard: float


class Containing(NamedTuple):
    """A key, and the exact share of the query's weight that it has too."""

    key: str
    containment: float
