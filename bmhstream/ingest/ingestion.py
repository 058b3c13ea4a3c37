"""One run of `ingest`: compare each input with the store, read it, and commit in batches.

An input is read in up to two passes. The first is silent: the ledger uses it to find the checkpoint
that the input continues, and it stops as soon as that is decided. The second passes over the events
that the store has, and hands the rest to the committer.
"""

import signal
import threading
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.errors import InputError, PositionConflictError
from bmhstream.ingest.checkpoints import buckets_of, event_records
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, ReadState
from bmhstream.ingest.input_notices import InputNotices
from bmhstream.ingest.small_texts import small_texts
from bmhstream.ingest.stored_tokenizer import tokenizer_settings
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.documents import DocumentBlock
from bmhstream.readers.events import BadRow, Events, quote_value
from bmhstream.readers.future_times import FutureTimeFilter, JumpLimit
from bmhstream.readers.input_reader import InputReader, document_key
from bmhstream.readers.options import Fields, FormatOptions, Notify, silently
from bmhstream.readers.sources import PipeSource, Source, is_pipe, open_source
from bmhstream.readers.table_folders import LiveFiles
from bmhstream.sketch import StreamingSketch
from bmhstream.store import SketchStore, internal
from bmhstream.store.tables.checkpoint_format import Checkpoint
from bmhstream.text import bags_of_texts

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@dataclass
class Ingestion:
    """The loop over the inputs of one run."""

    paths: list[str]
    committer: Committer
    fields: Fields
    options: FormatOptions
    policy: BadRowPolicy
    notify: Notify
    # Called with the current input's path, its bytes read, and the run's events so far.
    progress: Callable[[str, int, int], None]
    again: bool
    # What a pipe has brought is committed after this long, even if it does not fill a batch.
    commit_seconds: float
    jump_limit: JumpLimit | None

    def __post_init__(self) -> None:
        committer, fields, options = self.committer, self.fields, self.options
        self.settings = tokenizer_settings(fields, options, committer.store)
        self.reader = InputReader(fields, options, self.notify)
        self._silent_reader = InputReader(fields, options, silently)
        self._ledger = FileLedger(
            committer.path, committer.store, fields, options, self.paths, self.again
        )
        is_sum = committer.params.repeats == "sum"
        self.notices = InputNotices(self._ledger, self.notify, is_sum=is_sum, again=self.again)
        self._interrupts = DeferredInterrupts()

    def run(self, tables: LiveFiles) -> None:
        """Ingest all inputs. `tables` are the Delta tables in which any of them lie."""
        self.notices.before_run(tables)
        waiting = deque(self.paths)
        while True:
            try:
                self._read_all(waiting)
                return
            except PositionConflictError:
                # Another process has committed from one of these files: see how far it got.
                dropped = [each.position.identity.path for each in self.committer.pending.values()]
                waiting = deque(dict.fromkeys([*dropped, *waiting]))
                self.committer.drop_pending()
                self.policy.forget()
                self._ledger.reload(self.committer.store)

    def _read_all(self, waiting: deque[str]) -> None:
        """Read and commit the waiting inputs. Each leaves the queue once it is read to its end."""
        is_key_per_text = self.options.text and self.fields.as_key is None
        while waiting:
            path = waiting[0]
            if is_pipe(path) or not self.committer.room:
                self._commit()
            if is_key_per_text and self._read_small_texts(waiting):
                continue
            try:
                with open_source(path, while_waiting=self._while_pipe_waits) as source:
                    if isinstance(source, PipeSource):
                        self._read_pipe(source)
                    else:
                        self._read(source)
            except InputError:
                self._commit_inputs_before(path)
                raise
            waiting.popleft()
        self._commit(ends_run=True)

    def _commit(self, *, ends_run: bool = False) -> None:
        self.policy.save()
        self.committer.commit(self._ledger, self.settings, ends_run=ends_run)

    def _commit_inputs_before(self, path: str) -> None:
        """Commit all but the input that has an error, so that the user is free to edit that."""
        self.committer.drop_input(path)
        self.policy.forget()
        with suppress(PositionConflictError):
            self.committer.commit(self._ledger, self.settings)

    def _read_pipe(self, pipe: PipeSource) -> None:
        """Read a pipe. Its events cannot be read again, so they are committed whatever happens."""
        with self._interrupts.deferred():
            try:
                self._read(pipe)
            except (InputError, KeyboardInterrupt, pa.ArrowCancelled):
                if self.committer.is_replaying:
                    self.committer.drop_pending()
                self._commit()
                raise
            self._commit()

    def _while_pipe_waits(self) -> None:
        self._interrupts.check()
        if self.committer.is_due(self.commit_seconds):
            self._commit()

    def _read(self, source: Source) -> None:
        position = self._open(source)
        if position.state is ReadState.UNCHANGED:
            self._skip_unchanged(position)
            return
        self.notices.before_input(position)
        source.start_last_pass()
        key_name = position.identity.key_name
        if key_name and position.resumption.checkpoint is None:
            self.committer.include(position).discards = self._keys_of(source, key_name)
        feeder = _Feeder(position, self.committer, self.policy, self.notify, self._commit)
        future = position.begin_reading(self.jump_limit)
        for events in self._blocks(source, key_name, self.reader, future):
            position.require_intact(source)
            feeder.feed(events)
        position.require_intact(source)
        self._interrupts.check()
        position.finish()
        if position.events or position.identity.checkpoints:
            self.committer.include(position)
        self.policy.save()
        self.notices.after_input(position)
        self._ledger.note_finished(position)

    def _open(self, source: Source) -> FilePosition:
        """Find where an input resumes, after a commit if that depends on what is pending."""
        while True:
            identity = self._ledger.identify(source)
            read = partial(self._blocks, source, identity.key_name, self._silent_reader)
            if position := self._ledger.open(source, identity, read, self.committer.pending):
                return position
            self._commit()

    def _skip_unchanged(self, position: FilePosition) -> None:
        self.notices.on_unchanged(position)
        if self._ledger.needs_update(position):
            self.committer.include(position)

    def _keys_of(self, source: Source, key_name: str) -> list[str]:
        """Return the keys that may be named after a file, or after the members of an archive."""
        names = [document_key(name) for _, name in self._silent_reader.parts(source, key_name)]
        if not self._ledger.numbers_keys:
            return names
        return [key for name in names for key in self._ledger.key_names.numbered_keys(name)]

    def _read_small_texts(self, waiting: deque[str]) -> bool:
        """Read as many small texts from the queue's front as fit. Return False if none."""
        committer, taken = self.committer, 0
        paths = islice(waiting, committer.room_for_inputs)
        for positions, events in small_texts(paths, self.reader, self._ledger, committer.room):
            for position in positions:
                if position.state is ReadState.UNCHANGED:
                    self._skip_unchanged(position)
                    continue
                self.notices.before_input(position)
                committer.include(position).discards = [position.identity.key_name]
                self.notices.after_input(position)
            committer.add(events)
            taken += len(positions)
            last = positions[-1].identity
            self._report_progress(last.path, last.details["length"])
        for _ in range(taken):
            waiting.popleft()
        return taken > 0

    def _blocks(
        self, source: Source, key_name: str, reader: InputReader, future: FutureTimeFilter
    ) -> Iterator[Events]:
        for events in reader.blocks(source, key_name, future):
            yield events
            self._report_progress(source.name, source.bytes_read)

    def _report_progress(self, path: str, bytes_read: int) -> None:
        self.progress(path, bytes_read, self.committer.events + self.committer.pending_events)


@dataclass
class _Feeder:
    """Hands one input's new events to the committer, and moves the input's position in step.

    Whenever it commits, the position covers exactly the events and bad rows handed over so far.
    """

    position: FilePosition
    committer: Committer
    policy: BadRowPolicy
    notify: Notify
    commit: Callable[[], None]

    def feed(self, events: Events) -> None:
        """Take the input's next block."""
        position = self.position
        bad_rows = position.begin_block(events)
        start = self._replay(events) if position.state is ReadState.REPLAYING else 0
        if bad_rows and not self.policy.skips:
            # The policy is about to raise, and what a pipe brought so far may not come again.
            if position.identity.is_pipe:
                self._add(events.part(0, bad_rows[0].events_before), start, ())
            self.policy.handle(bad_rows)
        if position.state is ReadState.REPLAYING:
            self._skip(bad_rows)
        else:
            self._add(events, start, bad_rows)

    def _add(self, events: Events, start: int, bad_rows: Sequence[BadRow]) -> None:
        """Add the events from `start` on in pieces, each with the bad rows that lie among it."""
        handled = 0
        while start < events.size or handled < len(bad_rows):
            if not self.committer.room:
                self.commit()
            stop = start + self.committer.count_fitting(events, start)
            due = len(bad_rows)
            if stop < events.size:
                due = bisect_left(bad_rows, stop, key=lambda row: row.events_before)
            self._skip(bad_rows[handled:due])
            self.committer.include(self.position)
            piece = events.part(start, stop)
            records = event_records(piece)
            self.position.advance(records)
            self.committer.add(piece, key_ids=records[:, 0])
            start, handled = stop, due

    def _skip(self, bad_rows: Sequence[BadRow]) -> None:
        if bad_rows:
            self.policy.handle(bad_rows)
            self.committer.include(self.position).skipped += len(bad_rows)
            self.position.skip(bad_rows)

    def _replay(self, events: Events) -> int:
        """Pass over the block's events that the old checkpoint covers, and return their number.

        Any of them that the store lacks are added.
        """
        position, old = self.position, self.position.resumption.checkpoint
        assert old is not None
        known, missing, completed = position.replay(events)
        if missing.size:
            self.committer.include(position)
            self.committer.add(missing)
        if completed is not None:
            self._correct_last_row(completed, old)
        # A checkpoint can describe only one run of events that is committed in part. So the
        # missing events and the correction are committed before any new event joins them.
        if position.state is ReadState.READING and (old.settled < old.events or completed):
            self.committer.include(position)
            self.commit()
        return known

    def _correct_last_row(self, whole: Events, old: Checkpoint) -> None:
        """Make up for the old checkpoint's last row, which was half written and is now `whole`."""
        committer, entry = self.committer, self.committer.include(self.position)
        assert committer.store is not None
        if isinstance(whole, DocumentBlock):
            noun, correction = "document", _correct_document(old, whole, committer.store)
            entry.discards = list(correction.discards)
        else:
            noun, correction = "event", _correct_event(old, whole, committer.store)
        if self.position.first_transaction_covers(whole):
            committer.add_to_first_transaction(correction.events)
        else:
            committer.add(correction.events)
        outcome = (
            "it has been put right"
            if correction.is_exact
            else "what was counted of it then cannot be taken back, and stays in the store"
        )
        key = quote_value(str(whole.keys[0]))
        self.notify(
            f"{self.position.identity.path}: the last row was half written when it was ingested "
            f"({noun} {old.events:,}, now under the key {key}); {outcome}"
        )


# Half-written rows. A file may be ingested while its last row is still being written, so that the
# store gets a fragment, such as a weight of 12 for 125. An event cannot be taken back, but often
# the difference can be added.


class _Correction(NamedTuple):
    events: Events
    # Whether the store is then just as if it had got only the whole row.
    is_exact: bool
    # The keys to drop before the events are added.
    discards: Sequence[str] = ()


def _correct_event(old: Checkpoint, whole: Events, store: SketchStore) -> _Correction:
    """Work out what to add for an event of which the checkpoint has only a fragment."""
    fragment = old.last
    if old.settled < old.events and buckets_of(np.array(fragment, np.uint64))[0] >= old.buckets:
        # The commit was cut short before it reached the fragment.
        return _Correction(whole, is_exact=True)
    counted = float(np.uint64(fragment[2]).view(np.float64))
    is_other_step, has_expired = _compare_steps(old, whole, store)
    if is_other_step or event_records(whole)[0, :2].tolist() != fragment[:2]:
        return _Correction(whole, is_exact=has_expired or counted == 0)
    missing = Fraction(float(whole.weights[0])) - Fraction(counted)
    if store.repeats != "sum" or missing < 0:
        return _Correction(whole if missing > 0 else Events.empty(), is_exact=missing >= 0)
    # The difference of two doubles need not be a double, so it is added in parts that are.
    parts = []
    while missing:
        part = float(missing)
        parts.append(part if part <= missing else float(np.nextafter(part, 0)))
        missing -= Fraction(parts[-1])
    copies = whole.take(np.zeros(len(parts), np.intp))
    return _Correction(copies._replace(weights=np.array(parts)), is_exact=True)


def _correct_document(old: Checkpoint, whole: DocumentBlock, store: SketchStore) -> _Correction:
    """Work out what to add for a document of which the checkpoint has only a fragment."""
    key_id, text_id, length_bits = old.last[:3]
    key, shingles = whole.keys[0].as_py(), whole.shingles()
    length = int(np.uint64(length_bits).view(float))
    fragment = binary_array([whole.texts[0].as_py().encode()[:length]])
    is_other_step, has_expired = _compare_steps(old, whole, store)
    if is_other_step or [key_id, text_id] != [whole.key_ids()[0], element_ids(fragment)[0]]:
        return _Correction(shingles, is_exact=has_expired)
    counted = bags_of_texts(fragment, whole.tokenizer)
    alone = StreamingSketch(**internal.params_of(store)._asdict())
    alone.update(counted.ids, counted.weights)
    if store.get(key, alone) == alone:
        # The key has nothing but the fragment, so it can be replaced.
        return _Correction(shingles, is_exact=True, discards=[key])
    counts = dict(zip(counted.ids.tolist(), counted.weights.tolist(), strict=True))
    before = np.array([counts.pop(element, 0.0) for element in shingles.ids.tolist()])
    rest = np.maximum(shingles.weights - before, 0) if store.repeats == "sum" else shingles.weights
    is_exact = not counts and all(before <= shingles.weights)
    return _Correction(shingles._replace(weights=rest), is_exact)


def _compare_steps(old: Checkpoint, whole: Events, store: SketchStore) -> tuple[bool, bool]:
    """Return whether the fragment went to another step of the window, and whether that expires."""
    if whole.times is None or (window := internal.window_of(store)) is None:
        return False, False
    then = int(np.uint64(old.last[3]).view(np.int64))
    steps = int(whole.times[0]) // window.step - then // window.step
    return steps != 0, steps >= window.steps


# Signals


class DeferredInterrupts:
    """Holds back Ctrl-C until `check` is called, at a point where events and position agree."""

    def __init__(self) -> None:
        self._was_interrupted = False

    def check(self) -> None:
        if self._was_interrupted:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold back the signals that raise KeyboardInterrupt. A program's own handlers stay."""
        raising = [n for n in STOP_SIGNALS if signal.getsignal(n) is signal.default_int_handler]
        with handled_by(self._note, raising):
            try:
                yield
            except pa.ArrowCancelled:
                raise KeyboardInterrupt from None
        self.check()

    def _note(self, *_: Any) -> None:
        self._was_interrupted = True


@contextmanager
def handled_by(handler: Any, numbers: Iterable[int]) -> Iterator[None]:
    """Install a signal handler for a block. Do nothing off the main thread, which alone may."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if on_main_thread}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
