"""Polls a topic through one Kafka client, decodes the messages, and decides when to commit.

Anything that makes the client's position in a partition doubtful ends the session. The next
session starts from the stored offsets, just as a consumer does after a crash.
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
from bmhstream.connectors.kafka.message_decoding import MessageDecoder
from bmhstream.connectors.kafka.progress import UNREAD, LogPosition, OffsetLedger
from bmhstream.errors import InputError, PositionConflictError
from bmhstream.ingest.options import CommitOptions
from bmhstream.readers.events import Events
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit
from bmhstream.readers.options import Notify, silently

POLL_SECONDS = 0.1
_MAX_POLL_MESSAGES = 20_000
_CLOSE_SECONDS = 3
_OFFSET_RESETS = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)


class SessionOptions(NamedTuple):
    decoder: MessageDecoder
    limits: "CommitLimits"
    accept_gaps: bool
    # Whether to send each committed offset to the group too, for tools that watch a group's lag.
    has_group: bool
    # None means all partitions, or those that the group assigns.
    partitions: list[int] | None
    # These two hold state, so each run sets new ones.
    jump_limit: JumpLimit | None = None
    notify_once: Notify = silently


class Session:
    """Reads messages into the ledger through one Kafka client, until `is_over` or `close`."""

    def __init__(
        self,
        cluster: Cluster,
        ledger: OffsetLedger,
        options: SessionOptions,
        notify: Notify,
        on_skip: Notify,
    ) -> None:
        self._cluster, self._ledger, self._options = cluster, ledger, options
        self._notify, self._on_skip = notify, on_skip
        self._consumer, self._limits = cluster.new_consumer(), options.limits.usual
        self.gaps = LogGaps(cluster, ledger, options.accept_gaps, notify)
        # For each partition that has answered in this session: its end offset at the first answer.
        self.first_ends: dict[int, int] = {}
        # The partitions that have no more messages to give for now.
        self.drained: set[int] = set()
        # The partitions whose leader has yet to be asked whether its log holds what the store read.
        self._unverified: set[int] = set()
        self.is_assigned = self.is_over = self._lost_in_this_poll = False

    def start(self, partitions: Sequence[int] | None) -> None:
        """Start to read these partitions. With None, join the group and let it assign them."""
        if partitions is None:
            self._consumer.subscribe(
                [self._cluster.topic], self._on_assign, self._on_revoke, self._on_lost
            )
            return
        # A client that knows no leader yet would pause for half a second before it starts.
        with suppress(KafkaException):
            self._consumer.list_topics(self._cluster.topic, timeout=0.5)
        self._consumer.assign(self._acquire(partitions))

    def poll(self) -> None:
        """Read the messages that are ready, and commit if a limit is reached."""
        self._verify_epochs()
        room = self._limits.batch_size - self._ledger.pending_messages
        self._lost_in_this_poll = False
        messages = self._consumer.consume(min(room, _MAX_POLL_MESSAGES), POLL_SECONDS)
        self._cluster.client_errors.require_login()
        if self.is_over:
            return
        offsets = {p: at for p, at in self._ledger.offsets.items() if p not in self._unverified}
        polled = classify_messages(messages, offsets, self._tolerates)
        if polled.reached or polled.failed is not None:
            self._process(polled)
        silent = self._ledger.offsets.keys() - self.first_ends.keys()
        self.gaps.watch_ends({partition: self._watermarks(partition)[1] for partition in silent})
        self._commit_if_due()

    def commit(self) -> None:
        """Commit the pending events. If another consumer was first, drop them and end."""
        try:
            moved = self._ledger.commit()
        except PositionConflictError:
            self._notify("another consumer has committed these messages; going on after them")
            self._abandon()
            return
        if moved and self._options.has_group:
            offsets = [TopicPartition(self._cluster.topic, *pair) for pair in moved.items()]
            with suppress(KafkaException):
                self._consumer.commit(offsets=offsets, asynchronous=True)

    def close(self) -> None:
        """Drop the pending events, and close the client."""
        self._abandon()
        # Leaving the group is only a courtesy, so a dead broker must not make it block.
        leaving = threading.Thread(target=self._consumer.close, daemon=True)
        leaving.start()
        leaving.join(min(_CLOSE_SECONDS, self._cluster.timeout))

    def lag(self) -> int | None:
        """Return the number of unread offsets in the partitions held, or None if not yet known."""
        lags = self._known_lags()
        is_known = self.is_assigned and len(lags) == len(self._ledger.offsets)
        return sum(lags.values()) if is_known else None

    def _known_lags(self) -> dict[int, int]:
        lags = {}
        for partition, offset in self._ledger.offsets.items():
            low, high = self._watermarks(partition)
            if high >= 0:
                lags[partition] = max(high - max(offset, low, 0), 0)
        return lags

    def _watermarks(self, partition: int) -> tuple[int, int]:
        """Return a partition's start and end offsets as last fetched; negative before a fetch."""
        asked = TopicPartition(self._cluster.topic, partition)
        return self._consumer.get_watermark_offsets(asked, cached=True)

    def _commit_if_due(self) -> None:
        if (waited := self._ledger.seconds_pending) is None:
            return
        # The lag of a drained partition is behind an open transaction, and not worth waiting for.
        waiting = sum(lag for p, lag in self._known_lags().items() if p not in self.drained)
        self._limits = self._options.limits.current(waiting, self._ledger.pending_bytes)
        is_full = self._ledger.pending_messages >= self._limits.batch_size
        if is_full or waited >= self._limits.commit_every:
            self.commit()

    def _commit_and_end(self) -> None:
        self.commit()
        self._abandon()

    def _abandon(self) -> None:
        """End the session, and drop the pending events."""
        if not self.is_over:
            self._ledger.release_all()
        self.is_assigned, self.is_over = False, True

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if self._lost_in_this_poll:
            # The poll may return messages that follow the ones which `_on_lost` has just dropped.
            self._abandon()
        starts = [] if self.is_over else self._acquire([each.partition for each in partitions])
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

    def _acquire(self, partitions: Sequence[int]) -> list[TopicPartition]:
        """Hold these partitions in the ledger, and return where the client is to start in each."""
        if not self._ledger.acquire(partitions):
            self.gaps.handle_replaced_topic()
        self.is_assigned = True
        self._unverified.update(p for p in partitions if self._ledger.epochs[p] is not None)
        return list(map(self._start_position, partitions))

    def _start_position(self, partition: int) -> TopicPartition:
        offset, epoch = self._ledger.offsets[partition], self._ledger.epochs[partition]
        return TopicPartition(
            self._cluster.topic,
            partition,
            OFFSET_BEGINNING if offset == UNREAD else offset,
            leader_epoch=-1 if epoch is None else epoch,
        )

    def _verify_epochs(self) -> None:
        """Seek to the stored positions, so that the client checks their epochs with the leaders.

        librdkafka skips that check on an assignment if it knows the leader already.
        """
        self._unverified &= self._ledger.offsets.keys()
        for partition in list(self._unverified):
            # A seek fails until the assignment has taken effect.
            with suppress(KafkaException):
                self._consumer.seek(self._start_position(partition))
                self._unverified.remove(partition)

    def _tolerates(self, error: KafkaError) -> bool:
        """Return whether reading can go on after an error, and warn of a transient one."""
        is_group_denied = is_caused_by(error, KafkaError.GROUP_AUTHORIZATION_FAILED)
        if is_group_denied and not self._options.has_group:
            return True  # librdkafka insists on a group and looks it up, though none is used
        if is_transient(error):
            self._cluster.client_errors.warn(error)
        return is_transient(error)

    def _process(self, polled: "PollResult") -> None:
        """Decode the messages of one poll, and add their events and offsets to the ledger."""
        # If the topic is created again, librdkafka reads on in the new one at the same offsets.
        # Only an id requested after the fetch proves that the messages are from the same topic.
        await_topic_id = self._ledger.topic_id and self._cluster.request_topic_id()
        # A skipped message is never read again, so no refusal of a time needs to be remembered.
        future = FutureTimeFilter(jump_limit=self._options.jump_limit)
        events = self._options.decoder.events(polled.messages, future, self._options.notify_once)
        if await_topic_id and await_topic_id() != self._ledger.topic_id:
            self._commit_and_end()
            return
        self._handle_bad_messages(polled.messages, events)
        reached = {p: self._with_epoch(p, position) for p, position in polled.reached.items()}
        self._ledger.add(events, reached, len(polled.messages))
        self.drained = (self.drained - reached.keys()) | polled.drained
        for partition in reached.keys() - self.first_ends.keys():
            self.first_ends[partition] = self._watermarks(partition)[1]
        if polled.failed is not None:
            self._handle_error(polled.failed.partition(), polled.failed.error())

    def _handle_bad_messages(self, messages: list[Any], events: Events) -> None:
        """Skip the bad messages, or commit all before the first and raise, as the policy says."""
        for earlier, row in enumerate(events.bad_rows):
            index = row.events_before + earlier
            if not self._ledger.policy.skips:
                before = classify_messages(messages[:index], self._ledger.offsets, is_transient)
                self._ledger.add(events.part(0, index), before.reached, index)
                self.commit()
                raise InputError(f"{row}. To go past such messages, pass --on-error skip")
            self._on_skip(f"skipping {row}")
            self._ledger.policy.handle([self._options.decoder.as_reject(row, messages[index])])

    def _with_epoch(self, partition: int, position: LogPosition) -> LogPosition:
        """Fill in the epoch of a position that follows a transaction marker.

        The marker may be of a later epoch than the last message, and only the client has seen it.
        """
        if position.epoch is None:
            (at,) = self._consumer.position([TopicPartition(self._cluster.topic, partition)])
            if at.offset == position.offset:
                return LogPosition(at.offset, at.leader_epoch)
        return position

    def _handle_error(self, partition: int, error: KafkaError) -> None:
        """Raise for an error in a poll. An offset reset may only end the session instead."""
        if error.code() not in _OFFSET_RESETS:
            raise self._cluster.client_errors.failure(error, partition)
        if partition in self._ledger.offsets:
            self._ledger.add(Events.empty(), self.gaps.handle_reset(partition, error), 0)
        self._commit_and_end()


class PollResult(NamedTuple):
    messages: list[Any]
    # The new position of each partition that gave a message or reported its end.
    reached: dict[int, LogPosition]
    # The partitions among those that have no more messages to give for now.
    drained: set[int]
    # The first message with an error that is not tolerated. All after it are left out.
    failed: Any | None


def classify_messages(
    messages: list[Any], offsets: Mapping[int, int], tolerates: Callable[[KafkaError], bool]
) -> PollResult:
    """Sort what one poll gave into new messages, ends of partitions and errors.

    A rebalance during the poll can leave messages that were read before, or that belong to a
    partition which is not in `offsets`. Both are dropped.
    """
    next_offsets, fresh, failed = dict(offsets), [], None
    last: dict[int, Any] = {}
    ends: dict[int, int] = {}
    for message in messages:
        partition, offset = message.partition(), message.offset()
        if (error := message.error()) is None:
            if partition in next_offsets and offset >= next_offsets[partition]:
                next_offsets[partition] = offset + 1
                last[partition] = message
                fresh.append(message)
        elif error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last message, after a transaction marker.
            if partition in next_offsets and offset >= next_offsets[partition]:
                next_offsets[partition] = ends[partition] = offset
        elif not tolerates(error):
            failed = message
            break
    reached = {partition: LogPosition(end, None) for partition, end in ends.items()}
    for partition, message in last.items():
        if message.offset() + 1 == next_offsets[partition]:
            reached[partition] = LogPosition(next_offsets[partition], message.leader_epoch())
    drained = {partition for partition, end in ends.items() if end == next_offsets[partition]}
    return PollResult(fresh, reached, drained, failed)


# When to commit


class _DefaultSize(int):
    """Marks the default batch size, which a backlog may raise. A size that is given holds."""


class _DefaultSeconds(float):
    """Marks the default commit interval in the same way."""


BATCH_SIZE, COMMIT_EVERY = _DefaultSize(1_000_000), _DefaultSeconds(1)
# A consumer has a backlog while at least this many messages wait for it.
_BACKLOG_MESSAGES = 20_000
_BACKLOG_LIMITS = CommitOptions(batch_size=4_000_000, commit_every=15.0)
_BACKLOG_MAX_BYTES = 128 << 20


class CommitLimits:
    """How many messages a consumer gathers for one commit, and for how long.

    A commit's cost depends on the distinct keys that it touches, so a backlog is read fastest in
    a few large commits. The default limits therefore rise while there is a backlog.
    """

    def __init__(self, batch_size: int, commit_every: float) -> None:
        self.usual = CommitOptions(batch_size, commit_every)
        self._for_backlog = CommitOptions(
            (_BACKLOG_LIMITS if batch_size is BATCH_SIZE else self.usual).batch_size,
            (_BACKLOG_LIMITS if commit_every is COMMIT_EVERY else self.usual).commit_every,
        )

    def current(self, waiting_messages: int, pending_bytes: int) -> CommitOptions:
        gathers = waiting_messages >= _BACKLOG_MESSAGES and pending_bytes < _BACKLOG_MAX_BYTES
        return self._for_backlog if gathers else self.usual


# Offsets that no longer fit the log

# A new leader's end offset can lag until its slow followers are dropped: replica.lag.time.max.ms.
_LONGEST_LAG_SECONDS = 30
_END_OF_EPOCH = re.compile(r"broker end offset is (\d+)")


class LogGaps:
    """Handles stored offsets that do not fit the brokers' log.

    Messages lost to retention or with a replaced topic are a gap, which the user may accept. A
    log that was truncated below a stored offset is always an error.
    """

    def __init__(
        self, cluster: Cluster, ledger: OffsetLedger, accept_gaps: bool, notify: Notify
    ) -> None:
        self._cluster, self._ledger = cluster, ledger
        self._accept_gaps, self._notify = accept_gaps, notify
        # For each partition that ends before the store's offset: its end, and when this was seen.
        self._too_short: dict[int, tuple[int, float]] = {}

    def handle_replaced_topic(self) -> None:
        self._handle_gap(
            f"the store's offsets belong to another topic named {self._cluster.topic!r}: it was "
            "deleted and created again, or this is another cluster",
            "the start of this one",
        )

    def handle_reset(self, partition: int, error: KafkaError) -> dict[int, LogPosition]:
        """Find out why the client lost its position. Raise, or return any positions to skip to."""
        offsets = self._ledger.offsets
        if is_caused_by(error, KafkaError._LOG_TRUNCATION):
            end = _END_OF_EPOCH.search(error.str())
            where = f"from offset {end[1]} on" if end else "before that"
            raise self._truncated(partition, f"the partition has lost what it held {where}")
        skip_to = {}
        for each, start in self._cluster.start_offsets(offsets).items():
            if UNREAD < offsets[each] < start:
                self._handle_gap(
                    f"{self._cluster.topic}, partition {each}: offsets {offsets[each]} to "
                    f"{start - 1} were deleted by retention before they were read",
                    f"offset {start}",
                )
                skip_to[each] = LogPosition(start, None)
        if partition not in skip_to and offsets[partition] != UNREAD:
            self._require_within(partition, self._cluster.end_offsets([partition])[partition])
            # The log has grown again since. Only an epoch could show that it has the same messages.
            if self._ledger.epochs[partition] is None:
                raise self._truncated(partition, "the partition has ended before that for a while")
        if not skip_to:
            self._cluster.client_errors.warn(error)
        return skip_to

    def watch_ends(self, ends: dict[int, int]) -> None:
        """Track the end offsets of silent partitions, and raise if one stays below the store's.

        Some brokers answer a fetch past the end of the log without an error.
        """
        too_short = {}
        for partition, end in ends.items():
            if 0 <= end < self._ledger.offsets[partition]:
                if partition not in self._too_short:
                    self._notify(
                        f"{self._describe_offset(partition)}, but the partition ends at {end}; "
                        "waiting, since a new leader's end may lag"
                    )
                _, since = self._too_short.get(partition, (end, time.monotonic()))
                too_short[partition] = end, since
        self._too_short = too_short
        self.require_caught_up(max(self._cluster.timeout, _LONGEST_LAG_SECONDS))

    def require_caught_up(self, seconds: float) -> None:
        """Raise if a partition has ended before the store's offset for `seconds` or longer."""
        for partition, (end, since) in self._too_short.items():
            if time.monotonic() - since >= seconds:
                listed_end = self._cluster.end_offsets([partition])[partition]
                self._require_within(partition, max(end, listed_end))

    def _require_within(self, partition: int, end: int) -> None:
        if self._ledger.offsets[partition] > end:
            raise self._truncated(partition, f"the partition ends at {end}")

    def _truncated(self, partition: int, evidence: str) -> BrokerError:
        return BrokerError(
            f"{self._describe_offset(partition)}, but {evidence}, so it was cut back or replaced. "
            "Start a new store"
        )

    def _describe_offset(self, partition: int) -> str:
        offset = self._ledger.offsets[partition]
        return f"{self._cluster.topic}, partition {partition}: the store is at offset {offset}"

    def _handle_gap(self, gap: str, restart: str) -> None:
        if not self._accept_gaps:
            raise RetentionGapError(f"{gap}. To go on from {restart}, pass --accept-gaps")
        self._notify(f"{gap}; going on from {restart}")
