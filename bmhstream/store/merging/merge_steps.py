"""Decides for each key of a source whether a merge adds it, passes it over, or is refused."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bmhstream.codec import Snapshot
from bmhstream.columns.times import latest_allowed_time
from bmhstream.errors import InputError, InputWarning, PositionConflictError, StoreError
from bmhstream.store import windows
from bmhstream.store.changes import PendingChanges, TimedEntries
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
from bmhstream.store.windows.timed_changes import TimedChanges
from bmhstream.store.writing import Changes, prepare_large_commit

T = TypeVar("T")
_ANEW = "Merge the shards into a new store"


class Overlap:
    """Between a source and the store as of one transaction. A key that it lacks is always added."""

    def __init__(self, transaction: Transaction, source: MergeSource, again: bool) -> None:
        self._transaction, self._source = transaction, source
        self.history = merge_history.load(transaction)
        self.begun = self.history.unfinished.get(source.version)
        self.forced = again or bool(self.begun and self.begun.forced)
        self.theirs, self._ours = source.makeup, Provenance()
        if source.params.repeats == "sum":  # under max, merging twice is harmless
            self.theirs = source.makeup.having_read(source.positions)
            noted = positions.get_noted(transaction)
            self._ours = self.history.makeup(transaction).having_read(noted)
        self._common = self._ours.meets(self.theirs)
        self._lacking = self._ours.lacks(self.theirs)
        self._passed = self.begun.done if self.begun else NO_KEYS
        if not self.forced:
            self._passed |= self._common - self._lacking

    @property
    def is_doubtful(self) -> bool:
        return self._ours.doubtful and bool(self._passed)

    def is_whole(self) -> bool:
        """Whether the store holds all of the source. Raises the refusal that a step would meet."""
        version = self._source.version
        if not (self.forced or self.begun) and version == version_of(self._transaction):
            return bool(version and self._source.key_count)
        if self.is_doubtful:
            self._verify()
        elif self._passed and not (self._lacking or self.forced or self.begun):
            return True
        if not self.forced and self._lacking:
            self._require_no_rival()
        if self.forced or not self._common:
            return False
        to_add = sum(len(self.to_add(keys)) for keys in _chunks(self._source.keys()))
        return not (to_add or self.begun)

    def to_add(self, keys: Sequence[str]) -> Sequence[str]:
        if not (self._common or self._passed):
            return keys
        present = self._slots([key for key in keys if key in self._common or key in self._passed])
        for key in () if self.forced else present:
            if key not in self._passed:
                raise self._refusal(*self._cause(key))
        return [key for key in keys if key not in present or key not in self._passed]

    def repeats(self, keys: Sequence[str]) -> bool:
        """Whether adding these keys may count events twice."""
        return self.forced and bool(self._slots([key for key in keys if key in self._common]))

    def _slots(self, keys: Sequence[str]) -> dict[str, int]:
        slots = self._transaction.slots_of(keys).tolist()
        return {key: slot for key, slot in zip(keys, slots, strict=True) if slot >= 0}

    def _require_no_rival(self) -> None:
        """What an unfinished merge is yet to bring must not come another way, or it cannot end."""
        for version, merge in self.history.unfinished.items():
            rivals = self._source.params.repeats == "sum" and version != self._source.version
            if rivals and not self.begun and merge.source.meets(self.theirs) & self._lacking:
                raise self._refusal(
                    "a merge is unfinished whose source has some of the same events, or is this "
                    "one before it changed",
                    "Finish that merge first, from the same state of its source. If that is gone, "
                    f"{_ANEW.lower()}",
                )

    def _verify(self) -> None:
        """Where deletions went unrecorded, the totals at least have to bear the history out."""
        claimed = (item for item in self._source.sketches() if item[0] in self._passed)
        any_present, wanting = False, None
        for theirs in map(dict, _chunks(claimed)):
            slots = self._slots(list(theirs))
            any_present |= bool(slots)
            ours = stored_sketches.snapshots(self._transaction, list(slots), list(slots.values()))
            covered = {key for key, snapshot in ours if _covers(snapshot, theirs[key])}
            wanting = wanting or min(theirs.keys() - covered, default=None)
            if any_present and wanting:
                raise StoreError(
                    f"cannot tell how much of {self._source.path} the store holds: an earlier "
                    f"version merged it, and {wanting!r} has been deleted or replaced since. "
                    f"{_ANEW}, or clear() this one and merge them again"
                )

    def _cause(self, key: str) -> tuple[str, str]:
        ours, theirs = self._ours, self.theirs
        if key not in ours.without_positions().meets(theirs):
            shared = {origin for own, origin in ours.shared(theirs) if key in ours.touched[own]}
            for name, value in self._source.positions.values.items():
                if shared.intersection(position_origins(name, value)):
                    return f"both have read the source {name!r}", _ANEW
            return "both have read the same source", _ANEW
        if all(key not in ours.held.get(share, ALL_KEYS) for share in theirs.held):
            return (
                f"{key!r} was replaced after it was merged, and may still have them",
                f"To have the source's sketches instead, delete {key!r} and any other such key, "
                "and repeat the merge",
            )
        return (
            f"under {key!r} the store may hold some of them already, from another state or copy "
            "of it, or from before more deletions than it keeps track of",
            _ANEW,
        )

    def _refusal(self, cause: str, advice: str) -> StoreError:
        what = "the rest" if self.begun and self.begun.done else "it"
        return StoreError(
            f"merging {self._source.path} would count events twice: {cause}. "
            f"{advice}; or, to add {what} all the same, merge with again=True (--again)"
        )


def _covers(ours: Snapshot, theirs: Snapshot) -> bool:
    """Whether none of our totals is below theirs, but for the rounding of this sum."""
    codes = np.unique(np.concatenate([ours.ids, theirs.ids]), return_inverse=True)[1]
    weights = np.concatenate([ours.weights * (1 + 1e-12), -theirs.weights])
    return bool((np.bincount(codes, weights) >= 0).all())


def _chunks(items: Iterator[T]) -> Iterator[list[T]]:
    while chunk := list(islice(items, 1024)):
        yield chunk


# Folds a source into a store in steps, each committed with the last key that it took.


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
