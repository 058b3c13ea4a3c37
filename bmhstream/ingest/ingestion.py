"""One run of `ingest`: each input is compared with the store, read, and committed in batches."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa

from bmhstream.errors import InputError, PositionConflictError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.event_blocks import Events
from bmhstream.events.future_rows import FutureTimeFilter
from bmhstream.events.input_options import Fields, FormatOptions, Notify, silently
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.feeder import Feeder
from bmhstream.ingest.file_ledger import FileLedger
from bmhstream.ingest.file_position import FilePosition, ReadState
from bmhstream.ingest.input_notices import InputNotices
from bmhstream.ingest.interrupts import DeferredInterrupts
from bmhstream.ingest.small_texts import small_texts
from bmhstream.readers.input_reading import InputReader, document_key
from bmhstream.readers.input_sources import FileSource, PipeSource, Source, is_pipe, open_source
from bmhstream.readers.table_formats import LiveFiles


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
