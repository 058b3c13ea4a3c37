"""msgpack read in columns has to give what msgpack read one message at a time gives."""

import random

import msgpack
import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from confluent_kafka import Message

from bmhstream.connectors.kafka import message_decoding
from bmhstream.connectors.kafka.message_decoding import uniform_columns
from bmhstream.readers.options import Fields
from tools.fuzz_readers import fuzz

pytestmark = pytest.mark.kafka

FIELDS = Fields(key="user.id")
EDGES = [0, 5, 7, 8, 15, 16, 31, 32, 63]
INTEGERS = [sign * (2**bits - less) for bits in EDGES for less in (0, 1) for sign in (1, -1)]
SMALL_INTEGERS = [number for number in INTEGERS if number < 2**63]
TEXTS = ["a", "007", "é" * 15, "x" * 32, "y" * 256, b"bytes"]
WEIGHTS = [0, 3, 300, 2**40, 0.1, 1e30, 1e-30]
ANYTHING = [*INTEGERS, *TEXTS, *WEIGHTS, "", b"\xff", None, True, -0.5, float("nan"), [], {"a": 1}]


def message(pick, keys, elements, weights):
    unused = pick.choice([None, True, 1.5, "z" * 300])
    record = {
        "user": {
            "tags": [unused, {}],
            "id": pick.choice(keys),
        },
        "element": pick.choice(elements),
        **({"weight": pick.choice(weights)} if weights else {}),
    }
    return msgpack.packb(record, use_single_float=pick.random() < 0.5)


def read(values):
    messages = [Message("t", 0, offset, value=value) for offset, value in enumerate(values)]
    events = message_decoding.MessageDecoder(FIELDS, False, "msgpack", "point").events(messages)
    return events.keys.to_pylist(), list(events.ids), list(events.weights), events.bad_rows


def assert_read_alike(values, monkeypatch):
    in_columns = read(values)
    with monkeypatch.context() as patch:
        patch.setattr(message_decoding, "uniform_columns", lambda *_: None)
        assert in_columns == read(values)


@pytest.mark.parametrize("labels", [SMALL_INTEGERS, TEXTS], ids=["integers", "texts"])
@pytest.mark.parametrize("weights", [WEIGHTS, ["1.5", "2"], None], ids=["numbers", "texts", "none"])
def test_every_encoding_of_a_value(monkeypatch, labels, weights):
    pick = random.Random(0)
    values = [message(pick, labels, labels, weights) for _ in range(300)]
    assert uniform_columns(values, msgpack.unpackb(values[0]), FIELDS, list(FIELDS.columns()))
    assert_read_alike(values, monkeypatch)


def test_odd_and_damaged_messages(monkeypatch):
    pick = random.Random(0)
    for _ in range(400):
        labels = pick.choice([SMALL_INTEGERS, TEXTS])
        values = [message(pick, labels, labels, WEIGHTS) for _ in range(3)]
        which, pools = pick.randrange(3), [labels, labels, WEIGHTS]
        value, cut = values[which], pick.randrange(-30, 20)
        pools[pick.randrange(3)] = ANYTHING
        values[which : which + 1] = pick.choice(
            [
                [message(pick, *pools)],
                [value[:cut] + pick.randbytes(1) + value[cut:][1:]],
                [value[:cut], value[cut:]],
                [value + value],
            ]
        )
        assert_read_alike(values, monkeypatch)


def test_columns_agree_with_the_msgpack_package():
    assert fuzz("msgpack_columns", 200)["read"] > 33
