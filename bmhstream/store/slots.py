"""Gives slots to new keys and takes them back from deleted ones."""

from collections.abc import Sequence

import numpy as np

from bmhstream.errors import StoreError
from bmhstream.store.bag_algebra import Numbers
from bmhstream.store.failures import DamageError
from bmhstream.store.head import NO_SLOT
from bmhstream.store.names import name_of
from bmhstream.store.records import FREE, LARGE, NO_CELL, Record, encode_record
from bmhstream.store.table import number_key, number_keys
from bmhstream.store.totals import Totals
from bmhstream.store.transaction import Transaction

_UNUSED = Record(FREE, NO_CELL, 0, NO_SLOT, "", b"")


class Assignment:
    """The slot of each of some distinct keys. New keys enter the directory at once."""

    def __init__(self, transaction: Transaction, keys: Sequence[str]) -> None:
        self._transaction = transaction
        self._first_fresh = transaction.slot_count
        self._vacancies: dict[int, Record] = {}
        names = list(map(name_of, keys))
        known = transaction.names.assign(sorted(names), self._take)
        self.slots = np.fromiter(map(known.__getitem__, names), np.int64, len(names))

    def records(self, keys: Sequence[str], slots: Numbers) -> list[Record]:
        """For ascending slots, the records that they have: a free one for a new key."""
        old = slots[slots < self._first_fresh].tolist()
        rows = [row for row, slot in enumerate(old) if slot not in self._vacancies]
        stored = iter(self._transaction.records_named([keys[row] for row in rows], slots[rows]))
        records = [self._vacancies.get(slot) or next(stored) for slot in old]
        return records + [_UNUSED] * (len(slots) - len(old))

    def _take(self) -> int:
        head = self._transaction.head
        head.keys += 1
        if (slot := head.free_slot) == NO_SLOT:
            if head.slots == NO_SLOT:
                raise StoreError(f"a store holds at most {NO_SLOT:,} keys")
            head.slots += 1
            return head.slots - 1
        (vacancy,) = self._transaction.records([slot])
        if vacancy.kind != FREE or slot in self._vacancies:
            raise DamageError("its chain of free slots leads to one in use")
        self._vacancies[slot], head.free_slot = vacancy, vacancy.number
        return slot


def release(transaction: Transaction, keys: Sequence[str], slots: Sequence[int]) -> None:
    """Drop what the slots hold, and chain them to the free ones with the first in front."""
    head = transaction.head
    records = transaction.records_named(keys, slots)
    Totals(transaction.table("totals"), np.array(slots, np.int64)).delete(records)
    signatures = transaction.table("signatures")
    for record in records:
        if record.kind == LARGE:
            signatures.delete(number_key(record.cell))
    links = zip(records, [*slots[1:], head.free_slot], strict=True)
    vacancies = [encode_record(FREE, record.cell, 0, link, "", b"") for record, link in links]
    transaction.table("records").put_many(number_keys(slots), vacancies)
    head.free_slot = slots[0]
    head.keys -= len(slots)
