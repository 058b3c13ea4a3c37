"""The first half of the LSH join, on executors: which keys share a bucket.

A key has a bucket in each of some dozens of bands. Spark's cost goes by rows, so these memberships
are shuffled packed, thousands to a row, and only the shared buckets become rows of their own.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bmhstream._core import Floats, Integers
from bmhstream.bag_algebra import offsets_of, ranges
from bmhstream.columns.arrow_buffers import to_numpy
from bmhstream.connectors.spark import partials
from bmhstream.connectors.spark.frames import WITNESS
from bmhstream.connectors.spark.partials import PartialSketches, common_params
from bmhstream.connectors.spark.row_batches import packed, regrouped, unpacked
from bmhstream.errors import InputError
from bmhstream.params import Params
from bmhstream.search.banding import banding_for_pairs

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
