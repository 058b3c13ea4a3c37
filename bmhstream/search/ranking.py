"""Finds the best matches among candidates while reading as few full signatures as it can."""

from collections.abc import Callable

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import COMPONENTS_AT_ONCE

# Given slots, their keys; and their keys with their signatures.
KeyReader = Callable[[Integers], list[str]]
SignatureReader = Callable[[Integers], tuple[list[str], Floats]]


class Ranking:
    """The `top` best keys so far with at least `needed` matches: most first, then in key order."""

    def __init__(
        self,
        query: Floats,
        top: int | None,
        needed: int,
        read_keys: KeyReader,
        read_signatures: SignatureReader,
    ) -> None:
        self._query = query
        self._top = top
        self._needed = needed
        self._read_keys = read_keys
        self._read_signatures = read_signatures
        self._best: list[tuple[int, str]] = []  # minus the matches, and the key
        self._settled: set[int] = set()
        self._largest_step = COMPONENTS_AT_ONCE // len(query)

    def exclude(self, slot: int) -> None:
        self._settled.add(slot)

    def results(self) -> list[tuple[str, int]]:
        return [(key, -minus_matches) for minus_matches, key in sorted(self._best)]

    @property
    def is_full(self) -> bool:
        return len(self._best) == self._top

    @property
    def cutoff(self) -> int:
        """No key with fewer matches can still get in."""
        return -self._best[-1][0] if self.is_full else self._needed

    def consider(self, slots: Integers, bounds: Integers, budget: int | None = None) -> bool:
        """Settle the slots, whose matches are at most `bounds`, the most promising first.

        Gives up, and returns False, if a first round leaves more than `budget` of them in the race.
        """
        order = np.argsort(-bounds, kind="stable")
        slots, minus_bounds = slots[order], -bounds[order]
        done, step = 0, min(self._top or self._largest_step, self._largest_step) + 1
        while done < (end := int(np.searchsorted(minus_bounds, -self.cutoff, "right"))):
            if done and budget is not None and end - done > budget:
                return False
            if self.is_full and -minus_bounds[done] == self.cutoff:
                self._break_ties(slots[done:end])
                break
            self._verify(slots[done : min(done + step, end)])
            done, step = done + step, min(2 * step, self._largest_step)
        return True

    def _break_ties(self, slots: Integers) -> None:
        """These can at best equal the last of the best, so only an earlier key can get in."""
        in_key_order = sorted(zip(self._read_keys(slots), slots.tolist(), strict=True))
        step = min(len(self._best) + 16, self._largest_step)
        for start in range(0, len(slots), step):
            if (-self.cutoff, in_key_order[start][0]) > self._best[-1]:
                return
            self._verify(np.array([slot for _, slot in in_key_order[start : start + step]]))

    def _verify(self, slots: Integers) -> None:
        new = sorted(set(slots.tolist()) - self._settled)
        self._settled.update(new)
        keys, signatures = self._read_signatures(np.array(new, np.int64))
        counts = np.count_nonzero(signatures == self._query, axis=1).tolist()
        scored = zip(counts, keys, strict=True)
        self._best += [(-matches, key) for matches, key in scored if matches >= self._needed]
        if self._top is not None:
            self._best = sorted(self._best)[: self._top]
