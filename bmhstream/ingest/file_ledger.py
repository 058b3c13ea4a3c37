"""Files whose keys are named after them: one name for each, however its path is spelled."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bmhstream.errors import InputError, PositionConflictError
from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoint_index import CheckpointIndex, names_of_log, with_rotation_risk
from bmhstream.ingest.checkpoints import (
    BUCKETS,
    MAX_CHECKPOINTS_PER_NAME,
    Checkpoint,
    Routes,
    copied_length,
    decode_checkpoints,
    encode_checkpoints,
    end_of,
    has_bytes_of,
    inode_of,
    is_in_place,
    opened_if_there,
    options_text,
    path_in,
    position_name,
    position_prefix,
    reading_digest,
    short_digest,
    stamp_of,
    text_prefixes,
)
from bmhstream.ingest.file_position import FilePosition, InputIdentity
from bmhstream.ingest.resumption import (
    CandidateCheckpoints,
    ReadFromStart,
    Resumption,
    find_resumption,
    under_other_reading,
)
from bmhstream.readers.column_lookup import normalized_name
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.readers.sources import STANDARD_INPUT, FileSource, Source, is_pipe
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


# The stored positions of inputs: find the mark that an input continues, and replace it.
#
# A mark belongs to a file and not to a name. When the file turns up under another name, the commit
# that stores its next mark there removes the old one, so no mark is continued twice.


# Files that all start alike would otherwise each be compared with every other.
_MOST_LOOKALIKES = 64


class PositionChanges(NamedTuple):
    """What one transaction does to the positions."""

    values: dict[str, Any]
    # It is refused unless these positions still have these values.
    expected: dict[str, Any]
    # The next mark of each input.
    marks: list[tuple[FilePosition, Checkpoint | None]]
    buckets_done: int


class FileLedger:
    """The positions of all inputs that are read with one choice of columns."""

    def __init__(
        self, path: Path, store: SketchStore | None, fields: Fields, form: FormatOptions
    ) -> None:
        self._routes, self._is_prose = Routes(path), form.text
        self._options, self._reading = options_text(fields, form), reading_digest(fields, form)
        self._names_keys = fields.names_keys(form)
        self.reads_documents = fields.text_column is not None
        self.numbers_keys = self._names_keys and self.reads_documents and not fields.key_from_name
        self._prefix = _prefix_for(fields, form)
        self._paths: Sequence[str] = ()
        # Under `--again`: the round as marks name it, and its own position's name and number.
        self._round = ""
        self._round_position: tuple[str, int] | None = None
        self.look_at(store)

    def look_at(self, store: SketchStore | None) -> None:
        """Read the positions. A commit finds out if one has been moved since."""
        self._store = store
        self._positions = {} if store is None else store.positions()
        self._prefixes = {
            name[: len(self._prefix)] for name in self._positions if name.startswith("ingest:")
        }
        # The stored marks that the next commit will replace.
        self._claimed: set[tuple[str, str]] = set()
        for cached in ("_index", "_by_first_event", "file_names"):
            vars(self).pop(cached, None)

    def begin_run(self, paths: Sequence[str], *, again: bool) -> None:
        """Note the inputs. `again` sets aside all marks but those of its own interrupted run."""
        self._paths = paths
        if again:
            name = f"ingest-again:{short_digest(self._prefix, *map(os.path.realpath, paths))}"
            last = self._positions.get(name) or {"round": 0, "finished": True}
            number = last["round"] + last["finished"]
            self._round = f"{name.partition(':')[2]}:{number}"
            # Shards fed by pipes would all have this one position, and seem to share a source.
            self._round_position = None if all(map(is_pipe, paths)) else (name, number)

    @property
    def has_round(self) -> bool:
        return self._round_position is not None

    @property
    def _follows_files(self) -> bool:
        """Whether a file may continue a mark from under another name."""
        return not (self._names_keys or self._round)

    def identify(self, source: Source) -> InputIdentity:
        """Find the name of an input's position, and describe the input for its next mark."""
        details: dict[str, Any] = {"round": self._round}
        if not isinstance(source, FileSource):
            name = self._prefix + STANDARD_INPUT
            stored = None if self._store is None else self._store.position(name)
            details["process"] = os.getpid()
            return InputIdentity(source.name, name, decode_checkpoints(name, stored), details)
        # The file was opened after the positions were read, so it is no shorter than they say.
        path, route = self._routes.locate(source.name)
        place = short_digest(path)
        if self._names_keys:
            path = self.file_names.name_of(source, path, route, place)
        name = position_name(self._prefix, path)
        marks = decode_checkpoints(name, self._positions.get(name))
        length, stamp = source.status.st_size, stamp_of(source, self._options)
        is_untouched = bool(stamp and marks and marks[0].finished and marks[0].stamp == stamp)
        details |= {
            "route": route,
            "place": place,
            "reading": self._reading,
            "inode": inode_of(source),
            "length": length,
            "end": marks[0].end if is_untouched else end_of(source, length),
            "stamp": stamp,
            "modified": source.status.st_mtime_ns,
        }
        if not self._names_keys:
            return InputIdentity(source.name, name, marks, details, is_untouched)
        superseded = self.file_names.other_positions(name)
        return InputIdentity(source.name, name, marks, details, is_untouched, path, superseded)

    def latest(self, identity: InputIdentity) -> Checkpoint | None:
        """The last mark under the input's name, if this run may continue it."""
        mark = identity.marks[0] if identity.marks else None
        if mark is None or self._round not in ("", mark.round) or _is_running(mark.process):
            return None
        if not self._names_keys:
            return mark
        # Its keys have to be in the store as the mark left them.
        if self._is_prose:
            is_held = self.file_names.is_key(identity.key_name)
        else:
            is_held = mark.reading == self._reading and self.file_names.has_keys(identity.key_name)
        return mark if is_held and not identity.superseded else None

    def open(
        self,
        source: Source,
        identity: InputIdentity,
        read: ReadFromStart,
        pending: Mapping[str, FilePosition],
    ) -> FilePosition | None:
        """Find where an input goes on. None if that depends on `pending`: commit those first."""
        latest = self.latest(identity)
        if latest and identity.is_untouched:
            found = Resumption(latest, is_whole=True)
        elif not (self._follows_files and isinstance(source, FileSource)):
            found = self._compare(source, read, CandidateCheckpoints(latest))
        else:
            return self._open_anywhere(source, identity, read, pending)
        return FilePosition(identity, found)

    def has_news(self, position: FilePosition) -> bool:
        """Whether the mark of an unchanged input is worth storing, for its new name or times."""
        identity, old = position.identity, position.continued
        if old is None or identity.copy_of or identity.marks[:1] == [position.final_mark]:
            return False
        # Writing the position would hide that the store was cleared.
        return not self.was_cleared(position)

    def changes(
        self, pending: Iterable[FilePosition], buckets_done: int, ends_run: bool
    ) -> PositionChanges:
        """Put each input's next mark in the place of the one that it continues."""
        marks = [(position, position.mark(buckets_done)) for position in pending]
        kept: dict[str, list[Checkpoint]] = {}
        expected: dict[str, Any] = {}

        def marks_under(name: str) -> list[Checkpoint]:
            if name not in kept:
                expected[name] = self._positions.get(name)
                kept[name] = decode_checkpoints(name, expected[name])
            return kept[name]

        for position, mark in marks:
            identity, old = position.identity, position.continued
            if identity.is_pipe or mark is None:
                # Pipes share one position, and none can be another's duplicate.
                kept[identity.name] = [mark] if mark else []
                continue
            if old and not self._is_still_needed(old, mark) and old in marks_under(old.position):
                marks_under(old.position).remove(old)
            marks_under(identity.name).insert(0, mark)
            kept |= {name: [] for name in identity.superseded}
        values: dict[str, Any] = {name: encode_checkpoints(_trimmed(kept[name])) for name in kept}
        if self._round_position is not None:
            name, number = self._round_position
            values[name] = {"round": number, "finished": ends_run and buckets_done == BUCKETS}
        return PositionChanges(values, expected, marks, buckets_done)

    def require_no_rival(
        self, changes: PositionChanges, stored: Callable[[], dict[str, Any]]
    ) -> None:
        """Refuse the changes if another run may have read the same files under other names."""
        names, inodes = set[str](), []
        for position, mark in changes.marks if self._follows_files else ():
            if mark is None or position.identity.is_pipe or position.resumption.is_whole:
                continue
            path = path_in(mark.position)
            if self._index.logs_of(path) or not is_in_place(path, mark):
                names |= names_of_log(path)
                inodes.append(mark.inode)
        now = stored() if names else {}
        for name, value in now.items():
            if not name.startswith(self._prefix) or value == self._positions.get(name):
                continue
            has_inode = any(mark.inode in inodes for mark in decode_checkpoints(name, value))
            if has_inode or names & names_of_log(path_in(name)):
                raise PositionConflictError(f"another writer has moved the position {name!r}")

    def note_commit(self, changes: PositionChanges) -> None:
        self._positions |= changes.values
        self._claimed.clear()
        for position, mark in changes.marks:
            position.note_stored(mark, changes.buckets_done)

    def note_finished(self, position: FilePosition) -> None:
        """Let later inputs of this run be recognised as repeating this one."""
        if self._follows_files and not position.identity.is_pipe and (mark := position.final_mark):
            self._by_first_event[tuple(mark.first)].append(mark)

    def unread(self, paths: Iterable[str]) -> list[str]:
        """The real paths of those files that have no mark, under their name or their route."""
        located = (self._routes.locate(path) for path in paths if path != STANDARD_INPUT)
        return [
            real
            for real, route in located
            if not self._index.names_with(route)
            and position_name(self._prefix, real) not in self._positions
        ]

    def files_under(self, folder: str) -> list[str]:
        """The real paths of the files under a folder that were ingested, there or before a move."""
        return self._index.paths_under(folder)

    def was_cleared(self, position: FilePosition) -> bool:
        store, mark = self._store, position.continued
        if store is None:
            return False
        # A window may have let every key go.
        name = mark.position if mark else position.identity.name
        return not (len(store) or store.window) or store._was_cleared(name)

    def has_under_other_columns(self, identity: InputIdentity) -> bool:
        path = path_in(identity.name)
        others = self._prefixes - {self._prefix}
        return not identity.key_name and any(prefix + path in self._positions for prefix in others)

    def _open_anywhere(
        self,
        source: FileSource,
        identity: InputIdentity,
        read: ReadFromStart,
        pending: Mapping[str, FilePosition],
    ) -> FilePosition | None:
        """Like `open`, for a file whose mark may be under another name."""
        own = identity
        logs = self._index.logs_of(path_in(own.name))
        identity, is_covered = self._as_copy(source, own, logs)
        if is_covered:
            return FilePosition(identity, Resumption(is_whole=True))

        def marks(name: str) -> list[Checkpoint]:
            stored = self._index.marks(name)
            coming = pending[name].final_mark if name in pending else None
            return [coming, *stored] if coming else stored

        candidates = self._index.candidates(source, own, identity, marks, is_rotated=bool(logs))
        found = self._compare(source, read, candidates)
        mark = found.mark or (found.risk and found.risk[1])
        if pending and (identity.name in pending or (mark and self._is_pending(mark, pending))):
            return None
        if logs and not (identity.copy_of or found.risk):
            found = with_rotation_risk(found, identity, logs, candidates, read)
        if found.mark:
            self._claimed.add((found.mark.position, found.mark.digest))
        self._index.add(identity.name, identity.details["inode"], identity.details["route"])
        return FilePosition(identity, found, self._starting_with)

    def _as_copy(
        self, source: FileSource, identity: InputIdentity, logs: Sequence[str]
    ) -> tuple[InputIdentity, bool]:
        """Take a copy of the start of a log for that log as it was then, which has one position.

        Also tells whether to skip the copy, as the log itself was read as far or is an input too.
        """
        for path in logs:
            with opened_if_there(path) as log:
                if log is None or not (length := copied_length(source, log)):
                    continue
                theirs = self.identify(log)
                then = {"length": length, "end": end_of(log, length), "stamp": ""}
                mark = self.latest(theirs)
                if mark and (mark.length < length or not has_bytes_of(log, mark)):
                    mark = None
            is_covered = self._index.is_input(path) or bool(mark and mark.finished)
            if mark and mark.length > length and not is_covered:
                raise InputError(
                    f"{source.name} is a copy of the start of {path}, whose ingest was "
                    "interrupted; ingest that file to go on"
                )
            copy = InputIdentity(source.name, theirs.name, theirs.marks, theirs.details | then)
            return copy._replace(copy_of=path), is_covered
        return identity, False

    def _compare(
        self, source: Source, read: ReadFromStart, candidates: CandidateCheckpoints
    ) -> Resumption:
        found = find_resumption(source, read, candidates)
        # Word counts have no rows to be half written or mended.
        if self._is_prose and (found.was_half_written or found.risk):
            found = Resumption()
        if self._names_keys:
            # Its keys are its own, so replacing them is exact whatever has happened to it.
            is_mended = found.was_half_written and not self.numbers_keys
            return found._replace(risk=None) if found.mark and not is_mended else Resumption()
        if not isinstance(source, FileSource):
            return found
        return under_other_reading(source, found, candidates, self._reading) or found

    def _is_pending(self, mark: Checkpoint, pending: Mapping[str, FilePosition]) -> bool:
        """Whether the next commit stores this mark, or replaces it."""
        if (mark.position, mark.digest) in self._claimed:
            return True
        return mark.position in pending and pending[mark.position].final_mark is mark

    def _is_still_needed(self, old: Checkpoint, new: Checkpoint) -> bool:
        """Whether the old mark's name still leads to its file: a hard link, or a copied folder."""
        is_same_file = old.inode == new.inode or old.route == new.route
        has_moved = old.position != new.position
        return has_moved and is_same_file and is_in_place(path_in(old.position), old)

    def _starting_with(self, event: list[int]) -> list[Checkpoint]:
        return list(self._by_first_event.get(tuple(event), ()))

    @cached_property
    def file_names(self) -> FileKeyNames:
        return FileKeyNames(self._store, self._positions, self._prefix)

    @cached_property
    def _index(self) -> CheckpointIndex:
        return CheckpointIndex(
            self._positions, self._prefix, self._routes, self._paths, self._is_prose
        )

    @cached_property
    def _by_first_event(self) -> dict[tuple[int, ...], deque[Checkpoint]]:
        marks: dict[tuple[int, ...], deque[Checkpoint]] = defaultdict(
            lambda: deque(maxlen=_MOST_LOOKALIKES)
        )
        for mark in self._index.all_marks():
            marks[tuple(mark.first)].append(mark)
        return marks


def _trimmed(marks: list[Checkpoint]) -> list[Checkpoint]:
    """Keep the latest marks of one name. The oldest that stays notes that others were dropped."""
    marks = [*marks[:1], *(mark for mark in marks[1:] if mark.events or mark.skipped)]
    kept, dropped = marks[:MAX_CHECKPOINTS_PER_NAME], marks[MAX_CHECKPOINTS_PER_NAME:]
    if dropped:
        oldest = kept[-1]
        times = [oldest.modified, oldest.forgotten, *(mark.forgotten for mark in dropped)]
        kept[-1] = replace(oldest, forgotten=max(times))
    return kept


def _prefix_for(fields: Fields, form: FormatOptions) -> str:
    if form.text:
        return text_prefixes(fields.as_key)[(form.shingle or 1) - 1]
    if fields.names_keys(form):
        return NAMED_TABLES
    # The time is left out: under another, they are the same events, and must not count again.
    columns = fields.columns()
    choice = [normalized_name(columns.get(role, "")) for role in ("key", "element", "weight")]
    return position_prefix(*choice, fields.as_key or "", *["documents"] * fields.reads_text(form))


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
