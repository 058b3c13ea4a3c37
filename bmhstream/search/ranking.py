"""The best keys so far: by score, and then in key order."""

from collections.abc import Iterator
from itertools import compress, islice

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import PLANES
from bmhstream.search.key_source import KeySource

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
