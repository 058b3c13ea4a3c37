"""The totals of a sum store's large keys, spread over buckets by linear hashing.

An event rewrites one bucket. A key gains buckets one at a time, each split off from one other.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.store.bag_algebra import Numbers, ranges, sizes_of
from bmhstream.store.failures import DamageError
from bmhstream.store.records import Record, decode_bags, encode_bags
from bmhstream.store.table import Table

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


class Totals:
    """An address is a row of `slots` in the high half, and a bucket of that slot in the low."""

    def __init__(self, table: Table, slots: Numbers) -> None:
        self._table = table
        self._slots = slots

    def touched(self, incoming: Bags, counts: Numbers, new_counts: Numbers) -> Numbers:
        """The sorted addresses of the buckets that `incoming` falls in, or that are to split."""
        added = (new_counts - counts) * (counts > 0)
        hit = _addresses(hashes_of(incoming.ids), counts, sizes_of(incoming))
        split = _addresses(ranges(counts, added), counts, added)
        addresses = np.sort(np.concatenate([hit, split]))
        return addresses[np.diff(addresses, prepend=-1) > 0]

    def load(self, addresses: Numbers) -> Bags:
        """One bag for each slot, with the entries of its buckets among these."""
        buckets = decode_bags(list(map(self._table.get, self._keys(addresses))))
        firsts = np.searchsorted(addresses, np.arange(len(self._slots) + 1) << 32)
        return Bags(buckets.offsets[firsts], buckets.ids, buckets.weights)

    def save(self, bags: Bags, loaded: Numbers, counts: Numbers, new_counts: Numbers) -> None:
        """Spread `bags` over the buckets that were loaded and those that are new."""
        added = new_counts - counts
        fresh = ranges((np.arange(len(counts)) << 32) + counts, added)
        addresses = np.sort(np.concatenate([loaded, fresh]))
        wanted = _addresses(hashes_of(bags.ids), new_counts, sizes_of(bags))
        codes = np.searchsorted(addresses, wanted)
        buckets = Bags.group(codes, len(addresses), bags.ids, bags.weights)
        put = self._table.put
        for key, value in zip(self._keys(addresses), encode_bags(buckets), strict=True):
            put(key, value)

    def verify(self, records: Sequence[Record]) -> None:
        """Every entry has to be in the bucket where the next event for it will look."""
        addresses = every_address(records)
        buckets = decode_bags(list(map(self._table.get, self._keys(addresses))))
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
        keys = self._slots[addresses >> 32] << 32 | addresses & 0xFFFFFFFF
        found: list[bytes] = keys.astype(">i8").view("V8").tolist()
        return found


def every_address(records: Sequence[Record]) -> Numbers:
    counts = np.array([record.buckets for record in records], np.int64)
    return ranges(np.arange(len(records)) << 32, counts)


def _addresses(hashes: Numbers, counts: Numbers, sizes: Numbers) -> Numbers:
    addresses = buckets_of(hashes, counts, sizes)
    addresses |= np.repeat(np.arange(len(counts)) << 32, sizes)
    return addresses
