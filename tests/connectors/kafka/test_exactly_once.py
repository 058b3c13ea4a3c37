import csv
import gzip
import signal
import subprocess
import sys
import time

import pytest

pytest.importorskip("confluent_kafka", reason="the [kafka] extra is not installed")

from confluent_kafka import Consumer, TopicPartition

from bmhstream import SketchStore
from tests.connectors.kafka.topics import (
    assert_holds_exactly,
    kill_pairs_of_consumers,
    purchases,
    running,
    wait_until,
)

pytestmark = pytest.mark.kafka

QUICK_GROUP = {"session.timeout.ms": 2000, "heartbeat.interval.ms": 100}


def ingested(tmp_path, file, *options):
    path = tmp_path / "ingested.bmh"
    command = ["ingest", path, file, "--size", "64", "--repeats", "sum", "--quiet", *options]
    subprocess.run([sys.executable, "-m", "bmhstream", *command], check=True)
    with SketchStore(path, readonly=True) as store:
        return dict(store.items())


def test_killed_consumers_end_with_the_sketches_of_ingest(topic, store, start, tmp_path):
    records = purchases(10_000)
    topic.send(records)
    kill_pairs_of_consumers(start, topic, store, len(records))
    assert start(store.path, topic, "--until-end").wait(40) == 0

    with (tmp_path / "events.csv").open("w", newline="") as file:
        csv.writer(file).writerows([records[0], *(record.values() for record in records)])
    assert dict(store.items()) == ingested(tmp_path, tmp_path / "events.csv")


def test_a_killed_member_s_partitions_go_to_the_next(topic, store, start, tmp_path):
    records = purchases(5000)
    topic.send(records)
    (tmp_path / "quick").write_text("\n".join(f"{n}={v}" for n, v in QUICK_GROUP.items()))
    group = "--group", topic.name, "--properties", "quick"
    killed = start(store.path, topic, *group, "--batch-size", 7)
    wait_until(lambda: len(store))
    killed.kill()
    assert sum(topic.offsets(store)) < len(records)
    assert start(store.path, topic, *group, "--until-end").wait(40) == 0
    assert_holds_exactly(store, records)


def test_the_flights_give_the_sketches_of_ingest(topic, store, flights_csv, tmp_path):
    with gzip.open(flights_csv, "rt") as file:
        topic.send(csv.DictReader(file))
    consumer = topic.consumer(key="tailnum", element="dest", weight="distance")
    assert consumer.run(store, until_end=True).events == 336_776
    columns = "--key", "tailnum", "--element", "dest", "--weight", "distance"
    assert dict(store.items()) == ingested(tmp_path, flights_csv, *columns)


def test_a_batch_that_another_consumer_overtook_is_dropped(topic, store):
    records, reports, notices = purchases(400), [], []
    topic.send(records[:200])
    slow = topic.consumer(batch_size=300, commit_every=3600, on_notice=notices.append)
    with running(slow, store, on_progress=reports.append, progress_every=0.05) as future:
        wait_until(lambda: reports and reports[-1].lag == 0)
        assert topic.consumer(partitions=[1]).run(store, until_end=True).events == 50
        topic.send(records[200:])
        wait_until(lambda: reports[-1].events and reports[-1].lag == 0)
    assert future.result().events == 350
    assert ["another consumer" in notice for notice in notices] == [True]
    assert_holds_exactly(store, records)


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
def test_rebalances_commit_before_handing_over(topic, store, strategy):
    records, notices, first_reports, second_reports = purchases(3000), [], [], []
    properties = {**QUICK_GROUP, "partition.assignment.strategy": strategy}

    def member(reports):
        consumer = topic.consumer(
            group=topic.name, properties=properties, commit_every=3600, on_notice=notices.append
        )
        return running(consumer, store, on_progress=reports.append, progress_every=0.05)

    def has_read(reports, partitions):
        return reports and (len(reports[-1].partitions), reports[-1].lag) == (partitions, 0)

    topic.send(records[:1000])
    with member(first_reports):
        wait_until(lambda: has_read(first_reports, 4))
        with member(second_reports) as second:
            wait_until(lambda: has_read(first_reports, 2) and has_read(second_reports, 2))
            assert sum(topic.offsets(store)) == 1000
            topic.send(records[1000:2000])
            wait_until(lambda: any(report.rate for report in second_reports))
        topic.send(records[2000:])
        wait_until(lambda: has_read(first_reports, 4))
    topic.consumer().run(store, until_end=True)
    assert second.result().events > 0
    assert notices == []
    assert_holds_exactly(store, records)


def test_a_member_that_the_group_gave_up_on_doubles_nothing(topic, store):
    records, notices, stalls = purchases(400), [], []
    topic.send(records[:200])

    def stall_once(progress):
        if progress.lag == 0 and not stalls:
            stalls.append(topic.consumer(partitions=[0]).run(store, until_end=True))
            topic.send(records[200:])
            time.sleep(3.5)

    properties = {**QUICK_GROUP, "max.poll.interval.ms": 2000}
    member = topic.consumer(
        group=topic.name,
        properties=properties,
        commit_every=3600,
        batch_size=350,
        on_notice=notices.append,
    )
    with running(member, store, on_progress=stall_once, progress_every=0.05):
        wait_until(lambda: sum(topic.offsets(store)) == 400)
    assert any("taken this consumer's partitions away" in notice for notice in notices)
    assert_holds_exactly(store, records)


def test_the_group_is_told_the_offsets_but_never_asked(topic, store, tmp_path):
    topic.send(purchases(40))
    consumer = topic.consumer(group=topic.name, partitions=[0])
    consumer.run(store, until_end=True)
    watcher = Consumer({"bootstrap.servers": topic.address, "group.id": topic.name})
    assert watcher.committed([TopicPartition(topic.name, 0)], 10)[0].offset == 10
    watcher.close()
    with SketchStore(tmp_path / "second") as second:
        assert consumer.run(second, until_end=True).events == 10


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_a_signal_commits_and_exits(topic, store, start, number, status):
    records = purchases(100)
    topic.send(records)
    process = start(store.path, topic, "--commit-every", 3600, "--progress-every", 0.05)
    assert any("/s; lag 0 in 4 partitions" in line for line in process.stderr)
    assert len(store) == 0
    process.send_signal(number)
    rest = process.stderr.read()
    assert process.wait() == status
    assert "consumed 100 events" in rest
    assert "Traceback" not in rest
    assert_holds_exactly(store, records)
