"""Adds, deletes and expires, keeping a store's keys equal to its window's entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmhstream.errors import StoreError
from bmhstream.store import writing
from bmhstream.store.changes import TimedEntries
from bmhstream.store.tables import stored_sketches
from bmhstream.store.tables.record_formats import new_token
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import (
    NO_STEP,
    WINDOW_TABLES,
    Window,
    WindowState,
    load_window_state,
)
from bmhstream.store.windows.stored_parts import DELETED, ExpiryQueue, SlotGroup, WindowParts
from bmhstream.store.windows.timed_changes import TimedChanges

# Each advance reads the whole log, so it is folded after this many.
_MOST_LOG_READS = 8


class Slide(NamedTuple):
    """How one commit moved a window."""

    newest_before: int  # a step
    oldest_after: int
    keys_before: int
    expired: int  # keys that lost all their events, even if the commit then gave them new ones


class AddResult(NamedTuple):
    keys: Sequence[str]  # those that took something
    repeated: int
    late: int
    slide: Slide | None = None


def create(transaction: Transaction, window: Window) -> None:
    """A window that holds nothing and stands nowhere, in place of any other."""
    for name in WINDOW_TABLES:
        transaction.table(name).clear()
    WindowState(window).save(transaction)
    ExpiryQueue(transaction).create()


def add(transaction: Transaction, changes: writing.Changes | TimedChanges) -> AddResult:
    """The window first moves up to the newest of the changes. What is then too old is left out."""
    state = load_window_state(transaction)
    if state is None and isinstance(changes, writing.Changes):
        return AddResult(changes.keys, writing.add(transaction, changes).repeated, 0)
    if state is None or isinstance(changes, writing.Changes):
        raise StoreError("a store with a window takes only events with times, and others none")
    newest_before, keys_before = state.newest, transaction.head.keys
    _advance(transaction, state, int(changes.entries.steps.max(initial=NO_STEP)))
    slide = Slide(newest_before, state.oldest, keys_before, keys_before - transaction.head.keys)
    keys, entries, events = changes.only(changes.entries.steps >= state.oldest)
    repeated = 0
    if keys:
        slots, repeated = writing.add(transaction, entries.changes(keys, transaction.params.size))
        _log(transaction, state, entries.owned_by(slots[entries.owners]))
    return AddResult(keys, repeated, int(changes.events.sum() - events.sum()), slide)


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete those of the distinct keys that are stored, and return them."""
    if not keys:
        return []
    if state := load_window_state(transaction):
        slots = transaction.slots_of(keys)
        if len(slots := slots[slots >= 0]):
            _log(transaction, state, TimedEntries.blank(slots, DELETED))
    return writing.delete(transaction, keys)


def clear(transaction: Transaction) -> None:
    if state := load_window_state(transaction):
        create(transaction, state.window)
    for keys, _ in stored_sketches.key_runs(transaction):
        writing.delete(transaction, keys)


def advance(transaction: Transaction, step: int) -> int:
    """Make `step` the newest, unless a later one is, and count the keys that disappear."""
    before = transaction.head.keys
    if state := load_window_state(transaction):
        _advance(transaction, state, step)
    return before - transaction.head.keys


def _advance(transaction: Transaction, state: WindowState, step: int) -> None:
    """The keys' values are only read. What expires stays in them until they are next written."""
    if step <= state.newest:
        return
    state.log_reads += 1
    if state.log_reads > _MOST_LOG_READS:
        WindowParts(transaction, state).fold()
    parts = WindowParts(transaction, state)
    state.newest = step
    emptied: dict[str, int] = {}
    for group in parts.expiring():
        emptied |= _rebuild(transaction, group, state.oldest)
    if emptied:
        writing.delete(transaction, list(emptied))
        WindowParts(
            transaction, state, TimedEntries.blank(list(emptied.values()), DELETED)
        ).log_fresh()
    state.save(transaction)


def _rebuild(transaction: Transaction, group: SlotGroup, oldest: int) -> dict[str, int]:
    """Rebuild the keys that lose some entries, and return the slots of those that lose all."""
    slots, _, entries = group
    rows, is_live = slots.searchsorted(entries.owners), entries.steps >= oldest
    loses, keeps = (np.bincount(rows[some], None, len(slots)) > 0 for some in (~is_live, is_live))
    rebuilt = loses & keeps
    live = entries.owned_by((rebuilt.cumsum() - 1)[rows])[is_live & rebuilt[rows]]
    keys, keeps = np.array(transaction.keys_of(slots[loses]), object), keeps[loses]
    writing.replace(transaction, live.changes(keys[keeps].tolist(), transaction.params.size))
    return dict(zip(keys[~keeps], slots[loses][~keeps].tolist(), strict=True))


def _log(transaction: Transaction, state: WindowState, entries: TimedEntries) -> None:
    WindowParts(transaction, state, entries).log_fresh()
    state.version = new_token()
    state.save(transaction)
