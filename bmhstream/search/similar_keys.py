"""The best keys so far: by score, and then in key order."""

from collections.abc import Iterator
from itertools import compress, islice

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import COMPONENTS_AT_ONCE, PLANES, Counts
from bmhstream.errors import ParameterError
from bmhstream.estimates import fewest_matches, jaccard_interval
from bmhstream.search.banding import needed_matches
from bmhstream.search.exact_scores import ExactBags, containments, jaccards
from bmhstream.search.key_source import KeySource
from bmhstream.search.results import Containing, Match

# Looking up one slot's key costs about as much as passing this many keys in their order.
_PASSED_PER_LOOKUP = 8
_FEW_TIES = 64


class Ranking:
    def __init__(
        self, source: KeySource, top: int | None, threshold: float, own_slot: int | None
    ) -> None:
        self._source, self._threshold, self._own_slot = source, threshold, own_slot
        self.top = top
        self._best: list[tuple[float, str]] = []  # minus the score, and the key

    @property
    def is_full(self) -> bool:
        return len(self._best) == self.top

    @property
    def cutoff(self) -> float:
        """No key with a lower score can still get in."""
        return -self._best[-1][0] if self.is_full else self._threshold

    def add(self, slots: Integers, keys: list[str], scores: Floats) -> None:
        worthy = (scores >= self.cutoff) & (scores > 0) & (slots != self._own_slot)
        self._best += zip((-scores[worthy]).tolist(), compress(keys, worthy.tolist()), strict=True)
        if self.top is not None and len(self._best) >= self.top:
            self._best = sorted(self._best)[: self.top]

    def early_ties(self, slots: Integers) -> Iterator[Integers]:
        """Of slots that can at best equal the cutoff, those early enough in key order to get in.

        Add each run before taking the next, and a mass of equal bags ends after a few.
        """
        ties = self._in_key_order(slots)
        while run := list(islice(ties, len(self._best) + 16)):
            if run[0][0] > self._best[-1][1]:
                return
            yield np.array([slot for _, slot in run])

    def results(self) -> list[tuple[str, float]]:
        """At threshold 0, keys that score 0 fill the list, unless they are empty."""
        found = {key: -minus_score for minus_score, key in sorted(self._best)}
        if not self._threshold and not self.is_full:
            others = (key for key in self._filled_keys() if key not in found)
            found |= dict.fromkeys(islice(others, self.top and self.top - len(found)), 0.0)
        return list(found.items())

    def _in_key_order(self, slots: Integers) -> Iterator[tuple[str, int]]:
        if len(slots) > _FEW_TIES:
            waiting = np.zeros(self._source.slot_count, bool)
            waiting[slots] = True
            patience = len(slots) * _PASSED_PER_LOOKUP
            for keys, some in self._source.in_key_order():
                yield from compress(zip(keys, some.tolist(), strict=True), waiting[some].tolist())
                waiting[some] = False
                if (patience := patience - len(keys)) < 0:
                    break
            slots = np.flatnonzero(waiting)
        yield from sorted(zip(self._source.describe(slots)[0], slots.tolist(), strict=True))

    def _filled_keys(self) -> Iterator[str]:
        for keys, slots in self._source.in_key_order():
            filled = self._source.rows(slots, PLANES).any(axis=(0, 2))
            yield from compress(keys, filled & (slots != self._own_slot))


# The keys most like a query. Fingerprints choose the few that are worth a score.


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
