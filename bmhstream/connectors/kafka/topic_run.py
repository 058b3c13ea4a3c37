"""One run of a consumer: a series of sessions, until it is stopped or has read to the end."""

import time
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import groupby

from bmhstream.connectors.kafka.cluster import Cluster, TopicDescription
from bmhstream.connectors.kafka.errors import (
    BrokerError,
    StoppedError,
    UnreachableError,
    VanishedTopicError,
)
from bmhstream.connectors.kafka.progress import OffsetLedger, ProgressReporter
from bmhstream.connectors.kafka.session import POLL_SECONDS, Session, SessionOptions
from bmhstream.readers.options import Notify


class TopicRun:
    """Starts a new session whenever the last one ends, or the topic changes."""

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
        self._ends: EndOffsets | None = None
        self._partition_count = 0
        self._is_finished = False

    def go(self) -> None:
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
            self._ends = EndOffsets(cluster, ledger, partitions)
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


class EndOffsets:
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
