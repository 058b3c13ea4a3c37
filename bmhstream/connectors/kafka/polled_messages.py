"""Sorts what one poll gave into new messages, ends of partitions and errors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from confluent_kafka import KafkaError

from bmhstream.connectors.kafka.offset_ledger import LogPosition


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
