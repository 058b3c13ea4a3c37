"""What some sketches are made of, key by key, so that a merge can tell what it would repeat.

A share is what was written directly to one store (its origin), as of one write (its edition).
Copies, backups and exports keep the shares of their store, and a merge passes them on.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_64_digest, xxh3_128_digest

from bmhstream.store.database.packing import checked_fields, checked_list, pack
from bmhstream.store.merging.key_sets import ALL_KEYS, NO_KEYS, KeySet
from bmhstream.store.tables.positions import CONTINUED, MERGED, NotedPositions, file_marks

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
