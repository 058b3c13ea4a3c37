"""Recognise the files that rotation makes of a log, by their names and by their bytes.

A name only says where to look. Whether a file is the one that was ingested is always decided by
its events or its bytes.
"""

import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bmhstream.ingest.file_marks import (
    END_BYTES,
    Checkpoint,
    digest_of_end,
    has_bytes_of,
    inode_of,
)
from bmhstream.readers.compression import open_decompressed
from bmhstream.readers.input_sources import FileSource

_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst)$")
_EXTENSION = re.compile(r"\.[A-Za-z]+$")
_NUMBER_AT_END = re.compile(rf"[\d._-]*\d({_COMPRESSED.pattern})?")
_DIGITS_AND_EXTENSION = re.compile(r"(?<![\d._-])([\d._-]*\d)(\.[A-Za-z]\w*)?$")
_COUNTER_OR_DATE = re.compile(r"\.\d+|([._-]?\d){6,}")
_CHUNK_BYTES = 1 << 16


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


def is_compressed_name(path: str) -> bool:
    return bool(_COMPRESSED.search(path))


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


class Boundary(NamedTuple):
    """How a file goes on from where a mark's bytes end."""

    ends_line: bool
    has_more: bool


def boundary_of(source: FileSource, mark: Checkpoint) -> Boundary | None:
    """Look for the mark's last bytes in the file, as it is or else once it is decompressed."""
    start = max(mark.length - END_BYTES, 0)
    size = mark.length - start
    data = source.read_at(start, size + 1)
    if digest_of_end(data[:size]) != mark.end:
        stream = open_decompressed(source.name, source.open)
        if stream.seekable():
            return None
        while start and (passed := len(stream.read(min(start, _CHUNK_BYTES)))):
            start -= passed
        data = stream.read(size + 1)
    if digest_of_end(data[:size]) != mark.end:
        return None
    return Boundary(data[:size].endswith(b"\n"), len(data) > size)


def ends_with_line(source: FileSource) -> bool:
    stream, last = open_decompressed(source.name, source.open), b""
    while chunk := stream.read(_CHUNK_BYTES):
        last = chunk
    return last.endswith(b"\n")


def copied_length(source: FileSource, log: FileSource) -> int:
    """Count the file's bytes, decompressed, if the log starts with all of them; otherwise 0."""
    stream, length = open_decompressed(source.name, source.open), 0
    while chunk := stream.read(_CHUNK_BYTES):
        if chunk != log.read_at(length, len(chunk)):
            return 0
        length += len(chunk)
    return length


def is_in_place(path: str, mark: Checkpoint) -> bool:
    """Whether the mark's file is still at this path, and still has the mark's bytes."""
    with opened_if_there(path) as file:
        return bool(file and inode_of(file) == mark.inode and has_bytes_of(file, mark))


@contextmanager
def opened_if_there(path: str) -> Iterator[FileSource | None]:
    """Open a file that is not an input. It may be gone, unreadable, or a pipe by now."""
    try:
        is_file = stat.S_ISREG(os.stat(path).st_mode)
        descriptor = os.open(path, os.O_RDONLY) if is_file else None
    except OSError:
        descriptor = None
    if descriptor is None:
        yield None
        return
    try:
        yield FileSource(path, descriptor)
    finally:
        os.close(descriptor)
