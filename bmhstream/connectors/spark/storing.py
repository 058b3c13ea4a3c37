"""Writes frames and streams to a store: each frame or batch in one transaction, and only once.

The driver first fetches all the merged sketches into a scratch file. A job that fails therefore
never touches the store, and the write lock is not held while Spark computes.
"""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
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
    partials_of_events,
    partials_of_sketches,
    shuffle_sorted,
    split_steps,
)
from bmhstream.connectors.spark.partials import PartialSketches, merge_sorted
from bmhstream.errors import ParameterError, StoreError
from bmhstream.ingest.event_writer import has_doubled, late_notice
from bmhstream.params import Params, Repeats
from bmhstream.store import SketchStore, internal
from bmhstream.store.batch import Commit
from bmhstream.store.changes import Changes
from bmhstream.store.database import store_files
from bmhstream.store.database.store_errors import translate_errors
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.tables.positions import checked_name
from bmhstream.store.windows import spans
from bmhstream.store.windows.spans import Span, Window


def to_store(
    df: DataFrame, store: SketchStore | StrPath, *, name: str | None = None, again: bool = False
) -> int:
    """Merge a frame of sketches into a store, all or nothing, and return the number of keys.

    A path without a store gets one with the frame's parameters. A sum store remembers each frame
    by its contents, or by `name`. It skips a frame that it holds, with a warning and a result of 0,
    and refuses other contents under a name that it knows. `again=True` adds the frame regardless.
    """
    partials = partials_of_sketches(df)
    if name is not None:
        checked_name(name)
    path = _writable_path(store)
    if _has_window(path):
        raise StoreError(
            f"{path} has a window, and sketches have no times. Give it the events instead, "
            "as in StoreSink(store, time='ordered_at')(events, batch_id=0)"
        )
    with closing(SketchSpool(path)) as spool:
        spool.fill(partials)
        if (params := spool.params) is None:
            return 0

        def add_frame(commit: Commit) -> bool:
            # Adding a frame twice is harmless in a max store, which therefore records no frames.
            if params.repeats == "max" or _record_frame(commit, name, spool.digest, again, path):
                spool.write_to(commit, window=None)
                return True
            return False

        with SketchStore(path, **params._asdict()) as opened:
            if internal.commit(opened, add_frame):
                return spool.key_count
    warnings.warn(
        f"{path} already holds this frame, so nothing was added; "
        "to count it twice, pass again=True or a new name",
        stacklevel=2,
    )
    return 0


def _record_frame(commit: Commit, name: str | None, digest: str, again: bool, path: Path) -> bool:
    """Record a frame in the store's positions, and return whether the frame is to be added."""
    position = f"spark/frame/{name or digest}"
    known = None if again else commit.position(position)
    if known not in (None, digest):
        raise StoreError(
            f"{path} already holds a frame named {name!r} with other contents, so this one could "
            "count events twice; to add it all the same, pass again=True or a new name"
        )
    commit.set_positions({position: digest})
    return known is None


class StoreSink:
    """A function for `writeStream.foreachBatch` that adds each batch to a store exactly once.

    The columns are those of `sketch_by_key`, and the parameters those of `SketchStore`. The last
    batch is recorded under `name`, so each query that feeds a sum store needs a name of its own.
    A store with a window needs the column `time`.
    """

    # Spark pickles the sink, so its attributes keep their names. Older pickles lack this one.
    _window: Window | None = None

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
        self._name = checked_name(name)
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
            self._params, self._window = internal.params_of(opened), internal.window_of(opened)

    def __call__(self, df: DataFrame, batch_id: int) -> None:
        partials = partials_of_events(df, EventColumns(*self._columns), self._params, self._window)
        query = _running_query(df, batch_id)
        if query.may_repeat_rows and self._params.repeats == "sum":
            raise StoreError(
                f"{self._path} adds weights up, and in update or complete mode a query that keeps "
                "state, such as an aggregation, sends its running totals again and again. Feed the "
                "sink the events themselves, use append mode if each row comes only once, or keep "
                "totals that only grow in a store with repeats='max'"
            )
        ids = {"query": query.id, "run": query.run_id, "planned": query.planned_at}
        with (
            SketchStore(self._path, create=False) as store,
            closing(SketchSpool(self._path)) as spool,
        ):
            internal.params_of(store).require_mergeable(self._params)
            spans.require_mergeable(internal.window_of(store), self._window)
            # Even a replayed batch is read to its end, or a stateful query would not save state.
            spool.fill(partials)
            batch = {**ids, "batch": batch_id, "digest": spool.digest}
            if late := internal.commit(store, partial(self._add_batch, spool=spool, batch=batch)):
                warnings.warn(f"so far, {late_notice(late, store)}", stacklevel=1)

    def _add_batch(self, commit: Commit, spool: "SketchSpool", batch: dict[str, Any]) -> int:
        """Add a batch unless a sum store has it already, and record it as the stream's position.

        This runs under the write lock, so only one of two racing jobs adds the batch. Return the
        stream's total of late events if a warning about them is due, and otherwise 0.
        """
        position = f"spark/stream/{self._name}"
        last = commit.position(position)
        if last is not None and self._params.repeats == "sum" and self._is_replay(last, batch):
            return 0
        expected = last["batch"] + 1 if last and _may_be_same_query(last, batch) else 0
        if batch["batch"] > expected:
            warnings.warn(
                f"{self._path} gets batch {batch['batch']} of the stream {self._name!r} without "
                f"having had batch {expected}: it may lack the events of the batches between",
                stacklevel=1,
            )
        late = spool.write_to(commit, self._window)
        late_before: int = last.get("late", 0) if last else 0
        # A max store adds a replayed batch again, but its late events are counted already.
        late_total = late_before + (late if batch["batch"] + 1 != expected else 0)
        commit.set_positions({position: batch | ({"late": late_total} if late_total else {})})
        return late_total if has_doubled(late_before, late_total) else 0

    def _is_replay(self, last: dict[str, Any], batch: dict[str, Any]) -> bool:
        """Return whether `batch` repeats the last stored one. Raise if that cannot be known."""
        holds = f"{self._path} holds the stream {self._name!r} up to batch {last['batch']}"
        if not _may_be_same_query(last, batch) or last["batch"] > batch["batch"]:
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


def _may_be_same_query(last: dict[str, Any], batch: dict[str, Any]) -> bool:
    """Return False only if both query ids are known, and differ."""
    return len({last["query"], batch["query"]} - {None}) < 2


def _has_window(path: Path) -> bool:
    if not store_files.holds_store(path):
        return False
    with SketchStore(path, readonly=True) as store:
        return store.window is not None


def _writable_path(store: SketchStore | StrPath) -> Path:
    """Return the store's absolute path. Refuse one that cannot be written, before any job runs."""
    if isinstance(store, SketchStore):
        internal.require_writable(store)
        return internal.absolute_path_of(store)
    path = Path(store)
    with translate_errors(path, "open"):
        if not store_files.holds_store(path) and not path.parent.is_dir():
            raise StoreError(f"cannot create {path}: there is no local folder {path.parent}")
    return path.absolute()


# Fetching sketches to the driver. It has to unpickle each row that it gets, so the executors send
# "parcels": rows that each hold many keys, as an Arrow IPC stream.

_PARCEL_SCHEMA = "parcel binary, digest binary"
_ROW_BYTES = "octet_length(key) + 2L * octet_length(ids) + octet_length(signature)"
_PARTITION_BYTES = 2**25
_SMALL_FRAME_ROWS = 2**17


class SketchSpool:
    """A frame's merged sketches, kept in a scratch file on the driver until they are committed."""

    def __init__(self, store: Path) -> None:
        self._file = internal.scratch_beside(store)
        self.params: Params | None = None
        self.key_count = self._digest_sum = 0

    def close(self) -> None:
        self._file.close()

    @property
    def digest(self) -> str:
        """A digest that is equal for frames with the same totals, however they are partitioned."""
        return _low_128_bits(self._digest_sum).hex()

    def fill(self, partials: DataFrame) -> None:
        """Run the job that merges `partials` by key, and keep its result."""
        for parcel, digest in _fetch_parcels(partials):
            part = _open_parcel(parcel)
            self.params = part.params
            self.key_count += len(part)
            self._digest_sum += int.from_bytes(digest)
            self._file.append(parcel)

    def write_to(self, commit: Commit, window: Window | None) -> int:
        """Add the sketches to a store, and return how many events were too old for its window."""
        if window and self.key_count:
            # The window moves first, so that the order of the parts does not decide what is late.
            commit.advance(max(int(split_steps(part.keys)[1].max()) for part in self._parts()))
        late = 0
        for part in self._parts():
            codes = np.repeat(np.arange(len(part)), sizes_of(part.bags))
            keys, steps = split_steps(part.keys) if window else (part.keys, None)
            changes = Changes(
                keys.to_pylist(), codes, part.bags.ids, part.bags.weights, part.signatures_by_row()
            )
            if steps is not None:
                changes = changes.with_steps(steps, part.event_counts)
            late += commit.write(changes).late
        return late

    def _parts(self) -> Iterator[PartialSketches]:
        return map(_open_parcel, self._file.blocks())


def _fetch_parcels(partials: DataFrame) -> Iterator[Any]:
    """Merge partial sketches by key, and yield the parcels one partition at a time.

    Each partition costs a Spark job, so there should be few. Adaptive execution sees to that, but
    it is off in a stream. Then a small frame is fetched whole, and a large one is sized here.
    """
    if str(partials.sparkSession.conf.get("spark.sql.adaptive.enabled")).lower() == "true":
        yield from _fetch_by_partition(shuffle_sorted(partials, ["key"]))
        return
    # Caching also reads the frame to its end, which stateful queries need.
    partials = partials.persist(StorageLevel.DISK_ONLY)
    try:
        head = partials.limit(_SMALL_FRAME_ROWS).sortWithinPartitions("key")
        pack = partial(_pack_parcels_if_small, row_limit=_SMALL_FRAME_ROWS)
        parcels = head.mapInArrow(pack, _PARCEL_SCHEMA).collect()
        if all(parcel.digest for parcel in parcels):
            yield from parcels
            return
        ((size,),) = partials.selectExpr(f"sum({_ROW_BYTES})").collect()
        sized = partials.repartition(size // _PARTITION_BYTES + 2, "key")
        yield from _fetch_by_partition(sized.sortWithinPartitions("key"))
    finally:
        partials.unpersist()


def _fetch_by_partition(rows: DataFrame) -> Iterator[Any]:
    return rows.mapInArrow(_pack_parcels, _PARCEL_SCHEMA).toLocalIterator(prefetchPartitions=True)


def _pack_parcels_if_small(batches: Iterable[Any], row_limit: int) -> Iterator[Any]:
    """Pack the rows, or return one empty parcel if they reach the limit or overfill a partition."""
    held, count, size = [], 0, 0
    for batch in batches:
        count, size = count + len(batch), size + batch.nbytes
        if size <= _PARTITION_BYTES:
            held.append(batch)
    if count < row_limit and size <= _PARTITION_BYTES:
        return _pack_parcels(held)
    return iter([pa.record_batch({"parcel": [b""], "digest": [b""]})])


def _pack_parcels(batches: Iterable[Any]) -> Iterator[Any]:
    for part in merge_sorted(batches):
        rows, sink = part.to_batch(), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema) as writer:
            writer.write_batch(rows)
        parcel = sink.getvalue().to_pybytes()
        yield pa.record_batch({"parcel": [parcel], "digest": [_digest(part)]})


def _open_parcel(parcel: bytes | memoryview) -> PartialSketches:
    return PartialSketches.from_batch(pa.ipc.open_stream(parcel).read_next_batch())


def _digest(part: PartialSketches) -> bytes:
    """Return the sum of a hash of each key's totals, which does not depend on the keys' order.

    Max sketches get a digest of zero, since adding them twice does no harm. Stores hold these
    digests, so the definition must not change.
    """
    total = 0
    if part.params.repeats == "sum":
        for key, sketch in zip(part.keys.to_pylist(), part.snapshots(), strict=True):
            hashed = xxh3_128(key.encode(), seed=len(sketch.ids))
            hashed.update(sketch.ids.data)
            hashed.update(sketch.weights.data)
            total += hashed.intdigest()
    return _low_128_bits(total)


def _low_128_bits(total: int) -> bytes:
    return (total % 2**128).to_bytes(16)


# Finding out about the streaming query


class _RunningQuery(NamedTuple):
    """What the driver knows about the streaming query that a batch comes from.

    Nothing is known on Spark Connect, or for a frame that is not a query's batch.
    """

    id: str | None = None  # stays the same as long as the checkpoint is kept
    run_id: str | None = None  # changes when the query is restarted
    # When the batch's input was chosen. A replay has the same time; a restored checkpoint does not.
    planned_at: int | None = None
    # In update or complete mode, a stateful operator may send a row again with a new total.
    may_repeat_rows: bool = False


def _running_query(df: DataFrame, batch_id: int) -> _RunningQuery:
    if ".connect." in type(df).__module__:
        return _RunningQuery()
    from py4j.protocol import Py4JError  # Spark Connect's client is installed without py4j

    session: Any = df.sparkSession
    ids = map(session.sparkContext.getLocalProperty, ("sql.streaming.queryId", "spark.jobGroup.id"))
    query = _RunningQuery(*ids)
    # These calls are not Spark's public interface. If they fail, a replayed batch with other
    # events is always refused.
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
            query = query._replace(planned_at=metadata.get().batchTimestampMs())
    return query


def _keeps_state(plan: Any) -> bool:
    """Return whether a physical plan has a stateful operator that may send a row again.

    Such operators implement `StatefulOperator`. Its package differs between Spark versions, so
    this looks for its method `stateInfo`.
    """
    # Deduplication keeps state too, but only in order to send each row once.
    if "stateInfo" in dir(plan) and not plan.nodeName().startswith("StreamingDeduplicate"):
        return True
    children = plan.children()
    return any(_keeps_state(children.apply(index)) for index in range(children.size()))
