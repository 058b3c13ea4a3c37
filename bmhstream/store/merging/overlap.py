"""Decides for each key of a source whether a merge adds it, passes it over, or is refused."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np

from bmhstream.codec import Snapshot
from bmhstream.errors import StoreError
from bmhstream.store.merging import merge_history
from bmhstream.store.merging.key_sets import ALL_KEYS, NO_KEYS
from bmhstream.store.merging.makeup import Provenance, position_origins
from bmhstream.store.merging.merge_sources import MergeSource
from bmhstream.store.tables import positions, stored_sketches
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.window_state import version_of

T = TypeVar("T")
_ANEW = "Merge the shards into a new store"


class Overlap:
    """Between a source and the store as of one transaction. A key that it lacks is always added."""

    def __init__(self, transaction: Transaction, source: MergeSource, again: bool) -> None:
        self._transaction, self._source = transaction, source
        self.history = merge_history.load(transaction)
        self.begun = self.history.unfinished.get(source.version)
        self.forced = again or bool(self.begun and self.begun.forced)
        self.theirs, self._ours = source.makeup, Provenance()
        if source.params.repeats == "sum":  # under max, merging twice is harmless
            self.theirs = source.makeup.having_read(source.positions)
            noted = positions.get_noted(transaction)
            self._ours = self.history.makeup(transaction).having_read(noted)
        self._common = self._ours.meets(self.theirs)
        self._lacking = self._ours.lacks(self.theirs)
        self._passed = self.begun.done if self.begun else NO_KEYS
        if not self.forced:
            self._passed |= self._common - self._lacking

    @property
    def is_doubtful(self) -> bool:
        return self._ours.doubtful and bool(self._passed)

    def is_whole(self) -> bool:
        """Whether the store holds all of the source. Raises the refusal that a step would meet."""
        version = self._source.version
        if not (self.forced or self.begun) and version == version_of(self._transaction):
            return bool(version and self._source.key_count)
        if self.is_doubtful:
            self._verify()
        elif self._passed and not (self._lacking or self.forced or self.begun):
            return True
        if not self.forced and self._lacking:
            self._require_no_rival()
        if self.forced or not self._common:
            return False
        to_add = sum(len(self.to_add(keys)) for keys in _chunks(self._source.keys()))
        return not (to_add or self.begun)

    def to_add(self, keys: Sequence[str]) -> Sequence[str]:
        if not (self._common or self._passed):
            return keys
        present = self._slots([key for key in keys if key in self._common or key in self._passed])
        for key in () if self.forced else present:
            if key not in self._passed:
                raise self._refusal(*self._cause(key))
        return [key for key in keys if key not in present or key not in self._passed]

    def repeats(self, keys: Sequence[str]) -> bool:
        """Whether adding these keys may count events twice."""
        return self.forced and bool(self._slots([key for key in keys if key in self._common]))

    def _slots(self, keys: Sequence[str]) -> dict[str, int]:
        slots = self._transaction.slots_of(keys).tolist()
        return {key: slot for key, slot in zip(keys, slots, strict=True) if slot >= 0}

    def _require_no_rival(self) -> None:
        """What an unfinished merge is yet to bring must not come another way, or it cannot end."""
        for version, merge in self.history.unfinished.items():
            rivals = self._source.params.repeats == "sum" and version != self._source.version
            if rivals and not self.begun and merge.source.meets(self.theirs) & self._lacking:
                raise self._refusal(
                    "a merge is unfinished whose source has some of the same events, or is this "
                    "one before it changed",
                    "Finish that merge first, from the same state of its source. If that is gone, "
                    f"{_ANEW.lower()}",
                )

    def _verify(self) -> None:
        """Where deletions went unrecorded, the totals at least have to bear the history out."""
        claimed = (item for item in self._source.sketches() if item[0] in self._passed)
        any_present, wanting = False, None
        for theirs in map(dict, _chunks(claimed)):
            slots = self._slots(list(theirs))
            any_present |= bool(slots)
            ours = stored_sketches.snapshots(self._transaction, list(slots), list(slots.values()))
            covered = {key for key, snapshot in ours if _covers(snapshot, theirs[key])}
            wanting = wanting or min(theirs.keys() - covered, default=None)
            if any_present and wanting:
                raise StoreError(
                    f"cannot tell how much of {self._source.path} the store holds: an earlier "
                    f"version merged it, and {wanting!r} has been deleted or replaced since. "
                    f"{_ANEW}, or clear() this one and merge them again"
                )

    def _cause(self, key: str) -> tuple[str, str]:
        ours, theirs = self._ours, self.theirs
        if key not in ours.without_positions().meets(theirs):
            shared = {origin for own, origin in ours.shared(theirs) if key in ours.touched[own]}
            for name, value in self._source.positions.values.items():
                if shared.intersection(position_origins(name, value)):
                    return f"both have read the source {name!r}", _ANEW
            return "both have read the same source", _ANEW
        if all(key not in ours.held.get(share, ALL_KEYS) for share in theirs.held):
            return (
                f"{key!r} was replaced after it was merged, and may still have them",
                f"To have the source's sketches instead, delete {key!r} and any other such key, "
                "and repeat the merge",
            )
        return (
            f"under {key!r} the store may hold some of them already, from another state or copy "
            "of it, or from before more deletions than it keeps track of",
            _ANEW,
        )

    def _refusal(self, cause: str, advice: str) -> StoreError:
        what = "the rest" if self.begun and self.begun.done else "it"
        return StoreError(
            f"merging {self._source.path} would count events twice: {cause}. "
            f"{advice}; or, to add {what} all the same, merge with again=True (--again)"
        )


def _covers(ours: Snapshot, theirs: Snapshot) -> bool:
    """Whether none of our totals is below theirs, but for the rounding of this sum."""
    codes = np.unique(np.concatenate([ours.ids, theirs.ids]), return_inverse=True)[1]
    weights = np.concatenate([ours.weights * (1 + 1e-12), -theirs.weights])
    return bool((np.bincount(codes, weights) >= 0).all())


def _chunks(items: Iterator[T]) -> Iterator[list[T]]:
    while chunk := list(islice(items, 1024)):
        yield chunk
