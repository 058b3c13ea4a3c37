"""Every changed record and row passes here, to be appended to the recent tables or to settle.

Settling a lone key dirties a page of records, one in each plane and two in each band that it
changes. Once a good share of all keys has changed, they have most of those pages in common.
"""

from typing import Self

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.search import PLANES, Words, row_words
from bmhstream.bags import sorted_unique
from bmhstream.forks import cached_property
from bmhstream.store.database.values import PackedBytes, number_keys
from bmhstream.store.tables import band_index
from bmhstream.store.tables.fingerprints import RowPlanes
from bmhstream.store.tables.stored_sketches import keys_per_group
from bmhstream.store.tables.transaction import LOG_TABLES, Transaction, append_log_slots

# The most recent entries, as a share of the slots. Every search reads them, even with an index.
LOG_SHARE = 2 / 3
INDEXED_LOG_SHARE = 1 / 3
# This bounds the time and the memory that settling takes.
_RECENT_COMPONENTS = 2**26


def writer_for(transaction: Transaction, slots: Integers) -> "LogAppender | Compactor":
    """For changes to these ascending slots. They are `put` in that order, inside a `with` block."""
    head, has_index = transaction.head, band_index.layout_of(transaction) is not None
    share = INDEXED_LOG_SHARE if has_index else LOG_SHARE
    room = min(head.slots * share, _RECENT_COMPONENTS // head.params.size) - head.recent
    # Such as new keys, which are appended anyway.
    are_adjacent = len(slots) > (slots[-1] - slots[0]) // 2 and not (head.recent or has_index)
    return Compactor(transaction) if len(slots) > room or are_adjacent else LogAppender(transaction)


def compact(transaction: Transaction) -> None:
    with Compactor(transaction):
        pass


class _Writer:
    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: object) -> None:
        if kind is None:
            self._finish()
            vars(self._transaction).pop("recent", None)

    def _finish(self) -> None:
        pass


class LogAppender(_Writer):
    def put(self, slots: Integers, records: PackedBytes, rows: Words) -> None:
        if not len(slots):
            return
        transaction = self._transaction
        places = transaction.head.recent + np.arange(len(slots))
        transaction.table("recent_records").put_many(number_keys(places), records)
        RowPlanes(transaction, recent=True).replace(places, rows)
        append_log_slots(transaction.table("recent_slots"), transaction.head, slots)


class Compactor(_Writer):
    """Settles the recent entries along with the changes, so that each page is visited once."""

    def __init__(self, transaction: Transaction) -> None:
        super().__init__(transaction)
        self._planes, self._index = RowPlanes(transaction), band_index.IndexUpdater(transaction)
        self._waiting = sorted_unique(transaction.recent.slots.astype(np.int64))

    def put(self, slots: Integers, records: PackedBytes, rows: Words) -> None:
        step = keys_per_group(self._transaction)
        while len(slots):
            # As far as leaves a bounded number of recent entries to go with them.
            last = min([slots[-1], *self._waiting[step : step + 1]])
            now = slots.searchsorted(last, "right")
            self._write(slots[:now], records[:now], rows[:, :now], last)
            slots, records, rows = slots[now:], records[now:], rows[:, now:]

    def _finish(self) -> None:
        transaction, step = self._transaction, keys_per_group(self._transaction)
        while len(due := self._waiting[:step]):
            self._write(due[:0], PackedBytes.of([]), self._recent_rows[:, :0], due[-1])
        if transaction.head.recent:
            for table in LOG_TABLES:
                transaction.table(table).clear()
            transaction.head.recent = 0
        self._index.apply()

    def _write(self, slots: Integers, records: PackedBytes, rows: Words, last: int) -> None:
        """These changes, and the recent entries of the other slots up to the `last`."""
        transaction = self._transaction
        due, self._waiting = np.split(self._waiting, [self._waiting.searchsorted(last, "right")])
        if len(due := due[~np.isin(due, slots, assume_unique=True)]):
            order = np.argsort(both := np.concatenate([slots, due]))
            slots = both[order]
            records = PackedBytes.joined(records, transaction.packed_records(due))[order]
            recent_rows = self._recent_rows.take(transaction.recent.places(due), axis=1)
            rows = np.concatenate([rows, recent_rows], axis=1).take(order, axis=1)
        transaction.table("records").put_many(number_keys(slots), records)
        self._index.note(slots, self._planes.replace(slots, rows), rows)

    @cached_property
    def _recent_rows(self) -> Words:
        """All at once, as neighbouring slots have their entries anywhere."""
        planes = RowPlanes(self._transaction, recent=True)
        rows = np.empty((PLANES, planes.count, row_words(self._transaction.params.size)), np.uint64)
        for start in range(0, planes.count, step := keys_per_group(self._transaction)):
            places = np.arange(start, min(start + step, planes.count))
            rows[:, start : start + step] = planes.read(places)
        return rows
