"""Reads whole sketches, totals included."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from bmhstream._core import Floats, Ids, Integers
from bmhstream.bag_algebra import combine_bags, sizes_of
from bmhstream.bags import Bags
from bmhstream.codec import Snapshot
from bmhstream.errors import UnknownKeyError
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, HeldBags
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables.key_directory import PREFIX_BYTES
from bmhstream.store.tables.slot_records import SlotRecords
from bmhstream.store.tables.totals import ENTRIES_PER_BUCKET, TotalsTable, every_address, touched_by
from bmhstream.store.tables.transaction import Slots, Transaction

# A group's bounds, which keep its arrays in the processor's cache and the heap flat.
_GROUP_ENTRIES = 2**17
_GROUP_COMPONENTS = 2**19


def keys_per_group(transaction: Transaction) -> int:
    return min(_GROUP_COMPONENTS // transaction.params.size, 4096)


def bounded_runs(entries: Integers) -> Iterator[slice]:
    """Runs of keys whose entries fit a group. A key that alone has more is a run of its own."""
    running = np.cumsum(entries)
    first = 0
    while first < len(running):
        done = running[first - 1] if first else 0
        stop = max(first + 1, int(np.searchsorted(running, done + _GROUP_ENTRIES)))
        yield slice(first, stop)
        first = stop


def bags_of(
    transaction: Transaction, slots: Slots, records: SlotRecords, among: Ids | None = None
) -> Bags:
    """Each key's entries, wherever they are kept: all, or at least those `among` some ids."""
    if not records.buckets.any():
        return records.inline
    totals = TotalsTable(transaction.table("totals"), np.array(slots, np.int64))
    bucketed = totals.load(every_address(records) if among is None else _homes(among, records))
    if among is None and not np.array_equal(sizes_of(bucketed), records.bucketed):
        raise DamageError("a key has not as many totals as its record says")
    return combine_bags([records.inline, bucketed]).reduced("sum")


def which_held(transaction: Transaction, records: SlotRecords) -> Flags:
    """Whether the store has each key's elements and weights."""
    return ~records.large | (transaction.params.repeats == "sum")


def held_bags(
    transaction: Transaction, slots: Integers, among: Ids | None = None
) -> Iterator[HeldBags]:
    """The slots' bags, in bounded runs. Elements that are not `among` these may be left out."""
    for start in range(0, len(slots), step := keys_per_group(transaction)):
        group = slots[start : start + step]
        records = transaction.records(group)
        entries = read = records.entry_counts
        if among is not None:  # of a far larger key, only the buckets that they fall in
            read = np.minimum(entries, 2 * len(among) * ENTRIES_PER_BUCKET)
        for rows in bounded_runs(read):
            run, wanted = records[rows], among if (read[rows] < entries[rows]).any() else None
            bags = ExactBags.of(bags_of(transaction, group[rows], run, wanted), transaction.params)
            yield HeldBags(group[rows], run.keys, bags, which_held(transaction, run))


def snapshots(
    transaction: Transaction, keys: Sequence[str], slots: Sequence[int]
) -> Iterator[tuple[str, Snapshot]]:
    step = keys_per_group(transaction)
    for start in range(0, len(keys), step):
        some_slots = slots[start : start + step]
        records = transaction.records_of_keys(keys[start : start + step], some_slots)
        for rows in bounded_runs(records.bucketed):
            run = records[rows]
            bags = bags_of(transaction, some_slots[rows], run)
            signatures, offsets = transaction.stored_signatures(run), bags.offsets.tolist()
            for row, (key, is_large) in enumerate(zip(run.keys, run.large.tolist(), strict=True)):
                entries = slice(offsets[row], offsets[row + 1])
                signature = signatures[row] if is_large else None
                ids, weights = bags.ids[entries], bags.weights[entries]
                yield key, Snapshot(transaction.params, signature, ids, weights)


def key_runs(transaction: Transaction, after: str = "") -> Iterator[tuple[list[str], list[int]]]:
    """The keys that sort after `after`, in order, with their slots."""
    start: bytes | None = after.encode()[:PREFIX_BYTES]
    while start is not None:
        keys, slots, start = transaction.keys_from(start, keys_per_group(transaction))
        first = bisect_right(keys, after)
        yield keys[first:], slots[first:]


def known_slot(transaction: Transaction, key: str) -> int:
    slot = transaction.slot_of(key)
    if slot is None:
        raise UnknownKeyError(key)
    return slot


def slot_and_signature(transaction: Transaction, key: str) -> tuple[int, Floats]:
    slot = known_slot(transaction, key)
    return slot, transaction.signatures_of(transaction.records_of_keys([key], [slot])).reshape(-1)


def keys_and_signatures(
    transaction: Transaction, keys: list[str], slots: list[int]
) -> Iterable[tuple[str, Floats]]:
    return zip(
        keys, transaction.signatures_of(transaction.records_of_keys(keys, slots)), strict=True
    )


def _homes(ids: Ids, records: SlotRecords) -> Integers:
    """The addresses of the buckets in which each record would have these ids."""
    every = np.tile(ids, len(records))
    events = Bags(np.arange(len(records) + 1) * len(ids), every, np.ones(len(every)))
    return touched_by(events, records.buckets, np.zeros_like(records.buckets))
