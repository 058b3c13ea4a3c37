"""How far a consumer has read: the offsets that it commits, and the progress that it reports.

The offsets live in the store, as positions, and are written in the same transaction as the events
before them. A commit applies only if the stored offsets are still those that reading began from.
So each message counts once, whatever crashes or runs at the same time.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from bmhstream.errors import PositionConflictError, StoreError
from bmhstream.ingest.event_writer import EventWriter, has_doubled, late_notice
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.events import Events
from bmhstream.readers.options import Notify
from bmhstream.store import SketchStore, internal

# The offset of a partition that the store has never read.
UNREAD = -1
# A topic full of bad messages must not flood the log.
_MAX_SKIP_NOTICES = 20


class LogPosition(NamedTuple):
    """A position in a partition's log. As in Kafka, the offset is that of the next message."""

    offset: int
    # The epoch of the leader that wrote the record before the offset. A later leader uses it to
    # check that its log still holds that record (KIP-320).
    epoch: int | None


class OffsetLedger(EventWriter):
    """Holds the events read since the last commit, and commits them with their offsets."""

    def __init__(
        self, store: SketchStore, topic: str, policy: BadRowPolicy, notify: Notify
    ) -> None:
        super().__init__(internal.params_of(store), on_all_expired=notify)
        self._store, self._topic = store, topic
        self.policy, self._notify = policy, notify
        self.topic_id: str | None = None
        self.release_all()

    def use_topic(self, topic_id: str | None) -> None:
        """Set the id of the topic that will be read. No partition may be held."""
        self.topic_id = topic_id

    def acquire(self, partitions: Iterable[int]) -> bool:
        """Start to hold partitions, at their stored offsets.

        Return False if a stored offset belongs to another topic of the same name. Its partition
        then counts as unread.
        """
        positions = self._store.positions()
        same_topic = True
        for partition in partitions:
            names = self._position_names(partition)
            self._stored[partition] = {name: positions.get(name) for name in names}
            start = self._stored_position(partition, positions)
            same_topic &= start is not None
            self.offsets[partition], self.epochs[partition] = start or (UNREAD, None)
        return same_topic

    def release(self, partitions: Iterable[int]) -> None:
        """Stop holding some partitions. There must be no pending events, so commit first."""
        for partition in partitions:
            for held in (self._stored, self.offsets, self.epochs):
                held.pop(partition, None)

    def release_all(self) -> None:
        """Stop holding any partition, and drop everything that is not committed."""
        # For each partition held: its positions in the store, from before the pending events.
        self._stored: dict[int, dict[str, Any]] = {}
        # For each partition held: how far it has been read, including the pending events.
        self.offsets: dict[int, int] = {}
        self.epochs: dict[int, int | None] = {}
        self.policy.forget()
        self._clear_pending()

    def latest_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        """Return the offsets of the partitions held, and the stored ones of other `partitions`."""
        others = set(partitions) - self.offsets.keys()
        positions = self._store.positions() if others else {}
        stored = {partition: self._stored_position(partition, positions) for partition in others}
        return self.offsets | {p: found.offset if found else UNREAD for p, found in stored.items()}

    def add(self, events: Events, reached: Mapping[int, LogPosition], messages: int) -> None:
        """Add the events of a number of messages, which take their partitions to `reached`."""
        moved = {p: new for p, new in reached.items() if new.offset > self.offsets[p]}
        if moved and not self._moved:
            self._pending_since = time.monotonic()
        if events.size:
            self._blocks.append(events._replace(bad_rows=()))
            columns = events.keys, events.ids, events.weights, events.times
            self.pending_bytes += sum(column.nbytes for column in columns if column is not None)
        self.pending_messages += messages
        for partition, position in moved.items():
            self.offsets[partition], self.epochs[partition] = position
        self._moved.update(moved)

    @property
    def seconds_pending(self) -> float | None:
        """The age of the oldest uncommitted change, or None if there is nothing to commit."""
        return time.monotonic() - self._pending_since if self._moved else None

    def commit(self) -> dict[int, int]:
        """Commit the pending events, and return the offsets that moved.

        If another writer moved one of them first, raise `PositionConflictError` and apply nothing.
        """
        moved = {partition: self.offsets[partition] for partition in self._moved}
        if not moved:
            return moved
        # The write repeats this check under the lock. Checking early saves the work of a commit
        # that must fail, and keeps its bad messages out of the rejects file.
        expected = {name: value for p in moved for name, value in self._stored[p].items()}
        found = self._store.positions()
        if any(found.get(name) != value for name, value in expected.items()):
            raise PositionConflictError("another consumer has moved an offset")
        written = {partition: self._positions_to_store(partition) for partition in moved}
        self.policy.save()
        has_warned, late_before = bool(self.losses.message()), self.late
        positions = {name: value for each in written.values() for name, value in each.items()}
        self.write(self._store, self._blocks, positions, expected)
        self._stored.update(written)
        self.skipped += self.pending_messages - sum(events.size for events in self._blocks)
        if not has_warned and (message := self.losses.message()):
            self._notify(message)
        if has_doubled(late_before, self.late):
            self._notify(f"so far, {late_notice(self.late, self._store)}")
        self._clear_pending()
        return moved

    def _clear_pending(self) -> None:
        self._blocks: list[Events] = []
        self._moved: set[int] = set()
        self._pending_since = 0.0
        self.pending_messages = self.pending_bytes = 0

    def _stored_position(self, partition: int, positions: Mapping[str, Any]) -> LogPosition | None:
        """Find a partition among the store's positions. Return None if its topic id differs."""
        names = self._position_names(partition)
        offset, topic_id, leader = map(positions.get, names)
        if not isinstance(offset, int | None):
            raise StoreError(f"the position {names[0]!r} is not an offset")
        if topic_id and self.topic_id and topic_id != self.topic_id:
            return None
        # A merge, or a release that knows no epochs, may have moved the offset without the epoch.
        epoch = None
        if isinstance(leader, dict) and leader.get("offset") == offset:
            epoch = leader.get("epoch")
        return LogPosition(UNREAD if offset is None else offset, epoch)

    def _positions_to_store(self, partition: int) -> dict[str, Any]:
        offset_name, id_name, epoch_name = self._position_names(partition)
        offset, epoch = self.offsets[partition], self.epochs[partition]
        return {
            offset_name: offset,
            id_name: self.topic_id or self._stored[partition][id_name],
            epoch_name: None if epoch is None else {"offset": offset, "epoch": epoch},
        }

    def _position_names(self, partition: int) -> tuple[str, str, str]:
        # The topic's id is stored per partition, because a merge takes two shards that share a
        # position to have read the same data.
        name = f"{self._topic}/{partition}"
        return name, f"{name}/topic-id", f"{name}/leader-epoch"


class _ProgressFields(NamedTuple):
    events: int
    skipped: int
    """The number of bad messages."""
    repeated: int
    """The number of events whose element was known to be under their key already."""
    seconds: float
    rate: float
    """Messages a second: since the previous report, or over the whole run in the final report."""
    lag: int | None
    """The number of unread offsets in `partitions`; None until their end offsets are known."""
    partitions: tuple[int, ...]
    """The partitions that the consumer holds."""


class Progress(_ProgressFields):
    """A report on a consumer's run. The counts cover only what this run has committed."""

    # These are not fields of the tuple, because released programs unpack it.
    late: int = 0
    """How many of the `events` were too old for the store's window, and were left out."""
    # How many keys expired from the window, for the command's closing line.
    _expired: int = 0


class ProgressReporter:
    """Calls `on_progress` periodically, and limits the notices about skipped messages."""

    def __init__(
        self,
        ledger: OffsetLedger,
        notify: Notify,
        on_progress: Callable[[Progress], None] | None,
        interval: float,
    ) -> None:
        self._ledger, self._notify = ledger, notify
        self._on_progress, self._interval = on_progress, interval
        self._started_at = self._reported_at = time.monotonic()
        self._reported_messages = self._skips_since_report = 0
        self.update_final(lag=None)

    def report_skipped(self, message: str) -> None:
        self._skips_since_report += 1
        if self._skips_since_report <= _MAX_SKIP_NOTICES:
            self._notify(message)
        elif self._skips_since_report == _MAX_SKIP_NOTICES + 1:
            self._notify("skipping more bad messages without naming each; --rejects keeps them all")

    def report_if_due(self, lag: Callable[[], int | None]) -> None:
        now = time.monotonic()
        if now - self._reported_at < self._interval:
            return
        messages = self._messages_read()
        rate = max(messages - self._reported_messages, 0) / (now - self._reported_at)
        self._reported_at, self._reported_messages, self._skips_since_report = now, messages, 0
        if self._on_progress is not None:
            self._on_progress(self._progress(rate, lag()))

    def update_final(self, lag: int | None) -> None:
        """Set `final`, the report that the run returns if it ends now."""
        seconds = time.monotonic() - self._started_at
        self.final = self._progress(self._messages_read() / seconds if seconds else 0.0, lag)

    def _messages_read(self) -> int:
        return self._ledger.events + self._ledger.skipped + self._ledger.pending_messages

    def _progress(self, rate: float, lag: int | None) -> Progress:
        ledger, seconds = self._ledger, time.monotonic() - self._started_at
        partitions = tuple(sorted(ledger.offsets))
        progress = Progress(
            ledger.events, ledger.skipped, ledger.repeated, seconds, rate, lag, partitions
        )
        progress.late, progress._expired = ledger.late, ledger.expired
        return progress
