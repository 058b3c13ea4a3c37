"""Verifies that everything in a store is readable and agrees with everything else."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.search import make_rows
from bmhstream.bag_algebra import mask_bags
from bmhstream.store.database.store_failures import require_sound
from bmhstream.store.merging import merge_history
from bmhstream.store.tables import band_index, positions, stored_sketches
from bmhstream.store.tables.fingerprint_rows import FingerprintRows
from bmhstream.store.tables.key_directory import name_of
from bmhstream.store.tables.recent_slots import log_value_count
from bmhstream.store.tables.row_planes import RowPlanes
from bmhstream.store.tables.slot_records import FREE, NO_CELL, SlotRecords
from bmhstream.store.tables.store_head import NO_SLOT
from bmhstream.store.tables.stored_sketches import bounded_runs, keys_per_group
from bmhstream.store.tables.totals import TotalsTable
from bmhstream.store.tables.transaction import (
    LOG_ROW_TABLES,
    META_TABLE,
    ROW_TABLES,
    Transaction,
)
from bmhstream.tasks import thread_count


class CheckResult(NamedTuple):
    keys: int
    positions: int
    unfinished_merges: int


def check(transaction: Transaction) -> CheckResult:
    head = transaction.head
    for name in head.meta:
        transaction.get_meta(name)
    _require_count(transaction, META_TABLE, len(head.meta) + 1)
    _check_names(transaction)
    _check_records(transaction)
    _require_count(transaction, "recent_slots", log_value_count(head.recent))
    _require_count(transaction, "recent_records", head.recent)
    for planes in RowPlanes(transaction), RowPlanes(transaction, recent=True):
        planes.verify()
    band_index.check(transaction)
    return CheckResult(
        head.keys,
        len(positions.get_all(transaction)),
        len(merge_history.load(transaction).unfinished),
    )


def verify_checksums(transaction: Transaction) -> None:
    """The quick part of `check`: that everything which cannot be derived is as it was written."""
    for table in transaction.tables:
        if table not in (*ROW_TABLES, *LOG_ROW_TABLES, "bands"):
            transaction.verified_count(table)


def _check_names(transaction: Transaction) -> None:
    keys = blocks = 0
    fence = b""
    for start, stop, names, slots in transaction.names.blocks():
        ordered = all(earlier < later for earlier, later in pairwise([*names, stop]))
        require_sound(
            start == fence and ordered and start <= [*names, stop][0], "keys are out of order"
        )
        require_sound(
            all(0 <= slot < transaction.slot_count for slot in slots), "a key has no slot"
        )
        found = list(map(name_of, transaction.keys_of(slots)))
        require_sound(found == names and all(names), "a key leads to the record of another")
        keys, blocks, fence = keys + len(names), blocks + 1, stop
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
    given = np.sort(np.concatenate([[-1, head.cells], *cells]))
    require_sound(given[-1] == head.cells and np.diff(given).min() > 0, "a cell is misused")
    require_sound(head.slots - len(next_free) == head.keys, "a record belongs to no key")
    slot = head.free_slot
    while slot in next_free:
        slot = next_free.pop(slot)
    require_sound(slot == NO_SLOT and not next_free, "its chain of free slots is broken")
    # The last slots may have had none but recent entries so far.
    settled = transaction.verified_count("records")
    unsettled = transaction.recent.places(np.arange(settled, head.slots)) >= 0
    require_sound(
        settled <= head.slots and bool(unsettled.all()), "its records table has stray values"
    )
    for table, count in (("signatures", large), ("totals", buckets)):
        _require_count(transaction, table, count)


def _check_sketches(transaction: Transaction, slots: Integers, records: SlotRecords) -> None:
    """Slots are consecutive, and every slot of the store passes here once, in order."""
    signatures = transaction.signatures_of(records)
    if transaction.params.repeats == "sum":
        _check_totals(transaction, slots, records, signatures)
    else:
        require_sound(not records.buckets.any(), "a max store has totals")
    same_rows = np.array_equal(FingerprintRows(transaction).read(slots), make_rows(signatures))
    require_sound(same_rows, "a search row is not that of its signature")


def _check_totals(
    transaction: Transaction, slots: Integers, records: SlotRecords, signatures: NDArray[np.float64]
) -> None:
    TotalsTable(transaction.table("totals"), slots).verify(records)
    computed, large = np.full_like(signatures, np.inf), records.large
    bags = mask_bags(stored_sketches.bags_of(transaction, slots, records), large)
    bags.lower(transaction.params, computed, threads=thread_count())
    same = np.array_equal(computed[large], signatures[large])
    require_sound(same, "a signature is not that of its totals")


def _require_count(transaction: Transaction, table: str, count: int) -> None:
    require_sound(transaction.verified_count(table) == count, f"its {table} table has stray values")
