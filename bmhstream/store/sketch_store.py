"""`SketchStore`: a durable mapping from keys to sketches."""

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from bmhstream.errors import IncompatibleError, ParameterError, StoreError, UnknownKeyError
from bmhstream.keys import checked_key, key_codes
from bmhstream.params import Params, ShowsParams, checked_integer, checked_params
from bmhstream.search.banding import needed_matches
from bmhstream.search.results import Match, Pair
from bmhstream.sketch import StreamingSketch
from bmhstream.store import checking, files, index, lineage, merging, positions, reading, writing
from bmhstream.store.batch import Batch
from bmhstream.store.checking import CheckResult
from bmhstream.store.duplicates import Candidates
from bmhstream.store.environment import Environment, write_empty_store
from bmhstream.store.exports import open_export, write_export
from bmhstream.store.failures import explained
from bmhstream.store.files import StrPath
from bmhstream.store.head import FORMAT, Head
from bmhstream.store.merging import MergeResult
from bmhstream.store.names import PREFIX_BYTES
from bmhstream.store.rows import ScannedRows
from bmhstream.store.similar import similar
from bmhstream.store.sources import ChosenKeys, Source, WholeStore
from bmhstream.store.transaction import Transaction

T = TypeVar("T")
Key = str | int


class SketchStore(ShowsParams, MutableMapping[str, StreamingSketch]):
    """Sketches by key in a folder on a local disk. Every write is durable when it returns.

    A parameter that is omitted comes from the store, or is `StreamingSketch`'s default for a new
    one. With `readonly=True` or `create=False` a missing store is an error. Any number of threads
    and processes may use a store at once.
    """

    def __init__(
        self,
        path: StrPath,
        *,
        size: int | None = None,
        seed: int | None = None,
        repeats: str | None = None,
        grid: str | None = None,
        readonly: bool = False,
        create: bool = True,
    ) -> None:
        options: dict[str, Any] = {"size": size, "seed": seed, "repeats": repeats, "grid": grid}
        given = {name: value for name, value in options.items() if value is not None}
        asked = checked_params(**given)
        self._path = path = Path(path)
        self._absolute_path = path.absolute()
        self._readonly = readonly
        self._scanned_rows = ScannedRows()
        with explained(path, "open"):
            if not files.holds_store(path):
                if readonly or not create:
                    raise StoreError(f"there is no store at {path}")
                head = Head(asked, repeats_chosen=repeats is not None)
                files.create_store(path, partial(write_empty_store, head=head))
            self._environment = Environment.acquire(path, writable=not readonly)
        self._release = weakref.finalize(self, self._environment.release)
        self._release.atexit = False
        try:
            with self._read() as transaction:
                head = transaction.head
            self._params: Params = head.params
            self._require(asked, given)
            if repeats is not None and not (readonly or head.repeats_chosen):
                self._write(_note_repeats_chosen)
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path:
        return self._path

    @property
    def repeats_chosen(self) -> bool:
        """Whether a writer has ever given `repeats`, rather than leaving it to the default."""
        with self._read() as transaction:
            return transaction.head.repeats_chosen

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
        """A copy of the stored sketch: changing it does not change the store."""
        name = checked_key(key)
        with self._read() as transaction:
            slot = reading.known_slot(transaction, name)
            ((_, snapshot),) = reading.snapshots(transaction, [name], [slot])
        return StreamingSketch._restore(snapshot)

    def __setitem__(self, key: Key, sketch: StreamingSketch) -> None:
        self.update([(key, sketch)])

    def __delitem__(self, key: Key) -> None:
        self.delete([key])

    def update(self, other: Any = (), /, **named: StreamingSketch) -> None:
        """Store a mapping or pairs of keys and sketches, as `dict.update` does, in one commit."""
        sketches = {checked_key(key): sketch for key, sketch in dict(other, **named).items()}
        with self.batch() as batch:
            for key, sketch in sketches.items():
                batch.discard(key)
                batch.merge(key, sketch)

    def keys_with_prefix(self, prefix: str) -> Iterator[str]:
        """The keys that start with `prefix`, in order."""
        return self._scan(prefix, lambda transaction, keys, slots: keys)

    def signature(self, key: Key) -> NDArray[np.float64]:
        """The same as `store[key].signature()`, without reading the totals of a sum sketch."""
        name = checked_key(key)
        with self._read() as transaction:
            return reading.slot_and_signature(transaction, name)[1]

    def signatures(self, prefix: str = "") -> Iterator[tuple[str, NDArray[np.float64]]]:
        """Each key that starts with `prefix`, in order, with its signature."""
        return self._scan(prefix, reading.keys_and_signatures)

    def similar(
        self,
        query: Key | StreamingSketch,
        top: int | None = 10,
        threshold: float = 0.0,
        *,
        exact: bool = False,
    ) -> list[Match]:
        """The `top` (None: all) other keys most like a key or a sketch; ties in key order.

        Scores are those of the full signatures, and at least `threshold`. If that is at least the
        index's, the index is used and may miss under 1% of the keys, unless `exact` is set.
        """
        top = None if top is None else checked_integer("top", top, 0, sys.maxsize)
        needed = needed_matches(self.size, threshold)
        with self._read() as transaction:
            if isinstance(query, StreamingSketch):
                self._params.require_comparable(query._params)
                slot, signature = None, query.signature()
            else:
                slot, signature = reading.slot_and_signature(transaction, checked_key(query))
            return similar(transaction, self._scanned_rows, signature, slot, top, needed, exact)

    def pairs(self, threshold: float, *, exact: bool = False) -> Iterator[Pair]:
        """Each pair of keys with a similarity of at least `threshold`, once, in key order.

        Among more than 10,000 keys under 1% of the pairs may be missed, unless `exact` is set.
        The store is read by this call; the pairs are verified as they are taken.
        """
        with self._read() as transaction:
            return Candidates(transaction, threshold, exact).pairs()

    def clusters(self, threshold: float, *, exact: bool = False) -> list[list[str]]:
        """The groups that `pairs` connect, each in key order. Keep a group's first key."""
        with self._read() as transaction:
            candidates = Candidates(transaction, threshold, exact)
        return candidates.clusters()

    def build_index(self, threshold: float) -> None:
        """Index the store for `similar` at this threshold or above. Writes keep it up to date."""
        if not needed_matches(self.size, threshold):
            raise ParameterError("an index needs a threshold above 0")
        self._write(partial(index.build, threshold=float(threshold)))

    def drop_index(self) -> None:
        self._write(index.drop)

    @property
    def index_threshold(self) -> float | None:
        """What `build_index` was given, or None if there is no index."""
        with self._read() as transaction:
            return _index_threshold(transaction)

    def batch(self) -> Batch:
        """Begin changes that are applied together on leaving a `with` block, or not at all."""
        self._require_writable()
        return Batch(self._params, self._write)

    def delete(self, keys: Key | Iterable[Key]) -> int:
        """Delete the keys and return their number. If one is missing, none is deleted."""
        names = _distinct(keys)
        return self._write(partial(_delete, keys=names))

    def clear(self) -> None:
        """Delete every key. Positions stay."""
        self._write(_clear)

    def position(self, name: str) -> Any:
        """The value last committed by `set_position`, or None."""
        with self._read() as transaction:
            return positions.get(transaction, positions.checked_name(name))

    def positions(self) -> dict[str, Any]:
        with self._read() as transaction:
            return positions.get_all(transaction)

    def info(self) -> dict[str, Any]:
        """The store's parameters, counts and positions."""
        with self._read() as transaction:
            return {
                "path": str(self._path),
                "format": FORMAT,
                **self._params._asdict(),
                "keys": transaction.head.keys,
                "bytes": self._environment.file_bytes,
                "index_threshold": _index_threshold(transaction),
                "unfinished_merges": len(lineage.unfinished_merges(transaction)),
                "positions": positions.get_all(transaction),
            }

    def merge(self, source: "SketchStore | StrPath", *, again: bool = False) -> MergeResult:
        """Fold in another store, or the store or export at a path, with its positions.

        A sum store skips a source that it already holds, and refuses one that it holds in part,
        unless `again` is set. An interrupted merge goes on where it stopped when it is repeated.
        """
        self._require_writable()
        with open_source(source) as opened:
            return merging.merge(self._environment, opened, again)

    def export(self, path: StrPath, keys: Key | Iterable[Key] | None = None) -> int:
        """Write all keys, or the given ones, to a file for `merge`, and return their number."""
        names = None if keys is None else _distinct(keys)
        with self._read() as transaction:
            source = (
                WholeStore(self._path, transaction)
                if names is None
                else ChosenKeys(self._path, transaction, names)
            )
            write_export(source, Path(path))
        return source.key_count

    def backup(self, path: StrPath) -> None:
        """Make a compact, consistent copy of the store at a new path. Writers may go on."""
        self._require_open()
        target = Path(path)

        def copy(file: Path) -> None:
            # A backup of damage might take the place of a good one.
            self._environment.verify_pages()
            with self._read() as transaction:
                checking.verify_checksums(transaction)
            self._environment.copy_to(file)

        with explained(target, "write"):
            if files.is_taken(target) or not files.create_store(target, copy):
                raise StoreError(f"cannot back up to {target}: it already exists")

    def check(self) -> CheckResult:
        """Verify every page and record, and the index. Damage raises `FormatError`."""
        self._require_open()
        self._environment.verify_pages()
        with self._read() as transaction:
            return checking.check(transaction)

    def close(self) -> None:
        self._scanned_rows = ScannedRows()
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle opens the same store, so that one can be handed to a worker process."""
        return partial(SketchStore, readonly=self._readonly, create=False), (self._absolute_path,)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._params._asdict().items())
        return f"SketchStore({str(self._path)!r}, {options})"

    def _read(self) -> AbstractContextManager[Transaction]:
        self._require_open()
        return self._environment.read()

    def _write(self, job: Callable[[Transaction], T]) -> T:
        """Run `job` in a write transaction and commit. It may be run more than once."""
        self._require_writable()
        return self._environment.write(job)

    def _scan(
        self, prefix: str, load: Callable[[Transaction, list[str], list[int]], Iterable[T]]
    ) -> Iterator[T]:
        """No transaction stays open while the caller runs, so it may write, fork or walk away."""
        first = prefix.encode(errors="surrogatepass")[:PREFIX_BYTES]
        start: bytes | None = first
        while start is not None and start.startswith(first):
            with self._read() as transaction:
                keys, slots, start = transaction.keys_from(start, 256)
                rows = [row for row, key in enumerate(keys) if key.startswith(prefix)]
                found = load(transaction, [keys[row] for row in rows], [slots[row] for row in rows])
            yield from found

    def _require(self, asked: Params, given: Iterable[str]) -> None:
        for name in given:
            stored, wanted = getattr(self._params, name), getattr(asked, name)
            if stored != wanted:
                raise IncompatibleError(f"{self._path} has {name} {stored!r}, not {wanted!r}")

    def _require_open(self) -> None:
        if not self._release.alive:
            raise StoreError(f"the store {self._path} is closed")

    def _require_writable(self) -> None:
        self._require_open()
        if self._readonly:
            raise StoreError(f"the store {self._path} was opened read-only")


@contextmanager
def open_source(source: SketchStore | StrPath) -> Iterator[Source]:
    """A store, or the store or export at a path, as of now."""
    if isinstance(source, SketchStore):
        with source._read() as transaction:
            yield WholeStore(source.path, transaction)
        return
    path = Path(source)
    with explained(path, "open"):
        exported = files.is_export(path)
    if exported:
        with open_export(path) as export:
            yield export
    else:
        with SketchStore(path, readonly=True) as store, open_source(store) as opened:
            yield opened


def _distinct(keys: Key | Iterable[Key]) -> list[str]:
    several = keys if isinstance(keys, Iterable) and not isinstance(keys, str | bytes) else [keys]
    return key_codes(several)[0]


def _index_threshold(transaction: Transaction) -> float | None:
    layout = index.layout_of(transaction)
    return layout.threshold if layout else None


def _note_repeats_chosen(transaction: Transaction) -> None:
    transaction.head.repeats_chosen = True


def _delete(transaction: Transaction, keys: list[str]) -> int:
    deleted = set(writing.delete(transaction, keys))
    for key in keys:
        if key not in deleted:
            raise UnknownKeyError(key)
    if keys:
        transaction.head.note_own_write()
    return len(keys)


def _clear(transaction: Transaction) -> None:
    for keys, _ in reading.key_runs(transaction):
        _delete(transaction, keys)
