"""Ingest files into a store: `ingest_files`, and the job that it shares with the command."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bmhstream.errors import BmhstreamError, InputError, InputWarning, ParameterError
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.event_writer import checked_jump, jump_limit, late_notice, window_summary
from bmhstream.ingest.ingestion import Ingestion
from bmhstream.ingest.options import (
    BATCH_SIZE,
    REPEATS_NOTICE,
    CommitOptions,
    StoreOptions,
    refuse_window_options,
)
from bmhstream.ingest.stored_tokenizer import forget_other_tokenizers, with_stored_tokenizer
from bmhstream.params import Repeats
from bmhstream.readers.bad_rows import BadRowPolicy, OnError
from bmhstream.readers.options import (
    TEXT_HAS_NO_TIMES,
    DecimalMark,
    Fields,
    FormatOptions,
    Notify,
    require_agreement,
    require_choice,
)
from bmhstream.readers.sources import input_paths, is_pipe
from bmhstream.readers.table_folders import LiveFiles
from bmhstream.store import SketchStore, internal
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.windows.spans import Span


class IngestResult(NamedTuple):
    """The counts of one call of `ingest_files`."""

    events: int
    """How many events this call committed. A document has one for each distinct shingle."""
    skipped: int
    """How many bad rows it skipped."""
    files: int
    """How many inputs it read."""
    unchanged: int
    """How many inputs it did not read, because the store had them already."""
    keys: int
    """How many keys the store has now."""
    late: int = 0
    """How many of the events were too old for the store's window when they came, and left out."""


def ingest_files(
    store: SketchStore | StrPath,
    files: StrPath | Iterable[StrPath],
    *,
    key: str | int | None = None,
    element: str | int | None = None,
    weight: str | int | None = None,
    as_key: str | int | None = None,
    key_from_name: bool = False,
    text_column: str | int | None = None,
    time: str | int | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    max_jump: Span | None = None,
    text: bool = False,
    shingle: int | None = None,
    characters: int | None = None,
    fold: bool | None = None,
    size: int | None = None,
    seed: int | None = None,
    repeats: Repeats | None = None,
    grid: str | None = None,
    window: Span | None = None,
    step: Span | None = None,
    input_format: Literal["csv", "json"] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    quotes: bool | None = None,
    escape: str | None = None,
    comment: str | None = None,
    null: str | Iterable[str] = (),
    on_error: OnError | None = None,
    rejects: StrPath | None = None,
    again: bool = False,
    batch_size: int = BATCH_SIZE,
    commit_every: float = 1.0,
    on_notice: Callable[[str], None] | None = None,
) -> IngestResult:
    """Add the events or documents in files and folders to a store, which is created if need be.

    The options are those of `bmhstream ingest`, with `as_key` for `--as`. The same call again
    resumes after a stop, or adds a file's new rows: nothing is counted twice. Notices go to
    `on_notice` as they come; without it, each is an `InputWarning` when the call ends.
    """
    arguments = dict(locals())  # each group of options takes its own from these, by name
    names = list(map(os.fsdecode, [files] if isinstance(files, str | os.PathLike) else files))
    if not names:
        raise ParameterError("give at least one file")
    if isinstance(store, SketchStore):
        internal.require_writable(store)
        store = internal.absolute_path_of(store)
    notices: list[str] = []
    notify = notices.append if on_notice is None else on_notice
    try:
        return IngestJob(Path(store), names, arguments, notify).run()
    finally:
        for notice in notices:
            warnings.warn(notice, InputWarning, stacklevel=2)


class IngestJob:
    """One ingest. Building it checks the options and lists the inputs, and `run` does the work.

    `arguments` holds each option under the name that `ingest_files` gives it.
    """

    def __init__(
        self, store_path: Path, files: Sequence[str], arguments: Mapping[str, Any], notify: Notify
    ) -> None:
        self._store_path = store_path
        self._notify_once = cache(notify)
        self._fields = fields = Fields.from_arguments(arguments)
        self._options = options = FormatOptions.from_arguments(arguments)
        self._store_options = StoreOptions.from_arguments(arguments)
        self._commit_options = CommitOptions.from_arguments(arguments)
        self._max_jump = checked_jump(arguments["max_jump"])
        self._again = arguments["again"]
        require_choice("again", self._again, True, False)
        self.policy = BadRowPolicy(
            arguments["on_error"], arguments["rejects"], self._notify_once, options.delimiter
        )
        require_agreement(fields, options)

        self._tables: LiveFiles = {}
        outputs = filter(None, [store_path, self.policy.rejects])
        # The inputs, with each folder replaced by its files.
        self.paths = input_paths(
            files, notify, as_text=options.text, outputs=outputs, tables=self._tables
        )
        self.has_pipe = any(map(is_pipe, set(files).intersection(self.paths)))
        if fields.names_keys(options) and self.has_pipe:
            flags = "--as" if fields.text_column is None else "--key or --as"
            raise ParameterError(f"a pipe has no name to be its key; give one with {flags}")
        # Set by `run`: what the command's closing line says about the window.
        self.window_summary = ""

    def run(
        self,
        on_read: Callable[[str, int, int], None] = lambda *_: None,
        on_commit: Callable[[float], None] = lambda _: None,
    ) -> IngestResult:
        """Read and commit all inputs.

        `on_read` gets an input's path, its bytes read and the events so far. `on_commit` gets the
        fraction of a commit that is done.
        """
        notify, commits = self._notify_once, self._commit_options
        committer = Committer(
            self._store_path,
            self._store_options,
            commits.batch_size,
            on_commit,
            notify,
            self.has_pipe,
        )
        with closing(committer):
            self._require_times_for_window(committer.store)
            run = Ingestion(
                paths=self.paths,
                committer=committer,
                fields=self._fields,
                options=with_stored_tokenizer(self._fields, self._options, committer.store, notify),
                policy=self.policy,
                notify=notify,
                progress=on_read,
                again=self._again,
                commit_seconds=commits.commit_every,
                jump_limit=jump_limit(self._max_jump, lambda: committer.store),
            )
            try:
                run.run(self._tables)
            except (BmhstreamError, OSError, MemoryError, KeyboardInterrupt) as error:
                error.add_note(_what_is_committed(committer.events))
                raise
            finally:
                self.policy.forget()
                run.reader.data_warnings.report(notify)
            return self._finish(run)

    def _require_times_for_window(self, store: SketchStore | None) -> None:
        window = self._store_options.window if store is None else store.window
        if window is None:
            store_path = None if store is None else self._store_path
            refuse_window_options(self._fields.time, self._max_jump, store_path)
        elif self._options.text:
            raise ParameterError(f"a store with a window needs times, and {TEXT_HAS_NO_TIMES}")
        elif self._fields.time is None:
            raise ParameterError(
                "a store with a window needs each event's time; name that column with --time"
            )

    def _finish(self, run: Ingestion) -> IngestResult:
        """Give the closing notices of a run that has committed everything, and sum it up."""
        committer, store, notify = run.committer, run.committer.store, run.notify
        if committer.empty_documents:
            notify(f"documents with no words, which are left out: {committer.empty_documents:,}")
        if store is None:
            skipped = self.policy.skipped_summary(committer.skipped)
            raise InputError(
                f"no events in the input{skipped and f' ({skipped})'}, so no store was created"
            )
        if message := committer.losses.message():
            notify(message)
        if committer.repeated and store.repeats == "max" and not store.repeats_chosen:
            notify(REPEATS_NOTICE)
        if committer.late:
            notify(late_notice(committer.late, store))
        keys, unchanged = len(store), len(run.notices.unchanged)
        joined = committer.documents + committer.keys_before - keys
        if joined > 0 and self._fields.key is not None and store.window is None:
            notify(f"documents that were added to another under the same key: {joined:,}")
        if len(run.settings) > 1 and committer.replaced_keys >= committer.keys_before:
            forget_other_tokenizers(store, run.options)
        self.window_summary = window_summary(store, committer.expired)
        files = len(self.paths) - unchanged
        return IngestResult(
            committer.events, committer.skipped, files, unchanged, keys, committer.late
        )


def _what_is_committed(events: int) -> str:
    """Return the note that an error gets, so that the user knows what the store has."""
    if not events:
        return "this run has committed nothing"
    counted = "1 event" if events == 1 else f"{events:,} events"
    return f"{counted} committed, which the same command will not count again"
