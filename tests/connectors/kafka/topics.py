"""What the Kafka tests produce, and how they judge a store."""

import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from bmhstream import StreamingSketch
from bmhstream.connectors.kafka import TopicConsumer
from tools.kafka_broker import produce


class Topic(NamedTuple):
    address: str
    name: str

    def send(self, records, encode=lambda record: json.dumps(record).encode(), partition=None):
        """Round the four partitions unless one is given. Bytes and None are sent as they are."""
        values = (r if isinstance(r, bytes | None) else encode(r) for r in records)
        messages = (
            (i % 4 if partition is None else partition, None, v) for i, v in enumerate(values)
        )
        produce(self.address, self.name, messages)

    def consumer(self, **options):
        return TopicConsumer(self.address, self.name, **options)

    def offsets(self, store):
        return [store.position(f"{self.name}/{partition}") or 0 for partition in range(4)]


def purchases(count, seed=0):
    pick = random.Random(seed)
    return [
        {"key": f"k{pick.randrange(20)}", "element": pick.randrange(50), "weight": pick.random()}
        for _ in range(count)
    ]


def assert_holds_exactly(store, records):
    """Sum sketches are equal only if every total is, so one event more or less shows."""
    expected = {}
    for record in records:
        if record["key"] not in expected:
            expected[record["key"]] = StreamingSketch(size=store.size, repeats=store.repeats)
        expected[record["key"]].add(record["element"], record.get("weight", 1))
    assert dict(store.items()) == expected


def wait_until(condition, seconds=40):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


@contextmanager
def running(consumer, store, **options):
    """Yield the future of a consumer that runs on a thread until the block ends."""
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(consumer.run, store, **options)
        try:
            yield future
        finally:
            consumer.stop()
            future.result()
