"""Sets of keys as ranges, so that "all but these" and "all up to this one" are short."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import pairwise, zip_longest
from typing import Any

from bmhstream.store.database.packing import checked_list
from bmhstream.store.database.store_failures import DamageError


class KeySet:
    """Ascending bounds, at which ranges start and stop in turn. The last range may not stop."""

    def __init__(self, bounds: Iterable[str] = ()) -> None:
        self.bounds: list[str] = []
        for bound in bounds:
            if self.bounds and self.bounds[-1] == bound:  # ranges that touch, or an empty one
                self.bounds.pop()
            else:
                self.bounds.append(bound)
        self._hash = hash(tuple(self.bounds))

    @classmethod
    def of(cls, keys: Iterable[str]) -> "KeySet":
        return cls(bound for key in sorted(set(keys)) for bound in (key, key + "\0"))

    @classmethod
    def up_to(cls, key: str) -> "KeySet":
        return cls(["", key + "\0"] if key else [])

    @classmethod
    def decode(cls, stored: Any) -> "KeySet":
        if not all(earlier < later for earlier, later in pairwise(checked_list(str, stored))):
            raise DamageError("the keys of its merge history are out of order")
        return cls(stored)

    def size(self) -> int:
        """About the bytes that it takes to store, with an allowance for the work on each bound."""
        return sum(map(len, self.bounds)) + 8 * len(self.bounds)

    def hull(self) -> "KeySet":
        """One range that holds all of these."""
        return KeySet(self.bounds[:1] + ([] if len(self.bounds) % 2 else self.bounds[-1:]))

    def stops_at(self, key: str) -> bool:
        """As it does once the key has been taken out of one of the ranges."""
        at = bisect_left(self.bounds, key)
        return at % 2 == 1 and self.bounds[at : at + 1] == [key]

    def __contains__(self, key: str) -> bool:
        return bisect_right(self.bounds, key) % 2 == 1

    def __and__(self, other: "KeySet") -> "KeySet":
        few, many = sorted((self.bounds, other.bounds), key=len)
        bounds = []
        for start, stop in zip_longest(few[::2], few[1::2]):
            first = bisect_right(many, start)
            last = len(many) if stop is None else bisect_left(many, stop)
            bounds += [start] * (first % 2) + many[first:last]
            if stop is not None and last % 2:
                bounds.append(stop)
        return KeySet(bounds)

    def __invert__(self) -> "KeySet":
        return KeySet(["", *self.bounds])

    def __or__(self, other: "KeySet") -> "KeySet":
        return ~(~self & ~other)

    def __sub__(self, other: "KeySet") -> "KeySet":
        return self & ~other

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeySet) and self.bounds == other.bounds

    def __hash__(self) -> int:
        return self._hash


NO_KEYS = KeySet()
ALL_KEYS = ~NO_KEYS
