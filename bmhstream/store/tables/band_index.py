"""The banded LSH index: for each band, a hash table from the band's hash to slots.

Every bucket is stored even if empty, so that damage cannot pass for a miss. An entry is one word:
a band's hash above a slot. It is an index of the settled rows; a query scans the recent ones.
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
from bmhstream.store.tables.linear_hashing import LOW, addresses_of, to_load, to_save
from bmhstream.store.tables.transaction import Transaction

_META = "index"
_SLOTS_PER_BUCKET = 112
_FEWEST_SLOTS_PER_BUCKET = 64  # as format 1 has it
_HASHES_NOTED = 2**23
_ENTRIES_AT_ONCE = 2**19

# Rough times. They are fixed, so that a query's way, and so its result, is the same everywhere.
SCAN_NS_PER_WORD = 0.6
_BUCKET_NS = 5000
_ENTRY_NS = 60
_CANDIDATE_NS = 1000

_Entries = tuple[Integers, Words]  # each one's band, and its word


class IndexLayout(NamedTuple):
    threshold: float
    bands: int
    width: int
    buckets: int  # of each band

    def counts(self) -> Integers:
        return np.full(self.bands, self.buckets)

    def hashes(self, rows: Words, size: int) -> Counts:
        return search.hash_bands(rows, size, self.bands, self.width)


def layout_of(transaction: Transaction) -> IndexLayout | None:
    stored = transaction.get_meta(_META)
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
    """Where there is none."""
    banding = choose_banding(transaction.params.size, threshold)
    layout = IndexLayout(threshold, *banding, _buckets_for(transaction.slot_count))
    table = transaction.table("bands")
    for keys, values in _all_buckets(transaction, layout):
        table.put_many(keys, values)
    transaction.put_meta(_META, list(layout))


def drop(transaction: Transaction) -> None:
    transaction.table("bands").clear()
    transaction.put_meta(_META, None)


def candidates(
    transaction: Transaction, query: Floats, threshold: float, refine: bool
) -> Integers | None:
    """The slots that agree with the query in a band; None if a scan has to do it, or is quicker.

    A popular element puts many keys in one bucket, so this gives up as soon as they show.
    """
    layout, size = layout_of(transaction), len(query)
    if layout is None or needed_matches(size, threshold) < needed_matches(size, layout.threshold):
        return None
    if refine and not Banding(layout.bands, layout.width).finds_true(threshold):
        return None
    scan = transaction.slot_count * search.row_words(size) * SCAN_NS_PER_WORD
    spare = scan / 3 - layout.bands * _BUCKET_NS  # what may be spent in vain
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
    sizes, words = _decoded(PackedBytes.of(values))
    slots = sorted_unique((words[words >> 32 == np.repeat(hashes, sizes)] & LOW).astype(np.int64))
    recent = slots[:0]
    if transaction.head.recent:
        chance = threshold + (1 - threshold) / 16
        matches = fewest_matches(size, chance, 1e-9) if refine else needed_matches(size, threshold)
        recent = sorted_unique(FingerprintRows(transaction).recent_near(query, matches))
        slots = slots[transaction.recent.places(slots) < 0]
    if len(slots) * _CANDIDATE_NS + len(recent) * _BUCKET_NS > scan:
        return None
    if len(recent):  # as the index will have them, so that settling changes no result
        recent = recent[
            (layout.hashes(FingerprintRows(transaction).read(recent), size) == hashes).any(axis=1)
        ]
    return sorted_unique(slots, recent)


class IndexUpdater:
    """Gathers changed rows, as a band's buckets are best rewritten for many at once."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction, self._layout = transaction, layout_of(transaction)
        self._noted: list[tuple[Integers, Counts, Counts]] = []

    def note(self, slots: Integers, old_rows: Words, new_rows: Words) -> None:
        """Slots ascend from call to call."""
        if layout := self._layout:
            hashes = partial(layout.hashes, size=self._transaction.params.size)
            self._noted.append((slots, hashes(old_rows), hashes(new_rows)))
            if sum(new.size for _, _, new in self._noted) > _HASHES_NOTED:
                self.apply()

    def apply(self) -> None:
        if not (self._noted and (layout := self._layout)):
            return
        slots, old, new = map(np.concatenate, zip(*self._noted, strict=True))
        old, new = np.ascontiguousarray(old.T), np.ascontiguousarray(new.T)
        grown = layout._replace(buckets=max(layout.buckets, _buckets_for(int(slots[-1]) + 1)))
        step = _ENTRIES_AT_ONCE // self._transaction.slot_count + 1
        for first in range(0, layout.bands, step):
            before, after = old[first : first + step], new[first : first + step]
            gone = _entries(slots, before, (before != after) & (before != 0))
            added = _entries(slots, after, (before != after) & (after != 0))
            counts = np.full(len(before), layout.buckets), np.full(len(before), grown.buckets)
            if len(gone[0]) or len(added[0]) or grown != layout:
                self._rewrite(first, gone, added, *counts)
        if grown != layout:
            self._transaction.put_meta(_META, list(grown))
        self._layout, self._noted = grown, []

    def _rewrite(
        self, first: int, gone: _Entries, added: _Entries, counts: Integers, new_counts: Integers
    ) -> None:
        """Some bands, numbered from `first` on in the table and from 0 on here.

        Most entries stay where they are, and those are only copied.
        """
        table, (bands, words) = self._transaction.table("bands"), _joined(gone, added)
        stored = to_load(bands, _hashes(words), counts, new_counts)
        written = to_save(stored, counts, new_counts)
        sizes, words = _decoded(table.get_many(number_keys(stored + (first << 32), 8)))
        ranks = np.repeat(written.searchsorted(stored) << 32, sizes) | words.view("<i8") & LOW
        stays = np.ones(len(ranks) + 1, bool)
        stays[ranks.searchsorted(np.sort(_ranks(written, gone, counts)))] = False
        splits = stored.searchsorted(to_load(stored[:0], stored[:0], counts, new_counts))
        moving = ranges(offsets_of(sizes)[splits], sizes[splits])
        moving = moving[stays[moving]]
        stays[moving] = False
        added = _joined(added, (written[ranks[moving] >> 32] >> 32, words[moving]))
        values = _bucket_values(written, added, new_counts, ranks[stays[:-1]], words[stays[:-1]])
        table.put_many(number_keys(written + (first << 32), 8), values)


def check(transaction: Transaction) -> None:
    """That the index is exactly the one that the rows give."""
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
    settled: bool = False,
) -> Counts:
    """Of every slot, as `hashes[band, slot]`; 0 for an empty or deleted key."""
    size, count = transaction.params.size, transaction.slot_count
    rows = RowPlanes(transaction) if settled else FingerprintRows(transaction)
    hashes = large_array((banding.bands, count), np.uint32)
    for start in range(0, count, step := search.COMPONENTS_AT_ONCE // size):
        some = rows.read(np.arange(start, min(start + step, count)))
        hashes[:, start : start + step] = search.hash_bands(some, size, *banding).T
        report("reading fingerprints", start / count)
    return hashes


def _all_buckets(
    transaction: Transaction, layout: IndexLayout
) -> Iterator[tuple[list[bytes], PackedBytes]]:
    banding = Banding(layout.bands, layout.width)
    for band, hashes in enumerate(band_hashes(transaction, banding, settled=True)):
        entries = _entries(np.arange(len(hashes)), hashes[None], hashes[None] != 0)
        addresses = np.arange(layout.buckets)
        values = _bucket_values(addresses, entries, layout.counts(), addresses[:0], entries[1][:0])
        yield number_keys(band << 32 | addresses, 8), values


def _buckets_for(slots: int) -> int:
    return slots // _SLOTS_PER_BUCKET + 1


def _hashes(words: Words) -> Integers:
    return (words >> 32).astype(np.int64)


def _entries(slots: Integers, hashes: Counts, chosen: NDArray[np.bool_]) -> _Entries:
    """Of the `hashes[band, row]` that are chosen."""
    found = np.flatnonzero(chosen)
    bands, rows = np.divmod(found, len(slots))
    return bands, hashes.take(found).astype(np.uint64) << 32 | slots[rows].astype(np.uint64)


def _joined(these: _Entries, those: _Entries) -> _Entries:
    return np.concatenate([these[0], those[0]]), np.concatenate([these[1], those[1]])


def _ranks(addresses: Integers, entries: _Entries, counts: Integers) -> Integers:
    """Numbers that sort the entries as they are stored: by bucket among these, and then by slot."""
    bands, words = entries
    homes = addresses_of(bands, _hashes(words), counts)
    if addresses[-1] != len(addresses) - 1:  # or they are all the buckets of one band
        homes = addresses.searchsorted(homes)
    ranks: Integers = homes << 32 | (words & LOW).astype(np.int64)
    return ranks


def _decoded(values: PackedBytes) -> tuple[Integers, Words]:
    sizes, spare = np.divmod(values.lengths, 8)
    if spare.any():
        raise DamageError("an entry of its index is cut off")
    return sizes, np.frombuffer(values.data, "<u8")


def _bucket_values(
    addresses: Integers, added: _Entries, counts: Integers, ranks: Integers, words: Words
) -> PackedBytes:
    """For the ascending addresses: the `words` that they keep, and the added entries among them."""
    new_ranks = _ranks(addresses, added, counts)
    order = np.argsort(new_ranks)
    new_ranks, new_words = new_ranks[order], added[1][order]
    bounds = np.arange(len(addresses) + 1) << 32
    words = np.insert(words, ranks.searchsorted(new_ranks), new_words) if len(words) else new_words
    offsets = ranks.searchsorted(bounds) + new_ranks.searchsorted(bounds)
    return PackedBytes(words.astype("<u8", copy=False).tobytes(), 8 * offsets)
