"""Finds the keys most similar to one query.

A scan counts each key's fingerprints that differ from the query's. Equal components have equal
fingerprints, so that count bounds the key's score from above. Keys are then scored in the order of
their bounds, until no bound can beat the results so far.
"""

from collections.abc import Iterable, Iterator
from itertools import compress, islice

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.query import QueryBag
from bmhstream._core.search import COMPONENTS_AT_ONCE, PLANES, Counts
from bmhstream.errors import ParameterError
from bmhstream.estimates import fewest_matches, jaccard_interval
from bmhstream.search.banding import needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import KeySource
from bmhstream.search.results import Containing, Match

WHICH_ARE_HELD = "repeats 'sum' holds every bag, 'max' only small ones, and a signature none"
# Scoring one key costs about as much as scanning this many keys in one more plane.
_SCANNED_PER_SCORED = 200
# Looking up one slot's key costs about as much as walking past this many keys in key order.
_WALKED_PER_LOOKUP = 8
# Up to this many tied slots, their keys are simply looked up.
_FEW_TIES = 64
# Scanning one plane of this many components takes about as long as scoring one batch of keys.
_COMPONENTS_OF_A_SMALL_STORE = 2**20
# A search by containment uses the same cutoff for at most this many bags.
_MOST_BAGS_PER_BATCH = 2**13


class Ranking:
    """The `top` best keys so far, by score and then in key order. `own_slot` is left out."""

    def __init__(
        self, source: KeySource, top: int | None, threshold: float, own_slot: int | None
    ) -> None:
        self._source, self._threshold, self._own_slot = source, threshold, own_slot
        self.top = top
        self._best: list[tuple[float, str]] = []  # (-score, key), sorted once the list is full

    @property
    def is_full(self) -> bool:
        return len(self._best) == self.top

    @property
    def cutoff(self) -> float:
        """The lowest score with which a key can still enter the ranking."""
        return -self._best[-1][0] if self.is_full else self._threshold

    def add(self, found: Iterable[tuple[int, str, float]]) -> None:
        """Offer keys to the ranking, each as its slot, key and score."""
        cutoff, last = self.cutoff, self._best[-1][1] if self.is_full else None
        self._best += [
            (-score, key)
            for slot, key, score in found
            if score > cutoff or (score == cutoff > 0 and (last is None or key < last))
            if slot != self._own_slot
        ]
        if self.top is not None and len(self._best) >= self.top:
            self._best = sorted(self._best)[: self.top]

    def early_ties(self, slots: Integers) -> Iterator[Integers]:
        """Given slots that can at best tie with the cutoff, yield those that could win the tie.

        They come in batches, in key order. If the caller adds each batch before it takes the next,
        only the first few of many equal bags are scored.
        """
        ties = self._in_key_order(slots)
        while batch := list(islice(ties, len(self._best) + 16)):
            if batch[0][0] > self._best[-1][1]:
                return
            yield np.array([slot for _, slot in batch])

    def results(self) -> list[tuple[str, float]]:
        """Return the keys and scores. At threshold 0, non-empty keys that score 0 fill the list."""
        found = {key: -minus_score for minus_score, key in sorted(self._best)}
        if not self._threshold and not self.is_full:
            others = (key for key in self._non_empty_keys() if key not in found)
            found |= dict.fromkeys(islice(others, self.top and self.top - len(found)), 0.0)
        return list(found.items())

    def _in_key_order(self, slots: Integers) -> Iterator[tuple[str, int]]:
        """Yield the slots' keys in order: by walking all keys while that pays, then by lookups."""
        if len(slots) > _FEW_TIES:
            waiting = np.zeros(self._source.slot_count, bool)
            waiting[slots] = True
            budget = len(slots) * _WALKED_PER_LOOKUP
            for keys, some in self._source.in_key_order():
                yield from compress(zip(keys, some.tolist(), strict=True), waiting[some].tolist())
                waiting[some] = False
                if (budget := budget - len(keys)) < 0:
                    break
            slots = np.flatnonzero(waiting)
        yield from sorted(zip(self._source.describe(slots)[0], slots.tolist(), strict=True))

    def _non_empty_keys(self) -> Iterator[str]:
        for keys, slots in self._source.in_key_order():
            filled = self._source.rows(slots, PLANES).any(axis=(0, 2))
            yield from compress(keys, filled & (slots != self._own_slot))


class EstimatedSearch:
    """A search that scores a key by the share of its components that equal the query's."""

    def __init__(self, source: KeySource, signature: Floats, ranking: Ranking) -> None:
        self._source, self._signature, self._ranking = source, signature, ranking
        self._size = len(signature)
        self._scored = np.zeros(source.slot_count, bool)

    def matches(self, candidates: Integers | None) -> list[Match]:
        """Search the slots in `candidates`, or all slots if it is None."""
        for planes in self._plane_counts():
            unequal = self._source.unequal(self._signature, planes, candidates)
            if self._rank(unequal, planes, candidates):
                break
        return [self._match(key, score) for key, score in self._ranking.results()]

    def _plane_counts(self) -> tuple[int, ...]:
        """Return how many planes to scan in each attempt.

        Where scores may be low, one plane leaves several batches of keys to score. In a small store
        it is quicker to scan all planes, after which one batch is nearly always enough.
        """
        is_small = self._source.slot_count * self._size <= _COMPONENTS_OF_A_SMALL_STORE
        return (PLANES,) if is_small and self._ranking.cutoff < 1 / 4 else (1, 2, PLANES)

    def _rank(self, unequal: Counts, planes: int, candidates: Integers | None) -> bool:
        """Score every key that its count of unequal fingerprints does not rule out.

        Return False, unfinished, if so many keys remain that scanning more planes is cheaper.
        """
        ranking = self._ranking

        def slots_of(rows: Integers) -> Integers:
            return rows if candidates is None else candidates[rows]

        # Score the most promising few first. They set a cutoff, and only keys above it are sorted.
        step = (ranking.top or len(unequal)) + 1
        if 2 * step < len(unequal):
            stretches = np.arange(0, len(unequal), max(len(unequal) // (16 * step), 1))
            level = np.sort(np.minimum.reduceat(unequal, stretches))[step]
            (rows,) = (unequal <= min(int(level), self._max_unequal(planes))).nonzero()
            rows = rows[unequal[rows].argsort()]
            self._score_new(slots_of(rows[: self._first_batch_length(unequal[rows], step)]))

        limit = self._max_unequal(planes)
        (rows,) = (unequal <= limit).nonzero()
        budget = len(unequal) // _SCANNED_PER_SCORED + 2 * (ranking.top or 0) + 32
        may_win = unequal[rows] < limit + (not self._only_ties_at_the_limit())
        if np.count_nonzero(may_win) > budget and self._more_planes_help(planes):
            return False
        if np.count_nonzero(self._scored[slots_of(rows)]) == len(rows):
            return True

        # Score the rest in growing batches. The limit falls as the cutoff rises.
        rows = rows[unequal[rows].argsort()]
        slots, unequal, done = slots_of(rows), unequal[rows], 0
        while done < (end := unequal.searchsorted(limit := self._max_unequal(planes), "right")):
            if unequal[done] == limit and self._only_ties_at_the_limit():
                for batch in ranking.early_ties(slots[done:end]):
                    self._score_new(batch)
                break
            stop = min(done + step, int(end))
            self._score_new(slots[done:stop])
            done, step = stop, min(2 * step, COMPONENTS_AT_ONCE // self._size)
        return True

    def _first_batch_length(self, unequal: Counts, wanted: int) -> int:
        """Given ascending counts, extend the first `wanted` by the ties with the last, if few."""
        if len(unequal) <= wanted:
            return wanted
        with_ties = int(unequal.searchsorted(unequal[wanted - 1], "right"))
        return with_ties if with_ties <= 2 * wanted else wanted

    def _score_new(self, slots: Integers) -> None:
        """Score those of the slots that have not been scored yet."""
        slots = slots[~self._scored[slots]]
        slots.sort()
        self._scored[slots] = True
        for start in range(0, len(slots), step := COMPONENTS_AT_ONCE // self._size):
            self._score(slots[start : start + step])

    def _score(self, slots: Integers) -> None:
        self._ranking.add(self._estimates(slots))

    def _estimates(self, slots: Integers) -> list[tuple[int, str, float]]:
        keys, signatures = self._source.sketched(slots)
        scores = (signatures == self._signature).sum(axis=1) / self._size
        return list(zip(slots.tolist(), keys, scores.tolist(), strict=True))

    def _max_unequal(self, planes: int) -> int:
        """Return the most unequal fingerprints with which a key can still reach the cutoff."""
        return self._size - max(needed_matches(self._size, self._ranking.cutoff), 1)

    def _only_ties_at_the_limit(self) -> bool:
        """Return whether a key with exactly `_max_unequal` can at best tie with the last result."""
        return self._ranking.is_full

    def _more_planes_help(self, planes: int) -> bool:
        return planes < PLANES

    def _match(self, key: str, score: float) -> Match:
        return Match(key, score, *jaccard_interval(round(score * self._size), self._size))


class RefinedSearch(EstimatedSearch):
    """A search that scores a key exactly by its bag, if that is held.

    Fingerprints bound an exact score only statistically: the number of equal ones is binomial. The
    limit is set so that a key as good as the cutoff is dropped with at most the chance `miss`.
    """

    def __init__(
        self, source: KeySource, signature: Floats, ranking: Ranking, bag: ExactBags, miss: float
    ) -> None:
        super().__init__(source, signature, ranking)
        self._bag, self._miss = _query_bag(source, bag, by_containment=False), miss
        self._estimated: dict[str, float] = {}

    @property
    def relied_on_estimates(self) -> bool:
        """Whether a key without a held bag is among the results, or might belong there."""
        fewest = fewest_matches(self._size, self._ranking.cutoff, self._miss)
        return max(self._estimated.values(), default=-1) >= fewest / self._size

    def _plane_counts(self) -> tuple[int, ...]:
        """Start with one plane in any store, as a refined search needs many batches anyway."""
        return 1, 2, PLANES

    def _first_batch_length(self, unequal: Counts, wanted: int) -> int:
        """Add no ties, because equal counts do not mean equal exact scores."""
        return wanted

    def _score(self, slots: Integers) -> None:
        ranking = self._ranking
        for found, unheld in self._source.scored_bags(self._bag, slots, ranking.cutoff):
            ranking.add(found)
            if len(unheld):
                ranking.add(estimates := self._estimates(unheld))
                self._estimated.update((key, score) for _, key, score in estimates)

    def _max_unequal(self, planes: int) -> int:
        cutoff = self._ranking.cutoff
        # Unequal components agree in a plane's 4 bits one time in 16.
        chance = cutoff and cutoff + (1 - cutoff) / 16**planes
        return self._size - fewest_matches(self._size, chance, self._miss)

    def _only_ties_at_the_limit(self) -> bool:
        return self._ranking.is_full and self._ranking.cutoff == 1

    def _more_planes_help(self, planes: int) -> bool:
        # At a higher cutoff, chance agreements add little to the spread of the true matches.
        return planes < PLANES and self._ranking.cutoff < 1 / 4**planes

    def _match(self, key: str, score: float) -> Match:
        if key in self._estimated:
            return super()._match(key, score)
        return Match(key, score, score, score)


def containing_keys(source: KeySource, bag: ExactBags | None, ranking: Ranking) -> list[Containing]:
    """Rank the keys by the share of the query's weight that they have too.

    This reads every bag, because a small query leaves no trace in the signature of a huge key.
    """
    if bag is None:
        raise _not_held("the query's")
    query = _query_bag(source, bag, by_containment=True)
    # The batches start small, because a bag is scored far quicker once there is a cutoff.
    start, step = 0, 32
    while start < source.slot_count:
        batch = np.arange(start, min(start + step, source.slot_count))
        for found, unheld in source.scored_bags(query, batch, ranking.cutoff):
            if len(unheld):
                raise _not_held(f"that of {source.describe(unheld[:1])[0][0]!r}")
            ranking.add(found)
        start, step = start + step, min(4 * step, _MOST_BAGS_PER_BATCH)
    return list(map(Containing._make, ranking.results()))


def _query_bag(source: KeySource, bag: ExactBags, by_containment: bool) -> QueryBag:
    return QueryBag(bag.ids, bag.weights, bag.totals[0], source.params, by_containment)


def _not_held(whose: str) -> ParameterError:
    return ParameterError(f"containment needs the bags, but {whose} is not held; {WHICH_ARE_HELD}")
