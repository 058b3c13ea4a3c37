"""Writes slots' new records and fingerprint rows: to the write log, or to the main tables.

Changing one key in the main tables dirties a page of records, a page in each plane of rows, and two
pages in each band of the index that changes. A commit to a few scattered keys therefore only
appends their records and rows to the *write log*, the tables whose names begin with `recent`. Once
a good share of all keys has changed, they have most of those pages in common. The log is then
*compacted*: its entries are written to the main tables, and it is emptied.
"""

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.search import PLANES, Words, row_words
from bmhstream.bags import sorted_unique
from bmhstream.forks import cached_property
from bmhstream.store.database.values import PackedBytes, number_keys
from bmhstream.store.tables import band_index
from bmhstream.store.tables.fingerprints import RowPlanes
from bmhstream.store.tables.row_writer import RowWriter
from bmhstream.store.tables.stored_sketches import keys_per_group
from bmhstream.store.tables.transaction import Transaction

# The log's greatest length, as a share of the slots. Every search scans it, even with an index.
LOG_SHARE = 2 / 3
INDEXED_LOG_SHARE = 1 / 3
# A further limit, in signature components, which bounds the time and memory of a compaction.
_LOG_COMPONENTS = 2**26


def writer_for(transaction: Transaction, slots: Integers) -> "LogAppender | Compactor":
    """Choose how to write changes to these ascending slots.

    Give the writer the changes with `put`, in the order of the slots, and then call `finish`.
    """
    head, has_index = transaction.head, band_index.layout_of(transaction) is not None
    share = INDEXED_LOG_SHARE if has_index else LOG_SHARE
    room = min(head.slots * share, _LOG_COMPONENTS // head.params.size) - head.recent
    # Adjacent slots, such as those of new keys, share their pages, so the log would save nothing.
    are_adjacent = len(slots) > (slots[-1] - slots[0]) // 2 and not (head.recent or has_index)
    return Compactor(transaction) if len(slots) > room or are_adjacent else LogAppender(transaction)


def compact(transaction: Transaction) -> None:
    """Move all entries of the write log to the main tables."""
    Compactor(transaction).finish()


class LogAppender:
    """Appends records and rows to the write log."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._rows = RowWriter(transaction, logged=True)
        self._length = transaction.head.recent
        self._slots: list[Integers] = []  # of the new entries

    def put(self, slots: Integers, records: PackedBytes, rows: Words) -> None:
        if not len(slots):
            return
        entries = np.arange(self._length, self._length + len(slots))
        self._transaction.table("recent_records").put_many(number_keys(entries), records)
        self._rows.replace(entries, rows)
        self._length += len(slots)
        self._slots.append(slots)

    def finish(self) -> None:
        if self._slots:
            self._transaction.append_to_log(np.concatenate(self._slots))


class Compactor:
    """Writes records and rows to the main tables, and compacts the write log in the same pass.

    Both are written together in the order of slots, so that each page is visited once.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._rows, self._index = RowWriter(transaction), band_index.IndexUpdater(transaction)
        # The logged slots that are yet to be written.
        logged = transaction.write_log.slots.astype(np.int64)
        self._waiting = sorted_unique(logged) if len(logged) else logged

    def put(self, slots: Integers, records: PackedBytes, rows: Words) -> None:
        step = keys_per_group(self._transaction)
        # Write in stages, so that each takes at most one group of logged slots along.
        while (
            len(slots) and len(self._waiting) > step and (last := self._waiting[step]) < slots[-1]
        ):
            count = slots.searchsorted(last, "right")
            self._write(slots[:count], records[:count], rows[:, :count], last)
            slots, records, rows = slots[count:], records[count:], rows[:, count:]
        if len(slots):
            self._write(slots, records, rows, slots[-1])

    def finish(self) -> None:
        """Write the remaining logged slots, empty the log, and update the index."""
        transaction, step = self._transaction, keys_per_group(self._transaction)
        while len(due := self._waiting[:step]):
            self._write(due[:0], PackedBytes.of([]), self._logged_rows[:, :0], due[-1])
        transaction.clear_log()
        self._index.apply()

    def _write(self, slots: Integers, records: PackedBytes, rows: Words, last: int) -> None:
        """Write these changes, and the log entries of the other slots up to the slot `last`."""
        transaction = self._transaction
        count = self._waiting.searchsorted(last, "right")
        due, self._waiting = self._waiting[:count], self._waiting[count:]
        if count and len(due := due[~np.isin(due, slots, assume_unique=True)]):
            order = np.argsort(both := np.concatenate([slots, due]))
            slots = both[order]
            records = PackedBytes.joined(records, transaction.packed_records(due))[order]
            logged_rows = self._logged_rows.take(transaction.write_log.last_entries(due), axis=1)
            rows = np.concatenate([rows, logged_rows], axis=1).take(order, axis=1)
        transaction.table("records").put_many(number_keys(slots), records)
        self._index.note(slots, self._rows.replace(slots, rows), rows)

    @cached_property
    def _logged_rows(self) -> Words:
        """All rows of the write log. They are read at once, as the log is not in slot order."""
        planes = RowPlanes(self._transaction, logged=True)
        rows = np.empty((PLANES, planes.count, row_words(self._transaction.params.size)), np.uint64)
        for start in range(0, planes.count, step := keys_per_group(self._transaction)):
            entries = np.arange(start, min(start + step, planes.count))
            rows[:, start : start + step] = planes.read(entries)
        return rows
