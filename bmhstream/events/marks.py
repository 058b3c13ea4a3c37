"""What a store remembers of an input: how many events it took, and a digest of them.

The digest covers events and not bytes. So a file that was mended in a spreadsheet, compressed or
rewritten as other Parquet is still known by the events that it starts with.
"""

import dataclasses
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from bmhstream.errors import FormatError
from bmhstream.events.options import Form
from bmhstream.events.rows import Events
from bmhstream.events.sources import FileSource

# A row an event: the key's id, the element's id and the weight's bits.
Triples = NDArray[np.uint64]

_END_BYTES = 256
# A file written this recently could change again with no change in its times.
_SETTLED_NANOSECONDS = 2_000_000_000


@dataclass(frozen=True)
class Mark:
    """Stored as a map with these names; docs/formats.md specifies each."""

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


def marks_in(position: Any) -> list[Mark]:
    """The marks in a position's value, latest first."""
    if position is None:
        return []
    names = [item.name for item in dataclasses.fields(Mark)]
    try:
        maps = (position, *position["earlier"])
        return [Mark(**{name: stored[name] for name in names}) for stored in maps]
    except (KeyError, TypeError):
        raise FormatError("a position named ingest:... was not written by ingest") from None


def position_of(marks: list[Mark]) -> dict[str, Any]:
    latest, *earlier = map(vars, marks)
    return {**latest, "earlier": earlier}


def short_digest(*values: object) -> str:
    text = "\0".join(map(str, values))
    return xxhash.xxh3_64_hexdigest(text.encode(errors="surrogateescape"))


def inode_of(source: FileSource) -> list[int]:
    return [source.status.st_dev % 2**64, source.status.st_ino % 2**64]


def end_of(source: FileSource, length: int) -> str:
    start = max(length - _END_BYTES, 0)
    return xxhash.xxh3_64_hexdigest(source.read_at(start, length - start))


def stamp_of(source: FileSource, form: Form) -> str:
    """While this stays the same, reading the file gives the same events. Empty if unsure."""
    status = source.status
    if time.time_ns() - status.st_ctime_ns < _SETTLED_NANOSECONDS:
        return ""
    times = (status.st_mtime_ns, status.st_ctime_ns)
    return short_digest(*inode_of(source), status.st_size, *times, *form)


def triples_of(events: Events) -> Triples:
    triples = np.empty((events.size, 3), "<u8")
    triples[:, 0] = events.key_ids()
    triples[:, 1] = events.ids
    # Adding zero turns -0.0 into 0.0.
    triples[:, 2] = (events.weights + 0.0).view(np.uint64)
    return triples


class Fingerprint:
    """A digest of the events so far, whatever blocks they came in."""

    def __init__(self, probes: Iterable[int] = ()) -> None:
        self.count = 0
        self.steps = ""
        self.first: list[int] = []
        self.last: list[int] = []
        self._hash = xxhash.xxh3_64()
        self.digest_before_last = self.digest
        self._probes = set(probes)
        # For each count in `probes` that was reached: the digest then, and the last event.
        self.probed: dict[int, tuple[str, list[int]]] = {0: (self.digest, [])}

    @property
    def digest(self) -> str:
        return self._hash.hexdigest()

    def add(self, triples: Triples) -> None:
        start, stop = self.count, self.count + len(triples)
        powers = {1 << bit for bit in range(start.bit_length(), stop.bit_length())}
        if not self.first and len(triples):
            self.first = triples[0].tolist()
        for count in sorted({*powers, *self._probes, stop - 1, stop}):
            if not start < count <= stop:
                continue
            if count == stop:
                self.digest_before_last = self.digest
            self._hash.update(triples[self.count - start : count - start].data)
            self.count, self.last = count, triples[count - start - 1].tolist()
            if count in powers:
                self.steps += self.digest[:4]
            if count in self._probes:
                self.probed[count] = self.digest, self.last

    def may_match(self, mark: Mark) -> bool:
        return self.steps.startswith(mark.steps) or mark.steps.startswith(self.steps)

    def matches(self, mark: Mark) -> bool:
        """Whether the events started with the mark's. Its count has to be among the probes."""
        return mark.events in self.probed and self.probed[mark.events][0] == mark.digest

    def mark(self, **details: Any) -> Mark:
        return Mark(
            events=self.count,
            digest=self.digest,
            digest_before_last=self.digest_before_last,
            steps=self.steps,
            first=self.first,
            last=self.last,
            **details,
        )
