"""A frame's sketches, brought to the driver a partition at a time and kept in a nameless file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, Self

import pyarrow as pa
from pyspark.sql import DataFrame
from xxhash import xxh3_128

from bmhstream.connectors.spark.frames import in_key_order, merged
from bmhstream.connectors.spark.partials import Partials
from bmhstream.params import Params
from bmhstream.store.failures import explained

_PARCEL_SCHEMA = "parcel binary, digest binary"


class Spool:
    """Waiting here, the sketches of a job that fails never reach the store, nor hold its lock."""

    def __init__(self, store: Path) -> None:
        self.params: Params | None = None
        self.keys = 0
        self._store = store
        self._digest = 0
        self._lengths: list[int] = []
        # On the store's disk, as the temporary folder is often small.
        with explained(store, "write"):
            self._file = TemporaryFile(dir=store if store.is_dir() else store.parent)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    @property
    def digest(self) -> str:
        """Equal for frames that merge to the same sketches, however they are partitioned."""
        return _wrapped(self._digest).hex()

    def fill(self, rows: DataFrame) -> None:
        parcels = in_key_order(rows).mapInArrow(_parcels, _PARCEL_SCHEMA)
        for parcel, digest in parcels.toLocalIterator(prefetchPartitions=True):
            part = _opened(parcel)
            self.params = part.params
            self.keys += len(part)
            self._digest += int.from_bytes(digest)
            self._lengths.append(len(parcel))
            with explained(self._store, "write"):
                self._file.write(parcel)
                self._file.flush()

    def __iter__(self) -> Iterator[Partials]:
        self._file.seek(0)
        return (_opened(self._file.read(length)) for length in self._lengths)


def _parcels(batches: Iterable[Any]) -> Iterator[Any]:
    """Many keys in one row, since the driver has to unpickle each row that it gets."""
    for part in merged(batches):
        rows, sink = part.to_batch(), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema) as writer:
            writer.write_batch(rows)
        parcel = sink.getvalue().to_pybytes()
        yield pa.record_batch({"parcel": [parcel], "digest": [_digest(part)]})


def _opened(parcel: bytes) -> Partials:
    return Partials.of_batch(pa.ipc.open_stream(parcel).read_next_batch())


def _digest(part: Partials) -> bytes:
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
