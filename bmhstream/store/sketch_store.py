"""`SketchStore`: a durable mapping from keys to sketches."""

from collections.abc import Callable, Iterable, Iterator, MutableMapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bmhstream.columns import checked_key, key_codes
from bmhstream.columns.times import time_value
from bmhstream.errors import StoreError, UnknownKeyError
from bmhstream.forks import finish_imports_before_forks
from bmhstream.sketch import StreamingSketch
from bmhstream.store import checking, windows
from bmhstream.store.batch import Batch
from bmhstream.store.checking import CheckResult
from bmhstream.store.database import store_files
from bmhstream.store.database.cleanup import contextmanager
from bmhstream.store.database.store_errors import translate_errors
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.merging import merge_history, merge_steps
from bmhstream.store.merging.merge_sources import (
    ChosenKeysSource,
    MergeSource,
    StoreSource,
    open_export,
    write_export,
)
from bmhstream.store.merging.merge_steps import MergeResult
from bmhstream.store.queries import StoreQueries
from bmhstream.store.store_handle import Key
from bmhstream.store.tables import band_index, positions, stored_sketches
from bmhstream.store.tables.key_directory import PREFIX_BYTES
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import load_window_state, step_of

T = TypeVar("T")
_NEEDS_A_TIME = (
    "a store with a window cannot take a sketch without a time: in a batch, call "
    "batch.merge(key, sketch, time=...), after batch.discard(key) to replace what is there"
)

# The modules that a store's methods, and the libraries under them, import on first use. A child
# that is forked while another thread imports one of them would hang on importing it.
QUICK_IMPORTS = "hashlib", "lmdb._envid", "numpy.ma", "resource", "tempfile"
SLOW_IMPORTS = "bmhstream.columns.arrow_columns", "bmhstream.search.all_neighbors", "logging"
finish_imports_before_forks(QUICK_IMPORTS, SLOW_IMPORTS)


class SketchStore(StoreQueries, MutableMapping[str, StreamingSketch]):
    """Sketches by key in a folder on a local disk. Every write is durable when it returns.

    A parameter that is omitted comes from the store, or is `StreamingSketch`'s default for a new
    one. With `readonly=True` or `create=False` a missing store is an error. Any number of threads
    and processes may use a store at once.

    A store that is made with a `window`, such as "28d", holds only the events of that long a time,
    and forgets them a `step` at a time.
    """

    def __len__(self) -> int:
        with self._read() as transaction:
            return transaction.head.keys

    def __contains__(self, key: object) -> bool:
        try:
            name = checked_key(key)
        except (TypeError, ValueError):
            return False
        with self._read() as transaction:
            return transaction.slot_of(name) is not None

    def __iter__(self) -> Iterator[str]:
        return self.keys_with_prefix("")

    def __getitem__(self, key: Key) -> StreamingSketch:
        """Return a copy of the stored sketch. Changing the copy does not change the store."""
        name = checked_key(key)
        with self._read() as transaction:
            snapshot = stored_sketches.snapshot_of(transaction, name)
        return StreamingSketch._restore(snapshot)

    def __setitem__(self, key: Key, sketch: StreamingSketch) -> None:
        self.update([(key, sketch)])

    def __delitem__(self, key: Key) -> None:
        self.delete([key])

    def update(self, other: Any = (), /, **named: StreamingSketch) -> None:
        """Store a mapping or pairs of keys and sketches, as `dict.update` does, in one commit."""
        if self._window:
            raise StoreError(_NEEDS_A_TIME)
        sketches = {checked_key(key): sketch for key, sketch in dict(other, **named).items()}
        with self.batch() as batch:
            for key, sketch in sketches.items():
                batch.discard(key)
                batch.merge(key, sketch)

    def keys_with_prefix(self, prefix: str) -> Iterator[str]:
        """Iterate over the keys that start with `prefix`, in order."""
        return self._scan(prefix, lambda transaction, keys, slots: keys)

    def signature(self, key: Key) -> NDArray[np.float64]:
        """Return `store[key].signature()`, without reading the totals of a sum sketch."""
        name = checked_key(key)
        with self._read() as transaction:
            return stored_sketches.slot_and_signature(transaction, name)[1]

    def signatures(self, prefix: str = "") -> Iterator[tuple[str, NDArray[np.float64]]]:
        """Iterate over the keys that start with `prefix`, in order, each with its signature."""
        return self._scan(prefix, _keys_and_signatures)

    def batch(self) -> Batch:
        """Begin changes that are applied together on leaving a `with` block, or not at all."""
        self._require_writable()
        return Batch(self._params, self._write, self._window)

    def advance(self, time: Any = None) -> int:
        """Move the window up to `time`, by default now, and return how many keys disappear.

        The window never moves back. A time more than a day ahead is an `InputError`.
        """
        if not self._window:
            raise StoreError(f"{self._path} has no window to advance")
        step = step_of(self._window, time_value(datetime.now(UTC) if time is None else time))
        return self._write(partial(windows.advance, step=step))

    def delete(self, keys: Key | Iterable[Key]) -> int:
        """Delete the keys and return their number. If one is missing, none is deleted."""
        names = _distinct_keys(keys)
        return self._write(partial(_delete, keys=names))

    def clear(self) -> None:
        """Delete every key, forget what was merged, and reset any window. Positions are kept."""
        self._write(_clear)

    def position(self, name: str) -> Any:
        """Return the value that `Batch.set_position` last committed under the name, or None."""
        with self._read() as transaction:
            return positions.get(transaction, positions.checked_name(name))

    def positions(self) -> dict[str, Any]:
        with self._read() as transaction:
            return positions.get_all(transaction)

    def info(self) -> dict[str, Any]:
        """Return the store's parameters, counts and positions."""
        with self._read() as transaction:
            state = load_window_state(transaction)
            return {
                "path": str(self._path),
                "format": transaction.head.format,
                **self._params._asdict(),
                **(state.facts() if state else {}),
                "keys": transaction.head.keys,
                "bytes": self._environment.file_bytes,
                "index_threshold": band_index.threshold_of(transaction),
                "unfinished_merges": len(merge_history.load(transaction).unfinished),
                "positions": positions.get_all(transaction),
            }

    def merge(self, source: "SketchStore | StrPath", *, again: bool = False) -> MergeResult:
        """Merge in another store, or the store or export at a path, with its positions.

        A sum store skips what it already holds. If it cannot tell whether it holds something, it
        refuses the merge, unless `again` is set. Repeating an interrupted merge resumes it.
        """
        self._require_writable()
        with open_source(source) as opened:
            return merge_steps.merge(self._environment, opened, again)

    def export(self, path: StrPath, keys: Key | Iterable[Key] | None = None) -> int:
        """Write all keys, or the given ones, to a file for `merge`, and return their number."""
        names = None if keys is None else _distinct_keys(keys)
        with self._read() as transaction:
            source = (
                StoreSource(self._path, transaction)
                if names is None
                else ChosenKeysSource(self._path, transaction, names)
            )
            write_export(source, Path(path))
        return source.key_count

    def backup(self, path: StrPath) -> None:
        """Make a compact, consistent copy of the store at a new path. Writers may go on."""
        self._require_open()
        target = Path(path)

        def copy(file: Path) -> None:
            # Verify first, since a damaged backup might take the place of a good one.
            self._environment.verify_pages()
            with self._read() as transaction:
                checking.verify_checksums(transaction)
            self._environment.copy_to(file)

        with translate_errors(target, "write"):
            if store_files.is_occupied(target) or not store_files.create_store(target, copy):
                raise StoreError(f"cannot back up to {target}: it already exists")

    def check(self) -> CheckResult:
        """Verify every page and record, and the index. Damage raises `FormatError`."""
        self._require_open()
        self._environment.verify_pages()
        with self._read() as transaction:
            return checking.check(transaction)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the store as its path, so that it can be handed to a worker process."""
        return partial(SketchStore, readonly=self._readonly, create=False), (self._absolute_path,)

    def __repr__(self) -> str:
        given = self._params._asdict() | (self._window.options() if self._window else {})
        options = ", ".join(f"{name}={value!r}" for name, value in given.items())
        return f"SketchStore({str(self._path)!r}, {options})"

    def _scan(
        self, prefix: str, load: Callable[[Transaction, list[str], list[int]], Iterable[T]]
    ) -> Iterator[T]:
        """Yield what `load` gives for the keys with the prefix and their slots, a chunk at a time.

        No transaction is open between chunks, so the caller may write, fork or abandon the
        iterator.
        """
        first = prefix.encode(errors="surrogatepass")[:PREFIX_BYTES]
        start: bytes | None = first
        while start is not None and start.startswith(first):
            with self._read() as transaction:
                keys, slots, start = transaction.keys_from(start, 256)
                rows = [row for row, key in enumerate(keys) if key.startswith(prefix)]
                found = load(transaction, [keys[row] for row in rows], [slots[row] for row in rows])
            yield from found


@contextmanager
def open_source(source: SketchStore | StrPath) -> Iterator[MergeSource]:
    """Open a store, or the store or export at a path, as a consistent source for a merge."""
    if isinstance(source, SketchStore):
        with source._read() as transaction:
            yield StoreSource(source.path, transaction)
        return
    path = Path(source)
    with translate_errors(path, "open"):
        exported = store_files.is_export(path)
    if exported:
        with open_export(path) as export:
            yield export
    else:
        with SketchStore(path, readonly=True) as store, open_source(store) as opened:
            yield opened


def _keys_and_signatures(
    transaction: Transaction, keys: list[str], slots: list[int]
) -> Iterable[tuple[str, NDArray[np.float64]]]:
    signatures = transaction.signatures_of(transaction.records_of_keys(keys, slots))
    return zip(keys, signatures, strict=True)


def _distinct_keys(keys: Key | Iterable[Key]) -> list[str]:
    several = keys if isinstance(keys, Iterable) and not isinstance(keys, str | bytes) else [keys]
    return key_codes(several)[0]


def _delete(transaction: Transaction, keys: list[str]) -> int:
    deleted = set(windows.delete(transaction, keys))
    for key in keys:
        if key not in deleted:
            raise UnknownKeyError(key)
    if keys:
        transaction.head.note_own_write()
    merge_history.note_removal(transaction, keys, ())
    return len(keys)


def _clear(transaction: Transaction) -> None:
    windows.clear(transaction)
    merge_history.forget(transaction)
