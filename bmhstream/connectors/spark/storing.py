"""Frames and streams into a store: each frame or batch in one transaction, and only once."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from bmhstream.bag_algebra import sizes_of
from bmhstream.connectors.late_events import has_doubled
from bmhstream.connectors.spark.frame_reading import keys_and_steps
from bmhstream.connectors.spark.frames import rows_of_events, rows_of_sketches
from bmhstream.connectors.spark.running_query import running_query
from bmhstream.connectors.spark.selection import ColumnOrName, EventColumns
from bmhstream.connectors.spark.sketch_spool import SketchSpool
from bmhstream.errors import ParameterError, StoreError
from bmhstream.ingest.event_writer import late_notice
from bmhstream.params import Repeats
from bmhstream.store import SketchStore, windows, writing
from bmhstream.store.database import store_files
from bmhstream.store.database.store_failures import translate_errors
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.tables import positions
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows import spans
from bmhstream.store.windows.spans import Span, Window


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
