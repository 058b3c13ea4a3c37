"""Messages as confluent-kafka's own serializers write them."""

import datetime
import json
import logging
import traceback
import uuid
from decimal import Decimal

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")
pytest.importorskip("jsonschema", reason="the JSON Schema serializer needs jsonschema")

from confluent_kafka import Producer
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import SerializationContext

from bmhstream import InputError, ParameterError, SketchStore
from bmhstream.connectors.kafka import BrokerError
from tests.connectors.kafka.topics import assert_holds_exactly, purchases, running, wait_until
from tests.connectors.kafka.wire_format import record_batch
from tools.kafka_broker import closed_port, produce
from tools.schema_registry import SchemaRegistry

pytestmark = pytest.mark.kafka

RECORDS = purchases(60)
SECRET = "hunter2/s3@cret"


def record(name, **fields):
    """A field is given by its type, or as a list of that and more of its attributes."""
    specs = ((n, *(f if isinstance(f, tuple) else (f, {}))) for n, f in fields.items())
    described = [{"name": name, "type": kind, **more} for name, kind, more in specs]
    return {"type": "record", "name": name, "fields": described}


PURCHASE = record("Purchase", key="string", element="long", weight="double")
JSON_PURCHASE = {"title": "Purchase", "type": "object"}


@pytest.fixture
def registry():
    with SchemaRegistry() as running:
        yield running


@pytest.fixture
def client(registry):
    return SchemaRegistryClient({"url": registry.url})


@pytest.fixture
def encoder(client):
    """Gives a function that encodes by a schema, and may add to a list of headers."""

    def new(schema, part="value", references=(), **conf):
        conf["subject.name.strategy"] = lambda context, _: f"orders-{context.field}"
        if "title" in schema:
            serializer = JSONSerializer(json.dumps(schema), client, conf=conf)
        else:
            described = Schema(json.dumps(schema), "AVRO", list(references))
            serializer = AvroSerializer(client, described, conf=conf)
        return lambda value, headers=None: serializer(
            value, SerializationContext("orders", part, headers)
        )

    return new


@pytest.fixture
def consume(topic, store, registry):
    return lambda **options: topic.consumer(schema_registry=registry.url, **options).run(
        store, until_end=True
    )


@pytest.mark.parametrize("schema", [PURCHASE, JSON_PURCHASE], ids=["avro", "json"])
def test_values(topic, store, registry, encoder, cli, schema):
    topic.send(RECORDS, encoder(schema))
    command = "consume", store.path, "--brokers", topic.address, "--topic", topic.name
    assert "pass --schema-registry URL" in cli(*command, "--until-end", status=1).stderr
    cli(*command, "--until-end", "--schema-registry", registry.url)
    assert_holds_exactly(store, RECORDS)


def test_schemas_evolve_and_kinds_mix(topic, store, encoder, consume):
    renamed = record(
        "Purchase",
        note=(["null", "string"], {"default": None}),
        weight=["null", "double"],
        item=("string", {"aliases": ["element"]}),
        key="string",
    )
    first, second = encoder(record("Purchase", key="string", element="int")), encoder(renamed)
    encoders = [
        first,
        lambda each: second({**each, "item": str(each["element"])}),
        encoder(JSON_PURCHASE),
        lambda each: json.dumps(each).encode(),
    ]
    topic.send([encoders[n % 4](each) for n, each in enumerate(RECORDS)], partition=0)
    consume()
    weighed = [each if n % 4 else {**each, "weight": 1} for n, each in enumerate(RECORDS)]
    assert_holds_exactly(store, weighed)


@pytest.mark.parametrize("unit", ["millis", "micros", "nanos"])
@pytest.mark.parametrize("zone", ["", "local-"])
def test_avro_s_timestamps_are_times_to_the_millisecond(
    topic, store, registry, encoder, zone, unit
):
    """The time is in 1970, where its digits do not tell its unit."""
    stamp = {"type": "long", "logicalType": f"{zone}timestamp-{unit}"}
    schema = record(
        "Visit", key="string", element=stamp, seen=(["null", stamp], {"aliases": ["at"]})
    )
    a_day = 86_400 * {"millis": 10**3, "micros": 10**6, "nanos": 10**9}[unit]
    visits = [{"key": "ann", "element": at, "seen": at} for at in (a_day - 1, a_day)]
    topic.send(
        [*visits, {**visits[0], "seen": None}, {**visits[0], "seen": 2**63 - 1}], encoder(schema)
    )
    consumer = topic.consumer(schema_registry=registry.url, time="at", on_error="skip")
    with SketchStore(store.path.with_name("day"), window="1d", step="1d") as windowed:
        done = consumer.run(windowed, until_end=True)
        assert (done.events, done.late, done.skipped) == (2, 1, 2)
        assert_holds_exactly(windowed, visits[1:])


def test_times_in_every_kind_of_schema(topic, store, registry, encoder):
    def avro(kind):
        return encoder(record("Visit", key="string", element="int", meta=record("Meta", at=kind)))

    day, second = {"type": "int", "logicalType": "date"}, 1_709_251_200
    kinds = [
        (avro(day), datetime.date(2024, 2, 29), datetime.date(2024, 3, 1)),
        (avro("long"), second * 1000 - 1, second * 1000),
        (avro("string"), "2024-03-01T00:59:59+01:00", "2024-02-29T23:00:00-01:00"),
        (encoder(JSON_PURCHASE), second - 0.001, second),
    ]
    for encode, *times in kinds:
        visits = [{"key": "ann", "element": n, "meta": {"at": at}} for n, at in enumerate(times)]
        topic.send(visits, encode, partition=0)
    consumer = topic.consumer(schema_registry=registry.url, time="meta.at")
    with SketchStore(
        store.path.with_name("day"), repeats="sum", window="1d", step="1d"
    ) as windowed:
        assert consumer.run(windowed, until_end=True).late == 4
        assert_holds_exactly(windowed, [{"key": "ann", "element": 1, "weight": 4}])


def test_references_unions_and_logical_types(topic, store, client, encoder, consume):
    def registered(schema, *references):
        client.register_schema(schema["name"], Schema(json.dumps(schema), "AVRO", list(references)))
        return SchemaReference(schema["name"], schema["name"], 1)

    price = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    money = registered(record("Money", amount=price))
    fields = {
        "who": {"type": "string", "logicalType": "uuid"},
        "day": {"type": "int", "logicalType": "date"},
        "paid": "Money",
    }
    # A time that Python cannot hold, in a field that is not used.
    sale = registered(
        record("Sale", **fields, at={"type": "long", "logicalType": "timestamp-millis"}), money
    )
    gift = registered(record("Gift", **fields), money)
    encode = encoder(["Sale", "Gift"], references=[sale, gift])
    who, day = uuid.UUID(int=7), datetime.date(2024, 2, 29)
    event = {"who": who, "day": day, "paid": {"amount": Decimal("19.99")}}
    topic.send([encode(("Sale", {**event, "at": 2**62})), encode(("Gift", event))])
    consume(key="who", element="day", weight="paid.amount")
    assert_holds_exactly(store, [{"key": str(who), "element": "2024-02-29", "weight": 19.99}] * 2)


def test_a_key_is_one_key_under_every_schema(topic, store, encoder, consume):
    keys = [
        b"42",
        encoder({"type": "string"}, "key")("42"),
        encoder({"type": "long"}, "key")(42),
        encoder({"type": "bytes"}, "key")(b"42"),
        encoder(record("Key", id="int"), "key")({"id": 42}),
        encoder({"title": "Key", "type": "string"}, "key")("42"),
        encoder(record("Pair", shop="int", id="int"), "key")({"shop": 1, "id": 42}),
    ]
    produce(topic.address, topic.name, [(0, key, b'{"element": "tea"}') for key in keys])
    with pytest.raises(InputError, match=r"offset 1: the message's key.*--schema-registry URL"):
        topic.consumer(message_key=True).run(store, until_end=True)
    with pytest.raises(InputError, match=r"offset 6: .* record of 2 fields; .* --key"):
        consume(message_key=True)
    assert_holds_exactly(store, [{"key": "42", "element": "tea"}] * 6)


def test_schemas_named_in_headers(topic, store, encoder, consume):
    in_header = {"schema.id.serializer": header_schema_id_serializer}
    # Its payloads begin with a zero byte, as a framed one does.
    value = encoder(record("Purchase", zero="int", element="long", weight="double"), **in_header)
    key = encoder({"type": "string"}, "key", **in_header)
    producer = Producer({"bootstrap.servers": topic.address})
    for each in RECORDS:
        headers = []
        data = value({**each, "zero": 0}, headers), key(each["key"], headers)
        producer.produce(topic.name, *data, headers=headers)
    assert producer.flush(30) == 0
    with pytest.raises(InputError, match="--schema-registry URL"):
        topic.consumer(message_key=True).run(store, until_end=True)
    consume(message_key=True)
    assert_holds_exactly(store, RECORDS)


def test_odd_headers(scripted, store, registry):
    partition = scripted.partitions[0]
    partition.append(RECORDS)
    headers = [*[(b"\xff\xfe", b"not UTF-8")] * 59, (b"__value_schema_id", b"\7")]
    partition.batch = lambda at: record_batch(
        at, 0, RECORDS[at]["key"].encode(), partition.log[at].value, -1, False, headers[at]
    )
    with pytest.raises(InputError, match="offset 59: the header that names its schema is damaged"):
        scripted.consumer(schema_registry=registry.url, message_key=True).run(store, until_end=True)
    assert_holds_exactly(store, RECORDS[:59])


def test_messages_that_cannot_be_read_are_bad(topic, store, client, encoder, consume, notices):
    def framed(text, kind):
        return b"\0" + client.register_schema(kind, Schema(text, kind)).to_bytes(4) + b"\0\x08\x01"

    good = encoder(PURCHASE)(RECORDS[0])
    bad = {
        "schema 2 is Protobuf, which is not supported": framed("message A {}", "PROTOBUF"),
        "the Avro schema 3 cannot be used": framed('{"type": "nonsense"}', "AVRO"),
        "has no schema 99": b"\0\0\0\0\x63abc",
        "does not fit its schema": good[:-1],
        "longer than its schema": good + b"x",
        "broken JSON": encoder(JSON_PURCHASE)(RECORDS[0])[:-1],
        "is negative": encoder(PURCHASE)({**RECORDS[0], "weight": -1}),
        "tombstone": None,
    }
    topic.send([*bad.values(), good], partition=0)
    with pytest.raises(InputError, match="offset 0: schema 2 is Protobuf"):
        consume()
    assert consume(on_error="skip", on_notice=notices).skipped == len(bad)
    assert all(reason in notice for reason, notice in zip(bad, notices, strict=True))
    assert_holds_exactly(store, RECORDS[:1])


@pytest.mark.parametrize("failure", [(0, None), (503, b"<html>"), (429, {}), (200, {})], ids=str)
def test_a_registry_that_is_away_makes_no_message_bad(
    topic, store, registry, encoder, notices, failure
):
    topic.send(RECORDS, encoder(PURCHASE))
    registry.failure = failure
    consumer = topic.consumer(
        schema_registry=registry.url, on_error="skip", timeout=1, commit_every=0, on_notice=notices
    )
    with running(consumer, store) as future:
        wait_until(lambda: notices.saying("cannot reach the schema registry") or future.done())
        registry.failure = None
        wait_until(lambda: sum(topic.offsets(store)) == 60 or future.done())
    assert_holds_exactly(store, RECORDS)


def test_a_login_over_tls(topic, store, registry, encoder, certificate):
    topic.send(RECORDS, encoder(PURCHASE))
    with SchemaRegistry(certificate[1]) as guarded:
        guarded.schemas, guarded.login = registry.schemas, f"ann:{SECRET}"
        trust = {"schema.registry.ssl.ca.location": certificate[0]}
        in_file = {
            "schema.registry.url": guarded.url,
            "basic.auth.credentials.source": "USER_INFO",
            "basic.auth.user.info": guarded.login,
        }
        topic.consumer(properties=trust | in_file, partitions=[0]).run(store, until_end=True)
        # The first of these two is away.
        urls = f"https://127.0.0.1:{closed_port()},{guarded.url}"
        urls = urls.replace("//", "//ann:hunter2%2Fs3%40cret@")
        topic.consumer(schema_registry=urls, properties=trust).run(store, until_end=True)
    assert_holds_exactly(store, RECORDS)


@pytest.mark.parametrize(
    ("url", "properties", "cause"),
    [
        ("http://ann:{secret}@{host}", {}, "refused the login"),
        ("http://{host}", {"basic.auth.user.info": f"ann:{SECRET}"}, "refused the login"),
        ("http://ann:{secret}@127.0.0.1:{closed}", {}, "cannot reach the schema .*refused"),
        ("http://{host}/typo", {"basic.auth.user.info": "ann:right"}, "not answer as a registry"),
        ("ann:{secret}@{host}", {}, "must be like https://HOST:PORT"),
        ("http://ann:{secret}@", {}, "must be like"),
        ("http://{host}", {"basic.auth.user.info": SECRET}, "refuses its properties"),
        ("http://{host}", {"schema.registry.pasword": SECRET}, "refuses its properties.*pasword"),
    ],
)
def test_errors_skip_nothing_and_keep_the_login_secret(
    topic, store, registry, encoder, caplog, url, properties, cause
):
    topic.send(RECORDS, encoder(PURCHASE))
    registry.login = "ann:right"
    caplog.set_level(logging.DEBUG)
    url = url.format(secret=SECRET, host=registry.url.removeprefix("http://"), closed=closed_port())
    options = {"schema_registry": url, "properties": properties, "on_error": "skip", "timeout": 2}
    with pytest.raises((BrokerError, ParameterError), match=cause) as caught:
        topic.consumer(**options).run(store, until_end=True)
    assert "hunter2" not in "".join([*traceback.format_exception(caught.value), caplog.text])
    assert topic.offsets(store) == [0] * 4
