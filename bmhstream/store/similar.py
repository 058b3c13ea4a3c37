"""The keys most like a query, through the index or by a scan."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from bmhstream import estimates
from bmhstream._core import Floats, Integers
from bmhstream._core.search import PLANES
from bmhstream.search.ranking import Ranking
from bmhstream.search.results import Match
from bmhstream.store import index
from bmhstream.store.rows import Rows, ScannedRows, Stretches
from bmhstream.store.transaction import Transaction

# Verifying one key costs about as much as scanning this many in a further plane.
_SCANNED_PER_VERIFIED = 200


def similar(
    transaction: Transaction,
    scanned: ScannedRows,
    query: Floats,
    own_slot: int | None,
    top: int | None,
    needed: int,
    exact: bool,
) -> list[Match]:
    if estimates.is_empty(query) or top == 0:
        return []
    size = len(query)
    ranking = Ranking(query, top, max(needed, 1), transaction.keys_of, transaction.sketched)
    if own_slot is not None:
        ranking.exclude(own_slot)
    slots = None if exact else index.candidates(transaction, query, needed)
    if slots is None:
        _scan(Rows(transaction), scanned.at(transaction), query, ranking, top)
    else:
        ranking.consider(slots, np.full(len(slots), size))
    found = ranking.results()
    if needed == 0 and not ranking.is_full:
        unrelated = _other_keys(transaction, {key for key, _ in found}, own_slot)
        found += [(key, 0) for key in islice(unrelated, top and top - len(found))]
    return [
        Match(key, matches / size, *estimates.jaccard_interval(matches, size))
        for key, matches in found
    ]


def _scan(
    rows: Rows, kept: Stretches | None, query: Floats, ranking: Ranking, top: int | None
) -> None:
    """Use more planes, and so tighter bounds, only while too many keys stay in the race."""
    size = len(query)
    for planes in (1, 2, PLANES):
        last = planes == PLANES
        floor = ranking.cutoff if last else max(ranking.cutoff, _beyond_chance(size, planes))
        if floor > size or (top is None and floor > ranking.cutoff):
            continue
        unequal = rows.unequal(query, planes, kept)
        slots: Integers = np.flatnonzero(unequal <= size - floor)
        budget = None if last or top is None else len(unequal) // _SCANNED_PER_VERIFIED + 2 * top
        settled = ranking.consider(slots, size - unequal[slots].astype(np.int64), budget)
        if settled and ranking.cutoff >= floor:
            return


def _beyond_chance(size: int, planes: int) -> int:
    """A bound that only a few unrelated keys in a million reach."""
    mean = size / 16.0**planes
    return math.ceil(mean + 4.5 * math.sqrt(mean) + 2)


def _other_keys(transaction: Transaction, known: set[str], own_slot: int | None) -> Iterator[str]:
    """In key order, leaving out the empty ones."""
    rows = Rows(transaction)
    start: bytes | None = b""
    while start is not None:
        keys, slots, start = transaction.keys_from(start, 64)
        filled = np.count_nonzero(rows.read(np.array(slots, np.int64)), axis=(0, 2))
        for key, slot, has_weight in zip(keys, slots, filled, strict=True):
            if has_weight and slot != own_slot and key not in known:
                yield key
