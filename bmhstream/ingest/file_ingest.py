"""`ingest_files`, and what it shares with the command."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bmhstream.errors import BmhstreamError, InputError, InputWarning, ParameterError
from bmhstream.ingest.committer import Committer
from bmhstream.ingest.event_writer import checked_jump, jump_limit, late_notice, window_summary
from bmhstream.ingest.ingestion import Ingestion
from bmhstream.ingest.stored_tokenizer import (
    TOKENIZER_SETTING,
    stored_tokenizers,
    tokenizer_flags,
    with_stored_tokenizer,
)
from bmhstream.params import Repeats, checked_integer, checked_params
from bmhstream.readers.bad_rows import BadRowPolicy, OnError
from bmhstream.readers.input_reader import tokenizer_of
from bmhstream.readers.options import (
    BATCH_SIZE,
    JUMP_NEEDS_WINDOW,
    KEEPS_NO_TIMES,
    REPEATS_NOTICE,
    TEXT_HAS_NO_TIMES,
    TIME_NEEDS_WINDOW,
    DecimalMark,
    Fields,
    FormatOptions,
    Notify,
    checked_fields,
    checked_form,
    require_agreement,
    require_choice,
)
from bmhstream.readers.sources import input_paths, is_pipe
from bmhstream.readers.table_folders import LiveFiles
from bmhstream.store import SketchStore
from bmhstream.store.database.store_files import StrPath
from bmhstream.store.windows.spans import Span, checked_window


class IngestResult(NamedTuple):
    events: int
    """How many events this call committed. A document has one for each distinct shingle."""
    skipped: int
    """How many bad rows it skipped."""
    files: int
    """How many inputs it read."""
    unchanged: int
    """How many it passed over, because the store had them already."""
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
    fields = checked_fields(
        key=key,
        element=element,
        weight=weight,
        as_key=as_key,
        key_from_name=key_from_name,
        text_column=text_column,
        time=time,
        time_format=time_format,
        time_zone=time_zone,
    )
    form = checked_form(
        text=text,
        shingle=shingle,
        characters=characters,
        fold=fold,
        input_format=input_format,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        skip_lines=skip_lines,
        quotes=quotes,
        escape=escape,
        comment=comment,
        null=null,
    )
    given: dict[str, Any] = {"size": size, "seed": seed, "repeats": repeats, "grid": grid}
    parameters = {name: value for name, value in given.items() if value is not None}
    checked_params(**parameters)
    require_choice("on_error", on_error, "stop", "skip", None)
    require_choice("again", again, True, False)
    batch_size = checked_integer("batch_size", batch_size, 1, 2**63)
    if not commit_every >= 0:
        raise ParameterError(f"commit_every must be 0 seconds or more, not {commit_every}")
    names = list(map(os.fsdecode, [files] if isinstance(files, str | os.PathLike) else files))
    if not names:
        raise ParameterError("give at least one file")
    if isinstance(store, SketchStore):
        store._require_writable()
        store = store._absolute_path
    policy = BadRowPolicy(on_error, None if rejects is None else Path(rejects))
    job = IngestJob(
        Path(store),
        fields,
        form,
        parameters,
        policy,
        again,
        batch_size,
        commit_every,
        window,
        step,
        max_jump,
    )
    notices: list[str] = []
    notify = notices.append if on_notice is None else on_notice
    try:
        return job.run(job.paths(names, notify), notify)
    finally:
        for notice in notices:
            warnings.warn(notice, InputWarning, stacklevel=2)


@dataclass
class IngestJob:
    store_path: Path
    fields: Fields
    form: FormatOptions
    parameters: dict[str, Any]
    policy: BadRowPolicy
    again: bool
    batch_size: int
    commit_every: float
    window: Span | None = None
    step: Span | None = None
    max_jump: Span | None = None
    # After the run, what the closing line says of the window.
    window_summary: str = field(default="", init=False)
    has_pipe: bool = field(default=False, init=False)
    _tables: LiveFiles = field(default_factory=dict, init=False)

    def paths(self, files: Sequence[str], notify: Notify) -> list[str]:
        """The inputs to `run` on, with folders opened."""
        require_agreement(self.fields, self.form)
        checked_window(self.window, self.step)
        checked_jump(self.max_jump)
        outputs = filter(None, [self.store_path, self.policy.rejects])
        paths = input_paths(
            files, notify, as_text=self.form.text, outputs=outputs, tables=self._tables
        )
        self.has_pipe = any(map(is_pipe, set(files).intersection(paths)))
        if self.fields.names_keys(self.form) and self.has_pipe:
            options = "--as" if self.fields.text_column is None else "--key or --as"
            raise ParameterError(f"a pipe has no name to be its key; give one with {options}")
        return paths

    def run(
        self,
        paths: list[str],
        notify: Notify,
        on_read: Callable[[str, int, int], None] = lambda *_: None,
        on_commit: Callable[[float], None] = lambda _: None,
    ) -> IngestResult:
        fields, policy = self.fields, self.policy
        # Each message is given once.
        policy.notify = notify = cache(notify)
        policy.delimiter = self.form.delimiter
        spans = {"window": self.window, "step": self.step}
        committer = Committer(self.store_path, self.parameters, spans, self.batch_size, on_commit)
        with closing(committer):
            self._require_times_for_window(committer.store)
            form = with_stored_tokenizer(fields, self.form, committer.store, notify)
            if fields.reads_text(form):
                cuts = [*stored_tokenizers(committer.store, fields.as_key), tokenizer_of(form)]
                committer.settings = [
                    (TOKENIZER_SETTING, tokenizer_flags(cut)) for cut in dict.fromkeys(cuts)
                ]
            keys_before = 0 if committer.store is None else len(committer.store)
            run = Ingestion(
                committer, fields, form, policy, notify, on_read, self.again, self.commit_every
            )
            run.reader.jump_limit = jump_limit(checked_jump(self.max_jump), lambda: committer.store)
            # Filling a new store from files of a longer span loses nothing that it had.
            if keys_before or self.has_pipe:
                committer.on_all_expired = notify
            try:
                run.run(paths, self._tables)
            except (BmhstreamError, OSError, MemoryError, KeyboardInterrupt) as error:
                error.add_note(_what_is_committed(committer.events))
                raise
            finally:
                policy.forget()
                run.reader.data_warnings.report(notify)
            return self._result(run, len(paths), keys_before)

    def _require_times_for_window(self, store: SketchStore | None) -> None:
        has_window = (self.window if store is None else store.window) is not None
        if has_window and self.form.text:
            raise ParameterError(f"a store with a window needs times, and {TEXT_HAS_NO_TIMES}")
        if has_window and self.fields.time is None:
            raise ParameterError(
                "a store with a window needs each event's time; name that column with --time"
            )
        if not has_window and self.fields.time is not None:
            raise ParameterError(
                TIME_NEEDS_WINDOW if store is None else f"{self.store_path} {KEEPS_NO_TIMES}"
            )
        if not has_window and self.max_jump is not None:
            raise ParameterError(JUMP_NEEDS_WINDOW)

    def _result(self, run: Ingestion, inputs: int, keys_before: int) -> IngestResult:
        committer, store, notify = run.committer, run.committer.store, run.notify
        if committer.wordless:
            notify(f"documents with no words, which are left out: {committer.wordless:,}")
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
        joined = committer.documents + keys_before - keys
        if joined > 0 and self.fields.key is not None and store.window is None:
            notify(f"documents that were added to another under the same key: {joined:,}")
        if len(committer.settings) > 1 and committer.replaced >= keys_before:
            with store.batch() as batch:
                batch._note_setting(TOKENIZER_SETTING, tokenizer_flags(run.reader.cut), only=True)
        self.window_summary = window_summary(store, committer.expired)
        events, skipped_rows = committer.events, committer.skipped
        return IngestResult(
            events, skipped_rows, inputs - unchanged, unchanged, keys, committer.late
        )


def _what_is_committed(events: int) -> str:
    if not events:
        return "this run has committed nothing"
    counted = "1 event" if events == 1 else f"{events:,} events"
    return f"{counted} committed, which the same command will not count again"
