"""Where bytes come from: files, the files in a folder, and pipes."""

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
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from bmhstream.errors import InputError
from bmhstream.readers.compression import (
    _WORKBOOK_MEMBERS,
    _ZIP_MAGIC,
    Stream,
    _member_stream,
    _unpacking,
    _workbook_error,
    open_decompressed,
    seekable,
)
from bmhstream.readers.events import BLOCK_BYTES
from bmhstream.readers.options import Notify
from bmhstream.readers.table_folders import (
    LiveFiles,
    live_files,
    notice_named_members,
    refuse_packed_table,
)

STANDARD_INPUT = "-"

# A folder's files with any other ending are left out, unless it has none of these.
_DATA_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".psv", ".txt", ".log", ".json", ".jsonl", ".ndjson"),
    *(".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc"),
    *(".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip", ".xlsx", ".xls", ".ods"),
}
_DATED_LOG = re.compile(r"\.log[-_]?\d{4}[\d_-]+")
# How often a pipe that has nothing to say lets its reader do something else.
_IDLE_SECONDS = 0.1
# A pipe's block ends early after this long.
_GATHER_SECONDS = 0.02
# Enough to tell the formats apart.
_MAGIC_BYTES = 8


class FileSource:
    """A file as it was when opened. What is appended later is not read."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name = name
        self.status = os.fstat(descriptor)
        self.bytes_read = 0
        self._descriptor = descriptor

    def open(self) -> io.RawIOBase:
        """A new stream from the first byte."""
        return _SourceStream(self, self.status.st_size)

    def read_at(self, offset: int, count: int) -> bytes:
        data = os.pread(self._descriptor, max(min(count, self.status.st_size - offset), 0), offset)
        self.bytes_read += len(data)
        return data


class PipeSource:
    """Bytes that come only once. They can be read again for as long as `recording` is on."""

    def __init__(self, name: str, stream: IO[bytes], record: IO[bytes]) -> None:
        self.name = name
        self.bytes_read = 0
        self.recording = True
        # Called before each read, and every so often while no bytes come.
        self.while_waiting: Callable[[], None] = lambda: None
        self._stream = stream
        self._record = record
        self._recorded = 0
        self._ended = False

    def open(self) -> io.RawIOBase:
        return _SourceStream(self, None)

    def read_at(self, offset: int, count: int) -> bytes:
        if offset < self._recorded:
            self._record.seek(offset)
            return self._record.read(count)
        data = self._receive(count)
        self.bytes_read += len(data)
        if self.recording:
            self._record.seek(self._recorded)
            self._recorded += self._record.write(data)
        return data

    def _receive(self, count: int) -> bytes:
        """Wait for some bytes, and take those that follow at once."""
        self.while_waiting()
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
                self.while_waiting()
        return bytes(data)


Source = FileSource | PipeSource


class _SourceStream(io.RawIOBase):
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
def open_source(path: str) -> Iterator[Source]:
    with ExitStack() as stack:
        if path == STANDARD_INPUT:
            if sys.stdin is None:
                raise InputError("standard input is closed")
            name, stream = "standard input", sys.stdin.buffer
        else:
            name, stream = path, stack.enter_context(open(path, "rb"))
        if is_pipe(path):
            record = stack.enter_context(tempfile.SpooledTemporaryFile(4 * BLOCK_BYTES))
            yield PipeSource(name, stream, record)
        else:
            yield FileSource(name, stream.fileno())


def is_pipe(path: str) -> bool:
    return path == STANDARD_INPUT or not stat.S_ISREG(os.stat(path).st_mode)


def input_paths(
    arguments: Iterable[str],
    notify: Notify,
    *,
    as_text: bool = False,
    outputs: Iterable[Path] = (),
    tables: LiveFiles | None = None,
) -> list[str]:
    """The files to read, each once, with folders opened. Raises if one does not exist.

    `tables` gets each Delta table that an input lies in, with all of its live files, whether or
    not they are among the inputs.
    """
    tables = {} if tables is None else tables
    written = {os.path.realpath(path) for path in outputs}
    paths: dict[str, str] = {}
    named = []
    for argument in arguments:
        if argument == STANDARD_INPUT:
            paths[argument] = argument
        elif (real := os.path.realpath(argument)) in written:
            raise InputError(f"{argument} is both read and written by this command")
        elif stat.S_ISDIR(os.stat(argument).st_mode):
            folders: list[str] = []
            reals = dict(_files_under(argument, real, written, as_text, folders))
            files = list(reals)
            if not as_text:
                files = data_files(live_files(folders, files, notify, tables), notify)
            for path in files:
                paths.setdefault(reals[path], path)
        else:
            paths.setdefault(real, argument)
            named.append(argument)
    notice_named_members(named, notify, tables)
    return list(paths.values())


def is_hidden(name: str, *, as_text: bool) -> bool:
    """Spark and Hadoop start the names of their bookkeeping files with an underscore."""
    if as_text:
        return name.startswith((".", "__MACOSX", "__pycache__"))
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _files_under(
    folder: str, real_folder: str, written: set[str], as_text: bool, folders: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield each file under a folder with its real path, and append each folder to `folders`."""
    folders.append(folder)
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        is_link = entry.is_symlink()
        real = os.path.realpath(entry) if is_link else os.path.join(real_folder, entry.name)
        if is_hidden(entry.name, as_text=as_text) or real in written:
            continue
        if entry.is_dir(follow_symlinks=False):
            yield from _files_under(entry.path, real, written, as_text, folders)
        elif entry.is_file():
            yield entry.path, real


def has_data_name(path: str) -> bool:
    """Part files often have no ending, and rotated logs a number or a date after theirs."""
    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    if not suffixes:
        return any(map(str.isdigit, Path(path).name))
    last = suffixes[-1]
    return last in _DATA_SUFFIXES or last[1:2].isdigit() or bool(_DATED_LOG.fullmatch(last))


def data_files(files: list[str], notify: Notify) -> list[str]:
    chosen = list(filter(has_data_name, files))
    if not chosen:
        return files
    for path in files:
        if not has_data_name(path):
            notify(f"{path}: left out, as its name is not that of a data file; name it to read it")
    return chosen


class Part(NamedTuple):
    """One file's worth of plain bytes: a whole source, or a member of a zip archive."""

    name: str
    stream: Stream
    # Opens it again from the start. A pipe cannot do that.
    reopen: Callable[[], Stream] | None


def source_parts(source: Source, notify: Notify, *, as_text: bool = False) -> Iterator[Part]:
    stream = open_decompressed(source.name, source.open)
    if not stream.peek().startswith(_ZIP_MAGIC):
        reopen = partial(open_decompressed, source.name, source.open)
        yield Part(source.name, stream, reopen if isinstance(source, FileSource) else None)
        return
    with seekable(stream) as file:
        with _unpacking(source.name):
            archive = zipfile.ZipFile(file)
        for name, member in _members(source.name, archive, notify, as_text):
            reopen = partial(
                open_decompressed, name, partial(_member_stream, name, archive, member)
            )
            yield Part(name, reopen(), reopen)


def _members(
    name: str, archive: zipfile.ZipFile, notify: Notify, as_text: bool
) -> list[tuple[str, zipfile.ZipInfo]]:
    if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
        raise _workbook_error(name)
    if not as_text:
        refuse_packed_table(name, archive.namelist())
    members = [
        (f"{name}/{member.filename}", member)
        for member in sorted(archive.infolist(), key=lambda member: member.filename)
        if not member.is_dir()
        and not any(is_hidden(step, as_text=as_text) for step in _steps(member.filename))
    ]
    names = [member_name for member_name, _ in members]
    chosen = set(names if as_text else data_files(names, notify))
    return [(member_name, member) for member_name, member in members if member_name in chosen]


def _steps(path: str) -> list[str]:
    return [step for step in path.split("/") if step not in (".", "..")]
