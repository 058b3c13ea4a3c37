"""`window_steps`: a key is listed under the window's oldest step that its value has.

A listing is not taken back when its key is deleted or gets an older step; it only costs a look.
Each value names the one before it, so that none can go missing unnoticed.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from bmhstream._core import Integers
from bmhstream.bags import ranges
from bmhstream.forks import cached_property
from bmhstream.store.changes import ENTRY, TimedEntries, run_starts
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import PackedBytes, number_key, number_keys
from bmhstream.store.tables.record_formats import NO_SLOT
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import NO_STEP, WindowState

_KEY_BYTES = 12
_START, _END = bytes(_KEY_BYTES), b"\xff" * _KEY_BYTES
_BIAS = 2**63
_SLOT = np.dtype("<u4")
_SLOTS_A_VALUE = 480  # one piece, so that a search never lands on a later piece


class ExpiryQueue:
    def __init__(self, transaction: Transaction) -> None:
        self._table = transaction.table("window_steps")

    def create(self) -> None:
        self._table.put(_END, _START)

    def push(self, listings: TimedEntries) -> None:
        order = listings.steps.argsort(kind="stable")
        steps, slots = listings.steps[order], listings.owners[order]
        firsts = np.flatnonzero(run_starts(steps))
        for step, listed in zip(steps[firsts].tolist(), np.split(slots, firsts[1:]), strict=False):
            prefix = _prefix(step)
            following, last, theirs = self._first_from(_prefix(step + 1))
            number = int.from_bytes(last[8:], "big") + 1 if last.startswith(prefix) else 0
            for start in range(0, len(listed), _SLOTS_A_VALUE):
                key = prefix + number_key(number)
                self._table.put(key, last + listed[start:][:_SLOTS_A_VALUE].astype(_SLOT).tobytes())
                last, number = key, number + 1
            self._table.put(following, last + theirs)

    def pop_before(self, step: int) -> Integers:
        """The slots that were listed under earlier steps, some perhaps more than once."""
        popped = []
        for key, slots in self._values():
            if key >= _prefix(step):
                break
            popped.append((key, slots))
        if popped:
            self._table.put(key, _START + slots)
        for key, _ in popped:
            self._table.delete(key)
        return _decoded(b"".join(slots for _, slots in popped))

    def listings(self) -> Iterator[tuple[int, Integers]]:
        for key, slots in self._values():
            yield int.from_bytes(key[:8], "big") - _BIAS, _decoded(slots)

    def _values(self) -> Iterator[tuple[bytes, bytes]]:
        key = _START
        while key != _END:
            key, _, slots = self._first_from(key + b"\0")
            yield key, slots

    def _first_from(self, start: bytes) -> tuple[bytes, bytes, bytes]:
        """The first key that is at least `start`, the key before it, and its slots."""
        key, value = self._table.first_from(start)
        before, slots = value[:_KEY_BYTES], value[_KEY_BYTES:]
        if not (before < start <= key and len(before) == len(key)) or len(slots) % _SLOT.itemsize:
            raise DamageError("a value of its window_steps table is missing or cut off")
        return key, before, slots


def _prefix(step: int) -> bytes:
    return (step + _BIAS).to_bytes(8, "big")


def _decoded(slots: bytes) -> Integers:
    return np.frombuffer(slots, _SLOT).astype(np.int64)


# `window_parts`: each key's entries by step, and after the last key a log of the newest.
#
# A commit only appends to the log, whatever keys it has. The log is folded into the
# keys' values when
# it has grown to a share of them, so that scattered events share the pages that they dirty, and a
# huge key is rewritten only once for many of its events.


# The step of a logged entry which says that its slot's key was deleted.
DELETED = NO_STEP
_LOGGED = np.dtype([("slot", "<u4"), *ENTRY.descr])
# The log holds an eighth as many entries as the keys' values, within these bounds.
LOG_ENTRIES = 2**16, 2**21
# A key's value goes on in another if it has this many entries.
CHUNK_ENTRIES = 2**20
GROUP_ENTRIES = 2**17
_GROUP_KEYS = 2**13
_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"


class SlotGroup(NamedTuple):
    slots: Integers
    stored: TimedEntries  # their values, by slot and step, with entries that have expired since
    entries: TimedEntries  # those that are in the window, with the log applied


class WindowParts:
    """`fresh` entries count as logged, and the owners of all entries here are slots."""

    def __init__(self, transaction: Transaction, state: WindowState, *fresh: TimedEntries) -> None:
        self._transaction, self._state, self._fresh = transaction, state, fresh
        self._oldest = state.oldest
        self._table = transaction.table("window_parts")
        self._gaps: set[bytes] = set()  # looked for only once a value proves to be missing

    @cached_property
    def log(self) -> TimedEntries:
        """By slot, and then in the order of arrival."""
        data = b"".join(self._table.get(_log_key(n)) for n in range(self._state.log_values))
        if len(data) != self._state.log_entries * _LOGGED.itemsize:
            raise DamageError("the log of its window has not the length that it should")
        rows = np.frombuffer(data, _LOGGED)
        logged = TimedEntries.of_rows(rows["slot"].astype(np.int64), rows, self._transaction.params)
        return TimedEntries.joined([logged, *self._fresh]).by_owner()

    def groups(self, slots: Integers) -> Iterator[SlotGroup]:
        """Distinct slots, in their order, a bounded number of entries at a time."""
        if len(slots) and slots.max() >= self._transaction.slot_count:
            raise DamageError("its window names a slot that does not exist")
        full, get = CHUNK_ENTRIES * ENTRY.itemsize, self._table.get
        for start in range(0, len(slots), _GROUP_KEYS):
            some = slots[start : start + _GROUP_KEYS]
            values: list[bytes] = []
            room, first = GROUP_ENTRIES * ENTRY.itemsize, 0
            keys, are_stored = number_keys(some << 32, width=8), (some < self._state.slots).tolist()
            for stop, (key, is_stored) in enumerate(zip(keys, are_stored, strict=True), 1):
                try:
                    chunks = [get(key) if is_stored and key not in self._gaps else b""]
                except DamageError:
                    self._gaps, chunks = set(self._harmless_gaps()), [b""]
                while len(chunks[-1]) == full:
                    chunks.append(get(key[:4] + number_key(len(chunks))))
                values.append(value := b"".join(chunks))
                room -= len(value)
                if room < 0 or stop == len(some):
                    yield self._group(some[first:stop], values)
                    values, room, first = [], GROUP_ENTRIES * ENTRY.itemsize, stop

    def encoded(self, slots: Integers) -> Iterator[bytes]:
        """The reduced entries of each of the distinct slots."""
        for some, _, entries in self.groups(slots):
            ascending = np.sort(some)
            values = entries.reduced(self._transaction.params).encode(ascending)
            yield from map(values.__getitem__, ascending.searchsorted(some).tolist())

    def expiring(self) -> Iterator[SlotGroup]:
        """Once the window has moved: the keys that may lose entries, with all that they had."""
        queue, log, oldest = ExpiryQueue(self._transaction), self.log, self._state.oldest
        logged = log.owners[(self._oldest <= log.steps) & (log.steps < oldest)]
        listings = []
        for group in self.groups(np.union1d(logged, queue.pop_before(oldest))):
            listings.append(self._new_listings(group, group.stored[group.stored.steps >= oldest]))
            yield group
        queue.push(TimedEntries.joined(listings))
        self._fill_gaps()

    def log_fresh(self) -> None:
        state, fresh = self._state, TimedEntries.joined(self._fresh)
        least, most = LOG_ENTRIES
        if state.log_entries + len(fresh) > min(max(state.entries // 8, least), most):
            return self.fold()
        rows = fresh.rows(_LOGGED)
        rows["slot"] = fresh.owners
        self._table.put(_log_key(state.log_values), rows.tobytes())
        state.log_values += 1
        state.log_entries += len(fresh)
        self._fill_gaps()

    def fold(self) -> None:
        state, logged, listings = self._state, self.log.owners, []
        # Every new slot gets a value, even one that `clear` left free and so is not in the log.
        new = np.arange(state.slots, self._transaction.slot_count)
        slots = np.union1d(logged[run_starts(logged)], new)
        self._table.delete_many(map(_log_key, range(state.log_values)))
        for group in self.groups(slots):
            entries = group.entries.reduced(self._transaction.params)
            self._save(group, entries)
            listings.append(self._new_listings(group, entries))
        ExpiryQueue(self._transaction).push(TimedEntries.joined(listings))
        state.log_values = state.log_entries = state.log_reads = 0
        state.slots = self._transaction.slot_count
        self._fill_gaps()

    def listed_steps(self, group: SlotGroup) -> Integers:
        """The step under which each of the group's ascending slots has to be listed, if any."""
        return first_steps(group.slots, group.stored[group.stored.steps >= self._oldest])

    def value_count(self, group: SlotGroup) -> int:
        """How many values the table has to have for the group's ascending slots."""
        gaps = self._gaps.intersection(number_keys(group.slots << 32, width=8))
        return int(self._chunk_counts(group).sum()) - len(gaps)

    def _chunk_counts(self, group: SlotGroup) -> Integers:
        """How many values each of the group's ascending slots has."""
        sizes = np.diff(group.stored.owners.searchsorted(group.slots, "right"), prepend=0)
        return np.where(group.slots < self._state.slots, sizes // CHUNK_ENTRIES + 1, 0)

    def _harmless_gaps(self) -> list[bytes]:
        """The keys of the slots that lack a value. Raises unless all those values were empty.

        After `clear`, release 77bbe0d wrote no value for the slots that stayed free. Nothing is
        lost by that if the other values have all the entries that the window's state counts.
        """
        has_value, stored_bytes = np.zeros(self._state.slots, bool), 0
        for key in self._table.verified_keys():
            if (slot := int.from_bytes(key[:4], "big")) != NO_SLOT:
                stored_bytes += len(self._table.get(key))
                has_value[slot : slot + 1] |= key[4:] == number_key(0)
        if stored_bytes != self._state.entries * ENTRY.itemsize:
            raise DamageError("entries of its window_parts table are missing")
        return number_keys(np.flatnonzero(~has_value) << 32, width=8)

    def _fill_gaps(self) -> None:
        """Write the missing empty values, if one was met or the table is too short to have all."""
        least = self._state.slots + self._state.log_values
        if self._gaps or self._transaction.entry_count("window_parts") < least:
            gaps = self._harmless_gaps()
            self._table.put_many(gaps, PackedBytes.of([b""] * len(gaps)))
            self._gaps = set()

    def _new_listings(self, group: SlotGroup, entries: TimedEntries) -> TimedEntries:
        steps = first_steps(group.slots, entries)
        is_new = (steps != NO_STEP) & (steps != self.listed_steps(group))
        return TimedEntries.blank(group.slots[is_new], steps[is_new])

    def _save(self, group: SlotGroup, entries: TimedEntries) -> None:
        """Give the group's ascending slots these reduced entries."""
        slots, full = group.slots, CHUNK_ENTRIES * ENTRY.itemsize
        keys, values = number_keys(slots << 32, width=8), entries.encode(slots)
        if max(len(group.stored), len(entries)) >= CHUNK_ENTRIES:
            olds, chunks = self._chunk_counts(group), {}
            for key, value, old in zip(keys, values, olds.tolist(), strict=True):
                starts = range(0, len(value) + 1, full)
                for number, start in enumerate(starts):
                    chunks[key[:4] + number_key(number)] = value[start : start + full]
                for number in range(len(starts), old):
                    self._table.delete(key[:4] + number_key(number))
            keys, values = list(chunks), list(chunks.values())
        self._table.put_many(keys, PackedBytes.of(values))
        self._state.entries += len(entries) - len(group.stored)

    def _group(self, slots: Integers, values: list[bytes]) -> SlotGroup:
        stored = TimedEntries.decode(slots, values, self._transaction.params)
        starts, stops = (self.log.owners.searchsorted(slots, side) for side in _SIDES)
        entries = TimedEntries.joined([stored, self.log[ranges(starts, stops - starts)]])
        if len(deletions := np.flatnonzero(entries.steps == DELETED)):
            owners, codes = np.unique(entries.owners, return_inverse=True)
            last = np.full(len(owners), -1)
            np.maximum.at(last, codes[deletions], deletions)
            entries = entries[np.arange(len(entries)) > last[codes]]
        return SlotGroup(slots, stored, entries[entries.steps >= self._oldest])


def _log_key(number: int) -> bytes:
    return number_key(NO_SLOT) + number_key(number)


def first_steps(slots: Integers, entries: TimedEntries) -> Integers:
    """For ascending slots, and entries by slot and step. `NO_STEP` where there are none."""
    firsts = np.flatnonzero(run_starts(entries.owners))
    steps = np.full(len(slots), NO_STEP)
    steps[slots.searchsorted(entries.owners[firsts])] = entries.steps[firsts]
    return steps
