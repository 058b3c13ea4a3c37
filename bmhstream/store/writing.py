"""A batch's changes into the tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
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
    buckets_for,
    in_bucket_order,
    keys_per_group,
    spread,
    touched_by,
)
from bmhstream.store.tables.transaction import META_TABLE, Transaction
from bmhstream.store.tables.write_log import writer_for
from bmhstream.tasks import map_ahead, thread_count

__all__ = ["Changes", "add", "delete", "replace"]


# Gives slots to new keys and takes them back from deleted ones.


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


# Adds events to a group of keys in three steps: load, compute and save.
#
# Only the first and the last touch the transaction, so the middle one may run in another thread.


class GroupUpdate:
    def __init__(
        self,
        transaction: Transaction,
        slots: Integers,
        keys: PackedBytes,
        records: SlotRecords,
        events: Bags,
        floors: Mapping[int, NDArray[np.float64]],
    ) -> None:
        """Load. Slots ascend, and `floors` holds by row the signatures that are merged in."""
        self._params = transaction.params
        self._slots, self._keys, self._old = slots, keys, records
        self._events, self._floors = events, floors
        self._buckets, self._bucketed = records.buckets, records.bucketed
        self._signatures = transaction.large_signatures(records)
        self._signed = np.empty(0, np.int64)  # the rows whose signatures are to be saved
        self._held = [records.inline]
        self._addresses = np.empty(0, np.int64)
        if self._buckets.any():
            self._addresses = touched_by(events, self._buckets, self._bucketed)
            self._held.append(TotalsTable(transaction.table("totals"), slots).load(self._addresses))
            if (sizes_of(self._held[-1]) > self._bucketed).any():
                raise DamageError("a key has more totals than its record says")
        self._totals: PackedBytes | None = None
        self.repeated = 0

    def compute(self, threads: int = 1) -> Self:
        old, merged = (
            self._old,
            combine_bags([*self._held, self._events]).reduced(self._params.repeats),
        )
        elements_before = sum(map(count_elements, self._held))
        events = int(np.count_nonzero(self._events.weights))
        self.repeated = elements_before + events - count_elements(merged)

        large = old.large | (sizes_of(merged) > small_limit(self._params))
        large[list(self._floors)] = True
        if self._params.repeats == "sum" and large.any():
            self._spread(mask_bags(merged, large))
        kinds, inline = np.where(large, LARGE, SMALL), mask_bags(merged, ~large)
        cells = old.cells.copy()
        self._new = SlotRecords(kinds, cells, self._buckets, self._bucketed, self._keys, inline)
        self._changed = (kinds != old.kinds) | bags_differ(inline, old.inline)
        # Only a large key's signature is kept. Of a small one, the rows are all that is wanted.
        self._rows = mask_bags(inline, self._changed).rows(self._params, threads)
        if large.any():
            self._lower(select_bags(merged, large), threads)
        self._changed |= (self._bucketed != old.bucketed) | (self._buckets != old.buckets)
        return self

    def save(self, transaction: Transaction) -> tuple[Integers, PackedBytes, Words]:
        """Return the slots that have changed, and the records and rows that they are to have."""
        if self._totals:
            TotalsTable(transaction.table("totals"), self._slots).save(
                self._addresses, self._totals
            )
        if len(self._signed):
            self._save_signatures(transaction)
        records, changed = self._new.encode(), self._changed
        if changed.all():
            return self._slots, records, self._rows
        return self._slots[changed], records[changed], self._rows[:, changed]

    def _lower(self, bags: Bags, threads: int) -> None:
        # Totals only grow, so in a sum store too the new signature is the old one, lowered.
        rows = np.flatnonzero(self._new.large)
        stored, before = self._old.large[rows], self._signatures
        signatures = np.full((len(rows), self._params.size), np.inf)
        signatures[stored] = before
        if self._floors:
            merged_in = rows.searchsorted(list(self._floors))
            signatures[merged_in] = np.minimum(signatures[merged_in], list(self._floors.values()))
        bags.lower(self._params, signatures, threads)
        self._rows[:, rows] = make_rows(signatures)
        self._changed[rows[stored]] = (signatures[stored] != before).any(axis=1)
        self._signed, self._signatures = rows[self._changed[rows]], signatures[self._changed[rows]]

    def _spread(self, totals: Bags) -> None:
        was_large = self._old.large
        most = buckets_for(self._bucketed + sizes_of(self._events))
        self._bucketed = self._bucketed + sizes_of(totals) - sizes_of(self._held[-1]) * was_large
        buckets = buckets_for(self._bucketed)
        # An event may add several entries, but only the splits that it was expected to cause have
        # their buckets loaded. The others are made next time.
        buckets = np.where(was_large, np.minimum(buckets, most), buckets)
        buckets = np.maximum(buckets, self._buckets)
        self._addresses, self._totals = spread(totals, self._addresses, self._buckets, buckets)
        self._buckets = buckets

    def _save_signatures(self, transaction: Transaction) -> None:
        head, cells, rows = transaction.head, self._new.cells, self._signed
        homeless = rows[cells[rows] == NO_CELL]
        cells[homeless] = head.cells + np.arange(len(homeless))
        head.cells += len(homeless)
        order = np.argsort(cells[rows])
        values = encode_signatures(self._signatures[order])
        transaction.table("signatures").put_many(number_keys(cells[rows][order]), values)


# Changes the sketches of a store, in columns, a bounded group of keys at a time.


# A key whose events touch more totals than this takes them in rounds.
ROUND_ENTRIES = 2**19


class Written(NamedTuple):
    slots: Integers  # by code
    repeated: int  # how many entries have an element that is known to have been there


def add(transaction: Transaction, changes: Changes, anew: bool = False) -> Written:
    if not changes.keys:
        return Written(np.empty(0, np.int64), 0)
    transaction.head.version = new_token()
    assignment = SlotAssignment(transaction, changes.keys)
    huge: list[tuple[Integers, Bags]] = []
    updates = _updates(transaction, changes, assignment, anew, huge)
    repeated = _run(transaction, np.sort(assignment.slots), updates)
    repeated += sum(_add_in_rounds(transaction, *key) for key in huge)
    return Written(assignment.slots, repeated)


def replace(transaction: Transaction, changes: Changes) -> None:
    """Make the keys hold just these changes. Those that are stored keep their slots."""
    add(transaction, changes, anew=True)


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete those of the distinct keys that are stored, and return them."""
    slots = transaction.slots_of(keys)
    order = np.argsort(slots)[np.count_nonzero(slots < 0) :]
    if not len(order):
        return []
    head, slots, doomed = transaction.head, slots[order], [keys[row] for row in order.tolist()]
    transaction.names.remove(names_of(doomed))
    # The lowest slot is the first to be used again.
    links, head.free_slot = np.append(slots[1:], head.free_slot), int(slots[0])
    head.keys -= len(slots)
    head.version = new_token()
    with writer_for(transaction, slots) as writer:
        for start in range(0, len(slots), step := keys_per_group(transaction)):
            some = slice(start, start + step)
            records = transaction.records_of_keys(doomed[some], slots[some])
            blank = np.zeros((PLANES, len(records), row_words(head.params.size)), np.uint64)
            vacant = vacate(transaction, slots[some], records, links[some])
            writer.put(slots[some], vacant.encode(), blank)
    return doomed


def _updates(
    transaction: Transaction,
    changes: Changes,
    assignment: SlotAssignment,
    anew: bool,
    huge: list[tuple[Integers, Bags]],
) -> Iterator[GroupUpdate]:
    """The changes by group, in the order of slots. Keys that need rounds are left in `huge`."""
    order = np.argsort(assignment.slots)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    all_events = Bags.group(
        ranks[changes.codes], len(order), changes.ids, changes.weights, thread_count()
    )
    for start in range(0, len(order), step := keys_per_group(transaction)):
        codes, events = order[start : start + step], slice_bags(all_events, start, start + step)
        slots, records = assignment.slots[codes], assignment.records(codes)
        if anew:
            records = vacate(transaction, slots, records)
        touched = _touched_entries(records, events)
        for rows in bounded_runs(touched + sizes_of(events)):
            run = slice_bags(events, rows.start, rows.stop)
            if touched[rows.start] > ROUND_ENTRIES:
                huge.append((slots[rows], run))
                continue
            floors = {
                row: changes.signatures[code]
                for row, code in enumerate(codes[rows].tolist() if changes.signatures else ())
                if code in changes.signatures
            }
            keys = assignment.texts[codes[rows]]
            yield GroupUpdate(transaction, slots[rows], keys, records[rows], run, floors)


def _touched_entries(records: SlotRecords, events: Bags) -> Integers:
    """For each key, about how many of its stored totals share a bucket with an event."""
    touched: Integers = np.minimum(sizes_of(events), records.buckets) * ENTRIES_PER_BUCKET
    return touched


def _add_in_rounds(transaction: Transaction, slot: Integers, events: Bags) -> int:
    records = transaction.records(slot)
    rounds = int(_touched_entries(records, events)[0]) // ROUND_ENTRIES + 1
    repeated = 0
    for chosen in np.array_split(in_bucket_order(events.ids, int(records.buckets[0])), rounds):
        part = Bags(np.array([0, len(chosen)]), events.ids[chosen], events.weights[chosen])
        update = GroupUpdate(transaction, slot, records.texts, transaction.records(slot), part, {})
        repeated += _run(transaction, slot, iter([update]))
    return repeated


def _run(transaction: Transaction, slots: Integers, updates: Iterator[GroupUpdate]) -> int:
    """Other threads compute, without the GIL, while this one loads and saves."""
    threads, repeated = thread_count(), 0
    first = list(islice(updates, 2))
    computed: Iterator[GroupUpdate]
    if len(first) < 2 or threads == 1:
        computed = (update.compute(threads) for update in chain(first, updates))
    else:
        computed = map_ahead(GroupUpdate.compute, chain(first, updates), threads)
    with writer_for(transaction, slots) as writer:
        for update in computed:
            writer.put(*update.save(transaction))
            repeated += update.repeated
    return repeated


def prepare_large_commit(keys: Sized, ids: Sized, write: Callable[[Any], object]) -> None:
    """LMDB reuses the pages that a commit freed only after one more commit. A tiny one before a
    large one keeps the file to two copies of what large commits rewrite, rather than three."""
    if len(keys) >= 64 or len(ids) >= 2**14:
        write(partial(_rewrite_head, has_many_events=len(ids) >= 2**14))


def _rewrite_head(transaction: Transaction, has_many_events: bool) -> None:
    if has_many_events or not transaction.head.recent:  # commits that append free few pages
        transaction.table(META_TABLE).put(HEAD_KEY, transaction.head.encode())
