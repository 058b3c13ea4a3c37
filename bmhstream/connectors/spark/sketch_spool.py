"""A frame's sketches, brought to the driver a partition at a time and kept in a nameless file."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from xxhash import xxh3_128

from bmhstream.connectors.spark.frames import merged, sorted_by
from bmhstream.connectors.spark.partials import PartialSketches
from bmhstream.ingest.spool_file import SpoolFile
from bmhstream.params import Params

_PARCEL_SCHEMA = "parcel binary, digest binary"
_ROW_BYTES = "octet_length(key) + 2L * octet_length(ids) + octet_length(signature)"
_PARTITION_BYTES = 2**25
FEW_ROWS = 2**17


class SketchSpool(SpoolFile):
    """Waiting here, the sketches of a job that fails never reach the store, nor hold its lock."""

    def __init__(self, store: Path) -> None:
        super().__init__(store)
        self.params: Params | None = None
        self.keys = self._digest = 0

    @property
    def digest(self) -> str:
        """Equal for frames that merge to the same sketches, however they are partitioned."""
        return _wrapped(self._digest).hex()

    def fill(self, rows: DataFrame) -> None:
        for parcel, digest in _fetched(rows):
            part = _opened(parcel)
            self.params = part.params
            self.keys += len(part)
            self._digest += int.from_bytes(digest)
            self.append(parcel)

    def __iter__(self) -> Iterator[PartialSketches]:
        return map(_opened, self.blocks())


def _fetched(rows: DataFrame) -> Iterator[Any]:
    """A partition costs a job, so without adaptive execution, as in a stream, we size them."""
    if str(rows.sparkSession.conf.get("spark.sql.adaptive.enabled")).lower() == "true":
        yield from _by_partition(sorted_by(rows, ["key"]))
        return
    # Caching also reads it to its end, as stateful queries need.
    rows = rows.persist(StorageLevel.DISK_ONLY)
    try:
        first = rows.limit(FEW_ROWS).sortWithinPartitions("key")
        parcels = first.mapInArrow(
            partial(_parcels_if_few, most=FEW_ROWS), _PARCEL_SCHEMA
        ).collect()
        if all(parcel.digest for parcel in parcels):
            yield from parcels
            return
        ((size,),) = rows.selectExpr(f"sum({_ROW_BYTES})").collect()
        parts = rows.repartition(size // _PARTITION_BYTES + 2, "key")
        yield from _by_partition(parts.sortWithinPartitions("key"))
    finally:
        rows.unpersist()


def _by_partition(rows: DataFrame) -> Iterator[Any]:
    return rows.mapInArrow(_parcels, _PARCEL_SCHEMA).toLocalIterator(prefetchPartitions=True)


def _parcels_if_few(batches: Iterable[Any], most: int) -> Iterator[Any]:
    """One empty parcel in place of all, if the rows reach their limit or fill a partition."""
    held, count, size = [], 0, 0
    for batch in batches:
        count, size = count + len(batch), size + batch.nbytes
        held += [batch] if size <= _PARTITION_BYTES else []
    if count < most and size <= _PARTITION_BYTES:
        return _parcels(held)
    return iter([pa.record_batch({"parcel": [b""], "digest": [b""]})])


def _parcels(batches: Iterable[Any]) -> Iterator[Any]:
    """Many keys in one row, since the driver has to unpickle each row that it gets."""
    for part in merged(batches):
        rows, sink = part.to_batch(), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema) as writer:
            writer.write_batch(rows)
        parcel = sink.getvalue().to_pybytes()
        yield pa.record_batch({"parcel": [parcel], "digest": [_digest(part)]})


def _opened(parcel: bytes | memoryview) -> PartialSketches:
    return PartialSketches.of_batch(pa.ipc.open_stream(parcel).read_next_batch())


def _digest(part: PartialSketches) -> bytes:
    """A sum over the keys, so that their order does not count. Only totals can be doubled."""
    total = 0
    if part.params.repeats == "sum":
        for key, (_, _, ids, weights) in zip(part.keys.to_pylist(), part.snapshots(), strict=True):
            hashed = xxh3_128(key.encode(), seed=len(ids))
            hashed.update(ids.data)
            hashed.update(weights.data)
            total += hashed.intdigest()
    return _wrapped(total)


def _wrapped(total: int) -> bytes:
    return (total % 2**128).to_bytes(16)
