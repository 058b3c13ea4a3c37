"""Merge a source into a store, in steps that can be interrupted and resumed.

Each step takes the next keys of the source, in order, and commits them together with the merge
history. The history records the last key that was taken, so the same call again goes on from there.

In a sum store, events that are merged twice would count twice. So `Overlap` decides for each key
whether to add it, to pass over it, or to refuse the merge.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bmhstream.codec import Snapshot
from bmhstream.columns.times import latest_allowed_time
from bmhstream.errors import InputError, InputWarning, PositionConflictError, StoreError
from bmhstream.store import windows, writing
from bmhstream.store.changes import Changes, PendingChanges, TimedEntries
from bmhstream.store.database.environment import Environment
from bmhstream.store.database.store_errors import DamageError, translate_errors
from bmhstream.store.merging import merge_history
from bmhstream.store.merging.merge_history import (
    ALL_KEYS,
    NO_KEYS,
    KeySet,
    Provenance,
    UnfinishedMerge,
    position_origins,
)
from bmhstream.store.merging.merge_sources import MergeSource
from bmhstream.store.tables import positions, settings, stored_sketches
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import load_window_state, require_mergeable, version_of

T = TypeVar("T")

# A step ends at this many keys, or at this many numbers in their entries and signatures.
STEP_KEYS = 2**16
STEP_NUMBERS = 2**22
_USE_NEW_STORE = "Merge the shards into a new store"


class MergeResult(NamedTuple):
    keys: int
    """How many keys this call merged."""
    skipped: bool
    """Nothing was done, because the store already holds the source."""
    resumed: bool
    """This call finished a merge that had been interrupted."""


class _Step(NamedTuple):
    # The step has the source's next keys after this one.
    after: str
    changes: Changes
    is_last: bool


def merge(environment: Environment[Transaction], source: MergeSource, again: bool) -> MergeResult:
    """Merge a source into a store. With `again`, add it even where events may count twice."""
    with environment.read() as transaction:
        transaction.params.require_mergeable(source.params)
        state = load_window_state(transaction)
        require_mergeable(state.window if state else None, source.window)
        if source.window and source.newest * source.window.step > latest_allowed_time():
            raise InputError(f"the window of {source.path} is more than a day in the future")
        overlap = Overlap(transaction, source, again)
        is_merged = overlap.is_already_merged()
        for message in _warnings(transaction, source, overlap, is_merged):
            warnings.warn(message, InputWarning, stacklevel=3)
    if is_merged:
        if state and source.newest > state.newest:
            environment.write(partial(windows.advance, step=source.newest))
        return MergeResult(0, skipped=True, resumed=False)
    begun, merged, was_needed = overlap.begun, 0, False
    reached = begun.last_key if begun else ""
    # If keys were deleted after they were merged, start over, so that they come again.
    start = reached if begun and begun.done == KeySet.up_to(reached) else ""
    for step in _steps(source, start):
        job = partial(_apply, source, step, again, reached)
        lacked, added, reached = writing.commit(environment.write, step.changes, job)
        merged, was_needed = merged + added, was_needed or lacked
    # Another process may have merged all of the source since the check above.
    was_overtaken = bool(source.key_count) and not (was_needed or begun)
    return MergeResult(merged, skipped=was_overtaken, resumed=bool(begun))


def _warnings(
    transaction: Transaction, source: MergeSource, overlap: "Overlap", is_merged: bool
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
    for name, ours in () if is_merged else settings.get_all(transaction).items():
        if set(theirs := source.settings.get(name, ours)) != set(ours):
            yield (
                f"{source.path} has the {name} setting {' and '.join(map(repr, theirs))}, and the "
                f"store {' and '.join(map(repr, ours))}: keys made in different ways do not compare"
            )


def _steps(source: MergeSource, after: str) -> Iterator[_Step]:
    """Split the source's keys that sort after `after` into steps. The last may have no key."""
    to_changes = _changes_of_parts if source.window else _changes_of_sketches
    items: dict[str, Any] = {}
    numbers = 0
    for key, item in source.parts(after) if source.window else source.sketches(after):
        if len(items) >= STEP_KEYS or numbers >= STEP_NUMBERS:
            step = _Step(after, to_changes(source, items), is_last=False)
            items, numbers, after = {}, 0, step.changes.keys[-1]
            yield step
        items[key] = item
        if isinstance(item, bytes):
            numbers += len(item) // 8
        else:
            numbers += 2 * len(item.ids) + (item.signature is not None) * source.params.size
    yield _Step(after, to_changes(source, items), is_last=True)


def _changes_of_sketches(source: MergeSource, sketches: dict[str, Any]) -> Changes:
    pending = PendingChanges(source.params)
    for key in list(sketches):
        pending.merge(key, sketches.pop(key))
    return pending.changes()


def _changes_of_parts(source: MergeSource, parts: dict[str, Any]) -> Changes:
    with translate_errors(source.path, "read"):
        entries = TimedEntries.decode(np.arange(len(parts)), list(parts.values()), source.params)
        if not all(parts.values()) or (entries.steps > source.newest).any():
            raise DamageError("a key has no entries, or some beyond the window")
    return Changes.of_entries(list(parts), entries)


def _apply(
    source: MergeSource, step: _Step, again: bool, reached: str, transaction: Transaction
) -> tuple[bool, int, str]:
    """Write one step and its history. `reached` is the last key that the merge has taken so far.

    Return whether the store lacked any of the keys, how many were added, and the new `reached`.
    """
    merge_history.forget_if_outdated(transaction)
    overlap = Overlap(transaction, source, again)
    history, begun = overlap.history, overlap.begun
    if (begun.last_key if begun else "") != reached:
        raise PositionConflictError(
            f"another writer is merging {source.path} into the same store, or has cleared it; "
            "repeat the merge"
        )
    # The window moves with every step, so that all that the history claims has come or expired.
    windows.advance(transaction, source.newest)
    keys = overlap.keys_to_add(step.changes.keys)
    if overlap.may_count_twice(keys):
        transaction.head.note_own_write()  # the store now has more than its contributions explain
    added = windows.add(transaction, step.changes.only_keys(keys))
    settings.add(transaction, source.settings)

    so_far = ALL_KEYS if step.is_last else KeySet.up_to(step.changes.keys[-1])
    step_range = so_far - KeySet.up_to(step.after)
    if source.key_count:
        history.merged |= overlap.theirs.within(step_range)
    if step.is_last:
        history.unfinished = {
            version: merge
            for version, merge in history.unfinished.items()
            if version != source.version and not _supersedes(overlap.theirs, merge.source)
        }
        if not history.unfinished:
            history.limit_size()
        positions.merge(transaction, source.positions)
    else:
        reached = max(reached, step.changes.keys[-1])
        done = step_range | (begun.done if begun else NO_KEYS)
        history.unfinished[source.version] = UnfinishedMerge(
            reached, done, overlap.forced, overlap.theirs
        )
    history.save(transaction)
    return bool(keys), len(added.keys), reached


def _supersedes(later: Provenance, earlier: Provenance) -> bool:
    """Return whether one source is a later state of another, whose merge can then never finish."""
    origins = earlier.without_positions().possible.items()
    return not any(keys - later.possible.get(origin, NO_KEYS) for origin, keys in origins)


class Overlap:
    """What a source has in common with the store, as of one transaction.

    A key of the source is added if the store does not have it, or has other events under it. It is
    passed over if the store has all its events. If the store may have only some of them, the merge
    is refused.
    """

    def __init__(self, transaction: Transaction, source: MergeSource, again: bool) -> None:
        self._transaction, self._source = transaction, source
        self.history = merge_history.load(transaction)
        # The unfinished merge of this source, if there is one.
        self.begun = self.history.unfinished.get(source.version)
        self.forced = again or bool(self.begun and self.begun.forced)
        self.theirs, self._ours = source.provenance, Provenance()
        if source.params.repeats == "sum":  # under max, merging twice is harmless
            self.theirs = source.provenance.with_positions(source.positions)
            noted = positions.get_noted(transaction)
            self._ours = self.history.provenance(transaction).with_positions(noted)
        self._overlapping = self._ours.overlapping_keys(self.theirs)
        self._lacking = self._ours.lacking_keys(self.theirs)
        # The keys to pass over, provided that the store still has them.
        self._done = self.begun.done if self.begun else NO_KEYS
        if not self.forced:
            self._done |= self._overlapping - self._lacking

    @property
    def is_doubtful(self) -> bool:
        """Whether keys would be passed over because of a history that may claim too much."""
        return self._ours.doubtful and bool(self._done)

    def is_already_merged(self) -> bool:
        """Return whether the store holds all of the source.

        If a step would refuse the merge, raise that error now, before anything is written.
        """
        version = self._source.version
        if not (self.forced or self.begun) and version == version_of(self._transaction):
            return bool(version and self._source.key_count)
        if self.is_doubtful:
            self._verify_totals()
        elif self._done and not (self._lacking or self.forced or self.begun):
            return True
        if not self.forced and self._lacking:
            self._require_no_conflicting_merge()
        if self.forced or not self._overlapping:
            return False
        to_add = sum(len(self.keys_to_add(keys)) for keys in _chunks(self._source.keys()))
        return not (to_add or self.begun)

    def keys_to_add(self, keys: Sequence[str]) -> Sequence[str]:
        """Return those of the source's keys that are not passed over, or refuse the merge."""
        if not (self._overlapping or self._done):
            return keys
        present = self._slots(
            [key for key in keys if key in self._overlapping or key in self._done]
        )
        for key in () if self.forced else present:
            if key not in self._done:
                raise self._refusal(*self._cause_and_advice(key))
        return [key for key in keys if key not in present or key not in self._done]

    def may_count_twice(self, keys: Sequence[str]) -> bool:
        return self.forced and bool(self._slots([key for key in keys if key in self._overlapping]))

    def _slots(self, keys: Sequence[str]) -> dict[str, int]:
        """Return the slots of those keys that the store has."""
        slots = self._transaction.slots_of(keys).tolist()
        return {key: slot for key, slot in zip(keys, slots, strict=True) if slot >= 0}

    def _require_no_conflicting_merge(self) -> None:
        """Refuse events that an unfinished merge has yet to bring, as it could then not finish."""
        if self._source.params.repeats != "sum" or self.begun:
            return
        for merge in self.history.unfinished.values():
            if merge.source.overlapping_keys(self.theirs) & self._lacking:
                raise self._refusal(
                    "a merge is unfinished whose source has some of the same events, or is this "
                    "one before it changed",
                    "Finish that merge first, from the same state of its source. If that is gone, "
                    f"{_USE_NEW_STORE.lower()}",
                )

    def _verify_totals(self) -> None:
        """Check a doubtful history: the store's totals must be at least those of the source.

        If the store has none of the claimed keys, they are simply added.
        """
        claimed = (item for item in self._source.sketches() if item[0] in self._done)
        any_present, short_key = False, None
        for theirs in map(dict, _chunks(claimed)):
            slots = self._slots(list(theirs))
            any_present |= bool(slots)
            ours = stored_sketches.snapshots(self._transaction, list(slots), list(slots.values()))
            covered = {key for key, snapshot in ours if _covers(snapshot, theirs[key])}
            short_key = short_key or min(theirs.keys() - covered, default=None)
            if any_present and short_key:
                raise StoreError(
                    f"cannot tell how much of {self._source.path} the store holds: an earlier "
                    f"version merged it, and {short_key!r} has been deleted or replaced since. "
                    f"{_USE_NEW_STORE}, or clear() this one and merge them again"
                )

    def _cause_and_advice(self, key: str) -> tuple[str, str]:
        """Explain why this key cannot be merged, and what the user can do."""
        ours, theirs = self._ours, self.theirs
        if key not in ours.without_positions().overlapping_keys(theirs):
            pairs = ours.shared_origins(theirs)
            shared = {origin for own, origin in pairs if key in ours.possible[own]}
            for name, value in self._source.positions.values.items():
                if shared.intersection(position_origins(name, value)):
                    return f"both have read the source {name!r}", _USE_NEW_STORE
            return "both have read the same source", _USE_NEW_STORE
        if all(key not in ours.complete.get(each, ALL_KEYS) for each in theirs.complete):
            return (
                f"{key!r} was replaced after it was merged, and may still have them",
                f"To have the source's sketches instead, delete {key!r} and any other such key, "
                "and repeat the merge",
            )
        return (
            f"under {key!r} the store may hold some of them already, from another state or copy "
            "of it, or from before more deletions than it keeps track of",
            _USE_NEW_STORE,
        )

    def _refusal(self, cause: str, advice: str) -> StoreError:
        what = "the rest" if self.begun and self.begun.done else "it"
        return StoreError(
            f"merging {self._source.path} would count events twice: {cause}. "
            f"{advice}; or, to add {what} all the same, merge with again=True (--again)"
        )


def _covers(ours: Snapshot, theirs: Snapshot) -> bool:
    """Return whether none of our totals is below theirs, allowing for rounding."""
    codes = np.unique(np.concatenate([ours.ids, theirs.ids]), return_inverse=True)[1]
    weights = np.concatenate([ours.weights * (1 + 1e-12), -theirs.weights])
    return bool((np.bincount(codes, weights) >= 0).all())


def _chunks(items: Iterator[T]) -> Iterator[list[T]]:
    while chunk := list(islice(items, 1024)):
        yield chunk
