"""Follows a Kafka topic into a store.

`TopicConsumer` checks the options. Each call of `run` starts a series of sessions (session.py).
A session polls the topic, decodes the messages (message_decoding.py), and commits their events
together with the offsets (progress.py).
"""

import logging
import os
import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from functools import cache
from itertools import groupby
from typing import Any, Literal

from confluent_kafka import KafkaException

from bmhstream.columns import checked_key
from bmhstream.connectors.kafka.cluster import (
    FIXED_PROPERTIES,
    Cluster,
    RetryPolicy,
    TopicDescription,
)
from bmhstream.connectors.kafka.errors import (
    BrokerError,
    StoppedError,
    UnreachableError,
    VanishedTopicError,
)
from bmhstream.connectors.kafka.message_decoding import MessageDecoder
from bmhstream.connectors.kafka.progress import OffsetLedger, Progress, ProgressReporter
from bmhstream.connectors.kafka.schema_registry import open_registry
from bmhstream.connectors.kafka.session import (
    BATCH_SIZE,
    COMMIT_EVERY,
    POLL_SECONDS,
    CommitLimits,
    Session,
    SessionOptions,
)
from bmhstream.errors import ParameterError
from bmhstream.ingest.event_writer import checked_jump, jump_limit
from bmhstream.ingest.options import refuse_window_options
from bmhstream.params import checked_integer
from bmhstream.readers.bad_rows import BadRowPolicy, OnError
from bmhstream.readers.options import DecimalMark, Fields, Notify, require_choice
from bmhstream.store import SketchStore, internal
from bmhstream.store.windows.spans import Span

_TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_MAX_PARTITION = 2**31 - 1
_MAX_TIMEOUT_SECONDS = 3600


class TopicConsumer:
    """Adds each message of a Kafka topic to a store as one event, exactly once.

    Offsets are committed in the same transaction as the sketches, so a consumer may be killed,
    restarted, rebalanced or run beside another on one store. The options are those of
    `bmhstream consume`. `properties` go to librdkafka, and `on_notice` takes warnings, which
    otherwise go to the logger `bmhstream.kafka`. In a store with a window, an event's time is its
    message's timestamp, unless `time` names a field.
    """

    def __init__(
        self,
        brokers: str | Iterable[str],
        topic: str,
        *,
        key: str | None = None,
        element: str | None = None,
        weight: str | None = None,
        as_key: str | int | None = None,
        time: str | None = None,
        time_format: str | None = None,
        time_zone: str | None = None,
        max_jump: Span | None = None,
        message_key: bool = False,
        message_format: Literal["json", "msgpack"] = "json",
        schema_registry: str | None = None,
        decimal: DecimalMark | None = None,
        on_error: OnError | None = None,
        rejects: str | os.PathLike[str] | None = None,
        group: str | None = None,
        partitions: Iterable[int] | None = None,
        accept_gaps: bool = False,
        batch_size: int = BATCH_SIZE,
        commit_every: float = COMMIT_EVERY,
        timeout: float = 10.0,
        properties: Mapping[str, Any] | None = None,
        on_notice: Callable[[str], None] | None = None,
    ) -> None:
        brokers = brokers if isinstance(brokers, str) else ",".join(brokers)
        if not brokers.strip(", "):
            raise ParameterError("give at least one broker, as HOST:PORT")
        if not _TOPIC_NAME.fullmatch(topic):
            raise ParameterError(f"{topic!r} is no topic name: use letters, digits, '.', '_', '-'")
        if (key is not None) + (as_key is not None) + message_key > 1:
            raise ParameterError("give only one of --key, --as and --message-key")
        require_choice("message_format", message_format, "json", "msgpack")
        require_choice("decimal", decimal, "point", "comma", None)
        limits = CommitLimits(batch_size, commit_every)
        if not 0.1 <= timeout <= _MAX_TIMEOUT_SECONDS:
            raise ParameterError(f"timeout must be 0.1 to {_MAX_TIMEOUT_SECONDS} s, not {timeout}")

        log = logging.getLogger("bmhstream.kafka").warning
        self._notify = log if on_notice is None else on_notice
        settings = {**(properties or {}), **({} if group is None else {"group.id": group})}
        if settings.get("group.id") == "":
            raise ParameterError("the group's name must not be empty")
        for name, fixed in FIXED_PROPERTIES.items():
            if str(settings.get(name, fixed)).lower() != str(fixed).lower():
                self._notify(f"ignoring the property {name}, which bmhstream sets itself")
        as_key = None if as_key is None else checked_key(as_key)
        fields = Fields.from_arguments(locals())
        self._max_jump = checked_jump(max_jump)
        self._retry_policy = RetryPolicy(timeout)
        registry = open_registry(
            schema_registry, settings, fields, self._retry_policy, self._notify
        )
        self._options = SessionOptions(
            MessageDecoder(fields, message_key, message_format, decimal, registry),
            limits,
            accept_gaps,
            has_group="group.id" in settings,
            partitions=None if partitions is None else _checked_partitions(partitions),
        )
        self._policy = BadRowPolicy(on_error, rejects)
        self._cluster = Cluster(brokers, topic, settings, self._retry_policy, self._notify)

    def check(self) -> None:
        """Raise `BrokerError` unless the brokers answer and have the topic and the partitions."""
        with suppress(StoppedError):
            self._cluster.describe(self._options.partitions or ())

    def run(
        self,
        store: SketchStore,
        *,
        until_end: bool = False,
        on_progress: Callable[[Progress], None] | None = None,
        progress_every: float = 10.0,
    ) -> Progress:
        """Consume until `stop` is called, and return the final progress.

        With `until_end`, also stop once the messages that the topic has now are read. An error
        leaves the store at its last commit, from which the next run goes on.
        """
        if not progress_every > 0:
            raise ParameterError(f"progress_every must be above 0 seconds, not {progress_every}")
        internal.require_writable(store)
        decoder = self._options.decoder
        if store.window is None:
            refuse_window_options(decoder.fields.time, self._max_jump, store.path)
        uses_message_time = store.window is not None and decoder.fields.time is None
        options = self._options._replace(
            decoder=decoder._replace(uses_message_time=uses_message_time),
            jump_limit=jump_limit(self._max_jump, lambda: store),
            notify_once=cache(self._notify),
        )
        ledger = OffsetLedger(store, self._cluster.topic, self._policy, self._notify)
        reporter = ProgressReporter(ledger, self._notify, on_progress, progress_every)
        try:
            _TopicRun(self._cluster, ledger, options, reporter, self._notify, until_end).run()
        except KafkaException as error:
            raise self._cluster.client_errors.failure(error.args[0]) from None
        finally:
            self._retry_policy.is_stopping = False
        return reporter.final

    def stop(self) -> None:
        """Make `run` commit and return. Safe in a signal handler and from another thread."""
        self._retry_policy.is_stopping = True


def _checked_partitions(partitions: Iterable[int]) -> list[int]:
    numbers = {checked_integer("a partition", each, 0, _MAX_PARTITION) for each in partitions}
    if not numbers:
        raise ParameterError("partitions must name at least one partition")
    return sorted(numbers)


class _TopicRun:
    """One run of a consumer. It starts a new session whenever one ends or the topic changes."""

    def __init__(
        self,
        cluster: Cluster,
        ledger: OffsetLedger,
        options: SessionOptions,
        reporter: ProgressReporter,
        notify: Notify,
        until_end: bool,
    ) -> None:
        self._cluster, self._ledger, self._options = cluster, ledger, options
        self._reporter, self._notify, self._until_end = reporter, notify, until_end
        self._group_assigns = options.has_group and options.partitions is None
        self._ends: _EndOffsets | None = None
        self._partition_count = 0
        self._is_finished = False

    def run(self) -> None:
        with suppress(StoppedError):
            # Outside the loop, because brokers that are unreachable at the start are an error.
            topic: TopicDescription | None = self._describe_topic()
            while not (self._is_finished or self._cluster.retry_policy.is_stopping):
                try:
                    self._run_session(topic or self._describe_topic())
                except UnreachableError as error:
                    has_vanished = isinstance(error, VanishedTopicError)
                    if self._until_end or (has_vanished and not self._options.accept_gaps):
                        raise
                    self._notify(f"{error}; still trying")
                topic = None
        if self._until_end:
            self._report_unread()

    def _describe_topic(self) -> TopicDescription:
        """Describe the topic, with a notice of any new partitions that this consumer leaves out."""
        chosen = self._options.partitions
        topic = self._cluster.describe(chosen or ())
        known, self._partition_count = self._partition_count, len(topic.partitions)
        # Also said at the start, since the topic may have grown while no consumer was running.
        if chosen and (others := set(topic.partitions[known:]) - set(chosen)):
            self._notify(
                f"{self._cluster.topic!r} {'has grown to' if known else 'has'} "
                f"{len(topic.partitions)} partitions; --partitions leaves {_format_ranges(others)} "
                "to other consumers"
            )
        return topic

    def _run_session(self, topic: TopicDescription) -> None:
        cluster, ledger = self._cluster, self._ledger
        ledger.use_topic(topic.topic_id)
        partitions = self._options.partitions or topic.partitions
        if self._until_end and (self._ends is None or self._ends.topic_id != topic.topic_id):
            self._ends = _EndOffsets(cluster, ledger, partitions)
        on_skip = self._reporter.report_skipped
        with closing(Session(cluster, ledger, self._options, self._notify, on_skip)) as session:
            try:
                session.start(None if self._group_assigns else partitions)
                is_at_end = self._poll(session, topic)
            except (BrokerError, StoppedError):
                self._commit_final(session)
                raise
            self._commit_final(session)
            self._is_finished = is_at_end and not session.is_over

    def _commit_final(self, session: Session) -> None:
        session.commit()
        self._reporter.update_final(session.lag())

    def _poll(self, session: Session, topic: TopicDescription) -> bool:
        """Poll until the session should end. Return whether there is nothing more to wait for."""
        cluster, ends = self._cluster, self._ends
        next_check = time.monotonic() + cluster.timeout
        while not (session.is_over or cluster.retry_policy.is_stopping):
            session.poll()
            self._reporter.report_if_due(session.lag)
            if ends is not None and session.is_assigned:
                ends.update(session)
                if not ends.awaited:
                    return True
                if ends.seconds_stalled > cluster.timeout:
                    return self._handle_stall(session, ends.awaited)
                if ends.awaited.isdisjoint(self._ledger.offsets):
                    session.commit()  # the other members may be waiting for this one in turn
            if time.monotonic() >= next_check:
                latest, next_check = self._describe_topic(), time.monotonic() + cluster.timeout
                reads_all = not (self._group_assigns or self._options.partitions)
                if latest.topic_id != topic.topic_id or (reads_all and latest != topic):
                    break
        return False

    def _handle_stall(self, session: Session, awaited: set[int]) -> bool:
        """Deal with partitions that stand still before their end, and return as `_poll` does."""
        if others := awaited - self._ledger.offsets.keys():
            # A killed member keeps its partitions for a while. If the member is alive after all,
            # the store's offsets still let only one consumer count each message.
            self._notify(
                f"the group's other members are not finishing {_name_partitions(others)}; "
                "reading the rest without the group"
            )
            self._group_assigns = False
            return False
        session.gaps.require_caught_up(0)
        if awaited - session.drained:
            raise self._cluster.client_errors.timeout_failure()
        return True

    def _report_unread(self) -> None:
        if self._ends is None:
            self._notify("stopped before anything was read")
        elif unread := self._ends.unread():
            cause = "the consumer was stopped"
            if self._is_finished:
                cause = "the brokers hold them back, as they do behind an open transaction"
            self._notify(
                f"up to {sum(unread.values()):,} messages are left unread in "
                f"{_name_partitions(unread)} of {self._cluster.topic!r}: {cause}. "
                "The next run goes on from there"
            )


class _EndOffsets:
    """The offsets at which a run with `until_end` stops, and how far it is from them.

    It compares them with the store's offsets, so the run also waits for the partitions that other
    members of the group hold.
    """

    def __init__(self, cluster: Cluster, ledger: OffsetLedger, partitions: Iterable[int]) -> None:
        self._ledger, self.topic_id = ledger, ledger.topic_id
        self._ends = cluster.end_offsets(partitions)
        # The partitions whose leader has answered a fetch.
        self._answered: set[int] = set()
        # The partitions that keep the run from ending.
        self.awaited = set(self._ends)
        self.seconds_stalled = 0.0
        self._state: object = None
        self._updated_at = time.monotonic()

    def update(self, session: Session) -> None:
        """Update `awaited` and `seconds_stalled` after a poll. The session must be assigned."""
        for partition in (session.first_ends.keys() & self._ends.keys()) - self._answered:
            # Some brokers list an earlier end offset than they give in a fetch.
            self._ends[partition] = max(self._ends[partition], session.first_ends[partition])
            self._answered.add(partition)
        held, unread = self._ends.keys() & self._ledger.offsets.keys(), self.unread()
        # Until a leader has answered, the store's offset may be in a log that no longer exists.
        self.awaited = unread.keys() | (held - self._answered)
        now, state = time.monotonic(), (held, unread, len(self._answered))
        # Capped, so that the time spent on a commit does not count as a stall of the brokers.
        waited = min(now - self._updated_at, 2 * POLL_SECONDS)
        self.seconds_stalled = self.seconds_stalled + waited if state == self._state else 0.0
        self._updated_at, self._state = now, state

    def unread(self) -> dict[int, int]:
        """Return the number of unread offsets in each unfinished partition."""
        offsets = self._ledger.latest_offsets(self._ends)
        counts = {p: end - max(offsets[p], 0) for p, end in self._ends.items()}
        return {partition: count for partition, count in counts.items() if count > 0}


def _name_partitions(partitions: Iterable[int]) -> str:
    ranges = _format_ranges(partitions)
    return f"partition {ranges}" if ranges.isdigit() else f"partitions {ranges}"


def _format_ranges(partitions: Iterable[int]) -> str:
    """Write partition numbers as --partitions takes them, such as "0,2,4-7"."""
    groups = groupby(enumerate(sorted(partitions)), lambda pair: pair[1] - pair[0])
    runs = ([partition for _, partition in group] for _, group in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
