"""Reads whole sketches, totals included."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.codec import Snapshot
from bmhstream.errors import UnknownKeyError
from bmhstream.store.bag_algebra import joined, sizes_of
from bmhstream.store.failures import DamageError
from bmhstream.store.names import PREFIX_BYTES
from bmhstream.store.records import LARGE, Record, decode_bags
from bmhstream.store.totals import Totals, every_address
from bmhstream.store.transaction import Transaction
from bmhstream.store.writing import bounded_runs, keys_per_group


def bags_of(transaction: Transaction, slots: Sequence[int], records: Sequence[Record]) -> Bags:
    """Each key's entries, wherever they are kept."""
    inline = decode_bags([record.entries for record in records])
    if not any(record.buckets for record in records):
        return inline
    totals = Totals(transaction.table("totals"), np.array(slots, np.int64))
    bucketed = totals.load(every_address(records))
    if sizes_of(bucketed).tolist() != [record.number for record in records]:
        raise DamageError("a key has not as many totals as its record says")
    return joined([inline, bucketed]).reduced("sum")


def snapshots(
    transaction: Transaction, keys: Sequence[str], slots: Sequence[int]
) -> Iterator[tuple[str, Snapshot]]:
    step = keys_per_group(transaction)
    for start in range(0, len(keys), step):
        some_slots = slots[start : start + step]
        records = transaction.records_named(keys[start : start + step], some_slots)
        for rows in bounded_runs(np.array([record.number for record in records])):
            bags = bags_of(transaction, some_slots[rows], records[rows])
            signatures = transaction.stored_signatures(records[rows])
            offsets = bags.offsets.tolist()
            for row, record in enumerate(records[rows]):
                entries = slice(offsets[row], offsets[row + 1])
                signature = signatures[row] if record.kind == LARGE else None
                ids, weights = bags.ids[entries], bags.weights[entries]
                yield record.key, Snapshot(transaction.params, signature, ids, weights)


def key_runs(transaction: Transaction, after: str = "") -> Iterator[tuple[list[str], list[int]]]:
    """The keys that sort after `after`, in order, with their slots."""
    start: bytes | None = after.encode()[:PREFIX_BYTES]
    while start is not None:
        keys, slots, start = transaction.keys_from(start, keys_per_group(transaction))
        first = bisect_right(keys, after)
        yield keys[first:], slots[first:]


def known_slot(transaction: Transaction, key: str) -> int:
    slot = transaction.slot_of(key)
    if slot is None:
        raise UnknownKeyError(key)
    return slot


def slot_and_signature(transaction: Transaction, key: str) -> tuple[int, NDArray[np.float64]]:
    slot = known_slot(transaction, key)
    return slot, transaction.signatures_of(transaction.records_named([key], [slot])).reshape(-1)


def keys_and_signatures(
    transaction: Transaction, keys: list[str], slots: list[int]
) -> Iterable[tuple[str, NDArray[np.float64]]]:
    return zip(keys, transaction.signatures_of(transaction.records_named(keys, slots)), strict=True)
