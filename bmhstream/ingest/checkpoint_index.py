"""Recognise the files that rotation makes of a log, by their names and by their bytes.

A name only says where to look. Whether a file is the one that was ingested is always decided by
its events or its bytes.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoints import (
    _COMPRESSED,
    MAX_CHECKPOINTS_PER_NAME,
    UNKNOWN_TIME,
    Checkpoint,
    Routes,
    decode_checkpoints,
    has_bytes_of,
    inode_of,
    is_compressed_name,
    is_in_place,
    opened_if_there,
    path_in,
    position_name,
)
from bmhstream.ingest.file_position import InputIdentity
from bmhstream.ingest.resumption import CandidateCheckpoints, ReadFromStart, Resumption, Risk
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.sources import STANDARD_INPUT, FileSource

_EXTENSION = re.compile(r"\.[A-Za-z]+$")
_NUMBER_AT_END = re.compile(rf"[\d._-]*\d({_COMPRESSED.pattern})?")
_DIGITS_AND_EXTENSION = re.compile(r"(?<![\d._-])([\d._-]*\d)(\.[A-Za-z]\w*)?$")
_COUNTER_OR_DATE = re.compile(r"\.\d+|([._-]?\d){6,}")


def log_names(name: str) -> list[str]:
    """List the names that a log may have if rotating it gives a file of this name.

    `app.log` is among those of `app.log.1`, `app.log-20240131.gz`, `app.1.log` and `app.log.gz`.
    """
    plain = _COMPRESSED.sub("", name)
    names = [plain] if plain != name else []
    if match := _DIGITS_AND_EXTENSION.search(plain):
        for start in range(max(match.start(), 1), match.end(1)):
            is_boundary = start == match.start() or not plain[start].isdigit()
            if is_boundary and _COUNTER_OR_DATE.fullmatch(plain, start, match.end(1)):
                names += dict.fromkeys([plain[:start], plain[:start] + (match[2] or "")])
    return names


def names_of_log(path: str) -> set[str]:
    """The names that a file's log may have, be the file the log itself or a rotated one."""
    name = os.path.basename(path)
    return {name, *log_names(name)}


def newer_files(path: str, modified: int) -> int:
    """Count the files of the same log in this folder that were written after this time."""
    names = names_of_log(path)
    with os.scandir(os.path.dirname(path)) as entries:
        ours = [entry for entry in entries if entry.is_file() and names & names_of_log(entry.name)]
        return sum(entry.stat().st_mtime_ns > modified for entry in ours)


class LogIndex:
    """Known paths, indexed to find a rotated file's log and a log's rotated files."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._folders_by_name: dict[str, set[str]] = defaultdict(set)
        # By a log's name, then by the folder and whether they are compressed.
        self._rotated: dict[str, dict[tuple[str, bool], set[str]]] = defaultdict(dict)
        for path in paths:
            folder, name = os.path.split(path)
            self._folders_by_name[name].add(folder)
            for log in log_names(name):
                self._rotated[log].setdefault((folder, is_compressed_name(name)), set()).add(path)

    def logs_of(self, path: str) -> list[str]:
        """Find the logs that this may be a rotated file of: beside it, or else in any folder.

        Names such as `sales-20240131.csv` and `part.1` need a log that is known or on disk, since
        unrelated files have them too. A number after an extension speaks for itself.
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
        return sorted(self._rotated.get(log, {}).get((folder, compressed), ()))

    def rotated_of(self, path: str) -> list[str]:
        """Find a log's rotated files: beside it, and in folders with no log of its name."""
        folder, log = os.path.split(path)
        others = self._folders_by_name.get(log, ())
        return sorted(
            rotated
            for (home, _), paths in self._rotated.get(log, {}).items()
            if home == folder or home not in others
            for rotated in paths
        )


# Find the stored marks that may be a file's own, whatever the file was called before.
#
# | The file                               | Its mark is found by                         |
# | -------------------------------------- | -------------------------------------------- |
# | has the same name                      | the name                                     |
# | was renamed                            | its inode, and its bytes                     |
# | was moved or copied with the store     | its route: the path from the store           |
# | is a log that was rotated              | the log's name, which is part of its own     |
# | is a copy of a file that was emptied   | its bytes                                    |


# Each new file is compared with all of these.
_MOST_EMPTIED = 100

# Gives the marks under a position's name.
CheckpointLookup = Callable[[str], list[Checkpoint]]


class CheckpointIndex:
    """Indexes the names of positions. Their marks are looked up afresh, as commits change them."""

    def __init__(
        self,
        positions: Mapping[str, Any],
        prefix: str,
        routes: Routes,
        inputs: Sequence[str],
        is_prose: bool,
    ) -> None:
        self._positions, self._prefix, self._routes = positions, prefix, routes
        self._inputs = inputs
        # The word counts of a text do not grow at their end, as the rows of a log do.
        self._follows_logs = not is_prose
        self._decoded: dict[str, tuple[Any, list[Checkpoint]]] = {}
        self._names = [
            name
            for name in positions
            if name.startswith(prefix) and path_in(name) != STANDARD_INPUT
        ]
        # By inode and by route. The values are ordered sets.
        self._by_clue: dict[object, dict[str, None]] = defaultdict(dict)
        self._former_folders: dict[str, list[str]] = {}
        for mark in self.all_marks():
            self.add(mark.position, mark.inode, mark.route)

    def add(self, name: str, inode: list[int], route: str) -> None:
        self._by_clue[tuple(inode)][name] = self._by_clue[route][name] = None

    def marks(self, name: str) -> list[Checkpoint]:
        value = self._positions.get(name)
        if name not in self._decoded or self._decoded[name][0] is not value:
            self._decoded[name] = value, decode_checkpoints(name, value)
        return self._decoded[name][1]

    def all_marks(self) -> Iterator[Checkpoint]:
        return (mark for name in self._names for mark in self.marks(name))

    def names_with(self, clue: list[int] | str) -> list[str]:
        """The positions that have had a mark with this inode, or this route."""
        return list(self._by_clue.get(clue if isinstance(clue, str) else tuple(clue), ()))

    def is_input(self, path: str) -> bool:
        return path in self._real_inputs

    def logs_of(self, path: str) -> list[str]:
        """The logs that this may be a rotated file of."""
        has_rotated_name = self._follows_logs and log_names(os.path.basename(path))
        logs = self._logs.logs_of(path) if has_rotated_name else []
        # A log that was copied along with the store goes on only in its new place.
        left = {old for log in logs for old in self._folders_before(os.path.dirname(log))}
        return [log for log in logs if os.path.dirname(log) not in left] or logs

    def candidates(
        self,
        source: FileSource,
        own: InputIdentity,
        identity: InputIdentity,
        marks: CheckpointLookup,
        is_rotated: bool,
    ) -> CandidateCheckpoints:
        """Collect the marks that a file may continue.

        `identity` is its `own`, unless it is a copy of the start of a log: then it is the log's.
        """
        path, inode, route = path_in(own.name), own.details["inode"], own.details["route"]
        latest = identity.marks[0] if identity.marks else None
        elsewhere = [
            mark
            for name in dict.fromkeys([*self.names_with(inode), *self.names_with(route)])
            for mark in marks(name)
            if (mark.inode == inode or mark.route == route) and has_bytes_of(source, mark)
        ]
        if not own.marks:
            # A file that has moved along with the store is still itself if it was saved anew.
            moved = [mark for name in self.names_with(route) for mark in marks(name)[:1]]
            latest = latest or max(moved, key=lambda mark: mark.events, default=None)
            elsewhere += moved
        if is_rotated:
            elsewhere += self._of_same_log(path, marks)
        elif self._follows_logs:
            elsewhere += self._before_compression(path, marks)
        if self._follows_logs and not own.marks:
            elsewhere += self._under(self._logs.rotated_of(path), marks)
            elsewhere += self._emptied_into(source)
        elsewhere = [mark for mark in elsewhere if mark.position != identity.name]
        return CandidateCheckpoints(latest, identity.marks[1:], elsewhere, is_rotated)

    def paths_under(self, folder: str) -> list[str]:
        """The files under a folder that have a mark, also from before a move with the store."""
        inside = os.path.join(folder, "")
        paths = [path for name in self._names if (path := path_in(name)).startswith(inside)]
        for path, route in self._displaced:
            steps = path.split(os.sep)
            moved = (inside + os.sep.join(steps[start:]) for start in range(1, len(steps)))
            paths += [new for new in moved if self._routes.locate(new)[1] == route]
        return paths

    def _of_same_log(self, path: str, marks: CheckpointLookup) -> list[Checkpoint]:
        """For a rotated file, the marks of its log and then of that log's other rotated files."""
        folder, name = os.path.split(path)
        homes = [folder, *self._folders_before(folder)]
        logs = [log for home in homes for log in self._logs.logs_of(os.path.join(home, name))]
        rotated = [
            other
            for log in dict.fromkeys(map(os.path.basename, logs))
            for home in homes
            for compressed in (False, True)
            for other in self._logs.rotated_in(home, log, compressed)
        ]
        return self._under([*logs, *rotated], marks)

    def _before_compression(self, path: str, marks: CheckpointLookup) -> list[Checkpoint]:
        """For a compressed file with no log in sight, the marks of plain ones that are gone."""
        folder, name = os.path.split(path)
        paths = [
            plain
            for log in (log_names(name) if is_compressed_name(name) else ())
            for home in [folder, *self._folders_before(folder)]
            for plain in self._logs.rotated_in(home, log, False)
        ]
        return [mark for mark in self._under(paths, marks) if not _is_in_folder(mark, folder)]

    def _emptied_into(self, source: FileSource) -> list[Checkpoint]:
        """The marks whose bytes are in this file, and no longer in their own."""
        return [
            mark
            for mark in self._emptied
            if has_bytes_of(source, mark) and mark in self.marks(mark.position)
        ]

    def _under(self, paths: list[str], marks: CheckpointLookup) -> list[Checkpoint]:
        names = (position_name(self._prefix, path) for path in dict.fromkeys(paths))
        return [mark for name in names for mark in marks(name) if mark.events]

    def _folders_before(self, folder: str) -> list[str]:
        """Where the files of a folder were before they moved here with the store."""
        if folder not in self._former_folders:
            former = (
                os.path.dirname(path)
                for path, route in self._displaced
                if self._routes.locate(os.path.join(folder, os.path.basename(path)))[1] == route
            )
            self._former_folders[folder] = sorted(set(former) - {folder})
        return self._former_folders[folder]

    @cached_property
    def _displaced(self) -> list[tuple[str, str]]:
        """The paths and routes of the marks that were written when the store was elsewhere."""
        pairs = {(path_in(mark.position), mark.route) for mark in self.all_marks()}
        return [(path, route) for path, route in pairs if self._routes.locate(path)[1] != route]

    @cached_property
    def _real_inputs(self) -> set[str]:
        return {self._routes.locate(path)[0] for path in self._inputs if path != STANDARD_INPUT}

    @cached_property
    def _logs(self) -> LogIndex:
        return LogIndex([*map(path_in, self._names), *self._real_inputs])

    @cached_property
    def _emptied(self) -> list[Checkpoint]:
        found = [mark for mark in self.all_marks() if mark.events and _was_emptied(mark)]
        return sorted(found, key=lambda mark: mark.modified)[-_MOST_EMPTIED:]


def with_rotation_risk(
    found: Resumption,
    identity: InputIdentity,
    logs: Sequence[str],
    candidates: CandidateCheckpoints,
    read: ReadFromStart,
) -> Resumption:
    """Add the risks of a rotated file that its events do not show."""
    path, details, mark = path_in(identity.name), identity.details, found.mark
    if mark and mark.events:
        other = path_in(mark.position)
        is_sibling = os.path.dirname(other) == os.path.dirname(path) and other not in (path, *logs)
        if is_sibling and mark.inode != details["inode"] and is_in_place(other, mark):
            return Resumption(risk=(Risk.LONGER_COPY, mark))
        return found
    marks = (*identity.marks, *candidates.elsewhere)
    mark = max(marks, key=lambda mark: mark.forgotten, default=None)
    if mark is None:
        return found
    if mark.forgotten == UNKNOWN_TIME:
        # The log itself may be in another folder.
        is_old = newer_files(path, details["modified"]) >= MAX_CHECKPOINTS_PER_NAME - 1
    else:
        is_old = bool(mark.forgotten) and details["modified"] <= mark.forgotten
    if is_old and any(events.size for events in read(FutureTimeFilter())):
        return Resumption(risk=(Risk.FORGOTTEN, mark))
    return found


def _is_in_folder(mark: Checkpoint, folder: str) -> bool:
    """Whether the folder has the mark's bytes under the mark's name."""
    with opened_if_there(os.path.join(folder, os.path.basename(path_in(mark.position)))) as file:
        return bool(file and has_bytes_of(file, mark))


def _was_emptied(mark: Checkpoint) -> bool:
    """Whether the mark's file is still there, but was truncated or overwritten in place."""
    path = path_in(mark.position)
    with suppress(OSError):
        status = os.stat(path)
        if (status.st_mtime_ns, status.st_size) == (mark.modified, mark.length):
            return False
    with opened_if_there(path) as file:
        return bool(file and inode_of(file) == mark.inode and not has_bytes_of(file, mark))
