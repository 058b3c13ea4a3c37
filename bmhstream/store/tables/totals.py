"""The totals of a sum store's large keys: a hash table for each, so an event rewrites a bucket."""

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.bag_algebra import mask_bags, offsets_of, sizes_of
from bmhstream.bags import Bags
from bmhstream.store.database.checksummed_table import Table, number_keys
from bmhstream.store.database.packed_bytes import PackedBytes
from bmhstream.store.database.store_failures import DamageError
from bmhstream.store.tables import linear_hashing
from bmhstream.store.tables.linear_hashing import LOW, addresses_of, buckets_of
from bmhstream.store.tables.slot_records import SlotRecords, decode_bags, encode_bags

ENTRIES_PER_BUCKET = 56
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_KEYS_AT_ONCE = 4096


def buckets_for(entries: Integers) -> Integers:
    return -(-entries // ENTRIES_PER_BUCKET)


def _hashes(ids: NDArray[np.uint64]) -> Integers:
    mixed = ids >> np.uint64(32)
    mixed ^= ids
    mixed *= _GOLDEN
    mixed >>= np.uint64(32)
    return mixed.view(np.int64)


def in_bucket_order(ids: NDArray[np.uint64], count: int) -> Integers:
    return np.argsort(buckets_of(np.zeros(len(ids), np.int64), _hashes(ids), np.array([count])))


class TotalsTable:
    """The tables are numbered by their place in `slots`."""

    def __init__(self, table: Table, slots: Integers) -> None:
        self._table = table
        self._slots = slots

    def load(self, addresses: Integers) -> Bags:
        """One bag for each slot, with the entries of its buckets among these."""
        buckets = decode_bags(self._table.get_many(self._keys(addresses)))
        firsts = np.searchsorted(addresses, np.arange(len(self._slots) + 1) << 32)
        return Bags(buckets.offsets[firsts], buckets.ids, buckets.weights)

    def save(self, addresses: Integers, values: PackedBytes) -> None:
        self._table.put_many(self._keys(addresses), values)

    def verify(self, records: SlotRecords) -> None:
        """Every entry has to be in the bucket where the next event for it will look."""
        addresses = every_address(records)
        buckets = decode_bags(self._table.get_many(self._keys(addresses)))
        stored_in = np.repeat(addresses, sizes_of(buckets))
        homes = addresses_of(stored_in >> 32, _hashes(buckets.ids), records.buckets)
        if not np.array_equal(homes, stored_in):
            raise DamageError("a total is in the wrong bucket")

    def delete(self, records: SlotRecords) -> None:
        addresses = every_address(records)
        for first in range(0, len(addresses), _KEYS_AT_ONCE):
            self._table.delete_many(self._keys(addresses[first : first + _KEYS_AT_ONCE]))

    def _keys(self, addresses: Integers) -> list[bytes]:
        return number_keys(self._slots[addresses >> 32] << 32 | addresses & LOW, width=8)


def touched_by(events: Bags, counts: Integers, entries: Integers) -> Integers:
    """The sorted addresses of the buckets that the events fall in, or may cause to be split."""
    events = mask_bags(events, counts > 0)
    most = np.maximum(buckets_for(entries + sizes_of(events)), counts)
    return linear_hashing.to_load(_tables(events), _hashes(events.ids), counts, most)


def spread(
    bags: Bags, loaded: Integers, counts: Integers, new_counts: Integers
) -> tuple[Integers, PackedBytes]:
    """Share the entries out among the buckets that were loaded and those that are new."""
    addresses = linear_hashing.to_save(loaded, counts, new_counts)
    tables, hashes, firsts = _tables(bags), _hashes(bags.ids), offsets_of(new_counts)
    if len(addresses) == firsts[-1]:  # every bucket, so there is no need to search
        codes = firsts[tables] + buckets_of(tables, hashes, new_counts)
    else:
        homes = addresses_of(tables, hashes, new_counts)
        codes = addresses.searchsorted(homes)
        if not np.array_equal(addresses.take(codes, mode="clip"), homes):
            raise DamageError("a total is in the wrong bucket")
    return addresses, encode_bags(Bags.group(codes, len(addresses), bags.ids, bags.weights))


def every_address(records: SlotRecords) -> Integers:
    return linear_hashing.every_address(records.buckets)


def _tables(bags: Bags) -> Integers:
    return np.repeat(np.arange(len(bags)), sizes_of(bags))
