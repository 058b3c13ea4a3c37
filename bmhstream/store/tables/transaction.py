"""Whose the entries of the recent tables are.

A commit to a few scattered keys appends their records and rows to the recent tables, and leaves
the pages where they belong alone. An entry's number there is its place; a slot's last one counts.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.search import Counts
from bmhstream._core.tables import LogIndex, find_in_log
from bmhstream.forks import cached_property
from bmhstream.params import Params
from bmhstream.store.database.connection import RawTransaction, TransactionHandles
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import (
    PackedBytes,
    Table,
    number_key,
    number_keys,
    pack,
    unpack,
)
from bmhstream.store.tables.key_directory import PREFIX_BYTES, KeyDirectory, NewSlots, names_of
from bmhstream.store.tables.record_formats import (
    FREE,
    HEAD_KEY,
    Head,
    SlotRecords,
    decode_signatures,
)
from bmhstream.tasks import thread_count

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


# One consistent view of a store, and what can be read from it.
#
# Every key has a slot: a small integer that is given to another key once it is deleted.


META_TABLE = "bmhstream"
# One for each plane, as LMDB fills pages only when appending at the very end of a table.
ROW_TABLES = ("rows0", "rows1", "rows2", "rows3")
LOG_ROW_TABLES = ("recent0", "recent1", "recent2", "recent3")
LOG_TABLES = (*LOG_ROW_TABLES, "recent_slots", "recent_records")
# Signatures are all of one size, so their pieces must pack well in a page.
_FIRST_TABLES = {
    META_TABLE: 2000,
    "names": 2000,
    "records": 2000,
    "signatures": 1000,
    "totals": 2000,
    **dict.fromkeys(ROW_TABLES, 2024),
    "bands": 2000,
}

Slots = Sequence[int] | NDArray[np.integer[Any]]


class Transaction(RawTransaction):
    TABLES: ClassVar = {
        **_FIRST_TABLES,
        **dict.fromkeys((*LOG_TABLES, "window_parts", "window_steps"), 2000),
    }
    MARKS = (META_TABLE.encode(), b"signatures")

    def __init__(self, begun: TransactionHandles, head: Head | None = None) -> None:
        super().__init__(begun)
        self._stored_head = b"" if head else self.table(META_TABLE).get(HEAD_KEY)
        self.head = head or Head.decode(self._stored_head)

    @property
    def tables(self) -> Collection[str]:
        return _FIRST_TABLES if self.head.format == 1 else self.TABLES

    @property
    def params(self) -> Params:
        return self.head.params

    @property
    def slot_count(self) -> int:
        """Every slot is below this. Some may be free."""
        return self.head.slots

    @cached_property
    def recent(self) -> WriteLogIndex:
        """Whoever changes the recent tables deletes this."""
        return cached_log_index(partial(self.table, "recent_slots"), self.head, self._stored_head)

    @property
    def names(self) -> KeyDirectory:
        return KeyDirectory(self.table("names"))

    def commit(self) -> None:
        head = self.head.encode()
        if head != self._stored_head:
            self.table(META_TABLE).put(HEAD_KEY, head)
        super().commit()

    def slot_of(self, key: str) -> int | None:
        slot = int(self.slots_of([key])[0])
        return None if slot < 0 else slot

    def slots_of(self, keys: Sequence[str], new_slots: NewSlots | None = None) -> Integers:
        """A key that is not stored has -1 or, given `new_slots`, enters the directory."""
        slots = self.names.slots(names_of(keys), new_slots)
        if slots.max(initial=-1) >= self.slot_count:
            raise DamageError("a key has no slot")
        return slots

    def keys_of(self, slots: Slots) -> list[str]:
        """A free slot has the empty key."""
        return self.records(slots).keys

    def packed_record(self, slot: int) -> bytes:
        place = int(self.recent.places(np.array([slot]))[0])
        table, number = ("records", slot) if place < 0 else ("recent_records", place)
        return self.table(table).get(number_key(number))

    def packed_records(self, slots: Slots) -> PackedBytes:
        table, slots = self.table("records"), np.asarray(slots, np.int64)
        if not self.head.recent or (places := self.recent.places(slots)).max(initial=-1) < 0:
            return table.get_many(number_keys(slots))
        settled = table.get_many(number_keys(slots[places < 0]))
        recent = self.table("recent_records").get_many(number_keys(places[places >= 0]))
        return PackedBytes.joined(settled, recent)[np.argsort(places >= 0, kind="stable").argsort()]

    def records(self, slots: Slots) -> SlotRecords:
        return self.decoded(self.packed_records(slots))

    def decoded(self, packed_records: PackedBytes) -> SlotRecords:
        records = SlotRecords.decode(packed_records)
        # Arrays are sized by these numbers, so they must not exceed what the table can hold.
        most = records.bucketed.max(initial=0)
        if most and most > self.entry_count("totals") * self.TABLES["totals"]:
            raise DamageError("a record counts more totals than there are")
        return records

    def records_of_keys(self, keys: Sequence[str], slots: Slots) -> SlotRecords:
        records = self.records(slots)
        if records.texts != PackedBytes.of(list(map(str.encode, keys))):
            raise DamageError("a key leads to the record of another")
        return records

    def sketched(self, slots: Slots) -> tuple[list[str], NDArray[np.float64]]:
        """The slots' keys and signatures: all infinite for a free slot or an empty sketch."""
        records = self.records(slots)
        return records.keys, self.signatures_of(records)

    def signatures_of(self, records: SlotRecords) -> NDArray[np.float64]:
        signatures = self.stored_signatures(records)
        if len(records.inline.ids):
            records.inline.lower(self.params, signatures, threads=thread_count())
        return signatures

    def stored_signatures(self, records: SlotRecords) -> NDArray[np.float64]:
        """The signatures of the large records, and infinite rows for the others."""
        signatures = np.full((len(records), self.params.size), np.inf)
        if records.large.any():
            signatures[records.large] = self.large_signatures(records)
        return signatures

    def large_signatures(self, records: SlotRecords) -> NDArray[np.float64]:
        values = self.table("signatures").get_many(number_keys(records.cells[records.large]))
        return decode_signatures(values, self.params.size)

    def keys_from(self, start: bytes, count: int) -> tuple[list[str], list[int], bytes | None]:
        """About `count` keys in order, their slots, and the `start` of the next (None if none)."""
        names, slots, following = self.names.stretch(start, count)
        if max(map(len, names), default=0) <= PREFIX_BYTES:
            try:
                return [name.decode() for name in names], slots, following
            except UnicodeDecodeError:
                raise DamageError("a key is not text") from None
        records = self.records(slots)
        if (records.kinds == FREE).any():
            raise DamageError("a key leads to a deleted record")
        ordered = sorted(zip(records.keys, slots, strict=True))
        return [key for key, _ in ordered], [slot for _, slot in ordered], following

    def get_meta(self, name: str) -> Any:
        """A small named value, or None."""
        packed = self.get_packed_meta(name)
        return None if packed is None else unpack(packed)

    def put_meta(self, name: str, value: Any) -> None:
        """Store a msgpack value under a short ASCII name; None removes it."""
        self.put_packed_meta(name, None if value is None else pack(value))

    def get_packed_meta(self, name: str) -> bytes | None:
        return self.table(META_TABLE).get(name.encode()) if name in self.head.meta else None

    def put_packed_meta(self, name: str, packed: bytes | None) -> None:
        if packed is not None:
            self.table(META_TABLE).put(name.encode(), packed)
            self.head.meta = sorted({*self.head.meta, name})
        elif name in self.head.meta:
            self.table(META_TABLE).delete(name.encode())
            self.head.meta.remove(name)
