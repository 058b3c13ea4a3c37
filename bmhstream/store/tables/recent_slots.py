"""Whose the entries of the recent tables are.

A commit to a few scattered keys appends their records and rows to the recent tables, and leaves
the pages where they belong alone. An entry's number there is its place; a slot's last one counts.
"""

from collections.abc import Callable

import numpy as np

from bmhstream._core import Integers
from bmhstream._core.search import Counts
from bmhstream._core.tables import LogIndex, find_in_log
from bmhstream.caching import cached_property
from bmhstream.store.database.checksummed_table import Table, number_keys
from bmhstream.store.database.packed_bytes import PackedBytes
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.store_head import Head

SLOTS_PER_VALUE = 496
# Hashing all entries costs as much as this many passes for those of a few slots.
_MOST_PASSES, _FEW_SLOTS = 8, 2**11
_SLOT = np.dtype("<u4")


class WriteLogIndex:
    def __init__(self, slots: Counts) -> None:
        self.slots = slots  # by place
        self._passes = 0

    @classmethod
    def load(cls, table: Table, head: Head) -> "WriteLogIndex":
        data = table.get_many(number_keys(np.arange(log_value_count(head.recent)))).data
        if len(data) != head.recent * _SLOT.itemsize:
            raise DamageError("its recent_slots table has not as many slots as its head says")
        slots = np.frombuffer(data, _SLOT).astype(np.uint32, copy=False)
        if slots.max() >= head.slots:
            raise DamageError("a recent change is of a slot that it has not")
        return cls(slots)

    def places(self, slots: Integers) -> Integers:
        """-1 for a slot that has no recent entry."""
        if len(slots) > _FEW_SLOTS or self._passes >= _MOST_PASSES:
            return self._finder.find(slots)
        self._passes += 1
        return find_in_log(self.slots, slots)

    @cached_property
    def _finder(self) -> LogIndex:
        return LogIndex(self.slots)


_NONE = WriteLogIndex(np.empty(0, np.uint32))
_last_read = b"", _NONE


def cached_log_index(table: Callable[[], Table], head: Head, stored_head: bytes) -> WriteLogIndex:
    """The same for all reads of one commit, as loading takes longer than looking up a key."""
    global _last_read
    if not head.recent:
        return _NONE
    if head.encode() != stored_head:  # in the middle of a write
        return WriteLogIndex.load(table(), head)
    if (found := _last_read)[0] != stored_head:
        found = _last_read = stored_head, WriteLogIndex.load(table(), head)
    return found[1]


def log_value_count(slots: int) -> int:
    return -(-slots // SLOTS_PER_VALUE)


def append_log_slots(table: Table, head: Head, slots: Integers) -> None:
    first, begun = divmod(head.recent, SLOTS_PER_VALUE)
    head.recent += len(slots)
    keys = number_keys(range(first, log_value_count(head.recent)))
    data = (table.get(keys[0]) if begun else b"") + slots.astype(_SLOT).tobytes()
    starts = np.arange(len(keys)) * SLOTS_PER_VALUE * _SLOT.itemsize
    table.put_many(keys, PackedBytes(data, np.append(starts, len(data))))
