"""Writes changes into a store's tables, and deletes keys from them.

`add` gives each key a slot (`SlotAssignment`), and sorts the events by slot. It then handles a
bounded group of keys at a time (`GroupUpdate`): it loads what the keys hold, computes their new
sketches, and saves those that changed. The new records and fingerprint rows go to
tables/write_log.py. Everything is done on columns, with no Python loop over events.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import PLANES, Words, make_rows, row_words
from bmhstream.bags import (
    Bags,
    bags_differ,
    combine_bags,
    count_elements,
    mask_bags,
    select_bags,
    sizes_of,
    slice_bags,
)
from bmhstream.errors import StoreError
from bmhstream.store.changes import Changes
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes, number_keys
from bmhstream.store.tables.key_directory import names_of
from bmhstream.store.tables.linear_hashing import bucket_keys
from bmhstream.store.tables.record_formats import (
    HEAD_KEY,
    LARGE,
    NO_CELL,
    NO_SLOT,
    SMALL,
    SlotRecords,
    encode_signatures,
    new_token,
    next_free,
    small_limit,
)
from bmhstream.store.tables.stored_sketches import (
    ENTRIES_PER_BUCKET,
    TotalsTable,
    bounded_runs,
    keys_per_group,
)
from bmhstream.store.tables.totals_writer import (
    buckets_for,
    delete_totals,
    distribute_totals,
    in_bucket_order,
    touched_buckets,
)
from bmhstream.store.tables.transaction import META_TABLE, Transaction
from bmhstream.store.tables.write_log import writer_for
from bmhstream.tasks import map_ahead, thread_count

# A key whose events touch more stored totals than this is updated in several rounds.
ROUND_ENTRIES = 2**19
# A commit is large if it has this many keys, or this many entries.
_MANY_KEYS, _MANY_ENTRIES = 64, 2**14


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
    assignment = SlotAssignment(transaction, changes.keys)
    huge_keys: list[tuple[Integers, Bags]] = []
    updates = _load_updates(transaction, changes, assignment, replacing, huge_keys)
    repeated = _run_updates(transaction, np.sort(assignment.slots), updates)
    repeated += sum(_add_in_rounds(transaction, slot, events) for slot, events in huge_keys)
    return Written(assignment.slots, repeated)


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


def prepare_large_commit(keys: Sized, ids: Sized, write: Callable[[Any], object]) -> None:
    """Make a tiny commit with `write`, if the coming commit of these keys and ids is large.

    LMDB reuses the pages that a commit freed only after one more commit. The tiny one keeps the
    file to two copies of what large commits rewrite, rather than three.
    """
    if len(keys) >= _MANY_KEYS or len(ids) >= _MANY_ENTRIES:
        write(partial(_rewrite_head, has_many_events=len(ids) >= _MANY_ENTRIES))


def _rewrite_head(transaction: Transaction, has_many_events: bool) -> None:
    # Not needed while commits only append to the write log, as those free few pages.
    if has_many_events or not transaction.head.recent:
        transaction.table(META_TABLE).put(HEAD_KEY, transaction.head.encode())


def _load_updates(
    transaction: Transaction,
    changes: Changes,
    assignment: "SlotAssignment",
    replacing: bool,
    huge_keys: list[tuple[Integers, Bags]],
) -> Iterator["GroupUpdate"]:
    """Yield a loaded update for each group of keys, in the order of their slots.

    A key that is too large for one update is appended to `huge_keys` instead, with its events.
    """
    order = np.argsort(assignment.slots)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    all_events = Bags.group(
        ranks[changes.codes], len(order), changes.ids, changes.weights, thread_count()
    )
    for start in range(0, len(order), step := keys_per_group(transaction)):
        codes, events = order[start : start + step], slice_bags(all_events, start, start + step)
        slots, records = assignment.slots[codes], assignment.records(codes)
        if replacing:
            records = _free_records(transaction, slots, records)
        touched = _touched_entries(records, events)
        for rows in bounded_runs(touched + sizes_of(events)):
            run = slice_bags(events, rows.start, rows.stop)
            if touched[rows.start] > ROUND_ENTRIES:
                huge_keys.append((slots[rows], run))
                continue
            merged_signatures = {
                row: changes.signatures[code]
                for row, code in enumerate(codes[rows].tolist() if changes.signatures else ())
                if code in changes.signatures
            }
            keys = assignment.texts[codes[rows]]
            yield GroupUpdate(transaction, slots[rows], keys, records[rows], run, merged_signatures)


def _touched_entries(records: SlotRecords, events: Bags) -> Integers:
    """Estimate, for each key, how many of its stored totals share a bucket with an event."""
    touched: Integers = np.minimum(sizes_of(events), records.buckets) * ENTRIES_PER_BUCKET
    return touched


def _add_in_rounds(transaction: Transaction, slot: Integers, events: Bags) -> int:
    """Add one huge key's events a range of buckets at a time, and return how many were repeats."""
    records = transaction.records(slot)
    rounds = int(_touched_entries(records, events)[0]) // ROUND_ENTRIES + 1
    repeated = 0
    for chosen in np.array_split(in_bucket_order(events.ids, int(records.buckets[0])), rounds):
        part = Bags(np.array([0, len(chosen)]), events.ids[chosen], events.weights[chosen])
        update = GroupUpdate(transaction, slot, records.texts, transaction.records(slot), part, {})
        repeated += _run_updates(transaction, slot, iter([update]))
    return repeated


def _run_updates(
    transaction: Transaction, slots: Integers, updates: Iterator["GroupUpdate"]
) -> int:
    """Compute and save the updates of these ascending slots, and count the repeated events.

    With several updates, other threads compute, without the GIL, while this one loads and saves.
    """
    threads, repeated = thread_count(), 0
    first = list(islice(updates, 2))
    computed: Iterator[GroupUpdate]
    if len(first) < 2 or threads == 1:
        computed = (update.compute(threads) for update in chain(first, updates))
    else:
        computed = map_ahead(GroupUpdate.compute, chain(first, updates), threads)
    writer = writer_for(transaction, slots)
    for update in computed:
        writer.put(*update.save(transaction))
        repeated += update.repeated
    writer.finish()
    return repeated


class SlotAssignment:
    """Finds the slots of some distinct keys, and at once enters the new keys in the directory."""

    def __init__(self, transaction: Transaction, keys: Sequence[str]) -> None:
        self._transaction = transaction
        self._first_unused = transaction.slot_count
        self._reused: list[int] = []
        self.slots = transaction.slots_of(keys, self._allocate)
        self.texts = PackedBytes.of(list(map(str.encode, keys)))
        self._is_new = (self.slots >= self._first_unused) | np.isin(self.slots, self._reused)

    def records(self, codes: Integers) -> SlotRecords:
        """Load the records of the keys with these indices, whose slots must ascend.

        A new key gets a free record.
        """
        slots, is_stored = self.slots[codes], ~self._is_new[codes]
        packed = self._transaction.packed_records(slots[slots < self._first_unused])
        if unused := len(slots) - len(packed):
            packed = PackedBytes.joined(packed, SlotRecords.free(np.full(unused, NO_CELL)).encode())
        records = self._transaction.decoded(packed)
        if records.texts[is_stored] != self.texts[codes[is_stored]]:
            raise DamageError("a key leads to the record of another")
        return records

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
    delete_totals(transaction, slots, records)
    transaction.table("signatures").delete_many(number_keys(records.cells[records.large]))
    return SlotRecords.free(records.cells, links)


class GroupUpdate:
    """Adds events to a group of keys in three steps: load, compute and save.

    Only loading and saving touch the transaction, so `compute` may run in another thread.
    """

    def __init__(
        self,
        transaction: Transaction,
        slots: Integers,
        keys: PackedBytes,
        records: SlotRecords,
        events: Bags,
        merged_signatures: Mapping[int, Floats],
    ) -> None:
        """Load the signatures and the buckets of totals that the events need.

        The slots must ascend. `merged_signatures` maps a key's index in the group to a signature
        that is to be merged into the key's own.
        """
        self._params = transaction.params
        self._slots, self._keys, self._old = slots, keys, records
        self._events, self._merged_in = events, merged_signatures
        self._buckets, self._bucketed = records.buckets, records.bucketed
        self._signatures = transaction.large_signatures(records)
        self._signatures_to_save = np.empty(0, np.int64)  # as indices of keys
        self._addresses = np.empty(0, np.int64)  # of the buckets that are loaded, and then saved
        self._new_totals: PackedBytes | None = None
        # The stored entries: those in the records, and then any in the loaded buckets.
        self._loaded = [records.inline]
        if self._buckets.any():
            self._addresses = touched_buckets(events, self._buckets, self._bucketed)
            self._loaded.append(TotalsTable(transaction, slots).load(self._addresses))
            if (sizes_of(self._loaded[-1]) > self._bucketed).any():
                raise DamageError("a key has more totals than its record says")
        self.repeated = 0

    def compute(self, threads: int = 1) -> Self:
        """Compute the keys' new records, signatures, totals and fingerprint rows."""
        old = self._old
        merged = combine_bags([*self._loaded, self._events]).reduced(self._params.repeats)
        elements_before = sum(map(count_elements, self._loaded))
        events = int(np.count_nonzero(self._events.weights))
        self.repeated = elements_before + events - count_elements(merged)

        large = old.large | (sizes_of(merged) > small_limit(self._params))
        large[list(self._merged_in)] = True
        if self._params.repeats == "sum" and large.any():
            self._distribute_totals(mask_bags(merged, large))
        kinds, inline = np.where(large, LARGE, SMALL), mask_bags(merged, ~large)
        cells = old.cells.copy()
        self._new = SlotRecords(kinds, cells, self._buckets, self._bucketed, self._keys, inline)
        self._changed = (kinds != old.kinds) | bags_differ(inline, old.inline)
        # A small key's signature is not stored, so only its fingerprint rows are computed.
        self._rows = mask_bags(inline, self._changed).rows(self._params, threads)
        if large.any():
            self._lower_signatures(select_bags(merged, large), threads)
        self._changed |= (self._bucketed != old.bucketed) | (self._buckets != old.buckets)
        return self

    def save(self, transaction: Transaction) -> tuple[Integers, PackedBytes, Words]:
        """Save the totals and signatures. Return the changed slots with their records and rows."""
        if self._new_totals:
            keys = bucket_keys(self._slots, self._addresses)
            transaction.table("totals").put_many(keys, self._new_totals)
        if len(self._signatures_to_save):
            self._save_signatures(transaction)
        records, changed = self._new.encode(), self._changed
        if changed.all():
            return self._slots, records, self._rows
        return self._slots[changed], records[changed], self._rows[:, changed]

    def _lower_signatures(self, bags: Bags, threads: int) -> None:
        """Compute the new signatures and rows of the large keys, given a bag for each."""
        # Totals only grow, so in a sum store too the new signature is the old one, lowered.
        rows = np.flatnonzero(self._new.large)
        was_large, before = self._old.large[rows], self._signatures
        signatures = np.full((len(rows), self._params.size), np.inf)
        signatures[was_large] = before
        if self._merged_in:
            targets = rows.searchsorted(list(self._merged_in))
            signatures[targets] = np.minimum(signatures[targets], list(self._merged_in.values()))
        bags.lower(self._params, signatures, threads)
        self._rows[:, rows] = make_rows(signatures)
        self._changed[rows[was_large]] = (signatures[was_large] != before).any(axis=1)
        changed = self._changed[rows]
        self._signatures_to_save, self._signatures = rows[changed], signatures[changed]

    def _distribute_totals(self, totals: Bags) -> None:
        """Grow each large key's hash table as needed, and put its new totals into their buckets."""
        was_large = self._old.large
        most = buckets_for(self._bucketed + sizes_of(self._events))
        self._bucketed = self._bucketed + sizes_of(totals) - sizes_of(self._loaded[-1]) * was_large
        buckets = buckets_for(self._bucketed)
        # One event may add several entries, but buckets were loaded only for the splits that one
        # entry for each event would cause. Any further splits wait for the key's next update.
        buckets = np.where(was_large, np.minimum(buckets, most), buckets)
        buckets = np.maximum(buckets, self._buckets)
        self._addresses, self._new_totals = distribute_totals(
            totals, self._addresses, self._buckets, buckets
        )
        self._buckets = buckets

    def _save_signatures(self, transaction: Transaction) -> None:
        """Store the changed signatures, giving a cell to each slot that has never had one."""
        head, cells, rows = transaction.head, self._new.cells, self._signatures_to_save
        without_cell = rows[cells[rows] == NO_CELL]
        cells[without_cell] = head.cells + np.arange(len(without_cell))
        head.cells += len(without_cell)
        order = np.argsort(cells[rows])
        values = encode_signatures(self._signatures[order])
        transaction.table("signatures").put_many(number_keys(cells[rows][order]), values)
