"""Adds events to a group of keys in three steps: load, compute and save.

Only the first and the last touch the transaction, so the middle one may run in another thread.
"""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.store.bag_algebra import Numbers, element_count, emptied, joined, sizes_of
from bmhstream.store.failures import DamageError
from bmhstream.store.records import (
    LARGE,
    NO_CELL,
    SMALL,
    Record,
    decode_bags,
    encode_bags,
    encode_record,
    encode_signature,
    small_limit,
)
from bmhstream.store.table import number_keys
from bmhstream.store.totals import Totals, buckets_for, spread, touched_by
from bmhstream.store.transaction import Transaction


class Update:
    def __init__(
        self,
        transaction: Transaction,
        slots: Numbers,
        keys: Sequence[str],
        records: Sequence[Record],
        events: Bags,
        floors: Mapping[int, NDArray[np.float64]],
    ) -> None:
        """Load. Slots ascend, and `floors` holds by row the signatures that are merged in."""
        self._params = transaction.params
        self._slots, self._keys, self._records = slots, keys, records
        self._events, self._floors = events, floors
        kinds, _, buckets, numbers, _, entries = zip(*records, strict=True)
        self._large = np.array(kinds) == LARGE
        self._buckets = np.array(buckets, np.int64)
        self._bucketed = np.array(numbers, np.int64) * self._large
        self._signatures = transaction.stored_signatures(records)
        self._held = [decode_bags(entries)]
        self._addresses = np.empty(0, np.int64)
        if any(buckets):
            self._addresses = touched_by(events, self._buckets, self._bucketed)
            self._held.append(Totals(transaction.table("totals"), slots).load(self._addresses))
            if (sizes_of(self._held[-1]) > self._bucketed).any():
                raise DamageError("a key has more totals than its record says")
        self._totals: list[bytes] = []
        self._entries: list[bytes] = []
        self._changed = np.ones(len(slots), bool)
        self.repeated = 0

    def compute(self, threads: int = 1) -> Self:
        merged = joined([*self._held, self._events]).reduced(self._params.repeats)
        elements_before = sum(map(element_count, self._held))
        events = int(np.count_nonzero(self._events.weights))
        self.repeated = elements_before + events - element_count(merged)

        self._lower(merged, threads)
        was_large = self._large
        self._large = was_large | (sizes_of(merged) > small_limit(self._params))
        self._large[list(self._floors)] = True
        if self._params.repeats == "sum" and self._large.any():
            self._spread(emptied(merged, self._large), was_large)
        self._entries = encode_bags(emptied(merged, ~self._large))
        return self

    def save(self, transaction: Transaction) -> tuple[Numbers, NDArray[np.float64]]:
        """Return the slots whose signatures may have changed, and those signatures."""
        if self._totals:
            Totals(transaction.table("totals"), self._slots).save(self._addresses, self._totals)
        cells = self._save_signatures(transaction)
        kinds = np.where(self._large, LARGE, SMALL).tolist()
        counts = self._buckets.tolist(), self._bucketed.tolist()
        records = list(zip(kinds, cells, *counts, self._keys, self._entries, strict=True))
        rows = [row for row, old in enumerate(self._records) if records[row] != old]
        values = [encode_record(*records[row]) for row in rows]
        transaction.table("records").put_many(number_keys(self._slots[rows]), values)
        if self._changed.all():
            return self._slots, self._signatures
        return self._slots[self._changed], self._signatures[self._changed]

    def _lower(self, merged: Bags, threads: int) -> None:
        # Totals only grow, so in a sum store too the new signature is the old one, lowered.
        signatures, stored = self._signatures, self._large
        before = signatures[stored]
        for row, floor in self._floors.items():
            np.minimum(signatures[row], floor, out=signatures[row])
        merged.lower(self._params, signatures, threads)
        self._changed[stored] = (signatures[stored] != before).any(axis=1)

    def _spread(self, totals: Bags, was_large: NDArray[np.bool_]) -> None:
        most = buckets_for(self._bucketed + sizes_of(self._events))
        self._bucketed += sizes_of(totals) - sizes_of(self._held[-1]) * was_large
        buckets = buckets_for(self._bucketed)
        # An event may add several entries, but only the splits that it was expected to cause have
        # their buckets loaded. The others are made next time.
        buckets = np.where(was_large, np.minimum(buckets, most), buckets)
        buckets = np.maximum(buckets, self._buckets)
        self._addresses, self._totals = spread(totals, self._addresses, self._buckets, buckets)
        self._buckets = buckets

    def _save_signatures(self, transaction: Transaction) -> list[int]:
        head = transaction.head
        cells = [record.cell for record in self._records]
        rows = np.flatnonzero(self._large & self._changed).tolist()
        for row in rows:
            if cells[row] == NO_CELL:
                cells[row] = head.cells
                head.cells += 1
        if rows:
            rows.sort(key=cells.__getitem__)
            values = (encode_signature(self._signatures[row]) for row in rows)
            keys = number_keys([cells[row] for row in rows])
            transaction.table("signatures").put_many(keys, values)
        return cells
