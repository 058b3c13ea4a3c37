"""Each slot's fingerprint rows as they are now: its last recent ones, or else the settled ones."""

import numpy as np

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import PLANES, Counts, Words
from bmhstream._core.tables import assign_in_order
from bmhstream.store.tables.row_planes import RowPlanes
from bmhstream.store.tables.transaction import Transaction


class FingerprintRows:
    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._settled, self._recent = RowPlanes(transaction), RowPlanes(transaction, recent=True)

    def read(self, slots: Integers, planes: int = PLANES) -> Words:
        """By plane."""
        if not self._recent.count:
            return self._settled.read(slots, planes)
        rows, places = self._settled.read(slots, planes), self._transaction.recent.places(slots)
        rows[:, places >= 0] = self._recent.read(places[places >= 0], planes)
        return rows

    def unequal(self, query: Floats, planes: int, slots: Integers | None = None) -> Counts:
        """At least how many components differ from `query`, for the slots or all with rows."""
        rows = search.make_rows(query[None])[:, 0]
        if not self._recent.count:
            return self._settled.unequal(rows, planes, slots)
        recent = self._transaction.recent
        if slots is None:
            unequal = np.full(self._transaction.slot_count, len(query), np.uint32)
            unequal[: self._settled.count] = self._settled.unequal(rows, planes)
            assign_in_order(unequal, recent.slots, self._recent.unequal(rows, planes))
            return unequal
        unequal, places = np.empty(len(slots), np.uint32), recent.places(slots)
        unequal[places < 0] = self._settled.unequal(rows, planes, slots[places < 0])
        unequal[places >= 0] = self._recent.unequal(rows, planes, places[places >= 0])
        return unequal

    def recent_near(self, query: Floats, matches: int) -> Integers:
        """The slots, perhaps repeated, with a recent entry that may have so many matches."""
        unequal = self._recent.unequal(search.make_rows(query[None])[:, 0], 1)
        return self._transaction.recent.slots[unequal <= len(query) - matches].astype(np.int64)
