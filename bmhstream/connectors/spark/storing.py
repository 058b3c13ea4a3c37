"""What the driver can find out about the streaming query whose batch it is handling."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from xxhash import xxh3_128

from bmhstream.bags import sizes_of
from bmhstream.connectors.spark.frames import (
    ColumnOrName,
    EventColumns,
    keys_and_steps,
    merged,
    rows_of_events,
    rows_of_sketches,
    sorted_by,
)
from bmhstream.connectors.spark.partials import PartialSketches
from bmhstream.errors import ParameterError, StoreError
from bmhstream.ingest.event_writer import has_doubled, late_notice
from bmhstream.ingest.spool_file import SpoolFile
from bmhstream.params import Params, Repeats
from bmhstream.store import SketchStore, windows, writing
from bmhstream.store.database import store_files
from bmhstream.store.database.store_errors import translate_errors
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.tables import positions
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows import spans
from bmhstream.store.windows.spans import Span, Window


class RunningQuery(NamedTuple):
    """Nothing is known on Spark Connect, or of a frame that is not a query's batch."""

    id: str | None = None  # lasts as long as the checkpoint
    run: str | None = None  # lasts until the query is restarted
    # When the batch's input was chosen. A replay has the same; a restored checkpoint chooses anew.
    planned: int | None = None
    # In update or complete mode, an operator with state may send a row again with a new total.
    may_repeat_rows: bool = False


def running_query(df: DataFrame, batch_id: int) -> RunningQuery:
    if ".connect." in type(df).__module__:
        return RunningQuery()
    from py4j.protocol import Py4JError  # Spark Connect's client has none

    session: Any = df.sparkSession
    ids = map(session.sparkContext.getLocalProperty, ("sql.streaming.queryId", "spark.jobGroup.id"))
    query = RunningQuery(*ids)
    # Not Spark's public interface. Without it, a batch that has changed is always refused.
    with suppress(Py4JError):
        running = session._jsparkSession.sharedState().activeStreamingQueries()
        execution = running[session._jvm.java.util.UUID.fromString(query.id)] if query.id else None
        if execution is not None:
            mode = execution.outputMode().toString()
            if mode.startswith(("Update", "Complete")):
                plan = execution.lastExecution().sparkPlan()
                query = query._replace(may_repeat_rows=_keeps_state(plan))
            logged = execution.offsetLog().get(batch_id).get()
            metadata = logged.metadataOpt() if "metadataOpt" in dir(logged) else logged.metadata()
            query = query._replace(planned=metadata.get().batchTimestampMs())
    return query


def _keeps_state(plan: Any) -> bool:
    """Whether a physical plan has a stateful streaming operator that may send a row again.

    Those implement `StatefulOperator`, whose package differs between versions but not its method.
    """
    # Deduplication keeps state too, but only so as to send each row once.
    if "stateInfo" in dir(plan) and not plan.nodeName().startswith("StreamingDeduplicate"):
        return True
    children = plan.children()
    return any(_keeps_state(children.apply(index)) for index in range(children.size()))


# A frame's sketches, brought to the driver a partition at a time and kept in a nameless file.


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


# Frames and streams into a store: each frame or batch in one transaction, and only once.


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
    if _has_window(path):
        raise StoreError(
            f"{path} has a window, and sketches have no times. Give it the events instead, "
            "as in StoreSink(store, time='ordered_at')(events, batch_id=0)"
        )
    with SketchSpool(path) as spool:
        spool.fill(rows)
        if spool.params is None:
            return 0
        with SketchStore(path, **spool.params._asdict()) as opened:
            if opened._write(partial(_add_frame, spool=spool, name=name, again=again, path=path)):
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
    A store with a window needs the column `time`.
    """

    _window: Window | None = None  # which older pickles lack

    def __init__(
        self,
        store: SketchStore | StrPath,
        *,
        key: ColumnOrName = "key",
        element: ColumnOrName = "element",
        weight: ColumnOrName | None = None,
        time: ColumnOrName | None = None,
        size: int | None = None,
        seed: int | None = None,
        repeats: Repeats | None = None,
        grid: str | None = None,
        window: Span | None = None,
        step: Span | None = None,
        name: str = "default",
    ) -> None:
        self._name = positions.checked_name(name)
        self._columns = key, element, weight, time
        self._path = _writable_path(store)
        if (window is not None or _has_window(self._path)) == (time is None):
            raise ParameterError(
                "a store with a window needs each event's time; name that column with time="
                if time is None
                else "time= needs a store with a window; make a new one, as with window='28d'"
            )
        with SketchStore(
            self._path, size=size, seed=seed, repeats=repeats, grid=grid, window=window, step=step
        ) as opened:
            self._params, self._window = opened._params, opened._window

    def __call__(self, df: DataFrame, batch_id: int) -> None:
        # A replay is read to its end too: a stateful query commits its state only if it is.
        rows = rows_of_events(df, EventColumns(*self._columns), self._params, self._window)
        query = running_query(df, batch_id)
        if query.may_repeat_rows and self._params.repeats == "sum":
            raise StoreError(
                f"{self._path} adds weights up, and in update or complete mode a query that keeps "
                "state, such as an aggregation, sends its running totals again and again. Feed the "
                "sink the events themselves, use append mode if each row comes only once, or keep "
                "totals that only grow in a store with repeats='max'"
            )
        ids = {"query": query.id, "run": query.run, "planned": query.planned}
        with SketchStore(self._path, create=False) as store, SketchSpool(self._path) as spool:
            store._params.require_mergeable(self._params)
            spans.require_mergeable(store._window, self._window)
            spool.fill(rows)
            batch = {**ids, "batch": batch_id, "digest": spool.digest}
            if late := store._write(partial(self._add, spool=spool, batch=batch)):
                warnings.warn(f"so far, {late_notice(late, store)}", stacklevel=1)

    def _add(self, transaction: Transaction, spool: SketchSpool, batch: dict[str, Any]) -> int:
        """It decides under the write lock, so that of two racing jobs one wins.

        Return the stream's late events if there is news of them, and otherwise 0.
        """
        position = f"spark/stream/{self._name}"
        last = positions.get(transaction, position)
        if last is not None and self._params.repeats == "sum" and self._is_replay(last, batch):
            return 0
        expected = last["batch"] + 1 if last and _may_be_one_query(last, batch) else 0
        if batch["batch"] > expected:
            warnings.warn(
                f"{self._path} gets batch {batch['batch']} of the stream {self._name!r} without "
                f"having had batch {expected}: it may lack the events of the batches between",
                stacklevel=1,
            )
        late = _add_spool(transaction, spool, self._window)
        before: int = last.get("late", 0) if last else 0
        # A max store takes a replay, whose late events are counted already.
        total = before + (late if batch["batch"] + 1 != expected else 0)
        positions.put(transaction, {position: batch | ({"late": total} if total else {})})
        return total if has_doubled(before, total) else 0

    def _is_replay(self, last: dict[str, Any], batch: dict[str, Any]) -> bool:
        """False for a later batch, and an error for one that may or may not be in the store."""
        holds = f"{self._path} holds the stream {self._name!r} up to batch {last['batch']}"
        if not _may_be_one_query(last, batch) or last["batch"] > batch["batch"]:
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
            is_same_input = batch["planned"] is not None and batch["planned"] == last.get("planned")
            if not is_same_input or last["run"] == batch["run"]:
                raise StoreError(
                    f"{differs}. If the checkpoint is an older copy, go back to the one that fed "
                    "the store, or start a new store. If all these events are new, use a StoreSink "
                    "with a new name; if none is, do not pass it this batch"
                )
            # A query that is not deterministic must still get past its replay.
            warnings.warn(differs, stacklevel=1)
        return True


def _may_be_one_query(last: dict[str, Any], batch: dict[str, Any]) -> bool:
    return len({last["query"], batch["query"]} - {None}) < 2


def _add_frame(
    transaction: Transaction, spool: SketchSpool, name: str | None, again: bool, path: Path
) -> bool:
    if is_new := _admit_frame(transaction, name, spool.digest, again, path):
        _add_spool(transaction, spool, None)
    return is_new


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


def _add_spool(transaction: Transaction, spool: SketchSpool, window: Window | None) -> int:
    """Return how many events were too old for the window."""
    if window and spool.keys:
        # First, so that the order of the parts does not decide what is late.
        windows.advance(transaction, max(int(keys_and_steps(part)[1].max()) for part in spool))
    late = 0
    for part in spool:
        codes = np.repeat(np.arange(len(part)), sizes_of(part.bags))
        signatures = dict(zip(part.signed.tolist(), part.stored_signatures, strict=True))
        keys, steps = keys_and_steps(part) if window else (part.keys, None)
        plain = writing.Changes(
            keys.to_pylist(), codes, part.bags.ids, part.bags.weights, signatures
        )
        added = windows.add(
            transaction,
            plain if steps is None else windows.TimedChanges.of_parts(plain, steps, part.events),
        )
        if added.keys:
            transaction.head.note_own_write()
        late += added.late
    return late


def _has_window(path: Path) -> bool:
    if not store_files.holds_store(path):
        return False
    with SketchStore(path, readonly=True) as store:
        return store.window is not None


def _writable_path(store: SketchStore | StrPath) -> Path:
    """Refuses what could never take the sketches before a job has run for them."""
    if isinstance(store, SketchStore):
        store._require_writable()
        return store._absolute_path
    path = Path(store)
    with translate_errors(path, "open"):
        if not store_files.holds_store(path) and not path.parent.is_dir():
            raise StoreError(f"cannot create {path}: there is no local folder {path.parent}")
    return path.absolute()
