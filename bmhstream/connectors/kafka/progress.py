"""The events read since the last commit, and the offsets that are committed with them."""

import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from bmhstream.errors import PositionConflictError, StoreError
from bmhstream.ingest.event_writer import EventWriter, has_doubled, late_notice
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.events import Events
from bmhstream.readers.options import Notify
from bmhstream.store import SketchStore

# Stands for the offset of a partition that the store has never read.
UNREAD = -1


class LogPosition(NamedTuple):
    offset: int
    # That of the leader which wrote the record before the offset. With it, a later leader can
    # tell whether its log still holds that record (KIP-320).
    epoch: int | None


class OffsetLedger(EventWriter):
    """Offsets here are those of the next message, as in Kafka."""

    def __init__(
        self, store: SketchStore, topic: str, policy: BadRowPolicy, notify: Notify
    ) -> None:
        super().__init__(store._params)
        self._store, self._topic = store, topic
        self.policy, self._notify = policy, notify
        self.on_all_expired = notify
        # Set anew only while no partition is held.
        self.topic_id: str | None = None
        self.release_all()

    def release_all(self) -> None:
        """Give up every partition, and with them all that is not committed."""
        # For each partition, its positions as the store had them when the pending events began.
        self._stored: dict[int, dict[str, Any]] = {}
        self.reached: dict[int, int] = {}
        self.epochs: dict[int, int | None] = {}
        self.policy.forget()
        self._clear()

    def release(self, partitions: Iterable[int]) -> None:
        """Only right after a commit."""
        for partition in partitions:
            for held in (self._stored, self.reached, self.epochs):
                held.pop(partition, None)

    def take_up(self, partitions: Iterable[int]) -> bool:
        """Go on from the stored offsets, and tell whether all were of this very topic.

        A partition whose offset is of another topic of the same name counts as unread.
        """
        positions = self._store.positions()
        same_topic = True
        for partition in partitions:
            self._stored[partition] = {name: positions.get(name) for name in self._names(partition)}
            place = self._place(partition, positions)
            same_topic &= place is not None
            self.reached[partition], self.epochs[partition] = place or (UNREAD, None)
        return same_topic

    def offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        """As reached here in the partitions that are held, and as stored in the others."""
        others = set(partitions) - self.reached.keys()
        positions = self._store.positions() if others else {}
        places = {partition: self._place(partition, positions) for partition in others}
        return self.reached | {p: place.offset if place else UNREAD for p, place in places.items()}

    def add(self, events: Events, places: Mapping[int, LogPosition], messages: int) -> None:
        """Record that `events` are all there is up to these places."""
        moved = {p: place for p, place in places.items() if place.offset > self.reached[p]}
        if moved and not self._moved:
            self._began = time.monotonic()
        if events.size:
            self._blocks.append(events._replace(bad_rows=()))
            columns = events.keys, events.ids, events.weights, events.times
            self.pending_bytes += sum(column.nbytes for column in columns if column is not None)
        self.pending_messages += messages
        for partition, place in moved.items():
            self.reached[partition], self.epochs[partition] = place
        self._moved.update(moved)

    @property
    def seconds_pending(self) -> float | None:
        return time.monotonic() - self._began if self._moved else None

    def commit(self) -> dict[int, int]:
        """Return the offsets that moved. If another writer moved one first, nothing is applied."""
        moved = {partition: self.reached[partition] for partition in self._moved}
        if not moved:
            return moved
        # The batch decides, under the write lock. Asking first spares the work, and the rejects
        # file the lines, of a batch that is already lost.
        expected = {name: value for p in moved for name, value in self._stored[p].items()}
        found = self._store.positions()
        if any(found.get(name) != value for name, value in expected.items()):
            raise PositionConflictError("another consumer has moved an offset")
        written = {partition: self._positions(partition) for partition in moved}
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
        self._clear()
        return moved

    def _clear(self) -> None:
        self._blocks: list[Events] = []
        self._moved: set[int] = set()
        self._began = 0.0
        self.pending_messages = self.pending_bytes = 0

    def _place(self, partition: int, positions: Mapping[str, Any]) -> LogPosition | None:
        """None if it is in another topic of the same name."""
        offset, topic_id, led = map(positions.get, self._names(partition))
        if not isinstance(offset, int | None):
            raise StoreError(f"the position {self._names(partition)[0]!r} is not an offset")
        if topic_id and self.topic_id and topic_id != self.topic_id:
            return None
        # A merge, or a release that knows no epochs, may have moved the offset alone.
        epoch = led.get("epoch") if isinstance(led, dict) and led.get("offset") == offset else None
        return LogPosition(UNREAD if offset is None else offset, epoch)

    def _positions(self, partition: int) -> dict[str, Any]:
        offset_name, id_name, epoch_name = self._names(partition)
        offset, epoch = self.reached[partition], self.epochs[partition]
        return {
            offset_name: offset,
            id_name: self.topic_id or self._stored[partition][id_name],
            epoch_name: None if epoch is None else {"offset": offset, "epoch": epoch},
        }

    def _names(self, partition: int) -> tuple[str, str, str]:
        # An id for each partition: shards that share a position count as having read the same data.
        name = f"{self._topic}/{partition}"
        return name, f"{name}/topic-id", f"{name}/leader-epoch"


# What a consumer reports about itself.


# A topic full of bad messages must not flood the log.
_MOST_SKIPS_NAMED = 20


class _ProgressFields(NamedTuple):
    events: int
    skipped: int
    """Bad messages."""
    repeated: int
    """Events whose element was known to be under their key already."""
    seconds: float
    rate: float
    """Messages a second: since the report before, or over the whole run in the final one."""
    lag: int | None
    """Offsets not yet read in `partitions`; None until the brokers have told their ends."""
    partitions: tuple[int, ...]
    """Those that the consumer holds."""


class Progress(_ProgressFields):
    """The counts are of what this run has committed."""

    # Not one of the tuple's fields, since programs unpack those.
    late: int = 0
    """Those of the events that were too old for the store's window, and left out."""
    # Keys that the window let go, for the command's closing line.
    _expired: int = 0


class ProgressReporter:
    def __init__(
        self,
        ledger: OffsetLedger,
        notify: Notify,
        on_progress: Callable[[Progress], None] | None,
        every: float,
    ) -> None:
        self._ledger, self._notify = ledger, notify
        self._on_progress, self._every = on_progress, every
        self._began = self._reported_at = time.monotonic()
        self._reported_messages = self._skips = 0
        self.conclude(lag=None)

    def note_skipped(self, message: str) -> None:
        self._skips += 1
        if self._skips <= _MOST_SKIPS_NAMED:
            self._notify(message)
        elif self._skips == _MOST_SKIPS_NAMED + 1:
            self._notify("skipping more bad messages without naming each; --rejects keeps them all")

    def report_if_due(self, lag: Callable[[], int | None]) -> None:
        now = time.monotonic()
        if now - self._reported_at < self._every:
            return
        messages = self._messages()
        rate = max(messages - self._reported_messages, 0) / (now - self._reported_at)
        self._reported_at, self._reported_messages, self._skips = now, messages, 0
        if self._on_progress is not None:
            self._on_progress(self._progress(rate, lag()))

    def conclude(self, lag: int | None) -> None:
        seconds = time.monotonic() - self._began
        self.final = self._progress(self._messages() / seconds if seconds else 0.0, lag)

    def _messages(self) -> int:
        return self._ledger.events + self._ledger.skipped + self._ledger.pending_messages

    def _progress(self, rate: float, lag: int | None) -> Progress:
        ledger, seconds = self._ledger, time.monotonic() - self._began
        partitions = tuple(sorted(ledger.reached))
        progress = Progress(
            ledger.events, ledger.skipped, ledger.repeated, seconds, rate, lag, partitions
        )
        progress.late, progress._expired = ledger.late, ledger.expired
        return progress
