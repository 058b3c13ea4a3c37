"""A run to the end either has everything in, or says what is left."""

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from bmhstream.connectors.kafka import BrokerError
from tests.connectors.kafka.topics import (
    assert_holds_exactly,
    purchases,
    running,
    wait_for_offset,
    wait_until,
)

pytestmark = pytest.mark.kafka

RECORDS = purchases(200)


@pytest.mark.parametrize("properties", [{}, {"isolation.level": "read_uncommitted"}], ids=str)
def test_aborted_messages_never_count(scripted, store, notices, properties):
    partition = scripted.partitions[0]
    for start in range(0, 200, 50):
        partition.append(RECORDS[start : start + 25], producer=1)
        partition.append(RECORDS[:10], producer=2)
        partition.append(RECORDS[start + 25 : start + 50])
        partition.end_transaction(1, commit=True)
        partition.end_transaction(2, commit=False)
    done = scripted.consumer(properties, on_notice=notices).run(store, until_end=True)
    assert (done.lag, store.position("orders/0")) == (0, len(partition.log))
    assert len(notices.saying("ignoring the property isolation.level")) == len(properties)
    assert len(notices) == len(properties)
    assert_holds_exactly(store, RECORDS)


@pytest.fixture
def held_back(scripted):
    """Its second hundred of messages is behind the open transaction of producer 1."""
    partition = scripted.partitions[0]
    partition.append(RECORDS[:100])
    partition.append(RECORDS[100:101], producer=1)
    partition.append(RECORDS[101:])
    return partition


def test_an_open_transaction_is_waited_for(scripted, held_back, store, notices):
    consumer = scripted.consumer(commit_every=0, timeout=60, on_notice=notices)
    with running(consumer, store, until_end=True) as future:
        wait_for_offset(store, 100, future)
        with scripted.lock:
            held_back.end_transaction(1, commit=True)
        assert future.result().events == 200
    assert notices == []


def test_what_stays_behind_an_open_transaction_is_named(scripted, held_back, cli):
    source = "--brokers", scripted.address, "--topic", "orders"
    said = cli("consume", "s.bmh", *source, "--until-end", "--timeout", 2).stderr
    assert "up to 100 messages are left unread in partition 0 of 'orders'" in said
    assert "open transaction" in said
    assert "consumed 100 events" in said


def test_what_a_stop_leaves_is_named(scripted, held_back, store, notices):
    consumer = scripted.consumer(commit_every=0, timeout=60, on_notice=notices)
    with running(consumer, store, until_end=True) as future:
        wait_for_offset(store, 100, future)
    assert ["up to 100 messages" in each and "was stopped" in each for each in notices] == [True]
    consumer.stop()
    consumer.run(store, until_end=True)
    assert notices[1:] == ["stopped before anything was read"]


@pytest.mark.parametrize("fault", ["no leader", "no fetch"])
def test_a_partition_that_gives_nothing_is_an_error(scripted, store, fault):
    scripted.partitions[0].append(RECORDS)
    if fault == "no leader":
        scripted.partitions[0].leader = -1
    else:
        scripted.failures["fetch"] = [7] * 10_000
    with pytest.raises(BrokerError, match=r"cannot (reach|read)"):
        scripted.consumer(timeout=1).run(store, until_end=True)


def test_a_killed_member_s_partitions_are_read_without_the_group(
    mock_topic, store, start, notices, tmp_path
):
    """Under the newer protocol the next member is told at once that it gets no partitions."""
    (tmp_path / "newer").write_text("group.protocol=CONSUMER")
    mock_topic.send(RECORDS[:100])
    killed = start(store.path, mock_topic, "--group", "g", "--properties", "newer")
    wait_until(lambda: sum(mock_topic.offsets(store)) == 100 or killed.poll())
    killed.kill()
    mock_topic.send(RECORDS[100:])
    consumer = mock_topic.consumer(
        group="g", properties={"group.protocol": "Consumer"}, timeout=2, on_notice=notices
    )
    consumer.run(store, until_end=True)
    assert notices.saying("reading the rest without the group")
    assert_holds_exactly(store, RECORDS)
