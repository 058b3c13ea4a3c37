"""Finds similar pairs of sketches on Spark, by a join on their LSH buckets.

1. Each key gets one bucket in each of some dozens of bands. Spark's cost goes by rows, so these
   memberships are shuffled packed, thousands to a row.
2. Only the buckets that several keys share become rows of their own.
3. A shared bucket is split into blocks of keys. Each pair of its blocks is a tile, and any task
   can take any tile, so one huge bucket does not hold up the job.
4. Only then are the sketches joined in, and the pairs in each tile verified.

Inside the join, a key is prefixed with its side: "0" for the first frame and "1" for the second.
Its id is a 64-bit hash whose lowest bit is the side.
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
from bmhstream.connectors.spark.frames import read_sketches, select_sketches, shuffle_sorted
from bmhstream.connectors.spark.partials import (
    BUFFER_BYTES,
    PARAMS_KEY,
    ROW_SCHEMA,
    PartialSketches,
    common_params,
    pack_arrays,
    shrink_rows,
    shuffle_batches,
    unpack_arrays,
)
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.search.banding import banding_for_pairs, needed_matches
from bmhstream.search.exact_scores import ExactBags
from bmhstream.search.similar_pairs import pairs_in_runs

_MEMBERSHIP_SCHEMA = "shard int, block_keys int, buckets binary, ids binary"
# `id_sum` serves as a hash of a bucket's set of keys. `side1` counts those from the second frame.
_BUCKET_SCHEMA = "bucket long, block_keys int, id_sum long, side1 int, ids array<long>"
_PAIR_SCHEMA = "a string, b string, jaccard double, exact boolean"
# The columns that identify a tile: the keys of one bucket that are in its blocks `low` and `high`.
_TILE = ["bucket", "low", "high"]

# A bucket's number has its band above this bit, so that buckets sort by band.
_BAND_SHIFT = 47
_SHARDS = 1024
# With these limits, a block's signatures take at most 4 MiB, and a tile's pairs about a second.
_MAX_BLOCK_COMPONENTS = 2**19
_MAX_BLOCK_KEYS = 2048


class _LshJoin(NamedTuple):
    threshold: float
    refine: bool
    two_frames: bool

    def buckets(self, signatures: Floats) -> Integers:
        """Return each signature's bucket in each band."""
        count, size = signatures.shape
        # If a pair can qualify without any equal component, all keys meet in one band of width 0.
        bands, width = banding_for_pairs(size, self.threshold, False, self.refine) or (1, 0)
        bits = signatures[:, : bands * width].view(np.int64).reshape(count, bands, width)
        # The components are random already, so the sum of their bits is a good hash.
        buckets: Integers = bits.sum(axis=2) % 2**_BAND_SHIFT + (np.arange(bands) << _BAND_SHIFT)
        return buckets


def similar_pairs(
    df: DataFrame, threshold: float, *, refine: bool = False, against: DataFrame | None = None
) -> DataFrame:
    """Return the pairs of keys whose similarity is at least `threshold`, as `a`, `b`, `jaccard`.

    Each pair comes once, with `a < b`; or with `a` from `df` and `b` from `against`. At least 99%
    of the pairs at the threshold are found, and more of those above it. Scores are estimated from
    the signatures. With `refine`, two sketches that still hold their bags are scored exactly, and
    the column `exact` says so.
    """
    needed_matches(1, threshold)  # refuses a bad threshold here rather than in a job
    join = _LshJoin(float(threshold), bool(refine), against is not None)
    frames = [
        select_sketches(frame).mapInArrow(partial(_read_side, side=side, join=join), ROW_SCHEMA)
        for side, frame in zip("01", [df] if against is None else [df, against], strict=False)
    ]
    key_id = sql.expr("shiftleft(xxhash64(key), 1) | if(startswith(key, '1'), 1, 0)")
    # Read twice below. Spark shares the shuffle, so the frames are computed once.
    sketches = reduce(lambda first, second: first.union(second), frames).withColumn("id", key_id)
    sketches = shuffle_sorted(sketches, ["id"], "key")
    memberships = sketches.mapInArrow(partial(_memberships, join=join), _MEMBERSHIP_SCHEMA)
    buckets = shuffle_sorted(memberships, ["shard"]).mapInArrow(
        partial(_shared_buckets, join=join), _BUCKET_SCHEMA
    )
    # Spark cannot estimate the size of either input, and without the hint might broadcast one.
    tiles = _assign_tiles(_distinct_buckets(buckets), join).join(sketches.hint("merge"), "id")
    pairs = shuffle_sorted(tiles, _TILE, "key").mapInArrow(
        partial(_verify_tiles, join=join), _PAIR_SCHEMA
    )
    return pairs.selectExpr(
        "substring(a, 2) a", "substring(b, 2) b", "jaccard", *["exact"] * join.refine
    )


def _read_side(batches: Iterable[Any], side: str, join: _LshJoin) -> Iterator[Any]:
    def read(batch: Any) -> PartialSketches:
        part = read_sketches(batch, only_to_compare=True)
        part = replace(part, keys=pc.binary_join_element_wise(side, part.keys, ""))
        return part if join.refine else shrink_rows(part)

    return shuffle_batches(map(read, filter(len, batches)))


def _block_keys(params: Params) -> int:
    return min(_MAX_BLOCK_COMPONENTS // params.size, _MAX_BLOCK_KEYS)


def _memberships(batches: Iterable[Any], join: _LshJoin) -> Iterator[Any]:
    """Step 1: from rows sorted by id, yield each non-empty sketch's buckets, packed by shard."""
    seen: set[Params] = set()
    previous_key, held = pa.array([PARAMS_KEY]), []
    for batch in filter(len, batches):
        part, ids = PartialSketches.from_batch(batch), to_numpy(batch["id"])
        seen.add(part.params)
        block_keys = _block_keys(common_params(seen))
        _refuse_repeated(pa.concat_arrays([previous_key, part.keys]))
        previous_key = part.keys[-1:]
        for start in range(0, len(part), block_keys):
            stop = min(start + block_keys, len(part))
            signatures = part.rows(start, stop).full_signatures()
            filled = np.isfinite(signatures[:, 0])
            buckets = join.buckets(signatures[filled])
            held.append([buckets.ravel(), ids[start:stop][filled].repeat(buckets.shape[1])])
            if 16 * sum(len(some) for some, _ in held) >= BUFFER_BYTES:
                yield _pack_by_shard(held, block_keys)
                held = []
    if held:
        yield _pack_by_shard(held, block_keys)


def _refuse_repeated(keys: Any) -> None:
    repeated = pc.and_(pc.equal(keys[1:], keys[:-1]), pc.not_equal(keys[1:], PARAMS_KEY))
    if repeated.true_count:
        key = keys[1:].filter(repeated)[0].as_py()[1:]
        raise InputError(
            f"the frame has more than one sketch under the key {key!r}; "
            "pass it through merge_by_key first"
        )


def _pack_by_shard(memberships: list[list[Integers]], block_keys: int) -> Any:
    buckets, ids = np.concatenate(memberships, axis=1)
    shards = (buckets % _SHARDS).astype(np.uint16)
    order, sizes = np.argsort(shards, kind="stable"), np.bincount(shards)
    used = np.flatnonzero(sizes).astype(np.int32)
    offsets = offsets_of(sizes[used])
    return pa.record_batch(
        {
            "shard": used,
            "block_keys": np.full(len(used), block_keys, np.int32),
            "buckets": pack_arrays(offsets, buckets[order]),
            "ids": pack_arrays(offsets, ids[order]),
        }
    )


def _shared_buckets(batches: Iterable[Any], join: _LshJoin) -> Iterator[Any]:
    """Step 2: from memberships sorted by shard, yield the buckets in which a pair meets."""
    for rows in _rebatch(batches, ["shard"], lambda _: BUFFER_BYTES, measured="ids"):
        buckets, ids = (unpack_arrays(rows[name], np.int64)[1] for name in ("buckets", "ids"))
        order = np.argsort(buckets)
        buckets, ids = buckets[order], ids[order]
        starts = np.flatnonzero(np.diff(buckets, prepend=-1))
        sizes, side1 = np.diff(starts, append=len(ids)), np.add.reduceat(ids & 1, starts)
        shared = np.flatnonzero((side1 > 0) & (side1 < sizes) if join.two_frames else sizes > 1)
        # Of several buckets with the same keys, only the one of the first band is needed.
        id_sums, first = np.unique(np.add.reduceat(ids, starts)[shared], return_index=True)
        kept = shared[first]
        offsets = offsets_of(sizes[kept]).astype(np.int32)
        yield pa.record_batch(
            {
                "bucket": buckets[starts[kept]],
                "block_keys": pa.repeat(rows["block_keys"][0], len(kept)),
                "id_sum": id_sums,
                "side1": side1[kept].astype(np.int32),
                "ids": pa.ListArray.from_arrays(offsets, ids[ranges(starts[kept], sizes[kept])]),
            }
        )


def _distinct_buckets(buckets: DataFrame) -> DataFrame:
    """Drop each bucket that has the same keys as an earlier band's, so copies are compared once."""
    first = sql.min("bucket").over(Window.partitionBy("id_sum"))
    return buckets.withColumn("first", first).where("bucket = first")


def _assign_tiles(buckets: DataFrame, join: _LshJoin) -> DataFrame:
    """Step 3: return a row for each key of a bucket in each tile that the key belongs to.

    With two frames, each side has its own blocks, and a tile pairs one block of either side.
    """
    members = buckets.selectExpr(
        "bucket",
        "ceil((size(ids) - side1) / block_keys) blocks0",
        "ceil(side1 / block_keys) blocks1",
        "explode(ids) id",
    )
    block = "if(id & 1 = 0, pmod(xxhash64(id), blocks0), blocks0 + pmod(xxhash64(id), blocks1))"
    others = "sequence(0, blocks0 - 1)"
    if join.two_frames:
        others = f"if(id & 1 = 0, sequence(blocks0, blocks0 + blocks1 - 1), {others})"
    placed = members.selectExpr("id", "bucket", f"{block} block", f"explode({others}) other")
    low, high = sql.least("block", "other"), sql.greatest("block", "other")
    return placed.withColumns({"low": low, "high": high}).drop("other")


def _verify_tiles(batches: Iterable[Any], join: _LshJoin) -> Iterator[Any]:
    """Step 4: from rows sorted by tile and key, yield the pairs that reach the threshold."""

    def batch_rows(first_row: Any) -> int:
        return _block_keys(PartialSketches.from_batch(first_row).params)

    for tiles in _rebatch(batches, _TILE, batch_rows):
        part = PartialSketches.from_batch(tiles)
        signatures, has_bag = part.full_signatures(), np.full(len(part), join.refine)
        has_bag[part.signature_rows] = False
        bags = ExactBags.of(part.bags, part.params) if join.refine else None
        labels = _duplicate_labels(tiles, join.buckets(signatures))
        bounds = _group_bounds(tiles, _TILE)
        for found in pairs_in_runs(signatures, bounds, join.threshold, bags, has_bag):
            if len(pairs := _drop_duplicates(found, labels)):
                keys = {side: part.keys.take(pairs[side]) for side in "ab"}
                exact = has_bag[pairs["a"]] & has_bag[pairs["b"]]
                yield pa.record_batch({**keys, "jaccard": pairs["score"], "exact": exact})


def _duplicate_labels(tiles: Any, buckets: Integers) -> Integers:
    """Return several labellings of the rows. Another tile reports a pair that shares any label.

    A pair is reported in the first band in which it meets, so a row's buckets in the earlier bands
    are labels. A pair within one block is reported by the tile of that block alone, so in other
    tiles the block is a label. Where a labelling does not apply, each row's label is unique.
    """
    block, bucket, low, high = (to_numpy(tiles[name]) for name in ("block", *_TILE))
    band, unique = bucket >> _BAND_SHIFT, -1 - np.arange(len(tiles))
    earlier = np.arange(band.max())[:, np.newaxis]
    return np.vstack(
        [
            np.where(low != high, block, unique),
            np.where(earlier < band, buckets.T[: len(earlier)], unique),
        ]
    )


def _drop_duplicates(pairs: Any, labellings: Integers) -> Any:
    for labels in labellings:
        pairs = pairs[labels[pairs["a"]] != labels[pairs["b"]]]
        if not pairs.size:
            break
    return pairs


def _rebatch(
    batches: Iterable[Any],
    group_by: list[str],
    size: Callable[[Any], int],
    measured: str | None = None,
) -> Iterator[Any]:
    """Regroup sorted rows into batches of about `size(first row)`, without splitting a group.

    The size is in rows, or with `measured` in the bytes of that packed column.
    """
    held: list[Any] = []
    for batch in filter(len, batches):
        rows = pa.concat_batches([*held, batch])
        starts = _group_bounds(rows, group_by)[:-1]  # the last group may go on in the next batch
        before = starts
        if measured is not None:
            before = 8 * unpack_arrays(rows[measured], np.int64)[0][starts]
        cuts = starts[np.flatnonzero(np.diff(before // size(rows[:1]), prepend=-1))]
        for start, stop in pairwise(cuts):
            yield rows[start:stop]
        held = [rows[cuts[-1] :]]
    yield from held


def _group_bounds(rows: Any, group_by: list[str]) -> Integers:
    """Return the first row of each group in sorted rows, followed by the number of rows."""
    columns = np.array([to_numpy(rows[name]) for name in group_by])
    changes = np.flatnonzero((columns[:, 1:] != columns[:, :-1]).any(axis=0)) + 1
    return np.concatenate([[0], changes, [len(rows)]])
