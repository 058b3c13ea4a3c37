"""The stored positions of a run's inputs: find the checkpoint that each continues, and replace it.

For each input, `identify` names its position and `open` finds where it resumes. For each
transaction, `changes` says what to write to the positions. Three rules keep an event from counting
twice:

1. A checkpoint is written in the same transaction as the events that it covers.
2. A checkpoint belongs to a file and not to a name. When the file turns up under another name, the
   transaction that stores its next checkpoint there removes the old one. So no checkpoint is
   continued twice.
3. A transaction is refused if another process has moved one of the positions that it replaces. The
   run then reads the positions again, and resumes from where the other process got to.

Two kinds of run do not follow files to other names. With `--again`, only the checkpoints of the
same interrupted `--again` command count. And where keys are named after their file, a changed file
simply has its keys replaced.
"""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bmhstream.errors import InputError, PositionConflictError
from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoint_index import (
    CheckpointIndex,
    own_and_log_names,
    with_rotation_risk,
)
from bmhstream.ingest.checkpoints import (
    BUCKETS,
    NAMED_TABLES_PREFIX,
    PREFIX_LENGTH,
    Routes,
    copied_length,
    end_digest,
    has_bytes_of,
    inode_of,
    is_in_place,
    opened_if_there,
    options_text,
    path_in,
    position_name,
    prefix_for,
    reading_digest,
    short_digest,
    stamp_of,
    text_prefixes,
)
from bmhstream.ingest.file_position import FilePosition, InputIdentity, PendingInput
from bmhstream.ingest.resumption import (
    CandidateCheckpoints,
    ReadFromStart,
    Resumption,
    find_different_reading,
    find_resumption,
)
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.readers.sources import STANDARD_INPUT, FileSource, Source, is_pipe
from bmhstream.store import SketchStore, internal
from bmhstream.store.tables.checkpoint_format import (
    MAX_CHECKPOINTS_PER_NAME,
    NAME_START,
    Checkpoint,
    decode_checkpoints,
    encode_checkpoints,
)

# Without a limit, files that all start with the same event would each be compared with every other.
_MAX_LOOKALIKES = 64
# The prefixes of the positions of files whose keys are named after them.
_NAMING_PREFIXES = frozenset([NAMED_TABLES_PREFIX, *text_prefixes(None)])
# Looking up one key in the store costs about as much as listing this many.
_KEYS_PER_LOOKUP = 20


class PositionChanges(NamedTuple):
    """What one transaction does to the positions."""

    # The new values by name. None removes a position.
    values: dict[str, Any]
    # The transaction is refused unless these positions still have these values.
    expected: dict[str, Any]
    # The next checkpoint of each input.
    checkpoints: list[tuple[FilePosition, Checkpoint | None]]
    buckets_done: int


class FileLedger:
    """One run's view of the positions of the inputs that are read with its choice of columns."""

    def __init__(
        self,
        store_path: Path,
        store: SketchStore | None,
        fields: Fields,
        options: FormatOptions,
        inputs: Sequence[str],
        again: bool,
    ) -> None:
        self._routes, self._inputs = Routes(store_path), inputs
        self._prefix = prefix_for(fields, options)
        self._options, self._reading = (
            options_text(fields, options),
            reading_digest(fields, options),
        )
        self._is_text, self._names_keys = options.text, fields.names_keys(options)
        self.reads_documents = fields.text_column is not None
        # Whether each record's key is the file's name, a colon and the record's number.
        self.numbers_keys = self._names_keys and self.reads_documents and not fields.key_from_name
        # Whether a file may continue a checkpoint that is stored under another name.
        self._follows_files = not (self._names_keys or again)
        self.reload(store)
        # A round is one `--again` command, with any reruns that it takes to finish. Checkpoints
        # record their round's id, and a position of its own says whether the round is finished.
        self._round = ""
        self._round_position: tuple[str, int] | None = None
        if again:
            self._begin_round()

    def reload(self, store: SketchStore | None) -> None:
        """Read the positions. If another process moves one later, the commit finds that out."""
        self._store = store
        self._positions = {} if store is None else store.positions()
        self._prefixes = {
            name[:PREFIX_LENGTH] for name in self._positions if name.startswith(NAME_START)
        }
        # The name and digest of each stored checkpoint that the next commit will replace.
        self._claimed: set[tuple[str, str]] = set()
        for cached in ("_index", "_by_first_event", "key_names"):
            vars(self).pop(cached, None)

    def _begin_round(self) -> None:
        """Resume the unfinished round of the same `--again` command, or else start the next."""
        command = short_digest(self._prefix, *map(os.path.realpath, self._inputs))
        name = f"ingest-again:{command}"
        last = self._positions.get(name) or {"round": 0, "finished": True}
        number = last["round"] + last["finished"]
        self._round = f"{command}:{number}"
        # Shards fed by pipes would all have this one position, and seem to share a source.
        if not all(map(is_pipe, self._inputs)):
            self._round_position = name, number

    @property
    def has_round_position(self) -> bool:
        return self._round_position is not None

    # Opening an input

    def identify(self, source: Source) -> InputIdentity:
        """Find the name of an input's position, and describe the input for its next checkpoint."""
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
            path = self.key_names.name_of(source, path, route, place)
        name = position_name(self._prefix, path)
        stored = decode_checkpoints(name, self._positions.get(name))
        length, stamp = source.status.st_size, stamp_of(source, self._options)
        is_untouched = bool(stamp and stored and stored[0].finished and stored[0].stamp == stamp)
        details |= {
            "route": route,
            "place": place,
            "reading": self._reading,
            "inode": inode_of(source),
            "length": length,
            "end": stored[0].end if is_untouched else end_digest(source, length),
            "stamp": stamp,
            "modified": source.status.st_mtime_ns,
        }
        if not self._names_keys:
            return InputIdentity(source.name, name, stored, details, is_untouched)
        superseded = self.key_names.other_positions(name)
        return InputIdentity(source.name, name, stored, details, is_untouched, path, superseded)

    def latest(self, identity: InputIdentity) -> Checkpoint | None:
        """Return the latest checkpoint under the input's name, if this run may continue it."""
        latest = identity.checkpoints[0] if identity.checkpoints else None
        if latest is None or self._round not in ("", latest.round):
            return None
        # A pipe that another process is still reading is not this one, however alike they start.
        if _is_other_live_process(latest.process):
            return None
        if not self._names_keys:
            return latest
        # The file's keys have to be in the store as the checkpoint left them.
        if self._is_text:
            has_keys = self.key_names.is_key(identity.key_name)
        else:
            has_keys = latest.reading == self._reading and self.key_names.has_keys(
                identity.key_name
            )
        return latest if has_keys and not identity.superseded else None

    def open(
        self,
        source: Source,
        identity: InputIdentity,
        read: ReadFromStart,
        pending: Mapping[str, PendingInput],
    ) -> FilePosition | None:
        """Find where an input resumes.

        Return None if that depends on one of the `pending` inputs, which are given by the names of
        their positions. The caller must then commit them and try again.
        """
        latest = self.latest(identity)
        if latest and identity.is_untouched:
            return FilePosition(identity, Resumption(latest, is_unchanged=True))
        if self._follows_files and isinstance(source, FileSource):
            return self._open_under_any_name(source, identity, read, pending)
        return FilePosition(identity, self._compare(source, read, CandidateCheckpoints(latest)))

    def _open_under_any_name(
        self,
        source: FileSource,
        own: InputIdentity,
        read: ReadFromStart,
        pending: Mapping[str, PendingInput],
    ) -> FilePosition | None:
        """Do the work of `open` for a file whose checkpoint may be under another name."""
        logs = self._index.logs_of(path_in(own.position_name))
        identity, is_covered = self._identify_copy(source, own, logs)
        if is_covered:
            return FilePosition(identity, Resumption(is_unchanged=True))

        def uncommitted(name: str) -> Checkpoint | None:
            return pending[name].position.final_checkpoint if name in pending else None

        def lookup(name: str) -> list[Checkpoint]:
            stored, coming = self._index.checkpoints(name), uncommitted(name)
            return [coming, *stored] if coming else stored

        def changes_with_next_commit(checkpoint: Checkpoint) -> bool:
            name = checkpoint.position_name
            return (name, checkpoint.digest) in self._claimed or uncommitted(name) is checkpoint

        candidates = self._index.candidates(source, own, identity, lookup, is_rotated=bool(logs))
        found = self._compare(source, read, candidates)
        related = found.checkpoint or (found.risk and found.risk[1])
        if identity.position_name in pending:
            return None
        if pending and related and changes_with_next_commit(related):
            return None
        if logs and not (identity.copy_of or found.risk):
            found = with_rotation_risk(found, identity, logs, candidates, read)
        if found.checkpoint:
            self._claimed.add((found.checkpoint.position_name, found.checkpoint.digest))
        details = identity.details
        self._index.add(identity.position_name, details["inode"], details["route"])
        return FilePosition(identity, found, self._starting_with)

    def _identify_copy(
        self, source: FileSource, own: InputIdentity, logs: Sequence[str]
    ) -> tuple[InputIdentity, bool]:
        """Return the identity under which to read a rotated file, and whether to skip the file.

        A copy of the start of one of the `logs` is read as that log at the copy's length, so that
        both share one position. It is skipped if the log is an input too, or was read that far.
        Any other file keeps its `own` identity.
        """
        for path in logs:
            with opened_if_there(path) as log:
                if log is None or not (length := copied_length(source, log)):
                    continue
                of_log = self.identify(log)
                shortened = {"length": length, "end": end_digest(log, length), "stamp": ""}
                covering = self.latest(of_log)
                if covering and (covering.length < length or not has_bytes_of(log, covering)):
                    covering = None
            is_covered = self._index.is_input(path) or bool(covering and covering.finished)
            if covering and covering.length > length and not is_covered:
                raise InputError(
                    f"{source.name} is a copy of the start of {path}, whose ingest was "
                    "interrupted; ingest that file to go on"
                )
            name, details = of_log.position_name, of_log.details | shortened
            copy = InputIdentity(source.name, name, of_log.checkpoints, details, copy_of=path)
            return copy, is_covered
        return own, False

    def _compare(
        self, source: Source, read: ReadFromStart, candidates: CandidateCheckpoints
    ) -> Resumption:
        """Call `find_resumption`, and adapt its result to the kind of input."""
        found = find_resumption(source, read, candidates)
        # The word counts of a text have no rows that could be half written or edited.
        if self._is_text and (found.was_half_written or found.risk):
            found = Resumption()
        if self._names_keys:
            # The keys belong to this file alone, so replacing them is exact and there is no risk.
            if not found.checkpoint or (found.was_half_written and not self.numbers_keys):
                return Resumption()
            return found._replace(risk=None)
        if not isinstance(source, FileSource):
            return found
        return find_different_reading(source, found, candidates, self._reading) or found

    # Committing

    def needs_update(self, position: FilePosition) -> bool:
        """Return whether to store an unchanged input's checkpoint, for its new name or times."""
        identity = position.identity
        if position.stored is None or identity.copy_of:
            return False
        is_up_to_date = identity.checkpoints[:1] == [position.final_checkpoint]
        # Writing the position would hide that the store was cleared.
        return not (is_up_to_date or self.was_cleared(position))

    def changes(
        self, pending: Iterable[PendingInput], buckets_done: int, ends_run: bool
    ) -> PositionChanges:
        """Work out the changes that put each input's next checkpoint in place of its stored one."""
        checkpoints = [(each.position, each.position.checkpoint(buckets_done)) for each in pending]
        edited: dict[str, list[Checkpoint]] = {}
        expected: dict[str, Any] = {}

        def edit(name: str) -> list[Checkpoint]:
            """Return a position's list to change in place, and guard the position's old value."""
            if name not in edited:
                expected[name] = self._positions.get(name)
                edited[name] = decode_checkpoints(name, expected[name])
            return edited[name]

        for position, new in checkpoints:
            identity, old = position.identity, position.stored
            if identity.is_pipe or new is None:
                # All pipes share one position. It needs no guard, as no two carry the same input.
                edited[identity.position_name] = [new] if new else []
                continue
            if old and not _is_still_needed(old, new) and old in edit(old.position_name):
                edit(old.position_name).remove(old)
            edit(identity.position_name).insert(0, new)
            edited |= {name: [] for name in identity.superseded}
        values = {name: encode_checkpoints(_trimmed(edited[name])) for name in edited}
        if self._round_position is not None:
            name, number = self._round_position
            values[name] = {"round": number, "finished": ends_run and buckets_done == BUCKETS}
        return PositionChanges(values, expected, checkpoints, buckets_done)

    def require_no_conflict(
        self, changes: PositionChanges, read_positions: Callable[[], dict[str, Any]]
    ) -> None:
        """Raise if another process may have read one of the same files under another name.

        `changes.expected` cannot show that, since the other process wrote other positions. This
        runs under the store's write lock, and looks only at files that were rotated or moved.
        """
        if not self._follows_files:
            return
        names: set[str] = set()
        inodes = []
        for position, new in changes.checkpoints:
            if new is None or position.identity.is_pipe or position.resumption.is_unchanged:
                continue
            path = path_in(new.position_name)
            if self._index.logs_of(path) or not is_in_place(path, new):
                names |= own_and_log_names(path)
                inodes.append(new.inode)
        if not names:
            return
        for name, value in read_positions().items():
            if not name.startswith(self._prefix) or value == self._positions.get(name):
                continue
            has_inode = any(other.inode in inodes for other in decode_checkpoints(name, value))
            if has_inode or names & own_and_log_names(path_in(name)):
                raise PositionConflictError(f"another writer has moved the position {name!r}")

    def note_commit(self, changes: PositionChanges) -> None:
        """Record that a transaction has made these changes."""
        self._positions |= changes.values
        self._claimed.clear()
        for position, checkpoint in changes.checkpoints:
            position.note_stored(checkpoint, changes.buckets_done)

    # Questions for the notices

    def note_finished(self, position: FilePosition) -> None:
        """Remember an input that has ended, to notice if a later input of this run repeats it."""
        is_followed = self._follows_files and not position.identity.is_pipe
        if is_followed and (checkpoint := position.final_checkpoint):
            self._by_first_event[tuple(checkpoint.first)].append(checkpoint)

    def unread_inputs(self) -> list[str]:
        """Return the real paths of the input files that have no checkpoint, by name or by route."""
        located = (self._routes.locate(path) for path in self._inputs if path != STANDARD_INPUT)
        return [
            real
            for real, route in located
            if not self._index.has_route(route)
            and position_name(self._prefix, real) not in self._positions
        ]

    def files_under(self, folder: str) -> list[str]:
        """Return the real paths of the ingested files under a folder, even after a move."""
        return self._index.paths_under(folder)

    def was_cleared(self, position: FilePosition) -> bool:
        """Return whether the store was cleared after it had read this input."""
        store = self._store
        if store is None:
            return False
        # A store with a window can also be empty because all its keys have expired.
        if not (len(store) or store.window):
            return True
        return internal.was_cleared(store, (position.stored or position.identity).position_name)

    def was_read_with_other_columns(self, identity: InputIdentity) -> bool:
        path = path_in(identity.position_name)
        others = self._prefixes - {self._prefix}
        return not identity.key_name and any(prefix + path in self._positions for prefix in others)

    def _starting_with(self, event: list[int]) -> list[Checkpoint]:
        return list(self._by_first_event.get(tuple(event), ()))

    # Indexes, built on first use and dropped by `reload`

    @cached_property
    def key_names(self) -> "FileKeyNames":
        return FileKeyNames(self._store, self._positions, self._prefix)

    @cached_property
    def _index(self) -> CheckpointIndex:
        # The word counts of a text do not grow at their end, as the rows of a log do.
        follows_logs = not self._is_text
        return CheckpointIndex(
            self._positions, self._prefix, self._routes, self._inputs, follows_logs
        )

    @cached_property
    def _by_first_event(self) -> dict[tuple[int, ...], deque[Checkpoint]]:
        found: dict[tuple[int, ...], deque[Checkpoint]]
        found = defaultdict(lambda: deque(maxlen=_MAX_LOOKALIKES))
        for checkpoint in self._index.all_checkpoints():
            found[tuple(checkpoint.first)].append(checkpoint)
        return found


def _is_still_needed(old: Checkpoint, new: Checkpoint) -> bool:
    """Return whether a file is also still at its old path: a hard link, or a copied folder."""
    is_same_file = old.inode == new.inode or old.route == new.route
    has_moved = old.position_name != new.position_name
    return has_moved and is_same_file and is_in_place(path_in(old.position_name), old)


def _trimmed(checkpoints: list[Checkpoint]) -> list[Checkpoint]:
    """Keep the latest checkpoints of one name. The oldest kept records that others were dropped."""
    useful = [*checkpoints[:1], *(old for old in checkpoints[1:] if old.events or old.skipped)]
    kept, dropped = useful[:MAX_CHECKPOINTS_PER_NAME], useful[MAX_CHECKPOINTS_PER_NAME:]
    if dropped:
        oldest = kept[-1]
        times = [oldest.modified, oldest.forgotten, *(old.forgotten for old in dropped)]
        kept[-1] = replace(oldest, forgotten=max(times))
    return kept


def _is_other_live_process(process: int) -> bool:
    if process in (0, os.getpid()):
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


class FileKeyNames:
    """Chooses the name of each file whose keys are named after it, as with `--text`.

    A file keeps the name that it has in the store, however its path is spelled in a later command.
    Otherwise its events would be added again under a second key.
    """

    def __init__(
        self, store: SketchStore | None, positions: Mapping[str, Any], prefix: str
    ) -> None:
        self._store, self._prefix, self._position_count = store, prefix, len(positions)
        self._prefixes_by_name: dict[str, list[str]] = defaultdict(list)
        # The stored names with their latest checkpoints: by route, by place and by inode.
        self._by_clue: dict[object, list[tuple[str, Checkpoint]]] = defaultdict(list)
        for position, value in positions.items():
            start, name = position[:PREFIX_LENGTH], position[PREFIX_LENGTH:]
            if start in _NAMING_PREFIXES:
                self._prefixes_by_name[name].append(start)
                latest = decode_checkpoints(position, value)[0]
                for clue in (latest.route, latest.place, tuple(latest.inode)):
                    self._by_clue[clue].append((name, latest))
        # The real path of the file that has each name in this run.
        self._owners: dict[str, str] = {}

    def name_of(self, source: FileSource, real: str, route: str, place: str) -> str:
        """Return the name under which the store has a file, or else its path as it was given.

        If another file of this run has taken that name, return the file's `real` path.
        """
        given = os.path.normpath(source.name)
        known = [name for clue in (route, place) for name, _ in self._by_clue.get(clue, ())]
        # An inode alone proves nothing, because that of a deleted file is soon given to another.
        known = known or [
            name
            for name, checkpoint in self._by_clue.get(tuple(inode_of(source)), ())
            if _may_lead_to(name, real) and has_bytes_of(source, checkpoint)
        ]
        in_use = () if given in known else filter(self.has_keys, known)
        for name in (*in_use, given, real):
            if self._owners.setdefault(name, real) == real:
                break
        return name

    def other_positions(self, position: str) -> list[str]:
        """Return the positions that the same file name has under other options."""
        name = position[PREFIX_LENGTH:]
        prefixes = self._prefixes_by_name.get(name, ())
        return [prefix + name for prefix in prefixes if prefix != self._prefix]

    def is_key(self, name: str) -> bool:
        return name in self._keys

    def has_keys(self, name: str) -> bool:
        """Return whether the store has a key of this file, its records or its archive members."""
        if self._store is None:
            return False
        longer = (key for end in ":/" for key in self._store.keys_with_prefix(name + end))
        return name in self._keys or any(longer)

    def numbered_keys(self, name: str) -> list[str]:
        """Return the keys `name:1`, `name:2`, ... that the store has for a file's records."""
        keys = () if self._store is None else self._store.keys_with_prefix(f"{name}:")
        return [key for key in keys if key[len(name) + 1 :].isdigit()]

    @cached_property
    def _keys(self) -> Container[str]:
        """The store's keys: as a set, if listing them is cheaper than a lookup for each file."""
        store = self._store or ()
        return set(store) if len(store) < _KEYS_PER_LOOKUP * self._position_count else store


def _may_lead_to(name: str, real: str) -> bool:
    """Return whether a path, perhaps relative to another working directory, can mean this file."""
    parts = [part for part in name.split(os.sep) if part not in ("", os.pardir)]
    return real.split(os.sep)[-len(parts) :] == parts or os.path.realpath(name) == real
