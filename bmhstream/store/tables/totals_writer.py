"""Writes the totals of a sum store's large keys, which stored_sketches.py reads."""

import numpy as np

from bmhstream._core import Ids, Integers
from bmhstream.bags import Bags, mask_bags, offsets_of, sizes_of
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes
from bmhstream.store.tables.linear_hashing import (
    addresses_of,
    addresses_to_load,
    addresses_to_save,
    bucket_keys,
    buckets_of,
    every_address,
    id_hashes,
)
from bmhstream.store.tables.record_formats import SlotRecords, encode_bags
from bmhstream.store.tables.stored_sketches import ENTRIES_PER_BUCKET
from bmhstream.store.tables.transaction import Transaction

_DELETIONS_AT_ONCE = 4096


def delete_totals(transaction: Transaction, slots: Integers, records: SlotRecords) -> None:
    table, addresses = transaction.table("totals"), every_address(records.buckets)
    for first in range(0, len(addresses), _DELETIONS_AT_ONCE):
        table.delete_many(bucket_keys(slots, addresses[first : first + _DELETIONS_AT_ONCE]))


def buckets_for(entries: Integers) -> Integers:
    return -(-entries // ENTRIES_PER_BUCKET)


def in_bucket_order(ids: Ids, count: int) -> Integers:
    """Return the indices that sort the ids by their bucket in a hash table of `count` buckets."""
    return np.argsort(buckets_of(np.zeros(len(ids), np.int64), id_hashes(ids), np.array([count])))


def touched_buckets(events: Bags, counts: Integers, entries: Integers) -> Integers:
    """Return the sorted addresses of the buckets that the events fall in, or may cause to split.

    `counts` and `entries` say how many buckets and entries each key has so far.
    """
    events = mask_bags(events, counts > 0)
    most = np.maximum(buckets_for(entries + sizes_of(events)), counts)
    return addresses_to_load(_bag_numbers(events), id_hashes(events.ids), counts, most)


def distribute_totals(
    bags: Bags, loaded: Integers, counts: Integers, new_counts: Integers
) -> tuple[Integers, PackedBytes]:
    """Put the entries into the loaded and the new buckets. Return their addresses and values."""
    addresses = addresses_to_save(loaded, counts, new_counts)
    tables, hashes, firsts = _bag_numbers(bags), id_hashes(bags.ids), offsets_of(new_counts)
    if len(addresses) == firsts[-1]:  # every bucket, so there is no need to search
        codes = firsts[tables] + buckets_of(tables, hashes, new_counts)
    else:
        targets = addresses_of(tables, hashes, new_counts)
        codes = addresses.searchsorted(targets)
        if not np.array_equal(addresses.take(codes, mode="clip"), targets):
            raise DamageError("a total is in the wrong bucket")
    return addresses, encode_bags(Bags.group(codes, len(addresses), bags.ids, bags.weights))


def _bag_numbers(bags: Bags) -> Integers:
    """Return the number of each entry's bag."""
    return np.repeat(np.arange(len(bags)), sizes_of(bags))
