"""Gives slots to new keys and takes them back from deleted ones."""

from collections.abc import Sequence

import numpy as np

from bmhstream._core import Integers
from bmhstream.errors import StoreError
from bmhstream.store.database.checksummed_table import number_keys
from bmhstream.store.database.packed_bytes import PackedBytes
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.slot_records import NO_CELL, SlotRecords, next_free
from bmhstream.store.tables.store_head import NO_SLOT
from bmhstream.store.tables.totals import TotalsTable
from bmhstream.store.tables.transaction import Transaction


class SlotAssignment:
    """The slot of each of some distinct keys. New keys enter the directory at once."""

    def __init__(self, transaction: Transaction, keys: Sequence[str]) -> None:
        self._transaction = transaction
        self._first_fresh = transaction.slot_count
        self._reused: list[int] = []
        self.slots = transaction.slots_of(keys, self._take)
        self.texts = PackedBytes.of(list(map(str.encode, keys)))
        self._is_new = (self.slots >= self._first_fresh) | np.isin(self.slots, self._reused)

    def records(self, codes: Integers) -> SlotRecords:
        """Of the keys with these numbers, whose slots ascend: a free one for a new key."""
        slots, texts = self.slots[codes], self.texts[codes[~self._is_new[codes]]]
        packed = self._transaction.packed_records(slots[slots < self._first_fresh])
        if fresh := len(slots) - len(packed):
            packed = PackedBytes.joined(packed, SlotRecords.free(np.full(fresh, NO_CELL)).encode())
        records = self._transaction.decoded(packed)
        if records.texts[~self._is_new[codes]] != texts:
            raise DamageError("a key leads to the record of another")
        return records

    def _take(self, count: int) -> Integers:
        head, reused = self._transaction.head, self._reused
        while len(reused) < count and (slot := head.free_slot) != NO_SLOT:
            head.free_slot = next_free(self._transaction.packed_record(slot))
            head.check_free_slot()
            reused.append(slot)
        if len(set(reused)) < len(reused):
            raise DamageError("its chain of free slots leads to one in use")
        fresh = head.slots + np.arange(count - len(reused))
        head.keys, head.slots = head.keys + count, head.slots + len(fresh)
        if head.slots > NO_SLOT:
            raise StoreError(f"a store holds at most {NO_SLOT:,} keys")
        return np.concatenate([np.array(reused, np.int64), fresh])


def vacate(
    transaction: Transaction, slots: Integers, records: SlotRecords, links: Integers | int = NO_SLOT
) -> SlotRecords:
    """Drop what the records point to, and return the free ones that are to take their place."""
    TotalsTable(transaction.table("totals"), slots).delete(records)
    transaction.table("signatures").delete_many(number_keys(records.cells[records.large]))
    return SlotRecords.free(records.cells, links)
