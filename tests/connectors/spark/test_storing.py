import errno
import shutil

import pyarrow as pa
import pytest

from bmhstream import IncompatibleError, SketchStore, StoreError
from tests.connectors.spark.support import (
    MARKS,
    Stream,
    configured,
    connector,
    crashing_after,
    events,
    frame,
    one_machine,
    sketch_of,
    sketch_table,
    stored,
)

pytestmark = [*MARKS, pytest.mark.filterwarnings("error::UserWarning")]
to_store, sketch_by_key = connector().to_store, connector().sketch_by_key
StoreSink = connector().StoreSink

NOT_ADAPTIVE = {"spark.sql.adaptive.enabled": "false", "spark.sql.shuffle.partitions": "200"}
UNCOALESCED = {"spark.sql.adaptive.coalescePartitions.enabled": "false"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shop.bmh"


def frame_of(spark, bags, **params):
    sketches = [(key, sketch_of(bag, **params)) for key, bag in bags.items()]
    return frame(spark, sketch_table(sketches)).coalesce(1)


def test_frames_merge_into_a_max_store_that_the_first_creates(spark, path):
    table = events()
    for half in (table[:10_000], table[10_000:]):
        sketches = sketch_by_key(frame(spark, half), size=64, seed=5)
        assert to_store(sketches, path) == len(half["key"].unique())
    assert stored(path) == one_machine(table, size=64, seed=5)


def test_a_second_run_does_not_double_a_sum_store(spark, path):
    table = events(2000)
    once = one_machine(table, repeats="sum")
    df = frame(spark, sketch_table(once.items()))
    with SketchStore(path, repeats="sum") as store:
        assert to_store(df, store) == len(once)
        recomputed = sketch_by_key(frame(spark, table).repartition(3), repeats="sum")
        with configured(spark, NOT_ADAPTIVE), pytest.warns(UserWarning, match="already holds"):
            assert to_store(recomputed, store) == 0
        assert dict(store) == once
        assert to_store(df, store, again=True) == len(once)
        assert dict(store) == one_machine(pa.concat_tables([table, table]), repeats="sum")


@pytest.mark.every_spark
@pytest.mark.usefixtures("strict")
def test_a_name_tells_equal_frames_apart_and_guards_against_a_changed_one(spark, path):
    day = frame_of(spark, {"ann": {"apple": 1}}, repeats="sum")
    assert to_store(day, path, name="monday") == to_store(day, path, name="tuesday") == 1
    with pytest.raises(StoreError, match="named 'monday' with other contents"):
        to_store(frame_of(spark, {"ann": {"apple": 3}}, repeats="sum"), path, name="monday")
    assert stored(path) == {"ann": sketch_of({"apple": 2}, repeats="sum")}


def test_a_failure_after_some_keys_are_written_leaves_none(spark, path, monkeypatch):
    from bmhstream.store import writing

    add, calls = writing.add, []

    def add_until_full(transaction, changes):
        calls.append(changes)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        return add(transaction, changes)

    bags = {f"k{number}": {"apple": number + 1} for number in range(50)}
    df = frame_of(spark, bags, repeats="sum")
    with monkeypatch.context() as patch, configured(spark, UNCOALESCED):
        patch.setattr(writing, "add", add_until_full)
        with pytest.raises(StoreError, match="the disk is full"):
            to_store(df, path)
    assert stored(path) == {}
    assert to_store(df, path) == 50
    assert stored(path) == {key: sketch_of(bag, repeats="sum") for key, bag in bags.items()}


def test_a_failed_job_and_an_empty_frame_leave_nothing_behind(spark, path):
    good = frame_of(spark, {"ann": ["apple"]})
    damaged = good.selectExpr("'bob' key", "substring(sketch, 1, 30) sketch")
    with pytest.raises(Exception, match=r"under the key 'bob': .* is cut off"):
        to_store(good.union(damaged), path)
    assert to_store(good.where("key = 'nobody'"), path) == 0
    assert list(path.parent.iterdir()) == []


def test_a_store_that_cannot_take_the_frame_is_refused(spark, path):
    df = frame_of(spark, {"ann": ["apple"]})
    SketchStore(path, size=64).close()
    with pytest.raises(IncompatibleError, match="has size 64, not 256"):
        to_store(df, path)
    with pytest.raises(IncompatibleError, match="has size 64, not 128"):
        StoreSink(path, size=128)
    with SketchStore(path, readonly=True) as store, pytest.raises(StoreError, match="read-only"):
        to_store(df, store)
    with pytest.raises(StoreError, match="there is no local folder s3:/bucket"):
        to_store(df, "s3://bucket/shop.bmh")
    assert stored(path) == {}


@pytest.mark.every_spark
def test_a_replayed_batch_counts_once_and_a_new_checkpoint_is_not_dropped(spark, tmp_path, path):
    stream = Stream(spark, tmp_path / "first")
    for seed in range(3):
        stream.arrive(events(500, seed=seed))
    with pytest.raises(Exception, match="the driver dies"):
        stream.run(crashing_after(StoreSink(path, size=32, repeats="sum"), 1))
    with SketchStore(path) as store:
        assert store.position("spark/stream/default")["batch"] == 1
    stream.run(StoreSink(path))
    expected = stream.sketches(size=32, repeats="sum")
    assert stored(path) == expected

    later = Stream(spark, tmp_path / "later")
    later.arrive(pa.table({"key": ["k0"], "element": ["new"], "weight": [2.0]}))
    with pytest.raises(Exception, match=r"up to batch 2, and batch 0 comes from another .* name"):
        later.run(StoreSink(path))
    assert stored(path) == expected
    later.run(StoreSink(path, name="later"))
    expected["k0"].add("new", 2)
    assert stored(path) == expected


def test_a_stateful_query_that_is_not_deterministic_gets_past_its_replay(spark, tmp_path, path):
    stream = Stream(spark, tmp_path)
    stream.arrive(pa.table({"key": ["ann"] * 2, "element": ["a"] * 2, "weight": [1.0] * 2}))

    def weighing(weight):
        return lambda df: df.dropDuplicates().withColumn("weight", df.weight * weight)

    sink = StoreSink(path, repeats="sum")
    with pytest.raises(Exception, match="the driver dies"):
        stream.run(crashing_after(sink, 0), transform=weighing(2))
    with pytest.warns(UserWarning, match="has now come with other events"):
        stream.run(sink, transform=weighing(3))
    assert stored(path) == {"ann": sketch_of({"a": 2}, repeats="sum")}


def test_a_max_store_takes_the_batches_of_a_new_checkpoint(spark, tmp_path, path):
    streams = [Stream(spark, tmp_path / name) for name in ("first", "later")]
    for element, stream in zip("ab", streams, strict=True):
        stream.arrive(pa.table({"key": ["ann"], "element": [element], "weight": [1.0]}))
        stream.run(StoreSink(path))
    assert stored(path) == {"ann": sketch_of(["a", "b"])}


@pytest.mark.every_spark
def test_a_sink_that_is_called_directly_tells_a_replay_by_its_contents(spark, path):
    sink = StoreSink(path, key="who", element="what", repeats="sum")
    apple, pear = (spark.sql(f"select 'ann' who, '{fruit}' what") for fruit in ("apple", "pear"))
    sink(apple, 0)
    sink(apple, 0)
    with pytest.raises(StoreError, match="has now come with other events"):
        sink(pear, 0)
    with pytest.warns(UserWarning, match="gets batch 2 .* without having had batch 1"):
        sink(pear, 2)
    with pytest.raises(StoreError, match="up to batch 2, and batch 0 comes from"):
        sink(apple, 0)
    assert stored(path) == {"ann": sketch_of(["apple", "pear"], repeats="sum")}


def one_event(element):
    return pa.table({"key": ["ann"], "element": [element], "weight": [1.0]})


@pytest.mark.every_spark
def test_a_restored_checkpoint_with_new_input_is_refused(spark, tmp_path, path):
    stream, sink = Stream(spark, tmp_path), StoreSink(path, repeats="sum")
    stream.arrive(one_event("a"))
    stream.run(sink)
    shutil.copytree(tmp_path / "checkpoint", tmp_path / "restored")
    stream.arrive(one_event("b"))
    stream.run(sink)
    (tmp_path / "in" / "1.parquet").unlink()
    stream.arrive(one_event("c"))
    with pytest.raises(Exception, match=r"StoreError: .* other events.* an older copy"):
        stream.run(sink, checkpoint="restored")
    stream.run(sink)  # as the message says
    assert stored(path) == {"ann": sketch_of(["a", "b", "c"], repeats="sum")}


@pytest.mark.parametrize("mode", ["update", "complete"])
def test_running_totals_are_not_added_up(spark, tmp_path, path, mode):
    def totals(df):
        return df.groupBy("key", "element").sum().withColumnRenamed("sum(weight)", "weight")

    stream = Stream(spark, tmp_path)
    stream.arrive(one_event("a"))
    stream.arrive(one_event("a"))
    with pytest.raises(Exception, match="sends its running totals again"):
        stream.run(StoreSink(path, repeats="sum"), transform=totals, mode=mode)
    assert stored(path) == {}
    stream.run(StoreSink(tmp_path / "max.bmh"), transform=totals, mode=mode)
    assert stored(tmp_path / "max.bmh") == {"ann": sketch_of({"a": 2})}


def running_count(df):
    def count(key, frames, state):
        import pandas as pd

        total = sum(map(len, frames)) + (state.get[0] if state.exists else 0)
        state.update((total,))
        yield pd.DataFrame({"key": [key[0]], "element": ["a"], "weight": [float(total)]})

    return df.groupBy("key").applyInPandasWithState(
        count, df.schema, "total long", "update", "NoTimeout"
    )


@pytest.mark.every_spark
def test_update_mode_is_refused_only_if_a_row_may_come_again(spark, tmp_path, path, pytestconfig):
    stream, sink = Stream(spark, tmp_path), StoreSink(path, repeats="sum")
    stream.arrive(one_event("a"))
    if not pytestconfig.getoption("--spark-connect"):  # which tells a sink nothing of its query
        with pytest.raises(Exception, match=r"StoreError: .* keeps state"):
            stream.run(sink, checkpoint="count", transform=running_count, mode="update")
        assert stored(path) == {}
    prices = spark.range(1, 4, 1, 1).selectExpr("'a' element", "id").groupBy("element").sum()
    stream.run(
        sink,
        transform=lambda df: (
            df.distinct().join(prices, "element").withColumn("weight", prices["sum(id)"])
        ),
        mode="update",
    )
    assert stored(path) == {"ann": sketch_of({"a": 6}, repeats="sum")}


def test_a_small_batch_is_one_job_however_many_partitions_a_shuffle_has(spark, path):
    with configured(spark, NOT_ADAPTIVE):
        spark.sparkContext.setJobGroup("small batch", "")
        StoreSink(path)(frame(spark, one_event("a")), 0)
        spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)
    assert len(spark.sparkContext.statusTracker().getJobIdsForGroup("small batch")) == 1
    assert stored(path) == {"ann": sketch_of(["a"])}


def test_a_large_batch_comes_by_partition_with_the_same_digest(spark, path, monkeypatch):
    table, sink = events(2000), StoreSink(path, repeats="sum")
    with configured(spark, NOT_ADAPTIVE):
        with monkeypatch.context() as patch:
            patch.setattr(connector(".storing"), "_SMALL_FRAME_ROWS", 10)
            sink(frame(spark, table), 0)
        sink(frame(spark, table), 0)  # a replay, or it would be refused
    assert stored(path) == one_machine(table, repeats="sum")
