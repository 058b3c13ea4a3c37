"""Writes slots' new records and fingerprint rows: to the write log, or to the main tables.

Changing one key in the main tables dirties a page of records, a page in each plane of rows, and two
pages in each band of the index that changes. A commit to a few scattered keys therefore only
appends their records and rows to the *write log*, the tables whose names begin with `recent`. Once
a good share of all keys has changed, they have most of those pages in common. The log is then
*compacted*: its entries are written to the main tables, and it is emptied. A long log is
compacted in several commits where that is possible: see `StagedCompaction`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.search import PLANES, Words, row_words
from bmhstream.bags import sorted_unique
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
# Each commit of a staged compaction writes this many groups of keys.
_GROUPS_PER_STAGE = 4
# The log must be this many times as long as a commit, to be compacted in stages before it.
_STAGED_LOG_RATIO = 8

# Runs a job in a write transaction, commits, and returns the job's result.
Write = Callable[[Callable[[Transaction], Any]], Any]


class LogContents(NamedTuple):
    slots: Integers  # that have entries in the write log, ascending
    rows: Words  # of all entries


def writer_for(transaction: Transaction, slots: Integers) -> "LogAppender | Compactor":
    """Choose how to write changes to these ascending slots.

    Give the writer the changes with `put`, in the order of the slots, and then call `finish`.
    """
    has_index = band_index.layout_of(transaction) is not None
    # Adjacent slots, such as those of new keys, share their pages, so the log would save nothing.
    are_adjacent = len(slots) > (slots[-1] - slots[0]) // 2
    if len(slots) > _room(transaction, has_index):
        return Compactor(transaction)
    if are_adjacent and not (transaction.head.recent or has_index):
        return Compactor(transaction)
    return LogAppender(transaction)


def _room(transaction: Transaction, has_index: bool) -> float:
    """Return how many more entries the write log may take."""
    head, share = transaction.head, INDEXED_LOG_SHARE if has_index else LOG_SHARE
    return min(head.slots * share, _LOG_COMPONENTS // head.params.size) - head.recent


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

    def __init__(self, transaction: Transaction, log: LogContents | None = None) -> None:
        """Prepare to compact the whole log, or only the part of it that `log` has."""
        self._transaction = transaction
        self._rows, self._index = RowWriter(transaction), band_index.IndexUpdater(transaction)
        # `_waiting` has the logged slots that are yet to be written.
        self._waiting, self._logged_rows = log or _read_log(transaction)

    def put(self, slots: Integers, records: PackedBytes, rows: Words) -> None:
        step = keys_per_group(self._transaction)
        # Write in parts, so that each takes at most one group of logged slots along.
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
        self.write_remaining()
        self._transaction.clear_log()
        self._index.apply()

    def write_remaining(self) -> None:
        while len(due := self._waiting[: keys_per_group(self._transaction)]):
            self._write(due[:0], PackedBytes.of([]), self._logged_rows[:, :0], due[-1])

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


class StagedCompaction:
    """Compacts a long write log in a series of commits, each of which copies a range of slots.

    One commit would hold nearly all pages of the main tables in memory, and make the file grow by a
    copy of them. Stages reuse each other's memory and pages. None changes what a reader sees, as
    the log overrides the main tables until the last stage empties it.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._log, self._step = _read_log(transaction), _stage_slots(transaction)
        self._log_version = transaction.head.version, transaction.head.recent

    @staticmethod
    def is_due(transaction: Transaction, keys: int) -> bool:
        """Return whether the log should be compacted in stages before a commit to so many keys.

        A commit to very many keys is better written in one pass with the log. So is an index, since
        every stage would rewrite most of it.
        """
        is_long = transaction.head.recent > max(_stage_slots(transaction), _STAGED_LOG_RATIO * keys)
        if not is_long or keys <= _room(transaction, has_index=False):
            return False
        return band_index.layout_of(transaction) is None

    def run(self, write: Write) -> None:
        """Commit the stages. Stop if another writer changes the log, which then stays in force."""
        for start in range(0, len(self._log.slots), self._step):
            if not write(partial(self._write_stage, start)):
                return

    def _write_stage(self, start: int, transaction: Transaction) -> bool:
        if (transaction.head.version, transaction.head.recent) != self._log_version:
            return False
        slots, stop = self._log.slots, start + self._step
        compactor = Compactor(transaction, LogContents(slots[start:stop], self._log.rows))
        if stop < len(slots):
            compactor.write_remaining()
        else:
            compactor.finish()
        return True


def _stage_slots(transaction: Transaction) -> int:
    return _GROUPS_PER_STAGE * keys_per_group(transaction)


def _read_log(transaction: Transaction) -> LogContents:
    """Read the log's slots and rows. The rows are read at once, as they are not in slot order."""
    count, step = transaction.head.recent, keys_per_group(transaction)
    rows = np.empty((PLANES, count, row_words(transaction.params.size)), np.uint64)
    if not count:
        return LogContents(np.empty(0, np.int64), rows)
    planes = RowPlanes(transaction, logged=True)
    for start in range(0, count, step):
        rows[:, start : start + step] = planes.read(np.arange(start, min(start + step, count)))
    return LogContents(sorted_unique(transaction.write_log.slots.astype(np.int64)), rows)
