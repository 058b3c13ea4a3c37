"""Changes the sketches of a store, in columns, a bounded group of keys at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream.bags import Bags
from bmhstream.errors import StoreError
from bmhstream.store.bag_algebra import Numbers, element_count, emptied, joined, sizes_of, sliced
from bmhstream.store.failures import DamageError
from bmhstream.store.head import NO_SLOT, new_token
from bmhstream.store.names import name_of
from bmhstream.store.records import (
    FREE,
    LARGE,
    NO_CELL,
    SMALL,
    Record,
    decode_bags,
    encode_bags,
    encode_record,
    encode_signature,
    small_limit,
)
from bmhstream.store.table import number_key
from bmhstream.store.totals import ENTRIES_PER_BUCKET, Totals, buckets_for
from bmhstream.store.transaction import Transaction, threads_for

# A group's bounds, which keep its arrays in the processor's cache and the heap flat.
_GROUP_ENTRIES = 2**17
_GROUP_COMPONENTS = 2**19

_UNUSED = Record(FREE, NO_CELL, 0, NO_SLOT, "", b"")


class Changes(NamedTuple):
    """What to add to some keys. A code is an index into `keys`."""

    keys: Sequence[str]
    codes: Numbers
    ids: NDArray[np.uint64]
    weights: NDArray[np.float64]
    signatures: Mapping[int, NDArray[np.float64]]  # by code; only in a max store


def publish(transaction: Transaction, slots: Numbers, signatures: NDArray[np.float64]) -> None:
    """Every changed signature passes here, slots ascending; all infinite if deleted or empty."""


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


def add(transaction: Transaction, changes: Changes) -> int:
    """Apply `changes`, and count the entries whose element is known to have been there."""
    if not changes.keys:
        return 0
    transaction.head.version = new_token()
    slots, unused = _assign_slots(transaction, changes.keys)
    order = np.argsort(slots)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    bags = Bags.group(ranks[changes.codes], len(order), changes.ids, changes.weights)
    repeated = 0
    step = keys_per_group(transaction)
    for start in range(0, len(order), step):
        codes = order[start : start + step].tolist()
        some_slots, some_bags = slots[codes], sliced(bags, start, start + step)
        keys = [changes.keys[code] for code in codes]
        records = _records(transaction, keys, some_slots.tolist(), unused)
        floors = list(map(changes.signatures.get, codes))
        for rows in bounded_runs(_loads(records, some_bags)):
            group = _Group(transaction, some_slots[rows], keys[rows], records[rows])
            repeated += group.add(sliced(some_bags, rows.start, rows.stop), floors[rows])
    return repeated


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete those of the distinct keys that are stored, and return them."""
    head = transaction.head
    named = {name_of(key): key for key in keys}
    found = transaction.names.find(sorted(named))
    if not found:
        return []
    transaction.names.remove(list(found))
    head.keys -= len(found)
    head.version = new_token()
    # From the highest slot down, so that the lowest is the first to be used again.
    doomed = sorted(((slot, named[name]) for name, slot in found.items()), reverse=True)
    step = keys_per_group(transaction)
    for start in range(0, len(doomed), step):
        slots, some_keys = zip(*doomed[start : start + step], strict=True)
        _free(transaction, slots, transaction.records_named(some_keys, slots))
        blank = np.full((len(slots), head.params.size), np.inf)
        publish(transaction, np.array(slots[::-1], np.int64), blank)
    return [key for _, key in doomed]


def _free(transaction: Transaction, slots: Sequence[int], records: Sequence[Record]) -> None:
    head = transaction.head
    Totals(transaction.table("totals"), np.array(slots, np.int64)).delete(records)
    record_table, signature_table = transaction.table("records"), transaction.table("signatures")
    for slot, record in zip(slots, records, strict=True):
        if record.kind == LARGE:
            signature_table.delete(number_key(record.cell))
        vacancy = encode_record(FREE, record.cell, 0, head.free_slot, "", b"")
        record_table.put(number_key(slot), vacancy)
        head.free_slot = slot


class _Unused(NamedTuple):
    """The slots that were just given to new keys."""

    first_fresh: int
    cells: dict[int, int]  # of those that deleted keys had


def _assign_slots(transaction: Transaction, keys: Sequence[str]) -> tuple[Numbers, _Unused]:
    head = transaction.head
    names = list(map(name_of, keys))
    ordered = sorted(names)
    known = transaction.names.find(ordered)
    new = [name for name in ordered if name not in known]
    unused = _Unused(head.slots, {})
    while head.free_slot != NO_SLOT and len(unused.cells) < len(new):
        (vacancy,) = transaction.records([head.free_slot])
        if vacancy.kind != FREE or head.free_slot in unused.cells:
            raise DamageError("its chain of free slots leads to one in use")
        unused.cells[head.free_slot] = vacancy.cell
        head.free_slot = vacancy.number
    head.slots += len(new) - len(unused.cells)
    head.keys += len(new)
    if head.slots > NO_SLOT:
        raise StoreError(f"a store holds at most {NO_SLOT:,} keys")
    given = dict(zip(new, [*unused.cells, *range(unused.first_fresh, head.slots)], strict=True))
    transaction.names.insert(given)
    known.update(given)
    return np.fromiter(map(known.__getitem__, names), np.int64, len(names)), unused


def _records(
    transaction: Transaction, keys: list[str], slots: list[int], unused: _Unused
) -> list[Record]:
    records = [_UNUSED] * len(slots)
    stored = []
    for row, slot in enumerate(slots):
        if slot in unused.cells:
            records[row] = _UNUSED._replace(cell=unused.cells[slot])
        elif slot < unused.first_fresh:
            stored.append(row)
    found = transaction.records_named([keys[row] for row in stored], [slots[row] for row in stored])
    for row, record in zip(stored, found, strict=True):
        records[row] = record
    return records


def _loads(records: Sequence[Record], incoming: Bags) -> Numbers:
    """For each key, its events and the entries of the buckets that these may touch."""
    sizes = sizes_of(incoming)
    buckets = np.array([record.buckets for record in records], np.int64)
    loads: Numbers = sizes + np.minimum(sizes, buckets) * ENTRIES_PER_BUCKET
    return loads


class _Group:
    """Keys in ascending slots, with the records that they have now."""

    def __init__(
        self, transaction: Transaction, slots: Numbers, keys: list[str], records: list[Record]
    ) -> None:
        self._transaction = transaction
        self._params = transaction.params
        self._slots = slots
        self._keys = keys
        self._records = records
        kinds, self._cells, buckets, numbers, _, entries = zip(*records, strict=True)
        self._was_large = np.array(kinds) == LARGE
        self._buckets = np.array(buckets, np.int64)
        self._bucketed = np.array(numbers, np.int64) * self._was_large
        self._held = decode_bags(entries)
        self._totals = Totals(transaction.table("totals"), slots)

    def add(self, events: Bags, floors: Sequence[NDArray[np.float64] | None]) -> int:
        repeats = self._params.repeats
        merged = incoming = events.reduced(repeats)
        held, touched, buckets = self._held, np.empty(0, np.int64), self._buckets
        if self._buckets.any():
            # The count of buckets has to be settled before it is known which elements are new.
            most = buckets_for((self._bucketed + sizes_of(incoming)) * self._was_large)
            buckets = np.maximum(self._buckets, most)
            touched = self._totals.touched(
                emptied(incoming, self._was_large), self._buckets, buckets
            )
            held = joined([held, self._totals.load(touched)])
        if len(held.ids):
            merged = joined([held, incoming]).reduced(repeats)

        sizes = sizes_of(merged)
        large = self._was_large | (sizes > small_limit(self._params))
        signatures = self._transaction.stored_signatures(self._records)
        before = signatures[self._was_large]
        for row, floor in enumerate(floors):
            if floor is not None:
                np.minimum(signatures[row], floor, out=signatures[row])
        merged.lower(self._params, signatures, threads=threads_for(len(merged)))
        large |= np.array([floor is not None for floor in floors])
        changed = np.ones(len(large), bool)
        changed[self._was_large] = (signatures[self._was_large] != before).any(axis=1)

        bucketed = self._bucketed
        if repeats == "sum" and large.any():
            buckets = np.where(self._was_large, buckets, buckets_for(sizes * large))
            bucketed = (bucketed - sizes_of(held) * self._was_large + sizes) * large
            self._totals.save(emptied(merged, large), touched, self._buckets, buckets)
        cells = self._save_signatures(signatures, np.flatnonzero(large & changed).tolist())
        self._save_records(large, cells, buckets, bucketed, encode_bags(emptied(merged, ~large)))
        if changed.all():
            publish(self._transaction, self._slots, signatures)
        elif changed.any():
            publish(self._transaction, self._slots[changed], signatures[changed])
        return int(np.count_nonzero(events.weights)) + element_count(held) - element_count(merged)

    def _save_signatures(self, signatures: NDArray[np.float64], rows: list[int]) -> list[int]:
        head, put = self._transaction.head, self._transaction.table("signatures").put
        cells = list(self._cells)
        for row in rows:
            if cells[row] == NO_CELL:
                cells[row] = head.cells
                head.cells += 1
            put(number_key(cells[row]), encode_signature(signatures[row]))
        return cells

    def _save_records(
        self,
        large: NDArray[np.bool_],
        cells: list[int],
        buckets: Numbers,
        bucketed: Numbers,
        entries: list[bytes],
    ) -> None:
        put = self._transaction.table("records").put
        kinds = np.where(large, LARGE, SMALL).tolist()
        columns = (kinds, cells, buckets.tolist(), bucketed.tolist(), self._keys, entries)
        rows = zip(*columns, strict=True)
        for slot, old, fields in zip(self._slots.tolist(), self._records, rows, strict=True):
            if fields != old:
                put(number_key(slot), encode_record(*fields))
