"""What a store remembers of an input: how many events it took, and a digest of them.

The digest covers events and not bytes. So a file that was mended in a spreadsheet, compressed or
rewritten as other Parquet is still known by the events that it starts with.
"""

import dataclasses
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from bmhstream.errors import FormatError
from bmhstream.readers.compression import open_decompressed
from bmhstream.readers.events import Events
from bmhstream.readers.future_times import RefusedRange
from bmhstream.readers.options import MAX_SHINGLE_LENGTH, Fields, FormatOptions
from bmhstream.readers.sources import FileSource

# A row an event: the key's id, the element's id and the weight's bits; then its time, if any.
EventRecords = NDArray[np.uint64]

END_BYTES = 256
MAX_CHECKPOINTS_PER_NAME = 9
# The value of `forgotten` where a release may have dropped marks, since it kept no times.
UNKNOWN_TIME = 1
# To be raised when the same file and options come to give other events.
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
# A file written this recently could change again with no change in its times.
_STAMP_MIN_AGE_NS = 2_000_000_000


@dataclass
class Checkpoint:
    """A checkpoint of one input: the store has these events, which the input starts with.

    It is stored as a map with these names, and docs/formats.md specifies each.
    """

    events: int
    # A commit of several transactions was cut short if `settled` is less than `events`: of the
    # events after the first `settled`, the store has only those in buckets below `buckets`.
    settled: int
    buckets: int
    skipped: int
    finished: bool
    digest: str
    digest_before_last: str
    # The digests after 1, 2, 4, ... events, cut short, which tell another input apart early.
    steps: str
    first: list[int]
    last: list[int]
    # Of a file: its device and inode, a digest of its path from the store, its length, a digest
    # of its last bytes, and `stamp_of`.
    inode: list[int] = field(default_factory=list)
    route: str = ""
    length: int = 0
    end: str = ""
    stamp: str = ""
    # Of a pipe: the process that is reading it.
    process: int = 0
    # Which run of `--again` wrote it.
    round: str = ""
    # Of a file: a digest of its real path, and `reading_digest`. Format 1 has neither.
    place: str = ""
    reading: str = ""
    # The rows that were skipped for a time too far ahead. It is left out if there are none.
    future: list[RefusedRange] = field(default_factory=list)
    # The digests of the skipped rows after the last event. It is left out if it is None.
    trailing: list[int] | None = None
    # Times in nanoseconds, left out if 0: when the file was last written; and, if marks of older
    # files with its name had to be dropped, a time by which those files were written.
    modified: int = field(default=0, compare=False)
    forgotten: int = field(default=0, compare=False)
    # Not stored: the name of the position that holds it.
    position: str = field(default="", compare=False)


_ENTRIES = {item.name for item in dataclasses.fields(Checkpoint)} - {"position"}


def decode_checkpoints(name: str, position: Any) -> list[Checkpoint]:
    """Decode the value of the position of this name into its marks, latest first."""
    if position is None:
        return []
    try:
        maps = (position, *position["earlier"])
        marks = [
            Checkpoint(**{entry: old[entry] for entry in old.keys() & _ENTRIES}, position=name)
            for old in maps
        ]
    except (AttributeError, KeyError, TypeError):
        raise FormatError("a position named ingest:... was not written by ingest") from None
    if len(marks) == MAX_CHECKPOINTS_PER_NAME and not marks[-1].modified:
        marks[-1].forgotten = marks[-1].forgotten or UNKNOWN_TIME
    return marks


def encode_checkpoints(marks: list[Checkpoint]) -> dict[str, Any] | None:
    """Encode marks, latest first, as the value of a position. None removes the position."""
    if not marks:
        return None
    latest, *earlier = (vars(mark).copy() for mark in marks)
    for entries in (latest, *earlier):
        del entries["position"]
        for optional in ("future", "modified", "forgotten"):
            if not entries[optional]:
                del entries[optional]
        if entries["trailing"] is None:
            del entries["trailing"]
    return {**latest, "earlier": earlier}


def short_digest(*values: object) -> str:
    text = "\0".join(map(str, values))
    return xxhash.xxh3_64_hexdigest(text.encode(errors="surrogateescape"))


def position_prefix(*choice: str) -> str:
    """How the names of positions start, for a choice of key, element, weight and `--as` key."""
    return f"ingest:{short_digest(*choice)}:"


def text_prefixes(as_key: str | None) -> list[str]:
    """Those of `--text`, for shingles of 1, 2, ... words."""
    return [position_prefix("", "", str(n), as_key or "") for n in range(1, MAX_SHINGLE_LENGTH + 1)]


def inode_of(source: FileSource) -> list[int]:
    return [source.status.st_dev % 2**64, source.status.st_ino % 2**64]


def end_of(source: FileSource, length: int) -> str:
    """Digest the last bytes of the file as it was when it had this length."""
    start = max(length - END_BYTES, 0)
    return digest_of_end(source.read_at(start, length - start))


def has_bytes_of(source: FileSource, mark: Checkpoint) -> bool:
    """Whether the file has the mark's last bytes, at the place where the mark ends."""
    return end_of(source, mark.length) == mark.end


def digest_of_end(data: bytes) -> str:
    return xxhash.xxh3_64_hexdigest(data[-END_BYTES:])


def stamp_of(source: FileSource, options: str) -> str:
    """While this stays the same, reading the file gives the same events. Empty if unsure."""
    status = source.status
    if time.time_ns() - status.st_ctime_ns < _STAMP_MIN_AGE_NS:
        return ""
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return short_digest(*inode_of(source), status.st_size, *times, options)


def reading_digest(fields: Fields, form: FormatOptions) -> str:
    """While this stays the same, the same bytes give the same events."""
    return short_digest(
        _READING_VERSION, fields.columns(), fields.key_from_name, options_text(fields, form)
    )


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


def event_records(events: Events) -> EventRecords:
    triples = np.empty((events.size, 3 if events.times is None else 4), "<u8")
    triples[:, 0] = events.key_ids()
    triples[:, 1] = events.ids
    # Adding zero turns -0.0 into 0.0.
    triples[:, 2] = (events.weights + 0.0).view(np.uint64)
    if events.times is not None:
        triples[:, 3] = events.times.view(np.uint64)
    return triples


def digest_of(triples: EventRecords) -> str:
    """Digest all of an input's events at once, as a `EventDigest` does block by block."""
    return xxhash.xxh3_64_hexdigest(triples.tobytes())


class EventDigest:
    """A digest of the events so far, whatever blocks they came in."""

    def __init__(self, probes: Iterable[int] = ()) -> None:
        self.count = 0
        self.steps = ""
        self.first: list[int] = []
        self.last: list[int] = []
        self._hash = xxhash.xxh3_64()
        self.digest = self.digest_before_last = self._hash.hexdigest()
        self._probes = set(probes)
        # The digest at each count in `probes` that was reached.
        self.probed = {0: self.digest}
        # The last event at each of those counts.
        self.probed_last: dict[int, list[int]] = {}

    def add(self, triples: EventRecords) -> None:
        start, stop = self.count, self.count + len(triples)
        if start == stop:
            return
        data, stream = triples.data.cast("B"), self._hash
        powers = [1 << bit for bit in range(start.bit_length(), stop.bit_length())]
        probes = [count for count in self._probes if start < count <= stop]
        digests, done = {}, 0
        for count in sorted({*powers, *probes, stop - 1, stop}):
            end = (count - start) * triples[0].nbytes
            stream.update(data[done:end])
            digests[count], done = stream.hexdigest(), end
        self.probed |= {count: digests[count] for count in probes}
        self.probed_last |= {count: triples[count - start - 1].tolist() for count in probes}
        self.steps += "".join([digests[count][:4] for count in powers])
        self.first, self.last = self.first or triples[0].tolist(), triples[-1].tolist()
        self.count, self.digest, self.digest_before_last = stop, digests[stop], digests[stop - 1]

    def probe(self, counts: Iterable[int]) -> None:
        """Keep the digest at these counts too, when they are reached."""
        self._probes.update(counts)

    def may_match(self, mark: Checkpoint, *, last_rows: bool = True) -> bool:
        """Whether the steps agree as far as the shorter of the two goes.

        Without `last_rows`, the shorter one's last event is left aside: it may be half written.
        """
        shared = min(self.count, mark.events) - (not last_rows)
        digits = 4 * max(shared, 0).bit_length()
        return self.steps[:digits] == mark.steps[:digits]

    def matches(self, mark: Checkpoint) -> bool:
        """Whether the events started with the mark's. Its count has to be among the probes."""
        return self.probed.get(mark.events) == mark.digest

    def mark(self, **details: Any) -> Checkpoint:
        return Checkpoint(
            events=self.count,
            digest=self.digest,
            digest_before_last=self.digest_before_last,
            steps=self.steps,
            first=self.first,
            last=self.last,
            **details,
        )


BUCKETS = 256


# A number is its own id, so ids need mixing. Positions depend on this constant.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def buckets_of(key_ids: NDArray[np.uint64]) -> NDArray[np.uint8]:
    return ((key_ids * _MIXER) >> np.uint64(56)).astype(np.uint8)


_PREFIX_LENGTH = len(position_prefix())


_ESCAPED_BYTE = re.compile(rb"\\x([89a-f][0-9a-f])")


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


_COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst)$")


_CHUNK_BYTES = 1 << 16


def is_compressed_name(path: str) -> bool:
    return bool(_COMPRESSED.search(path))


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
