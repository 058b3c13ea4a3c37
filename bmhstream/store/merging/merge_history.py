"""A store's record of its merges, which deleting and replacing keys keep true."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from bmhstream.store.database.packing import checked_fields, checked_list
from bmhstream.store.merging.key_sets import ALL_KEYS, NO_KEYS, KeySet
from bmhstream.store.merging.makeup import Contribution, Provenance, decode_contributions
from bmhstream.store.tables import positions, settings
from bmhstream.store.tables.transaction import Transaction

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
