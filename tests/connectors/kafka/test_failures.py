import signal
import traceback

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from bmhstream import InputError
from bmhstream.connectors.kafka import BrokerError, RetentionGapError, read_properties
from tests.connectors.kafka.topics import Topic, assert_holds_exactly, purchases
from tools.kafka_broker import closed_port

pytestmark = pytest.mark.kafka

SECRET = "hunter2-s3cret"


@pytest.fixture
def refusal(start, tmp_path):
    """The one line of a `consume` that fails before it has created its store."""

    def run(topic, *options, status=1):
        process = start("new.bmh", topic, *options)
        message = process.stderr.read()
        assert process.wait() == status, message
        assert not (tmp_path / "new.bmh").exists()
        assert status == 2 or message.count("\n") == 1
        return message

    return run


def test_an_unreachable_broker(refusal):
    address = f"127.0.0.1:{closed_port()}"
    message = refusal(Topic(address, "orders"), "--timeout", 0.5)
    assert f"cannot reach the brokers at {address}" in message
    assert "Connection refused" in message


def test_an_unknown_topic_or_partition(topic, refusal):
    assert "no topic 'typo'" in refusal(topic._replace(name="typo"))
    assert "no partition 4; it has 0 to 3" in refusal(topic, "--partitions", "1,3-4")
    assert "'3-1' is no number or range" in refusal(topic, "--partitions", "3-1", status=2)


def test_a_broker_that_goes_away_is_reported_and_sigterm_still_works(new_broker, store, start):
    with new_broker() as broker:
        broker.create_topic("orders", 4)
        topic, records = Topic(broker.address, "orders"), purchases(100)
        topic.send(records)
        options = "--group", "g", "--partitions", "0-3", "--commit-every", 3600
        process = start(store.path, topic, *options, "--timeout", 1, "--progress-every", 0.05)
        assert any("lag 0" in line for line in process.stderr)
    assert any("cannot reach the brokers" in line for line in process.stderr)
    process.send_signal(signal.SIGTERM)
    assert process.wait(8) == 0
    assert_holds_exactly(store, records)


def test_a_retention_gap_is_an_error_until_it_is_accepted(mock_topic, store):
    topic, notices = mock_topic, []
    # The partition is empty, yet the store has to remember that it was to be read from 0.
    topic.consumer().run(store, until_end=True)
    records = [{**record, "padding": "x" * 100_000} for record in purchases(80)]
    topic.send(records, partition=1)
    with pytest.raises(RetentionGapError, match=r"partition 1: offsets 0 to \d+ .*--accept-gaps"):
        topic.consumer().run(store, until_end=True)
    assert len(store) == 0

    done = topic.consumer(accept_gaps=True, on_notice=notices.append).run(store, until_end=True)
    lost = 80 - done.events
    assert 0 < lost < 80
    assert [f"offsets 0 to {lost - 1} were deleted" in notice for notice in notices] == [True]
    assert_holds_exactly(store, records[lost:])


@pytest.mark.parametrize("source", ["topic", "mock_topic"])
def test_an_offset_past_the_end(request, store, source):
    topic = request.getfixturevalue(source)
    topic.send(purchases(8))
    with store.batch() as batch:
        batch.set_position(f"{topic.name}/3", 50)
    with pytest.raises(BrokerError, match=r"partition 3: the store is at offset 50.* ends at 2,"):
        topic.consumer(accept_gaps=True, timeout=2).run(store, until_end=True)


def test_another_topic_of_the_same_name_is_not_read_from_the_old_offsets(topic, store, new_broker):
    records = purchases(120)
    topic.send(records[:40])
    topic.consumer().run(store, until_end=True)
    with new_broker() as other:
        other.create_topic(topic.name, 4)
        namesake = Topic(other.address, topic.name)
        namesake.send(records[40:])
        with pytest.raises(RetentionGapError, match="belong to another topic"):
            namesake.consumer().run(store, until_end=True)
        consumer = namesake.consumer(accept_gaps=True)
        assert [consumer.run(store, until_end=True).events for _ in range(2)] == [80, 0]
    assert_holds_exactly(store, records)


def test_properties_are_read_and_cannot_undo_exactly_once(topic, store, tmp_path):
    path, notices = tmp_path / "client.properties", []
    path.write_text("\ufeff# note\r\n\r\nauto.offset.reset = latest\r\nclient.id=a=b#\\\n  c\n")
    properties = read_properties(path)
    assert properties == {"auto.offset.reset": "latest", "client.id": "a=b#c"}
    topic.send(purchases(8))
    consumer = topic.consumer(properties=properties, on_notice=notices.append)
    assert consumer.run(store, until_end=True).events == 8
    assert notices == ["ignoring the property auto.offset.reset, which bmhstream sets itself"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (f"sasl.password {SECRET}", "line 1"),
        (f"ssl.key.pem=-----BEGIN\n{SECRET}==", "line 2"),
        (f"sasl.password={SECRET}\nsecurity.protocol={SECRET}", "security.protocol"),
        (f"sasl.pasword={SECRET}", "sasl.pasword"),
        (f'sasl.jaas.config=Module required password="{SECRET}";', "JAAS"),
        (f"security.protocol=ssl\nssl.key.pem={SECRET}", "ssl.key.pem"),
        (
            "security.protocol=sasl_plaintext\nsasl.mechanism=PLAIN\nsasl.username=ann\n"
            f"sasl.password={SECRET}\ndebug=all",
            "brokers at",
        ),
    ],
)
def test_secrets_are_never_printed(topic, tmp_path, capfd, lines, cause):
    path = tmp_path / "client.properties"
    path.write_text(lines)
    with pytest.raises((BrokerError, InputError), match=cause) as caught:
        topic.consumer(properties=read_properties(path), timeout=0.5, on_notice=print).check()
    assert SECRET not in "".join([*traceback.format_exception(caught.value), *capfd.readouterr()])
