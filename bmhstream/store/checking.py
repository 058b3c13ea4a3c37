"""Verifies that everything in a store is readable and agrees with everything else."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.search import make_rows
from bmhstream.store import index, lineage, positions, reading
from bmhstream.store.bag_algebra import Numbers
from bmhstream.store.failures import DamageError
from bmhstream.store.head import NO_SLOT
from bmhstream.store.names import name_of
from bmhstream.store.records import FREE, LARGE, NO_CELL, Record
from bmhstream.store.rows import Rows
from bmhstream.store.totals import Totals
from bmhstream.store.transaction import META_TABLE, Transaction
from bmhstream.store.writing import bounded_runs, keys_per_group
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
    lineage.shares_of(transaction)
    _check_names(transaction)
    _check_records(transaction)
    Rows(transaction).require_no_strays()
    index.check(transaction)
    return CheckResult(
        head.keys, len(positions.get_all(transaction)), len(lineage.unfinished_merges(transaction))
    )


def verify_checksums(transaction: Transaction) -> None:
    """The quick part of `check`: that everything which cannot be derived is as it was written."""
    for table in (META_TABLE, "names", "records", "signatures", "totals"):
        for _ in transaction.table(table).verified_keys():
            pass


def _check_names(transaction: Transaction) -> None:
    keys = blocks = 0
    fence = b""
    for start, stop, names, slots in transaction.names.blocks():
        ordered = all(earlier < later for earlier, later in pairwise([*names, stop]))
        _require(start == fence and ordered and start <= [*names, stop][0], "keys are out of order")
        _require(all(0 <= slot < transaction.slot_count for slot in slots), "a key has no slot")
        found = list(map(name_of, transaction.keys_of(slots)))
        _require(found == names and all(names), "a key leads to the record of another")
        keys, blocks, fence = keys + len(names), blocks + 1, stop
    _require(keys == transaction.head.keys, "it has not as many keys as its head says")
    _require_count(transaction, "names", blocks)


def _check_records(transaction: Transaction) -> None:
    head = transaction.head
    cells = np.zeros(head.cells, bool)
    next_free: dict[int, int] = {}
    large = buckets = 0
    step = keys_per_group(transaction)
    for start in range(0, head.slots, step):
        slots = np.arange(start, min(start + step, head.slots))
        records = transaction.records(slots)
        for slot, record in enumerate(records, start):
            if record.kind == FREE:
                next_free[slot] = record.number
            if record.cell != NO_CELL:
                _require(record.cell < head.cells and not cells[record.cell], "a cell is misused")
                cells[record.cell] = True
            large += record.kind == LARGE
            buckets += record.buckets
        entries = [record.number if record.buckets else 0 for record in records]
        for rows in bounded_runs(np.array(entries)):
            _check_sketches(transaction, slots[rows], records[rows])
    _require(head.slots - len(next_free) == head.keys, "a record belongs to no key")
    slot = head.free_slot
    while slot in next_free:
        slot = next_free.pop(slot)
    _require(slot == NO_SLOT and not next_free, "its chain of free slots is broken")
    for table, count in (("records", head.slots), ("signatures", large), ("totals", buckets)):
        _require_count(transaction, table, count)


def _check_sketches(transaction: Transaction, slots: Numbers, records: list[Record]) -> None:
    """Slots are consecutive, and every slot of the store passes here once, in order."""
    signatures = transaction.signatures_of(records)
    if transaction.params.repeats == "sum":
        _check_totals(transaction, slots, records, signatures)
    else:
        _require(not any(record.buckets for record in records), "a max store has totals")
    same_rows = np.array_equal(Rows(transaction).read(slots), make_rows(signatures))
    _require(same_rows, "a search row is not that of its signature")


def _check_totals(
    transaction: Transaction, slots: Numbers, records: list[Record], signatures: NDArray[np.float64]
) -> None:
    rows = [row for row, record in enumerate(records) if record.kind == LARGE]
    large = [records[row] for row in rows]
    Totals(transaction.table("totals"), slots[rows]).verify(large)
    computed = np.full((len(rows), transaction.params.size), np.inf)
    bags = reading.bags_of(transaction, slots[rows].tolist(), large)
    bags.lower(transaction.params, computed, threads=thread_count())
    _require(np.array_equal(computed, signatures[rows]), "a signature is not that of its totals")


def _require_count(transaction: Transaction, table: str, count: int) -> None:
    found = sum(1 for _ in transaction.table(table).verified_keys())
    _require(found == count, f"its {table} table has stray values")


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise DamageError(fault)
