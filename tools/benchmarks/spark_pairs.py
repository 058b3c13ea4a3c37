"""Sketching sets and finding their similar pairs on Spark, beside Spark ML's `MinHashLSH`.

Both start from the same Parquet events and end with the pairs on the driver, and both verify a pair
exactly. Each executor is held to a core of its own.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer

import numpy as np
from pyspark.ml.feature import CountVectorizer, MinHashLSH
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from bmhstream.connectors.spark import similar_pairs, sketch_by_key
from tools import spark_cluster
from tools.benchmarks.measure import print_table
from tools.benchmarks.spark import SETTINGS, pin_executors, stop_one_executor, write_events

THRESHOLD, DRAWS, ELEMENTS = 0.8, 50, 200_000
# The fewest with which a pair at the threshold is found 99 times in 100.
HASH_TABLES = 3

Pairs = set[tuple[str, str]]


def sets(keys: int, exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """Elements are drawn with a chance of `rank ** -exponent`. Every tenth set is a near copy."""
    random = np.random.default_rng(0)
    chances = np.arange(1, ELEMENTS + 1) ** -exponent
    drawn = random.choice(ELEMENTS, (keys, DRAWS), p=chances / chances.sum())
    drawn[1::10, 4:] = drawn[::10, 4:]
    return np.arange(drawn.size) // DRAWS, drawn.ravel()


def near_copies(drawn: np.ndarray) -> Pairs:
    """Those that reach the threshold."""
    copies = {key: (set(drawn[key]), set(drawn[key + 1])) for key in range(0, len(drawn), 10)}
    return {
        (str(key), str(key + 1))
        for key, (a, b) in copies.items()
        if len(a & b) / len(a | b) >= THRESHOLD
    }


def ours(events: DataFrame) -> DataFrame:
    return similar_pairs(sketch_by_key(events), THRESHOLD, refine=True).select("a", "b")


def spark_ml(events: DataFrame) -> DataFrame:
    items = sql.collect_set(sql.col("element").cast("string")).alias("items")
    lists = events.groupBy("key").agg(items).cache()
    counter = CountVectorizer(inputCol="items", outputCol="vector", binary=True).fit(lists)
    vectors = counter.transform(lists).drop("items")
    hasher = MinHashLSH(inputCol="vector", outputCol="hashes", numHashTables=HASH_TABLES, seed=0)
    model = hasher.fit(vectors)
    hashed = model.transform(vectors).cache()
    pairs = model.approxSimilarityJoin(hashed, hashed, 1 - THRESHOLD + 1e-9)
    return pairs.selectExpr("datasetA.key a", "datasetB.key b").where("a < b")


def timed(
    job: Callable[[DataFrame], DataFrame], events: DataFrame, limit: float
) -> tuple[float, Pairs | None]:
    """None in place of the pairs if the job was stopped at the limit."""
    spark = events.sparkSession
    spark.sparkContext.setJobGroup("benchmark", "", interruptOnCancel=True)
    alarm, start = Timer(limit, spark.sparkContext.cancelAllJobs), time.perf_counter()
    alarm.start()
    try:
        pairs = set(map(tuple, job(events).collect()))
    except Exception:
        if time.perf_counter() - start < limit:
            raise
        pairs = None
    finally:
        alarm.cancel()
    seconds = time.perf_counter() - start
    spark.catalog.clearCache()
    print(f"{job.__name__}: {seconds:.1f} s", file=sys.stderr)
    return seconds, pairs


def events_of(spark: SparkSession, folder: Path, columns: tuple[np.ndarray, ...]) -> DataFrame:
    return spark.read.parquet(write_events(folder, *columns)).drop("weight")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100_000, help="a multiple of 10")
    parser.add_argument("--exponents", type=float, nargs="+", default=[1.0, 0.0])
    parser.add_argument("--limit", type=float, default=150, help="seconds for a job; 0: only ours")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "PySpark does not yet", FutureWarning)
    jobs, limit, rows = [ours, spark_ml] if options.limit else [ours], options.limit or 3600, []
    with TemporaryDirectory() as name, spark_cluster.cluster(2, SETTINGS, 4096) as spark:
        pin_executors(spark)
        warm_up = events_of(spark, Path(name, "warm-up"), sets(5000, 0.0))
        for job in jobs:
            timed(job, warm_up, limit)

        def measure(job: Callable[[DataFrame], DataFrame], exponent: float, executors: int) -> None:
            events, true = data[exponent]
            seconds, found = timed(job, events, limit)
            if found is None:
                outcome = f"over {limit:.0f}", "-", "-"
            else:
                outcome = (
                    f"{seconds:.1f}",
                    f"{len(found & true) / len(true):.2%}",
                    len(found - true),
                )
            rows.append((exponent, f"{len(true):,}", job.__name__, executors, *outcome))

        data = {}
        for exponent in options.exponents:
            columns = sets(options.keys, exponent)
            true = near_copies(columns[1].reshape(-1, DRAWS))
            data[exponent] = events_of(spark, Path(name, str(exponent)), columns), true
            measure(ours, exponent, 2)
        for exponent in sorted(data) if options.limit else ():
            measure(spark_ml, exponent, 2)
        # One executor comes last, so that a warmer JVM cannot flatter the speed-up.
        stop_one_executor(spark)
        measure(ours, options.exponents[0], 1)
    print_table(["Exponent", "Near copies", "Job", "Executors", "Seconds", "Found", "Others"], rows)


if __name__ == "__main__":
    main()
