"""The two tables in which a window keeps each key's entries step by step.

`window_parts` has one value for each slot, with the key's entries sorted by step. After the last
slot comes the *window log*, which holds the newest entries of all keys. A commit only appends to
that log. When the log has grown to a set share of the values, it is *folded* into them. That way
scattered events share the pages that they dirty, and a huge key is rewritten once for many events.

`window_steps` is the `ExpiryQueue`, which finds the keys that lose entries when the window moves.
"""

from collections.abc import Iterator
from typing import NamedTuple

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

# The step of a logged entry that records the deletion of its slot's key.
DELETED = NO_STEP
_LOGGED_ENTRY = np.dtype([("slot", "<u4"), *ENTRY.descr])
# The log may hold an eighth as many entries as the keys' values do, within these bounds.
LOG_ENTRIES = 2**16, 2**21
# A key's value is stored in chunks of this many entries. Its last chunk has fewer.
CHUNK_ENTRIES = 2**20
# Keys are read in groups with about this many entries, and at most this many keys.
GROUP_ENTRIES = 2**17
_GROUP_KEYS = 2**13

# The expiry queue's keys are a step and a running number. `_START` and `_END` are sentinels.
_KEY_BYTES = 12
_START, _END = bytes(_KEY_BYTES), b"\xff" * _KEY_BYTES
_STEP_BIAS = 2**63  # makes negative steps sort first
_SLOT = np.dtype("<u4")
_SLOTS_A_VALUE = 480  # few enough for one piece, so that a search never lands on a later piece


class SlotGroup(NamedTuple):
    """Some slots with their entries, as `WindowParts` reads them."""

    slots: Integers
    stored: TimedEntries  # the slots' stored values, by slot and step, expired entries included
    entries: TimedEntries  # the slots' entries that are in the window, with the log applied


class WindowParts:
    """Reads and writes the table `window_parts`. All entries here are owned by slots.

    `new_entries` are treated as the end of the window log, and `save_new_entries` stores them. The
    start of the window is taken from `state` when this object is made.
    """

    def __init__(
        self, transaction: Transaction, state: WindowState, *new_entries: TimedEntries
    ) -> None:
        self._transaction, self._state, self._new_entries = transaction, state, new_entries
        self._oldest = state.oldest
        self._table = transaction.table("window_parts")
        self._gaps: set[bytes] = set()  # see `_find_gaps`; searched only once a value is missing

    @cached_property
    def log(self) -> TimedEntries:
        """The entries of the window log, sorted by slot and then in their order of arrival."""
        data = b"".join(self._table.get(_log_key(n)) for n in range(self._state.log_values))
        if len(data) != self._state.log_entries * _LOGGED_ENTRY.itemsize:
            raise DamageError("the log of its window has not the length that it should")
        rows = np.frombuffer(data, _LOGGED_ENTRY)
        logged = TimedEntries.of_rows(rows["slot"].astype(np.int64), rows, self._transaction.params)
        return TimedEntries.concatenate([logged, *self._new_entries]).sorted_by_owner()

    def groups(self, slots: Integers) -> Iterator[SlotGroup]:
        """Read the distinct slots in the given order, in groups of a bounded number of entries."""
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
                    self._gaps, chunks = set(self._find_gaps()), [b""]
                while len(chunks[-1]) == full:
                    chunks.append(get(key[:4] + number_key(len(chunks))))
                values.append(value := b"".join(chunks))
                room -= len(value)
                if room < 0 or stop == len(some):
                    yield self._decode_group(some[first:stop], values)
                    values, room, first = [], GROUP_ENTRIES * ENTRY.itemsize, stop

    def encoded(self, slots: Integers) -> Iterator[bytes]:
        """Yield each slot's entries in the window, reduced and in their stored form."""
        for some, _, entries in self.groups(slots):
            ascending = np.sort(some)
            values = entries.reduced(self._transaction.params).encode(ascending)
            yield from map(values.__getitem__, ascending.searchsorted(some).tolist())

    def expiring(self) -> Iterator[SlotGroup]:
        """Yield the keys that may lose entries, with all that they had, and update the queue.

        Call this after moving `state` forward from where it stood when this object was made.
        """
        queue, log, oldest = ExpiryQueue(self._transaction), self.log, self._state.oldest
        logged = log.owners[(self._oldest <= log.steps) & (log.steps < oldest)]
        listings = []
        for group in self.groups(np.union1d(logged, queue.pop_before(oldest))):
            listings.append(self._new_listings(group, group.stored[group.stored.steps >= oldest]))
            yield group
        queue.push(TimedEntries.concatenate(listings))
        self._fill_gaps()

    def save_new_entries(self) -> None:
        """Append the new entries to the window log, or fold the log if it would grow too long."""
        state, new = self._state, TimedEntries.concatenate(self._new_entries)
        least, most = LOG_ENTRIES
        if state.log_entries + len(new) > min(max(state.entries // 8, least), most):
            return self.fold()
        rows = new.rows(_LOGGED_ENTRY)
        rows["slot"] = new.owners
        self._table.put(_log_key(state.log_values), rows.tobytes())
        state.log_values += 1
        state.log_entries += len(new)
        self._fill_gaps()

    def fold(self) -> None:
        """Move the entries of the window log into their keys' values, and empty the log."""
        state, logged, listings = self._state, self.log.owners, []
        # Every new slot gets a value, even one that `clear` left free and so is not in the log.
        new = np.arange(state.slots, self._transaction.slot_count)
        slots = np.union1d(logged[run_starts(logged)], new)
        self._table.delete_many(map(_log_key, range(state.log_values)))
        for group in self.groups(slots):
            entries = group.entries.reduced(self._transaction.params)
            self._save(group, entries)
            listings.append(self._new_listings(group, entries))
        ExpiryQueue(self._transaction).push(TimedEntries.concatenate(listings))
        state.log_values = state.log_entries = state.log_reads = 0
        state.slots = self._transaction.slot_count
        self._fill_gaps()

    def listed_steps(self, group: SlotGroup) -> Integers:
        """Return the step under which the expiry queue must list each slot, or `NO_STEP`.

        The group's slots must ascend.
        """
        return _first_steps(group.slots, group.stored[group.stored.steps >= self._oldest])

    def value_count(self, group: SlotGroup) -> int:
        """Return how many values the table must have for the group, whose slots must ascend."""
        gaps = self._gaps.intersection(number_keys(group.slots << 32, width=8))
        return int(self._chunk_counts(group).sum()) - len(gaps)

    def _chunk_counts(self, group: SlotGroup) -> Integers:
        """Return how many chunks are stored for each of the group's slots, which must ascend."""
        sizes = np.diff(group.stored.owners.searchsorted(group.slots, "right"), prepend=0)
        return np.where(group.slots < self._state.slots, sizes // CHUNK_ENTRIES + 1, 0)

    def _find_gaps(self) -> list[bytes]:
        """Return the table keys of the slots that lack a value. Raise if that has lost entries.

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
        """Write an empty value into each gap, if a gap was met or the table is too short."""
        least = self._state.slots + self._state.log_values
        if self._gaps or self._transaction.entry_count("window_parts") < least:
            gaps = self._find_gaps()
            self._table.put_many(gaps, PackedBytes.of([b""] * len(gaps)))
            self._gaps = set()

    def _new_listings(self, group: SlotGroup, entries: TimedEntries) -> TimedEntries:
        """Return the listings that the expiry queue lacks once the group has these entries."""
        steps = _first_steps(group.slots, entries)
        is_new = (steps != NO_STEP) & (steps != self.listed_steps(group))
        return TimedEntries.blank(group.slots[is_new], steps[is_new])

    def _save(self, group: SlotGroup, entries: TimedEntries) -> None:
        """Store the reduced entries as the values of the group's slots, which must ascend."""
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

    def _decode_group(self, slots: Integers, values: list[bytes]) -> SlotGroup:
        stored = TimedEntries.decode(slots, values, self._transaction.params)
        starts = self.log.owners.searchsorted(slots, "left")
        stops = self.log.owners.searchsorted(slots, "right")
        entries = TimedEntries.concatenate([stored, self.log[ranges(starts, stops - starts)]])
        if len(deletions := np.flatnonzero(entries.steps == DELETED)):
            # Keep only what came after each slot's last deletion.
            owners, codes = np.unique(entries.owners, return_inverse=True)
            last = np.full(len(owners), -1)
            np.maximum.at(last, codes[deletions], deletions)
            entries = entries[np.arange(len(entries)) > last[codes]]
        return SlotGroup(slots, stored, entries[entries.steps >= self._oldest])


def _log_key(number: int) -> bytes:
    return number_key(NO_SLOT) + number_key(number)


def _first_steps(slots: Integers, entries: TimedEntries) -> Integers:
    """Return each slot's oldest step, or `NO_STEP` if it has no entries.

    The slots must ascend, and the entries must be sorted by slot and step.
    """
    firsts = np.flatnonzero(run_starts(entries.owners))
    steps = np.full(len(slots), NO_STEP)
    steps[slots.searchsorted(entries.owners[firsts])] = entries.steps[firsts]
    return steps


class ExpiryQueue:
    """The table `window_steps`, which lists each slot under the oldest live step of its value.

    A listing stays when its key is deleted or gets an older step, since a stale listing costs only
    one needless read. Each value starts with the table key before its own, so that none can go
    missing unnoticed.
    """

    def __init__(self, transaction: Transaction) -> None:
        self._table = transaction.table("window_steps")

    def create(self) -> None:
        self._table.put(_END, _START)

    def push(self, listings: TimedEntries) -> None:
        """List the owner of each entry under the entry's step."""
        order = listings.steps.argsort(kind="stable")
        steps, slots = listings.steps[order], listings.owners[order]
        firsts = np.flatnonzero(run_starts(steps))
        for step, listed in zip(steps[firsts].tolist(), np.split(slots, firsts[1:]), strict=False):
            prefix = _step_prefix(step)
            following, last, following_slots = self._first_from(_step_prefix(step + 1))
            number = int.from_bytes(last[8:], "big") + 1 if last.startswith(prefix) else 0
            for start in range(0, len(listed), _SLOTS_A_VALUE):
                key = prefix + number_key(number)
                self._table.put(key, last + listed[start:][:_SLOTS_A_VALUE].astype(_SLOT).tobytes())
                last, number = key, number + 1
            self._table.put(following, last + following_slots)

    def pop_before(self, step: int) -> Integers:
        """Remove and return the slots that are listed under earlier steps. A slot may repeat."""
        popped = []
        for key, slots in self._items():
            if key >= _step_prefix(step):
                break
            popped.append((key, slots))
        if popped:  # the loop has stopped at the first value that stays
            self._table.put(key, _START + slots)
        for key, _ in popped:
            self._table.delete(key)
        return _decode_slots(b"".join(slots for _, slots in popped))

    def listings(self) -> Iterator[tuple[int, Integers]]:
        for key, slots in self._items():
            yield int.from_bytes(key[:8], "big") - _STEP_BIAS, _decode_slots(slots)

    def _items(self) -> Iterator[tuple[bytes, bytes]]:
        key = _START
        while key != _END:
            key, _, slots = self._first_from(key + b"\0")
            yield key, slots

    def _first_from(self, start: bytes) -> tuple[bytes, bytes, bytes]:
        """Find the first table key from `start` on. Return it, the key before it, and its slots."""
        key, value = self._table.first_from(start)
        before, slots = value[:_KEY_BYTES], value[_KEY_BYTES:]
        if not (before < start <= key and len(before) == len(key)) or len(slots) % _SLOT.itemsize:
            raise DamageError("a value of its window_steps table is missing or cut off")
        return key, before, slots


def _step_prefix(step: int) -> bytes:
    return (step + _STEP_BIAS).to_bytes(8, "big")


def _decode_slots(slots: bytes) -> Integers:
    return np.frombuffer(slots, _SLOT).astype(np.int64)
