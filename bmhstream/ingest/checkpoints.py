"""The names and digests by which a checkpoint recognises its input.

`store/tables/checkpoint_format.py` has the fields of a checkpoint. This module computes what goes
into them, and compares it with a file:

- **The events** decide whether an input continues a checkpoint. `EventDigest` covers events and not
  bytes, so a file is still recognised after it was compressed, or saved again by a spreadsheet.
- **The bytes** only help. With the inode, a file's last bytes show where the file has moved to, and
  whether its last row has grown.
- **The options** show that the same bytes may now give other events.

Every digest here is stored. If one changed, existing stores would count their files again.
"""

import os
import re
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from bmhstream.readers.column_lookup import normalized_name
from bmhstream.readers.compression import open_decompressed
from bmhstream.readers.events import Events
from bmhstream.readers.options import MAX_SHINGLE_LENGTH, Fields, FormatOptions
from bmhstream.readers.sources import FileSource
from bmhstream.store.tables.checkpoint_format import NAME_START, STEP_DIGITS, Checkpoint

# One row for each event: the key's id, the element's id, the weight's bits, and the time if any.
EventRecords = NDArray[np.uint64]

# A commit that needs several transactions writes the keys bucket by bucket.
BUCKETS = 256
# A number is its own id, so ids need mixing to spread over the buckets.
_BUCKET_MIXER = np.uint64(0x9E3779B97F4A7C15)

# Raise this whenever the same file and options come to give other events.
_READING_VERSION = 1
# These options are always digested, by value alone and in this order.
_ORIGINAL_OPTIONS = (
    "input_format",
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "skip_lines",
    "quotes",
    "text",
    "shingle",
)
# These came later. Each is digested only if it differs from the default given here, so that the
# digests in older stores stay valid. Add a new option at the end.
_LATER_OPTIONS = {"characters": None, "fold": None, "null": (), "escape": None, "comment": None}

# A file that was written more recently than this could change again and keep the same times.
_STAMP_MIN_AGE_NS = 2_000_000_000
# How many of a file's last bytes are digested.
_END_BYTES = 256
_CHUNK_BYTES = 1 << 16
_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")


# Names of positions


def short_digest(*values: object) -> str:
    text = "\0".join(map(str, values))
    return xxhash.xxh3_64_hexdigest(text.encode(errors="surrogateescape"))


def position_prefix(*choice: str) -> str:
    """Return the start of the positions' names for a choice of columns and `--as` key."""
    return f"{NAME_START}{short_digest(*choice)}:"


PREFIX_LENGTH = len(position_prefix())
# The prefix of all tables whose keys are named after the file, whatever their columns.
NAMED_TABLES_PREFIX = position_prefix("names")


def text_prefixes(as_key: str | None) -> list[str]:
    """Return the prefixes of `--text`, for shingles of 1, 2, ... words."""
    lengths = range(1, MAX_SHINGLE_LENGTH + 1)
    return [position_prefix("", "", str(length), as_key or "") for length in lengths]


def prefix_for(fields: Fields, options: FormatOptions) -> str:
    """Return the prefix of the inputs that are read with these columns and options."""
    if options.text:
        return text_prefixes(fields.as_key)[(options.shingle or 1) - 1]
    if fields.names_keys(options):
        return NAMED_TABLES_PREFIX
    # The time column is left out: with another one the events are the same, and must count once.
    columns = fields.columns()
    choice = [normalized_name(columns.get(role, "")) for role in ("key", "element", "weight")]
    choice.append(fields.as_key or "")
    if fields.reads_text(options):
        choice.append("documents")
    return position_prefix(*choice)


def position_name(prefix: str, path: str) -> str:
    """Return the name of a file's position. Bytes of the path that are not UTF-8 are escaped."""
    if path.isascii():
        return prefix + path
    return prefix + os.fsencode(path).decode(errors="backslashreplace")


def path_in(name: str) -> str:
    """Return the path that a position is named after."""
    path = name[PREFIX_LENGTH:]
    if path.isascii() and "\\" not in path:
        return path
    return os.fsdecode(_ESCAPED_BYTE.sub(lambda match: bytes([int(match[1], 16)]), path.encode()))


class Routes:
    """Computes a file's route: a digest of its path relative to the store.

    The route stays the same when the file and the store are moved or copied together.
    """

    def __init__(self, store: Path) -> None:
        self._store = os.path.realpath(store)
        # Each folder's real path and its path from the store, ready for a name to be appended.
        self._folders: dict[str, tuple[str, str]] = {}

    def locate(self, path: str) -> tuple[str, str]:
        """Return a file's real path and its route."""
        path = os.path.realpath(path) if os.path.islink(path) else path
        start = path.rfind(os.sep) + 1
        folder, name = path[:start], path[start:]
        if folder not in self._folders:
            real = os.path.realpath(folder)
            relative = os.path.relpath(real, self._store)
            relative = "" if relative == "." else relative + os.sep
            self._folders[folder] = os.path.join(real, ""), relative
        real, relative = self._folders[folder]
        return real + name, short_digest(relative + name)


# Events


def event_records(events: Events) -> EventRecords:
    """Return events in the form in which they are digested."""
    records = np.empty((events.size, 3 if events.times is None else 4), "<u8")
    records[:, 0] = events.key_ids()
    records[:, 1] = events.ids
    # Adding zero turns -0.0 into 0.0.
    records[:, 2] = (events.weights + 0.0).view(np.uint64)
    if events.times is not None:
        records[:, 3] = events.times.view(np.uint64)
    return records


def buckets_of(key_ids: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return ((key_ids * _BUCKET_MIXER) >> np.uint64(56)).astype(np.uint8)


def digest_of(records: EventRecords) -> str:
    """Digest all of an input's events at once, with the same result as an `EventDigest`."""
    return xxhash.xxh3_64_hexdigest(records.tobytes())


class EventDigest:
    """A running digest of an input's events, which does not depend on how they come in blocks.

    To compare the input with a checkpoint, `probe` the checkpoint's number of events beforehand.
    The digest at that count is then kept when it is reached.
    """

    def __init__(self, probes: Iterable[int] = ()) -> None:
        self.count = 0
        self.steps = ""
        self.first: list[int] = []
        self.last: list[int] = []
        self._hash = xxhash.xxh3_64()
        self.digest = self.digest_before_last = self._hash.hexdigest()
        self._probes = set(probes)
        # The digest and the last event at each probed count that has been reached.
        self.digest_at = {0: self.digest}
        self.last_at: dict[int, list[int]] = {}

    def probe(self, counts: Iterable[int]) -> None:
        self._probes.update(counts)

    def add(self, records: EventRecords) -> None:
        start, stop = self.count, self.count + len(records)
        if start == stop:
            return
        data = records.data.cast("B")
        powers = [1 << bit for bit in range(start.bit_length(), stop.bit_length())]
        probes = [count for count in self._probes if start < count <= stop]
        digests, done = {}, 0
        for count in sorted({*powers, *probes, stop - 1, stop}):
            end = (count - start) * records[0].nbytes
            self._hash.update(data[done:end])
            digests[count], done = self._hash.hexdigest(), end
        self.digest_at |= {count: digests[count] for count in probes}
        self.last_at |= {count: records[count - start - 1].tolist() for count in probes}
        self.steps += "".join([digests[count][:STEP_DIGITS] for count in powers])
        self.first, self.last = self.first or records[0].tolist(), records[-1].tolist()
        self.count, self.digest, self.digest_before_last = stop, digests[stop], digests[stop - 1]

    def matches(self, checkpoint: Checkpoint) -> bool:
        """Return whether the input starts with the checkpoint's events."""
        return self.digest_at.get(checkpoint.events) == checkpoint.digest

    def matches_before_last(self, checkpoint: Checkpoint) -> bool:
        """Return whether the input starts with all of the checkpoint's events but the last."""
        return self.digest_at.get(checkpoint.events - 1) == checkpoint.digest_before_last

    def may_match(self, checkpoint: Checkpoint, *, ignore_last: bool = False) -> bool:
        """Return whether the digests after 1, 2, 4, ... events agree, as far as both sides go.

        With `ignore_last`, the shorter side's last event is not compared. It may be half written.
        """
        compared = min(self.count, checkpoint.events) - ignore_last
        digits = STEP_DIGITS * max(compared, 0).bit_length()
        return self.steps[:digits] == checkpoint.steps[:digits]

    def checkpoint(self, **other_fields: Any) -> Checkpoint:
        """Build the checkpoint of the events so far."""
        return Checkpoint(
            events=self.count,
            digest=self.digest,
            digest_before_last=self.digest_before_last,
            steps=self.steps,
            first=self.first,
            last=self.last,
            **other_fields,
        )


# Options


def options_text(fields: Fields, options: FormatOptions) -> str:
    """Return the options of a run as the text that goes into `stamp_of` and `reading_digest`."""
    original = {name: getattr(options, name) for name in _ORIGINAL_OPTIONS}
    original["shingle"] = options.shingle or 1
    parts = list(original.values())
    for name, default in _LATER_OPTIONS.items():
        if (value := getattr(options, name)) != default:
            parts.append((name, value))
    if fields.time is not None:
        parts.append((fields.time, fields.time_format))
    if fields.time_zone is not None:
        parts.append(("time_zone", fields.time_zone))
    return "\0".join(map(str, parts))


def reading_digest(fields: Fields, options: FormatOptions) -> str:
    """Return a digest that stays the same for as long as the same bytes give the same events."""
    text = options_text(fields, options)
    return short_digest(_READING_VERSION, fields.columns(), fields.key_from_name, text)


# Bytes


def stamp_of(source: FileSource, options: str) -> str:
    """Return a digest that stays the same for as long as reading the file gives the same events.

    It is empty if the file is too fresh for its times to be trusted.
    """
    status = source.status
    if time.time_ns() - status.st_ctime_ns < _STAMP_MIN_AGE_NS:
        return ""
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return short_digest(*inode_of(source), status.st_size, *times, options)


def inode_of(source: FileSource) -> list[int]:
    return [source.status.st_dev % 2**64, source.status.st_ino % 2**64]


def end_digest(source: FileSource, length: int) -> str:
    """Digest the bytes with which the file ended when it had this length."""
    start = max(length - _END_BYTES, 0)
    return xxhash.xxh3_64_hexdigest(source.read_at(start, length - start))


def has_bytes_of(source: FileSource, checkpoint: Checkpoint) -> bool:
    """Return whether the file has the checkpoint's last bytes, at the same offset."""
    return end_digest(source, checkpoint.length) == checkpoint.end


def is_in_place(path: str, checkpoint: Checkpoint) -> bool:
    """Return whether the checkpoint's file is at this path, and still has the same bytes."""
    with opened_if_there(path) as file:
        return bool(file and inode_of(file) == checkpoint.inode and has_bytes_of(file, checkpoint))


class Boundary(NamedTuple):
    """What a file looks like at the offset where a checkpoint's bytes end."""

    ends_line: bool
    has_more: bool


def boundary_of(source: FileSource, checkpoint: Checkpoint) -> Boundary | None:
    """Find the checkpoint's last bytes in the file, as it is or else decompressed.

    Return None if the file does not have those bytes.
    """
    start = max(checkpoint.length - _END_BYTES, 0)
    size = checkpoint.length - start
    data = source.read_at(start, size + 1)
    if xxhash.xxh3_64_hexdigest(data[:size]) != checkpoint.end:
        stream = open_decompressed(source.name, source.open)
        if stream.seekable():  # it was not compressed
            return None
        while start and (passed := len(stream.read(min(start, _CHUNK_BYTES)))):
            start -= passed
        data = stream.read(size + 1)
    if xxhash.xxh3_64_hexdigest(data[:size]) != checkpoint.end:
        return None
    return Boundary(data[:size].endswith(b"\n"), len(data) > size)


def ends_with_newline(source: FileSource) -> bool:
    stream, last = open_decompressed(source.name, source.open), b""
    while chunk := stream.read(_CHUNK_BYTES):
        last = chunk
    return last.endswith(b"\n")


def copied_length(source: FileSource, log: FileSource) -> int:
    """Return the file's decompressed length if the log starts with all its bytes, and else 0."""
    stream, length = open_decompressed(source.name, source.open), 0
    while chunk := stream.read(_CHUNK_BYTES):
        if chunk != log.read_at(length, len(chunk)):
            return 0
        length += len(chunk)
    return length


@contextmanager
def opened_if_there(path: str) -> Iterator[FileSource | None]:
    """Open a file that is not an input. Yield None if it is gone, unreadable or no regular file."""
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
