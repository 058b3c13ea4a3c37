"""Record which stores' events a store holds, so that a merge can tell what it would count twice.

The record uses three ideas, much as a version vector does:

- An **origin** is where events came from: a store's own writes, or a source that a position names.
- A **contribution** is all that was written directly to one store, up to one revision of it.
  Copies, backups and exports keep the contributions of their store, and a merge passes them on.
- A **provenance** says, key by key, which contributions are surely there and which origins may be.
  It has to go by key, because keys can be deleted, and a merge can be interrupted.

A merge compares the provenance of the store with that of its source. docs/formats.md specifies the
stored form, which keeps the older names `shares`, `edition` and `makeup`.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple, TypeVar

import msgpack
from xxhash import xxh3_64_digest, xxh3_128_digest

from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import checked_fields, checked_list, pack
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.checkpoint_format import STEP_DIGITS, Checkpoint, checkpoints_if_any
from bmhstream.store.tables.positions import CONTINUED, MERGED, NotedPositions
from bmhstream.store.tables.transaction import Transaction

T = TypeVar("T")

# Every deletion rewrites the history, so it lists only about this many bytes of keys.
KEY_BYTES = 2**17
# The history's entries in the meta table. Format 1 has only the first two.
_MERGED, _UNFINISHED, _DETAILS = _META_NAMES = "merged", "unfinished", "history"
# An origin that stands for a position starts with these bytes.
_POSITION = b"position"
# All origins have this length, except that of a file's first events: see `_start_origin`.
_ORIGIN_BYTES = 16


class KeySet:
    """A set of keys as ranges, in which "all but these" and "all up to this one" are short.

    `bounds` ascend, and ranges start and stop at them in turn. The last range may have no stop.
    """

    def __init__(self, bounds: Iterable[str] = ()) -> None:
        self.bounds: list[str] = []
        for bound in bounds:
            if self.bounds and self.bounds[-1] == bound:  # ranges that touch, or an empty one
                self.bounds.pop()
            else:
                self.bounds.append(bound)
        self._hash = hash(tuple(self.bounds))

    @classmethod
    def of(cls, keys: Iterable[str]) -> "KeySet":
        return cls(bound for key in sorted(set(keys)) for bound in (key, key + "\0"))

    @classmethod
    def up_to(cls, key: str) -> "KeySet":
        """Return all keys up to and including this one."""
        return cls(["", key + "\0"] if key else [])

    @classmethod
    def decode(cls, stored: Any) -> "KeySet":
        if not all(earlier < later for earlier, later in pairwise(checked_list(str, stored))):
            raise DamageError("the keys of its merge history are out of order")
        return cls(stored)

    def size(self) -> int:
        """Estimate the bytes that the set takes, with an allowance for the work on each bound."""
        return sum(map(len, self.bounds)) + 8 * len(self.bounds)

    def hull(self) -> "KeySet":
        """Return the smallest single range that contains the set."""
        return KeySet(self.bounds[:1] + ([] if len(self.bounds) % 2 else self.bounds[-1:]))

    def stops_at(self, key: str) -> bool:
        """Return whether a range stops at this key, as happens when the key is taken out of one."""
        at = bisect_left(self.bounds, key)
        return at % 2 == 1 and self.bounds[at : at + 1] == [key]

    def __contains__(self, key: str) -> bool:
        return bisect_right(self.bounds, key) % 2 == 1

    def __and__(self, other: "KeySet") -> "KeySet":
        few, many = sorted((self.bounds, other.bounds), key=len)
        bounds = []
        for start, stop in zip_longest(few[::2], few[1::2]):
            first = bisect_right(many, start)
            last = len(many) if stop is None else bisect_left(many, stop)
            bounds += [start] * (first % 2) + many[first:last]
            if stop is not None and last % 2:
                bounds.append(stop)
        return KeySet(bounds)

    def __invert__(self) -> "KeySet":
        return KeySet(["", *self.bounds])

    def __or__(self, other: "KeySet") -> "KeySet":
        return ~(~self & ~other)

    def __sub__(self, other: "KeySet") -> "KeySet":
        return self & ~other

    def __bool__(self) -> bool:
        return bool(self.bounds)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeySet) and self.bounds == other.bounds

    def __hash__(self) -> int:
        return self._hash


NO_KEYS = KeySet()
ALL_KEYS = ~NO_KEYS


class Contribution(NamedTuple):
    """All that was written directly to the store `origin`, as of one `revision`.

    Both are random tokens. The store's head has the revision under the name `edition`.
    """

    origin: bytes
    revision: bytes


@dataclass(frozen=True)
class Provenance:
    """A lower and an upper bound on the events that are in some sketches."""

    # For each contribution, the keys under which all of its events are surely there.
    complete: Mapping[Contribution, KeySet] = field(default_factory=dict)
    # For each origin, the keys under which some of its events may be there.
    possible: Mapping[bytes, KeySet] = field(default_factory=dict)
    # Whether `complete` may claim too much, because a release that recorded no deletions wrote it.
    doubtful: bool = False

    @classmethod
    def of(cls, contributions: Iterable[Contribution], doubtful: bool = False) -> "Provenance":
        """Return the provenance of sketches that have these contributions under all keys."""
        complete = dict.fromkeys(contributions, ALL_KEYS)
        possible = {contribution.origin: ALL_KEYS for contribution in complete}
        return cls(complete, possible, doubtful and bool(complete))

    def __or__(self, other: "Provenance") -> "Provenance":
        complete = _union_by_name(self.complete, other.complete)
        possible = _union_by_name(self.possible, other.possible)
        return Provenance(complete, possible, self.doubtful or other.doubtful)

    def map_complete(self, change: Callable[[KeySet], KeySet]) -> "Provenance":
        return replace(self, complete=_map_sets(self.complete, change))

    def map_possible(self, change: Callable[[KeySet], KeySet]) -> "Provenance":
        return replace(self, possible=_map_sets(self.possible, change))

    def within(self, keys: KeySet) -> "Provenance":
        """Return the provenance of the sketches under these keys alone."""
        return self.map_complete(keys.__and__).map_possible(keys.__and__)

    def of_selection(self, selection: bytes, keys: KeySet) -> "Provenance":
        """Return the provenance of some selected keys, which all lie in `keys`.

        `selection` is a digest of their names. Each contribution gets a revision of its own, so
        that the selection is never taken for the whole. Positions are left out, as they are about
        all keys.
        """
        complete = {
            Contribution(origin, xxh3_128_digest(revision + selection)): complete_keys
            for (origin, revision), complete_keys in self.complete.items()
        }
        return replace(self.without_positions(), complete=complete).map_possible(keys.__and__)

    def with_positions(self, noted: NotedPositions) -> "Provenance":
        """Add the origins of the sources that a store has read, as its positions show them."""
        possible: dict[bytes, KeySet] = {}
        for note in (None, CONTINUED):
            for name, value in noted.with_note(note).items():
                origins = position_origins(name, value, from_start=note is None)
                possible |= dict.fromkeys(origins, ALL_KEYS)
        # Earlier releases recorded a merged file only by its whole position.
        for name, value in noted.with_note(MERGED).items():
            checkpoints = checkpoints_if_any(name, value)
            if checkpoints and (keys := self.possible.get(_position_origin(name, value))):
                possible[_end_origin(checkpoints[0])] = keys
        return self | Provenance({}, possible)

    def without_positions(self) -> "Provenance":
        """Keep only the origins that are stores."""
        kept = {
            name: keys for name, keys in self.possible.items() if not name.startswith(_POSITION)
        }
        return replace(self, possible=kept)

    def overlapping_keys(self, other: "Provenance") -> KeySet:
        """Return the keys under which both may have the same events."""
        origins = self.shared_origins(other)
        pairs = {(self.possible[ours], other.possible[theirs]) for ours, theirs in origins}
        return _union(ours & theirs for ours, theirs in pairs)

    def shared_origins(self, other: "Provenance") -> Iterator[tuple[bytes, bytes]]:
        """Yield the pairs of origins with events in common: those where one starts the other."""
        by_start = defaultdict(list)
        for theirs in other.possible:
            by_start[theirs[:_ORIGIN_BYTES]].append(theirs)
        for ours in self.possible:
            for theirs in by_start.get(ours[:_ORIGIN_BYTES], ()):
                if ours.startswith(theirs) or theirs.startswith(ours):
                    yield ours, theirs

    def lacking_keys(self, other: "Provenance") -> KeySet:
        """Return the keys under which the other may have events that this one lacks."""
        pairs = {(self.complete.get(each, NO_KEYS), keys) for each, keys in other.complete.items()}
        return _union(theirs - ours for ours, theirs in pairs)

    def summary(self) -> list[Contribution]:
        """Return the short form of format 1, which knows only contributions under all keys.

        Any other store that may have events here is listed with an empty revision.
        """
        whole = {each for each, keys in self.complete.items() if keys == ALL_KEYS}
        others = self.without_positions().possible.keys() - {each.origin for each in whole}
        return sorted(whole | {Contribution(origin, b"") for origin in others})

    def encode(self) -> list[Any]:
        """Return the stored form, in which each distinct set of keys appears once."""
        groups: defaultdict[KeySet, tuple[list[Contribution], list[bytes]]]
        groups = defaultdict(lambda: ([], []))
        for contribution in sorted(self.complete):
            groups[self.complete[contribution]][0].append(contribution)
        for origin in sorted(self.possible):
            groups[self.possible[origin]][1].append(origin)
        return [self.doubtful, [[keys.bounds, *members] for keys, members in groups.items()]]

    @classmethod
    def decode(cls, stored: Any) -> "Provenance":
        doubtful, groups = checked_fields(stored, bool, list)
        complete: dict[Contribution, KeySet] = {}
        possible: dict[bytes, KeySet] = {}
        for group in groups:
            bounds, contributions, origins = checked_fields(group, list, list, list)
            keys = KeySet.decode(bounds)
            complete |= dict.fromkeys(decode_contributions(contributions), keys)
            possible |= dict.fromkeys(checked_list(bytes, origins), keys)
        return cls(complete, possible, doubtful)


def decode_contributions(stored: Any) -> list[Contribution]:
    """Decode a list of contributions, leaving out those with an empty revision."""
    pairs = (checked_fields(pair, bytes, bytes) for pair in checked_list(list, stored))
    return [Contribution(origin, revision) for origin, revision in pairs if revision]


def _union(sets: Iterable[KeySet]) -> KeySet:
    return reduce(KeySet.__or__, sets, NO_KEYS)


def _map_sets(sets: Mapping[T, KeySet], change: Callable[[KeySet], KeySet]) -> dict[T, KeySet]:
    """Change each set of keys, and leave out those that become empty."""
    once = cache(change)  # many names have the same keys
    return {name: changed for name, keys in sets.items() if (changed := once(keys))}


def _union_by_name(ours: Mapping[T, KeySet], theirs: Mapping[T, KeySet]) -> dict[T, KeySet]:
    both = cache(KeySet.__or__)
    return {**ours, **{name: both(ours.get(name, NO_KEYS), keys) for name, keys in theirs.items()}}


# The origins that positions stand for


def position_origins(name: str, value: Any, from_start: bool = True) -> list[bytes]:
    """Return the origins of the events that a store read on its way to a position.

    A file is known by its path and its events, since the rest of its position depends on when, how
    and into which store it was read. Without `from_start`, the store lacks the file's first events.
    """
    if not (checkpoints := checkpoints_if_any(name, value)):
        return [_position_origin(name, value)]
    latest = checkpoints[0]
    origins = [_position_origin(name, value), _end_origin(latest)] if latest.events else []
    if from_start:
        origins += [_start_origin(checkpoint) for checkpoint in checkpoints if checkpoint.events]
    return origins


def _position_origin(name: str, value: Any) -> bytes:
    """Return an origin that equal positions share. So do any two offsets under one name."""
    if type(value) is int:
        return _origin(name)
    if type(value) is dict:
        # One packer for all items, since a store can have very many positions.
        value = sorted(map(msgpack.Packer().pack, value.items()))
    return _origin(name, value)


def _end_origin(checkpoint: Checkpoint) -> bytes:
    """Return an origin that two readings of a file share if they ended after the same events."""
    return _origin(checkpoint.position_name, checkpoint.events, checkpoint.digest)


def _start_origin(checkpoint: Checkpoint) -> bytes:
    """Return the origin of a file's first events, which only gets longer as the file grows."""
    # No digest may cover the last event, which can come from a row that was only half written.
    steps = checkpoint.steps[: STEP_DIGITS * (checkpoint.events - 1).bit_length()]
    return _origin(checkpoint.position_name, "first", checkpoint.first) + steps.encode()


def _origin(*parts: Any) -> bytes:
    return _POSITION + xxh3_64_digest(pack(parts))


# A store's history


class UnfinishedMerge(NamedTuple):
    """A merge that has committed some of its steps."""

    last_key: str
    # The keys up to `last_key`, less those that were deleted since.
    done: KeySet
    # Whether it was begun with `again=True`.
    forced: bool
    source: Provenance


@dataclass
class MergeHistory:
    # All that merges have brought, including the unfinished ones.
    merged: Provenance = field(default_factory=Provenance)
    # By the version of their source.
    unfinished: dict[bytes, UnfinishedMerge] = field(default_factory=dict)

    def provenance(self, transaction: Transaction) -> Provenance:
        """Return the store's whole provenance: what was merged, and its own contribution."""
        head = transaction.head
        own = [Contribution(head.origin, head.edition)] if head.origin else []
        return self.merged | Provenance.of(own)

    def limit_size(self) -> None:
        """Widen the longest `possible` sets to one range each.

        That is safe, but a merge that is under way may be refused afterwards.
        """
        long = _too_long(self.merged.possible.values())
        self.merged = self.merged.map_possible(lambda keys: keys.hull() if keys in long else keys)

    def save(self, transaction: Transaction) -> None:
        merges = self.unfinished.items()
        summaries = [[version, merge.last_key, merge.source.summary()] for version, merge in merges]
        full = [
            [version, merge.done.bounds, merge.forced, merge.source.encode()]
            for version, merge in merges
        ]
        is_empty = self == MergeHistory()
        transaction.put_meta(_MERGED, self.merged.summary() or None)
        transaction.put_meta(_UNFINISHED, summaries or None)
        transaction.put_meta(_DETAILS, None if is_empty else [self.merged.encode(), full])


def load(transaction: Transaction) -> MergeHistory:
    return MergeHistory() if _is_outdated(transaction) else _decode(transaction)


def note_removal(
    transaction: Transaction, deleted: Collection[str], rewritten: Collection[str]
) -> None:
    """Update the history after keys were deleted.

    The `rewritten` keys were discarded and then written anew. They may have been written from a
    copy of the old sketch, so they may still have its events.
    """
    # Deleting all keys is like `clear`. But a single key may be that of a `pop`, and be put back.
    if len(deleted) > 1 and not transaction.head.keys:
        forget(transaction)
    if not (deleted or rewritten) or not _has_history(transaction):
        return
    history = _decode(transaction)
    gone = KeySet.of(deleted)

    def still_possible(keys: KeySet) -> KeySet:
        return keys - gone | KeySet.of(
            key for key in rewritten if key in keys or keys.stops_at(key)
        )

    merged = history.merged
    if transaction.params.repeats == "sum":  # only there does it matter what a key still has
        merged = merged.map_complete(lambda keys: keys - gone).map_possible(still_possible)
    if long := _too_long(merged.complete.values()):
        merged = merged.map_complete(lambda keys: NO_KEYS if keys in long else keys)
        # The store's own contribution now stands for what is no longer listed.
        transaction.head.note_own_write()
    history.merged = merged
    history.limit_size()
    for version, merge in history.unfinished.items():
        if _too_long([done := merge.done - gone]):
            history.unfinished[version] = merge._replace(done=NO_KEYS, forced=False)
        else:
            history.unfinished[version] = merge._replace(done=done)
    history.save(transaction)


def forget(transaction: Transaction) -> None:
    """Make a cleared store a new origin, with no history or settings. Only its positions stay."""
    transaction.head.origin = transaction.head.edition = b""
    MergeHistory().save(transaction)
    settings.clear(transaction)
    positions.note_cleared(transaction)


def forget_if_outdated(transaction: Transaction) -> None:
    if _is_outdated(transaction):
        forget(transaction)


def _is_outdated(transaction: Transaction) -> bool:
    """Return whether the store was cleared under format 1, which left its history behind."""
    head = transaction.head
    return not head.keys and _DETAILS not in head.meta and _has_history(transaction)


def _has_history(transaction: Transaction) -> bool:
    return any(name in transaction.head.meta for name in _META_NAMES)


def _too_long(sets: Iterable[KeySet]) -> set[KeySet]:
    """Return the longest sets, which do not fit into `KEY_BYTES` beside the shorter ones.

    Callers simplify those, always so that a merge is refused rather than counted twice.
    """
    room, long = KEY_BYTES, set()
    for keys in sorted(set(sets), key=lambda keys: (len(keys.bounds), keys.bounds)):
        room -= keys.size()
        if room < 0 and len(keys.bounds) > 2:
            long.add(keys)
    return long


def _decode(transaction: Transaction) -> MergeHistory:
    """Read the stored history. What only the summaries of format 1 record is doubtful."""
    stored = transaction.get_meta(_DETAILS) or [[False, []], []]
    provenance, full = checked_fields(stored, list, list)
    merged = Provenance.decode(provenance)
    summary = decode_contributions(transaction.get_meta(_MERGED) or [])
    only_in_summary = [each for each in summary if merged.complete.get(each) != ALL_KEYS]
    merged |= Provenance.of(only_in_summary, doubtful=True)
    details = {checked_fields(entry, bytes, list, bool, list)[0]: entry for entry in full}
    unfinished = {}
    for entry in checked_list(list, transaction.get_meta(_UNFINISHED) or []):
        version, last_key, contributions = checked_fields(entry, bytes, str, list)
        if version in details:
            _, bounds, forced, encoded = details[version]
            done, source = KeySet.decode(bounds), Provenance.decode(encoded)
        else:
            done, forced = KeySet.up_to(last_key), False
            source = Provenance.of(decode_contributions(contributions), doubtful=True)
            merged |= source.within(done)
            # A max store cannot show what was deleted since, but loses nothing by starting over.
            if transaction.params.repeats == "max" and transaction.head.origin:
                done = NO_KEYS
        unfinished[version] = UnfinishedMerge(last_key, done, forced, source)
    return MergeHistory(merged, unfinished)
