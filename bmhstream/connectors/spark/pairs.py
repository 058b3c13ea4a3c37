"""The first half of the LSH join, on executors: which keys share a bucket.

A key has a bucket in each of some dozens of bands. Spark's cost goes by rows, so these memberships
are shuffled packed, thousands to a row, and only the shared buckets become rows of their own.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as sql

from bmhstream._core import Floats, Integers
from bmhstream.bags import offsets_of, ranges
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.connectors.spark import partials
from bmhstream.connectors.spark.frames import (
    WITNESS,
    read_sketches,
    select_sketches,
    sorted_by,
    with_witness,
)
from bmhstream.connectors.spark.partials import (
    ROW_SCHEMA,
    PartialSketches,
    common_params,
    compacted,
    packed,
    unpacked,
)
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.search.banding import banding_for_pairs, needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.similar_pairs import pairs_in_runs

PACKED_SCHEMA = "shard int, block_keys int, buckets binary, ids binary"
SHARED_SCHEMA = "bucket long, block_keys int, roster long, seconds int, ids array<long>"

# A bucket's number has its band above this bit, so that buckets sort by band.
BAND_SHIFT = 47
_SHARDS = 1024
# A block's signatures take 4 MiB at most, and a tile's pairs about a second.
_BLOCK_COMPONENTS = 2**19
_BLOCK_KEYS = 2048


class LshJoin(NamedTuple):
    """A key starts with "0" or "1" for the frame that it is from, and its id ends in that bit."""

    threshold: float
    refine: bool
    two_frames: bool

    def buckets(self, signatures: Floats) -> Integers:
        """Components are random already, so the sum of a band's bits is its hash."""
        count, size = signatures.shape
        # Where a pair may count without an equal component, all meet in one band of none.
        bands, width = banding_for_pairs(size, self.threshold, False, self.refine) or (1, 0)
        bits = signatures[:, : bands * width].view(np.int64).reshape(count, bands, width)
        buckets: Integers = bits.sum(axis=2) % 2**BAND_SHIFT + (np.arange(bands) << BAND_SHIFT)
        return buckets


def block_keys(params: Params) -> int:
    return min(_BLOCK_COMPONENTS // params.size, _BLOCK_KEYS)


def packed_memberships(batches: Iterable[Any], join: LshJoin) -> Iterator[Any]:
    """From rows in the order of their ids, each non-empty sketch's bucket in every band."""
    seen: set[Params] = set()
    previous, held = pa.array([WITNESS]), []
    for batch in filter(len, batches):
        part, ids = PartialSketches.of_batch(batch), to_numpy(batch["id"])
        seen.add(part.params)
        step = block_keys(common_params(seen))
        _refuse_repeated(pa.concat_arrays([previous, part.keys]))
        previous = part.keys[-1:]
        for start in range(0, len(part), step):
            signatures = part.rows(start, min(start + step, len(part))).signatures()
            filled = np.isfinite(signatures[:, 0])
            buckets = join.buckets(signatures[filled])
            held.append([buckets.ravel(), ids[start:][:step][filled].repeat(buckets.shape[1])])
            if 16 * sum(len(some) for some, _ in held) >= partials.GATHERED_BYTES:
                yield _by_shard(held, step)
                held = []
    if held:
        yield _by_shard(held, step)


def shared_buckets(batches: Iterable[Any], join: LshJoin) -> Iterator[Any]:
    """From packed rows in the order of their shards, the buckets in which a pair meets."""
    for rows in regrouped(batches, ["shard"], lambda rows: partials.GATHERED_BYTES, "ids"):
        buckets, ids = (unpacked(rows[name], np.int64)[1] for name in ("buckets", "ids"))
        order = np.argsort(buckets)
        buckets, ids = buckets[order], ids[order]
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        sizes, seconds = np.diff(starts, append=len(ids)), np.add.reduceat(ids & 1, starts)
        met = np.flatnonzero((seconds > 0) & (seconds < sizes) if join.two_frames else sizes > 1)
        # Of buckets with the very same keys only the first band's is needed.
        rosters, first = np.unique(np.add.reduceat(ids, starts)[met], return_index=True)
        kept = met[first]
        offsets = offsets_of(sizes[kept]).astype(np.int32)
        yield pa.record_batch(
            {
                "bucket": buckets[starts[kept]],
                "block_keys": pa.repeat(rows["block_keys"][0], len(kept)),
                "roster": rosters,
                "seconds": seconds[kept].astype(np.int32),
                "ids": pa.ListArray.from_arrays(offsets, ids[ranges(starts[kept], sizes[kept])]),
            }
        )


def _by_shard(held: list[list[Integers]], keys_per_block: int) -> Any:
    buckets, ids = np.concatenate(held, axis=1)
    shards = (buckets % _SHARDS).astype(np.uint16)
    order, sizes = np.argsort(shards, kind="stable"), np.bincount(shards)
    used = np.flatnonzero(sizes).astype(np.int32)
    offsets = offsets_of(sizes[used])
    return pa.record_batch(
        {
            "shard": used,
            "block_keys": np.full(len(used), keys_per_block, np.int32),
            "buckets": packed(offsets, buckets[order]),
            "ids": packed(offsets, ids[order]),
        }
    )


def _refuse_repeated(keys: Any) -> None:
    repeated = pc.and_(pc.equal(keys[1:], keys[:-1]), pc.not_equal(keys[1:], WITNESS))
    if repeated.true_count:
        key = keys[1:].filter(repeated)[0].as_py()[1:]
        raise InputError(
            f"the frame has more than one sketch under the key {key!r}; "
            "pass it through merge_by_key first"
        )


def regrouped(
    batches: Iterable[Any], by: list[str], limit: Callable[[Any], int], sized: str | None = None
) -> Iterator[Any]:
    """Cut sorted rows anew, only where `by` changes, into pieces of about `limit(first row)`.

    That counts rows, or the bytes of the column `sized`.
    """
    held: list[Any] = []
    for batch in filter(len, batches):
        rows = pa.concat_batches([*held, batch])
        bounds = run_bounds(rows, by)[:-1]  # the last run may go on in the next batch
        before = bounds if sized is None else 8 * unpacked(rows[sized], np.int64)[0][bounds]
        cuts = bounds[np.flatnonzero(np.diff(before // limit(rows[:1]), prepend=-1))]
        for start, stop in pairwise(cuts):
            yield rows[start:stop]
        held = [rows[cuts[-1] :]]
    yield from held


def run_bounds(rows: Any, by: list[str]) -> Integers:
    columns = np.array([to_numpy(rows[name]) for name in by])
    changes = np.flatnonzero((columns[:, 1:] != columns[:, :-1]).any(axis=0)) + 1
    return np.concatenate([[0], changes, [len(rows)]])


# The second half of the LSH join, on executors: verifying the pairs that met in a tile.


PAIR_SCHEMA = "a string, b string, jaccard double, exact boolean"
# The columns that name a tile: the keys of one bucket that are in its blocks `low` and `high`.
TILE = ["bucket", "low", "high"]


def verified_pairs(batches: Iterable[Any], join: LshJoin) -> Iterator[Any]:
    """From rows in the order of tile and key, the pairs that reach the threshold."""
    for tiles in regrouped(
        batches, TILE, lambda rows: block_keys(PartialSketches.of_batch(rows).params)
    ):
        part = PartialSketches.of_batch(tiles)
        signatures, held = part.signatures(), np.full(len(part), join.refine)
        held[part.signed] = False
        bags = ExactBags.of(part.bags, part.params) if join.refine else None
        rivals = _rivals(tiles, join.buckets(signatures))
        for found in pairs_in_runs(signatures, run_bounds(tiles, TILE), join.threshold, bags, held):
            if len(ours := _without_rivals(found, rivals)):
                keys = {side: part.keys.take(ours[side]) for side in "ab"}
                exact = held[ours["a"]] & held[ours["b"]]
                yield pa.record_batch({**keys, "jaccard": ours["score"], "exact": exact})


def _rivals(tiles: Any, buckets: Integers) -> Integers:
    """Labels of the rows, such that another tile answers for a pair that agrees in any of them.

    A pair belongs to the first band in which it meets, and a pair within one block to the tile
    that has only that block. Where a label does not apply, each row has its own.
    """
    block, bucket, low, high = (to_numpy(tiles[name]) for name in ("block", *TILE))
    band, own = bucket >> BAND_SHIFT, -1 - np.arange(len(tiles))
    earlier = np.arange(band.max())[:, np.newaxis]
    return np.vstack(
        [
            np.where(low != high, block, own),
            np.where(earlier < band, buckets.T[: len(earlier)], own),
        ]
    )


def _without_rivals(found: Any, rivals: Integers) -> Any:
    for labels in rivals:
        found = found[labels[found["a"]] != labels[found["b"]]]
        if not found.size:
            break
    return found


# The plan of the LSH join: keys meet by band, and only then are their sketches brought in.


def similar_pairs(
    df: DataFrame, threshold: float, *, refine: bool = False, against: DataFrame | None = None
) -> DataFrame:
    """The pairs of keys whose similarity is at least `threshold`: `a`, `b` and `jaccard`.

    Each pair comes once, with `a < b`; or with `a` from `df` and `b` from `against`. At least 99%
    of the pairs at the threshold are found, and more of those above it. Scores are the signatures'
    estimates. With `refine` they are those of the bags where both are held, as `exact` then says.
    """
    needed_matches(1, threshold)  # refuses a bad threshold here rather than in a job
    join = LshJoin(float(threshold), bool(refine), against is not None)
    frames = [
        select_sketches(frame).mapInArrow(partial(_rows, side=side, join=join), ROW_SCHEMA)
        for side, frame in zip("01", [df] if against is None else [df, against], strict=False)
    ]
    key_id = sql.expr("shiftleft(xxhash64(key), 1) | if(startswith(key, '1'), 1, 0)")
    # Read twice below. Spark shares the shuffle, so the frames are computed once.
    sketches = reduce(lambda first, second: first.union(second), frames).withColumn("id", key_id)
    sketches = sorted_by(sketches, ["id"], "key")
    packed = sketches.mapInArrow(partial(packed_memberships, join=join), PACKED_SCHEMA)
    shared = sorted_by(packed, ["shard"]).mapInArrow(
        partial(shared_buckets, join=join), SHARED_SCHEMA
    )
    # Spark cannot estimate either side, and might otherwise broadcast a huge one.
    placed = _tiled(_distinct(shared), join).join(sketches.hint("merge"), "id")
    pairs = sorted_by(placed, TILE, "key").mapInArrow(
        partial(verified_pairs, join=join), PAIR_SCHEMA
    )
    return pairs.selectExpr(
        "substring(a, 2) a", "substring(b, 2) b", "jaccard", *["exact"] * join.refine
    )


def _rows(batches: Iterable[Any], side: str, join: LshJoin) -> Iterator[Any]:
    def comparable(batch: Any) -> PartialSketches:
        part = read_sketches(batch, only_to_compare=True)
        part = replace(part, keys=pc.binary_join_element_wise(side, part.keys, ""))
        return part if join.refine else compacted(part)

    return with_witness(map(comparable, filter(len, batches)))


def _distinct(shared: DataFrame) -> DataFrame:
    """Drop the buckets with the very keys of an earlier band's, so copies are compared once."""
    first = sql.min("bucket").over(Window.partitionBy("roster"))
    return shared.withColumn("first", first).where("bucket = first")


def _tiled(shared: DataFrame, join: LshJoin) -> DataFrame:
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
