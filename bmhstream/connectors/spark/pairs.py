"""The plan of the LSH join: keys meet by band, and only then are their sketches brought in."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as sql

from bmhstream.connectors.spark import buckets
from bmhstream.connectors.spark.frames import in_key_order, with_witness
from bmhstream.connectors.spark.partials import ROW_SCHEMA, compacted
from bmhstream.connectors.spark.reading import read_sketches
from bmhstream.connectors.spark.selection import select_sketches
from bmhstream.search.banding import needed_matches


def similar_pairs(df: DataFrame, threshold: float) -> DataFrame:
    """The pairs of keys whose similarity is at least `threshold`: `a`, `b` and `jaccard`.

    Each pair comes once, with `a < b`, and its score is that of the two whole signatures. At least
    99% of the pairs at the threshold are found, and more of those above it.
    """
    needed_matches(1, threshold)  # refuses a bad threshold here rather than in a job
    # Read twice below. Spark shares the shuffle, so `df` is computed once.
    sketches = in_key_order(select_sketches(df).mapInArrow(_comparable_rows, ROW_SCHEMA))
    banded = sketches.mapInArrow(
        partial(buckets.banded, threshold=threshold), buckets.BANDED_SCHEMA
    )
    members = banded.select("key", "block_keys", sql.posexplode("buckets").alias("band", "bucket"))
    # Spark cannot estimate either side, and might otherwise broadcast a huge one.
    tiles = _tiled(_distinct_buckets(members)).join(sketches.hint("merge"), "key")
    return (
        tiles.repartition(*buckets.TILE)
        .sortWithinPartitions(*buckets.TILE, "key")
        .mapInArrow(partial(buckets.verified_pairs, threshold=threshold), buckets.PAIR_SCHEMA)
    )


def _comparable_rows(batches: Iterable[Any]) -> Iterator[Any]:
    return with_witness(
        compacted(read_sketches(batch, only_to_compare=True)) for batch in filter(len, batches)
    )


def _distinct_buckets(members: DataFrame) -> DataFrame:
    """Drop the buckets of one key, and those with the very keys of an earlier band's bucket.

    Identical bags, which share every bucket, are thus sent and compared once.
    """
    bucket = Window.partitionBy("band", "bucket")
    shared = members.withColumns(
        {
            "count": sql.count("*").over(bucket),
            "roster": sql.bit_xor(sql.xxhash64("key")).over(bucket),
        }
    ).where(sql.col("count") > 1)
    first_band = sql.min("band").over(Window.partitionBy("roster", "count"))
    return shared.withColumn("first_band", first_band).where("band = first_band")


def _tiled(members: DataFrame) -> DataFrame:
    """Cut a large bucket into blocks. Each two blocks are a tile, which any task can take."""
    blocks = sql.ceil(sql.col("count") / sql.col("block_keys"))
    placed = members.select(
        "key",
        "band",
        "bucket",
        sql.pmod(sql.xxhash64("key"), blocks).alias("block"),
        sql.explode(sql.sequence(sql.lit(0), blocks - 1)).alias("other"),
    )
    low, high = sql.least("block", "other"), sql.greatest("block", "other")
    return placed.withColumns({"low": low, "high": high}).drop("other")
