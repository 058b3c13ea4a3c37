"""Files whose keys are named after them: one name for each, however its path is spelled."""

import os
from collections import defaultdict
from collections.abc import Container, Mapping
from typing import Any

from bmhstream.caching import cached_property
from bmhstream.ingest.file_marks import (
    Checkpoint,
    decode_checkpoints,
    has_bytes_of,
    inode_of,
    position_prefix,
    text_prefixes,
)
from bmhstream.readers.input_sources import FileSource
from bmhstream.store import SketchStore

# How the positions of such files start. A file has one of them, whatever its options.
NAMED_TABLES = position_prefix("names")
_NAMING_PREFIXES = frozenset([NAMED_TABLES, *text_prefixes(None)])
_KEYS_A_LOOKUP = 20


class FileKeyNames:
    def __init__(
        self, store: SketchStore | None, positions: Mapping[str, Any], prefix: str
    ) -> None:
        self._store, self._prefix, self._position_count = store, prefix, len(positions)
        self._prefixes_by_name: dict[str, list[str]] = defaultdict(list)
        self._by_clue: dict[object, list[tuple[str, Checkpoint]]] = defaultdict(list)
        for position, value in positions.items():
            start, name = position[: len(prefix)], position[len(prefix) :]
            if start in _NAMING_PREFIXES:
                self._prefixes_by_name[name].append(start)
                mark = decode_checkpoints(position, value)[0]
                for clue in (mark.route, mark.place, tuple(mark.inode)):
                    self._by_clue[clue].append((name, mark))
        # The real path of the file that has each name in this run.
        self._holders: dict[str, str] = {}

    def name_of(self, source: FileSource, real: str, route: str, place: str) -> str:
        """The name under which the store has the file; failing that, its path as given."""
        given = os.path.normpath(source.name)
        known = [name for clue in (route, place) for name, _ in self._by_clue.get(clue, ())]
        known = known or [
            name
            for name, mark in self._by_clue.get(tuple(inode_of(source)), ())
            if _may_lead_to(name, real) and has_bytes_of(source, mark)
        ]
        in_use = () if given in known else filter(self.has_keys, known)
        for name in (*in_use, given, real):
            if self._holders.setdefault(name, real) == real:
                break
        return name

    def other_positions(self, position: str) -> list[str]:
        """The positions that the same name has under other options."""
        name = position[len(self._prefix) :]
        prefixes = self._prefixes_by_name.get(name, ())
        return [prefix + name for prefix in prefixes if prefix != self._prefix]

    def is_key(self, name: str) -> bool:
        return name in self._keys

    def has_keys(self, name: str) -> bool:
        """Whether the store has a key of this file, of its records or of its archive's members."""
        if self._store is None:
            return False
        longer = (key for end in ":/" for key in self._store.keys_with_prefix(name + end))
        return name in self._keys or any(longer)

    def numbered_keys(self, name: str) -> list[str]:
        """The keys that the store has for the records of this file."""
        keys = () if self._store is None else self._store.keys_with_prefix(f"{name}:")
        return [key for key in keys if key[len(name) + 1 :].isdigit()]

    @cached_property
    def _keys(self) -> Container[str]:
        """Listing a key is far cheaper than asking for it."""
        store = self._store or ()
        return set(store) if len(store) < _KEYS_A_LOOKUP * self._position_count else store


def _may_lead_to(name: str, real: str) -> bool:
    """An inode alone proves nothing, as that of a deleted file is soon given to another."""
    steps = [step for step in name.split(os.sep) if step not in ("", os.pardir)]
    return real.split(os.sep)[-len(steps) :] == steps or os.path.realpath(name) == real
