"""One run of `ingest`: each input is compared with the store, read, and committed in batches."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from bmhstream.errors import InputError, PositionConflictError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.commits import Committer
from bmhstream.events.compression import parts_of
from bmhstream.events.feeding import Feeder
from bmhstream.events.ledger import Account, Ledger
from bmhstream.events.options import Fields, Form, Notify, silently
from bmhstream.events.reading import document_key, read_events
from bmhstream.events.resume import Resumption, find_resumption
from bmhstream.events.rows import Events
from bmhstream.events.sources import FileSource, PipeSource, Source, is_pipe, open_source

_MOST_SKIPS_REPORTED = 5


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
        # Inputs that the store had whole already.
        self.unchanged: set[str] = set()
        self._begun: set[str] = set()
        self._interrupted = False

    def run(self, paths: list[str]) -> None:
        ledger = Ledger(self.committer.path, self.committer.store, self.fields, self.form)
        if self.again:
            this_round = ledger.begin_round(paths)
            # Shards fed by pipes would all have this one position, and seem to share a source.
            self.committer.round = None if all(map(is_pipe, paths)) else this_round
        # Otherwise pyarrow takes Ctrl-C for itself while it parses.
        pa.enable_signal_handlers(False)
        waiting = deque(paths)
        while True:
            try:
                self._read_all(waiting, ledger)
                return
            except PositionConflictError:
                # Another ingest has committed from one of these files: see how far it got.
                dropped = [share.path for share in self.committer.shares]
                waiting = deque(dict.fromkeys([*dropped, *waiting]))
                self.committer.forget()
                self.policy.forget()
                ledger.refresh(self.committer.store)

    def _read_all(self, waiting: deque[str], ledger: Ledger) -> None:
        while waiting:
            path = waiting[0]
            if is_pipe(path) or not self.committer.room:
                self._commit()
            try:
                with open_source(path) as source:
                    if isinstance(source, PipeSource):
                        self._read_pipe(source, ledger)
                    else:
                        self._read(source, ledger)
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

    def _read_pipe(self, pipe: PipeSource, ledger: Ledger) -> None:
        """What a pipe has brought cannot be read again, so it is committed whatever happens."""
        pipe.while_waiting = self._between_blocks
        with self._interrupts_deferred():
            try:
                self._read(pipe, ledger)
            except (InputError, KeyboardInterrupt):
                if self.committer.is_behind:
                    self.committer.forget()
                self._commit()
                raise
            self._commit()

    def _read(self, source: Source, ledger: Ledger) -> None:
        account = ledger.account(source)
        resumption = self._resumption(source, account, ledger)
        if resumption.is_whole:
            self._skip(source, account, resumption)
            return
        self._announce(source, account, resumption)
        feeder = Feeder(source.name, account, resumption, self.committer, self.policy, self.notify)
        source.bytes_read = 0
        if isinstance(source, PipeSource):
            source.recording = False
        elif ledger.is_keyed_by_path and resumption.mark is None:
            keys = [document_key(part.name) for part in parts_of(source, silently, prose=True)]
            self.committer.share(source.name, account).discards = keys
        for events in self._blocks(source, self.notify):
            feeder.feed(events)
        self._stop_if_interrupted()
        feeder.finish()
        self.policy.save()
        self._report_end(source, account, resumption, ledger)

    def _blocks(self, source: Source, notify: Notify) -> Iterator[Events]:
        for events in read_events(source, self.fields, self.form, notify):
            yield events
            so_far = self.committer.events + self.committer.pending_events
            self.progress(source.name, source.bytes_read, so_far)

    def _resumption(self, source: Source, account: Account, ledger: Ledger) -> Resumption:
        candidates = ledger.candidates(source, account)
        if candidates.latest and account.is_untouched:
            return Resumption(candidates.latest, is_whole=True)
        resumption = find_resumption(source, self._blocks(source, silently), candidates)
        # Word counts have no rows to be half written or mended.
        if self.form.text and (resumption.was_half_written or resumption.seems_edited):
            return Resumption()
        return resumption

    def _skip(self, source: Source, account: Account, resumption: Resumption) -> None:
        assert resumption.mark is not None
        account.confirms(resumption.mark)
        if account.position() != account.stored:
            self.committer.share(source.name, account)
        if source.name not in self._begun:
            self.unchanged.add(source.name)
            if len(self.unchanged) <= _MOST_SKIPS_REPORTED:
                self.notify(f"{source.name}: skipped, already ingested; --again adds it again")

    def _announce(self, source: Source, account: Account, resumption: Resumption) -> None:
        mark, is_retry = resumption.mark, source.name in self._begun
        self._begun.add(source.name)
        if resumption.seems_edited and self.committer.params.repeats == "sum":
            raise InputError(
                f"{source.name} has changed within the {account.marks[0].events:,} events that "
                "were ingested from it, so reading it anew would count those twice. Put the "
                "mended rows in a file of their own, or pass --again to add all of it"
            )
        if mark is not None:
            account.continues(mark)
        if is_retry or (self.again and mark is None):
            return
        if mark is not None and mark.events:
            self.notify(f"{source.name}: resuming after {mark.events:,} events already ingested")
        elif mark is None and account.marks and isinstance(source, FileSource):
            self.notify(f"{source.name}: not what was ingested under this name; reading it as new")

    def _report_end(
        self, source: Source, account: Account, resumption: Resumption, ledger: Ledger
    ) -> None:
        if not account.fingerprint.count:
            self.notify(f"{source.name} holds no events")
        elif self.committer.params.repeats == "sum" and not (self.again or resumption.mark):
            twin = None if account.is_pipe else ledger.twin_of(account)
            if twin is not None:
                self.notify(f"{source.name} holds the same events as {twin}; they count twice")

    def _between_blocks(self) -> None:
        self._stop_if_interrupted()
        committer = self.committer
        is_due = committer.shares and committer.seconds_pending >= self.commit_seconds
        if is_due and not committer.is_behind:
            self._commit()

    def _stop_if_interrupted(self) -> None:
        if self._interrupted:
            raise KeyboardInterrupt

    @contextmanager
    def _interrupts_deferred(self) -> Iterator[None]:
        """Ctrl-C and SIGTERM take effect between blocks, where events and position agree."""

        def note(*_: Any) -> None:
            self._interrupted = True

        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
        before = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
