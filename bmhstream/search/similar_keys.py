"""The keys most like a query. Fingerprints choose the few that are worth a score."""

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import COMPONENTS_AT_ONCE, PLANES, Counts
from bmhstream.errors import ParameterError
from bmhstream.estimates import fewest_matches, jaccard_interval
from bmhstream.search.banding import needed_matches
from bmhstream.search.exact_scores import ExactBags, containments, jaccards
from bmhstream.search.key_source import KeySource
from bmhstream.search.ranking import Ranking
from bmhstream.search.results import Containing, Match

WHICH_ARE_HELD = "repeats 'sum' holds every bag, 'max' only small ones, and a signature none"
# Scoring one key costs about as much as scanning this many in a further plane.
_SCANNED_PER_SCORED = 200


class EstimatedSearch:
    """By the share of equal components, which equal fingerprints bound from above."""

    def __init__(self, source: KeySource, signature: Floats, ranking: Ranking) -> None:
        self._source, self._signature, self._ranking = source, signature, ranking
        self._size = len(signature)
        self._scored = np.zeros(source.slot_count, bool)

    def matches(self, candidates: Integers | None) -> list[Match]:
        """Among these slots, or all. More planes are read only while too many stay in the race."""
        for planes in (1, 2, PLANES):
            unequal = self._source.unequal(self._signature, planes, candidates)
            if self._settle(unequal, planes, candidates):
                break
        return [self._match(key, score) for key, score in self._ranking.results()]

    def _settle(self, unequal: Counts, planes: int, candidates: Integers | None) -> bool:
        ranking = self._ranking

        def slots_of(rows: Integers) -> Integers:
            return rows if candidates is None else candidates[rows]

        # The most promising few set a cutoff, so that only the keys above it need sorting.
        step = (ranking.top or len(unequal)) + 1
        if 2 * step < len(unequal):
            stretches = np.arange(0, len(unequal), max(len(unequal) // (16 * step), 1))
            level = np.sort(np.minimum.reduceat(unequal, stretches))[step]
            level = min(int(level), self._most_unequal(planes))
            rows = np.flatnonzero(unequal <= level)
            self._take(slots_of(rows[np.argsort(unequal[rows])[:step]]))
        most = self._most_unequal(planes)
        rows = np.flatnonzero(unequal <= most)
        budget = len(unequal) // _SCANNED_PER_SCORED + 2 * (ranking.top or 0) + 32
        is_open = unequal[rows] < most + (not self._only_ties_at_the_limit())
        if np.count_nonzero(is_open) > budget and self._gains_from_more_than(planes):
            return False
        rows = rows[np.argsort(unequal[rows])]
        slots, unequal, done = slots_of(rows), unequal[rows], 0
        while done < (end := unequal.searchsorted(most := self._most_unequal(planes), "right")):
            if unequal[done] == most and self._only_ties_at_the_limit():
                for run in ranking.early_ties(slots[done:end]):
                    self._take(run)
                break
            stop = min(done + step, int(end))
            self._take(slots[done:stop])
            done, step = stop, min(2 * step, COMPONENTS_AT_ONCE // self._size)
        return True

    def _take(self, slots: Integers) -> None:
        slots = np.sort(slots[~self._scored[slots]])
        self._scored[slots] = True
        for start in range(0, len(slots), step := COMPONENTS_AT_ONCE // self._size):
            self._score(slots[start : start + step])

    def _score(self, slots: Integers) -> None:
        self._ranking.add(slots, *self._estimates(slots))

    def _estimates(self, slots: Integers) -> tuple[list[str], Floats]:
        keys, signatures = self._source.sketched(slots)
        return keys, np.count_nonzero(signatures == self._signature, axis=1) / self._size

    def _most_unequal(self, planes: int) -> int:
        """A key with more unequal fingerprints is out of the race."""
        return self._size - max(needed_matches(self._size, self._ranking.cutoff), 1)

    def _only_ties_at_the_limit(self) -> bool:
        return self._ranking.is_full

    def _gains_from_more_than(self, planes: int) -> bool:
        return planes < PLANES

    def _match(self, key: str, score: float) -> Match:
        return Match(key, score, *jaccard_interval(round(score * self._size), self._size))


class RefinedSearch(EstimatedSearch):
    """By the bags. It stops where a key as good as the cutoff would fall only with the chance
    `miss`: its equal fingerprints are binomial, the components' matches and some by luck."""

    def __init__(
        self, source: KeySource, signature: Floats, ranking: Ranking, bag: ExactBags, miss: float
    ) -> None:
        super().__init__(source, signature, ranking)
        self._bag, self._miss = bag, miss
        self._estimated: dict[str, float] = {}

    @property
    def relied_on_estimates(self) -> bool:
        """Whether a key without a held bag is among the results, or might belong there."""
        fewest = fewest_matches(self._size, self._ranking.cutoff, self._miss)
        return max(self._estimated.values(), default=-1) >= fewest / self._size

    def _score(self, slots: Integers) -> None:
        for some, keys, bags, held in self._source.held_bags(slots):
            scores = jaccards(self._bag, 0, bags, np.arange(len(bags)))
            if not held.all():
                others, scores[~held] = self._estimates(some[~held])
                self._estimated.update(zip(others, scores[~held].tolist(), strict=True))
            self._ranking.add(some, keys, scores)

    def _most_unequal(self, planes: int) -> int:
        cutoff = self._ranking.cutoff
        chance = cutoff and cutoff + (1 - cutoff) / 16**planes
        return self._size - fewest_matches(self._size, chance, self._miss)

    def _only_ties_at_the_limit(self) -> bool:
        return self._ranking.is_full and self._ranking.cutoff == 1

    def _gains_from_more_than(self, planes: int) -> bool:
        """Above this, luck adds little to the spread of the matches themselves."""
        return planes < PLANES and self._ranking.cutoff < 1 / 4**planes

    def _match(self, key: str, score: float) -> Match:
        if key in self._estimated:
            return super()._match(key, score)
        return Match(key, score, score, score)


def containing_keys(source: KeySource, bag: ExactBags | None, ranking: Ranking) -> list[Containing]:
    """Every bag is read: a small query leaves no trace in the signature of a huge key."""
    if bag is None:
        raise _not_held("the query's")
    for slots, keys, bags, held in source.held_bags(np.arange(source.slot_count), bag.ids):
        if not held.all():
            raise _not_held(f"that of {keys[held.argmin()]!r}")
        ranking.add(slots, keys, containments(bag, 0, bags, np.arange(len(bags))))
    return list(map(Containing._make, ranking.results()))


def _not_held(whose: str) -> ParameterError:
    return ParameterError(f"containment needs the bags, but {whose} is not held; {WHICH_ARE_HELD}")
