"""Find and open the inputs: files, the files in folders, pipes, and the members of zip archives.

`input_paths` lists what to read, `open_source` opens one path as a `Source`, and `source_parts`
yields the decompressed files in a source. The option `as_text` is true under `--text`, where every
file is a document, whatever its name ends in.
"""

import io
import os
import re
import select
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from bmhstream.errors import InputError
from bmhstream.readers.compression import (
    COMPRESSION_SUFFIXES,
    Stream,
    is_zip,
    open_decompressed,
    open_zip,
    open_zip_member,
    seekable,
)
from bmhstream.readers.events import BLOCK_BYTES
from bmhstream.readers.options import Notify
from bmhstream.readers.table_folders import (
    LiveFiles,
    live_files,
    refuse_zipped_table,
    warn_of_table_files,
)

STANDARD_INPUT = "-"

# If a folder has files with these endings, its other files are left out.
_DATA_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".psv", ".txt", ".log", ".json", ".jsonl", ".ndjson"),
    *(".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc"),
    *(*COMPRESSION_SUFFIXES, ".zip", ".xlsx", ".xls", ".ods"),
}
_DATED_LOG = re.compile(r"\.log[-_]?\d{4}[\d_-]+")
# How often `while_waiting` is called while a pipe is silent.
_IDLE_SECONDS = 0.1
# A read from a pipe returns what it has after this long.
_GATHER_SECONDS = 0.02
# The first read from a pipe waits for this many bytes, which tell the formats apart.
_MAGIC_BYTES = 8


def input_paths(
    arguments: Iterable[str],
    notify: Notify,
    *,
    as_text: bool = False,
    outputs: Iterable[Path] = (),
    tables: LiveFiles | None = None,
) -> list[str]:
    """List the files to read, each once, with folders expanded. Raise if one does not exist.

    `outputs` are the paths that the command writes, which are never read. Each Delta table that an
    input lies in is added to `tables` with all its live files, even those that are not inputs.
    """
    tables = {} if tables is None else tables
    written = {os.path.realpath(path) for path in outputs}
    by_real_path: dict[str, str] = {}
    named_files = []
    for argument in arguments:
        if argument == STANDARD_INPUT:
            by_real_path[argument] = argument
        elif (real := os.path.realpath(argument)) in written:
            raise InputError(f"{argument} is both read and written by this command")
        elif stat.S_ISDIR(os.stat(argument).st_mode):
            folders: list[str] = []
            real_paths = dict(_files_under(argument, real, written, as_text, folders))
            files = list(real_paths)
            if not as_text:
                files = _data_files(live_files(folders, files, notify, tables), notify)
            for path in files:
                by_real_path.setdefault(real_paths[path], path)
        else:
            by_real_path.setdefault(real, argument)
            named_files.append(argument)
    warn_of_table_files(named_files, notify, tables)
    return list(by_real_path.values())


def _files_under(
    folder: str, real_folder: str, written: set[str], as_text: bool, folders: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield each file under a folder with its real path, and append each folder to `folders`."""
    folders.append(folder)
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        is_link = entry.is_symlink()
        real = os.path.realpath(entry) if is_link else os.path.join(real_folder, entry.name)
        if _is_hidden(entry.name, as_text) or real in written:
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _files_under(entry.path, real, written, as_text, folders)
        elif entry.is_file():
            yield entry.path, real


def _is_hidden(name: str, as_text: bool) -> bool:
    if as_text:
        return name.startswith((".", "__MACOSX", "__pycache__"))
    # Spark and Hadoop start the names of their bookkeeping files with an underscore.
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _data_files(files: list[str], notify: Notify) -> list[str]:
    """Return the files that are named like data files, or all of the files if none is."""
    chosen = list(filter(_has_data_name, files))
    if not chosen:
        return files
    for path in files:
        if not _has_data_name(path):
            notify(f"{path}: left out, as its name is not that of a data file; name it to read it")
    return chosen


def _has_data_name(path: str) -> bool:
    suffixes = Path(path).suffixes
    if not suffixes:  # as in Hadoop's part-00000
        return any(map(str.isdigit, Path(path).name))
    last = suffixes[-1].lower()
    # A rotated log has a number or a date after its ending.
    return last in _DATA_SUFFIXES or last[1:2].isdigit() or bool(_DATED_LOG.fullmatch(last))


class FileSource:
    """A regular file, up to the size that it had when it was opened."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.status = os.fstat(descriptor)
        self.bytes_read = 0
        self._descriptor = descriptor

    def open(self) -> io.RawIOBase:
        """Return a new stream that starts at the first byte."""
        return _SourceStream(self, self.status.st_size)

    def start_last_pass(self) -> None:
        """Count `bytes_read` from zero, for the reading whose progress is reported."""
        self.bytes_read = 0

    def count_share_as_read(self, share: float) -> None:
        self.bytes_read = round(share * self.status.st_size)

    def read_at(self, offset: int, count: int) -> bytes:
        data = os.pread(self._descriptor, max(min(count, self.status.st_size - offset), 0), offset)
        self.bytes_read += len(data)
        return data


class PipeSource:
    """A pipe. Until `start_last_pass`, its bytes are copied to `record` to be read again."""

    def __init__(
        self, name: str, stream: IO[bytes], record: IO[bytes], while_waiting: Callable[[], None]
    ) -> None:
        self.name = name
        self.bytes_read = 0
        self._recording = True
        self._while_waiting = while_waiting
        self._stream = stream
        self._record = record
        self._recorded = 0
        self._ended = False

    def open(self) -> io.RawIOBase:
        """Return a new stream that starts at the first byte."""
        return _SourceStream(self, None)

    def start_last_pass(self) -> None:
        """Count `bytes_read` from zero, and stop recording. Only one more stream may be read."""
        self.bytes_read = 0
        self._recording = False

    def read_at(self, offset: int, count: int) -> bytes:
        if offset < self._recorded:
            self._record.seek(offset)
            return self._record.read(count)
        data = self._receive(count)
        self.bytes_read += len(data)
        if self._recording:
            self._record.seek(self._recorded)
            self._recorded += self._record.write(data)
        return data

    def _receive(self, count: int) -> bytes:
        """Wait for some bytes, and return them together with any that follow at once."""
        self._while_waiting()
        try:
            descriptor = self._stream.fileno()
        except io.UnsupportedOperation:
            return self._stream.read(count)
        data = bytearray()
        least = 1 if self.bytes_read else _MAGIC_BYTES
        deadline = time.monotonic() + _GATHER_SECONDS
        while len(data) < count and not self._ended:
            wait = _IDLE_SECONDS if len(data) < least else deadline - time.monotonic()
            if wait <= 0:
                break
            if select.select([descriptor], [], [], wait)[0]:
                more = os.read(descriptor, count - len(data))
                self._ended = not more
                data += more
            else:
                self._while_waiting()
        return bytes(data)


Source = FileSource | PipeSource


class _SourceStream(io.RawIOBase):
    """A stream with its own offset into a source. It can seek only if the size is known."""

    def __init__(self, source: Source, size: int | None) -> None:
        self._source = source
        self._size = size
        self._offset = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._size is not None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._offset, os.SEEK_END: self._size or 0}[whence]
        if base + offset < 0:
            raise OSError("the file is too short")
        self._offset = base + offset
        return self._offset

    def readinto(self, buffer: Any) -> int:
        data = self._source.read_at(self._offset, len(buffer))
        buffer[: len(data)] = data
        self._offset += len(data)
        return len(data)


@contextmanager
def open_source(path: str, while_waiting: Callable[[], None] = lambda: None) -> Iterator[Source]:
    """Open a file or a pipe. The path "-" is standard input.

    A pipe calls `while_waiting` before each read, and again and again while no bytes come.
    """
    with ExitStack() as stack:
        if path == STANDARD_INPUT:
            if sys.stdin is None:
                raise InputError("standard input is closed")
            name, stream = "standard input", sys.stdin.buffer
        else:
            name, stream = path, stack.enter_context(open(path, "rb"))
        if is_pipe(path):
            record = stack.enter_context(tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES))
            yield PipeSource(name, stream, record, while_waiting)
        else:
            yield FileSource(name, stream.fileno())


def is_pipe(path: str) -> bool:
    """Return whether the path is standard input, or anything else that is not a regular file."""
    return path == STANDARD_INPUT or not stat.S_ISREG(os.stat(path).st_mode)


class Part(NamedTuple):
    """One decompressed file: a whole source, or a member of a zip archive."""

    name: str
    stream: Stream
    # Opens a second stream from the start. None for a pipe.
    reopen: Callable[[], Stream] | None
    # Takes the share of the file that is done, from a reader that does not read all of its bytes.
    report_share: Callable[[float], None] = lambda _: None


def source_parts(source: Source, notify: Notify, *, as_text: bool = False) -> Iterator[Part]:
    """Yield the source itself, decompressed, or each of its members if it is a zip archive."""
    stream = open_decompressed(source.name, source.open)
    if is_zip(stream):
        yield from _zip_parts(source, stream, notify, as_text)
    elif isinstance(source, FileSource):
        yield Part(source.name, stream, partial(_open_again, source), source.count_share_as_read)
    else:
        yield Part(source.name, stream, None)


def _open_again(source: FileSource) -> Stream:
    """Open a second stream, whose bytes are not counted, as a look ahead is no progress."""
    return open_decompressed(source.name, copy(source).open)


def _zip_parts(source: Source, stream: Stream, notify: Notify, as_text: bool) -> Iterator[Part]:
    with seekable(stream) as file:
        archive = open_zip(source.name, file)

        @cache
        def archive_for_looking_ahead() -> zipfile.ZipFile:
            if file is stream and isinstance(source, FileSource):
                return open_zip(source.name, _open_again(source))
            return archive  # a temporary copy, whose bytes are not counted

        def open_member(name: str, member: zipfile.ZipInfo, again: bool) -> Stream:
            within = archive_for_looking_ahead() if again else archive
            return open_decompressed(name, partial(open_zip_member, name, within, member))

        for name, member in _zip_members(source.name, archive, notify, as_text):
            reopen = partial(open_member, name, member, again=True)
            yield Part(name, open_member(name, member, again=False), reopen)


def _zip_members(
    name: str, archive: zipfile.ZipFile, notify: Notify, as_text: bool
) -> list[tuple[str, zipfile.ZipInfo]]:
    """Return the members to read with their full names, chosen like the files of a folder."""
    if not as_text:
        refuse_zipped_table(name, archive.namelist())
    members = []
    for member in sorted(archive.infolist(), key=lambda member: member.filename):
        steps = [step for step in member.filename.split("/") if step not in (".", "..")]
        if not member.is_dir() and not any(_is_hidden(step, as_text) for step in steps):
            members.append((f"{name}/{member.filename}", member))
    if as_text:
        return members
    chosen = set(_data_files([member_name for member_name, _ in members], notify))
    return [(member_name, member) for member_name, member in members if member_name in chosen]
