"""What the Kafka tests produce, and how they judge a store."""

import json
import random
import signal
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

    def send(
        self, records, encode=lambda record: json.dumps(record).encode(), partition=None, times=None
    ):
        """Round the four partitions unless one is given. Bytes and None are sent as they are."""
        values = (r if isinstance(r, bytes | None) else encode(r) for r in records)
        messages = (
            (i % 4 if partition is None else partition, None, v) for i, v in enumerate(values)
        )
        produce(self.address, self.name, messages, times)

    def consumer(self, **options):
        return TopicConsumer(self.address, self.name, **options)

    def offsets(self, store):
        return [store.position(f"{self.name}/{partition}") or 0 for partition in range(4)]


class Notices(list):
    """Pass it as `on_notice`."""

    __call__ = list.append

    def saying(self, words):
        return [notice for notice in self if words in notice]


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


def wait_for_offset(store, offset, future, name="orders/0"):
    """The consumer's own error says more than a wait in vain."""
    wait_until(lambda: store.position(name) == offset or (future.done() and [future.result()]))
    assert store.position(name) == offset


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


def kill_pairs_of_consumers(start, topic, store, messages):
    """Three times, each at a seeded moment after they have committed something."""
    pause = random.Random(0)
    for _ in range(3):
        before = sum(topic.offsets(store))
        pair = [start(store.path, topic, "--batch-size", size) for size in (20, 33)]
        wait_until(lambda before=before: sum(topic.offsets(store)) > before)
        for process in pair:
            time.sleep(pause.uniform(0, 0.1))
            process.kill()
            assert process.wait() == -signal.SIGKILL
    assert sum(topic.offsets(store)) < messages, "the kills came too late to test anything"
