"""What a search needs to be told about the keys. Each has a slot, a small number of its own."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from numpy import bool_
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.search import Counts, Words
from bmhstream.params import Params
from bmhstream.search.banding import Banding
from bmhstream.search.exact_scores import ExactBags

Flags = NDArray[bool_]
# Is told the name of a stage, and the share of it that is done.
ReportProgress = Callable[[str, float], None]


def ignore_progress(stage: str, share: float) -> None:
    """The `ReportProgress` of a job that nobody watches."""


class HeldBags(NamedTuple):
    """A bag that is not `held` is empty here."""

    slots: Integers
    keys: list[str]
    bags: ExactBags
    held: Flags


class KeySource(Protocol):
    """A slot without a key has the name "" and an empty bag."""

    params: Params
    key_count: int
    slot_count: int

    def in_key_order(self, at_once: int = 64) -> Iterator[tuple[list[str], Integers]]:
        """All keys and their slots, a few at a time."""

    def describe(self, slots: Integers) -> tuple[list[str], Integers, Flags]:
        """The keys, at most how many elements their held bags have, and which are held."""

    def sketched(self, slots: Integers) -> tuple[list[str], Floats]:
        """The keys and their signatures."""

    def held_bags(self, slots: Integers, among: Ids | None = None) -> Iterator[HeldBags]:
        """In bounded runs. Elements that are not `among` the given ones may be left out."""

    def rows(self, slots: Integers, planes: int) -> Words:
        """The fingerprints, by plane."""

    def unequal(self, query: Floats, planes: int, slots: Integers | None) -> Counts:
        """How many components' fingerprints differ from the query's, for these slots or for all."""

    def band_hashes(self, banding: Banding, report: ReportProgress) -> Counts:
        """As `hashes[band, slot]`; 0 for an empty bag."""
