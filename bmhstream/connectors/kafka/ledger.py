"""The events read since the last commit, and the offsets that are committed with them."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from bmhstream.errors import PositionConflictError, StoreError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.grid_losses import GridLosses
from bmhstream.events.options import Notify
from bmhstream.events.rows import Events
from bmhstream.store import SketchStore

# Stands for the offset of a partition that the store has never read.
UNREAD = -1


class Ledger:
    """Offsets here are those of the next message, as in Kafka."""

    def __init__(
        self,
        store: SketchStore,
        topic: str,
        topic_id: str | None,
        policy: BadRowPolicy,
        notify: Notify,
    ) -> None:
        self._store, self._topic, self._topic_id = store, topic, topic_id
        self.policy, self._notify = policy, notify
        self._losses: GridLosses | None = GridLosses(store._params)
        # What has been committed.
        self.events = self.skipped = self.repeated = 0
        self.release_all()

    def release_all(self) -> None:
        """Give up every partition, and with them all that is not committed."""
        # For each partition, its positions as the store had them when the pending events began.
        self._stored: dict[int, dict[str, Any]] = {}
        self.reached: dict[int, int] = {}
        self.policy.forget()
        self._clear()

    def release(self, partitions: Iterable[int]) -> None:
        """Only right after a commit."""
        for partition in partitions:
            self._stored.pop(partition, None)
            self.reached.pop(partition, None)

    def take_up(self, partitions: Iterable[int]) -> bool:
        """Go on from the stored offsets, and tell whether all were of this very topic.

        A partition whose offset is of another topic of the same name counts as unread.
        """
        positions = self._store.positions()
        same_topic = True
        for partition in partitions:
            stored = {name: positions.get(name) for name in self._names(partition)}
            offset, topic_id = stored.values()
            if not isinstance(offset, int | None):
                raise StoreError(f"the position {self._names(partition)[0]!r} is not an offset")
            if topic_id and self._topic_id and topic_id != self._topic_id:
                same_topic, offset = False, None
            self._stored[partition] = stored
            self.reached[partition] = UNREAD if offset is None else offset
        return same_topic

    def add(self, events: Events, reached: Mapping[int, int], messages: int) -> None:
        """Record that `events` are all there is up to the offsets `reached`."""
        moved = {p: offset for p, offset in reached.items() if offset > self.reached[p]}
        if moved and not self._moved:
            self._began = time.monotonic()
        if events.size:
            self._blocks.append(events)
        self.pending_messages += messages
        self.reached.update(moved)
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
        with self._store.batch() as batch:
            for positions in written.values():
                for name, value in positions.items():
                    batch.expect_position(name, expected[name])
                    batch.set_position(name, value)
            for events in self._blocks:
                batch.update(events.keys, events.ids, events.weights)
        self._stored.update(written)
        self.repeated += batch.repeated
        self.skipped += self.pending_messages - sum(events.size for events in self._blocks)
        for events in self._blocks:
            self._count(events)
        self._clear()
        return moved

    def _count(self, events: Events) -> None:
        self.events += events.size
        if self._losses is not None:
            self._losses.count(events.weights)
            if message := self._losses.message():
                self._notify(message)
                self._losses = None

    def _clear(self) -> None:
        self._blocks: list[Events] = []
        self._moved: set[int] = set()
        self._began = 0.0
        self.pending_messages = 0

    def _positions(self, partition: int) -> dict[str, Any]:
        offset_name, id_name = self._names(partition)
        topic_id = self._topic_id or self._stored[partition][id_name]
        return {offset_name: self.reached[partition], id_name: topic_id}

    def _names(self, partition: int) -> tuple[str, str]:
        # An id for each partition: shards that share a position count as having read the same data.
        return f"{self._topic}/{partition}", f"{self._topic}/{partition}/topic-id"
