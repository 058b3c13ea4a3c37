"""Verifies that everything in a store is readable and agrees with everything else."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmhstream._core import Floats, Integers
from bmhstream._core.search import make_rows
from bmhstream.bags import Bags, bags_differ, mask_bags
from bmhstream.store.changes import TimedEntries
from bmhstream.store.database.store_errors import require_sound
from bmhstream.store.merging import merge_history
from bmhstream.store.tables import band_index, positions, stored_sketches
from bmhstream.store.tables.fingerprints import FingerprintRows, RowPlanes
from bmhstream.store.tables.key_directory import name_of
from bmhstream.store.tables.record_formats import FREE, NO_CELL, NO_SLOT, SlotRecords
from bmhstream.store.tables.stored_sketches import TotalsTable, bounded_runs, keys_per_group
from bmhstream.store.tables.transaction import (
    LOG_ROW_TABLES,
    META_TABLE,
    ROW_TABLES,
    Transaction,
    log_value_count,
)
from bmhstream.store.windows.spans import NO_STEP, WINDOW_TABLES, load_window_state
from bmhstream.store.windows.stored_parts import ExpiryQueue, WindowParts
from bmhstream.tasks import thread_count


class CheckResult(NamedTuple):
    keys: int
    positions: int
    unfinished_merges: int


def check(transaction: Transaction) -> CheckResult:
    """Verify all tables, and raise `DamageError` at the first thing that is wrong."""
    head = transaction.head
    for name in head.meta:
        transaction.get_meta(name)
    _require_count(transaction, META_TABLE, len(head.meta) + 1)
    _check_names(transaction)
    _check_records(transaction)
    _require_count(transaction, "recent_slots", log_value_count(head.recent))
    _require_count(transaction, "recent_records", head.recent)
    for planes in RowPlanes(transaction), RowPlanes(transaction, logged=True):
        planes.verify()
    band_index.check(transaction)
    result = CheckResult(
        head.keys,
        len(positions.get_all(transaction)),
        len(merge_history.load(transaction).unfinished),
    )
    _check_window(transaction)
    return result


def verify_checksums(transaction: Transaction) -> None:
    """Verify the checksums of all that cannot be rebuilt. This is the quick part of `check`."""
    for table in transaction.tables:
        if table not in (*ROW_TABLES, *LOG_ROW_TABLES, "bands"):
            transaction.verified_count(table)


def _check_names(transaction: Transaction) -> None:
    keys = blocks = 0
    previous_stop = b""
    for start, stop, names, slots in transaction.names.blocks():
        ordered = all(earlier < later for earlier, later in pairwise([*names, stop]))
        starts_right = previous_stop == start <= [*names, stop][0]
        require_sound(starts_right and ordered, "keys are out of order")
        require_sound(
            all(0 <= slot < transaction.slot_count for slot in slots), "a key has no slot"
        )
        found = list(map(name_of, transaction.keys_of(slots)))
        require_sound(found == names and all(names), "a key leads to the record of another")
        keys, blocks, previous_stop = keys + len(names), blocks + 1, stop
    require_sound(keys == transaction.head.keys, "it has not as many keys as its head says")
    _require_count(transaction, "names", blocks)


def _check_records(transaction: Transaction) -> None:
    head = transaction.head
    cells = []
    next_free: dict[int, int] = {}
    large = buckets = 0
    step = keys_per_group(transaction)
    for start in range(0, head.slots, step):
        slots = np.arange(start, min(start + step, head.slots))
        records = transaction.records(slots)
        free = records.kinds == FREE
        next_free.update(zip(slots[free].tolist(), records.numbers[free].tolist(), strict=True))
        cells.append(records.cells[records.cells != NO_CELL])
        large += int(records.large.sum())
        buckets += int(records.buckets.sum())
        for rows in bounded_runs(records.bucketed):
            _check_sketches(transaction, slots[rows], records[rows])
    # No two slots share a cell, and all cells are below the head's count.
    used = np.sort(np.concatenate([[-1, head.cells], *cells]))
    require_sound(used[-1] == head.cells and np.diff(used).min() > 0, "a cell is misused")
    require_sound(head.slots - len(next_free) == head.keys, "a record belongs to no key")
    slot = head.free_slot
    while slot in next_free:
        slot = next_free.pop(slot)
    require_sound(slot == NO_SLOT and not next_free, "its chain of free slots is broken")
    # The last slots may so far have records only in the write log.
    in_main_table = transaction.verified_count("records")
    is_logged = transaction.write_log.last_entries(np.arange(in_main_table, head.slots)) >= 0
    require_sound(
        in_main_table <= head.slots and bool(is_logged.all()), "its records table has stray values"
    )
    for table, count in (("signatures", large), ("totals", buckets)):
        _require_count(transaction, table, count)


def _check_sketches(transaction: Transaction, slots: Integers, records: SlotRecords) -> None:
    """Verify the totals and the fingerprint rows of some slots against their signatures."""
    signatures = transaction.signatures_of(records)
    if transaction.params.repeats == "sum":
        _check_totals(transaction, slots, records, signatures)
    else:
        require_sound(not records.buckets.any(), "a max store has totals")
    same_rows = np.array_equal(FingerprintRows(transaction).read(slots), make_rows(signatures))
    require_sound(same_rows, "a search row is not that of its signature")


def _check_totals(
    transaction: Transaction, slots: Integers, records: SlotRecords, signatures: Floats
) -> None:
    TotalsTable(transaction, slots).verify(records)
    computed, large = np.full_like(signatures, np.inf), records.large
    bags = mask_bags(stored_sketches.bags_of(transaction, slots, records), large)
    bags.lower(transaction.params, computed, threads=thread_count())
    same = np.array_equal(computed[large], signatures[large])
    require_sound(same, "a signature is not that of its totals")


def _require_count(transaction: Transaction, table: str, count: int) -> None:
    require_sound(transaction.verified_count(table) == count, f"its {table} table has stray values")


def _check_window(transaction: Transaction) -> None:
    """Verify the window's tables, and that every key is what they would rebuild."""
    counts = list(map(transaction.verified_count, WINDOW_TABLES))
    if not (state := load_window_state(transaction)):
        require_sound(not any(counts), "it has no window, but values for one")
        return
    parts = WindowParts(transaction, state)
    require_sound(
        (parts.log.owners < transaction.slot_count).all(), "its window logs an unknown slot"
    )
    # The step under which the expiry queue must list each slot, until that listing is found.
    unlisted_steps = np.full(transaction.slot_count, NO_STEP)
    values = entry_count = 0
    for start in range(0, len(unlisted_steps), size := keys_per_group(transaction)):
        for group in parts.groups(np.arange(start, min(start + size, len(unlisted_steps)))):
            slots, stored, entries = group
            require_sound((entries.steps <= state.newest).all(), "an entry is outside its window")
            ordered = (np.diff(stored.steps) >= 0) | (np.diff(stored.owners) > 0)
            require_sound(ordered.all(), "a key's steps are out of order")
            unlisted_steps[slots] = parts.listed_steps(group)
            values += parts.value_count(group)
            entry_count += len(stored)
            _check_window_keys(transaction, slots, entries)
    listings = list(ExpiryQueue(transaction).listings())
    for step, slots in listings:
        require_sound((slots < len(unlisted_steps)).all(), "its window lists an unknown slot")
        unlisted_steps[slots[unlisted_steps[slots] == step]] = NO_STEP
    require_sound((unlisted_steps == NO_STEP).all(), "a key would never expire")
    require_sound(entry_count == state.entries, "its window has not as many entries as it says")
    require_sound(
        counts == [values + state.log_values, len(listings)], "its window has stray values"
    )


def _check_window_keys(transaction: Transaction, slots: Integers, entries: TimedEntries) -> None:
    """Verify that the slots' keys, signatures and elements are those that the entries give."""
    params, used = transaction.params, slots[transaction.records(slots).kinds != FREE]
    require_sound(np.array_equal(np.unique(entries.owners), used), "its keys are not its window's")
    records = transaction.records(used)
    entries = entries.with_owners(used.searchsorted(entries.owners))
    changes = entries.without_steps(records.keys, params.size)
    bags = Bags.group(changes.codes, len(used), changes.ids, changes.weights)
    bags = bags.reduced(params.repeats)

    signatures = np.full((len(used), params.size), np.inf)
    for code, signature in changes.signatures.items():
        signatures[code] = signature
    bags.lower(params, signatures, thread_count())
    same = np.array_equal(signatures, transaction.signatures_of(records))
    require_sound(same, "a signature is not that of its key's window")

    stored = stored_sketches.bags_of(transaction, used, records).reduced(params.repeats)
    differs = bags_differ(stored, bags) & stored_sketches.which_held(transaction, records)
    require_sound(not differs.any(), "a key's elements are not those of its window")
