"""Gather the events of one input or several, and commit them with the inputs' checkpoints.

Usually a commit is one transaction. But a transaction can hold only so many keys, and writing a key
costs far more than reading an event. So when the events are scattered over too many keys, they go
to an `EventSpool` on disk, which sorts them into buckets by key. The commit then takes several
transactions of a few buckets each, and still writes each key only once.

Each of those transactions stores checkpoints that say how many buckets are done. If the commit is
cut short, the next run adds just the events of the other buckets.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from bmhstream._core import Ids
from bmhstream.columns.arrow_buffers import number_array, to_numpy
from bmhstream.ingest.checkpoints import BUCKETS, buckets_of
from bmhstream.ingest.event_writer import EventWriter
from bmhstream.ingest.file_ledger import FileLedger, PositionChanges
from bmhstream.ingest.file_position import FilePosition, PendingInput, ReadState
from bmhstream.ingest.options import StoreOptions
from bmhstream.params import checked_params
from bmhstream.readers.data_warnings import GridLosses
from bmhstream.readers.documents import DocumentBlock, bytes_per_shingle, events_of_bags
from bmhstream.readers.events import Events
from bmhstream.readers.options import Notify, silently
from bmhstream.store import SketchStore, internal
from bmhstream.store.database.store_files import holds_store
from bmhstream.tasks import Task, thread_count
from bmhstream.text import bags_of_texts

# The memory that the keys of one transaction may take, as signatures or as text.
_KEY_BYTES = 64 << 20
_BYTES_BESIDE_SIGNATURE = 512
# A commit from the spool may have this many times the batch size.
_MAX_BATCHES_SPOOLED = 8
# Each transaction of such a commit writes the positions of all its inputs, so they are limited too.
_MAX_INPUTS_SPOOLED = 1000
_BLOCK_EVENTS = 1 << 16
_TEXT_BYTES_PER_TASK = 2 << 20
_SPOOL_COLUMNS = ["key", "id", "weight", "time"]


class Committer(EventWriter):
    """Holds what has been read since the last commit, and owns the store.

    If the store does not exist yet, `store` is None until the first commit that has an event.
    """

    def __init__(
        self,
        path: Path,
        options: StoreOptions,
        batch_size: int,
        progress: Callable[[float], None],
        notify: Notify,
        has_pipe: bool,
    ) -> None:
        """`progress` gets the fraction of a commit done, at its start and after a transaction."""
        self.path, self._batch_size, self._progress = path, batch_size, progress
        self._open_store = partial(
            SketchStore, path, **options.parameters, window=options.window, step=options.step
        )
        self.store = self._open_store() if holds_store(path) else None
        if self.store is None:
            self.params, self.keys_before = checked_params(**options.parameters), 0
        else:
            self.params, self.keys_before = internal.params_of(self.store), len(self.store)
        # It is normal for events to expire while a new store is filled from files of a longer span.
        super().__init__(self.params, notify if self.keys_before or has_pipe else silently)
        self._max_keys = _KEY_BYTES // (8 * self.params.size + _BYTES_BESIDE_SIGNATURE)
        # The committed documents that had words, and those that had none.
        self.documents = self.empty_documents = 0
        # The keys that were replaced because their file was read anew.
        self.replaced_keys = 0
        self._spool: EventSpool | None = None
        self.drop_pending()

    def close(self) -> None:
        self.drop_pending()
        if self.store is not None:
            self.store.close()

    def drop_pending(self) -> None:
        if self._spool is not None:
            self._spool.close()
        self._spool = None
        # The inputs of the next commit, by the names of their positions, in the order of reading.
        self.pending: dict[str, PendingInput] = {}
        self.pending_events = self._pending_documents = self._key_text_bytes = 0
        self._key_ids: set[int] = set()
        self._blocks: list[Events] = []
        self._first_transaction_blocks: list[Events] = []
        # The task that tokenizes each block of documents, by the block's index in `_blocks`.
        self._tokenizing: dict[int, Task[DocumentBlock, tuple[Events, int]]] = {}
        self._started = time.monotonic()

    def drop_input(self, path: str) -> None:
        """Drop what is pending of the input that is being read, which has this path."""
        last = self._last_input()
        if last is None or last.position.identity.path != path:
            return
        self.pending.popitem()
        kept = last.first_block
        del self._blocks[kept:]
        self._tokenizing = {index: task for index, task in self._tokenizing.items() if index < kept}
        if self._spool is not None:
            self._spool.keep_first(kept)

    @property
    def room_for_inputs(self) -> int:
        limit = self._max_keys if self._spool is None else _MAX_INPUTS_SPOOLED
        return max(limit - len(self.pending), 0)

    @property
    def room(self) -> int:
        """How many more events fit into the next commit. At 0 it is time to commit."""
        if not self.room_for_inputs or self._pending_documents >= self._max_keys:
            return 0
        limit = self._batch_size * (1 if self._spool is None else _MAX_BATCHES_SPOOLED)
        return max(limit - self.pending_events, 0)

    def count_fitting(self, events: Events, start: int) -> int:
        """Return how many of the events from `start` on to pass to the next call of `add`."""
        if not isinstance(events, DocumentBlock):
            return min(self.room, _BLOCK_EVENTS, events.size - start)
        lengths = events.text_lengths[start : start + self._max_keys - self._pending_documents]
        room = min(self.room * bytes_per_shingle(events.tokenizer), _TEXT_BYTES_PER_TASK)
        return int((lengths.cumsum() - lengths < room).sum())

    @property
    def is_replaying(self) -> bool:
        """Whether a pending input has not yet reached its old checkpoint. That bars a commit."""
        last = self._last_input()
        return last is not None and last.position.state is ReadState.REPLAYING

    def is_due(self, seconds: float) -> bool:
        """Return whether something has been pending for this long, and may be committed now."""
        has_waited = time.monotonic() - self._started >= seconds
        return bool(self.pending) and has_waited and not self.is_replaying

    def include(self, position: FilePosition) -> PendingInput:
        """Make an input part of the next commit, if it is not yet, and return its entry."""
        last = self._last_input()
        if last is None:
            self._started = time.monotonic()
        if last is None or last.position is not position:
            last = PendingInput(position, first_block=len(self._spool or self._blocks))
            # Removed first, so that the input that is being read is always the last.
            self.pending.pop(position.identity.position_name, None)
            self.pending[position.identity.position_name] = last
        return last

    def add(self, events: Events, key_ids: Ids | None = None) -> None:
        """Add events of the input that was included last. Pass `key_ids` if they are at hand."""
        if not events.size:
            return
        self._blocks.append(events)
        if isinstance(events, DocumentBlock):
            # Documents are never spooled, because the events of each are together already.
            self._start_tokenizing(events)
            return
        self.pending_events += events.size
        if self._spool is None:
            self._key_ids.update(events.distinct_key_ids().tolist())
            if events.keys.type != pa.int64():
                self._key_text_bytes += events.keys.dictionary.nbytes
            if len(self._key_ids) > self._max_keys or self._key_text_bytes > _KEY_BYTES:
                self._spool = EventSpool(self.path)
        while self._spool is not None and self._blocks:
            block = self._blocks.pop(0)
            self._spool.add(block, block.key_ids() if self._blocks or key_ids is None else key_ids)

    def add_to_first_transaction(self, events: Events) -> None:
        """Add events that must not wait for their bucket's turn. A commit must follow at once."""
        if events.size:
            self._first_transaction_blocks.append(events)
            self.pending_events += events.size

    def commit(
        self, ledger: FileLedger, settings: Sequence[tuple[str, str]], *, ends_run: bool = False
    ) -> None:
        """Commit all that is pending, and record the `settings` with any events.

        Raises PositionConflictError if another process has committed from one of the inputs.
        """
        assert not self.is_replaying
        self._progress(0.0)
        documents, empty_documents = self._finish_tokenizing()
        if self.store is None and (self._blocks or self._spool):
            # Another process may have created the store meanwhile, with other parameters.
            self.store = self._open_store()
            self.params = internal.params_of(self.store)
            self.losses = GridLosses(self.params)
        for blocks, buckets_done in self._transactions():
            blocks, self._first_transaction_blocks = [*self._first_transaction_blocks, *blocks], []
            if self.store is not None and (self.pending or ledger.has_round_position):
                changes = ledger.changes(self.pending.values(), buckets_done, ends_run)
                self._write(self.store, ledger, blocks, changes, settings)
            self.pending_events -= sum(events.size for events in blocks)
            for entry in self.pending.values():
                self.skipped += entry.skipped
                identity = entry.position.identity
                if identity.checkpoints or identity.superseded:
                    self.replaced_keys += len(entry.discards)
                entry.skipped, entry.discards = 0, []
            self._progress(buckets_done / BUCKETS)
        self.documents += documents
        self.empty_documents += empty_documents
        self.drop_pending()

    def _last_input(self) -> PendingInput | None:
        return next(reversed(self.pending.values()), None)

    def _start_tokenizing(self, documents: DocumentBlock) -> None:
        """Tokenize the last block in the background, once a thread is free."""
        index = len(self._blocks) - 1
        if earlier := self._tokenizing.get(index - thread_count()):
            earlier.result()
        self._tokenizing[index] = Task(_tokenize, documents)
        self._pending_documents += documents.size
        text_bytes = int(documents.text_lengths.sum())
        self.pending_events += text_bytes // bytes_per_shingle(documents.tokenizer) + 1

    def _finish_tokenizing(self) -> tuple[int, int]:
        """Replace the documents by their events. Return how many had words, and how many none."""
        with_words = total = 0
        for index, task in self._tokenizing.items():
            total += self._blocks[index].size
            self._blocks[index], count = task.result()
            with_words += count
        if total:
            self._blocks = [events for events in self._blocks if events.size]
            self.pending_events = sum(events.size for events in self._blocks)
        self._tokenizing = {}
        return with_words, total - with_words

    def _transactions(self) -> Iterator[tuple[list[Events], int]]:
        """Yield the events of each transaction, and how many buckets are done after it."""
        if not self._spool:
            yield self._blocks, BUCKETS
            return
        blocks: list[Events] = []
        for done, bucket in enumerate(self._spool.buckets()):
            grown = [*blocks, bucket]
            if blocks and (
                sum(len(events.keys.dictionary) for events in grown) > self._max_keys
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
        changes: PositionChanges,
        settings: Sequence[tuple[str, str]],
    ) -> None:
        """Run one transaction."""
        discards = (key for entry in self.pending.values() for key in entry.discards)
        check = partial(ledger.require_no_conflict, changes)
        self.write(store, blocks, changes.values, changes.expected, discards, settings, check)
        ledger.note_commit(changes)


def _tokenize(block: DocumentBlock) -> tuple[Events, int]:
    """Return the events of a block of documents, and how many of the documents have words."""
    bags = bags_of_texts(block.texts, block.tokenizer)
    events = events_of_bags(block.keys, bags, block.times)
    return events, int(np.count_nonzero(np.diff(bags.offsets)))


class EventSpool:
    """Blocks of events in a scratch file on the store's disk, each sorted by its keys' buckets."""

    def __init__(self, store: Path) -> None:
        self._file = internal.scratch_beside(store)
        # For each block, its columns' types, and the row at which each bucket starts.
        self._layouts: list[tuple[pa.Schema, list[int]]] = []

    def __len__(self) -> int:
        return len(self._layouts)

    def close(self) -> None:
        self._file.close()

    def add(self, events: Events, key_ids: Ids) -> None:
        buckets = buckets_of(key_ids)
        keys, ids, weights, _, times = events.take(np.argsort(buckets, kind="stable"))
        if keys.type != pa.int64():
            keys = keys.dictionary.cast(pa.large_string()).take(keys.indices)
        numbers = [number_array(column) for column in (ids, weights, times) if column is not None]
        block = pa.RecordBatch.from_arrays([keys, *numbers], _SPOOL_COLUMNS[: 1 + len(numbers)])
        self._file.append(block.serialize())
        ends = np.cumsum(np.bincount(buckets, minlength=BUCKETS)).tolist()
        self._layouts.append((block.schema, [0, *ends]))

    def keep_first(self, count: int) -> None:
        """Drop all blocks but the first `count`."""
        self._file.keep_first(count)
        del self._layouts[count:]

    def buckets(self) -> Iterator[Events]:
        """Yield the events of each bucket in turn."""
        blocks = [
            (pa.ipc.read_record_batch(pa.py_buffer(data), schema), starts)
            for data, (schema, starts) in zip(self._file.blocks(), self._layouts, strict=True)
        ]
        schemas = {schema.field("key").type: schema for schema, _ in self._layouts}
        for bucket in range(BUCKETS):
            parts = [block.slice(at[bucket], at[bucket + 1] - at[bucket]) for block, at in blocks]
            if len(schemas) > 1:  # some blocks have integers as keys, and others text
                parts = [part.cast(schemas[pa.large_string()]) for part in parts]
            keys, *numbers = pa.concat_batches(parts).columns
            ids, weights, *times = map(to_numpy, numbers)
            yield Events(keys.dictionary_encode(), ids, weights, (), *times)
