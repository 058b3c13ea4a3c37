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
from bmhstream.events.future_rows import FutureRows
from bmhstream.events.input_options import Fields, Form, Notify, silently
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.feeder import Feeder
from bmhstream.ingest.file_ledger import Ledger
from bmhstream.ingest.input_account import Account
from bmhstream.ingest.input_notices import InputNotices
from bmhstream.ingest.interrupts import Interrupts
from bmhstream.ingest.resumption import Resumption, find_resumption, under_other_reading
from bmhstream.ingest.small_texts import SmallText, small_texts
from bmhstream.readers.input_reading import InputReader, document_key
from bmhstream.readers.input_sources import PipeSource, Source, is_pipe, open_source


@dataclass
class Ingestion:
    committer: Committer
    fields: Fields
    form: Form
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
        self._ledger = Ledger(committer.path, committer.store, fields, form)
        adds_up = committer.params.repeats == "sum"
        self.notices = InputNotices(self._ledger, self.notify, adds_up=adds_up, again=self.again)
        self._interrupts = Interrupts()

    def run(self, paths: list[str]) -> None:
        if self.again:
            this_round = self._ledger.begin_round(paths)
            # Shards fed by pipes would all have this one position, and seem to share a source.
            self.committer.round = None if all(map(is_pipe, paths)) else this_round
        waiting = deque(paths)
        while True:
            try:
                self._read_all(waiting)
                return
            except PositionConflictError:
                # Another ingest has committed from one of these files: see how far it got.
                dropped = [share.path for share in self.committer.shares]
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
        self.committer.commit(ends_run=ends_run)

    def _commit_files_before(self, path: str) -> None:
        """What is pending of the faulty file is dropped, so that it may be mended freely."""
        self.committer.forget_input(path)
        self.policy.forget()
        with suppress(PositionConflictError):
            self.committer.commit()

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
        account = self._ledger.account(source)
        resumption = self._resumption(source, account)
        if resumption.is_whole:
            self._skip(source.name, account, resumption)
            return
        self.notices.beginning(source.name, account, resumption)
        source.bytes_read = 0
        if isinstance(source, PipeSource):
            source.recording = False
        if resumption.mark is not None:
            account.continues(resumption.mark)
        elif account.key_name:
            parts = self._silent_reader.parts(source, account.key_name)
            keys = [key for _, name in parts for key in self._ledger.keys_of(document_key(name))]
            self.committer.share(source.name, account).discards = keys
        feeder = Feeder(source.name, account, resumption, self.committer, self.policy, self.notify)
        for events in self._blocks(source, account, self.reader, account.future):
            feeder.feed(events)
        self._interrupts.check()
        feeder.finish()
        self.policy.save()
        self.notices.ending(source.name, account, resumption)

    def _read_small_texts(self, waiting: deque[str]) -> bool:
        """Take as many as there is room for from the front, and tell whether there were any."""
        committer, taken = self.committer, 0
        paths = islice(waiting, committer.room_for_inputs)
        for texts, events in small_texts(paths, self.reader, self._ledger, committer.room):
            for text in texts:
                self._note_small_text(text)
            committer.add(events)
            taken += len(texts)
            so_far = committer.events + committer.pending_events
            self.progress(text.path, len(text.data or b""), so_far)
        for _ in range(taken):
            waiting.popleft()
        return taken > 0

    def _note_small_text(self, text: SmallText) -> None:
        path, account, as_new = text.path, text.account, Resumption()
        if not text.is_news:
            self._skip(path, account, Resumption(text.latest, is_whole=True))
            return
        self.notices.beginning(path, account, as_new)
        account.finished = True
        self.committer.share(path, account).discards = [account.key_name]
        self.notices.ending(path, account, as_new)

    def _blocks(
        self, source: Source, account: Account, reader: InputReader, future: FutureRows
    ) -> Iterator[Events]:
        for events in reader.blocks(source, account.key_name, future):
            yield events
            so_far = self.committer.events + self.committer.pending_events
            self.progress(source.name, source.bytes_read, so_far)

    def _resumption(self, source: Source, account: Account) -> Resumption:
        candidates = self._ledger.candidates(source, account)
        latest = candidates.latest
        if latest and account.is_untouched:
            return Resumption(latest, is_whole=True)
        read = partial(self._blocks, source, account, self._silent_reader)
        found = find_resumption(source, read, candidates)
        # Word counts have no rows to be half written or mended.
        if self.form.text and (found.was_half_written or found.edited):
            found = Resumption()
        if account.key_name:
            # Its keys are its own, so replacing them is exact whatever has happened to it.
            is_mended = found.was_half_written and not self._ledger.numbers_keys
            return found if found.mark and not is_mended else Resumption()
        return under_other_reading(source, found, candidates, account.reading) or found

    def _skip(self, path: str, account: Account, resumption: Resumption) -> None:
        self.notices.skipping(path, account, resumption)
        if resumption.mark is not None:
            account.confirms(resumption.mark)
            # Writing the position would hide that the store was cleared.
            if account.position() != account.stored and not self._ledger.was_cleared(account):
                self.committer.share(path, account)

    def _between_blocks(self) -> None:
        self._interrupts.check()
        committer = self.committer
        is_due = committer.shares and committer.seconds_pending >= self.commit_seconds
        if is_due and not committer.is_behind:
            self._commit()
