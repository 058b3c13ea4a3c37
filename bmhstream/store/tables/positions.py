"""Positions: named values, committed with the sketches, that say how far a source was read."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import msgpack
import numpy as np

from bmhstream.errors import ParameterError
from bmhstream.store.database.store_errors import DamageError
from bmhstream.store.database.values import join_map, pack, split_map, unpack
from bmhstream.store.tables.transaction import Transaction

# Spread over groups, so that a commit does not rewrite the positions of all sources.
_GROUPS = 64
_NONE = pack(None)
_VALUES, _NOTES = "positions/", "position_notes/"
# A position has a note unless the store itself read, and still holds, all the events before it.
# A file's position is `CONTINUED` if the store was cleared and has read on since.
CLEARED, CONTINUED, MERGED = "cleared", "continued", "merged"


class NotedPositions(NamedTuple):
    values: dict[str, Any]
    notes: dict[str, str]

    def with_note(self, note: str | None) -> dict[str, Any]:
        return {name: value for name, value in self.values.items() if self.notes.get(name) == note}


def file_marks(name: str, value: Any) -> list[dict[str, Any]]:
    """The marks of a position that `ingest` wrote, latest first, and none for any other position.

    docs/formats.md specifies their entries.
    """
    if not (name.startswith("ingest:") and type(value) is dict):
        return []
    earlier = value.get("earlier")
    marks = [value, *earlier] if type(earlier) is list else []
    kinds = {"events": int, "digest": str, "steps": str, "first": list}.items()
    are_marks = all(type(m) is dict and all(type(m.get(e)) is k for e, k in kinds) for m in marks)
    return marks if are_marks else []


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
    """The value as it will read back, sharing nothing with the caller's."""
    try:
        # Nested as deep as in an export, so that what is accepted here can be read there.
        return unpack(msgpack.packb([[value]], default=_plain))[0][0]
    except (ValueError, OverflowError) as error:
        raise ParameterError(f"a position cannot hold this value: {error}") from None


def get(transaction: Transaction, name: str) -> Any:
    return get_many(transaction, [name])[name]


def get_many(transaction: Transaction, names: Iterable[str]) -> dict[str, Any]:
    return _get_many(transaction, _VALUES, names)


def was_cleared(transaction: Transaction, name: str) -> bool:
    return _group(transaction, _group_of(_NOTES, name)).get(name) == CLEARED


def get_all(transaction: Transaction) -> dict[str, Any]:
    return _get_all(transaction, _VALUES)


def get_noted(transaction: Transaction) -> NotedPositions:
    return NotedPositions(get_all(transaction), _get_all(transaction, _NOTES))


def put(transaction: Transaction, positions: Mapping[str, Any]) -> None:
    """As the store's own. A value of None removes its position."""
    notes: dict[str, str | None] = dict.fromkeys(positions)
    if any(group.startswith(_NOTES) for group in transaction.head.meta):
        noted = _get_many(transaction, _NOTES, positions)
        cleared = [name for name, note in noted.items() if note in (CLEARED, CONTINUED)]
        for name, old in get_many(transaction, cleared).items():
            notes[name] = _note_after(noted[name], name, old, positions[name])
    _put(transaction, _VALUES, positions)
    _put(transaction, _NOTES, notes)


def _note_after(note: str, name: str, old: Any, new: Any) -> str | None:
    """The note for a new value of a file's position in a store that was cleared."""
    if not (file_marks(name, old) and file_marks(name, new)):
        return None
    if new.get("round") and new["round"] != old.get("round"):  # `--again` reads from the start
        return None
    has_moved = any(old.get(entry) != new.get(entry) for entry in ("digest", "settled", "buckets"))
    return CONTINUED if has_moved else note


def note_cleared(transaction: Transaction) -> None:
    _put(transaction, _NOTES, dict.fromkeys(get_all(transaction), CLEARED))


def merge(transaction: Transaction, theirs: NotedPositions) -> None:
    """Ours stay, unless theirs is a larger offset or ours tells only of events that are gone."""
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


def validated(positions: Any) -> dict[str, Any]:
    if type(positions) is not dict or not {str}.issuperset(map(type, positions)):
        raise DamageError("its positions are not a map of names")
    return positions


def _get_many(transaction: Transaction, prefix: str, names: Iterable[str]) -> dict[str, Any]:
    homes = {name: _group_of(prefix, name) for name in names}
    groups = {group: _packed_group(transaction, group) for group in set(homes.values())}
    return {name: unpack(groups[group].get(name, _NONE)) for name, group in homes.items()}


def _get_all(transaction: Transaction, prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for group in transaction.head.meta:
        if group.startswith(prefix):
            found.update(_group(transaction, group))
    return dict(sorted(found.items()))


def _put(transaction: Transaction, prefix: str, values: Mapping[str, Any]) -> None:
    groups: dict[str, dict[str, bytes]] = {}
    for name, value in values.items():
        groups.setdefault(_group_of(prefix, name), {})[name] = pack(value)
    for group, changes in groups.items():
        merged = _packed_group(transaction, group) | changes
        kept = {name: value for name, value in merged.items() if value != _NONE}
        transaction.put_packed_meta(group, join_map(kept) if kept else None)


def _packed_group(transaction: Transaction, group: str) -> dict[str, bytes]:
    """A commit changes few of a group's values, so the others are not unpacked."""
    return validated(split_map(transaction.get_packed_meta(group) or pack({})))


def _group(transaction: Transaction, group: str) -> dict[str, Any]:
    return validated(transaction.get_meta(group) or {})


def _group_of(prefix: str, name: str) -> str:
    return f"{prefix}{zlib.crc32(name.encode()) % _GROUPS}"


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    if isinstance(value, int):
        raise OverflowError("an integer must fit 64 bits")
    raise TypeError(f"a position holds numbers, text, lists and dicts, not {type(value).__name__}")
