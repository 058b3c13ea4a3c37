"""Tells when a store holds all that a topic had at the start, and what is left if it does not."""

import time
from collections.abc import Iterable

from bmhstream.connectors.kafka.cluster import Cluster
from bmhstream.connectors.kafka.offset_ledger import OffsetLedger
from bmhstream.connectors.kafka.session import POLL_SECONDS, Session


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
