"""One consistent view of a store, and the basic reads from it.

Every key has a *slot*: a small integer that numbers its record and its fingerprint rows, and that
is given to another key once this one is deleted. A slot's current record is its last entry in the
write log (see write_log.py) or, if it has none there, the one in the `records` table.
"""

from collections.abc import Collection, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.search import Counts
from bmhstream._core.tables import LogIndex, gather
from bmhstream.bags import offsets_of
from bmhstream.forks import cached_property
from bmhstream.params import Params
from bmhstream.store.database.raw_transaction import RawTransaction, TransactionHandles
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import (
    PackedBytes,
    Table,
    number_key,
    number_keys,
    pack,
    unpack,
)
from bmhstream.store.tables.key_directory import (
    PREFIX_BYTES,
    KeyDirectory,
    NewSlots,
    name_of,
    names_of,
)
from bmhstream.store.tables.record_formats import (
    FREE,
    HEAD_KEY,
    Head,
    Record,
    SlotRecords,
    decode_signatures,
)
from bmhstream.tasks import thread_count

META_TABLE = "bmhstream"
# A table for each plane of rows, as LMDB fills pages only when appending at the end of a table.
ROW_TABLES = ("rows0", "rows1", "rows2", "rows3")
LOG_ROW_TABLES = ("recent0", "recent1", "recent2", "recent3")
LOG_TABLES = (*LOG_ROW_TABLES, "recent_slots", "recent_records")
# The tables of format 1, each with the most bytes that a piece of its values has. Signatures are
# all of one size, so their pieces must pack well in a page.
_FORMAT_1_TABLES = {
    META_TABLE: 2000,
    "names": 2000,
    "records": 2000,
    "signatures": 1000,
    "totals": 2000,
    **dict.fromkeys(ROW_TABLES, 2024),
    "bands": 2000,
}

# How many slots each value of the table `recent_slots` lists.
SLOTS_PER_VALUE = 496
_SLOT = np.dtype("<u4")
# Hashing the whole write log costs about as much as this many scans of it for a few slots.
_MOST_SCANS = 8
# A scan hashes the wanted slots sparsely, so it suits only this many, or this share of a long log.
_FEW_SLOTS, _FEW_SLOTS_SHARE = 2**11, 1 / 16

Slots = Sequence[int] | NDArray[np.integer[Any]]


class Transaction(RawTransaction):
    """An LMDB transaction on a store's tables.

    A write's changes to `head` are saved by `commit`. Reads share theirs, and must not change it.
    """

    TABLES: ClassVar = {
        **_FORMAT_1_TABLES,
        **dict.fromkeys((*LOG_TABLES, "window_parts", "window_steps"), 2000),
    }
    HEAD = META_TABLE, HEAD_KEY
    IDENTIFYING_TABLES = (META_TABLE.encode(), b"signatures")

    def __init__(self, begun: TransactionHandles, head: Head | None = None) -> None:
        """Read the store's head, unless `head` gives that of a store that is being created."""
        super().__init__(begun)
        self._stored_head, self.head = (b"", head) if head else self.cached(Transaction._read_head)

    @property
    def tables(self) -> Collection[str]:
        return _FORMAT_1_TABLES if self.head.format == 1 else self.TABLES

    @property
    def params(self) -> Params:
        return self.head.params

    @property
    def slot_count(self) -> int:
        """The number of slots. Some of them may be free."""
        return self.head.slots

    @cached_property
    def write_log(self) -> "WriteLogIndex":
        """The index of the write log.

        Loading it can take far longer than looking up a key, so it is carried over to the next
        transaction. It fits any commit with the same head, which has a new random `version`
        whenever an entry is appended.
        """
        if not self.head.recent:
            return _EMPTY_LOG
        stored_head, index = self._begun.cache.carried or (b"", _EMPTY_LOG)
        if stored_head != self._stored_head:
            index = WriteLogIndex.load(self.table("recent_slots"), self.head, index)
            self._begun.cache.carried = self._stored_head, index
        return index

    def append_to_log(self, slots: Integers) -> None:
        """Record the slots of new log entries, and count them in `head`."""
        index = self.write_log.extended(slots)
        first = self.head.recent // SLOTS_PER_VALUE
        self.write_log, self.head.recent = index, len(index.slots)
        keys = number_keys(range(first, log_value_count(self.head.recent)))
        data = index.slots[first * SLOTS_PER_VALUE :].astype(_SLOT).tobytes()
        offsets = [*range(0, len(data), SLOTS_PER_VALUE * _SLOT.itemsize), len(data)]
        self.table("recent_slots").put_many(keys, PackedBytes(data, np.array(offsets)))

    def clear_log(self) -> None:
        """Empty all tables of the write log."""
        if self.head.recent:
            for table in LOG_TABLES:
                self.table(table).clear()
        self.write_log, self.head.recent = _EMPTY_LOG, 0

    @property
    def names(self) -> KeyDirectory:
        return KeyDirectory(self.table("names"))

    def commit(self) -> None:
        head = self.head.encode()
        if head != self._stored_head:
            self.table(META_TABLE).put(HEAD_KEY, head)
        super().commit()
        if "write_log" in vars(self):
            self._begun.cache.carried = head, self.write_log

    def slot_of(self, key: str) -> int | None:
        slot = self.names.slot(name_of(key))
        if slot >= self.head.slots:
            raise DamageError("a key has no slot")
        return None if slot < 0 else slot

    def slots_of(self, keys: Sequence[str], new_slots: NewSlots | None = None) -> Integers:
        """Return the slots of distinct keys, with -1 for a key that is not stored.

        If `new_slots` is given, missing keys get their slots from it and enter the directory.
        """
        slots = self.names.slots(names_of(keys), new_slots)
        if np.count_nonzero(slots >= self.slot_count):
            raise DamageError("a key has no slot")
        return slots

    def keys_of(self, slots: Slots) -> list[str]:
        """Return the slots' keys, with the empty string for a free slot."""
        return self.records(slots).keys

    def packed_record(self, slot: int) -> bytes:
        entry = self.write_log.last_entry(slot) if self.head.recent else -1
        table, number = ("records", slot) if entry < 0 else ("recent_records", entry)
        return self.table(table).get(number_key(number))

    def packed_records(self, slots: Slots) -> PackedBytes:
        table, slots = self.table("records"), np.asarray(slots, np.int64)
        entries = self.write_log.last_entries(slots) if self.head.recent else None
        if entries is None or not np.count_nonzero(is_logged := entries >= 0):
            return table.get_numbered(slots)
        in_log = self.table("recent_records").get_numbered(entries[is_logged])
        if len(in_log) == len(slots):
            return in_log
        in_main = table.get_numbered(slots[in_table := ~is_logged])
        starts, lengths = np.empty((2, len(slots)), np.int64)
        starts[in_table], lengths[in_table] = in_main.offsets[:-1], in_main.lengths
        starts[is_logged] = in_log.offsets[:-1] + len(in_main.data)
        lengths[is_logged] = in_log.lengths
        data = gather(in_main.data + in_log.data, starts, lengths)
        return PackedBytes(data.tobytes(), offsets_of(lengths))

    def record(self, slot: int) -> Record:
        """Read one record. Its count of totals must pass `check_totals` before it is used."""
        return Record.decode(self.packed_record(slot))

    def records(self, slots: Slots) -> SlotRecords:
        return self.decoded(self.packed_records(slots))

    def decoded(self, packed_records: PackedBytes) -> SlotRecords:
        """Decode records, and check that their counts of totals are possible in this store."""
        records = SlotRecords.decode(packed_records)
        self.check_totals(records.bucketed.max(initial=0))
        return records

    def check_totals(self, count: int) -> None:
        """Check a record's count of totals, by which arrays are sized, against the table's size."""
        if count and count > self.entry_count("totals") * self.TABLES["totals"]:
            raise DamageError("a record counts more totals than there are")

    def records_of_keys(self, keys: Sequence[str], slots: Slots) -> SlotRecords:
        """Read the slots' records, and check that they belong to these keys."""
        records = self.records(slots)
        if records.texts != PackedBytes.of(list(map(str.encode, keys))):
            raise DamageError("a key leads to the record of another")
        return records

    def sketched(self, slots: Slots) -> tuple[list[str], Floats]:
        """Return the slots' keys and signatures, which are infinite for free or empty slots."""
        records = self.records(slots)
        return records.keys, self.signatures_of(records)

    def signatures_of(self, records: SlotRecords) -> Floats:
        """Return each record's signature: read for a large key, and computed for a small one."""
        signatures = self.stored_signatures(records)
        if len(records.inline.ids):
            records.inline.lower(self.params, signatures, threads=thread_count())
        return signatures

    def stored_signatures(self, records: SlotRecords) -> Floats:
        """Return the signature of each large record, and an infinite row for each other."""
        large_count = np.count_nonzero(records.large)
        if large_count == len(records) > 0:
            return self.large_signatures(records).astype(np.float64)
        signatures = np.full((len(records), self.params.size), np.inf)
        if large_count:
            signatures[records.large] = self.large_signatures(records)
        return signatures

    def large_signatures(self, records: SlotRecords) -> Floats:
        """Return the signatures of the large records only."""
        values = self.table("signatures").get_numbered(records.cells[records.large])
        return decode_signatures(values, self.params.size)

    def keys_from(self, start: bytes, count: int) -> tuple[list[str], list[int], bytes | None]:
        """Return about `count` keys in order from `start` on, their slots, and the next `start`.

        The next `start` is None after the last key.
        """
        names, slots, following = self.names.names_from(start, count)
        if max(map(len, names), default=0) <= PREFIX_BYTES:
            try:
                return [name.decode() for name in names], slots, following
            except UnicodeDecodeError:
                raise DamageError("a key is not text") from None
        # The directory has only the start of a long key, and the record has all of it.
        records = self.records(slots)
        if (records.kinds == FREE).any():
            raise DamageError("a key leads to a deleted record")
        ordered = sorted(zip(records.keys, slots, strict=True))
        return [key for key, _ in ordered], [slot for _, slot in ordered], following

    def get_meta(self, name: str) -> Any:
        """Return the small value that is stored under a name, or None."""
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

    def _read_head(self) -> tuple[bytes, Head]:
        stored = self.table(META_TABLE).get(HEAD_KEY)
        return stored, Head.decode(stored)


class WriteLogIndex:
    """Maps each entry of the write log to its key's slot, and each slot to its last entry.

    The entries are scanned, until that has cost about as much as hashing them does. The index of a
    longer log takes the hash table over, so it has only the later entries to scan.
    """

    def __init__(self, slots: Counts, start: "WriteLogIndex | None" = None) -> None:
        """Index the slots. If `start` is given, its slots must be the first of them."""
        self.slots = slots  # of each log entry
        self._index: LogIndex = LogIndex(slots, start._index if start else None)
        self._scanned: int = start._scanned if start else 0

    @classmethod
    def load(cls, table: Table, head: Head, earlier: "WriteLogIndex") -> "WriteLogIndex":
        """Read the log's slots. If the log has only grown since `earlier`, build on that index."""
        data = table.get_numbered(np.arange(log_value_count(head.recent))).data
        if len(data) != head.recent * _SLOT.itemsize:
            raise DamageError("its recent_slots table has not as many slots as its head says")
        slots = np.frombuffer(data, _SLOT).astype(np.uint32, copy=False)
        if slots.max() >= head.slots:
            raise DamageError("a recent change is of a slot that it has not")
        has_grown = data.startswith(earlier.slots.astype(_SLOT, copy=False).data)
        return cls(slots, earlier if has_grown else None)

    def extended(self, slots: Integers) -> "WriteLogIndex":
        """Return the index of this log with more entries. This one does not change."""
        return WriteLogIndex(np.concatenate([self.slots, slots.astype(np.uint32)]), self)

    def last_entry(self, slot: int) -> int:
        """Return the number of the slot's last log entry, or -1 if it has none."""
        return self._index_for(1).last_entry(slot)

    def last_entries(self, slots: Integers) -> Integers:
        return self._index_for(len(slots)).last_entries(slots)

    def _index_for(self, slot_count: int) -> LogIndex:
        """Return the index in which to look up this many slots, hashing the log if that is due."""
        if unhashed := len(self.slots) - self._index.hashed:
            self._scanned += unhashed
            are_many = slot_count > max(_FEW_SLOTS, _FEW_SLOTS_SHARE * len(self.slots))
            if are_many or self._scanned > _MOST_SCANS * len(self.slots):
                self._index, self._scanned = LogIndex.all_hashed(self.slots), 0
        return self._index


_EMPTY_LOG = WriteLogIndex(np.empty(0, np.uint32))


def log_value_count(slots: int) -> int:
    """Return how many values the table `recent_slots` needs to list this many slots."""
    return -(-slots // SLOTS_PER_VALUE)
