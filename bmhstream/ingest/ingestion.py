"""One run of `ingest`: each input is compared with the store, read, and committed in batches."""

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
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream.columns import element_ids
from bmhstream.columns.arrow_buffers import binary_array
from bmhstream.errors import InputError, PositionConflictError
from bmhstream.ingest.checkpoints import Checkpoint, buckets_of, event_records
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, ReadState
from bmhstream.ingest.input_notices import InputNotices
from bmhstream.ingest.small_texts import small_texts
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.documents import DocumentBlock
from bmhstream.readers.events import BadRow, Events, quote_value
from bmhstream.readers.future_times import FutureTimeFilter
from bmhstream.readers.input_reader import InputReader, document_key
from bmhstream.readers.options import Fields, FormatOptions, Notify, silently
from bmhstream.readers.sources import FileSource, PipeSource, Source, is_pipe, open_source
from bmhstream.readers.table_folders import LiveFiles
from bmhstream.sketch import StreamingSketch
from bmhstream.store import SketchStore
from bmhstream.text import bags_of_texts


@dataclass
class Ingestion:
    committer: Committer
    fields: Fields
    form: FormatOptions
    policy: BadRowPolicy
    notify: Notify
    # Told which input is being read, how many of its bytes are done, and the events so far.
    progress: Callable[[str, int, int], None]
    again: bool
    commit_seconds: float

    def __post_init__(self) -> None:
        committer, fields, form = self.committer, self.fields, self.form
        self.reader = InputReader(fields, form, self.notify)
        self._silent_reader = InputReader(fields, form, silently)
        self._ledger = FileLedger(committer.path, committer.store, fields, form)
        adds_up = committer.params.repeats == "sum"
        self.notices = InputNotices(self._ledger, self.notify, adds_up=adds_up, again=self.again)
        self._interrupts = DeferredInterrupts()

    def run(self, paths: list[str], tables: LiveFiles) -> None:
        self._ledger.begin_run(paths, again=self.again)
        self.notices.starting(paths, tables)
        waiting = deque(paths)
        while True:
            try:
                self._read_all(waiting)
                return
            except PositionConflictError:
                # Another ingest has committed from one of these files: see how far it got.
                dropped = [share.position.identity.path for share in self.committer.shares]
                waiting = deque(dict.fromkeys([*dropped, *waiting]))
                self.committer.forget()
                self.policy.forget()
                self._ledger.look_at(self.committer.store)

    def _read_all(self, waiting: deque[str]) -> None:
        while waiting:
            path = waiting[0]
            if is_pipe(path) or not self.committer.room:
                self._commit()
            if self.form.text and self.fields.as_key is None and self._read_small_texts(waiting):
                continue
            try:
                with open_source(path) as source:
                    if isinstance(source, PipeSource):
                        self._read_pipe(source)
                    else:
                        self._read(source)
            except InputError:
                self._commit_files_before(path)
                raise
            waiting.popleft()
        self._commit(ends_run=True)

    def _commit(self, *, ends_run: bool = False) -> None:
        self.policy.save()
        self.committer.commit(self._ledger, ends_run=ends_run)

    def _commit_files_before(self, path: str) -> None:
        """What is pending of the faulty file is dropped, so that it may be mended freely."""
        self.committer.forget_input(path)
        self.policy.forget()
        with suppress(PositionConflictError):
            self.committer.commit(self._ledger)

    def _read_pipe(self, pipe: PipeSource) -> None:
        """What a pipe has brought cannot be read again, so it is committed whatever happens."""
        pipe.while_waiting = self._between_blocks
        with self._interrupts.deferred():
            try:
                self._read(pipe)
            except (InputError, KeyboardInterrupt, pa.ArrowCancelled):
                if self.committer.is_behind:
                    self.committer.forget()
                self._commit()
                raise
            self._commit()

    def _read(self, source: Source) -> None:
        position = self._open(source)
        if position.state is ReadState.UNCHANGED:
            self._skip(position)
            return
        self.notices.beginning(position)
        source.bytes_read = 0
        if isinstance(source, PipeSource):
            source.recording = False
        key_name = position.identity.key_name
        if key_name and position.resumption.mark is None:
            self.committer.share(position).discards = self._keys_of(source, key_name)
        feeder = Feeder(position, self.committer, self.policy, self.notify, self._commit)
        for events in self._blocks(source, key_name, self.reader, position.future):
            _require_intact(source, position)
            feeder.feed(events)
        _require_intact(source, position)
        self._interrupts.check()
        feeder.finish()
        self.policy.save()
        self.notices.ending(position)
        self._ledger.note_finished(position)

    def _open(self, source: Source) -> FilePosition:
        while True:
            identity = self._ledger.identify(source)
            read = partial(self._blocks, source, identity.key_name, self._silent_reader)
            if position := self._ledger.open(source, identity, read, self.committer.pending):
                return position
            self._commit()

    def _keys_of(self, source: Source, key_name: str) -> list[str]:
        """The keys that a file, or the members of an archive, may have in the store."""
        names = [document_key(name) for _, name in self._silent_reader.parts(source, key_name)]
        if not self._ledger.numbers_keys:
            return names
        return [key for name in names for key in self._ledger.file_names.numbered_keys(name)]

    def _read_small_texts(self, waiting: deque[str]) -> bool:
        """Take as many as there is room for from the front, and tell whether there were any."""
        committer, taken = self.committer, 0
        paths = islice(waiting, committer.room_for_inputs)
        for positions, events in small_texts(paths, self.reader, self._ledger, committer.room):
            for position in positions:
                self._note_small_text(position)
            committer.add(events)
            taken += len(positions)
            last, so_far = position.identity, committer.events + committer.pending_events
            self.progress(last.path, last.details["length"], so_far)
        for _ in range(taken):
            waiting.popleft()
        return taken > 0

    def _note_small_text(self, position: FilePosition) -> None:
        if position.state is ReadState.UNCHANGED:
            self._skip(position)
            return
        self.notices.beginning(position)
        self.committer.share(position).discards = [position.identity.key_name]
        self.notices.ending(position)

    def _blocks(
        self, source: Source, key_name: str, reader: InputReader, future: FutureTimeFilter
    ) -> Iterator[Events]:
        for events in reader.blocks(source, key_name, future):
            yield events
            so_far = self.committer.events + self.committer.pending_events
            self.progress(source.name, source.bytes_read, so_far)

    def _skip(self, position: FilePosition) -> None:
        self.notices.skipping(position)
        if self._ledger.has_news(position):
            self.committer.share(position)

    def _between_blocks(self) -> None:
        self._interrupts.check()
        committer = self.committer
        is_due = committer.shares and committer.seconds_pending >= self.commit_seconds
        if is_due and not committer.is_behind:
            self._commit()


def _require_intact(source: Source, position: FilePosition) -> None:
    """Refuse what was just read if the file has been truncated, as it may be from another log."""
    if isinstance(source, FileSource) and not position.identity.is_intact(source):
        raise position.changed()


# Pass one input's new events on to be committed, after those that the store has already.


@dataclass
class Feeder:
    position: FilePosition
    committer: Committer
    policy: BadRowPolicy
    notify: Notify
    commit: Callable[[], None]

    def feed(self, events: Events) -> None:
        position = self.position
        bad_rows = position.begin_block(events)
        start = self._replay(events) if position.state is ReadState.REPLAYING else 0
        if bad_rows and not self.policy.skips:
            # What a pipe brought before the bad row may not come again.
            if position.identity.is_pipe:
                self._add(events.part(0, bad_rows[0].events_before), start, ())
            self.policy.handle(bad_rows)
        if position.state is ReadState.REPLAYING:
            self._skip(bad_rows)
        else:
            self._add(events, start, bad_rows)

    def finish(self) -> None:
        self.position.finish()
        if self.position.events or self.position.identity.marks:
            self.committer.share(self.position)

    def _add(self, events: Events, start: int, bad_rows: Sequence[BadRow]) -> None:
        handled = 0
        while start < events.size or handled < len(bad_rows):
            if not self.committer.room:
                self.commit()
            stop = start + self.committer.fitting(events, start)
            due = len(bad_rows) if stop == events.size else _count_before(bad_rows, stop)
            self._skip(bad_rows[handled:due])
            self.committer.share(self.position)
            piece = events.part(start, stop)
            self.committer.add(piece, self.position.advance(piece))
            start, handled = stop, due

    def _skip(self, bad_rows: Sequence[BadRow]) -> None:
        if bad_rows:
            self.policy.handle(bad_rows)
            self.committer.share(self.position).skipped += len(bad_rows)
            self.position.skip(bad_rows)

    def _replay(self, events: Events) -> int:
        """Add what the store lacks of the block's known events, and return how many are known."""
        position, mark = self.position, self.position.resumption.mark
        assert mark is not None
        known, missing, completed = position.replay(events)
        if missing.size:
            self.committer.share(position)
            self.committer.add(missing)
        if completed is not None:
            self._complete(completed, mark)
        # A mark has room for only one run of events that is committed in part.
        if position.state is ReadState.READING and (mark.settled < mark.events or completed):
            self.committer.share(position)
            self.commit()
        return known

    def _complete(self, whole: Events, mark: Checkpoint) -> None:
        committer, share, noun = self.committer, self.committer.share(self.position), "event"
        assert committer.store is not None
        if isinstance(whole, DocumentBlock):
            noun = "document"
            rest, share.discards, is_exact = document_completion(mark, whole, committer.store)
        else:
            rest, is_exact = completion(mark, whole, committer.store)
        if self.position.covers_at_once(whole):
            committer.add_to_first_transaction(rest)
        else:
            committer.add(rest)
        outcome = (
            "it has been put right"
            if is_exact
            else "what was counted of it then cannot be taken back, and stays in the store"
        )
        self.notify(
            f"{self.position.identity.path}: the last row was half written when it was ingested "
            f"({noun} {mark.events:,}, now under the key "
            f"{quote_value(str(whole.keys[0]))}); {outcome}"
        )


def _count_before(bad_rows: Sequence[BadRow], index: int) -> int:
    """How many of the bad rows have fewer than `index` events before them."""
    return bisect_left(bad_rows, index, key=lambda row: row.events_before)


# Put right the count of a file's last row, which has become longer since it was ingested.


def completion(mark: Checkpoint, whole: Events, store: SketchStore) -> tuple[Events, bool]:
    """What to add for the mark's half-written row, and whether that makes the count exact."""
    fragment = mark.last
    if mark.settled < mark.events and buckets_of(np.array(fragment, np.uint64))[0] >= mark.buckets:
        return whole, True
    counted = float(np.uint64(fragment[2]).view(np.float64))
    has_moved, is_gone = _moved(mark, whole, store)
    if has_moved or event_records(whole)[0, :2].tolist() != fragment[:2]:
        return whole, is_gone or counted == 0
    missing = Fraction(float(whole.weights[0])) - Fraction(counted)
    if store.repeats != "sum" or missing < 0:
        return (whole if missing > 0 else Events.empty()), missing >= 0
    # The difference of two doubles need not be one.
    parts = []
    while missing:
        part = float(missing)
        parts.append(part if part <= missing else float(np.nextafter(part, 0)))
        missing -= Fraction(parts[-1])
    return whole.take(np.zeros(len(parts), np.intp))._replace(weights=np.array(parts)), True


def document_completion(
    mark: Checkpoint, whole: DocumentBlock, store: SketchStore
) -> tuple[Events, list[str], bool]:
    """As `completion`, for a half-written text, and with the keys to drop first."""
    key_id, text_id, length = mark.last[:3]
    key, shingles = whole.keys[0].as_py(), whole.shingles()
    start = binary_array([whole.texts[0].as_py().encode()[: int(np.uint64(length).view(float))]])
    has_moved, is_gone = _moved(mark, whole, store)
    if has_moved or [key_id, text_id] != [whole.key_ids()[0], element_ids(start)[0]]:
        return shingles, [], is_gone
    counted = bags_of_texts(start, whole.cut)
    alone = StreamingSketch(**store._params._asdict())
    alone.update(counted.ids, counted.weights)
    if store.get(key, alone) == alone:
        return shingles, [key], True
    counts = dict(zip(counted.ids.tolist(), counted.weights.tolist(), strict=True))
    before = np.array([counts.pop(element, 0.0) for element in shingles.ids.tolist()])
    rest = np.maximum(shingles.weights - before, 0) if store.repeats == "sum" else shingles.weights
    return shingles._replace(weights=rest), [], not counts and all(before <= shingles.weights)


def _moved(mark: Checkpoint, whole: Events, store: SketchStore) -> tuple[bool, bool]:
    """Whether the fragment's time was in another step, and whether in one that has expired."""
    if whole.times is None or (window := store._window) is None:
        return False, False
    then = int(np.uint64(mark.last[3]).view(np.int64))
    steps = int(whole.times[0]) // window.step - then // window.step
    return steps != 0, steps >= window.steps


# Let Ctrl-C take effect between blocks, where events and position agree.


STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def handled_by(handler: Any, numbers: Iterable[int]) -> Iterator[None]:
    """Only the main thread has signals."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if on_main_thread}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


class DeferredInterrupts:
    def __init__(self) -> None:
        self._has_come = False

    def check(self) -> None:
        if self._has_come:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Holds back the signals that raise KeyboardInterrupt. A program's own handlers stay."""
        raising = [n for n in STOP_SIGNALS if signal.getsignal(n) is signal.default_int_handler]
        with handled_by(self._note, raising):
            try:
                yield
            except pa.ArrowCancelled:
                raise KeyboardInterrupt from None
        self.check()

    def _note(self, *_: Any) -> None:
        self._has_come = True
