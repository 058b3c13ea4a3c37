"""Adds, deletes and expires events, so that a store's keys always hold just what is in its window.

For a store without a window, each function only calls its counterpart in `writing`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmhstream.errors import StoreError
from bmhstream.store import writing
from bmhstream.store.changes import Changes, TimedEntries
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

# Each advance reads the whole window log, so the log is folded after this many advances.
_MOST_LOG_READS = 8


class Slide(NamedTuple):
    """How one commit moved a window."""

    newest_before: int  # the window's newest step before the commit
    oldest_after: int  # its oldest step afterwards
    keys_before: int
    expired: int  # keys that lost all their events, even if the commit then gave them new ones


class AddResult(NamedTuple):
    keys: Sequence[str]  # the keys that were written to
    repeated: int  # events with an element that their key was known to have already
    late: int  # events that were left out as too old for the window
    slide: Slide | None = None


def add(transaction: Transaction, changes: Changes) -> AddResult:
    """Add the changes to the store's keys.

    A window first moves up to the newest step of the changes. What is then too old is left out.
    """
    state = load_window_state(transaction)
    if state is None and changes.steps is None:
        return AddResult(changes.keys, writing.add(transaction, changes).repeated, 0)
    if state is None or changes.steps is None or changes.event_counts is None:
        raise StoreError("a store with a window takes only events with times, and others none")
    newest_before, keys_before = state.newest, transaction.head.keys
    _advance(transaction, state, int(changes.steps.max(initial=NO_STEP)))
    slide = Slide(newest_before, state.oldest, keys_before, keys_before - transaction.head.keys)

    is_live = changes.steps >= state.oldest
    entries = TimedEntries(changes.codes, changes.steps, changes.ids, changes.weights)[is_live]
    keys, entries = _drop_unused_keys(changes.keys, entries)
    repeated = 0
    if keys:
        untimed = entries.without_steps(keys, transaction.params.size)
        slots, repeated = writing.add(transaction, untimed)
        _log(transaction, state, entries.with_owners(slots[entries.owners]))
    return AddResult(keys, repeated, int(changes.event_counts[~is_live].sum()), slide)


def delete(transaction: Transaction, keys: Sequence[str]) -> list[str]:
    """Delete the keys, which must be distinct, and return those that were in the store."""
    if not keys:
        return []
    if state := load_window_state(transaction):
        slots = transaction.slots_of(keys)
        if len(slots := slots[slots >= 0]):
            _log(transaction, state, TimedEntries.blank(slots, DELETED))
    return writing.delete(transaction, keys)


def clear(transaction: Transaction) -> None:
    """Delete every key, and reset the window."""
    if state := load_window_state(transaction):
        reset(transaction, state.window)
    for keys, _ in stored_sketches.key_runs(transaction):
        writing.delete(transaction, keys)


def reset(transaction: Transaction, window: Window) -> None:
    """Give the store an empty window that has seen no time yet, in place of any that it has."""
    for name in WINDOW_TABLES:
        transaction.table(name).clear()
    WindowState(window).save(transaction)
    ExpiryQueue(transaction).create()


def advance(transaction: Transaction, step: int) -> int:
    """Move the window forward until `step` is its newest, and return how many keys disappear."""
    before = transaction.head.keys
    if state := load_window_state(transaction):
        _advance(transaction, state, step)
    return before - transaction.head.keys


def _advance(transaction: Transaction, state: WindowState, step: int) -> None:
    """Move the window forward, and rebuild or delete the keys that lose entries.

    Expired entries stay in a key's value in `window_parts` until that value is next written.
    """
    if step <= state.newest:
        return
    state.log_reads += 1
    if state.log_reads > _MOST_LOG_READS:
        WindowParts(transaction, state).fold()
    parts = WindowParts(transaction, state)  # made before the move, so it sees what expires
    state.newest = step
    emptied: dict[str, int] = {}
    for group in parts.expiring():
        emptied |= _rebuild(transaction, group, state.oldest)
    if emptied:
        writing.delete(transaction, list(emptied))
        deletions = TimedEntries.blank(list(emptied.values()), DELETED)
        WindowParts(transaction, state, deletions).save_new_entries()
    state.save(transaction)


def _rebuild(transaction: Transaction, group: SlotGroup, oldest: int) -> dict[str, int]:
    """Rebuild the keys that lose some of their entries. Return those that lose all, with slots."""
    slots, _, entries = group
    rows, is_live = slots.searchsorted(entries.owners), entries.steps >= oldest
    loses_some = np.bincount(rows[~is_live], minlength=len(slots)) > 0
    keeps_some = np.bincount(rows[is_live], minlength=len(slots)) > 0
    is_rebuilt = loses_some & keeps_some
    live = entries.with_owners((is_rebuilt.cumsum() - 1)[rows])[is_live & is_rebuilt[rows]]
    slots, stays = slots[loses_some], keeps_some[loses_some]
    keys = np.array(transaction.keys_of(slots), object)
    writing.replace(transaction, live.without_steps(keys[stays].tolist(), transaction.params.size))
    return dict(zip(keys[~stays], slots[~stays].tolist(), strict=True))


def _drop_unused_keys(
    keys: Sequence[str], entries: TimedEntries
) -> tuple[Sequence[str], TimedEntries]:
    """Return the keys that own any of the entries, and the entries renumbered to match."""
    is_used = np.bincount(entries.owners, minlength=len(keys)) > 0
    if is_used.all():
        return keys, entries
    used = [keys[code] for code in np.flatnonzero(is_used).tolist()]
    return used, entries.with_owners((is_used.cumsum() - 1)[entries.owners])


def _log(transaction: Transaction, state: WindowState, entries: TimedEntries) -> None:
    """Record new entries, owned by slots, in the window's tables, and give it a new version."""
    WindowParts(transaction, state, entries).save_new_entries()
    state.version = new_token()
    state.save(transaction)
