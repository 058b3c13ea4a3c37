"""Positions: named values, committed with the sketches, that say how far a source has been read.

Usually the store itself read all the events before a position, and still holds them. Where that is
not so, the position has a note: see `CLEARED`, `CONTINUED` and `MERGED`. Merges use the notes to
tell whether two stores hold events of the same source.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bmhstream.errors import ParameterError
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import join_map, pack, split_map, unpack
from bmhstream.store.tables.checkpoint_format import checkpoints_if_any
from bmhstream.store.tables.transaction import Transaction

# The store was cleared after the position was written.
CLEARED = "cleared"
# The store was cleared, and has since read more of the position's file.
CONTINUED = "continued"
# The position came from another store, in a merge.
MERGED = "merged"

# Values and notes are each spread over this many entries of the meta table, so that a commit does
# not rewrite the positions of all sources.
_GROUPS = 64
_VALUES, _NOTES = "positions/", "position_notes/"
_PACKED_NONE = pack(None)


class NotedPositions(NamedTuple):
    """A store's positions and their notes, both by name."""

    values: dict[str, Any]
    notes: dict[str, str]

    def with_note(self, note: str | None) -> dict[str, Any]:
        """Return the values of the positions that have this note; for None, that have no note."""
        return {name: value for name, value in self.values.items() if self.notes.get(name) == note}


def checked_name(name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a position's name must be a string, not {type(name).__name__}")
    if not name:
        raise ParameterError("a position's name must not be empty")
    try:
        return name.encode().decode()
    except UnicodeEncodeError:
        raise ParameterError(f"a position's name must be valid Unicode, not {name!r}") from None


def checked_value(value: Any) -> Any:
    """Return a deep copy of a position's value, in the form in which it will be read back."""
    try:
        # Nested as deep as in an export, so that what is accepted here can be read there.
        return unpack(msgpack.packb([[value]], default=_numpy_to_python))[0][0]
    except (ValueError, OverflowError) as error:
        raise ParameterError(f"a position cannot hold this value: {error}") from None


def validated(positions: Any) -> dict[str, Any]:
    """Return a map that was read from a store or an export, if all its keys are names."""
    if type(positions) is not dict or not {str}.issuperset(map(type, positions)):
        raise DamageError("its positions are not a map of names")
    return positions


def get(transaction: Transaction, name: str) -> Any:
    return get_many(transaction, [name])[name]


def get_many(transaction: Transaction, names: Iterable[str]) -> dict[str, Any]:
    """Return the value of each of these positions, with None for one that is absent."""
    return _get_many(transaction, _VALUES, names)


def get_all(transaction: Transaction) -> dict[str, Any]:
    return _get_all(transaction, _VALUES)


def get_noted(transaction: Transaction) -> NotedPositions:
    return NotedPositions(get_all(transaction), _get_all(transaction, _NOTES))


def was_cleared(transaction: Transaction, name: str) -> bool:
    """Return whether the store has been cleared since this position last moved."""
    return _group(transaction, _group_name(_NOTES, name)).get(name) == CLEARED


def put(transaction: Transaction, positions: Mapping[str, Any]) -> None:
    """Store positions that this store has itself read up to. A value of None removes one."""
    notes: dict[str, str | None] = dict.fromkeys(positions)
    if any(group.startswith(_NOTES) for group in transaction.head.meta):
        old_notes = _get_many(transaction, _NOTES, positions)
        cleared = [name for name, note in old_notes.items() if note in (CLEARED, CONTINUED)]
        for name, old in get_many(transaction, cleared).items():
            notes[name] = _note_after_clear(old_notes[name], name, old, positions[name])
    _put(transaction, _VALUES, positions)
    _put(transaction, _NOTES, notes)


def note_cleared(transaction: Transaction) -> None:
    """Record that the events before every position are gone from the store."""
    _put(transaction, _NOTES, dict.fromkeys(get_all(transaction), CLEARED))


def merge(transaction: Transaction, theirs: NotedPositions) -> None:
    """Take over the positions of a store that is merged into this one.

    Where both have a position, ours stays, unless theirs is a larger offset or only our store was
    cleared since.
    """
    ours = get_noted(transaction) if theirs.values else theirs
    values, notes = {}, {}
    for name, value in theirs.values.items():
        is_live = theirs.notes.get(name) != CLEARED
        if name not in ours.values or (is_live and ours.notes.get(name) == CLEARED):
            values[name], notes[name] = value, MERGED if is_live else CLEARED
        elif type(value) is type(ours.values[name]) is int and value > ours.values[name]:
            values[name] = value
    _put(transaction, _VALUES, values)
    _put(transaction, _NOTES, notes)


def _note_after_clear(note: str, name: str, old_value: Any, new_value: Any) -> str | None:
    """Return the note of a position that gets a new value after the store was cleared."""
    before, after = checkpoints_if_any(name, old_value), checkpoints_if_any(name, new_value)
    if not (before and after):
        return None
    old, new = before[0], after[0]
    if new.round and new.round != old.round:  # `--again` reads the file from its start
        return None
    has_moved = (old.digest, old.settled, old.buckets) != (new.digest, new.settled, new.buckets)
    return CONTINUED if has_moved else note


def _get_many(transaction: Transaction, prefix: str, names: Iterable[str]) -> dict[str, Any]:
    group_of = {name: _group_name(prefix, name) for name in names}
    groups = {group: _packed_group(transaction, group) for group in set(group_of.values())}
    return {name: unpack(groups[group].get(name, _PACKED_NONE)) for name, group in group_of.items()}


def _get_all(transaction: Transaction, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for group in transaction.head.meta:
        if group.startswith(prefix):
            found.update(_group(transaction, group))
    return dict(sorted(found.items()))


def _put(transaction: Transaction, prefix: str, values: Mapping[str, Any]) -> None:
    groups: dict[str, dict[str, bytes]] = {}
    for name, value in values.items():
        groups.setdefault(_group_name(prefix, name), {})[name] = pack(value)
    for group, changes in groups.items():
        merged = _packed_group(transaction, group) | changes
        kept = {name: value for name, value in merged.items() if value != _PACKED_NONE}
        transaction.put_packed_meta(group, join_map(kept) if kept else None)


def _packed_group(transaction: Transaction, group: str) -> dict[str, bytes]:
    """Read a group but leave its values packed, since a commit needs only a few of them."""
    return validated(split_map(transaction.get_packed_meta(group) or pack({})))


def _group(transaction: Transaction, group: str) -> dict[str, Any]:
    return validated(transaction.get_meta(group) or {})


def _group_name(prefix: str, name: str) -> str:
    return f"{prefix}{zlib.crc32(name.encode()) % _GROUPS}"


def _numpy_to_python(value: Any) -> Any:
    """Convert a numpy scalar for msgpack, which calls this with whatever it cannot pack."""
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    if isinstance(value, int):
        raise OverflowError("an integer must fit 64 bits")
    raise TypeError(f"a position holds numbers, text, lists and dicts, not {type(value).__name__}")
