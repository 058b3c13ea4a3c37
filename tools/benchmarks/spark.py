"""Spark with one executor against two, the bytes shuffled, and what a large job would need.

Each executor is held to a core of its own, JVM and Python together. Left free, a single executor
would spread over both cores. The JVMs run without their optimising compiler, whose work would swamp
jobs this short, so a long job on a real cluster should do better than these rates.
"""

import argparse
import os
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

from bmhstream import SketchStore
from bmhstream.connectors.spark import similar_pairs, sketch_by_key, to_store
from tools import spark_cluster
from tools.benchmarks.measure import best_seconds, print_table

SETTINGS = {
    "spark.sql.shuffle.partitions": "4",
    "spark.locality.wait": "0",
    "spark.sql.adaptive.coalescePartitions.enabled": "false",
}
FILES = 4
EVENTS_PER_KEY = 1000
LARGE_EVENTS, LARGE_KEYS = 10**11, 10**8

GROUPED, SCATTERED, HOT = "1,000 events a key", "2 events a key, scattered", "one hot key"
PAIRS, FLOOR = "similar_pairs at 0.8", "Spark alone: the same events into Arrow"


class Job(NamedTuple):
    rows: int
    frame: Callable[[], DataFrame]


class Timing(NamedTuple):
    seconds: float
    shuffled: int


class Storing(NamedTuple):
    keys_per_second: float
    bytes_per_key: float


def write_events(folder: Path, keys: np.ndarray, elements: np.ndarray) -> str:
    """Text keys, integer elements and Exponential(1) weights, in Parquet files."""
    weights = np.random.default_rng(0).exponential(1, len(keys))
    table = pa.table({"key": pa.array(keys).cast("string"), "element": elements, "weight": weights})
    folder.mkdir()
    rows = -(-len(table) // FILES)
    for number in range(FILES):
        pq.write_table(table.slice(number * rows, rows), folder / f"{number}.parquet")
    return str(folder)


def prepare(spark: SparkSession, folder: Path, events: int) -> dict[str, Job]:
    rng = np.random.default_rng(1)
    shapes = {
        GROUPED: np.arange(events) // EVENTS_PER_KEY,
        SCATTERED: rng.integers(0, events // 16, events // 8),
        HOT: np.zeros(events, np.int64),
    }
    jobs = {}
    for number, (name, keys) in enumerate(shapes.items()):
        path = write_events(folder / str(number), keys, rng.integers(0, 10**6, len(keys)))
        df = spark.read.parquet(path)
        if name == GROUPED:
            jobs[FLOOR] = Job(
                events, partial(df.mapInArrow, lambda batches: (b[:0] for b in batches), df.schema)
            )
        jobs[name] = Job(len(keys), partial(sketch_by_key, df))

    # Bags of 200 elements; every tenth shares 190 with the one before it.
    bags = np.arange(events // 200 * 200).reshape(-1, 200)
    bags[1::10, :190] -= 200
    path = write_events(folder / "bags", np.arange(bags.size) // 200, bags.ravel())
    sketch_by_key(spark.read.parquet(path).drop("weight")).write.parquet(str(folder / "sketches"))
    sketches = spark.read.parquet(str(folder / "sketches"))
    jobs[PAIRS] = Job(len(bags), partial(similar_pairs, sketches, 0.8))
    return jobs


def time_job(spark: SparkSession, job: Job, passes: int) -> Timing:
    def run() -> None:
        job.frame().write.format("noop").mode("overwrite").save()

    before = spark_cluster.shuffled_bytes(spark)
    (seconds,) = best_seconds({"job": run}, passes).values()
    print(f"{job.rows:,} rows in {seconds:.1f} s", file=sys.stderr)
    return Timing(seconds, (spark_cluster.shuffled_bytes(spark) - before) // passes)


def time_storing(spark: SparkSession, folder: Path) -> Storing:
    sketches = spark.read.parquet(str(folder / "sketches"))
    to_store(sketches.limit(1), folder / "warm-up")
    start = time.perf_counter()
    keys = to_store(sketches, folder / "store")
    seconds = time.perf_counter() - start
    with SketchStore(folder / "store", readonly=True) as store:
        return Storing(keys / seconds, store.info()["bytes"] / keys)


def pin_executors(spark: SparkSession) -> None:
    children = spark.sparkContext._jvm.ProcessHandle.current().children().toArray()
    executors = [child for child in children if child.info().command().orElse("").endswith("java")]
    cores = sorted(os.sched_getaffinity(0))[:2]
    for executor, core in zip(executors, cores, strict=True):
        for process in (executor, *executor.descendants().toArray()):
            for thread in Path(f"/proc/{process.pid()}/task").glob("*"):
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread.name), {core})


def stop_one_executor(spark: SparkSession) -> None:
    context = spark.sparkContext._jsc.sc()
    context.killExecutor(context.getExecutorIds().head())
    spark_cluster.await_executors(spark, 1)


def report(
    jobs: dict[str, Job], one: dict[str, Timing], two: dict[str, Timing], storing: Storing
) -> None:
    header = "Job", "Rows", "1 executor, s", "2, s", "Speed-up", "Rows/s a core", "Bytes shuffled"
    rate = {name: job.rows / two[name].seconds / 2 for name, job in jobs.items()}
    row_bytes = {name: two[name].shuffled / job.rows for name, job in jobs.items()}
    print_table(
        [*header, "Bytes a row"],
        (
            (
                name if name in (PAIRS, FLOOR) else f"sketch_by_key, {name}",
                f"{job.rows:,}",
                f"{one[name].seconds:.1f}",
                f"{two[name].seconds:.1f}",
                f"{one[name].seconds / two[name].seconds:.2f}",
                f"{rate[name]:,.0f}",
                f"{two[name].shuffled:,}",
                f"{row_bytes[name]:,.1f}",
            )
            for name, job in jobs.items()
        ),
    )
    print(
        f"to_store: {storing.keys_per_second:,.0f} keys/s, {storing.bytes_per_key:,.0f} bytes a key"
    )

    print("\nThe estimate for docs/scaling.md:\n")
    steps = {
        "`sketch_by_key`, a key's events together": (GROUPED, LARGE_EVENTS),
        "`sketch_by_key`, a key's events scattered": (SCATTERED, LARGE_EVENTS),
        "`similar_pairs` at 0.8": (PAIRS, LARGE_KEYS),
    }
    estimates = [
        (
            step,
            f"{rough(rows / rate[job] / 3600)} core-hours",
            f"{rough(rows * row_bytes[job] / 1e9)} GB shuffled",
        )
        for step, (job, rows) in steps.items()
    ]
    hours, stored = LARGE_KEYS / storing.keys_per_second / 3600, LARGE_KEYS * storing.bytes_per_key
    estimates.append(
        ("`to_store`", f"{rough(hours)} hours on the driver", f"{rough(stored / 1e9)} GB stored")
    )
    print_table(["Step", "Time", "Disk"], estimates)


def rough(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=3_000_000, help="in each job, at most")
    parser.add_argument("--passes", type=int, default=1, help="the best one counts")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "PySpark does not yet", FutureWarning)
    with TemporaryDirectory() as name, spark_cluster.cluster(2, SETTINGS) as spark:
        jobs = prepare(spark, Path(name), options.events)
        pin_executors(spark)
        two = {name: time_job(spark, job, options.passes) for name, job in jobs.items()}
        storing = time_storing(spark, Path(name))
        # One executor comes second, so that a warmer JVM cannot flatter the speed-up.
        stop_one_executor(spark)
        one = {name: time_job(spark, job, options.passes) for name, job in jobs.items()}
    report(jobs, one, two, storing)


if __name__ == "__main__":
    main()
