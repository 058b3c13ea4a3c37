"""Hash tables that grow a bucket at a time, each new one split off from one other.

Many tables are handled at once: table `i` has `counts[i]` buckets. An address is a table's number
in the high half and a bucket's in the low.
"""

import numpy as np

from bmhstream._core import Integers
from bmhstream.bags import ranges, sorted_unique

LOW = 2**32 - 1


def buckets_of(tables: Integers, hashes: Integers, counts: Integers) -> Integers:
    """A hash's low bits, or one fewer if that bucket is yet to be split off."""
    masks = ((1 << np.frexp(np.maximum(counts - 1, 0))[1].astype(np.int64)) - 1)[tables]
    buckets: Integers = hashes & masks
    buckets &= masks >> (buckets >= counts[tables])
    return buckets


def addresses_of(tables: Integers, hashes: Integers, counts: Integers) -> Integers:
    return tables << 32 | buckets_of(tables, hashes, counts)


def every_address(counts: Integers) -> Integers:
    return _added(np.zeros_like(counts), counts)


def to_load(tables: Integers, hashes: Integers, counts: Integers, new_counts: Integers) -> Integers:
    """In order, the buckets that the hashes fall in, and those that growth splits."""
    # A new bucket takes over part of the one that its own number has led to so far.
    new = _added(counts, new_counts)
    return sorted_unique(
        addresses_of(tables, hashes, counts), addresses_of(new >> 32, new & LOW, counts)
    )


def to_save(loaded: Integers, counts: Integers, new_counts: Integers) -> Integers:
    return sorted_unique(loaded, _added(counts, new_counts))


def _added(counts: Integers, new_counts: Integers) -> Integers:
    return ranges((np.arange(len(counts)) << 32) + counts, new_counts - counts)
