"""Changes the sketches of a store, in columns, a bounded group of keys at a time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.search import make_rows
from bmhstream.bags import Bags
from bmhstream.store import index
from bmhstream.store.bag_algebra import Numbers, sizes_of, sliced
from bmhstream.store.head import new_token
from bmhstream.store.names import name_of
from bmhstream.store.records import Record
from bmhstream.store.rows import Rows
from bmhstream.store.slots import Assignment, release
from bmhstream.store.totals import ENTRIES_PER_BUCKET, in_bucket_order
from bmhstream.store.transaction import Transaction
from bmhstream.store.update import Update
from bmhstream.tasks import map_ahead, thread_count

# A group's bounds, which keep its arrays in the processor's cache and the heap flat.
_GROUP_ENTRIES = 2**17
_GROUP_COMPONENTS = 2**19
# A key whose events touch more totals than this takes them in rounds.
ROUND_ENTRIES = 2**19


class Changes(NamedTuple):
    """What to add to some keys. A code is an index into `keys`."""

    keys: Sequence[str]
    codes: Numbers
    ids: NDArray[np.uint64]
    weights: NDArray[np.float64]
    signatures: Mapping[int, NDArray[np.float64]]  # by code; only in a max store


def publish(transaction: Transaction, slots: Numbers, signatures: NDArray[np.float64]) -> None:
    """Every changed signature passes here, slots ascending; all infinite if deleted or empty."""
    rows = make_rows(signatures)
    index.update(transaction, slots, Rows(transaction).replace(slots, rows), rows)


def add(transaction: Transaction, changes: Changes) -> int:
    """Apply `changes`, and count the entries whose element is known to have been there."""
    if not changes.keys:
        return 0
    transaction.head.version = new_token()
    huge: list[tuple[int, Bags]] = []
    repeated = _run(transaction, _updates(transaction, changes, huge))
    for slot, events in huge:
        repeated += _add_in_rounds(transaction, slot, events)
    return repeated


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete those of the distinct keys that are stored, and return them."""
    named = {name_of(key): key for key in keys}
    found = transaction.names.find(sorted(named))
    if not found:
        return []
    transaction.names.remove(list(found))
    transaction.head.version = new_token()
    doomed = sorted((slot, named[name]) for name, slot in found.items())
    step = keys_per_group(transaction)
    # Backwards, so that the lowest slot is the first to be used again.
    for start in reversed(range(0, len(doomed), step)):
        slots, some_keys = zip(*doomed[start : start + step], strict=True)
        release(transaction, some_keys, slots)
        blank = np.full((len(slots), transaction.params.size), np.inf)
        publish(transaction, np.array(slots, np.int64), blank)
    return [key for _, key in doomed]


def keys_per_group(transaction: Transaction) -> int:
    return min(_GROUP_COMPONENTS // transaction.params.size, 4096)


def bounded_runs(entries: Numbers) -> Iterator[slice]:
    """Runs of keys whose entries fit a group. A key that alone has more is a run of its own."""
    running = np.cumsum(entries)
    first = 0
    while first < len(running):
        done = running[first - 1] if first else 0
        stop = max(first + 1, int(np.searchsorted(running, done + _GROUP_ENTRIES)))
        yield slice(first, stop)
        first = stop


def _updates(
    transaction: Transaction, changes: Changes, huge: list[tuple[int, Bags]]
) -> Iterator[Update]:
    """The changes by group, in the order of slots. Keys that need rounds are left in `huge`."""
    assignment = Assignment(transaction, changes.keys)
    order = np.argsort(assignment.slots)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    all_events = Bags.group(
        ranks[changes.codes], len(order), changes.ids, changes.weights, thread_count()
    )
    step = keys_per_group(transaction)
    for start in range(0, len(order), step):
        codes = order[start : start + step].tolist()
        slots, events = assignment.slots[codes], sliced(all_events, start, start + step)
        keys = [changes.keys[code] for code in codes]
        records = assignment.records(keys, slots)
        touched = _touched_entries(records, events)
        for rows in bounded_runs(touched + sizes_of(events)):
            run = sliced(events, rows.start, rows.stop)
            if touched[rows.start] > ROUND_ENTRIES:
                huge.append((int(slots[rows.start]), run))
                continue
            floors = {
                row: changes.signatures[code]
                for row, code in enumerate(codes[rows] if changes.signatures else ())
                if code in changes.signatures
            }
            yield Update(transaction, slots[rows], keys[rows], records[rows], run, floors)


def _touched_entries(records: Sequence[Record], events: Bags) -> Numbers:
    """For each key, about how many of its stored totals share a bucket with an event."""
    buckets = np.array([record.buckets for record in records], np.int64)
    touched: Numbers = np.minimum(sizes_of(events), buckets) * ENTRIES_PER_BUCKET
    return touched


def _add_in_rounds(transaction: Transaction, slot: int, events: Bags) -> int:
    records = transaction.records([slot])
    rounds = int(_touched_entries(records, events)[0]) // ROUND_ENTRIES + 1
    repeated = 0
    for chosen in np.array_split(in_bucket_order(events.ids, records[0].buckets), rounds):
        part = Bags(np.array([0, len(chosen)]), events.ids[chosen], events.weights[chosen])
        records = transaction.records([slot])
        update = Update(transaction, np.array([slot]), [records[0].key], records, part, {})
        repeated += _save(transaction, update.compute())
    return repeated


def _run(transaction: Transaction, updates: Iterator[Update]) -> int:
    """Other threads compute, without the GIL, while this one loads and saves."""
    threads = thread_count()
    first = list(islice(updates, 2))
    if len(first) < 2 or threads == 1:
        computed = (update.compute(threads) for update in chain(first, updates))
        return sum(_save(transaction, update) for update in computed)
    ahead = map_ahead(Update.compute, chain(first, updates), threads)
    return sum(_save(transaction, update) for update in ahead)


def _save(transaction: Transaction, update: Update) -> int:
    slots, signatures = update.save(transaction)
    if len(slots):
        publish(transaction, slots, signatures)
    return update.repeated
