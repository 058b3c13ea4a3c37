"""Find the stored checkpoints that may belong to a file, whatever the file was called before.

| The file                               | Its checkpoint is found by                   |
| -------------------------------------- | -------------------------------------------- |
| has the same name                      | the name                                     |
| was renamed                            | its inode, and its last bytes                |
| was moved or copied with the store     | its route: the path relative to the store    |
| is a log that was rotated              | the log's name, which is part of its own     |
| is a copy of a file that was emptied   | its last bytes                               |

These clues only say where to look. `resumption.py` then compares the file's events with each
candidate. So a wrong candidate is rejected there, but a missed one makes events count twice.

After a move with the store, a checkpoint keeps its old path until its file is read again. The old
path cannot just be translated to a new one: the store may have moved without the file, or the file
may now be in both places. So lookups by folder also search `_former_folders`.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoints import (
    Routes,
    has_bytes_of,
    inode_of,
    is_in_place,
    opened_if_there,
    path_in,
    position_name,
)
from bmhstream.ingest.file_position import InputIdentity
from bmhstream.ingest.resumption import CandidateCheckpoints, ReadFromStart, Resumption, Risk
from bmhstream.readers.compression import COMPRESSION_SUFFIXES
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.sources import STANDARD_INPUT, FileSource
from bmhstream.store.tables.checkpoint_format import (
    MAX_CHECKPOINTS_PER_NAME,
    UNKNOWN_TIME,
    Checkpoint,
    decode_checkpoints,
)

# Returns the checkpoints under a position's name, latest first.
CheckpointLookup = Callable[[str], list[Checkpoint]]

# Each new file is compared with the checkpoints of at most this many emptied files.
_MAX_EMPTIED = 100

_COMPRESSION_SUFFIX = re.compile(f"({'|'.join(map(re.escape, COMPRESSION_SUFFIXES))})$")
_EXTENSION = re.compile(r"\.[A-Za-z]+$")
_NUMBER_AT_END = re.compile(rf"[\d._-]*\d({_COMPRESSION_SUFFIX.pattern})?")
_DIGITS_AND_EXTENSION = re.compile(r"(?<![\d._-])([\d._-]*\d)(\.[A-Za-z]\w*)?$")
_COUNTER_OR_DATE = re.compile(r"\.\d+|([._-]?\d){6,}")


class CheckpointIndex:
    """An index of the names of the positions with one prefix, by inode, route and log name.

    It holds names and not checkpoints, because each commit changes the values in `positions`.
    """

    def __init__(
        self,
        positions: Mapping[str, Any],
        prefix: str,
        routes: Routes,
        inputs: Sequence[str],
        follows_logs: bool,
    ) -> None:
        """`inputs` are the paths of this run. Only with `follows_logs` is rotation recognised."""
        self._positions, self._prefix, self._routes = positions, prefix, routes
        self._inputs, self._follows_logs = inputs, follows_logs
        self._names = [
            name
            for name in positions
            if name.startswith(prefix) and path_in(name) != STANDARD_INPUT
        ]
        # By name: the value that was last decoded, and its checkpoints.
        self._decoded: dict[str, tuple[Any, list[Checkpoint]]] = {}
        self._former_folders_of: dict[str, list[str]] = {}
        # The inner dicts are ordered sets of names.
        self._by_inode: dict[tuple[int, ...], dict[str, None]] = defaultdict(dict)
        self._by_route: dict[str, dict[str, None]] = defaultdict(dict)
        for checkpoint in self.all_checkpoints():
            self.add(checkpoint.position_name, checkpoint.inode, checkpoint.route)

    def add(self, name: str, inode: list[int], route: str) -> None:
        self._by_inode[tuple(inode)][name] = self._by_route[route][name] = None

    def checkpoints(self, name: str) -> list[Checkpoint]:
        value = self._positions.get(name)
        if name not in self._decoded or self._decoded[name][0] is not value:
            self._decoded[name] = value, decode_checkpoints(name, value)
        return self._decoded[name][1]

    def all_checkpoints(self) -> Iterator[Checkpoint]:
        return (checkpoint for name in self._names for checkpoint in self.checkpoints(name))

    def has_route(self, route: str) -> bool:
        return route in self._by_route

    def is_input(self, real_path: str) -> bool:
        return real_path in self._real_inputs

    def logs_of(self, path: str) -> list[str]:
        """Return the paths of the logs of which this may be a rotated file."""
        has_rotated_name = self._follows_logs and log_names(os.path.basename(path))
        logs = self._logs.logs_of(path) if has_rotated_name else []
        # A log that was copied along with the store goes on only in its new folder.
        former = {old for log in logs for old in self._former_folders(os.path.dirname(log))}
        return [log for log in logs if os.path.dirname(log) not in former] or logs

    def paths_under(self, folder: str) -> list[str]:
        """Return the present paths of the files under a folder that have a checkpoint."""
        inside = os.path.join(folder, "")
        paths = [path for name in self._names if (path := path_in(name)).startswith(inside)]
        for old_path, route in self._from_before_move:
            parts = old_path.split(os.sep)
            moved = (inside + os.sep.join(parts[start:]) for start in range(1, len(parts)))
            paths += [path for path in moved if self._routes.locate(path)[1] == route]
        return paths

    def candidates(
        self,
        source: FileSource,
        own: InputIdentity,
        identity: InputIdentity,
        lookup: CheckpointLookup,
        is_rotated: bool,
    ) -> CandidateCheckpoints:
        """Collect the checkpoints that a file may continue.

        `identity` is the file's `own`, unless the file is a copy of the start of a log. Then it is
        the log's. `lookup` also returns the checkpoints that are waiting to be committed.
        """
        path, inode, route = path_in(own.position_name), own.details["inode"], own.details["route"]
        same_inode, same_route = self._by_inode.get(tuple(inode), {}), self._by_route.get(route, {})
        latest = identity.checkpoints[0] if identity.checkpoints else None
        elsewhere = [
            checkpoint
            for name in same_inode | same_route
            for checkpoint in lookup(name)
            if (checkpoint.inode == inode or checkpoint.route == route)
            and has_bytes_of(source, checkpoint)
        ]
        if not own.checkpoints:
            # A file that moved with the store is the same file even if it has other bytes now.
            moved = [checkpoint for name in same_route for checkpoint in lookup(name)[:1]]
            latest = latest or max(moved, key=lambda checkpoint: checkpoint.events, default=None)
            elsewhere += moved
        if is_rotated:
            elsewhere += self._of_same_log(path, lookup)
        elif self._follows_logs and path.endswith(COMPRESSION_SUFFIXES):
            elsewhere += self._before_compression(path, lookup)
        if self._follows_logs and not own.checkpoints:
            elsewhere += self._at_paths(self._logs.rotated_of(path), lookup)
            elsewhere += self._emptied_into(source)
        elsewhere = [other for other in elsewhere if other.position_name != identity.position_name]
        return CandidateCheckpoints(latest, identity.checkpoints[1:], elsewhere, is_rotated)

    def _of_same_log(self, path: str, lookup: CheckpointLookup) -> list[Checkpoint]:
        """Return the checkpoints of a rotated file's log, then of that log's rotated files."""
        folder, name = os.path.split(path)
        folders = [folder, *self._former_folders(folder)]
        logs = [log for each in folders for log in self._logs.logs_of(os.path.join(each, name))]
        rotated = [
            other
            for log in dict.fromkeys(map(os.path.basename, logs))
            for each in folders
            for compressed in (False, True)
            for other in self._logs.rotated_in(each, log, compressed)
        ]
        return self._at_paths([*logs, *rotated], lookup)

    def _before_compression(self, path: str, lookup: CheckpointLookup) -> list[Checkpoint]:
        """Return the checkpoints of vanished plain files that a compressed one may be made from.

        This is for a compressed file whose log is neither known nor on disk.
        """
        folder, name = os.path.split(path)
        paths = [
            plain
            for log in log_names(name)
            for each in [folder, *self._former_folders(folder)]
            for plain in self._logs.rotated_in(each, log, compressed=False)
        ]
        return [
            found for found in self._at_paths(paths, lookup) if not _is_in_folder(found, folder)
        ]

    def _emptied_into(self, source: FileSource) -> list[Checkpoint]:
        """Return the checkpoints whose bytes are in this file, and no longer in their own."""
        return [
            checkpoint
            for checkpoint in self._emptied
            if has_bytes_of(source, checkpoint)
            and checkpoint in self.checkpoints(checkpoint.position_name)
        ]

    def _at_paths(self, paths: list[str], lookup: CheckpointLookup) -> list[Checkpoint]:
        names = (position_name(self._prefix, path) for path in dict.fromkeys(paths))
        return [checkpoint for name in names for checkpoint in lookup(name) if checkpoint.events]

    def _former_folders(self, folder: str) -> list[str]:
        """Return where the files of a folder were before they moved here with the store."""
        if folder not in self._former_folders_of:
            former = (
                os.path.dirname(path)
                for path, route in self._from_before_move
                if self._routes.locate(os.path.join(folder, os.path.basename(path)))[1] == route
            )
            self._former_folders_of[folder] = sorted(set(former) - {folder})
        return self._former_folders_of[folder]

    @cached_property
    def _from_before_move(self) -> list[tuple[str, str]]:
        """The paths and routes of the checkpoints from when the store was somewhere else."""
        pairs = {(path_in(each.position_name), each.route) for each in self.all_checkpoints()}
        return [(path, route) for path, route in pairs if self._routes.locate(path)[1] != route]

    @cached_property
    def _real_inputs(self) -> set[str]:
        return {self._routes.locate(path)[0] for path in self._inputs if path != STANDARD_INPUT}

    @cached_property
    def _logs(self) -> "_KnownLogs":
        return _KnownLogs([*map(path_in, self._names), *self._real_inputs])

    @cached_property
    def _emptied(self) -> list[Checkpoint]:
        """The newest checkpoints whose files have been truncated or overwritten in place."""
        found = [each for each in self.all_checkpoints() if each.events and _was_emptied(each)]
        return sorted(found, key=lambda checkpoint: checkpoint.modified)[-_MAX_EMPTIED:]


def _is_in_folder(checkpoint: Checkpoint, folder: str) -> bool:
    """Return whether the folder has a file with the checkpoint's name and bytes."""
    name = os.path.basename(path_in(checkpoint.position_name))
    with opened_if_there(os.path.join(folder, name)) as file:
        return bool(file and has_bytes_of(file, checkpoint))


def _was_emptied(checkpoint: Checkpoint) -> bool:
    """Return whether the checkpoint's file is still there, but no longer has the same bytes."""
    path = path_in(checkpoint.position_name)
    with suppress(OSError):
        status = os.stat(path)
        if (status.st_mtime_ns, status.st_size) == (checkpoint.modified, checkpoint.length):
            return False
    with opened_if_there(path) as file:
        if file is None or inode_of(file) != checkpoint.inode:
            return False
        return not has_bytes_of(file, checkpoint)


# Rotated logs


def log_names(name: str) -> list[str]:
    """Return the names that a log may have if rotating it gives a file of this name.

    `app.log` is among those of `app.log.1`, `app.log-20240131.gz`, `app.1.log` and `app.log.gz`.
    """
    plain = _COMPRESSION_SUFFIX.sub("", name)
    names = [plain] if plain != name else []
    if match := _DIGITS_AND_EXTENSION.search(plain):
        for start in range(max(match.start(), 1), match.end(1)):
            is_boundary = start == match.start() or not plain[start].isdigit()
            if is_boundary and _COUNTER_OR_DATE.fullmatch(plain, start, match.end(1)):
                names += dict.fromkeys([plain[:start], plain[:start] + (match[2] or "")])
    return names


def own_and_log_names(path: str) -> set[str]:
    """Return a file's name and its `log_names`. Two files of one log have one in common."""
    name = os.path.basename(path)
    return {name, *log_names(name)}


class _KnownLogs:
    """Known paths, indexed to find a rotated file's log and a log's rotated files."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._folders_by_name: dict[str, set[str]] = defaultdict(set)
        # The rotated files by their log's name, then by folder and whether they are compressed.
        self._rotated: dict[str, dict[tuple[str, bool], set[str]]] = defaultdict(dict)
        for path in paths:
            folder, name = os.path.split(path)
            self._folders_by_name[name].add(folder)
            for log in log_names(name):
                is_compressed = name.endswith(COMPRESSION_SUFFIXES)
                self._rotated[log].setdefault((folder, is_compressed), set()).add(path)

    def logs_of(self, path: str) -> list[str]:
        """Return the logs of which this may be a rotated file: beside it, or else in any folder.

        Unrelated files also have names such as `sales-20240131.csv` and `part.1`, so those need a
        log that is known or on disk. A number after an extension, as in `app.log.1`, needs none.
        """
        folder, name = os.path.split(path)
        logs = []
        for log in log_names(name):
            folders, beside = self._folders_by_name.get(log, set()), os.path.join(folder, log)
            if folder in folders or os.path.isfile(beside):
                logs.append(beside)
            elif folders:
                logs += [os.path.join(other, log) for other in sorted(folders)]
            elif _EXTENSION.search(log) and _NUMBER_AT_END.fullmatch(name, len(log)):
                logs.append(beside)
        return logs

    def rotated_in(self, folder: str, log: str, compressed: bool) -> list[str]:
        """Return the compressed or the plain rotated files that a folder has for a log's name."""
        return sorted(self._rotated.get(log, {}).get((folder, compressed), ()))

    def rotated_of(self, path: str) -> list[str]:
        """Return a log's rotated files: those beside it, and in folders with no log of its name."""
        log_folder, log = os.path.split(path)
        folders_with_log = self._folders_by_name.get(log, ())
        return sorted(
            rotated
            for (folder, _), paths in self._rotated.get(log, {}).items()
            if folder == log_folder or folder not in folders_with_log
            for rotated in paths
        )


def with_rotation_risk(
    found: Resumption,
    identity: InputIdentity,
    logs: Sequence[str],
    candidates: CandidateCheckpoints,
    read: ReadFromStart,
) -> Resumption:
    """Return `found`, or in its place a risk of a rotated file that its events do not show."""
    path, details, match = path_in(identity.position_name), identity.details, found.checkpoint
    if match and match.events:
        other = path_in(match.position_name)
        is_sibling = os.path.dirname(other) == os.path.dirname(path) and other not in (path, *logs)
        if is_sibling and match.inode != details["inode"] and is_in_place(other, match):
            return Resumption(risk=(Risk.LONGER_COPY, match))
        return found
    # The file seems new, but its checkpoint may have been dropped to make room for newer ones.
    known = (*identity.checkpoints, *candidates.elsewhere)
    witness = max(known, key=lambda checkpoint: checkpoint.forgotten, default=None)
    if witness is None:
        return found
    if witness.forgotten == UNKNOWN_TIME:
        # One less, because the log itself may be in another folder.
        is_old = _count_newer_files(path, details["modified"]) >= MAX_CHECKPOINTS_PER_NAME - 1
    else:
        is_old = bool(witness.forgotten) and details["modified"] <= witness.forgotten
    if is_old and any(events.size for events in read(FutureTimeFilter())):
        return Resumption(risk=(Risk.FORGOTTEN, witness))
    return found


def _count_newer_files(path: str, modified: int) -> int:
    """Count the files of the same log, in the same folder, that were written after this time."""
    names = own_and_log_names(path)
    with os.scandir(os.path.dirname(path)) as entries:
        files = [
            each for each in entries if each.is_file() and names & own_and_log_names(each.name)
        ]
        return sum(file.stat().st_mtime_ns > modified for file in files)
