"""The banded LSH index: for each band, a hash table from the band's hash to slots.

The tables grow by linear hashing, a bucket at a time, and every bucket is stored even if empty, so
that damage cannot pass for a miss. An entry is one word: a band's hash above a slot.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import Counts, Words
from bmhstream.search.banding import Banding, choose_banding, needed_matches
from bmhstream.search.groups import distinct, large_array
from bmhstream.store.failures import DamageError
from bmhstream.store.packing import shaped
from bmhstream.store.rows import Rows
from bmhstream.store.table import number_keys
from bmhstream.store.transaction import Transaction

_META = "index"
_SLOTS_PER_BUCKET = 64
_LOW = 2**32 - 1


class Layout(NamedTuple):
    threshold: float
    bands: int
    width: int
    buckets: int  # of each band


def layout_of(transaction: Transaction) -> Layout | None:
    stored = transaction.get_meta(_META)
    if stored is None:
        return None
    layout = Layout(*shaped(stored, float, int, int, int))
    fits = 0 < layout.width <= layout.bands * layout.width <= transaction.params.size
    if not (fits and 0 < layout.threshold <= 1):
        raise DamageError("its index's bands do not fit its signatures")
    if not 0 < layout.buckets <= _buckets_for(transaction.slot_count):
        raise DamageError("its index's buckets do not fit its keys")
    return layout


def build(transaction: Transaction, threshold: float) -> None:
    drop(transaction)
    banding = choose_banding(transaction.params.size, threshold)
    layout = Layout(threshold, *banding, _buckets_for(transaction.slot_count))
    table = transaction.table("bands")
    for keys, values in _all_buckets(transaction, layout):
        table.put_many(keys, values)
    transaction.put_meta(_META, list(layout))


def drop(transaction: Transaction) -> None:
    transaction.raw.drop(transaction.bands, delete=False)
    transaction.put_meta(_META, None)


def candidates(transaction: Transaction, query: Floats, needed: int) -> Integers | None:
    """The slots that agree with the query in a band; None if the index cannot serve it."""
    layout = layout_of(transaction)
    if layout is None or needed < needed_matches(len(query), layout.threshold):
        return None
    rows = search.make_rows(query[None])
    hashes = search.hash_bands(rows, len(query), layout.bands, layout.width)[0]
    addresses = _addresses(np.arange(layout.bands), hashes, layout.buckets)
    bands, entries = _load(transaction, addresses)
    return distinct((entries[entries >> 32 == hashes[bands]] & _LOW).astype(np.int64))


def update(transaction: Transaction, slots: Integers, old_rows: Words, new_rows: Words) -> None:
    layout = layout_of(transaction)
    if layout is None:
        return
    old, new = (
        search.hash_bands(rows, transaction.params.size, layout.bands, layout.width)
        for rows in (old_rows, new_rows)
    )
    gone_bands, gone = _entries(slots, old, (old != new) & (old != 0))
    added_bands, added = _entries(slots, new, (old != new) & (new != 0))
    buckets = max(layout.buckets, _buckets_for(int(slots[-1]) + 1))
    every_band, fresh = np.arange(layout.bands)[:, None], np.arange(layout.buckets, buckets)
    # A fresh bucket takes over part of the one that its own number has led to so far.
    touched = [(gone_bands, gone >> 32), (added_bands, added >> 32), (every_band, fresh)]
    stored = distinct(*(_addresses(*each, layout.buckets).ravel() for each in touched))

    bands, entries = _load(transaction, stored)
    stays = ~np.isin(_slots_under(bands, entries), _slots_under(gone_bands, gone), kind="sort")
    bands = np.concatenate([bands[stays], added_bands])
    entries = np.concatenate([entries[stays], added])
    written = distinct(stored, (every_band << 32 | fresh).ravel())
    values = _bucket_values(written, _addresses(bands, entries >> 32, buckets), entries)
    transaction.table("bands").put_many(number_keys(written, 8), values)
    if buckets != layout.buckets:
        transaction.put_meta(_META, list(layout._replace(buckets=buckets)))


def check(transaction: Transaction) -> None:
    """That the index is exactly the one that the rows give."""
    layout, table = layout_of(transaction), transaction.table("bands")
    expected = 0
    for keys, values in _all_buckets(transaction, layout) if layout else ():
        if table.get_many(keys) != values:
            raise DamageError("its index does not agree with its signatures; build it again")
        expected += len(keys)
    if sum(1 for _ in table.verified_keys()) != expected:
        raise DamageError("its bands table has stray values")


def band_hashes(transaction: Transaction, banding: Banding) -> Counts:
    """Of every slot, as `hashes[band, slot]`; 0 for an empty or deleted key."""
    size, count, rows = transaction.params.size, transaction.slot_count, Rows(transaction)
    hashes = large_array((banding.bands, count), np.uint32)
    for start in range(0, count, step := search.COMPONENTS_AT_ONCE // size):
        some = rows.read(np.arange(start, min(start + step, count)))
        hashes[:, start : start + step] = search.hash_bands(some, size, *banding).T
    return hashes


def _all_buckets(
    transaction: Transaction, layout: Layout
) -> Iterator[tuple[list[bytes], list[bytes]]]:
    for band, hashes in enumerate(band_hashes(transaction, Banding(layout.bands, layout.width))):
        _, entries = _entries(np.arange(len(hashes)), hashes[:, None], hashes[:, None] != 0)
        addresses = band << 32 | np.arange(layout.buckets)
        homes = _addresses(np.array(band), entries >> 32, layout.buckets)
        yield number_keys(addresses, 8), _bucket_values(addresses, homes, entries)


def _buckets_for(slots: int) -> int:
    return slots // _SLOTS_PER_BUCKET + 1


def _addresses(bands: Integers, hashes: Counts | Words | Integers, buckets: int) -> Integers:
    """The band above the bucket: the hash's low bits, or one fewer if that bucket is to come."""
    half = 1 << buckets.bit_length() - 1
    bucket = hashes.astype(np.int64) & 2 * half - 1
    addresses: Integers = bands << 32 | np.where(bucket < buckets, bucket, bucket - half)
    return addresses


def _entries(slots: Integers, hashes: Counts, chosen: NDArray[np.bool_]) -> tuple[Integers, Words]:
    rows, bands = np.nonzero(chosen)
    return bands, hashes[chosen].astype(np.uint64) << 32 | slots[rows].astype(np.uint64)


def _slots_under(tags: Integers, entries: Words) -> Integers:
    """One word for each entry: its band or bucket above its slot."""
    tagged: Integers = tags << 32 | (entries & _LOW).astype(np.int64)
    return tagged


def _load(transaction: Transaction, addresses: Integers) -> tuple[Integers, Words]:
    values = transaction.table("bands").get_many(number_keys(addresses, 8))
    counts, spare = np.divmod(np.fromiter(map(len, values), np.int64, len(values)), 8)
    if spare.any():
        raise DamageError("an entry of its index is cut off")
    return np.repeat(addresses >> 32, counts), np.frombuffer(b"".join(values), "<u8")


def _bucket_values(addresses: Integers, homes: Integers, entries: Words) -> list[bytes]:
    """For each of the ascending addresses, the entries whose home it is, by slot."""
    order = np.argsort(_slots_under(addresses.searchsorted(homes), entries))
    data = entries[order].astype("<u8").tobytes()
    bounds = [*(8 * homes[order].searchsorted(addresses)).tolist(), len(data)]
    return [data[start:stop] for start, stop in pairwise(bounds)]
