"""How much a consumer gathers for one commit.

A commit costs by the distinct keys that it touches, so a backlog goes fastest in few large ones.
"""

import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from bmhstream.connectors.kafka.cluster import Cluster, is_caused_by, is_transient
from bmhstream.connectors.kafka.errors import BrokerError, RetentionGapError
from bmhstream.connectors.kafka.message_decoding import MessageDecoder, as_reject
from bmhstream.connectors.kafka.progress import UNREAD, LogPosition, OffsetLedger
from bmhstream.errors import InputError, ParameterError, PositionConflictError
from bmhstream.params import checked_integer
from bmhstream.readers.events import Events
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit
from bmhstream.readers.options import Notify, silently


# Their types tell the defaults from the same numbers given by the user, which always hold.
class _DefaultSize(int): ...


class _DefaultSeconds(float): ...


BATCH_SIZE, COMMIT_EVERY = _DefaultSize(1_000_000), _DefaultSeconds(1)
# A consumer is behind while this many messages wait for it.
BACKLOG = 20_000
_MOST_BYTES_BEHIND = 128 << 20


class Limits(NamedTuple):
    messages: int
    seconds: float


_DEFAULTS_BEHIND = Limits(4_000_000, 15.0)


class CommitLimits:
    def __init__(self, batch_size: int, commit_every: float) -> None:
        if not commit_every >= 0:
            raise ParameterError(f"commit_every must be 0 seconds or more, not {commit_every}")
        self.usual = Limits(checked_integer("batch_size", batch_size, 1, 2**63), commit_every)
        self._behind = Limits(
            (_DEFAULTS_BEHIND if batch_size is BATCH_SIZE else self.usual).messages,
            (_DEFAULTS_BEHIND if commit_every is COMMIT_EVERY else self.usual).seconds,
        )

    def at(self, waiting_messages: int, pending_bytes: int) -> Limits:
        gathers = waiting_messages >= BACKLOG and pending_bytes < _MOST_BYTES_BEHIND
        return self._behind if gathers else self.usual


# Sorts what one poll gave into new messages, ends of partitions and errors.


class PollResult(NamedTuple):
    messages: list[Any]
    # Where each partition that gave something stands afterwards.
    places: dict[int, LogPosition]
    # Those of them that have no more to give for now.
    drained: set[int]
    # The message of the first error that cannot be passed over. What follows it is left out.
    failed: Any | None


def classify_messages(
    messages: list[Any], offsets: Mapping[int, int], pass_over: Callable[[KafkaError], bool]
) -> PollResult:
    """A rebalance inside a poll can leave messages of a partition that is gone, or some twice."""
    reached, fresh, failed = dict(offsets), [], None
    last: dict[int, Any] = {}
    ends: dict[int, int] = {}
    for message in messages:
        partition, offset = message.partition(), message.offset()
        if (error := message.error()) is None:
            if partition in reached and offset >= reached[partition]:
                reached[partition] = offset + 1
                last[partition] = message
                fresh.append(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last message, after a transaction's marker.
            if partition in reached and offset >= reached[partition]:
                reached[partition] = ends[partition] = offset
        elif not pass_over(error):
            failed = message
            break
    places = {partition: LogPosition(end, None) for partition, end in ends.items()}
    for partition, message in last.items():
        if message.offset() + 1 == reached[partition]:
            places[partition] = LogPosition(reached[partition], message.leader_epoch())
    return PollResult(fresh, places, {p for p, end in ends.items() if end == reached[p]}, failed)


# What to do where the store's offsets no longer fit the brokers' log.


# A new leader's end can lag until its slow followers are dropped: replica.lag.time.max.ms.
LONGEST_LAG_SECONDS = 30
_END_OF_EPOCH = re.compile(r"broker end offset is (\d+)")


class LogGaps:
    def __init__(
        self, cluster: Cluster, ledger: OffsetLedger, accept: bool, notify: Notify
    ) -> None:
        self._cluster, self._ledger, self._accept, self._notify = cluster, ledger, accept, notify
        # For each partition that ends before our offset: its end, and since when it has been so.
        self._short: dict[int, tuple[int, float]] = {}

    def face_other_topic(self) -> None:
        self._face(
            f"the store's offsets belong to another topic named {self._cluster.topic!r}: it was "
            "deleted and created again, or this is another cluster",
            "the start of this one",
        )

    def face_reset(self, partition: int, error: KafkaError) -> dict[int, LogPosition]:
        """The client has given up its place. Raise, or return the places to skip to, if any."""
        reached = self._ledger.reached
        if is_caused_by(error, KafkaError._LOG_TRUNCATION):
            end = _END_OF_EPOCH.search(error.str())
            differs = f"from offset {end[1]} on" if end else "before that"
            raise self._cut_back(partition, f"the partition has lost what it held {differs}")
        oldest = {}
        for each, start in self._cluster.starts(reached).items():
            if UNREAD < reached[each] < start:
                self._face(
                    f"{self._cluster.topic}, partition {each}: offsets {reached[each]} to "
                    f"{start - 1} were deleted by retention before they were read",
                    f"offset {start}",
                )
                oldest[each] = LogPosition(start, None)
        if partition not in oldest and reached[partition] != UNREAD:
            self._require_within(partition, self._cluster.ends([partition])[partition])
            # The log has grown again since, and only an epoch could tell with what.
            if self._ledger.epochs[partition] is None:
                raise self._cut_back(partition, "the partition has ended before that for a while")
        if not oldest:
            self._cluster.client_errors.complain(error)
        return oldest

    def watch(self, ends: dict[int, int]) -> None:
        """Take the ends that fetches tell, without an error, of partitions that give nothing."""
        short = {}
        for partition, end in ends.items():
            if 0 <= end < self._ledger.reached[partition]:
                if partition not in self._short:
                    self._notify(
                        f"{self._place(partition)}, but the partition ends at {end}; "
                        "waiting, since a new leader's end may lag"
                    )
                short[partition] = end, self._short.get(partition, (end, time.monotonic()))[1]
        self._short = short
        self.require_caught_up(max(self._cluster.timeout, LONGEST_LAG_SECONDS))

    def require_caught_up(self, seconds: float) -> None:
        for partition, (end, since) in self._short.items():
            if time.monotonic() - since >= seconds:
                self._require_within(partition, max(end, *self._cluster.ends([partition]).values()))

    def _require_within(self, partition: int, end: int) -> None:
        if self._ledger.reached[partition] > end:
            raise self._cut_back(partition, f"the partition ends at {end}")

    def _cut_back(self, partition: int, sign: str) -> BrokerError:
        return BrokerError(
            f"{self._place(partition)}, but {sign}, so it was cut back or replaced. "
            "Start a new store"
        )

    def _place(self, partition: int) -> str:
        offset = self._ledger.reached[partition]
        return f"{self._cluster.topic}, partition {partition}: the store is at offset {offset}"

    def _face(self, gap: str, restart: str) -> None:
        if not self._accept:
            raise RetentionGapError(f"{gap}. To go on from {restart}, pass --accept-gaps")
        self._notify(f"{gap}; going on from {restart}")


# One connection's worth of reading. Whatever casts doubt on its place in a partition ends it.
#
# The next session starts from the stored offsets, just as a consumer does after a crash.


POLL_SECONDS = 0.1
_MOST_MESSAGES_A_POLL = 20_000
_CLOSE_SECONDS = 3
_RESETS = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)


class SessionOptions(NamedTuple):
    decoder: MessageDecoder
    limits: CommitLimits
    accept_gaps: bool
    # Whether to tell the group each committed offset, for tools that watch a group's lag.
    has_group: bool
    # None for all, or for those that the group hands out.
    partitions: list[int] | None
    # These two are made anew for each run.
    jump_limit: JumpLimit | None = None
    notify_once: Notify = silently


class Session:
    def __init__(
        self,
        cluster: Cluster,
        ledger: OffsetLedger,
        rules: SessionOptions,
        notify: Notify,
        on_skip: Notify,
    ) -> None:
        self._cluster, self._ledger, self._rules = cluster, ledger, rules
        self._notify, self._on_skip = notify, on_skip
        self._consumer, self._limits = cluster.consumer(), rules.limits.usual
        self.gaps = LogGaps(cluster, ledger, rules.accept_gaps, notify)
        # For each partition, the end that it had when it first gave this session something.
        self.first_ends: dict[int, int] = {}
        # The partitions that have given all that they can for now.
        self.drained: set[int] = set()
        # Those whose leader has yet to be asked whether its log holds what the store has read.
        self._unchecked: set[int] = set()
        self.is_assigned = self.is_over = self._lost_in_this_poll = False

    def read(self, partitions: Sequence[int] | None) -> None:
        """Begin on these partitions, or with None on those that the group hands out."""
        if partitions is None:
            self._consumer.subscribe(
                [self._cluster.topic], self._on_assign, self._on_revoke, self._on_lost
            )
            return
        # A client that knows no leader yet rests half a second before it looks for the start.
        with suppress(KafkaException):
            self._consumer.list_topics(self._cluster.topic, timeout=0.5)
        self._consumer.assign(self._taken_up(partitions))

    def poll(self) -> None:
        self._check_epochs()
        room = self._limits.messages - self._ledger.pending_messages
        self._lost_in_this_poll = False
        messages = self._consumer.consume(min(room, _MOST_MESSAGES_A_POLL), POLL_SECONDS)
        self._cluster.client_errors.require_login()
        if self.is_over:
            return
        offsets = {p: at for p, at in self._ledger.reached.items() if p not in self._unchecked}
        polled = classify_messages(messages, offsets, self._passes_over)
        if polled.places or polled.failed is not None:
            self._take(polled)
        silent = self._ledger.reached.keys() - self.first_ends.keys()
        self.gaps.watch({partition: self._known_range(partition)[1] for partition in silent})
        self._commit_if_due()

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

    def lag(self) -> int | None:
        lags = self._known_lags()
        is_known = self.is_assigned and len(lags) == len(self._ledger.reached)
        return sum(lags.values()) if is_known else None

    def _known_lags(self) -> dict[int, int]:
        lags = {}
        for partition, offset in self._ledger.reached.items():
            low, high = self._known_range(partition)
            if high >= 0:
                lags[partition] = max(high - max(offset, low, 0), 0)
        return lags

    def _commit_if_due(self) -> None:
        if (waited := self._ledger.seconds_pending) is None:
            return
        # What an open transaction holds back in a drained partition is not worth waiting for.
        waiting = sum(lag for p, lag in self._known_lags().items() if p not in self.drained)
        self._limits = self._rules.limits.at(waiting, self._ledger.pending_bytes)
        if self._ledger.pending_messages >= self._limits.messages or waited >= self._limits.seconds:
            self.commit()

    def _end(self) -> None:
        self.commit()
        self._abandon()

    def _abandon(self) -> None:
        if not self.is_over:
            self._ledger.release_all()
        self.is_assigned, self.is_over = False, True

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
            self.is_assigned &= self._cluster.rebalances_incrementally

    def _on_lost(self, _: Consumer, _partitions: list[TopicPartition]) -> None:
        if not self.is_over:
            self._notify("the group has taken this consumer's partitions away; joining again")
            self._ledger.release_all()
            self.is_assigned, self._lost_in_this_poll = False, True

    def _taken_up(self, partitions: Sequence[int]) -> list[TopicPartition]:
        if not self._ledger.take_up(partitions):
            self.gaps.face_other_topic()
        self.is_assigned = True
        self._unchecked.update(p for p in partitions if self._ledger.epochs[p] is not None)
        return list(map(self._start, partitions))

    def _start(self, partition: int) -> TopicPartition:
        offset, epoch = self._ledger.reached[partition], self._ledger.epochs[partition]
        return TopicPartition(
            self._cluster.topic,
            partition,
            OFFSET_BEGINNING if offset == UNREAD else offset,
            leader_epoch=-1 if epoch is None else epoch,
        )

    def _check_epochs(self) -> None:
        """librdkafka checks an epoch on a seek, but not on assigning a leader that it knows."""
        self._unchecked &= self._ledger.reached.keys()
        for partition in list(self._unchecked):
            # A seek fails until the assignment has taken effect.
            with suppress(KafkaException):
                self._consumer.seek(self._start(partition))
                self._unchecked.remove(partition)

    def _passes_over(self, error: KafkaError) -> bool:
        if not self._rules.has_group and is_caused_by(error, KafkaError.GROUP_AUTHORIZATION_FAILED):
            return True  # librdkafka insists on a group, and looks for it, though none is used
        if is_transient(error):
            self._cluster.client_errors.complain(error)
        return is_transient(error)

    def _take(self, polled: PollResult) -> None:
        # librdkafka reads on at the same offsets in a topic that was created again. Only an
        # answer from after the messages were fetched shows that they are of ours.
        topic_id = self._ledger.topic_id and self._cluster.ask_for_id()
        # An offset passes a bad message for good, so no refusal needs to be remembered.
        future = FutureTimeFilter(jump_limit=self._rules.jump_limit)
        events = self._rules.decoder.events(polled.messages, future, self._rules.notify_once)
        if topic_id and topic_id() != self._ledger.topic_id:
            self._end()
            return
        for earlier, row in enumerate(events.bad_rows):
            index = row.events_before + earlier
            if not self._ledger.policy.skips:
                before = classify_messages(
                    polled.messages[:index], self._ledger.reached, is_transient
                )
                self._ledger.add(events.part(0, index), before.places, index)
                self.commit()
                raise InputError(f"{row}. To go past such messages, pass --on-error skip")
            self._on_skip(f"skipping {row}")
            reject = as_reject(row, polled.messages[index], self._rules.decoder.uses_message_time)
            self._ledger.policy.handle([reject])
        places = {p: self._with_epoch(p, place) for p, place in polled.places.items()}
        self._ledger.add(events, places, len(polled.messages))
        self.drained = (self.drained - places.keys()) | polled.drained
        for partition in places.keys() - self.first_ends.keys():
            self.first_ends[partition] = self._known_range(partition)[1]
        if polled.failed is not None:
            self._handle(polled.failed.partition(), polled.failed.error())

    def _with_epoch(self, partition: int, place: LogPosition) -> LogPosition:
        """A marker may be of a later epoch than the last message. Only the client has seen it."""
        if place.epoch is None:
            (at,) = self._consumer.position([TopicPartition(self._cluster.topic, partition)])
            if at.offset == place.offset:
                return LogPosition(at.offset, at.leader_epoch)
        return place

    def _handle(self, partition: int, error: KafkaError) -> None:
        if error.code() not in _RESETS:
            raise self._cluster.client_errors.failure(error, partition)
        if partition in self._ledger.reached:
            self._ledger.add(Events.empty(), self.gaps.face_reset(partition, error), 0)
        self._end()

    def _known_range(self, partition: int) -> tuple[int, int]:
        """Negative until a fetch has told it."""
        place = TopicPartition(self._cluster.topic, partition)
        return self._consumer.get_watermark_offsets(place, cached=True)
