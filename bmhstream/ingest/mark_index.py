"""Find the stored marks that may be a file's own, whatever the file was called before.

| The file                               | Its mark is found by                         |
| -------------------------------------- | -------------------------------------------- |
| has the same name                      | the name                                     |
| was renamed                            | its inode, and its bytes                     |
| was moved or copied with the store     | its route: the path from the store           |
| is a log that was rotated              | the log's name, which is part of its own     |
| is a copy of a file that was emptied   | its bytes                                    |
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bmhstream.caching import cached_property
from bmhstream.events.future_rows import FutureTimeFilter
from bmhstream.ingest.file_marks import (
    MAX_CHECKPOINTS_PER_NAME,
    UNKNOWN_TIME,
    Checkpoint,
    decode_checkpoints,
    has_bytes_of,
    inode_of,
    position_prefix,
    short_digest,
)
from bmhstream.ingest.file_position import InputIdentity
from bmhstream.ingest.resumption import CandidateCheckpoints, ReadFromStart, Resumption, Risk
from bmhstream.ingest.rotated_logs import (
    LogIndex,
    is_compressed_name,
    is_in_place,
    log_names,
    newer_files,
    opened_if_there,
)
from bmhstream.readers.input_sources import STANDARD_INPUT, FileSource

_PREFIX_LENGTH = len(position_prefix())
_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")
# Each new file is compared with all of these.
_MOST_EMPTIED = 100

# Gives the marks under a position's name.
CheckpointLookup = Callable[[str], list[Checkpoint]]


def position_name(prefix: str, path: str) -> str:
    return prefix + (
        path if path.isascii() else os.fsencode(path).decode(errors="backslashreplace")
    )


def path_in(name: str) -> str:
    """Recover the path from the name of a position."""
    path = name[_PREFIX_LENGTH:]
    if path.isascii() and "\\" not in path:
        return path
    return os.fsdecode(_ESCAPED_BYTE.sub(lambda match: bytes([int(match[1], 16)]), path.encode()))


class Routes:
    """Digests the way from a store to a file, which stays the same if both are moved together."""

    def __init__(self, store: Path) -> None:
        self._store = os.path.realpath(store)
        self._folders: dict[str, tuple[str, str]] = {}

    def locate(self, path: str) -> tuple[str, str]:
        """Return a file's real path and its route."""
        path = os.path.realpath(path) if os.path.islink(path) else path
        start = path.rfind(os.sep) + 1
        folder, name = path[:start], path[start:]
        if folder not in self._folders:
            real = os.path.realpath(folder)
            way = os.path.relpath(real, self._store)
            self._folders[folder] = os.path.join(real, ""), "" if way == "." else way + os.sep
        real, way = self._folders[folder]
        return real + name, short_digest(way + name)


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
