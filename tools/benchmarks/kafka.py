"""Time `TopicConsumer` against a bare loop that only polls and decodes the same messages."""

import argparse
import json
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from bmhstream import SketchStore
from bmhstream.connectors.kafka import TopicConsumer
from bmhstream.connectors.kafka.cluster import DEFAULT_PROPERTIES
from tools.benchmarks.measure import best_seconds, print_table
from tools.kafka_broker import Broker, produce

PARTITIONS = 4
CODECS: dict[str, tuple[Callable[[Any], bytes], Callable[[bytes], Any]]] = {
    "json": (lambda record: json.dumps(record).encode(), json.loads),
    "msgpack": (msgpack.packb, msgpack.unpackb),
}


def fill(broker: Broker, topic: str, count: int, keys: int) -> None:
    """Purchases: each customer picks products, the popular ones often, at a price."""
    random = np.random.default_rng(0)
    customers = random.integers(keys, size=count).tolist()
    products = (random.zipf(1.2, count) % 100_000).tolist()
    prices = random.exponential(3, count).round(2).tolist()
    encode = CODECS[topic][0]
    broker.create_topic(topic, PARTITIONS)
    messages = (
        (c % PARTITIONS, None, encode({"key": f"customer-{c}", "element": p, "weight": w}))
        for c, p, w in zip(customers, products, prices, strict=True)
    )
    produce(broker.address, topic, messages)


def bare_loop(address: str, topic: str, count: int, batched: bool) -> None:
    """With the same fetch settings as ours, so that neither side waits more than the other."""
    decode = CODECS[topic][1]
    settings = {"bootstrap.servers": address, "enable.auto.commit": False}
    consumer = Consumer(DEFAULT_PROPERTIES | settings)
    consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in range(PARTITIONS)])
    while count and batched:
        messages = consumer.consume(min(count, 20_000), 0.1)
        for message in messages:
            decode(message.value())
        count -= len(messages)
    while count:
        if (message := consumer.poll(0.1)) is not None:
            decode(message.value())
            count -= 1
    consumer.close()


def consume(address: str, topic: str, count: int, repeats: str) -> None:
    with tempfile.TemporaryDirectory() as folder, SketchStore(folder, repeats=repeats) as store:
        done = TopicConsumer(address, topic, message_format=topic).run(store, until_end=True)
    if done.events != count:
        raise SystemExit(f"consumed {done.events} of {count} events")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=2_000_000)
    parser.add_argument("--keys", type=int, default=2_500)
    parser.add_argument("--formats", nargs="+", choices=CODECS, default=list(CODECS))
    parser.add_argument("--passes", type=int, default=3)
    args = parser.parse_args()
    rows = []
    for topic in args.formats:
        with Broker() as broker:
            fill(broker, topic, args.messages, args.keys)
            source = broker.address, topic, args.messages
            jobs = {
                "poll": partial(bare_loop, *source, batched=False),
                "batched": partial(bare_loop, *source, batched=True),
                "max": partial(consume, *source, "max"),
                "sum": partial(consume, *source, "sum"),
            }
            seconds = best_seconds(jobs, args.passes)
        bare = min(seconds["poll"], seconds["batched"])
        for repeats in ("max", "sum"):
            times = [f"{seconds[name]:.2f}" for name in ("poll", "batched", repeats)]
            rate = f"{args.messages / seconds[repeats]:,.0f}"
            rows.append([topic, repeats, *times, rate, f"{seconds[repeats] / bare:.2f}"])
    print(f"{args.messages:,} messages over {args.keys:,} keys, size 256\n")
    bare_columns = ["bare poll(), s", "bare consume(), s"]
    ratio = "against the faster bare loop (target 1.5)"
    print_table(["format", "repeats", *bare_columns, "ours, s", "messages/s", ratio], rows)


if __name__ == "__main__":
    main()
