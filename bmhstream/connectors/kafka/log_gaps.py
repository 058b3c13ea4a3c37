"""What to do where the store's offsets no longer fit the brokers' log."""

import re
import time

from confluent_kafka import KafkaError

from bmhstream.connectors.kafka.client_troubles import is_caused_by
from bmhstream.connectors.kafka.cluster import Cluster
from bmhstream.connectors.kafka.errors import BrokerError, RetentionGapError
from bmhstream.connectors.kafka.offset_ledger import UNREAD, LogPosition, OffsetLedger
from bmhstream.events.input_options import Notify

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
