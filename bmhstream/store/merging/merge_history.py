"""Sets of keys as ranges, so that "all but these" and "all up to this one" are short."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_64_digest, xxh3_128_digest

from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import checked_fields, checked_list, pack
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.positions import CONTINUED, MERGED, NotedPositions, file_marks
from bmhstream.store.tables.transaction import Transaction


class KeySet:
    """Ascending bounds, at which ranges start and stop in turn. The last range may not stop."""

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
        return cls(["", key + "\0"] if key else [])

    @classmethod
    def decode(cls, stored: Any) -> "KeySet":
        if not all(earlier < later for earlier, later in pairwise(checked_list(str, stored))):
            raise DamageError("the keys of its merge history are out of order")
        return cls(stored)

    def size(self) -> int:
        """About the bytes that it takes to store, with an allowance for the work on each bound."""
        return sum(map(len, self.bounds)) + 8 * len(self.bounds)

    def hull(self) -> "KeySet":
        """One range that holds all of these."""
        return KeySet(self.bounds[:1] + ([] if len(self.bounds) % 2 else self.bounds[-1:]))

    def stops_at(self, key: str) -> bool:
        """As it does once the key has been taken out of one of the ranges."""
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


# What some sketches are made of, key by key, so that a merge can tell what it would repeat.
#
# A share is what was written directly to one store (its origin), as of one write (its edition).
# Copies, backups and exports keep the shares of their store, and a merge passes them on.


T = TypeVar("T")
_POSITION = b"position"
# Only the origin of a file's first events is longer: it goes on with their digests.
_ORIGIN_BYTES = 16
# A mark's `steps` are this long each.
_STEP_DIGITS = 4


class Contribution(NamedTuple):
    origin: bytes
    edition: bytes


@dataclass(frozen=True)
class Provenance:
    # Under these keys, all that the share has for them is there.
    held: Mapping[Contribution, KeySet] = field(default_factory=dict)
    # Outside these keys, nothing from the origin is there.
    touched: Mapping[bytes, KeySet] = field(default_factory=dict)
    # `held` may claim too much: it stems from a release that did not record deletions.
    doubtful: bool = False

    @classmethod
    def of(cls, shares: Iterable[Contribution], doubtful: bool = False) -> "Provenance":
        held = dict.fromkeys(shares, ALL_KEYS)
        return cls(held, {share.origin: ALL_KEYS for share in held}, doubtful and bool(held))

    def __or__(self, other: "Provenance") -> "Provenance":
        held, touched = _joined(self.held, other.held), _joined(self.touched, other.touched)
        return Provenance(held, touched, self.doubtful or other.doubtful)

    def mapped(
        self, held: Callable[[KeySet], KeySet], touched: Callable[[KeySet], KeySet]
    ) -> "Provenance":
        return Provenance(_mapped(self.held, held), _mapped(self.touched, touched), self.doubtful)

    def within(self, keys: KeySet) -> "Provenance":
        return self.mapped(keys.__and__, keys.__and__)

    def chosen(self, choice: bytes, keys: KeySet) -> "Provenance":
        """Of the keys that `choice` names, which are among `keys`, and of no position."""
        held = {
            Contribution(origin, xxh3_128_digest(edition + choice)): held_keys
            for (origin, edition), held_keys in self.held.items()
        }
        return Provenance(
            held, _mapped(self.without_positions().touched, keys.__and__), self.doubtful
        )

    def having_read(self, positions: NotedPositions) -> "Provenance":
        """With the origins of the sources that a store's positions name."""
        touched: dict[bytes, KeySet] = {}
        for note in (None, CONTINUED):
            for name, value in positions.with_note(note).items():
                origins = position_origins(name, value, from_start=note is None)
                touched |= dict.fromkeys(origins, ALL_KEYS)
        # Earlier releases recorded a merged file only by its whole position.
        for name, value in positions.with_note(MERGED).items():
            if marks := file_marks(name, value):
                keys = self.touched.get(_whole_origin(name, value), NO_KEYS)
                touched |= {_end_origin(name, marks[0]): keys} if keys else {}
        return self | Provenance({}, touched)

    def without_positions(self) -> "Provenance":
        kept = {name: keys for name, keys in self.touched.items() if not name.startswith(_POSITION)}
        return replace(self, touched=kept)

    def meets(self, other: "Provenance") -> KeySet:
        """The keys under which both may have the same events."""
        pairs = {(self.touched[ours], other.touched[theirs]) for ours, theirs in self.shared(other)}
        return _union(ours & theirs for ours, theirs in pairs)

    def shared(self, other: "Provenance") -> Iterator[tuple[bytes, bytes]]:
        """The pairs of origins that have events in common: those where one starts the other."""
        by_start = defaultdict(list)
        for theirs in other.touched:
            by_start[theirs[:_ORIGIN_BYTES]].append(theirs)
        for ours in self.touched:
            for theirs in by_start.get(ours[:_ORIGIN_BYTES], ()):
                if ours.startswith(theirs) or theirs.startswith(ours):
                    yield ours, theirs

    def lacks(self, other: "Provenance") -> KeySet:
        """The keys under which the other may have more than this."""
        pairs = {(self.held.get(share, NO_KEYS), keys) for share, keys in other.held.items()}
        return _union(theirs - ours for ours, theirs in pairs)

    def shares(self) -> list[Contribution]:
        """For readers that know only whole shares: any other origin has an empty edition."""
        whole = {share for share, keys in self.held.items() if keys == ALL_KEYS}
        others = self.without_positions().touched.keys() - {share.origin for share in whole}
        return sorted(whole | {Contribution(origin, b"") for origin in others})

    def encode(self) -> list[Any]:
        groups: defaultdict[KeySet, tuple[list[Contribution], list[bytes]]] = defaultdict(
            lambda: ([], [])
        )
        for share in sorted(self.held):
            groups[self.held[share]][0].append(share)
        for origin in sorted(self.touched):
            groups[self.touched[origin]][1].append(origin)
        return [self.doubtful, [[keys.bounds, *members] for keys, members in groups.items()]]

    @classmethod
    def decode(cls, stored: Any) -> "Provenance":
        doubtful, groups = checked_fields(stored, bool, list)
        held: dict[Contribution, KeySet] = {}
        touched: dict[bytes, KeySet] = {}
        for group in groups:
            bounds, shares, origins = checked_fields(group, list, list, list)
            keys = KeySet.decode(bounds)
            held |= dict.fromkeys(decode_contributions(shares), keys)
            touched |= dict.fromkeys(checked_list(bytes, origins), keys)
        return cls(held, touched, doubtful)


def decode_contributions(stored: Any) -> list[Contribution]:
    shares = (
        Contribution(*checked_fields(share, bytes, bytes)) for share in checked_list(list, stored)
    )
    return [share for share in shares if share.edition]


def position_origins(name: str, value: Any, from_start: bool = True) -> list[bytes]:
    """The origins of the events that a store read on its way to a position.

    A file is known by its path and its events. The rest of its position depends on when, how and
    into which store it was read.
    """
    if not (marks := file_marks(name, value)):
        return [_whole_origin(name, value)]
    latest = [_whole_origin(name, value), _end_origin(name, value)] if value["events"] else []
    return latest + [_start_origin(name, mark) for mark in marks if from_start and mark["events"]]


def _whole_origin(name: str, value: Any) -> bytes:
    """The same for two offsets in one source, and for two equal descriptions of it."""
    described = sorted(map(pack, value.items())) if type(value) is dict else value
    return _origin(name) if type(value) is int else _origin(name, described)


def _end_origin(name: str, mark: dict[str, Any]) -> bytes:
    """The same for two readings of a file that ended after the same events."""
    return _origin(name, mark["events"], mark["digest"])


def _start_origin(name: str, mark: dict[str, Any]) -> bytes:
    """An origin that only gets longer as the file grows."""
    # No step covers the last event, which may come from a row that was only half written.
    steps: str = mark["steps"][: _STEP_DIGITS * (mark["events"] - 1).bit_length()]
    return _origin(name, "first", mark["first"]) + steps.encode()


def _origin(*parts: Any) -> bytes:
    return _POSITION + xxh3_64_digest(pack(parts))


def _union(sets: Iterable[KeySet]) -> KeySet:
    union = NO_KEYS
    for keys in sets:
        union |= keys
    return union


def _mapped(sets: Mapping[T, KeySet], change: Callable[[KeySet], KeySet]) -> dict[T, KeySet]:
    once = cache(change)  # many names have the same keys
    return {name: changed for name, keys in sets.items() if (changed := once(keys))}


def _joined(ours: Mapping[T, KeySet], theirs: Mapping[T, KeySet]) -> dict[T, KeySet]:
    both = cache(KeySet.__or__)
    return {**ours, **{name: both(ours.get(name, NO_KEYS), keys) for name, keys in theirs.items()}}


# A store's record of its merges, which deleting and replacing keys keep true.


# Format 1 has only the first two.
_MERGED, _UNFINISHED, _DETAILS = _NAMES = "merged", "unfinished", "history"
# Every deletion rewrites the history, so it names only about this many bytes of keys.
KEY_BYTES = 2**17


class UnfinishedMerge(NamedTuple):
    last_key: str
    done: KeySet  # up to `last_key`, less the keys deleted since
    forced: bool
    source: Provenance


@dataclass
class MergeHistory:
    merged: Provenance = field(
        default_factory=Provenance
    )  # with what unfinished merges have brought
    unfinished: dict[bytes, UnfinishedMerge] = field(
        default_factory=dict
    )  # by the source's version

    def makeup(self, transaction: Transaction) -> Provenance:
        head = transaction.head
        own = [Contribution(head.origin, head.edition)] if head.origin else []
        return self.merged | Provenance.of(own)

    def blur(self) -> None:
        """Bound the size of `touched`. A merge that is under way may be refused afterwards."""
        long = _too_long(self.merged.touched.values())
        self.merged = self.merged.mapped(lambda keys: keys, lambda k: k.hull() if k in long else k)

    def save(self, transaction: Transaction) -> None:
        merges = self.unfinished.items()
        briefly = [[version, merge.last_key, merge.source.shares()] for version, merge in merges]
        fully = [
            [version, done.bounds, forced, source.encode()]
            for version, (_, done, forced, source) in merges
        ]
        transaction.put_meta(_MERGED, self.merged.shares() or None)
        transaction.put_meta(_UNFINISHED, briefly or None)
        transaction.put_meta(
            _DETAILS, None if self == MergeHistory() else [self.merged.encode(), fully]
        )


def load(transaction: Transaction) -> MergeHistory:
    return MergeHistory() if _is_outdated(transaction) else _stored(transaction)


def note_removal(
    transaction: Transaction, deleted: Collection[str], rewritten: Collection[str]
) -> None:
    """`rewritten` keys were discarded and written anew, perhaps from a copy of the old sketch."""
    # One key alone may be that of a `pop`, and about to be put back.
    if len(deleted) > 1 and not transaction.head.keys:
        forget(transaction)
    if not (deleted or rewritten) or not _has_merged(transaction):
        return
    history = _stored(transaction)
    gone = KeySet.of(deleted)

    def touched(keys: KeySet) -> KeySet:
        return keys - gone | KeySet.of(k for k in rewritten if k in keys or keys.stops_at(k))

    merged = history.merged
    if transaction.params.repeats == "sum":  # where it matters what a key still has
        merged = merged.mapped(lambda keys: keys - gone, touched)
    if long := _too_long(merged.held.values()):
        merged = merged.mapped(lambda keys: NO_KEYS if keys in long else keys, lambda keys: keys)
        transaction.head.note_own_write()  # which now stands for what is no longer listed
    history.merged = merged
    history.blur()
    for version, merge in history.unfinished.items():
        left = merge._replace(done=merge.done - gone)
        lost = merge._replace(done=NO_KEYS, forced=False)
        history.unfinished[version] = lost if _too_long([left.done]) else left
    history.save(transaction)


def forget(transaction: Transaction) -> None:
    """A store that was cleared begins anew, as a shard too. Only its positions stay."""
    transaction.head.origin = transaction.head.edition = b""
    MergeHistory().save(transaction)
    settings.clear(transaction)
    positions.note_cleared(transaction)


def forget_if_outdated(transaction: Transaction) -> None:
    if _is_outdated(transaction):
        forget(transaction)


def _is_outdated(transaction: Transaction) -> bool:
    """Under format 1, a store that was cleared kept its history."""
    head = transaction.head
    return not head.keys and _DETAILS not in head.meta and _has_merged(transaction)


def _too_long(sets: Iterable[KeySet]) -> set[KeySet]:
    """The longest, which are given up: always to the side on which a merge is refused."""
    room, long = KEY_BYTES, set()
    for keys in sorted(set(sets), key=lambda keys: (len(keys.bounds), keys.bounds)):
        room -= keys.size()
        if room < 0 and len(keys.bounds) > 2:
            long.add(keys)
    return long


def _has_merged(transaction: Transaction) -> bool:
    return any(name in transaction.head.meta for name in _NAMES)


def _stored(transaction: Transaction) -> MergeHistory:
    merged, fully = checked_fields(transaction.get_meta(_DETAILS) or [[False, []], []], list, list)
    makeup = Provenance.decode(merged)
    shares = decode_contributions(transaction.get_meta(_MERGED) or [])
    makeup |= Provenance.of((s for s in shares if makeup.held.get(s) != ALL_KEYS), doubtful=True)
    details = {
        entry[0]: entry for entry in (checked_fields(e, bytes, list, bool, list) for e in fully)
    }
    unfinished = {}
    for entry in checked_list(list, transaction.get_meta(_UNFINISHED) or []):
        version, last_key, shares = checked_fields(entry, bytes, str, list)
        if version in details:
            _, done, forced, source = details[version]
            merge = UnfinishedMerge(
                last_key, KeySet.decode(done), forced, Provenance.decode(source)
            )
        else:
            source = Provenance.of(decode_contributions(shares), doubtful=True)
            merge = UnfinishedMerge(last_key, KeySet.up_to(last_key), False, source)
            makeup |= source.within(merge.done)
            # A max store cannot show what was deleted since, but loses nothing by starting over.
            if transaction.params.repeats == "max" and transaction.head.origin:
                merge = merge._replace(done=NO_KEYS)
        unfinished[version] = merge
    return MergeHistory(makeup, unfinished)
