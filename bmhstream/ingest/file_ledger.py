"""Keep the positions of inputs: look up their marks, and make the next ones."""

import os
from collections import defaultdict
from collections.abc import Container
from functools import cached_property
from pathlib import Path
from typing import Any

from bmhstream.events.column_names import plain_name
from bmhstream.events.input_options import Fields, Form
from bmhstream.ingest.file_marks import (
    Mark,
    end_of,
    inode_of,
    marks_in,
    options_of,
    prefix_of,
    reading_of,
    short_digest,
    text_prefixes,
)
from bmhstream.ingest.file_names import FileNames
from bmhstream.ingest.input_account import Account
from bmhstream.ingest.resumption import Candidates
from bmhstream.readers.input_sources import STANDARD_INPUT, FileSource, Source
from bmhstream.store import SketchStore

_KEYS_A_LOOKUP = 20
# The positions of files whose keys are named after them. Such a file has one, whatever its options.
_NAMED_TABLES = prefix_of("names")
_NAMING_PREFIXES = frozenset([_NAMED_TABLES, *text_prefixes(None)])


class Ledger:
    """The positions of all inputs that are read with one choice of columns."""

    def __init__(self, path: Path, store: SketchStore | None, fields: Fields, form: Form) -> None:
        self._store_path, self._is_prose = os.path.realpath(path), form.text
        self._options, self._reading = options_of(fields, form), reading_of(fields, form)
        self._names_keys = fields.names_keys(form)
        self.reads_documents = fields.text_column is not None
        self.numbers_keys = self._names_keys and self.reads_documents and not fields.key_from_name
        self._prefix = _prefix_for(fields, form)
        self._round = ""
        self._folders: dict[str, tuple[str, str]] = {}
        self.look_at(store)

    def look_at(self, store: SketchStore | None) -> None:
        """Positions that move later are found out by the commit that expects them."""
        self._store = store
        self._positions = {} if store is None else store.positions()
        self._prefixes_by_path: dict[str, list[str]] = defaultdict(list)
        for name in self._positions:
            if name.startswith("ingest:"):
                self._prefixes_by_path[name[len(self._prefix) :]].append(name[: len(self._prefix)])
        for cached in ("_all_marks", "_by_clue", "_by_digest", "_file_names", "_keys"):
            vars(self).pop(cached, None)

    def begin_round(self, paths: list[str]) -> tuple[str, int]:
        """Set aside all marks but those of an interrupted `--again` of these same inputs.

        Returns the name of the round's position, and its number, however many runs it takes.
        """
        name = f"ingest-again:{short_digest(self._prefix, *map(os.path.realpath, paths))}"
        last = self._positions.get(name) or {"round": 0, "finished": True}
        number = last["round"] + last["finished"]
        self._round = f"{name.partition(':')[2]}:{number}"
        return name, number

    def account(self, source: Source) -> Account:
        details: dict[str, Any] = {"round": self._round}
        if not isinstance(source, FileSource):
            name = self._prefix + STANDARD_INPUT
            stored = None if self._store is None else self._store.position(name)
            return Account(name, stored, {**details, "process": os.getpid()})
        # The file was opened after the positions were read, so it is no shorter than they say.
        path, route = self._located(source.name)
        place = short_digest(path)
        if self._names_keys:
            path = self._file_names.name_of(source, path, route, place)
        name = self._prefix + os.fsencode(path).decode(errors="backslashreplace")
        details |= {"route": route, "place": place, "reading": self._reading}
        account = Account(name, self._positions.get(name), details)
        account.describe(source, self._options)
        account.key_name = path if self._names_keys else ""
        if self._names_keys and path in self._prefixes_by_path:
            others = _NAMING_PREFIXES.intersection(self._other_prefixes(account))
            account.superseded = [prefix + path for prefix in others]
        return account

    def candidates(self, source: Source, account: Account) -> Candidates:
        latest = account.marks[0] if account.marks else None
        if latest and (self._round not in ("", latest.round) or _is_running(latest.process)):
            latest = None
        if self._names_keys:
            return Candidates(latest if latest and self._still_holds(account) else None, [], [])
        if self._round or not isinstance(source, FileSource):
            return Candidates(latest, [], [])
        route = self._located(source.name)[1]
        renamed = [
            mark
            for clue in (tuple(inode_of(source)), route)
            for name, mark in self._by_clue.get(clue, ())
            if name != account.name and end_of(source, mark.length) == mark.end
        ]
        if not account.marks:
            # A file that has moved along with the store is still itself if it was saved anew.
            old_names = dict.fromkeys(name for name, _ in self._by_clue.get(route, ()))
            moved = [marks_in(self._positions[name])[0] for name in old_names]
            latest = max(moved, key=lambda mark: mark.events, default=None)
            renamed += moved
        return Candidates(latest, account.marks[1:], renamed)

    def keys_of(self, name: str) -> list[str]:
        """Those that a file, or a member of an archive, may have in the store under this name."""
        if not self.numbers_keys:
            return [name]
        keys = () if self._store is None else self._store.keys_with_prefix(f"{name}:")
        return [key for key in keys if key[len(name) + 1 :].isdigit()]

    def has_read(self, path: str) -> bool:
        return path != STANDARD_INPUT and self._prefix + self._located(path)[0] in self._positions

    def was_cleared(self, account: Account) -> bool:
        store = self._store
        if store is None:
            return False
        # A window may have let every key go.
        return not (len(store) or store.window) or store._was_cleared(account.name)

    def has_under_other_columns(self, account: Account) -> bool:
        return not account.key_name and bool(self._other_prefixes(account))

    def twin_of(self, account: Account) -> str | None:
        """The path of another input that had the very same events."""
        name = self._by_digest.setdefault(account.fingerprint.digest, account.name)
        return None if name == account.name else name.removeprefix(self._prefix)

    def _located(self, path: str) -> tuple[str, str]:
        """The real path, and a digest of the way there from the store, which moves with both."""
        path = os.path.realpath(path) if os.path.islink(path) else path
        start = path.rfind(os.sep) + 1
        folder, name = path[:start], path[start:]
        if folder not in self._folders:
            real = os.path.realpath(folder)
            way = os.path.relpath(real, self._store_path)
            self._folders[folder] = os.path.join(real, ""), "" if way == "." else way + os.sep
        real, way = self._folders[folder]
        return real + name, short_digest(way + name)

    def _other_prefixes(self, account: Account) -> list[str]:
        prefixes = self._prefixes_by_path.get(account.name[len(self._prefix) :], ())
        return [prefix for prefix in prefixes if prefix != self._prefix]

    def _still_holds(self, account: Account) -> bool:
        """Whether the file's keys are in the store as its latest mark left them."""
        if self._store is None or account.superseded:
            return False
        if self._is_prose:
            return account.key_name in self._keys
        return account.marks[0].reading == self._reading and self._has_keys(account.key_name)

    def _has_keys(self, name: str) -> bool:
        assert self._store is not None
        longer = (key for end in ":/" for key in self._store.keys_with_prefix(name + end))
        return name in self._keys or any(longer)

    @cached_property
    def _keys(self) -> Container[str]:
        """Listing a key is far cheaper than asking for it."""
        store = self._store or ()
        return set(store) if len(store) < _KEYS_A_LOOKUP * len(self._positions) else store

    @cached_property
    def _file_names(self) -> FileNames:
        known = (
            (path, marks_in(self._positions[prefix + path])[0])
            for path, prefixes in self._prefixes_by_path.items()
            for prefix in _NAMING_PREFIXES.intersection(prefixes)
        )
        return FileNames(known, self._has_keys)

    @cached_property
    def _all_marks(self) -> list[tuple[str, Mark]]:
        ours = (name for name in self._positions if name.startswith(self._prefix))
        return [(name, mark) for name in ours for mark in marks_in(self._positions[name])]

    @cached_property
    def _by_clue(self) -> dict[object, list[tuple[str, Mark]]]:
        """The marks by what a file keeps when its name changes: its inode, or its route."""
        marks: dict[object, list[tuple[str, Mark]]] = defaultdict(list)
        for name, mark in self._all_marks:
            marks[tuple(mark.inode)].append((name, mark))
            marks[mark.route].append((name, mark))
        return marks

    @cached_property
    def _by_digest(self) -> dict[str, str]:
        return {mark.digest: name for name, mark in self._all_marks}


def _prefix_for(fields: Fields, form: Form) -> str:
    if form.text:
        return text_prefixes(fields.as_key)[(form.shingle or 1) - 1]
    if fields.names_keys(form):
        return _NAMED_TABLES
    # The time is left out: under another, they are the same events, and must not count again.
    columns = fields.columns()
    choice = [plain_name(columns.get(role, "")) for role in ("key", "element", "weight")]
    return prefix_of(*choice, fields.as_key or "", *["documents"] * fields.reads_text(form))


def _is_running(process: int) -> bool:
    """A pipe that another process is still reading is not this one, however alike they start."""
    if process in (0, os.getpid()):
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True
