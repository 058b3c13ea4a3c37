"""Logs that are cut back, replaced or grown under a store."""

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from confluent_kafka import KafkaError

from bmhstream import SketchStore
from bmhstream.connectors.kafka import BrokerError, RetentionGapError, session
from tests.connectors.kafka.scripted_broker import Partition
from tests.connectors.kafka.topics import (
    assert_holds_exactly,
    purchases,
    running,
    wait_for_offset,
    wait_until,
)

pytestmark = pytest.mark.kafka

RECORDS = purchases(60)
CUT_BACK = r"partition 0: the store is at offset \d+, .* cut back or replaced. Start a new store"


@pytest.fixture
def partition(scripted, store):
    """It has 20 messages, which the store has read."""
    scripted.partitions[0].append(RECORDS[:20])
    scripted.consumer().run(store, until_end=True)
    return scripted.partitions[0]


def test_the_epoch_is_kept_beside_the_released_positions(partition, store):
    positions = store.positions()
    assert positions.pop("orders/0/leader-epoch") == {"offset": 20, "epoch": 0}
    assert (list(positions), positions["orders/0"]) == (["orders/0", "orders/0/topic-id"], 20)


@pytest.mark.parametrize("added", [0, 10, 30])
@pytest.mark.parametrize("until_end", [True, False])
def test_a_log_cut_back_between_runs(scripted, partition, store, added, until_end):
    partition.elect(keeping=10, then=RECORDS[20 : 20 + added])
    with pytest.raises(BrokerError, match=CUT_BACK):
        scripted.consumer(accept_gaps=True).run(store, until_end=until_end)
    assert_holds_exactly(store, RECORDS[:20])


def test_a_log_cut_back_under_a_running_consumer(scripted, store):
    scripted.partitions[0].append(RECORDS[:20])
    with (
        pytest.raises(BrokerError, match=r"at offset 20, .* from offset 10 on"),
        running(scripted.consumer(commit_every=0), store) as future,
    ):
        wait_for_offset(store, 20, future)
        with scripted.lock:
            scripted.partitions[0].elect(keeping=10, then=RECORDS[20:50])
        wait_until(future.done)
    assert_holds_exactly(store, RECORDS[:20])


def test_elections_that_lose_nothing_read(scripted, partition, store):
    partition.append(RECORDS[50:])
    partition.elect(keeping=20, then=RECORDS[20:30])
    with running(scripted.consumer(commit_every=0), store) as future:
        wait_for_offset(store, 30, future)
        with scripted.lock:
            partition.elect(then=RECORDS[30:40])
        wait_for_offset(store, 40, future)
    assert store.position("orders/0/leader-epoch") == {"offset": 40, "epoch": 2}
    assert_holds_exactly(store, RECORDS[:40])


def test_a_marker_of_a_later_epoch_than_the_last_message(scripted, partition, store):
    partition.append(RECORDS[20:30], producer=7)
    partition.elect()
    partition.end_transaction(7, commit=True)
    assert [scripted.consumer().run(store, until_end=True).events for _ in range(2)] == [10, 0]
    assert store.position("orders/0/leader-epoch") == {"offset": 31, "epoch": 1}


def test_an_offset_with_no_epoch_goes_on_and_gains_one(scripted, partition, store):
    with store.batch() as batch:
        batch.set_position("orders/0/leader-epoch", None)
    partition.elect(then=RECORDS[20:])
    scripted.consumer().run(store, until_end=True)
    assert store.position("orders/0/leader-epoch") == {"offset": 60, "epoch": 1}
    assert_holds_exactly(store, RECORDS)


def test_an_epoch_that_a_merge_leaves_behind_is_not_used(scripted, tmp_path):
    with SketchStore(tmp_path / "early") as early, SketchStore(tmp_path / "late") as late:
        for store, records in ((early, RECORDS[:20]), (late, RECORDS[20:40])):
            scripted.partitions[0].elect(then=records)
            scripted.consumer().run(store, until_end=True)
        early.merge(late)
        scripted.partitions[0].append(RECORDS[40:])
        assert scripted.consumer().run(early, until_end=True).events == 20


@pytest.mark.parametrize("until_end", [True, False])
def test_a_new_leader_s_lagging_end_is_waited_for(scripted, partition, store, until_end):
    partition.elect(then=RECORDS[20:], lagging_end=15)
    call = "list_offsets" if until_end else "fetch"
    enough = scripted.calls[call] + (4 if until_end else 40)
    with running(scripted.consumer(commit_every=0), store, until_end=until_end) as future:
        wait_until(lambda: scripted.calls[call] > enough or future.done())
        partition.lagging_end = None
        wait_for_offset(store, 60, future)
    assert_holds_exactly(store, RECORDS)


def test_a_lag_that_the_leader_owns_up_to_never_ends_a_follower(
    scripted, partition, store, notices, monkeypatch
):
    monkeypatch.setattr(session, "_LONGEST_LAG_SECONDS", 0)
    partition.elect(then=RECORDS[20:], lagging_end=15)
    with running(scripted.consumer(timeout=1, commit_every=0, on_notice=notices), store) as future:
        wait_until(lambda: notices.saying("still trying") or future.done())
        partition.lagging_end = None
        wait_for_offset(store, 60, future)
    assert notices.saying("the partition ends at 15; waiting")


def test_a_follower_past_the_end_of_a_broker_that_does_not_say_so(topic, store, monkeypatch):
    monkeypatch.setattr(session, "_LONGEST_LAG_SECONDS", 0)
    with store.batch() as batch:
        batch.set_position(f"{topic.name}/0", 50)
    with pytest.raises(BrokerError, match=CUT_BACK):
        topic.consumer(timeout=1).run(store)


def test_an_offset_that_was_out_of_range_goes_on_only_by_its_epoch(scripted, partition, store):
    partition.append(RECORDS[20:])
    scripted.failures["fetch"] = [KafkaError.OFFSET_OUT_OF_RANGE] * 2
    assert scripted.consumer().run(store, until_end=True).events == 40
    with store.batch() as batch:
        batch.set_position("orders/0/leader-epoch", None)
    scripted.failures["fetch"] = [KafkaError.OFFSET_OUT_OF_RANGE] * 2
    with pytest.raises(BrokerError, match=CUT_BACK):
        scripted.consumer().run(store, until_end=True)


@pytest.mark.parametrize(("size", "commit_every"), [(5, 0), (20, 0), (30, 0), (30, 3600)])
def test_a_topic_created_again_under_a_consumer_that_accepts_gaps(
    scripted, store, notices, size, commit_every
):
    scripted.create_topic(RECORDS[:20])
    reports = []
    consumer = scripted.consumer(
        accept_gaps=True, commit_every=commit_every, timeout=1, on_notice=notices
    )
    with running(consumer, store, on_progress=reports.append, progress_every=0.01):
        wait_until(lambda: reports and reports[-1].lag == 0)
        scripted.create_topic(RECORDS[20 : 20 + size])
        wait_until(lambda: notices.saying("going on from the start of this one"))
        reports.clear()
        wait_until(lambda: reports and reports[-1].lag == 0)
    assert_holds_exactly(store, RECORDS[: 20 + size])


def test_a_topic_created_again_adds_nothing_until_that_is_accepted(scripted, store):
    scripted.create_topic(RECORDS[:20])
    with (
        pytest.raises(RetentionGapError, match="created again"),
        running(scripted.consumer(commit_every=0), store) as future,
    ):
        wait_for_offset(store, 20, future)
        scripted.create_topic(RECORDS[20:50])
        wait_until(future.done)
    assert_holds_exactly(store, RECORDS[:20])
    assert scripted.consumer(accept_gaps=True).run(store, until_end=True).events == 30


def test_a_deleted_topic_is_waited_for_only_if_gaps_are_accepted(scripted, store, notices):
    def delete_topic(_progress):
        if not notices.saying("no topic"):
            scripted.partitions = []

    with pytest.raises(BrokerError, match="have no topic 'orders'"):
        scripted.consumer(timeout=1).run(store, on_progress=delete_topic, progress_every=0.01)
    scripted.create_topic()
    consumer = scripted.consumer(timeout=1, accept_gaps=True, on_notice=notices)
    with running(consumer, store, on_progress=delete_topic, progress_every=0.01) as future:
        wait_until(lambda: notices.saying("no topic 'orders'; still trying"))
        scripted.create_topic(RECORDS)
        wait_for_offset(store, 60, future)


def test_a_partition_that_is_added_gets_read(scripted, store):
    with running(scripted.consumer(timeout=1, commit_every=0), store) as future:
        wait_for_offset(store, 0, future)
        scripted.partitions.append(added := Partition())
        added.append(RECORDS)
        wait_for_offset(store, 60, future, "orders/1")


def test_a_shard_names_the_partitions_that_are_added(scripted, store, notices):
    consumer = scripted.consumer(partitions=[0], timeout=1, commit_every=0, on_notice=notices)
    with running(consumer, store) as future:
        wait_for_offset(store, 0, future)
        assert notices == []
        scripted.partitions += [Partition(), Partition()]
        wait_until(lambda: notices)
    scripted.partitions.append(Partition())
    scripted.consumer(partitions=[0, 2], on_notice=notices).run(store, until_end=True)
    assert notices == [
        "'orders' has grown to 3 partitions; --partitions leaves 1-2 to other consumers",
        "'orders' has 4 partitions; --partitions leaves 1,3 to other consumers",
    ]
