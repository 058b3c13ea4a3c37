"""Linear hashing: hash tables that grow a bucket at a time, by splitting one existing bucket.

The functions handle many hash tables at once: table `i` has `counts[i]` buckets, and is to grow to
`new_counts[i]`. A bucket's *address* has the table's number in its high 32 bits, and the bucket's
number in its low 32.
"""

import numpy as np

from bmhstream._core import Ids, Integers
from bmhstream.bags import ranges, sorted_unique

LOW_HALF = 2**32 - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def id_hashes(ids: Ids) -> Integers:
    """Return the hashes that place these element ids in a key's hash table of totals."""
    mixed = ids >> np.uint64(32)
    mixed ^= ids
    mixed *= _GOLDEN
    mixed >>= np.uint64(32)
    return mixed.view(np.int64)


def bucket_numbers(slots: Integers, addresses: Integers) -> Integers:
    """Return the buckets' numbers in the table `totals`. Hash table `i` is that of `slots[i]`."""
    numbers: Integers = slots[addresses >> 32] << 32 | addresses & LOW_HALF
    return numbers


def buckets_of(tables: Integers, hashes: Integers, counts: Integers) -> Integers:
    """Return each hash's bucket: its low bits, less the top one if that bucket does not exist."""
    masks = ((1 << np.frexp(np.maximum(counts - 1, 0))[1].astype(np.int64)) - 1)[tables]
    buckets: Integers = hashes & masks
    buckets &= masks >> (buckets >= counts[tables])
    return buckets


def addresses_of(tables: Integers, hashes: Integers, counts: Integers) -> Integers:
    return tables << 32 | buckets_of(tables, hashes, counts)


def every_address(counts: Integers) -> Integers:
    return _new_addresses(np.zeros_like(counts), counts)


def addresses_to_load(
    tables: Integers, hashes: Integers, counts: Integers, new_counts: Integers
) -> Integers:
    """Return the sorted addresses of the buckets that the hashes fall in or that growth splits."""
    # A new bucket is split off from the bucket that its number, taken as a hash, falls in so far.
    new = _new_addresses(counts, new_counts)
    return sorted_unique(
        addresses_of(tables, hashes, counts), addresses_of(new >> 32, new & LOW_HALF, counts)
    )


def addresses_to_save(loaded: Integers, counts: Integers, new_counts: Integers) -> Integers:
    """Return the sorted addresses of the loaded buckets and of those that growth adds."""
    return sorted_unique(loaded, _new_addresses(counts, new_counts))


def _new_addresses(counts: Integers, new_counts: Integers) -> Integers:
    return ranges((np.arange(len(counts)) << 32) + counts, new_counts - counts)
