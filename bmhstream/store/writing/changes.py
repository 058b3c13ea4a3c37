"""Changes the sketches of a store, in columns, a bounded group of keys at a time."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.search import PLANES, row_words
from bmhstream.bag_algebra import sizes_of, slice_bags
from bmhstream.bags import Bags
from bmhstream.store.tables.key_directory import names_of
from bmhstream.store.tables.slot_records import SlotRecords
from bmhstream.store.tables.store_head import new_token
from bmhstream.store.tables.stored_sketches import bounded_runs, keys_per_group
from bmhstream.store.tables.totals import ENTRIES_PER_BUCKET, in_bucket_order
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.writing.group_update import GroupUpdate
from bmhstream.store.writing.slot_assignment import SlotAssignment, vacate
from bmhstream.store.writing.slot_writer import writer_for
from bmhstream.tasks import map_ahead, thread_count

# A key whose events touch more totals than this takes them in rounds.
ROUND_ENTRIES = 2**19


class Changes(NamedTuple):
    """What to add to some keys. A code is an index into `keys`."""

    keys: Sequence[str]
    codes: Integers
    ids: NDArray[np.uint64]
    weights: NDArray[np.float64]
    signatures: Mapping[int, NDArray[np.float64]]  # by code; only in a max store


class Written(NamedTuple):
    slots: Integers  # by code
    repeated: int  # how many entries have an element that is known to have been there


def add(transaction: Transaction, changes: Changes, anew: bool = False) -> Written:
    if not changes.keys:
        return Written(np.empty(0, np.int64), 0)
    transaction.head.version = new_token()
    assignment = SlotAssignment(transaction, changes.keys)
    huge: list[tuple[Integers, Bags]] = []
    updates = _updates(transaction, changes, assignment, anew, huge)
    repeated = _run(transaction, np.sort(assignment.slots), updates)
    repeated += sum(_add_in_rounds(transaction, *key) for key in huge)
    return Written(assignment.slots, repeated)


def replace(transaction: Transaction, changes: Changes) -> None:
    """Make the keys hold just these changes. Those that are stored keep their slots."""
    add(transaction, changes, anew=True)


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete those of the distinct keys that are stored, and return them."""
    slots = transaction.slots_of(keys)
    order = np.argsort(slots)[np.count_nonzero(slots < 0) :]
    if not len(order):
        return []
    head, slots, doomed = transaction.head, slots[order], [keys[row] for row in order.tolist()]
    transaction.names.remove(names_of(doomed))
    # The lowest slot is the first to be used again.
    links, head.free_slot = np.append(slots[1:], head.free_slot), int(slots[0])
    head.keys -= len(slots)
    head.version = new_token()
    with writer_for(transaction, slots) as writer:
        for start in range(0, len(slots), step := keys_per_group(transaction)):
            some = slice(start, start + step)
            records = transaction.records_of_keys(doomed[some], slots[some])
            blank = np.zeros((PLANES, len(records), row_words(head.params.size)), np.uint64)
            vacant = vacate(transaction, slots[some], records, links[some])
            writer.put(slots[some], vacant.encode(), blank)
    return doomed


def _updates(
    transaction: Transaction,
    changes: Changes,
    assignment: SlotAssignment,
    anew: bool,
    huge: list[tuple[Integers, Bags]],
) -> Iterator[GroupUpdate]:
    """The changes by group, in the order of slots. Keys that need rounds are left in `huge`."""
    order = np.argsort(assignment.slots)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    all_events = Bags.group(
        ranks[changes.codes], len(order), changes.ids, changes.weights, thread_count()
    )
    for start in range(0, len(order), step := keys_per_group(transaction)):
        codes, events = order[start : start + step], slice_bags(all_events, start, start + step)
        slots, records = assignment.slots[codes], assignment.records(codes)
        if anew:
            records = vacate(transaction, slots, records)
        touched = _touched_entries(records, events)
        for rows in bounded_runs(touched + sizes_of(events)):
            run = slice_bags(events, rows.start, rows.stop)
            if touched[rows.start] > ROUND_ENTRIES:
                huge.append((slots[rows], run))
                continue
            floors = {
                row: changes.signatures[code]
                for row, code in enumerate(codes[rows].tolist() if changes.signatures else ())
                if code in changes.signatures
            }
            keys = assignment.texts[codes[rows]]
            yield GroupUpdate(transaction, slots[rows], keys, records[rows], run, floors)


def _touched_entries(records: SlotRecords, events: Bags) -> Integers:
    """For each key, about how many of its stored totals share a bucket with an event."""
    touched: Integers = np.minimum(sizes_of(events), records.buckets) * ENTRIES_PER_BUCKET
    return touched


def _add_in_rounds(transaction: Transaction, slot: Integers, events: Bags) -> int:
    records = transaction.records(slot)
    rounds = int(_touched_entries(records, events)[0]) // ROUND_ENTRIES + 1
    repeated = 0
    for chosen in np.array_split(in_bucket_order(events.ids, int(records.buckets[0])), rounds):
        part = Bags(np.array([0, len(chosen)]), events.ids[chosen], events.weights[chosen])
        update = GroupUpdate(transaction, slot, records.texts, transaction.records(slot), part, {})
        repeated += _run(transaction, slot, iter([update]))
    return repeated


def _run(transaction: Transaction, slots: Integers, updates: Iterator[GroupUpdate]) -> int:
    """Other threads compute, without the GIL, while this one loads and saves."""
    threads, repeated = thread_count(), 0
    first = list(islice(updates, 2))
    computed: Iterator[GroupUpdate]
    if len(first) < 2 or threads == 1:
        computed = (update.compute(threads) for update in chain(first, updates))
    else:
        computed = map_ahead(GroupUpdate.compute, chain(first, updates), threads)
    with writer_for(transaction, slots) as writer:
        for update in computed:
            writer.put(*update.save(transaction))
            repeated += update.repeated
    return repeated
