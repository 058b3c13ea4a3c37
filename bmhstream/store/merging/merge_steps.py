"""Folds a source into a store in steps, each committed with the last key that it took."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bmhstream.columns.times import latest_allowed_time
from bmhstream.errors import InputError, InputWarning, PositionConflictError
from bmhstream.store import windows
from bmhstream.store.database.environment import Environment
from bmhstream.store.database.store_failures import DamageError, translate_errors
from bmhstream.store.merging import merge_history
from bmhstream.store.merging.key_sets import ALL_KEYS, NO_KEYS, KeySet
from bmhstream.store.merging.makeup import Provenance
from bmhstream.store.merging.merge_history import UnfinishedMerge
from bmhstream.store.merging.merge_sources import MergeSource
from bmhstream.store.merging.overlap import Overlap
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import require_mergeable
from bmhstream.store.windows.timed_changes import TimedChanges
from bmhstream.store.windows.timed_entries import TimedEntries
from bmhstream.store.windows.window_state import load_window_state
from bmhstream.store.writing import Changes
from bmhstream.store.writing.pending_changes import PendingChanges, prepare_large_commit

# A step ends at this many keys, or numbers in their entries and signatures.
STEP_KEYS = 2**16
STEP_NUMBERS = 2**22


class MergeResult(NamedTuple):
    keys: int
    """How many keys this call merged."""
    skipped: bool
    """Nothing was done, because the store already holds the source."""
    resumed: bool
    """This call finished a merge that had been interrupted."""


class _Step(NamedTuple):
    after: str
    changes: Changes | TimedChanges
    final: bool


def merge(environment: Environment[Transaction], source: MergeSource, again: bool) -> MergeResult:
    with environment.read() as transaction:
        transaction.params.require_mergeable(source.params)
        state = load_window_state(transaction)
        require_mergeable(state.window if state else None, source.window)
        if source.window and source.newest * source.window.step > latest_allowed_time():
            raise InputError(f"the window of {source.path} is more than a day in the future")
        overlap = Overlap(transaction, source, again)
        is_whole = overlap.is_whole()
        for concern in _concerns(transaction, source, overlap, is_whole):
            warnings.warn(concern, InputWarning, stacklevel=3)
    if is_whole:
        if state and source.newest > state.newest:
            environment.write(partial(windows.advance, step=source.newest))
        return MergeResult(0, skipped=True, resumed=False)
    begun, merged, is_needed = overlap.begun, 0, False
    reached = begun.last_key if begun else ""
    # Keys that were deleted since they came have to come again.
    for step in _steps(source, reached if begun and begun.done == KeySet.up_to(reached) else ""):
        prepare_large_commit(step.changes.keys, step.changes.ids, environment.write)
        lacked, added, reached = environment.write(partial(_apply, source, step, again, reached))
        merged, is_needed = merged + added, is_needed or lacked
    overtaken = bool(source.key_count) and not (is_needed or begun)
    return MergeResult(merged, skipped=overtaken, resumed=bool(begun))


def _concerns(
    transaction: Transaction, source: MergeSource, overlap: Overlap, is_whole: bool
) -> Iterator[str]:
    head = transaction.head
    if overlap.is_doubtful and head.origin and head.version != source.version:
        yield (
            f"the store's totals agree with its record of merging {source.path}, but an earlier "
            "version made that record and left deletions out of it. If keys were deleted or "
            "replaced since, merge the shards into a new store"
        )
    state = load_window_state(transaction)
    if state and source.key_count and source.newest < state.oldest:
        yield f"all events of {source.path} are too old for the store's window, and are left out"
    for name, ours in () if is_whole else settings.get_all(transaction).items():
        if set(theirs := source.settings.get(name, ours)) != set(ours):
            yield (
                f"{source.path} has the {name} setting {' and '.join(map(repr, theirs))}, and the "
                f"store {' and '.join(map(repr, ours))}: keys made in different ways do not compare"
            )


def _steps(source: MergeSource, after: str) -> Iterator[_Step]:
    gathered = _timed_changes if source.window else _changes
    items: dict[str, Any] = {}
    numbers = 0
    for key, item in source.parts(after) if source.window else source.sketches(after):
        if len(items) >= STEP_KEYS or numbers >= STEP_NUMBERS:
            step = _Step(after, gathered(source, items), final=False)
            items, numbers, after = {}, 0, step.changes.keys[-1]
            yield step
        items[key] = item
        if isinstance(item, bytes):
            numbers += len(item) // 8
        else:
            numbers += 2 * len(item.ids) + (item.signature is not None) * source.params.size
    yield _Step(after, gathered(source, items), final=True)


def _changes(source: MergeSource, sketches: dict[str, Any]) -> Changes:
    pending = PendingChanges(source.params)
    for key in list(sketches):
        pending.merge(key, sketches.pop(key))
    return pending.changes()


def _timed_changes(source: MergeSource, parts: dict[str, Any]) -> TimedChanges:
    with translate_errors(source.path, "read"):
        entries = TimedEntries.decode(np.arange(len(parts)), list(parts.values()), source.params)
        if not all(parts.values()) or (entries.steps > source.newest).any():
            raise DamageError("a key has no entries, or some beyond the window")
    return TimedChanges(list(parts), entries, np.zeros(len(entries), np.int64))


def _apply(
    source: MergeSource, step: _Step, again: bool, reached: str, transaction: Transaction
) -> tuple[bool, int, str]:
    """Whether the store lacked any keys, how many were added, and the last that the merge has now
    reached."""
    merge_history.forget_if_outdated(transaction)
    overlap = Overlap(transaction, source, again)
    history, begun = overlap.history, overlap.begun
    if (begun.last_key if begun else "") != reached:
        raise PositionConflictError(
            f"another writer is merging {source.path} into the same store, or has cleared it; "
            "repeat the merge"
        )
    # With every step, so that what the history says is held has either come or expired.
    windows.advance(transaction, source.newest)
    keys = overlap.to_add(step.changes.keys)
    if overlap.repeats(keys):
        transaction.head.note_own_write()  # the store is now more than the sum of its shares
    added = windows.add(transaction, _only(step.changes, keys))
    settings.add(transaction, source.settings)

    so_far = ALL_KEYS if step.final else KeySet.up_to(step.changes.keys[-1])
    stretch = so_far - KeySet.up_to(step.after)
    if source.key_count:
        history.merged |= overlap.theirs.within(stretch)
    if step.final:
        history.unfinished = {
            version: merge
            for version, merge in history.unfinished.items()
            if version != source.version and not _supersedes(overlap, merge.source)
        }
        if not history.unfinished:
            history.blur()
        positions.merge(transaction, source.positions)
    else:
        reached = max(reached, step.changes.keys[-1])
        done = stretch | (begun.done if begun else NO_KEYS)
        history.unfinished[source.version] = UnfinishedMerge(
            reached, done, overlap.forced, overlap.theirs
        )
    history.save(transaction)
    return bool(keys), len(added.keys), reached


def _supersedes(overlap: Overlap, earlier: Provenance) -> bool:
    """Whether the source is a later state of one whose merge, then, can never be finished."""
    touched = earlier.without_positions().touched.items()
    return not any(keys - overlap.theirs.touched.get(origin, NO_KEYS) for origin, keys in touched)


def _only(changes: Changes | TimedChanges, keys: Sequence[str]) -> Changes | TimedChanges:
    if len(keys) == len(changes.keys):
        return changes
    new_codes = {key: code for code, key in enumerate(keys)}
    recoded = [new_codes.get(key, -1) for key in changes.keys]
    if isinstance(changes, TimedChanges):
        return changes.only(np.array(recoded)[changes.entries.owners] >= 0)
    codes = np.array(recoded)[changes.codes]
    kept = codes >= 0
    signatures = {recoded[old]: row for old, row in changes.signatures.items() if recoded[old] >= 0}
    return Changes(keys, codes[kept], changes.ids[kept], changes.weights[kept], signatures)
