"""Verifies a window's tables, and that every key is what they would rebuild."""

import numpy as np

from bmhstream._core import Integers
from bmhstream.bag_algebra import mask_bags
from bmhstream.bags import Bags
from bmhstream.store.database.store_failures import require_sound
from bmhstream.store.tables import stored_sketches
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.expiry_queue import ExpiryQueue
from bmhstream.store.windows.stored_parts import WindowParts
from bmhstream.store.windows.timed_entries import TimedEntries
from bmhstream.store.windows.window_state import NO_STEP, WINDOW_TABLES, load_window_state
from bmhstream.store.writing.pending_changes import PendingChanges
from bmhstream.tasks import thread_count


def check_window(transaction: Transaction) -> None:
    counts = list(map(transaction.verified_count, WINDOW_TABLES))
    if not (state := load_window_state(transaction)):
        require_sound(not any(counts), "it has no window, but values for one")
        return
    parts = WindowParts(transaction, state)
    require_sound(
        (parts.log.owners < transaction.slot_count).all(), "its window logs an unknown slot"
    )
    firsts = np.full(transaction.slot_count, NO_STEP)
    values = entry_count = 0
    for start in range(0, len(firsts), size := stored_sketches.keys_per_group(transaction)):
        for group in parts.groups(np.arange(start, min(start + size, len(firsts)))):
            slots, stored, entries = group
            require_sound((entries.steps <= state.newest).all(), "an entry is outside its window")
            ordered = (np.diff(stored.steps) >= 0) | (np.diff(stored.owners) > 0)
            require_sound(ordered.all(), "a key's steps are out of order")
            firsts[slots] = parts.listed_steps(group)
            values += parts.value_count(group)
            entry_count += len(stored)
            _check_window_keys(transaction, slots, entries)
    listings = list(ExpiryQueue(transaction).listings())
    for step, slots in listings:
        require_sound((slots < len(firsts)).all(), "its window lists an unknown slot")
        firsts[slots[firsts[slots] == step]] = NO_STEP
    require_sound((firsts == NO_STEP).all(), "a key would never expire")
    require_sound(entry_count == state.entries, "its window has not as many entries as it says")
    require_sound(
        counts == [values + state.log_values, len(listings)], "its window has stray values"
    )


def _check_window_keys(transaction: Transaction, slots: Integers, entries: TimedEntries) -> None:
    params, named = transaction.params, transaction.keys_of(slots)
    keys, used = list(filter(None, named)), slots[list(map(bool, named))]
    require_sound(np.array_equal(np.unique(entries.owners), used), "its keys are not its window's")
    changes = entries.owned_by(used.searchsorted(entries.owners)).changes(keys, params.size)
    bags = Bags.group(changes.codes, len(keys), changes.ids, changes.weights).reduced(
        params.repeats
    )
    signatures = np.full((len(keys), params.size), np.inf)
    for code, signature in changes.signatures.items():
        signatures[code] = signature
    bags.lower(params, signatures, thread_count())
    same = np.array_equal(signatures, transaction.sketched(used)[1])
    require_sound(same, "a signature is not that of its key's window")

    pending, are_held = PendingChanges(params), []
    for key, snapshot in stored_sketches.snapshots(transaction, keys, used.tolist()):
        pending.merge(key, snapshot)
        are_held.append(params.repeats == "sum" or snapshot.signature is None)
    _, codes, ids, weights, _ = pending.changes()
    held = Bags.group(codes, len(keys), ids, weights).reduced(params.repeats)
    held, bags = (mask_bags(some, np.array(are_held, bool)) for some in (held, bags))
    same = all(map(np.array_equal, vars(held).values(), vars(bags).values()))
    require_sound(same, "a key's elements are not those of its window")
