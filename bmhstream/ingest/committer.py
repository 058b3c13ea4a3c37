"""Sort events into buckets by key, on disk.

Writing a key costs far more than reading an event, and a transaction can hold only so many keys.
So events that are scattered over many keys are gathered here, and committed a few buckets at a
time: each key is then written once.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream._core import Ids
from bmhstream.columns.arrow_buffers import number_array, to_numpy
from bmhstream.ingest.checkpoints import BUCKETS, buckets_of
from bmhstream.ingest.event_writer import EventWriter
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, ReadState
from bmhstream.ingest.spool_file import SpoolFile
from bmhstream.params import checked_params
from bmhstream.readers.data_warnings import GridLosses
from bmhstream.readers.documents import DocumentBlock, bytes_per_shingle, events_of_bags
from bmhstream.readers.events import Events
from bmhstream.store import SketchStore
from bmhstream.store.database.store_files import holds_store
from bmhstream.tasks import Task, thread_count
from bmhstream.text import bags_of_texts

_NAMES = ["key", "id", "weight", "time"]


class EventSpool(SpoolFile):
    def __init__(self, store: Path) -> None:
        super().__init__(store)
        # For each block, its columns' types, and where each bucket starts in it.
        self._layouts: list[tuple[pa.Schema, list[int]]] = []

    def __len__(self) -> int:
        return len(self._layouts)

    def add(self, events: Events, key_ids: NDArray[np.uint64]) -> None:
        buckets = buckets_of(key_ids)
        keys, ids, weights, _, times = events.take(np.argsort(buckets, kind="stable"))
        if keys.type != pa.int64():
            keys = keys.dictionary.cast(pa.large_string()).take(keys.indices)
        numbers = [number_array(column) for column in (ids, weights, times) if column is not None]
        block = pa.RecordBatch.from_arrays([keys, *numbers], _NAMES[: 1 + len(numbers)])
        self.append(block.serialize())
        ends = np.cumsum(np.bincount(buckets, minlength=BUCKETS)).tolist()
        self._layouts.append((block.schema, [0, *ends]))

    def keep_first(self, count: int) -> None:
        del self._spans[count:], self._layouts[count:]

    def buckets(self) -> Iterator[Events]:
        """The events of each bucket in turn."""
        blocks = [
            (pa.ipc.read_record_batch(pa.py_buffer(data), schema), starts)
            for data, (schema, starts) in zip(self.blocks(), self._layouts, strict=True)
        ]
        schemas = {schema.field("key").type: schema for schema, _ in self._layouts}
        for bucket in range(BUCKETS):
            parts = [block.slice(at[bucket], at[bucket + 1] - at[bucket]) for block, at in blocks]
            if len(schemas) > 1:
                parts = [part.cast(schemas[pa.large_string()]) for part in parts]
            keys, *numbers = pa.concat_batches(parts).columns
            ids, weights, *times = map(to_numpy, numbers)
            yield Events(keys.dictionary_encode(), ids, weights, (), *times)


# Gather events from one input or several, and commit them with the inputs' positions.


# What the keys of one transaction may take in memory, as signatures or as text.
_KEY_BYTES = 64 << 20
_BYTES_BESIDE_SIGNATURE = 512
_BATCHES_SPOOLED = 8
# Each transaction of a spool writes the positions of all its inputs.
_MOST_INPUTS_SPOOLED = 1000
_BLOCK_EVENTS = 1 << 16
_TEXT_BYTES_A_TASK = 2 << 20


@dataclass
class PendingInput:
    """What one input has pending."""

    position: FilePosition
    # How many pending blocks belong to earlier inputs.
    first_block: int
    skipped: int = 0
    discards: list[str] = field(default_factory=list)


class Committer(EventWriter):
    """The store is created by the first commit that has an event."""

    def __init__(
        self,
        path: Path,
        parameters: dict[str, Any],
        spans: dict[str, Any],
        batch_size: int,
        progress: Callable[[float], None],
    ) -> None:
        """`spans` are the window and step. `progress` is told what share of a commit is done."""
        self.path, self._parameters, self._batch_size = path, parameters | spans, batch_size
        self._progress = progress
        self.store = SketchStore(path, **self._parameters) if holds_store(path) else None
        self.params = checked_params(**parameters) if self.store is None else self.store._params
        super().__init__(self.params)
        self._most_keys = _KEY_BYTES // (8 * self.params.size + _BYTES_BESIDE_SIGNATURE)
        # Recorded with the events.
        self.settings: list[tuple[str, str]] = []
        # Committed: documents with words and without, and keys of files that were read anew.
        self.documents = self.wordless = self.replaced = 0
        self._spool: EventSpool | None = None
        self.forget()

    def close(self) -> None:
        self.forget()
        if self.store is not None:
            self.store.close()

    def forget(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._spool = None
        self._blocks: list[Events] = []
        # By the index of a block of documents, the cutting of it.
        self._cutting: dict[int, Task[DocumentBlock, tuple[Events, int]]] = {}
        self._first_blocks: list[Events] = []
        self.shares: list[PendingInput] = []
        # The positions of the shares, by name.
        self.pending: dict[str, FilePosition] = {}
        self.pending_events = self._pending_documents = self._key_text_bytes = 0
        self._keys: set[int] = set()
        self._started = time.monotonic()

    def forget_input(self, path: str) -> None:
        """Drop what is pending of the input that is being read."""
        if self.shares and self.shares[-1].position.identity.path == path:
            share = self.shares.pop()
            del self.pending[share.position.identity.name]
            kept = share.first_block
            del self._blocks[kept:]
            self._cutting = {index: task for index, task in self._cutting.items() if index < kept}
            if self._spool is not None:
                self._spool.keep_first(kept)

    @property
    def room_for_inputs(self) -> int:
        most = self._most_keys if self._spool is None else _MOST_INPUTS_SPOOLED
        return max(most - len(self.shares), 0)

    @property
    def room(self) -> int:
        """How many more events fit. None left means that it is time to commit."""
        if not self.room_for_inputs or self._pending_documents >= self._most_keys:
            return 0
        limit = self._batch_size * (1 if self._spool is None else _BATCHES_SPOOLED)
        return max(limit - self.pending_events, 0)

    def fitting(self, events: Events, start: int) -> int:
        """How many to add next, of the events from `start` on."""
        if not isinstance(events, DocumentBlock):
            return min(self.room, _BLOCK_EVENTS, events.size - start)
        lengths = events.weights[start : start + self._most_keys - self._pending_documents]
        room = min(self.room * bytes_per_shingle(events.cut), _TEXT_BYTES_A_TASK)
        return int((lengths.cumsum() - lengths < room).sum())

    @property
    def is_behind(self) -> bool:
        return bool(self.shares) and self.shares[-1].position.state is ReadState.REPLAYING

    @property
    def seconds_pending(self) -> float:
        return time.monotonic() - self._started if self.shares else 0.0

    def share(self, position: FilePosition) -> PendingInput:
        if not self.shares:
            self._started = time.monotonic()
        if not self.shares or self.shares[-1].position is not position:
            self.shares.append(PendingInput(position, len(self._spool or self._blocks)))
            self.pending[position.identity.name] = position
        return self.shares[-1]

    def add(self, events: Events, key_ids: Ids | None = None) -> None:
        """Add events of the input whose `share` was asked for last, with any `key_ids` at hand."""
        if not events.size:
            return
        self._blocks.append(events)
        if isinstance(events, DocumentBlock):
            self._start_cutting(events)
            return
        self.pending_events += events.size
        if self._spool is None:
            self._keys.update(events.distinct_key_ids().tolist())
            if events.keys.type != pa.int64():
                self._key_text_bytes += events.keys.dictionary.nbytes
            if len(self._keys) > self._most_keys or self._key_text_bytes > _KEY_BYTES:
                self._spool = EventSpool(self.path)
        while self._spool is not None and self._blocks:
            block = self._blocks.pop(0)
            self._spool.add(block, block.key_ids() if self._blocks or key_ids is None else key_ids)

    def add_to_first_transaction(self, events: Events) -> None:
        """Add events that may not wait for their bucket's turn. A commit must follow at once."""
        if events.size:
            self._first_blocks.append(events)
            self.pending_events += events.size

    def commit(self, ledger: FileLedger, *, ends_run: bool = False) -> None:
        """Raises PositionConflictError if another ingest has committed from one of the inputs."""
        assert not self.is_behind
        documents, wordless = self._finish_cutting()
        if self.store is None and (self._blocks or self._spool):
            # Another process may have created it meanwhile, with other parameters.
            self.store = SketchStore(self.path, **self._parameters)
            self.params, self.losses = self.store._params, GridLosses(self.store._params)
        for blocks, buckets_done in self._transactions():
            blocks, self._first_blocks = [*self._first_blocks, *blocks], []
            if self.store is not None and (self.shares or ledger.has_round):
                self._write(self.store, ledger, blocks, buckets_done, ends_run)
            self.pending_events -= sum(events.size for events in blocks)
            for share in self.shares:
                self.skipped += share.skipped
                identity = share.position.identity
                self.replaced += len(share.discards) * bool(identity.marks or identity.superseded)
                share.skipped, share.discards = 0, []
            self._progress(buckets_done / BUCKETS)
        self.documents += documents
        self.wordless += wordless
        self.forget()

    def _start_cutting(self, documents: DocumentBlock) -> None:
        """They are never spooled, as the events of each are together already."""
        index = len(self._blocks) - 1
        if earlier := self._cutting.get(index - thread_count()):
            earlier.result()
        self._cutting[index] = Task(_cut, documents)
        self._pending_documents += documents.size
        self.pending_events += int(documents.weights.sum()) // bytes_per_shingle(documents.cut) + 1

    def _finish_cutting(self) -> tuple[int, int]:
        """Put events in the place of the documents, and count those with any and without."""
        with_words = total = 0
        for index, task in self._cutting.items():
            total += self._blocks[index].size
            self._blocks[index], count = task.result()
            with_words += count
        if total:
            self._blocks = [events for events in self._blocks if events.size]
            self.pending_events = sum(events.size for events in self._blocks)
        self._cutting = {}
        return with_words, total - with_words

    def _transactions(self) -> Iterator[tuple[list[Events], int]]:
        """The events of each, and how many buckets are done with it."""
        if not self._spool:
            yield self._blocks, BUCKETS
            return
        blocks: list[Events] = []
        for done, bucket in enumerate(self._spool.buckets()):
            grown = [*blocks, bucket]
            if blocks and (
                sum(len(events.keys.dictionary) for events in grown) > self._most_keys
                or sum(events.size for events in grown) > self._batch_size
            ):
                yield blocks, done
                blocks = []
            if bucket.size:
                blocks.append(bucket)
        yield blocks, BUCKETS

    def _write(
        self,
        store: SketchStore,
        ledger: FileLedger,
        blocks: list[Events],
        buckets_done: int,
        ends_run: bool,
    ) -> None:
        changes = ledger.changes(self.pending.values(), buckets_done, ends_run)
        discards = (key for share in self.shares for key in share.discards)
        check = partial(ledger.require_no_rival, changes)
        self.write(store, blocks, changes.values, changes.expected, discards, self.settings, check)
        ledger.note_commit(changes)


def _cut(block: DocumentBlock) -> tuple[Events, int]:
    bags = bags_of_texts(block.texts, block.cut)
    events = events_of_bags(block.keys, bags, block.times)
    return events, int(np.count_nonzero(np.diff(bags.offsets)))
