"""Tells when a store holds all that a topic had at the start, and what is left if it does not."""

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


class EndOffsets:
    """It goes by the store, so what other members of a group have yet to read counts too."""

    def __init__(self, cluster: Cluster, ledger: OffsetLedger, partitions: Iterable[int]) -> None:
        self._ledger, self.topic_id = ledger, ledger.topic_id
        self._ends = cluster.ends(partitions)
        self._heard: set[int] = set()
        # The partitions that keep the run from ending.
        self.awaited = set(self._ends)
        self.seconds_stalled = 0.0
        self._state: object = None
        self._looked_at = time.monotonic()

    def look(self, session: Session) -> None:
        """Call it after each poll of a session that has its assignment."""
        for partition in (session.first_ends.keys() & self._ends.keys()) - self._heard:
            # Some brokers list an earlier end than their fetches tell.
            self._ends[partition] = max(self._ends[partition], session.first_ends[partition])
            self._heard.add(partition)
        held, unread = self._ends.keys() & self._ledger.reached.keys(), self.unread()
        # Until a leader has answered, the store's offset may be in a log that is no more.
        self.awaited = unread.keys() | (held - self._heard)
        now, state = time.monotonic(), (held, unread, len(self._heard))
        # The time that a commit takes is not the brokers' fault.
        waited = min(now - self._looked_at, 2 * POLL_SECONDS)
        self.seconds_stalled = self.seconds_stalled + waited if state == self._state else 0.0
        self._looked_at, self._state = now, state

    def unread(self) -> dict[int, int]:
        """How many offsets each unfinished partition lacks."""
        offsets = self._ledger.offsets(self._ends)
        short = {
            partition: end - max(offsets[partition], 0) for partition, end in self._ends.items()
        }
        return {partition: count for partition, count in short.items() if count > 0}


# One run of a consumer: sessions, one after another, until it is stopped or all is read.


class TopicRun:
    def __init__(
        self,
        cluster: Cluster,
        ledger: OffsetLedger,
        rules: SessionOptions,
        reporter: ProgressReporter,
        notify: Notify,
        until_end: bool,
    ) -> None:
        self._cluster, self._ledger, self._rules = cluster, ledger, rules
        self._reporter, self._notify, self._until_end = reporter, notify, until_end
        self._shares = rules.has_group and rules.partitions is None
        self._line: EndOffsets | None = None
        self._partition_count = 0
        self._is_finished = False

    def go(self) -> None:
        with suppress(StoppedError):
            topic: TopicDescription | None = self._described()
            while not (self._is_finished or self._cluster.patience.is_stopping):
                try:
                    self._read(topic or self._described())
                except UnreachableError as error:
                    is_gone = isinstance(error, VanishedTopicError) and not self._rules.accept_gaps
                    if self._until_end or is_gone:
                        raise
                    self._notify(f"{error}; still trying")
                topic = None
        if self._until_end:
            self._tell_what_is_left()

    def _described(self) -> TopicDescription:
        chosen = self._rules.partitions
        topic = self._cluster.describe(chosen or ())
        known, self._partition_count = self._partition_count, len(topic.partitions)
        # Also said at the start, since the topic may have grown while no shard was running.
        if chosen and (others := set(topic.partitions[known:]) - set(chosen)):
            self._notify(
                f"{self._cluster.topic!r} {'has grown to' if known else 'has'} "
                f"{len(topic.partitions)} partitions; --partitions leaves {_ranges(others)} "
                "to other consumers"
            )
        return topic

    def _read(self, topic: TopicDescription) -> None:
        cluster, ledger = self._cluster, self._ledger
        ledger.topic_id, partitions = topic.topic_id, self._rules.partitions or topic.partitions
        if self._until_end and (self._line is None or self._line.topic_id != topic.topic_id):
            self._line = EndOffsets(cluster, ledger, partitions)
        session = Session(cluster, ledger, self._rules, self._notify, self._reporter.note_skipped)
        with closing(session):
            try:
                session.read(None if self._shares else partitions)
                is_at_end = self._poll(session, topic)
            except (BrokerError, StoppedError):
                self._conclude(session)
                raise
            self._conclude(session)
            self._is_finished = is_at_end and not session.is_over

    def _conclude(self, session: Session) -> None:
        session.commit()
        self._reporter.conclude(session.lag())

    def _poll(self, session: Session, topic: TopicDescription) -> bool:
        """True once there is nothing more to wait for, and False if a new session is due."""
        cluster, line = self._cluster, self._line
        next_look = time.monotonic() + cluster.timeout
        while not (session.is_over or cluster.patience.is_stopping):
            session.poll()
            self._reporter.report_if_due(session.lag)
            if line is not None and session.is_assigned:
                line.look(session)
                if not line.awaited:
                    return True
                if line.seconds_stalled > cluster.timeout:
                    return self._face_stall(session, line.awaited)
                if line.awaited.isdisjoint(self._ledger.reached):
                    session.commit()  # the other members may be waiting for us in turn
            if time.monotonic() >= next_look:
                latest, next_look = self._described(), time.monotonic() + cluster.timeout
                reads_all = not (self._shares or self._rules.partitions)
                if latest.topic_id != topic.topic_id or (reads_all and latest != topic):
                    break
        return False

    def _face_stall(self, session: Session, awaited: set[int]) -> bool:
        if others := awaited - self._ledger.reached.keys():
            # A killed member keeps its partitions for a while. If it lives, the store's offsets
            # still let only one of us count each message.
            self._notify(
                f"the group's other members are not finishing {_named(others)}; "
                "reading the rest without the group"
            )
            self._shares = False
            return False
        session.gaps.require_caught_up(0)
        if awaited - session.drained:
            raise self._cluster.client_errors.silence()
        return True

    def _tell_what_is_left(self) -> None:
        if self._line is None:
            self._notify("stopped before anything was read")
        elif unread := self._line.unread():
            cause = "the consumer was stopped"
            if self._is_finished:
                cause = "the brokers hold them back, as they do behind an open transaction"
            self._notify(
                f"up to {sum(unread.values()):,} messages are left unread in {_named(unread)} of "
                f"{self._cluster.topic!r}: {cause}. The next run goes on from there"
            )


def _named(partitions: Iterable[int]) -> str:
    ranges = _ranges(partitions)
    return f"partition {ranges}" if ranges.isdigit() else f"partitions {ranges}"


def _ranges(partitions: Iterable[int]) -> str:
    """As --partitions takes them."""
    groups = groupby(enumerate(sorted(partitions)), lambda pair: pair[1] - pair[0])
    runs = ([partition for _, partition in group] for _, group in groups)
    return ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
