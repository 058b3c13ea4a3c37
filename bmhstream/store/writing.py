"""Writes changes into a store's tables, and deletes keys from them.

An `Addition` gives each key a slot (`SlotAssignment`), and sorts the events by key. It then handles
a bounded group of keys at a time, in the order of their slots (`GroupUpdate`): it loads what the
keys hold, computes their new sketches in csrc/update.c, and saves those that changed. The new
records and fingerprint rows go to tables/write_log.py. There is no Python loop over events.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers
from bmhstream._core.search import PLANES, Words, row_words
from bmhstream._core.updates import ENTRIES_PER_BUCKET, KeyEvents, Update
from bmhstream.bags import Bags, slice_bags
from bmhstream.errors import StoreError
from bmhstream.store.changes import Changes
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes, number_keys
from bmhstream.store.tables.key_directory import names_of
from bmhstream.store.tables.linear_hashing import (
    bucket_numbers,
    buckets_of,
    every_address,
    id_hashes,
)
from bmhstream.store.tables.record_formats import (
    HEAD_KEY,
    NO_SLOT,
    SlotRecords,
    new_token,
    next_free,
    small_limit,
)
from bmhstream.store.tables.stored_sketches import keys_per_group
from bmhstream.store.tables.transaction import META_TABLE, Transaction
from bmhstream.store.tables.write_log import StagedCompaction, Write, writer_for
from bmhstream.tasks import map_ahead, thread_count

# A group has fewer events and loaded totals than this, unless it is a single key.
GROUP_ENTRIES = 2**17
# A key whose events touch more stored totals than this is updated in several rounds. It is at
# least `GROUP_ENTRIES`, so that such a key is alone in its group.
ROUND_ENTRIES = 2**19
# Fewer keys than this take less time to compute than a thread for them takes to start.
_KEYS_PER_THREAD = 40
# A commit is large if it has this many keys, or this many entries.
_MANY_KEYS, _MANY_ENTRIES = 64, 2**14
_DELETIONS_AT_ONCE = 4096
_NOT_RUN = object()

T = TypeVar("T")


class Written(NamedTuple):
    slots: Integers  # of each key
    repeated: int  # events with an element that their key was known to have already


def add(transaction: Transaction, changes: Changes, replacing: bool = False) -> Written:
    """Add the changes to their keys, and create the keys that are missing. Steps are not read.

    With `replacing`, the keys first lose what they held.
    """
    if not changes.keys:
        return Written(np.empty(0, np.int64), 0)
    transaction.head.version = new_token()
    addition = Addition(transaction, changes, replacing)
    return Written(addition.slots, addition.run())


def replace(transaction: Transaction, changes: Changes) -> None:
    """Make the keys hold only these changes. Keys that are already stored keep their slots."""
    add(transaction, changes, replacing=True)


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete the keys, which must be distinct, and return those that were in the store."""
    slots = transaction.slots_of(keys)
    order = np.argsort(slots)[np.count_nonzero(slots < 0) :]  # a missing key has the slot -1
    if not len(order):
        return []
    head, slots, deleted = transaction.head, slots[order], [keys[row] for row in order.tolist()]
    transaction.names.remove(names_of(deleted))
    # Chain the slots into the free list, so that the lowest is the first to be used again.
    links, head.free_slot = np.append(slots[1:], head.free_slot), int(slots[0])
    head.keys -= len(slots)
    head.version = new_token()
    writer = writer_for(transaction, slots)
    for start in range(0, len(slots), step := keys_per_group(transaction)):
        group = slice(start, start + step)
        records = transaction.records_of_keys(deleted[group], slots[group])
        blank_rows = np.zeros((PLANES, len(records), row_words(head.params.size)), np.uint64)
        free_records = _free_records(transaction, slots[group], records, links[group])
        writer.put(slots[group], free_records.encode(), blank_rows)
    writer.finish()
    return deleted


def commit(write: Write, changes: Changes, job: Callable[[Transaction], T]) -> T:
    """Run a job that adds these changes in a transaction of `write`, and return the job's result.

    Other commits may come first, to keep the file small. If the changes would overfill a long write
    log, those compact it. And a large commit is preceded by a tiny one, because LMDB reuses the
    pages that a commit freed only after one more commit. That keeps the file to two copies of what
    large commits rewrite, rather than three.
    """

    def run_or_prepare(transaction: Transaction) -> Any:
        if StagedCompaction.is_due(transaction, len(changes.keys)):
            return StagedCompaction(transaction)
        # While commits only append to the write log, they free few pages.
        has_many_keys = len(changes.keys) >= _MANY_KEYS and not transaction.head.recent
        if has_many_keys or len(changes.ids) >= _MANY_ENTRIES:
            transaction.table(META_TABLE).put(HEAD_KEY, transaction.head.encode())
            return _NOT_RUN
        return job(transaction)

    result: T = write(run_or_prepare)
    if isinstance(result, StagedCompaction):
        result.run(write)
    elif result is not _NOT_RUN:
        return result
    result = write(job)
    return result


class Addition:
    """Adds changes to their keys, a group of keys at a time."""

    def __init__(self, transaction: Transaction, changes: Changes, replacing: bool) -> None:
        self._transaction, self._changes, self._replacing = transaction, changes, replacing
        self._assignment = SlotAssignment(transaction, changes.keys)
        self.slots, self._threads = self._assignment.slots, thread_count()
        self._order = self.slots.argsort()  # the keys' codes, in the order of their slots
        columns = changes.ids, changes.weights
        self._events = Bags.group(changes.codes, len(self.slots), *columns, self._threads)
        # The keys that are too large for one update: each one's code, and how many rounds it needs.
        self._huge_keys: list[tuple[int, int]] = []

    def run(self) -> int:
        """Write all the changes, and return how many events were repeats."""
        transaction, updates = self._transaction, self._load_updates()
        computed: Iterator[GroupUpdate] = map(GroupUpdate.compute, updates)
        if self._threads > 1:  # while this thread loads and saves, others compute without the GIL
            computed = map_ahead(GroupUpdate.compute, updates, self._threads, attrgetter("is_last"))
        writer, repeated = writer_for(transaction, self.slots[self._order]), 0
        for update in computed:
            writer.put(*update.save(transaction))
            repeated += update.repeated
        writer.finish()
        for code, rounds in self._huge_keys:
            key, slot = self._changes.keys[code], self.slots[code : code + 1]
            events = slice_bags(self._events, code, code + 1)
            repeated += _add_in_rounds(transaction, key, slot, events, rounds)
        return repeated

    def _load_updates(self) -> Iterator["GroupUpdate"]:
        """Yield a loaded update for each group of keys in turn, and set the huge keys aside."""
        transaction, assignment, order = self._transaction, self._assignment, self._order
        is_new = assignment.is_new | self._replacing
        keys = _key_events(transaction, self.slots, is_new, self._changes.keys, self._events)
        load_records = assignment.emptied_records if self._replacing else assignment.records
        # Even keys that would fit one group are shared among the threads.
        shares = max(1, min(len(order) // _KEYS_PER_THREAD, self._threads))
        step = min(keys_per_group(transaction), -(-len(order) // shares))
        for start in range(0, len(order), step):
            codes = order[start : start + step]
            records, done = load_records(codes), 0
            while done < len(codes):
                update = GroupUpdate(keys, codes[done:], records, done)
                done += len(update.codes)
                update.is_last = start + done == len(order)
                if (touched := update.bucket_count * ENTRIES_PER_BUCKET) > ROUND_ENTRIES:
                    self._huge_keys.append((int(update.codes[0]), touched // ROUND_ENTRIES + 1))
                else:
                    yield update.load(transaction, self._changes.signatures)


def _add_in_rounds(
    transaction: Transaction, key: str, slot: Integers, events: Bags, rounds: int
) -> int:
    """Add one huge key's events a range of buckets at a time, and return how many were repeats."""
    codes, counts = np.zeros(len(events.ids), np.int64), transaction.records(slot).buckets
    order, repeated = buckets_of(codes, id_hashes(events.ids), counts).argsort(), 0
    for chosen in np.array_split(order, rounds):
        part = Bags(np.array([0, len(chosen)]), events.ids[chosen], events.weights[chosen])
        keys = _key_events(transaction, slot, np.array([False]), [key], part)
        update = GroupUpdate(keys, np.array([0]), transaction.packed_records(slot))
        writer = writer_for(transaction, slot)
        writer.put(*update.load(transaction, {}).compute().save(transaction))
        writer.finish()
        repeated += update.repeated
    return repeated


def _key_events(
    transaction: Transaction,
    slots: Integers,
    is_new: NDArray[np.bool_],
    keys: Sequence[str],
    events: Bags,
) -> KeyEvents:
    """Describe the keys and their events to C. A key that `is_new` may have a free record."""
    params, texts = transaction.params, PackedBytes.of(list(map(str.encode, keys)))
    most_totals = transaction.entry_count("totals") * transaction.TABLES["totals"]
    columns = slots, is_new, (texts.data, texts.offsets), events.columns
    return KeyEvents(params, *columns, small_limit(params), most_totals, DamageError)


class SlotAssignment:
    """Finds the slots of some distinct keys, and at once enters the new keys in the directory."""

    def __init__(self, transaction: Transaction, keys: Sequence[str]) -> None:
        self._transaction, self._keys = transaction, keys
        self._first_unused = transaction.slot_count
        self._reused: list[int] = []
        self.slots = transaction.slots_of(keys, self._allocate)
        self.is_new = self.slots >= self._first_unused
        if self._reused:
            self.is_new |= np.isin(self.slots, self._reused)

    def records(self, codes: Integers) -> PackedBytes:
        """Load the records of the keys with these indices, whose slots must ascend.

        Slots that were never used come last, and have no record.
        """
        slots = self.slots[codes]
        return self._transaction.packed_records(slots[: slots.searchsorted(self._first_unused)])

    def emptied_records(self, codes: Integers) -> PackedBytes:
        """Delete all that these keys hold, and return free records in place of their `records`."""
        records = self._transaction.decoded(self.records(codes))
        codes = codes[: len(records)]
        is_stored = ~self.is_new[codes]
        texts = [self._keys[code].encode() for code in codes[is_stored].tolist()]
        if records.texts[is_stored] != PackedBytes.of(texts):
            raise DamageError("a key leads to the record of another")
        return _free_records(self._transaction, self.slots[codes], records).encode()

    def _allocate(self, count: int) -> Integers:
        """Hand out `count` slots: first those of deleted keys, and then slots never used before."""
        head, reused = self._transaction.head, self._reused
        while len(reused) < count and (slot := head.free_slot) != NO_SLOT:
            head.free_slot = next_free(self._transaction.packed_record(slot))
            head.check_free_slot()
            reused.append(slot)
        if len(set(reused)) < len(reused):
            raise DamageError("its chain of free slots leads to one in use")
        unused = head.slots + np.arange(count - len(reused))
        head.keys, head.slots = head.keys + count, head.slots + len(unused)
        if head.slots > NO_SLOT:
            raise StoreError(f"a store holds at most {NO_SLOT:,} keys")
        return np.concatenate([np.array(reused, np.int64), unused])


def _free_records(
    transaction: Transaction, slots: Integers, records: SlotRecords, links: Integers | int = NO_SLOT
) -> SlotRecords:
    """Delete the records' signatures and totals, and return free records to replace them.

    `links` is the next free slot after each, for slots that join the free list.
    """
    totals, addresses = transaction.table("totals"), every_address(records.buckets)
    for first in range(0, len(addresses), _DELETIONS_AT_ONCE):
        numbers = bucket_numbers(slots, addresses[first : first + _DELETIONS_AT_ONCE])
        totals.delete_many(number_keys(numbers, 8))
    transaction.table("signatures").delete_many(number_keys(records.cells[records.large]))
    return SlotRecords.free(records.cells, links)


class GroupUpdate:
    """Adds events to a group of keys in three steps: load, compute and save.

    Only loading and saving touch the transaction, so `compute` may run in another thread.
    """

    def __init__(
        self, keys: KeyEvents, codes: Integers, records: PackedBytes, first: int = 0
    ) -> None:
        """Choose the group: as many of the first `codes` as `GROUP_ENTRIES` allows.

        The codes' slots must ascend. Their records are those from `records[first]` on.
        """
        offsets = records.offsets[min(first, len(records)) :]
        self._update = update = Update(keys, codes, (records.data, offsets), GROUP_ENTRIES)
        self._bucket_numbers = update.numbers("totals")
        self.codes, self.bucket_count = codes[: update.count], len(self._bucket_numbers)
        self.is_last = False  # of its commit

    @property
    def repeated(self) -> int:
        return self._update.repeated

    def load(self, transaction: Transaction, signatures: Mapping[int, Floats]) -> Self:
        """Load the buckets of totals and the signatures that the events need.

        `signatures` maps a key's code to a signature that is to be merged into the key's own.
        """
        cells = self._update.numbers("signatures")
        buckets = transaction.table("totals").get_numbered(self._bucket_numbers, 8)
        stored = transaction.table("signatures").get_numbered(cells)
        self._loaded = (buckets.data, buckets.offsets), (stored.data, stored.offsets)
        codes = enumerate(self.codes.tolist() if signatures else ())
        self._merged_in = {index: signatures[code] for index, code in codes if code in signatures}
        return self

    def compute(self) -> Self:
        """Compute the keys' new records, signatures, totals and fingerprint rows."""
        self._rows = self._update.compute(*self._loaded, self._merged_in)
        return self

    def save(self, transaction: Transaction) -> tuple[Integers, PackedBytes, Words]:
        """Save the totals and signatures. Return the changed slots with their records and rows."""
        update, head = self._update, transaction.head
        head.cells = update.encode(head.cells)
        for table, width in ("totals", 8), ("signatures", 4):
            if len(numbers := update.numbers(table)):
                keys = number_keys(numbers, width)
                transaction.table(table).put_many(keys, PackedBytes(*update.values(table)))
        slots = update.numbers("records")
        return slots, PackedBytes(*update.values("records")), self._rows[:, : len(slots)]
