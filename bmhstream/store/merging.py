"""Folds a source into a store in steps, each committed with the last key that it took."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from bmhstream.errors import PositionConflictError, StoreError
from bmhstream.store import lineage, positions, writing
from bmhstream.store.environment import Environment
from bmhstream.store.names import name_of
from bmhstream.store.pending import Pending, prepare_for
from bmhstream.store.sources import Source
from bmhstream.store.transaction import Transaction

# A step ends at this many keys, or numbers in their entries and signatures.
STEP_KEYS = 2**16
STEP_NUMBERS = 2**22
_FORCE = "to add it all the same, merge with again=True (--again)"


class MergeResult(NamedTuple):
    keys: int
    """How many keys this call merged."""
    skipped: bool
    """Nothing was done, because the store already holds the source."""
    resumed: bool
    """This call finished a merge that had been interrupted."""


class _Step(NamedTuple):
    after: str
    changes: writing.Changes
    final: bool


def merge(environment: Environment, source: Source, again: bool) -> MergeResult:
    with environment.read() as transaction:
        transaction.params.require_mergeable(source.params)
        after = _progress(transaction, source)
        # Asked again under the write lock; asking here saves reading the first step in vain.
        if not after and not again and _holds_already(transaction, source):
            return MergeResult(0, skipped=True, resumed=False)
    merged = 0
    for step in _steps(source, after):
        prepare_for(step.changes, environment.write)
        if not environment.write(partial(_apply, source=source, step=step, again=again)):
            return MergeResult(0, skipped=True, resumed=False)
        merged += len(step.changes.keys)
    return MergeResult(merged, skipped=False, resumed=bool(after))


def _steps(source: Source, after: str) -> Iterator[_Step]:
    pending, keys, numbers, last_key = Pending(source.params), 0, 0, after
    for key, snapshot in source.sketches(after):
        if keys >= STEP_KEYS or numbers >= STEP_NUMBERS:
            yield _Step(after, pending.changes(), final=False)
            pending, keys, numbers, after = Pending(source.params), 0, 0, last_key
        pending.merge(key, snapshot)
        keys += 1
        numbers += 2 * len(snapshot.ids) + (snapshot.signature is not None) * source.params.size
        last_key = key
    yield _Step(after, pending.changes(), final=True)


def _apply(transaction: Transaction, source: Source, step: _Step, again: bool) -> bool:
    if _progress(transaction, source) != step.after:
        raise PositionConflictError(f"another writer is merging {source.path} into the same store")
    if not step.after and not again and _holds_already(transaction, source):
        return False
    if again and lineage.related(lineage.shares_of(transaction), source.shares):
        transaction.head.note_own_write()  # the store is now more than the sum of its shares
    writing.add(transaction, step.changes)
    unfinished = lineage.unfinished_merges(transaction)
    if step.final:
        # Those of an earlier state of the source can never be finished.
        unfinished = {
            version: merge
            for version, merge in unfinished.items()
            if version != source.version and not _supersedes(source, merge)
        }
        lineage.add_merged(transaction, source.shares)
        _merge_positions(transaction, source)
    else:
        unfinished[source.version] = lineage.Unfinished(step.changes.keys[-1], source.shares)
    lineage.put_unfinished_merges(transaction, unfinished)
    return True


def _supersedes(source: Source, merge: lineage.Unfinished) -> bool:
    origins = {share.origin for share in source.shares}
    return all(share.origin in origins for share in merge.shares)


def _progress(transaction: Transaction, source: Source) -> str:
    merge = lineage.unfinished_merges(transaction).get(source.version)
    return merge.last_key if merge else ""


def _holds_already(transaction: Transaction, source: Source) -> bool:
    """True if merging would only repeat what is there. An error if it would repeat a part."""
    if source.params.repeats == "max":  # where merging twice is harmless
        return bool(source.version) and source.version == transaction.head.version
    ours = lineage.shares_of(transaction)
    related = lineage.related(ours, source.shares)
    common = _common_position(transaction, source)
    if not (related or common) or not _has_any_key(transaction, source):
        return False
    if related and source.shares <= ours:
        return True
    unfinished = lineage.unfinished_merges(transaction).values()
    if any(lineage.related(merge.shares, source.shares) for merge in unfinished):
        cause = "a merge of it is unfinished, and it has changed since that began"
    elif related:
        cause = "the store already holds some of its events, from another state or copy of it"
    else:
        cause = f"both have read the source {common!r}"
    raise StoreError(
        f"merging {source.path} would count events twice: {cause}. "
        f"Merge the shards into a new store; or, {_FORCE}"
    )


def _common_position(transaction: Transaction, source: Source) -> str | None:
    """A source that both have read: with an offset in each, or with equal descriptions."""
    ours = positions.get_all(transaction) if source.positions else {}
    for name, theirs in source.positions.items():
        if name in ours and (ours[name] == theirs or _are_offsets(ours[name], theirs)):
            return name
    return None


def _has_any_key(transaction: Transaction, source: Source) -> bool:
    keys = source.keys()
    while names := sorted(map(name_of, islice(keys, 1024))):
        if transaction.names.find(names):
            return True
    return False


def _merge_positions(transaction: Transaction, source: Source) -> None:
    ours = positions.get_all(transaction) if source.positions else {}
    taken = {
        name: theirs
        for name, theirs in source.positions.items()
        if name not in ours or (_are_offsets(ours[name], theirs) and theirs > ours[name])
    }
    positions.put(transaction, taken)


def _are_offsets(*values: Any) -> bool:
    return all(type(value) is int for value in values)
