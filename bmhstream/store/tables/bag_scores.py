"""Scores stored bags exactly against one query.

The buckets of totals go to C as they are stored. It sorts only the few bags that may reach the
cutoff (see csrc/bmh_query.h), and only their keys are decoded.
"""

from collections.abc import Iterator

import numpy as np

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.query import ENTRY_BYTES, QueryBag
from bmhstream.bags import offsets_of, ranges, sorted_unique
from bmhstream.search.key_source import ScoredBags
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.tables.linear_hashing import LOW_HALF, addresses_of, id_hashes
from bmhstream.store.tables.record_formats import SlotRecords
from bmhstream.store.tables.stored_sketches import keys_per_group, which_held
from bmhstream.store.tables.transaction import Transaction

# This many buckets are still in the processor's cache when they are scored.
_BUCKETS_AT_ONCE = 512


def scored_bags(
    transaction: Transaction, query: QueryBag, slots: Integers, cutoff: float
) -> Iterator[ScoredBags]:
    """Score the slots' bags in bounded groups. Of each, yield those that reach the cutoff."""
    for start in range(0, len(slots), step := keys_per_group(transaction)):
        group = slots[start : start + step]
        records = transaction.records(group)
        scores = _scores(transaction, query, group, records, cutoff)
        (rows,) = (scores >= cutoff if cutoff else scores > 0).nonzero()
        unheld = group[~which_held(transaction, records)]
        yield ScoredBags(group[rows], records.keys_at(rows), scores[rows], unheld)


def _scores(
    transaction: Transaction, query: QueryBag, slots: Integers, records: SlotRecords, cutoff: float
) -> Floats:
    """Return each record's score. One that is below the cutoff may be given as 0."""
    table, scores = transaction.table("totals"), np.empty(len(slots))
    counts, bucketed, inline = records.buckets, records.bucketed, records.inline
    # Containment needs no key's total. So of a far larger key, it reads only some buckets.
    most = 2 * len(query.ids) if query.by_containment else LOW_HALF
    is_partial = counts.max() > most
    for rows in _runs(np.minimum(counts, most)):
        if is_partial:
            numbers, firsts = _buckets_of_ids(slots[rows], counts[rows], query.ids)
        else:
            numbers, firsts = ranges(slots[rows] << 32, counts[rows]), offsets_of(counts[rows])
        buckets = table.get_numbered(numbers, 8)
        if np.count_nonzero(buckets.offsets & ENTRY_BYTES - 1):
            raise DamageError("an entry is cut off")
        offsets = buckets.offsets[firsts] // ENTRY_BYTES
        if not is_partial and np.count_nonzero(offsets[1:] - offsets[:-1] - bucketed[rows]):
            raise DamageError("a key has not as many totals as its record says")
        in_records = inline.offsets[rows.start : rows.stop + 1], inline.ids, inline.weights
        if not query.score(in_records, buckets.data, offsets, cutoff, scores[rows]):
            raise DamageError("a key's entries are out of range or out of order")
        del buckets  # so that the next run gets the same memory, which is in the cache
    return scores


def _runs(buckets: Integers) -> Iterator[slice]:
    """Cut keys with these numbers of buckets into runs. A larger key gets a run of its own."""
    running, first = offsets_of(buckets), 0
    while first < len(buckets):
        stop = int(running.searchsorted(running[first] + _BUCKETS_AT_ONCE, "right")) - 1
        yield slice(first, first := max(stop, first + 1))


def _buckets_of_ids(slots: Integers, counts: Integers, ids: Ids) -> tuple[Integers, Integers]:
    """Return the numbers of the buckets where keys would have these ids, and each key's first."""
    tables = np.flatnonzero(counts)
    hashes = np.tile(id_hashes(ids), len(tables))
    addresses = sorted_unique(addresses_of(tables.repeat(len(ids)), hashes, counts))
    firsts = addresses.searchsorted(np.arange(len(slots) + 1) << 32)
    return slots[addresses >> 32] << 32 | addresses & LOW_HALF, firsts
