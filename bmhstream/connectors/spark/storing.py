"""Frames and streams into a store: each frame or batch in one transaction, and only once."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from bmhstream.connectors.spark.frames import rows_of_events, rows_of_sketches
from bmhstream.connectors.spark.selection import ColumnOrName
from bmhstream.connectors.spark.spool import Spool
from bmhstream.errors import StoreError
from bmhstream.params import Repeats
from bmhstream.store import SketchStore, files, positions, writing
from bmhstream.store.bag_algebra import sizes_of
from bmhstream.store.failures import explained
from bmhstream.store.files import StrPath
from bmhstream.store.transaction import Transaction

# Spark sets these on the thread that runs a batch. A query's id lasts as long as its checkpoint,
# and the id of its run until it is restarted.
_QUERY_PROPERTIES = {"query": "sql.streaming.queryId", "run": "spark.jobGroup.id"}


def to_store(
    df: DataFrame, store: SketchStore | StrPath, *, name: str | None = None, again: bool = False
) -> int:
    """Merge a frame of sketches into a store, all or nothing, and return the number of keys.

    A path without a store gets one with the frame's parameters. A sum store remembers each frame
    by its contents, or by `name`. It skips one that it holds, with a warning and a result of 0, and
    refuses other contents under a name that it knows. `again=True` adds the frame regardless.
    """
    rows = rows_of_sketches(df)
    if name is not None:
        positions.checked_name(name)
    path = _writable_path(store)
    with Spool(path) as spool:
        spool.fill(rows)
        if spool.params is None:
            return 0
        with SketchStore(path, **spool.params._asdict()) as opened:
            admit = partial(_admit_frame, name=name, digest=spool.digest, again=again, path=path)
            if _commit(opened, spool, admit):
                return spool.keys
    warnings.warn(
        f"{path} already holds this frame, so nothing was added; "
        "to count it twice, pass again=True or a new name",
        stacklevel=2,
    )
    return 0


class StoreSink:
    """For `writeStream.foreachBatch`: adds each batch of events to a store, exactly once.

    The columns are those of `sketch_by_key`, and the parameters those of `SketchStore`. The last
    batch is recorded under `name`, so each query that feeds a sum store needs a name of its own.
    """

    def __init__(
        self,
        store: SketchStore | StrPath,
        *,
        key: ColumnOrName = "key",
        element: ColumnOrName = "element",
        weight: ColumnOrName | None = None,
        size: int | None = None,
        seed: int | None = None,
        repeats: Repeats | None = None,
        grid: str | None = None,
        name: str = "default",
    ) -> None:
        self._name = positions.checked_name(name)
        self._columns = key, element, weight
        self._path = _writable_path(store)
        with SketchStore(self._path, size=size, seed=seed, repeats=repeats, grid=grid) as opened:
            self._params = opened._params

    def __call__(self, df: DataFrame, batch_id: int) -> None:
        # A replay is read to its end too: a stateful query commits its state only if it is.
        rows = rows_of_events(df, *self._columns, self._params)
        context = df.sparkSession.sparkContext
        ids = {name: context.getLocalProperty(known) for name, known in _QUERY_PROPERTIES.items()}
        with SketchStore(self._path, create=False) as store, Spool(self._path) as spool:
            store._params.require_mergeable(self._params)
            spool.fill(rows)
            batch = {**ids, "batch": batch_id, "digest": spool.digest}
            _commit(store, spool, partial(self._admit, batch=batch))

    def _admit(self, transaction: Transaction, batch: dict[str, Any]) -> bool:
        position = f"spark/stream/{self._name}"
        last = positions.get(transaction, position)
        if last is not None and self._params.repeats == "sum" and self._is_replay(last, batch):
            return False
        expected = last["batch"] + 1 if last and last["query"] == batch["query"] else 0
        if batch["batch"] > expected:
            warnings.warn(
                f"{self._path} gets batch {batch['batch']} of the stream {self._name!r} without "
                f"having had batch {expected}: it may lack the events of the batches between",
                stacklevel=1,
            )
        positions.put(transaction, {position: batch})
        return True

    def _is_replay(self, last: dict[str, Any], batch: dict[str, Any]) -> bool:
        """False for a later batch, and an error for one that may or may not be in the store."""
        holds = f"{self._path} holds the stream {self._name!r} up to batch {last['batch']}"
        if last["query"] != batch["query"] or last["batch"] > batch["batch"]:
            raise StoreError(
                f"{holds}, and batch {batch['batch']} comes from another or an older checkpoint, "
                "so it was not added. If this query reads only events that the store lacks, give "
                "its StoreSink a new name; otherwise go back to the checkpoint that fed the "
                "store, or start a new store"
            )
        if last["batch"] < batch["batch"]:
            return False
        if last["digest"] != batch["digest"]:
            differs = f"{holds}, which has now come with other events; these were not added"
            if batch["query"] is None or last["run"] == batch["run"]:
                raise StoreError(f"{differs}. If they are new, use a StoreSink with a new name")
            # A query that is not deterministic must still get past its replay.
            warnings.warn(differs, stacklevel=1)
        return True


def _admit_frame(
    transaction: Transaction, name: str | None, digest: str, again: bool, path: Path
) -> bool:
    if transaction.params.repeats == "max":  # where adding twice is harmless
        return True
    position = f"spark/frame/{name or digest}"
    known = None if again else positions.get(transaction, position)
    if known not in (None, digest):
        raise StoreError(
            f"{path} already holds a frame named {name!r} with other contents, so this one could "
            "count events twice; to add it all the same, pass again=True or a new name"
        )
    positions.put(transaction, {position: digest})
    return known is None


def _commit(store: SketchStore, spool: Spool, admit: Callable[[Transaction], bool]) -> bool:
    """`admit` decides and records under the write lock, so that of two racing jobs one wins."""

    def write(transaction: Transaction) -> bool:
        if not admit(transaction):
            return False
        for part in spool:
            bags = part.bags
            codes = np.repeat(np.arange(len(part)), sizes_of(bags))
            signatures = dict(zip(part.signed.tolist(), part.stored_signatures, strict=True))
            keys = part.keys.to_pylist()
            transaction.head.note_own_write()
            writing.add(
                transaction, writing.Changes(keys, codes, bags.ids, bags.weights, signatures)
            )
        return True

    return store._write(write)


def _writable_path(store: SketchStore | StrPath) -> Path:
    """Refuses what could never take the sketches before a job has run for them."""
    if isinstance(store, SketchStore):
        store._require_writable()
        return store._absolute_path
    path = Path(store)
    with explained(path, "open"):
        if not files.holds_store(path) and not path.parent.is_dir():
            raise StoreError(f"cannot create {path}: there is no local folder {path.parent}")
    return path.absolute()
