"""What some sketches are made of, key by key, so that a merge can tell what it would repeat.

A share is what was written directly to one store (its origin), as of one write (its edition).
Copies, backups and exports keep the shares of their store, and a merge passes them on.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

from xxhash import xxh3_64_digest, xxh3_128_digest

from bmhstream.store.database.packing import list_of, pack, shaped
from bmhstream.store.merging.key_sets import ALL_KEYS, NO_KEYS, KeySet

T = TypeVar("T")
_POSITION = b"position"


class Share(NamedTuple):
    origin: bytes
    edition: bytes


@dataclass(frozen=True)
class Makeup:
    # Under these keys, all that the share has for them is there.
    held: Mapping[Share, KeySet] = field(default_factory=dict)
    # Outside these keys, nothing from the origin is there.
    touched: Mapping[bytes, KeySet] = field(default_factory=dict)
    # `held` may claim too much: it stems from a release that did not record deletions.
    doubtful: bool = False

    @classmethod
    def of(cls, shares: Iterable[Share], doubtful: bool = False) -> "Makeup":
        held = dict.fromkeys(shares, ALL_KEYS)
        return cls(held, {share.origin: ALL_KEYS for share in held}, doubtful and bool(held))

    def __or__(self, other: "Makeup") -> "Makeup":
        held, touched = _joined(self.held, other.held), _joined(self.touched, other.touched)
        return Makeup(held, touched, self.doubtful or other.doubtful)

    def mapped(
        self, held: Callable[[KeySet], KeySet], touched: Callable[[KeySet], KeySet]
    ) -> "Makeup":
        return Makeup(_mapped(self.held, held), _mapped(self.touched, touched), self.doubtful)

    def within(self, keys: KeySet) -> "Makeup":
        return self.mapped(keys.__and__, keys.__and__)

    def chosen(self, choice: bytes, keys: KeySet) -> "Makeup":
        """Of the keys that `choice` names, which are among `keys`, and of no position."""
        held = {
            Share(origin, xxh3_128_digest(edition + choice)): held_keys
            for (origin, edition), held_keys in self.held.items()
        }
        return Makeup(held, _mapped(self.without_positions().touched, keys.__and__), self.doubtful)

    def having_read(self, positions: Mapping[str, Any]) -> "Makeup":
        origins = (position_origin(name, value) for name, value in positions.items())
        return self | Makeup({}, dict.fromkeys(origins, ALL_KEYS))

    def without_positions(self) -> "Makeup":
        kept = {name: keys for name, keys in self.touched.items() if not name.startswith(_POSITION)}
        return replace(self, touched=kept)

    def meets(self, other: "Makeup") -> KeySet:
        """The keys under which both may have the same events."""
        common = self.touched.keys() & other.touched.keys()
        pairs = {(self.touched[origin], other.touched[origin]) for origin in common}
        return _union(ours & theirs for ours, theirs in pairs)

    def lacks(self, other: "Makeup") -> KeySet:
        """The keys under which the other may have more than this."""
        pairs = {(self.held.get(share, NO_KEYS), keys) for share, keys in other.held.items()}
        return _union(theirs - ours for ours, theirs in pairs)

    def shares(self) -> list[Share]:
        """For readers that know only whole shares: any other origin has an empty edition."""
        whole = {share for share, keys in self.held.items() if keys == ALL_KEYS}
        others = self.without_positions().touched.keys() - {share.origin for share in whole}
        return sorted(whole | {Share(origin, b"") for origin in others})

    def encode(self) -> list[Any]:
        groups: defaultdict[KeySet, tuple[list[Share], list[bytes]]] = defaultdict(lambda: ([], []))
        for share in sorted(self.held):
            groups[self.held[share]][0].append(share)
        for origin in sorted(self.touched):
            groups[self.touched[origin]][1].append(origin)
        return [self.doubtful, [[keys.bounds, *members] for keys, members in groups.items()]]

    @classmethod
    def decode(cls, stored: Any) -> "Makeup":
        doubtful, groups = shaped(stored, bool, list)
        held: dict[Share, KeySet] = {}
        touched: dict[bytes, KeySet] = {}
        for group in groups:
            bounds, shares, origins = shaped(group, list, list, list)
            keys = KeySet.decode(bounds)
            held |= dict.fromkeys(decode_shares(shares), keys)
            touched |= dict.fromkeys(list_of(bytes, origins), keys)
        return cls(held, touched, doubtful)


def decode_shares(stored: Any) -> list[Share]:
    shares = (Share(*shaped(share, bytes, bytes)) for share in list_of(list, stored))
    return [share for share in shares if share.edition]


def position_origin(name: str, value: Any) -> bytes:
    """The same for two offsets in one source, and for two equal descriptions of it."""
    described = sorted(map(pack, value.items())) if type(value) is dict else value
    return _POSITION + xxh3_64_digest(pack([name] if type(value) is int else [name, described]))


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
