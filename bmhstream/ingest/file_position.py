"""The one owner of an input's position while the input is read.

    starts with a mark's events ──► REPLAYING ──► READING ──► FINISHED
    is new ────────────────────────────────────────┘
    has just a mark's events ─────► UNCHANGED

REPLAYING goes over the events that the mark covers. No mark can be stored meanwhile, as that would
move the position back. In every other state, `mark` describes exactly the events handed out so far.
The ledger stores it with those events, in place of the mark that it continues.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from bmhstream._core import Ids
from bmhstream.errors import InputError
from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoints import (
    BUCKETS,
    Checkpoint,
    EventDigest,
    EventRecords,
    buckets_of,
    end_of,
    event_records,
)
from bmhstream.ingest.resumption import Resumption, SkippedRows
from bmhstream.readers.events import BadRow, Events
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.sources import FileSource


class ReadState(Enum):
    REPLAYING = auto()
    READING = auto()
    FINISHED = auto()
    UNCHANGED = auto()


class InputIdentity(NamedTuple):
    """Which input this is, as found when it was opened."""

    # As the user gave it.
    path: str
    # The name of its position, and the marks that were stored there.
    name: str
    marks: list[Checkpoint]
    # The entries of a mark that describe the input and not its events.
    details: dict[str, Any]
    # Whether the file was ingested whole and has not been written since.
    is_untouched: bool = False
    # If its keys are named after it: that name, and its positions under other options.
    key_name: str = ""
    superseded: Sequence[str] = ()
    # If it is a copy of the start of a log that goes on: that log, whose position it shares.
    copy_of: str = ""

    @property
    def is_pipe(self) -> bool:
        return "process" in self.details

    def is_intact(self, source: FileSource) -> bool:
        """Whether the file still has the bytes that it had when it was opened."""
        if self.copy_of:
            return True
        length = self.details["length"]
        is_there = not length or bool(source.read_at(length - 1, 1))
        return is_there and end_of(source, length) == self.details["end"]


class Replay(NamedTuple):
    """What is left to do about the events of a block that the mark covers."""

    size: int
    # Those that an interrupted commit did not reach.
    missing: Events
    # The mark's last event, if its row has grown since.
    completed: Events | None = None


class FilePosition:
    """Turns what is read of one input into its next mark. Nothing else changes its state."""

    def __init__(
        self,
        identity: InputIdentity,
        resumption: Resumption,
        starting_with: Callable[[list[int]], list[Checkpoint]] = lambda _: [],
    ) -> None:
        """`starting_with` gives the known marks that have a given first event."""
        self.identity, self.resumption = identity, resumption
        mark = self._continued = resumption.mark
        self._state = ReadState.REPLAYING if resumption.known_events else ReadState.READING
        if resumption.is_whole:
            self._state = ReadState.UNCHANGED
        # The reader consults it, and notes there the rows that it leaves out.
        self.future = FutureTimeFilter(mark.future, mark.events) if mark else FutureTimeFilter()
        self._skipped, self._fingerprint = SkippedRows(mark), EventDigest()
        self._settled, self._buckets = (mark.settled, mark.buckets) if mark else (0, 0)
        self._block_start = 0
        self._starting_with, self._lookalikes = starting_with, list[Checkpoint]()

    @property
    def state(self) -> ReadState:
        return self._state

    @property
    def events(self) -> int:
        return self._fingerprint.count

    @property
    def continued(self) -> Checkpoint | None:
        """The stored mark that the next one replaces."""
        return self._continued

    @property
    def repeated(self) -> Checkpoint | None:
        """The longest mark of another input whose events this one has counted again."""
        repeated = filter(self._fingerprint.matches, self._lookalikes)
        return max(repeated, key=lambda mark: mark.events, default=None)

    def begin_block(self, events: Events) -> Sequence[BadRow]:
        """Start on the input's next block, and return its bad rows that no earlier run skipped."""
        self._block_start = self.events
        return self._skipped.new_among(events.bad_rows, self._block_start)

    def replay(self, events: Events) -> Replay:
        """Pass over the events of the block that the mark covers; READING follows the last."""
        mark = self.resumption.mark
        assert self._state is ReadState.REPLAYING and mark is not None
        known = events.part(0, mark.events - self._block_start)
        self._fingerprint.add(event_records(known))
        count, completed = known.size, None
        if self.events == mark.events:
            if self.resumption.was_half_written:
                known, completed = known.part(0, count - 1), known.part(count - 1, count)
            elif self._fingerprint.digest != mark.digest:
                raise self.changed()
            self._state = ReadState.READING
        unsettled = known.part(max(mark.settled - self._block_start, 0), known.size)
        if not unsettled.size:
            return Replay(count, unsettled, completed)
        is_missing = buckets_of(unsettled.key_ids()) >= mark.buckets
        return Replay(count, unsettled.take(np.flatnonzero(is_missing)), completed)

    def covers_at_once(self, last: Events) -> bool:
        """Whether the next mark vouches for the last replayed event, even if its commit is cut."""
        return self._settled == self.events or buckets_of(last.key_ids())[0] < self._buckets

    def advance(self, events: Events) -> Ids:
        """Move past new events, which the caller must commit with the mark. Returns key ids."""
        triples = event_records(events)
        self.advance_by(triples)
        return triples[:, 0]

    def advance_by(self, triples: EventRecords) -> None:
        assert self._state is ReadState.READING
        if len(triples) and not self.events:
            alike = self._starting_with(triples[0].tolist())
            self._lookalikes = [mark for mark in alike if mark.position != self.identity.name]
            self._fingerprint.probe(mark.events for mark in self._lookalikes)
        self._fingerprint.add(triples)

    def skip(self, bad_rows: Sequence[BadRow]) -> None:
        """Move past new bad rows of the block."""
        self._skipped.add(bad_rows, self._block_start)

    def finish(self) -> None:
        if self._state is ReadState.REPLAYING:
            raise self.changed()
        self._state = ReadState.FINISHED

    def changed(self) -> InputError:
        return InputError(
            f"{self.identity.path} changed while it was being read; run the command again"
        )

    def mark(self, buckets_done: int = BUCKETS) -> Checkpoint | None:
        """Make the mark to store once so many buckets of the pending events are committed.

        A pipe that has ended has none, since the next pipe is new input.
        """
        assert self._state is not ReadState.REPLAYING
        old, is_settled = self._continued, buckets_done == BUCKETS
        details: dict[str, Any] = self.identity.details | {"position": self.identity.name}
        is_finished = self._state is ReadState.FINISHED and is_settled
        if self.identity.is_pipe and is_finished:
            return None
        if self._state is ReadState.UNCHANGED:
            # Only the file's name and times are news.
            assert old is not None
            details |= {"round": old.round, "reading": old.reading}
            return replace(old, **details)
        return self._fingerprint.mark(
            settled=self.events if is_settled else self._settled,
            buckets=0 if is_settled else max(buckets_done, self._buckets),
            skipped=self._skipped.count,
            trailing=self._skipped.trailing(self.events),
            future=list(self.future.refusals) if self._skipped.count else [],
            finished=is_finished,
            forgotten=old.forgotten if old else 0,
            **details,
        )

    @cached_property
    def final_mark(self) -> Checkpoint | None:
        """The mark of an input that has been read to its end, for comparing later inputs with."""
        assert self._state in (ReadState.FINISHED, ReadState.UNCHANGED)
        return self.mark()

    def note_stored(self, mark: Checkpoint | None, buckets_done: int) -> None:
        """Take note that a transaction has stored this mark."""
        self._continued = mark
        if buckets_done == BUCKETS:
            self._settled, self._buckets = self.events, 0
