"""The sources of a merge: a store, some of its keys, or an export file.

An export is a source that was written to a file. The file is a stream of msgpack values: a head,
then one value for each key, then a checksum of all that came before. docs/formats.md specifies it.
"""

import os
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import msgpack
import numpy as np
from xxhash import xxh3_64, xxh3_128_digest

from bmhstream import codec
from bmhstream.codec import Snapshot
from bmhstream.columns import MAX_KEY_BYTES
from bmhstream.errors import FormatError, StoreError, UnknownKeyError
from bmhstream.file_output import atomic_file, sync_path
from bmhstream.params import Params
from bmhstream.store.database.store_errors import DamageError, translate_errors
from bmhstream.store.database.store_files import DATA_FILE, EXPORT_MAGIC, LOCK_FILE
from bmhstream.store.database.values import checked_fields, pack
from bmhstream.store.merging import merge_history
from bmhstream.store.merging.merge_history import (
    Contribution,
    KeySet,
    Provenance,
    decode_contributions,
)
from bmhstream.store.tables import positions, settings, stored_sketches
from bmhstream.store.tables.record_formats import decode_params
from bmhstream.store.tables.transaction import Transaction
from bmhstream.store.windows.spans import (
    NO_STEP,
    Window,
    decode_window,
    load_window_state,
    version_of,
)
from bmhstream.store.windows.stored_parts import WindowParts

# An export without a window keeps format 1, so that a program that knows no other can read it.
_PLAIN_FORMAT, _WINDOWED_FORMAT = 1, 2
_END_TEXT = "end of export"
_PACKED_END = pack(_END_TEXT)
_TRAILER_BYTES = len(_PACKED_END) + len(pack(bytes(8)))
_BLOCK_BYTES = 2**20


class MergeSource(Protocol):
    """Sketches under their keys as of one moment, with all that a merge must know about them."""

    path: Path
    params: Params
    window: Window | None
    newest: int  # the window's newest step
    key_count: int
    version: bytes  # sources with one version have the same events, apart from expired ones
    provenance: Provenance
    positions: positions.NotedPositions
    settings: dict[str, list[str]]

    def keys(self) -> Iterator[str]:
        """Yield the keys in order."""

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        """Yield, in order, each key that sorts after `after` with its sketch."""

    def parts(self, after: str = "") -> Iterator[tuple[str, bytes]]:
        """Do as `sketches` for a source with a window, with each key's encoded timed entries."""


class StoreSource:
    """All keys of a store, as one read transaction sees them."""

    window: Window | None

    def __init__(self, path: Path, transaction: Transaction) -> None:
        self.path = path
        self.params = transaction.params
        self.key_count = transaction.head.keys
        self.version = version_of(transaction)
        self._state = state = load_window_state(transaction)
        self.window, self.newest = (state.window, state.newest) if state else (None, NO_STEP)
        history = merge_history.load(transaction)
        self.provenance = history.provenance(transaction) if self.key_count else Provenance()
        self.positions = positions.get_noted(transaction)
        self.settings = settings.get_all(transaction)
        self._transaction = transaction

    def keys(self) -> Iterator[str]:
        # Errors are translated here, or they would name the store that is being merged into.
        with translate_errors(self.path, "read"):
            for keys, _ in self._runs(""):
                yield from keys

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        with translate_errors(self.path, "read"):
            for keys, slots in self._runs(after):
                yield from stored_sketches.snapshots(self._transaction, keys, slots)

    def parts(self, after: str = "") -> Iterator[tuple[str, bytes]]:
        assert self._state
        parts = WindowParts(self._transaction, self._state)
        with translate_errors(self.path, "read"):
            for keys, slots in self._runs(after):
                yield from zip(keys, parts.encoded(np.array(slots, np.int64)), strict=True)

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        return stored_sketches.key_runs(self._transaction, after)


class ChosenKeysSource(StoreSource):
    """Some keys of a store. Raises UnknownKeyError if the store lacks one of them."""

    def __init__(self, path: Path, transaction: Transaction, keys: Sequence[str]) -> None:
        super().__init__(path, transaction)
        self._keys = sorted(set(keys))
        self._slots: list[int] = transaction.slots_of(self._keys).tolist()
        if -1 in self._slots:
            raise UnknownKeyError(self._keys[self._slots.index(-1)])
        if len(self._keys) < self.key_count:
            selection = xxh3_128_digest(pack(self._keys))
            self.key_count = len(self._keys)
            self.version = xxh3_128_digest(self.version + selection)
            chosen = KeySet.of(self._keys)
            if chosen.size() > merge_history.KEY_BYTES:
                chosen = chosen.hull()
            self.provenance = self.provenance.of_selection(selection, chosen)
            self.positions = positions.NotedPositions({}, {})  # they are about all the keys

    def _runs(self, after: str) -> Iterator[tuple[list[str], list[int]]]:
        first = bisect_right(self._keys, after)
        yield self._keys[first:], self._slots[first:]


def write_export(source: MergeSource, path: Path) -> None:
    """Write a source to an export file, which appears whole or not at all."""
    provenance, summary = source.provenance, source.provenance.summary()
    head = {
        "format": _WINDOWED_FORMAT if source.window else _PLAIN_FORMAT,
        **source.params._asdict(),
        "keys": source.key_count,
        "version": source.version,
        "shares": summary,
        "positions": source.positions.values,
    }
    optional = {
        "makeup": provenance != _implied_by(summary) and provenance.encode(),
        "position_notes": source.positions.notes,
        "settings": source.settings,
        "window": source.window and [*source.window, source.newest],
    }
    head |= {name: value for name, value in optional.items() if value}
    if path.is_dir() or path.name in (DATA_FILE, LOCK_FILE):
        raise StoreError(f"cannot write {path}: it is a folder, or named like a file of a store")
    with translate_errors(path, "write"):
        sketches = ((key, codec.encode(snapshot)) for key, snapshot in source.sketches())
        items = source.parts() if source.window else sketches
        checksum = xxh3_64()
        with atomic_file(path) as file:
            for data in chain([EXPORT_MAGIC + pack(head)], map(pack, items)):
                checksum.update(data)
                file.write(data)
            file.write(_PACKED_END + pack(checksum.digest()))
        sync_path(path.parent)


def _implied_by(summary: list[Contribution]) -> Provenance:
    """Return the provenance of an export that has only its summary."""
    # A single contribution is a store's own, or went to a store from which nothing was deleted.
    return Provenance.of(summary, doubtful=len(summary) > 1)


@contextmanager
def open_export(path: Path) -> Iterator["ExportSource"]:
    with translate_errors(path, "read"):
        file = path.open("rb")
    with file:
        with translate_errors(path, "read"):
            export = ExportSource(path, file)
        yield export


class ExportSource:
    """An export file as a `MergeSource`. Its checksum is verified before any of it is used."""

    window: Window | None

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        self._file = file
        self._bytes = os.fstat(file.fileno()).st_size
        self._verify()
        head = next(self._values())
        self.params = decode_params(head)
        self.window, self.newest = (
            (None, NO_STEP)
            if head["format"] == _PLAIN_FORMAT
            else decode_window(head.get("window"))
        )
        described = [head.get("keys"), head.get("version"), head.get("shares")]
        self.key_count, self.version, summary = checked_fields(described, int, bytes, list)
        if encoded := head.get("makeup"):
            self.provenance = Provenance.decode(encoded)
        else:
            self.provenance = _implied_by(decode_contributions(summary))
        values, notes = head.get("positions"), head.get("position_notes", {})
        self.positions = positions.NotedPositions(
            positions.validated(values), positions.validated(notes)
        )
        self.settings = settings.validated(head.get("settings", {}))

    def keys(self) -> Iterator[str]:
        with translate_errors(self.path, "read"):
            for key, _ in self._items():
                yield key

    def sketches(self, after: str = "") -> Iterator[tuple[str, Snapshot]]:
        with translate_errors(self.path, "read"):
            for key, encoded in self.parts(after):
                yield key, self._decoded(key, encoded)

    def parts(self, after: str = "") -> Iterator[tuple[str, bytes]]:
        with translate_errors(self.path, "read"):
            yield from (item for item in self._items() if item[0] > after)

    def _decoded(self, key: str, encoded: bytes) -> Snapshot:
        try:
            snapshot = codec.decode(encoded)
        except FormatError as error:
            raise DamageError(f"the sketch of {key!r} cannot be read ({error})") from None
        if snapshot.params != self.params:
            raise DamageError(f"the sketch of {key!r} has other parameters than the export")
        return snapshot

    def _items(self) -> Iterator[tuple[str, bytes]]:
        """Yield each key with its encoded sketch or timed entries."""
        values = islice(self._values(), 1, None)
        previous = ""
        for _ in range(self.key_count):
            key, encoded = checked_fields(next(values), str, bytes)
            if key <= previous or len(key.encode()) > MAX_KEY_BYTES:
                raise DamageError("its keys are out of order or too long")
            yield key, encoded
            previous = key
        if next(values) != _END_TEXT:
            raise DamageError("it has more keys than its head says")

    def _values(self) -> Iterator[Any]:
        """Yield the file's msgpack values. Asking for one beyond the last raises DamageError."""
        unpacker = msgpack.Unpacker(strict_map_key=False, max_buffer_size=self._bytes)
        for block in self._blocks(len(EXPORT_MAGIC), self._bytes):
            try:
                unpacker.feed(block)
                values = list(unpacker)
            except (ValueError, TypeError, msgpack.UnpackException):
                raise DamageError("it is not valid msgpack") from None
            yield from values
        raise DamageError("it is cut off")

    def _verify(self) -> None:
        body_bytes = max(self._bytes - _TRAILER_BYTES, 0)
        trailer = b"".join(self._blocks(body_bytes, self._bytes))
        if not trailer.startswith(_PACKED_END):
            raise DamageError("it is cut off: the mark that ends an export is missing")
        checksum = xxh3_64()
        for block in self._blocks(0, body_bytes):
            checksum.update(block)
        if trailer != _PACKED_END + pack(checksum.digest()):
            raise DamageError("it fails its checksum")

    def _blocks(self, start: int, stop: int) -> Iterator[bytes]:
        for offset in range(start, stop, _BLOCK_BYTES):
            yield os.pread(self._file.fileno(), min(_BLOCK_BYTES, stop - offset), offset)
