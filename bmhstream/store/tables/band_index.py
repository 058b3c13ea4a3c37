"""The banded LSH index: for each band, a hash table from the band's hash to slots.

An entry is one 64-bit word, with a band's hash in the high half and a slot in the low half. Every
bucket is stored even if it is empty, so that damage cannot pass for a miss. The index covers the
rows in the main tables only; a query scans the write log as well.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Integers, search
from bmhstream._core.search import Counts, Words
from bmhstream.bags import offsets_of, ranges, sorted_unique
from bmhstream.estimates import fewest_matches
from bmhstream.scratch import large_array
from bmhstream.search.banding import Banding, choose_banding, needed_matches
from bmhstream.search.key_source import ReportProgress, ignore_progress
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes, checked_fields, number_keys
from bmhstream.store.tables.fingerprints import FingerprintRows, RowPlanes
from bmhstream.store.tables.linear_hashing import (
    LOW_HALF,
    addresses_of,
    addresses_to_load,
    addresses_to_save,
)
from bmhstream.store.tables.transaction import Transaction

_META_NAME = "index"
_SLOTS_PER_BUCKET = 112
_FEWEST_SLOTS_PER_BUCKET = 64  # as in indexes of format 1
# Bounds on memory: the hashes that an update collects, and the entries that it rewrites at once.
_HASHES_NOTED = 2**23
_ENTRIES_AT_ONCE = 2**19

# Rough costs, for choosing between the index and a scan. They are fixed rather than measured, so
# that a query makes the same choice, and gives the same result, on every machine.
SCAN_NS_PER_WORD = 0.6
_BUCKET_NS = 5000
_ENTRY_NS = 60
_CANDIDATE_NS = 1000

_Entries = tuple[Integers, Words]  # each entry's band, and its word


class IndexLayout(NamedTuple):
    """The threshold that the index was built for, and the shape of its hash tables."""

    threshold: float
    bands: int
    width: int  # components in each band
    buckets: int  # in each band

    def save(self, transaction: Transaction) -> None:
        transaction.put_meta(_META_NAME, [self.threshold, self.bands, self.width, self.buckets])

    def counts(self) -> Integers:
        """Return each band's number of buckets."""
        return np.full(self.bands, self.buckets)

    def hashes(self, rows: Words, size: int) -> Counts:
        return search.hash_bands(rows, size, self.bands, self.width)


def layout_of(transaction: Transaction) -> IndexLayout | None:
    """Read the layout of the store's index, or return None if it has no index."""
    stored = transaction.get_meta(_META_NAME)
    if stored is None:
        return None
    layout = IndexLayout(*checked_fields(stored, float, int, int, int))
    fits = 0 < layout.width <= layout.bands * layout.width <= transaction.params.size
    if not (fits and 0 < layout.threshold <= 1):
        raise DamageError("its index's bands do not fit its signatures")
    if not 0 < layout.buckets <= transaction.slot_count // _FEWEST_SLOTS_PER_BUCKET + 1:
        raise DamageError("its index's buckets do not fit its keys")
    return layout


def threshold_of(transaction: Transaction) -> float | None:
    layout = layout_of(transaction)
    return layout.threshold if layout else None


def build(transaction: Transaction, threshold: float) -> None:
    """Build the LSH index. The store must not have one yet, and its write log must be empty."""
    banding = choose_banding(transaction.params.size, threshold)
    layout = IndexLayout(threshold, *banding, _buckets_for(transaction.slot_count))
    table = transaction.table("bands")
    for keys, values in _all_buckets(transaction, layout):
        table.put_many(keys, values)
    layout.save(transaction)


def drop(transaction: Transaction) -> None:
    transaction.table("bands").clear()
    transaction.put_meta(_META_NAME, None)


def candidates(
    transaction: Transaction, query: Floats, threshold: float, refine: bool
) -> Integers | None:
    """Return the slots that agree with the query in at least one band.

    Return None if the caller should scan instead: there is no index that suits the threshold, or a
    scan is quicker. A popular element puts many keys into one bucket, so the look-up is given up as
    soon as the buckets prove too large.
    """
    layout, size = layout_of(transaction), len(query)
    if layout is None or needed_matches(size, threshold) < needed_matches(size, layout.threshold):
        return None
    if refine and not Banding(layout.bands, layout.width).finds_true(threshold):
        return None
    scan = transaction.slot_count * search.row_words(size) * SCAN_NS_PER_WORD
    spare = scan / 3 - layout.bands * _BUCKET_NS  # the time that may be wasted before a scan
    if spare < 0:
        return None
    hashes = layout.hashes(search.make_rows(query[None]), size)[0]
    addresses = addresses_of(np.arange(layout.bands), hashes.astype(np.int64), layout.counts())
    table, values = transaction.table("bands"), []
    for key in number_keys(addresses, 8):
        values.append(table.get(key))
        spare -= max(len(values[-1]) // 8 - 2 * _SLOTS_PER_BUCKET, 0) * _ENTRY_NS
        if spare < 0:
            return None
    sizes, words = _decode_buckets(PackedBytes.of(values))
    hits = words[words >> 32 == np.repeat(hashes, sizes)]
    slots = sorted_unique((hits & LOW_HALF).astype(np.int64))
    logged = slots[:0]
    if transaction.head.recent:
        # One plane has 4 bits of a component, so unequal components agree in it one time in 16.
        chance = threshold + (1 - threshold) / 16
        matches = fewest_matches(size, chance, 1e-9) if refine else needed_matches(size, threshold)
        logged = sorted_unique(FingerprintRows(transaction).logged_near(query, matches))
        slots = slots[transaction.write_log.last_entries(slots) < 0]
    if len(slots) * _CANDIDATE_NS + len(logged) * _BUCKET_NS > scan:
        return None
    # Keep only the logged slots that the index would find, so that compaction changes no result.
    if len(logged):
        logged_hashes = layout.hashes(FingerprintRows(transaction).read(logged), size)
        logged = logged[(logged_hashes == hashes).any(axis=1)]
    return sorted_unique(slots, logged)


class IndexUpdater:
    """Keeps the index up to date, if there is one.

    It collects changed rows until `apply`, since a bucket is best rewritten once for many changes.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._transaction, self._layout = transaction, layout_of(transaction)
        self._noted: list[tuple[Integers, Counts, Counts]] = []

    def note(self, slots: Integers, old_rows: Words, new_rows: Words) -> None:
        """Note that the slots' rows have changed. Slots must ascend, also from call to call."""
        if layout := self._layout:
            hashes = partial(layout.hashes, size=self._transaction.params.size)
            self._noted.append((slots, hashes(old_rows), hashes(new_rows)))
            if sum(new.size for _, _, new in self._noted) > _HASHES_NOTED:
                self.apply()

    def apply(self) -> None:
        """Write the noted changes to the index, and add buckets if the store has grown."""
        if not (self._noted and (layout := self._layout)):
            return
        slots, old, new = map(np.concatenate, zip(*self._noted, strict=True))
        old, new = np.ascontiguousarray(old.T), np.ascontiguousarray(new.T)
        grown = layout._replace(buckets=max(layout.buckets, _buckets_for(int(slots[-1]) + 1)))
        step = _ENTRIES_AT_ONCE // self._transaction.slot_count + 1
        for first in range(0, layout.bands, step):
            before, after = old[first : first + step], new[first : first + step]
            removed = _entries(slots, before, (before != after) & (before != 0))
            added = _entries(slots, after, (before != after) & (after != 0))
            counts = np.full(len(before), layout.buckets), np.full(len(before), grown.buckets)
            if len(removed[0]) or len(added[0]) or grown != layout:
                self._rewrite(first, removed, added, *counts)
        if grown != layout:
            grown.save(self._transaction)
        self._layout, self._noted = grown, []

    def _rewrite(
        self, first: int, removed: _Entries, added: _Entries, counts: Integers, new_counts: Integers
    ) -> None:
        """Rewrite the affected buckets of consecutive bands, starting with band `first`.

        In the other arguments these bands are numbered from 0. Most entries stay in their bucket,
        and are copied without being sorted again.
        """
        table, (bands, words) = self._transaction.table("bands"), _concatenate(removed, added)
        stored = addresses_to_load(bands, _hashes(words), counts, new_counts)
        written = addresses_to_save(stored, counts, new_counts)
        sizes, words = _decode_buckets(table.get_numbered(stored + (first << 32), 8))
        slots = words.view("<i8") & LOW_HALF
        sort_keys = np.repeat(written.searchsorted(stored) << 32, sizes) | slots
        stays = np.ones(len(sort_keys) + 1, bool)  # one more, as a search may end past the last
        stays[sort_keys.searchsorted(np.sort(_sort_keys(written, removed, counts)))] = False
        # The entries of a bucket that is split are taken out, and added again like new ones.
        splits = stored.searchsorted(addresses_to_load(stored[:0], stored[:0], counts, new_counts))
        moving = ranges(offsets_of(sizes)[splits], sizes[splits])
        moving = moving[stays[moving]]
        stays[moving] = False
        added = _concatenate(added, (written[sort_keys[moving] >> 32] >> 32, words[moving]))
        stays = stays[:-1]
        values = _bucket_values(written, added, new_counts, sort_keys[stays], words[stays])
        table.put_many(number_keys(written + (first << 32), 8), values)


def check(transaction: Transaction) -> None:
    """Verify that the index is exactly the one that the rows in the main tables give."""
    layout, table = layout_of(transaction), transaction.table("bands")
    expected = 0
    for keys, values in _all_buckets(transaction, layout) if layout else ():
        if table.get_many(keys) != values:
            raise DamageError("its index does not agree with its signatures; build it again")
        expected += len(keys)
    if transaction.verified_count("bands") != expected:
        raise DamageError("its bands table has stray values")


def band_hashes(
    transaction: Transaction,
    banding: Banding,
    report: ReportProgress = ignore_progress,
    without_log: bool = False,
) -> Counts:
    """Return every slot's band hashes as `hashes[band, slot]`, with 0 for an empty or free slot."""
    size, count = transaction.params.size, transaction.slot_count
    rows = RowPlanes(transaction) if without_log else FingerprintRows(transaction)
    hashes = large_array((banding.bands, count), np.uint32)
    for start in range(0, count, step := search.COMPONENTS_AT_ONCE // size):
        some = rows.read(np.arange(start, min(start + step, count)))
        hashes[:, start : start + step] = search.hash_bands(some, size, *banding).T
        report("reading fingerprints", start / count)
    return hashes


def _all_buckets(
    transaction: Transaction, layout: IndexLayout
) -> Iterator[tuple[list[bytes], PackedBytes]]:
    """Yield, band by band, the table keys and values that the index should have."""
    banding = Banding(layout.bands, layout.width)
    for band, hashes in enumerate(band_hashes(transaction, banding, without_log=True)):
        entries = _entries(np.arange(len(hashes)), hashes[None], hashes[None] != 0)
        addresses = np.arange(layout.buckets)
        values = _bucket_values(addresses, entries, layout.counts(), addresses[:0], entries[1][:0])
        yield number_keys(band << 32 | addresses, 8), values


def _buckets_for(slots: int) -> int:
    return slots // _SLOTS_PER_BUCKET + 1


def _hashes(words: Words) -> Integers:
    return (words >> 32).astype(np.int64)


def _entries(slots: Integers, hashes: Counts, chosen: NDArray[np.bool_]) -> _Entries:
    """Build the index entries for the `hashes[band, row]` that the mask `chosen` selects."""
    found = np.flatnonzero(chosen)
    bands, rows = np.divmod(found, len(slots))
    return bands, hashes.take(found).astype(np.uint64) << 32 | slots[rows].astype(np.uint64)


def _concatenate(these: _Entries, those: _Entries) -> _Entries:
    return np.concatenate([these[0], those[0]]), np.concatenate([these[1], those[1]])


def _sort_keys(addresses: Integers, entries: _Entries, counts: Integers) -> Integers:
    """Return numbers that sort the entries as stored: by index in `addresses`, and then by slot."""
    bands, words = entries
    buckets = addresses_of(bands, _hashes(words), counts)
    if addresses[-1] != len(addresses) - 1:  # otherwise each address is its own index
        buckets = addresses.searchsorted(buckets)
    sort_keys: Integers = buckets << 32 | (words & LOW_HALF).astype(np.int64)
    return sort_keys


def _decode_buckets(values: PackedBytes) -> tuple[Integers, Words]:
    """Return each bucket's number of entries, and all of the entries' words."""
    sizes, spare = np.divmod(values.lengths, 8)
    if spare.any():
        raise DamageError("an entry of its index is cut off")
    return sizes, np.frombuffer(values.data, "<u8")


def _bucket_values(
    addresses: Integers, added: _Entries, counts: Integers, sort_keys: Integers, words: Words
) -> PackedBytes:
    """Encode the buckets at the ascending addresses.

    They hold the `added` entries, and the existing `words`, which are in the order of `sort_keys`.
    """
    new_keys = _sort_keys(addresses, added, counts)
    order = np.argsort(new_keys)
    new_keys, new = new_keys[order], added[1][order]
    bounds = np.arange(len(addresses) + 1) << 32
    words = np.insert(words, sort_keys.searchsorted(new_keys), new) if len(words) else new
    offsets = sort_keys.searchsorted(bounds) + new_keys.searchsorted(bounds)
    return PackedBytes(words.astype("<u8", copy=False).tobytes(), 8 * offsets)
