"""Adds events to a group of keys in three steps: load, compute and save.

Only the first and the last touch the transaction, so the middle one may run in another thread.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.search import Words, make_rows
from bmhstream.bag_algebra import (
    bags_differ,
    combine_bags,
    count_elements,
    mask_bags,
    select_bags,
    sizes_of,
)
from bmhstream.bags import Bags
from bmhstream.store.database.checksummed_table import number_keys
from bmhstream.store.database.packed_bytes import PackedBytes
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.slot_records import (
    LARGE,
    NO_CELL,
    SMALL,
    SlotRecords,
    encode_signatures,
    small_limit,
)
from bmhstream.store.tables.totals import TotalsTable, buckets_for, spread, touched_by
from bmhstream.store.tables.transaction import Transaction


class GroupUpdate:
    def __init__(
        self,
        transaction: Transaction,
        slots: Integers,
        keys: PackedBytes,
        records: SlotRecords,
        events: Bags,
        floors: Mapping[int, NDArray[np.float64]],
    ) -> None:
        """Load. Slots ascend, and `floors` holds by row the signatures that are merged in."""
        self._params = transaction.params
        self._slots, self._keys, self._old = slots, keys, records
        self._events, self._floors = events, floors
        self._buckets, self._bucketed = records.buckets, records.bucketed
        self._signatures = transaction.large_signatures(records)
        self._signed = np.empty(0, np.int64)  # the rows whose signatures are to be saved
        self._held = [records.inline]
        self._addresses = np.empty(0, np.int64)
        if self._buckets.any():
            self._addresses = touched_by(events, self._buckets, self._bucketed)
            self._held.append(TotalsTable(transaction.table("totals"), slots).load(self._addresses))
            if (sizes_of(self._held[-1]) > self._bucketed).any():
                raise DamageError("a key has more totals than its record says")
        self._totals: PackedBytes | None = None
        self.repeated = 0

    def compute(self, threads: int = 1) -> Self:
        old, merged = (
            self._old,
            combine_bags([*self._held, self._events]).reduced(self._params.repeats),
        )
        elements_before = sum(map(count_elements, self._held))
        events = int(np.count_nonzero(self._events.weights))
        self.repeated = elements_before + events - count_elements(merged)

        large = old.large | (sizes_of(merged) > small_limit(self._params))
        large[list(self._floors)] = True
        if self._params.repeats == "sum" and large.any():
            self._spread(mask_bags(merged, large))
        kinds, inline = np.where(large, LARGE, SMALL), mask_bags(merged, ~large)
        cells = old.cells.copy()
        self._new = SlotRecords(kinds, cells, self._buckets, self._bucketed, self._keys, inline)
        self._changed = (kinds != old.kinds) | bags_differ(inline, old.inline)
        # Only a large key's signature is kept. Of a small one, the rows are all that is wanted.
        self._rows = mask_bags(inline, self._changed).rows(self._params, threads)
        if large.any():
            self._lower(select_bags(merged, large), threads)
        self._changed |= (self._bucketed != old.bucketed) | (self._buckets != old.buckets)
        return self

    def save(self, transaction: Transaction) -> tuple[Integers, PackedBytes, Words]:
        """Return the slots that have changed, and the records and rows that they are to have."""
        if self._totals:
            TotalsTable(transaction.table("totals"), self._slots).save(
                self._addresses, self._totals
            )
        if len(self._signed):
            self._save_signatures(transaction)
        records, changed = self._new.encode(), self._changed
        if changed.all():
            return self._slots, records, self._rows
        return self._slots[changed], records[changed], self._rows[:, changed]

    def _lower(self, bags: Bags, threads: int) -> None:
        # Totals only grow, so in a sum store too the new signature is the old one, lowered.
        rows = np.flatnonzero(self._new.large)
        stored, before = self._old.large[rows], self._signatures
        signatures = np.full((len(rows), self._params.size), np.inf)
        signatures[stored] = before
        if self._floors:
            merged_in = rows.searchsorted(list(self._floors))
            signatures[merged_in] = np.minimum(signatures[merged_in], list(self._floors.values()))
        bags.lower(self._params, signatures, threads)
        self._rows[:, rows] = make_rows(signatures)
        self._changed[rows[stored]] = (signatures[stored] != before).any(axis=1)
        self._signed, self._signatures = rows[self._changed[rows]], signatures[self._changed[rows]]

    def _spread(self, totals: Bags) -> None:
        was_large = self._old.large
        most = buckets_for(self._bucketed + sizes_of(self._events))
        self._bucketed = self._bucketed + sizes_of(totals) - sizes_of(self._held[-1]) * was_large
        buckets = buckets_for(self._bucketed)
        # An event may add several entries, but only the splits that it was expected to cause have
        # their buckets loaded. The others are made next time.
        buckets = np.where(was_large, np.minimum(buckets, most), buckets)
        buckets = np.maximum(buckets, self._buckets)
        self._addresses, self._totals = spread(totals, self._addresses, self._buckets, buckets)
        self._buckets = buckets

    def _save_signatures(self, transaction: Transaction) -> None:
        head, cells, rows = transaction.head, self._new.cells, self._signed
        homeless = rows[cells[rows] == NO_CELL]
        cells[homeless] = head.cells + np.arange(len(homeless))
        head.cells += len(homeless)
        order = np.argsort(cells[rows])
        values = encode_signatures(self._signatures[order])
        transaction.table("signatures").put_many(number_keys(cells[rows][order]), values)
