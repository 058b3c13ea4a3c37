"""The plan of the LSH join: keys meet by band, and only then are their sketches brought in."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as sql

from bmhstream.connectors.spark import buckets, tiles
from bmhstream.connectors.spark.frame_reading import read_sketches
from bmhstream.connectors.spark.frames import sorted_by, with_witness
from bmhstream.connectors.spark.partials import ROW_SCHEMA, PartialSketches, compacted
from bmhstream.connectors.spark.selection import select_sketches
from bmhstream.search.banding import needed_matches


def similar_pairs(
    df: DataFrame, threshold: float, *, refine: bool = False, against: DataFrame | None = None
) -> DataFrame:
    """The pairs of keys whose similarity is at least `threshold`: `a`, `b` and `jaccard`.

    Each pair comes once, with `a < b`; or with `a` from `df` and `b` from `against`. At least 99%
    of the pairs at the threshold are found, and more of those above it. Scores are the signatures'
    estimates. With `refine` they are those of the bags where both are held, as `exact` then says.
    """
    needed_matches(1, threshold)  # refuses a bad threshold here rather than in a job
    join = buckets.LshJoin(float(threshold), bool(refine), against is not None)
    frames = [
        select_sketches(frame).mapInArrow(partial(_rows, side=side, join=join), ROW_SCHEMA)
        for side, frame in zip("01", [df] if against is None else [df, against], strict=False)
    ]
    key_id = sql.expr("shiftleft(xxhash64(key), 1) | if(startswith(key, '1'), 1, 0)")
    # Read twice below. Spark shares the shuffle, so the frames are computed once.
    sketches = reduce(lambda first, second: first.union(second), frames).withColumn("id", key_id)
    sketches = sorted_by(sketches, ["id"], "key")
    packed = sketches.mapInArrow(
        partial(buckets.packed_memberships, join=join), buckets.PACKED_SCHEMA
    )
    shared = sorted_by(packed, ["shard"]).mapInArrow(
        partial(buckets.shared_buckets, join=join), buckets.SHARED_SCHEMA
    )
    # Spark cannot estimate either side, and might otherwise broadcast a huge one.
    placed = _tiled(_distinct(shared), join).join(sketches.hint("merge"), "id")
    pairs = sorted_by(placed, tiles.TILE, "key").mapInArrow(
        partial(tiles.verified_pairs, join=join), tiles.PAIR_SCHEMA
    )
    return pairs.selectExpr(
        "substring(a, 2) a", "substring(b, 2) b", "jaccard", *["exact"] * join.refine
    )


def _rows(batches: Iterable[Any], side: str, join: buckets.LshJoin) -> Iterator[Any]:
    def comparable(batch: Any) -> PartialSketches:
        part = read_sketches(batch, only_to_compare=True)
        part = replace(part, keys=pc.binary_join_element_wise(side, part.keys, ""))
        return part if join.refine else compacted(part)

    return with_witness(map(comparable, filter(len, batches)))


def _distinct(shared: DataFrame) -> DataFrame:
    """Drop the buckets with the very keys of an earlier band's, so copies are compared once."""
    first = sql.min("bucket").over(Window.partitionBy("roster"))
    return shared.withColumn("first", first).where("bucket = first")


def _tiled(shared: DataFrame, join: buckets.LshJoin) -> DataFrame:
    """Cut a large bucket into blocks. Each two blocks are a tile, which any task can take.

    With two frames, each has blocks of its own, and a tile has one of either.
    """
    members = shared.selectExpr(
        "bucket",
        "ceil((size(ids) - seconds) / block_keys) firsts",
        "ceil(seconds / block_keys) seconds",
        "explode(ids) id",
    )
    block = "if(id & 1 = 0, pmod(xxhash64(id), firsts), firsts + pmod(xxhash64(id), seconds))"
    others = "sequence(0, firsts - 1)"
    if join.two_frames:
        others = f"if(id & 1 = 0, sequence(firsts, firsts + seconds - 1), {others})"
    placed = members.selectExpr("id", "bucket", f"{block} block", f"explode({others}) other")
    low, high = sql.least("block", "other"), sql.greatest("block", "other")
    return placed.withColumns({"low": low, "high": high}).drop("other")
