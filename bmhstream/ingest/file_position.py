"""Track how far one input has been read, and build the checkpoint that says so.

    starts with a checkpoint's events ──► REPLAYING ──► READING ──► FINISHED
    is new ──────────────────────────────────────────────┘
    has just a checkpoint's events ─────► UNCHANGED

An input is always read from its start. While REPLAYING, its events are those that the old
checkpoint covers, so they are digested but not added. No checkpoint may be stored in that state,
because it would move the position back, and the next run would add events a second time.

In every other state, `FilePosition.checkpoint` describes exactly the events that were passed on to
be committed. The ledger stores it in the same transaction as those events, in place of the old one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from bmhstream.errors import InputError
from bmhstream.forks import cached_property
from bmhstream.ingest.checkpoints import (
    BUCKETS,
    EventDigest,
    EventRecords,
    buckets_of,
    end_digest,
    event_records,
)
from bmhstream.ingest.resumption import Resumption, SkippedRows
from bmhstream.readers.events import BadRow, Events
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit
from bmhstream.readers.sources import FileSource, Source
from bmhstream.store.tables.checkpoint_format import Checkpoint


class ReadState(Enum):
    REPLAYING = auto()
    READING = auto()
    FINISHED = auto()
    UNCHANGED = auto()


class InputIdentity(NamedTuple):
    """What was found out about an input when it was opened, before any of it was parsed."""

    # The path as the user gave it.
    path: str
    # The name of the input's position, and the checkpoints that are stored there, latest first.
    position_name: str
    checkpoints: list[Checkpoint]
    # The fields of the next checkpoint that describe the file or pipe, and not its events.
    details: dict[str, Any]
    # Whether the file was ingested to its end, and has not been written since.
    is_untouched: bool = False
    # If the keys are named after the file: that name, and the positions that the file has under
    # other options. Storing the next checkpoint removes those.
    key_name: str = ""
    superseded: Sequence[str] = ()
    # If the file is a copy of the start of a log: the log's path. The two share one position.
    copy_of: str = ""

    @property
    def is_pipe(self) -> bool:
        return "process" in self.details


class Replay(NamedTuple):
    """The result of passing over the events of a block that the old checkpoint covers."""

    # How many events were passed over.
    size: int
    # Those of them that the store lacks, because a commit of several transactions was cut short.
    missing: Events
    # The checkpoint's last event as it reads now, if its row was half written then.
    completed: Events | None = None


class FilePosition:
    """The progress of one input in this run. Only its own methods change it."""

    def __init__(
        self,
        identity: InputIdentity,
        resumption: Resumption,
        starting_with: Callable[[list[int]], list[Checkpoint]] = lambda _: [],
    ) -> None:
        """`starting_with` returns the known checkpoints that have a given first event."""
        self.identity, self.resumption = identity, resumption
        old = self._stored = resumption.checkpoint
        self._state = ReadState.REPLAYING if resumption.known_events else ReadState.READING
        if resumption.is_unchanged:
            self._state = ReadState.UNCHANGED
        self._future: FutureTimeFilter | None = None
        self._skipped, self._digest = SkippedRows(old), EventDigest()
        self._settled, self._buckets = (old.settled, old.buckets) if old else (0, 0)
        # The number of events before the current block.
        self._block_start = 0
        self._starting_with = starting_with
        # The checkpoints of other inputs that have the same first event.
        self._lookalikes: list[Checkpoint] = []

    @property
    def state(self) -> ReadState:
        return self._state

    @property
    def events(self) -> int:
        """The number of events so far, including the replayed ones."""
        return self._digest.count

    @property
    def stored(self) -> Checkpoint | None:
        """The input's checkpoint in the store, which the next one will replace."""
        return self._stored

    @property
    def repeated(self) -> Checkpoint | None:
        """The longest checkpoint of another input whose events this input has added again."""
        repeated = filter(self._digest.matches, self._lookalikes)
        return max(repeated, key=lambda checkpoint: checkpoint.events, default=None)

    def begin_reading(self, jump_limit: JumpLimit | None) -> FutureTimeFilter:
        """Return the filter for times too far ahead, through which the input must be read.

        It leaves out the same rows as earlier runs did, and records them for the next checkpoint.
        """
        old = self.resumption.checkpoint
        earlier, known = (old.future, old.events) if old else ([], 0)
        self._future = FutureTimeFilter(earlier, known, jump_limit)
        return self._future

    def require_intact(self, source: Source) -> None:
        """Raise if the file has lost the bytes that it had when it was opened.

        After a log is truncated, what was just read may belong to the next log.
        """
        if not isinstance(source, FileSource) or self.identity.copy_of:
            return
        length, end = self.identity.details["length"], self.identity.details["end"]
        is_long_enough = not length or bool(source.read_at(length - 1, 1))
        if not is_long_enough or end_digest(source, length) != end:
            raise self._changed_error()

    def begin_block(self, events: Events) -> Sequence[BadRow]:
        """Start on the input's next block, and return its bad rows that no earlier run skipped."""
        self._block_start = self.events
        return self._skipped.new_among(events.bad_rows, self._block_start)

    def replay(self, events: Events) -> Replay:
        """Pass over the block's events that the old checkpoint covers. After its last, READING."""
        old = self.resumption.checkpoint
        assert self._state is ReadState.REPLAYING and old is not None
        known = events.part(0, old.events - self._block_start)
        self._digest.add(event_records(known))
        count, completed = known.size, None
        if self.events == old.events:
            if self.resumption.was_half_written:
                known, completed = known.part(0, count - 1), known.part(count - 1, count)
            elif self._digest.digest != old.digest:
                raise self._changed_error()
            self._state = ReadState.READING
        partly_stored = known.part(max(old.settled - self._block_start, 0), known.size)
        if not partly_stored.size:
            return Replay(count, partly_stored, completed)
        is_missing = buckets_of(partly_stored.key_ids()) >= old.buckets
        return Replay(count, partly_stored.take(np.flatnonzero(is_missing)), completed)

    def first_transaction_covers(self, last: Events) -> bool:
        """Return whether the next transaction's checkpoint will claim the last replayed event.

        If so, a correction of that event has to be in that transaction, whatever its bucket.
        """
        return self._settled == self.events or buckets_of(last.key_ids())[0] < self._buckets

    def advance(self, records: EventRecords) -> None:
        """Move past new events. The caller must commit them with the next checkpoint."""
        assert self._state is ReadState.READING
        if len(records) and not self.events:
            alike = self._starting_with(records[0].tolist())
            own_name = self.identity.position_name
            self._lookalikes = [other for other in alike if other.position_name != own_name]
            self._digest.probe(other.events for other in self._lookalikes)
        self._digest.add(records)

    def skip(self, bad_rows: Sequence[BadRow]) -> None:
        """Move past new bad rows of the current block."""
        self._skipped.add(bad_rows, self._block_start)

    def finish(self) -> None:
        """Record that the input has ended."""
        if self._state is ReadState.REPLAYING:
            raise self._changed_error()
        self._state = ReadState.FINISHED

    def checkpoint(self, buckets_done: int = BUCKETS) -> Checkpoint | None:
        """Build the checkpoint to store once this many buckets of the pending events are written.

        Return None for a pipe that has ended, since the next pipe is new input.
        """
        assert self._state is not ReadState.REPLAYING
        old, is_all_written = self._stored, buckets_done == BUCKETS
        details = self.identity.details.copy()
        details["position_name"] = self.identity.position_name
        is_finished = self._state is ReadState.FINISHED and is_all_written
        if self.identity.is_pipe and is_finished:
            return None
        if self._state is ReadState.UNCHANGED:
            # The events stay as they were read. Only the file's name and times are updated.
            assert old is not None
            details |= {"round": old.round, "reading": old.reading}
            return replace(old, **details)
        return self._digest.checkpoint(
            settled=self.events if is_all_written else self._settled,
            buckets=0 if is_all_written else max(buckets_done, self._buckets),
            skipped=self._skipped.count,
            trailing=self._skipped.trailing(self.events),
            future=list(self._future.refusals) if self._future and self._skipped.count else [],
            finished=is_finished,
            forgotten=old.forgotten if old else 0,
            **details,
        )

    @cached_property
    def final_checkpoint(self) -> Checkpoint | None:
        """The checkpoint of an input that has ended, with which later inputs are compared."""
        assert self._state in (ReadState.FINISHED, ReadState.UNCHANGED)
        return self.checkpoint()

    def note_stored(self, checkpoint: Checkpoint | None, buckets_done: int) -> None:
        """Record that a transaction has stored this checkpoint."""
        self._stored = checkpoint
        if buckets_done == BUCKETS:
            self._settled, self._buckets = self.events, 0

    def _changed_error(self) -> InputError:
        return InputError(
            f"{self.identity.path} changed while it was being read; run the command again"
        )


@dataclass
class PendingInput:
    """An input that takes part in the next commit."""

    position: FilePosition
    # How many of the commit's blocks of events belong to earlier inputs.
    first_block: int
    # The number of bad rows that were skipped since the last commit.
    skipped: int = 0
    # The keys to drop before the input's events are added.
    discards: list[str] = field(default_factory=list)
