"""The interface through which a search reads keys, their sketches and their bags.

Each key has a slot, a small number of its own. A key's bag is *held* if the source has all of its
elements, which exact scores need. A sum store holds every bag, and a max store only small ones.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from numpy import bool_
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.query import QueryBag, ScoredBags
from bmhstream._core.search import Counts, Words
from bmhstream.params import Params
from bmhstream.search.banding import Banding
from bmhstream.search.exact_scores import ExactBags

Flags = NDArray[bool_]
# Called with the name of a stage and the fraction of it that is done.
ReportProgress = Callable[[str, float], None]


def ignore_progress(stage: str, fraction: float) -> None:
    pass


class HeldBags(NamedTuple):
    """The bags of some slots. A bag that is not `held` appears empty."""

    slots: Integers
    keys: list[str]
    bags: ExactBags
    held: Flags


class KeySource(Protocol):
    """The keys that a search runs over. A free slot has the key "" and an empty bag."""

    params: Params
    key_count: int
    slot_count: int

    def in_key_order(self, at_once: int = 64) -> Iterator[tuple[list[str], Integers]]:
        """Yield all keys in order, a few at a time, with their slots."""

    def describe(self, slots: Integers) -> tuple[list[str], Integers, Flags]:
        """Return the keys, an upper bound on the size of each held bag, and which bags are held."""

    def sketched(self, slots: Integers) -> tuple[list[str], Floats]:
        """Return the keys and their signatures."""

    def held_bags(self, slots: Integers) -> Iterator[HeldBags]:
        """Yield the bags in groups of bounded size."""

    def scored_bags(self, query: QueryBag, slots: Integers, cutoff: float) -> Iterator[ScoredBags]:
        """Yield in groups the bags whose exact scores are above 0 and at least the cutoff."""

    def rows(self, slots: Integers, planes: int) -> Words:
        """Return the first planes of the fingerprints, as `rows[plane, slot, word]`."""

    def unequal(self, query: Floats, planes: int, slots: Integers | None) -> Counts:
        """Count the fingerprints that differ from the query's, for these slots (None: for all)."""

    def band_hashes(self, banding: Banding, report: ReportProgress) -> Counts:
        """Return the LSH hashes as `hashes[band, slot]`. An empty bag has zeros."""
