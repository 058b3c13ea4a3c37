"""The totals of a sum store's large keys, spread over buckets by linear hashing.

An event rewrites one bucket. A key gains buckets one at a time, each split off from one other.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.store.bag_algebra import Numbers, emptied, offsets_of, ranges, sizes_of
from bmhstream.store.failures import DamageError
from bmhstream.store.records import Record, decode_bags, encode_bags
from bmhstream.store.table import Table, number_keys

ENTRIES_PER_BUCKET = 56
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_KEYS_AT_ONCE = 4096


def buckets_for(entries: Numbers) -> Numbers:
    return -(-entries // ENTRIES_PER_BUCKET)


def hashes_of(ids: NDArray[np.uint64]) -> Numbers:
    mixed = ids >> np.uint64(32)
    mixed ^= ids
    mixed *= _GOLDEN
    mixed >>= np.uint64(32)
    return mixed.view(np.int64)


def buckets_of(hashes: Numbers, counts: Numbers, sizes: Numbers) -> Numbers:
    """The bucket of each hash, where the next `sizes[i]` hashes go to one of `counts[i]`."""
    masks = np.repeat((1 << np.frexp(np.maximum(counts - 1, 0))[1].astype(np.int64)) - 1, sizes)
    buckets: Numbers = hashes & masks
    masks >>= buckets >= np.repeat(counts, sizes)  # a bucket yet to be split off: its source
    buckets &= masks
    return buckets


def in_bucket_order(ids: NDArray[np.uint64], count: int) -> Numbers:
    return np.argsort(buckets_of(hashes_of(ids), np.array([count]), np.array([len(ids)])))


class Totals:
    """An address is a row of `slots` in the high half, and a bucket of that slot in the low."""

    def __init__(self, table: Table, slots: Numbers) -> None:
        self._table = table
        self._slots = slots

    def load(self, addresses: Numbers) -> Bags:
        """One bag for each slot, with the entries of its buckets among these."""
        buckets = decode_bags(self._table.get_many(self._keys(addresses)))
        firsts = np.searchsorted(addresses, np.arange(len(self._slots) + 1) << 32)
        return Bags(buckets.offsets[firsts], buckets.ids, buckets.weights)

    def save(self, addresses: Numbers, values: list[bytes]) -> None:
        self._table.put_many(self._keys(addresses), values)

    def verify(self, records: Sequence[Record]) -> None:
        """Every entry has to be in the bucket where the next event for it will look."""
        addresses = every_address(records)
        buckets = decode_bags(self._table.get_many(self._keys(addresses)))
        counts = np.array([record.buckets for record in records], np.int64)
        sizes = sizes_of(buckets)
        found = buckets_of(hashes_of(buckets.ids), counts[addresses >> 32], sizes)
        if not np.array_equal(found, np.repeat(addresses & 0xFFFFFFFF, sizes)):
            raise DamageError("a total is in the wrong bucket")

    def delete(self, records: Sequence[Record]) -> None:
        addresses = every_address(records)
        for first in range(0, len(addresses), _KEYS_AT_ONCE):
            for key in self._keys(addresses[first : first + _KEYS_AT_ONCE]):
                self._table.delete(key)

    def _keys(self, addresses: Numbers) -> list[bytes]:
        return number_keys(self._slots[addresses >> 32] << 32 | addresses & 0xFFFFFFFF, width=8)


def touched_by(events: Bags, counts: Numbers, entries: Numbers) -> Numbers:
    """The sorted addresses of the buckets that the events fall in, or may cause to be split."""
    events = emptied(events, counts > 0)
    sizes = sizes_of(events)
    added = np.maximum(buckets_for(entries + sizes) - counts, 0)
    hit = _addresses(hashes_of(events.ids), counts, sizes)
    split = _addresses(ranges(counts, added), counts, added)
    addresses = np.sort(np.concatenate([hit, split]))
    return addresses[np.diff(addresses, prepend=-1) > 0]


def spread(
    bags: Bags, loaded: Numbers, counts: Numbers, new_counts: Numbers
) -> tuple[Numbers, list[bytes]]:
    """Share the entries out among the buckets that were loaded and those that are new."""
    fresh = ranges((np.arange(len(counts)) << 32) + counts, new_counts - counts)
    addresses = np.sort(np.concatenate([loaded, fresh]))
    hashes, sizes, firsts = hashes_of(bags.ids), sizes_of(bags), offsets_of(new_counts)
    if len(addresses) == firsts[-1]:  # every bucket, so there is no need to search
        codes = buckets_of(hashes, new_counts, sizes) + np.repeat(firsts[:-1], sizes)
    else:
        codes = np.searchsorted(addresses, _addresses(hashes, new_counts, sizes))
    return addresses, encode_bags(Bags.group(codes, len(addresses), bags.ids, bags.weights))


def every_address(records: Sequence[Record]) -> Numbers:
    counts = np.array([record.buckets for record in records], np.int64)
    return ranges(np.arange(len(records)) << 32, counts)


def _addresses(hashes: Numbers, counts: Numbers, sizes: Numbers) -> Numbers:
    addresses = buckets_of(hashes, counts, sizes)
    addresses |= np.repeat(np.arange(len(counts)) << 32, sizes)
    return addresses
