"""Time `TopicConsumer` on the skewed stream.

`keys` compares its own keys with the same messages over 2,500 keys. `formats` compares each format
with a bare loop that only polls and decodes.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from itertools import cycle, repeat
from typing import Any, NamedTuple

import msgpack
import pyarrow as pa
import pyarrow.compute as pc
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import SerializationContext

from bmhstream import SketchStore
from bmhstream.connectors.kafka import TopicConsumer
from bmhstream.connectors.kafka.cluster import DEFAULT_PROPERTIES
from tools.benchmarks.measure import best_seconds, print_table
from tools.datasets import skewed
from tools.kafka_broker import Broker, produce
from tools.schema_registry import SchemaRegistry

TOPIC, PARTITIONS, FEW_KEYS = "purchases", 4, 2500
FIELDS = {"key": "string", "element": "long", "weight": "double"}
SCHEMA = {
    "type": "record",
    "name": "Purchase",
    "fields": [{"name": name, "type": kind} for name, kind in FIELDS.items()],
}


class Codec(NamedTuple):
    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Any]
    # For `TopicConsumer`.
    options: dict[str, str]


def codecs(registry_url: str) -> dict[str, Codec]:
    client = SchemaRegistryClient({"url": registry_url})
    context = SerializationContext(TOPIC, "value")
    return {
        "json": Codec(lambda record: json.dumps(record).encode(), json.loads, {}),
        "msgpack": Codec(msgpack.packb, msgpack.unpackb, {"message_format": "msgpack"}),
        "avro": Codec(
            partial(AvroSerializer(client, json.dumps(SCHEMA)), ctx=context),
            partial(AvroDeserializer(client), ctx=context),
            {"schema_registry": registry_url},
        ),
    }


def with_names(events: pa.Table, keys: int) -> pa.Table:
    names = pa.array([f"customer-{number}" for number in range(keys)])
    return events.set_column(0, "key", names.take(events["key"].to_numpy() % keys))


def as_json(events: pa.Table) -> Iterable[bytes]:
    """Many times faster than `json.dumps` for each."""
    key, element, weight = (column.cast(pa.string()) for column in events.columns)
    parts = '{"key": "', key, '", "element": ', element, ', "weight": ', weight, "}"
    return pc.binary_join_element_wise(*parts, "").cast(pa.binary()).to_numpy()


def fill(broker: Broker, values: Iterable[bytes]) -> None:
    broker.create_topic(TOPIC, PARTITIONS)
    produce(broker.address, TOPIC, zip(cycle(range(PARTITIONS)), repeat(None), values))


def bare_loop(address: str, codec: Codec, count: int) -> None:
    """With the same fetch settings as ours, so that neither side waits more than the other."""
    decode = codec.decode
    settings = {"bootstrap.servers": address, "enable.auto.commit": False}
    consumer = Consumer(DEFAULT_PROPERTIES | settings)
    consumer.list_topics(TOPIC, timeout=10)
    consumer.assign([TopicPartition(TOPIC, p, OFFSET_BEGINNING) for p in range(PARTITIONS)])
    while count:
        messages = consumer.consume(min(count, 20_000), 0.1)
        for message in messages:
            decode(message.value())
        count -= len(messages)
    consumer.close()


def consume(address: str, count: int, repeats: str, **options: str) -> None:
    with tempfile.TemporaryDirectory() as folder, SketchStore(folder, repeats=repeats) as store:
        done = TopicConsumer(address, TOPIC, **options).run(store, until_end=True)
    if done.events != count:
        raise SystemExit(f"consumed {done.events} of {count} events")


def compare_keys(keys: int = 300_000, passes: int = 1) -> None:
    events = skewed(keys)
    with Broker() as few, Broker() as many:
        jobs = {}
        for broker, count in ((few, FEW_KEYS), (many, keys)):
            fill(broker, as_json(with_names(events, count)))
            jobs[f"{count:,}"] = partial(consume, broker.address, len(events), "sum")
        seconds = best_seconds(jobs, passes)
    print(f"{len(events):,} JSON messages; size 256, sum\n")
    print_table(
        ["keys", "seconds", "messages a second", f"time / that of {FEW_KEYS:,} keys"],
        (
            [name, f"{s:.1f}", f"{len(events) / s:,.0f}", f"{s / seconds[f'{FEW_KEYS:,}']:.2f}"]
            for name, s in seconds.items()
        ),
    )


def compare_formats(keys: int = 30_000, passes: int = 1) -> None:
    records, rows = with_names(skewed(keys), FEW_KEYS).to_pylist(), []
    count = len(records)
    with SchemaRegistry() as registry:
        for name, codec in codecs(registry.url).items():
            with Broker() as broker:
                fill(broker, map(codec.encode, records))
                jobs = {"bare": partial(bare_loop, broker.address, codec, count)}
                for repeats in ("max", "sum"):
                    jobs[repeats] = partial(
                        consume, broker.address, count, repeats, **codec.options
                    )
                seconds = best_seconds(jobs, passes)
            rates = [f"{count / seconds[job]:,.0f}" for job in jobs]
            ratios = [f"{seconds['bare'] / seconds[job]:.2f}" for job in ("max", "sum")]
            rows.append([name, *rates, *ratios])
    print(f"messages a second, of {count:,} over {FEW_KEYS:,} keys; size 256\n")
    print_table(["format", "bare loop", "max", "sum", "max / bare", "sum / bare"], rows)


def main() -> None:
    comparisons = {"keys": compare_keys, "formats": compare_formats}
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("comparison", nargs="?", choices=comparisons, default="keys")
    parser.add_argument("--keys", type=int, help="of the stream, which has 20 messages for each")
    parser.add_argument("--passes", type=int)
    options = vars(parser.parse_args())
    comparisons[options.pop("comparison")](**options)


if __name__ == "__main__":
    main()
