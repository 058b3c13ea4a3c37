"""Reads keys' whole sketches, with the totals of a sum store.

A small key has its entries in its record. A large key has a stored signature and, in a sum store,
the total weight of each element. Those totals are in a hash table for each key (see
linear_hashing.py), so that an event rewrites one bucket and not the whole key.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from bmhstream._core import Floats, Integers, lower_bags, reduce_bags
from bmhstream.bags import Bags, combine_bags, sizes_of
from bmhstream.codec import Snapshot
from bmhstream.errors import UnknownKeyError
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.key_source import Flags, HeldBags
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import number_key
from bmhstream.store.tables.key_directory import PREFIX_BYTES
from bmhstream.store.tables.linear_hashing import (
    addresses_of,
    bucket_numbers,
    every_address,
    id_hashes,
)
from bmhstream.store.tables.record_formats import (
    LARGE,
    Record,
    SlotRecords,
    decode_bag,
    decode_bags,
    decode_signature,
)
from bmhstream.store.tables.transaction import Slots, Transaction

# Keys are handled in groups within these bounds, so that their arrays stay in the processor's
# cache and memory use stays flat.
_GROUP_ENTRIES = 2**17
_GROUP_COMPONENTS = 2**19
_WRONG_COUNT = "a key has not as many totals as its record says"


def keys_per_group(transaction: Transaction) -> int:
    return min(_GROUP_COMPONENTS // transaction.params.size, 4096)


def bounded_runs(entries: Integers) -> Iterator[slice]:
    """Cut a sequence of keys into slices that fit a group, given each key's number of entries.

    A key that alone has too many entries gets a slice of its own.
    """
    running = np.cumsum(entries)
    first = 0
    while first < len(running):
        done = running[first - 1] if first else 0
        stop = max(first + 1, int(np.searchsorted(running, done + _GROUP_ENTRIES)))
        yield slice(first, stop)
        first = stop


def bags_of(transaction: Transaction, slots: Slots, records: SlotRecords) -> Bags:
    """Return each key's entries, from its record or its totals."""
    if not records.buckets.any():
        return records.inline
    totals = TotalsTable(transaction, np.array(slots, np.int64))
    bucketed = totals.load(every_address(records.buckets))
    if not np.array_equal(sizes_of(bucketed), records.bucketed):
        raise DamageError(_WRONG_COUNT)
    return combine_bags([records.inline, bucketed]).reduced("sum")


def which_held(transaction: Transaction, records: SlotRecords) -> Flags:
    """Return whether the store has each key's elements and weights, and not only its signature."""
    return ~records.large | (transaction.params.repeats == "sum")


def held_bags(transaction: Transaction, slots: Integers) -> Iterator[HeldBags]:
    """Yield the slots' bags in bounded groups."""
    for start in range(0, len(slots), step := keys_per_group(transaction)):
        group = slots[start : start + step]
        records = transaction.records(group)
        for rows in bounded_runs(records.entry_counts):
            run = records[rows]
            bags = ExactBags.of(bags_of(transaction, group[rows], run), transaction.params)
            yield HeldBags(group[rows], run.keys, bags, which_held(transaction, run))


def snapshots(
    transaction: Transaction, keys: Sequence[str], slots: Sequence[int]
) -> Iterator[tuple[str, Snapshot]]:
    """Yield each key with its sketch's snapshot, given the keys' slots."""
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
    """Yield the keys that sort after `after`, in order and a group at a time, with their slots."""
    start: bytes | None = after.encode()[:PREFIX_BYTES]
    while start is not None:
        keys, slots, start = transaction.keys_from(start, keys_per_group(transaction))
        first = bisect_right(keys, after)
        yield keys[first:], slots[first:]


def known_slot(transaction: Transaction, key: str) -> int:
    """Return the key's slot, or raise `UnknownKeyError`."""
    slot = transaction.slot_of(key)
    if slot is None:
        raise UnknownKeyError(key)
    return slot


def slot_and_signature(transaction: Transaction, key: str) -> tuple[int, Floats]:
    """Return a key's slot and its signature: read for a large key, and computed for a small one."""
    slot, record = _slot_and_record(transaction, key)
    if record.kind == LARGE:
        return slot, _stored_signature(transaction, record)
    ids, weights = decode_bag(record.entries)
    signature = np.full(transaction.params.size, np.inf)
    lower_bags(np.array([0, len(ids)]), ids, weights, transaction.params, signature[None])
    return slot, signature


def snapshot_of(transaction: Transaction, key: str) -> Snapshot:
    """Return the snapshot of one key's sketch, as `snapshots` does for many."""
    slot, record = _slot_and_record(transaction, key)
    signature = _stored_signature(transaction, record) if record.kind == LARGE else None
    if not record.buckets:
        return Snapshot(transaction.params, signature, *decode_bag(record.entries))
    transaction.check_totals(record.number)
    numbers = np.arange(slot << 32, (slot << 32) + record.buckets, dtype=np.uint64)
    buckets = decode_bags(transaction.table("totals").get_numbered(numbers, 8))
    ids, weights = buckets.ids, buckets.weights
    if len(ids) != record.number:
        raise DamageError(_WRONG_COUNT)
    reduce_bags(offsets := np.array([0, len(ids)]), ids, weights, sums=True)
    return Snapshot(transaction.params, signature, ids[: offsets[1]], weights[: offsets[1]])


def _slot_and_record(transaction: Transaction, key: str) -> tuple[int, Record]:
    slot = known_slot(transaction, key)
    record = transaction.record(slot)
    if record.text != key.encode():
        raise DamageError("a key leads to the record of another")
    return slot, record


def _stored_signature(transaction: Transaction, record: Record) -> Floats:
    value = transaction.table("signatures").get(number_key(record.cell))
    return decode_signature(value, transaction.params.size)


class TotalsTable:
    """The buckets of totals of some slots. In an address, hash table `i` is that of `slots[i]`."""

    def __init__(self, transaction: Transaction, slots: Integers) -> None:
        self._table = transaction.table("totals")
        self._slots = slots

    def load(self, addresses: Integers) -> Bags:
        """Return one bag for each slot, with the entries of the buckets at the sorted addresses."""
        buckets = self._buckets(addresses)
        firsts = np.searchsorted(addresses, np.arange(len(self._slots) + 1) << 32)
        return Bags(buckets.offsets[firsts], buckets.ids, buckets.weights)

    def verify(self, records: SlotRecords) -> None:
        """Check that every entry is in the bucket where the next event with its id will look."""
        addresses = every_address(records.buckets)
        buckets = self._buckets(addresses)
        stored_in = np.repeat(addresses, sizes_of(buckets))
        expected = addresses_of(stored_in >> 32, id_hashes(buckets.ids), records.buckets)
        if not np.array_equal(expected, stored_in):
            raise DamageError("a total is in the wrong bucket")

    def _buckets(self, addresses: Integers) -> Bags:
        return decode_bags(self._table.get_numbered(bucket_numbers(self._slots, addresses), 8))
