"""One connection's worth of reading. Whatever casts doubt on its place in a partition ends it.

The next session starts from the stored offsets, just as a consumer does after a crash.
"""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from bmhstream.connectors.kafka.cluster import Cluster
from bmhstream.connectors.kafka.decoding import Decoder, as_reject
from bmhstream.connectors.kafka.errors import BrokerError, RetentionGapError
from bmhstream.connectors.kafka.ledger import UNREAD, Ledger
from bmhstream.errors import InputError, PositionConflictError
from bmhstream.events.options import Notify
from bmhstream.events.rows import Events

_MOST_MESSAGES_A_POLL = 20_000
_POLL_SECONDS = 0.1
_CLOSE_SECONDS = 3
_PASSING_ERRORS = (KafkaError._MAX_POLL_EXCEEDED, KafkaError._TRANSPORT)
_OFFSET_ERRORS = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)


class Rules(NamedTuple):
    decoder: Decoder
    batch_size: int
    commit_every: float
    accept_gaps: bool
    # Whether to tell the group each committed offset, for tools that watch a group's lag.
    has_group: bool


class _Polled(NamedTuple):
    messages: list[Message]
    reached: dict[int, int]
    error: KafkaError | None


class Session:
    def __init__(
        self, cluster: Cluster, ledger: Ledger, rules: Rules, notify: Notify, on_skip: Notify
    ) -> None:
        self._cluster, self._ledger, self._rules = cluster, ledger, rules
        self._notify, self._on_skip = notify, on_skip
        self._consumer = cluster.consumer()
        # For each partition, the end that it had when this session first heard of it.
        self._ends: dict[int, int] = {}
        self._assigned = self._lost_in_this_poll = False
        self.is_over = False
        self.seconds_silent = 0.0

    def read(self, partitions: Sequence[int] | None) -> None:
        """Begin on these partitions, or with None on those that the group hands out."""
        if partitions is None:
            self._consumer.subscribe(
                [self._cluster.topic], self._on_assign, self._on_revoke, self._on_lost
            )
        else:
            self._consumer.assign(self._taken_up(partitions))

    def poll(self) -> None:
        room = self._rules.batch_size - self._ledger.pending_messages
        self._lost_in_this_poll = False
        messages = self._consumer.consume(min(room, _MOST_MESSAGES_A_POLL), _POLL_SECONDS)
        if self.is_over:
            return
        is_silent = self._assigned and not messages
        self.seconds_silent = self.seconds_silent + _POLL_SECONDS if is_silent else 0.0
        polled = self._sifted(messages)
        self._add(polled)
        if polled.error is not None:
            self.commit()
            self._handle(polled.error)
            return
        self._learn_ends()
        waited = self._ledger.seconds_pending
        if self._ledger.pending_messages >= self._rules.batch_size or (
            waited is not None and waited >= self._rules.commit_every
        ):
            self.commit()

    def commit(self) -> None:
        try:
            moved = self._ledger.commit()
        except PositionConflictError:
            self._notify("another consumer has committed these messages; going on after them")
            self._abandon()
            return
        if moved and self._rules.has_group:
            offsets = [TopicPartition(self._cluster.topic, *place) for place in moved.items()]
            with suppress(KafkaException):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def close(self) -> None:
        self._abandon()
        # Taking leave of a group is a courtesy, for which a dead broker must not hold us.
        leaving = threading.Thread(target=self._consumer.close, daemon=True)
        leaving.start()
        leaving.join(min(_CLOSE_SECONDS, self._cluster.timeout))

    @property
    def is_at_end(self) -> bool:
        reached = self._ledger.reached
        return self._assigned and all(
            partition in self._ends and offset >= self._ends[partition]
            for partition, offset in reached.items()
        )

    def lag(self) -> int | None:
        lag = 0
        for partition, offset in self._ledger.reached.items():
            low, high = self._known_range(partition)
            if high < 0:
                return None
            lag += max(high - max(offset, low, 0), 0)
        return lag if self._assigned else None

    def _abandon(self) -> None:
        self._ledger.release_all()
        self._assigned, self.is_over = False, True

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if self._lost_in_this_poll:
            # The poll may hold messages that come after the ones just dropped.
            self._abandon()
        starts = [] if self.is_over else self._taken_up([each.partition for each in partitions])
        if self._cluster.rebalances_incrementally:
            consumer.incremental_assign(starts)
        else:
            consumer.assign(starts)

    def _on_revoke(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        if not self.is_over:
            self.commit()
            self._ledger.release(each.partition for each in partitions)
            self._assigned = False

    def _on_lost(self, _: Consumer, _partitions: list[TopicPartition]) -> None:
        if not self.is_over:
            self._notify("the group has taken this consumer's partitions away; joining again")
            self._ledger.release_all()
            self._assigned, self._lost_in_this_poll = False, True

    def _taken_up(self, partitions: Sequence[int]) -> list[TopicPartition]:
        topic = self._cluster.topic
        if not self._ledger.take_up(partitions):
            self._face_gap(
                f"the store's offsets belong to another topic named {topic!r}: it was deleted and "
                "created again, or this is another cluster",
                "the start of this one",
            )
        self._assigned = True
        starts = ((partition, self._ledger.reached[partition]) for partition in partitions)
        return [TopicPartition(topic, p, OFFSET_BEGINNING if o == UNREAD else o) for p, o in starts]

    def _sifted(self, messages: list[Any]) -> _Polled:
        """The new messages before the first error.

        A rebalance inside a poll can leave messages of a partition that is gone, or some twice.
        """
        reached = dict(self._ledger.reached)
        fresh = []
        for message in messages:
            partition, offset = message.partition(), message.offset()
            if (error := message.error()) is None:
                if partition in reached and offset >= reached[partition]:
                    reached[partition] = offset + 1
                    fresh.append(message)
            elif error.code() == KafkaError._PARTITION_EOF:
                # The end may lie past the last message, after a transaction's marker.
                if partition in reached:
                    reached[partition] = max(reached[partition], offset)
                    self._ends[partition] = min(self._ends.get(partition, offset), offset)
            elif error.code() in _PASSING_ERRORS:
                self._cluster.complain(error)
            else:
                return _Polled(fresh, reached, error)
        return _Polled(fresh, reached, None)

    def _add(self, polled: _Polled) -> None:
        decoder, policy = self._rules.decoder, self._ledger.policy
        events = decoder.events(polled.messages)
        for earlier, bad_row in enumerate(events.bad_rows):
            index = bad_row.events_before + earlier
            row = decoder.explained(bad_row, polled.messages[index])
            if not policy.skips:
                self._commit_only(events.part(0, index), polled.messages[:index])
                raise InputError(f"{row}. To go past such messages, pass --on-error skip")
            self._on_skip(f"skipping {row}")
            policy.handle([as_reject(row, polled.messages[index])])
        self._ledger.add(events, polled.reached, len(polled.messages))

    def _commit_only(self, events: Events, messages: list[Any]) -> None:
        reached = {message.partition(): message.offset() + 1 for message in messages}
        self._ledger.add(events, reached, len(messages))
        self.commit()

    def _learn_ends(self) -> None:
        """From the answers to fetches, which cost no further request."""
        for partition in self._ledger.reached.keys() - self._ends.keys():
            high = self._known_range(partition)[1]
            if high >= 0:
                self._require_within(partition, high)
                self._ends[partition] = high

    def _handle(self, error: KafkaError) -> None:
        if error.code() not in _OFFSET_ERRORS:
            raise self._cluster.failure(error)
        if self.is_over:
            return
        topic, oldest = self._cluster.topic, {}
        ranges = {partition: self._asked_range(partition) for partition in self._ledger.reached}
        for partition, (low, _) in ranges.items():
            offset = self._ledger.reached[partition]
            if UNREAD < offset < low:
                self._face_gap(
                    f"{topic}, partition {partition}: offsets {offset} to {low - 1} were deleted "
                    "by retention before they were read",
                    f"offset {low}",
                )
                oldest[partition] = low
        if not oldest:
            for partition, (_, high) in ranges.items():
                self._require_within(partition, high)
            raise self._cluster.failure(error)
        self._ledger.add(Events.none(), oldest, 0)
        self.commit()
        self._abandon()

    def _face_gap(self, gap: str, restart: str) -> None:
        if not self._rules.accept_gaps:
            raise RetentionGapError(f"{gap}. To go on from {restart}, pass --accept-gaps")
        self._notify(f"{gap}; going on from {restart}")

    def _require_within(self, partition: int, high: int) -> None:
        if (offset := self._ledger.reached[partition]) > high:
            raise BrokerError(
                f"{self._cluster.topic}, partition {partition}: the store is at offset {offset}, "
                f"but the partition ends at {high}, so it was cut back or replaced. "
                "Start a new store"
            )

    def _known_range(self, partition: int) -> tuple[int, int]:
        """Negative where no fetch has told it yet."""
        place = TopicPartition(self._cluster.topic, partition)
        return self._consumer.get_watermark_offsets(place, cached=True)

    def _asked_range(self, partition: int) -> tuple[int, int]:
        place = TopicPartition(self._cluster.topic, partition)
        return self._consumer.get_watermark_offsets(place, timeout=self._cluster.timeout)
