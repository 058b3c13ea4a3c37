"""The `ingest` command."""

import os
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmhstream.cli.event_options import (
    bad_row_options,
    commit_options,
    field_options,
    form_options,
    parameter_options,
)
from bmhstream.cli.options import command, store_argument
from bmhstream.cli.output import counted, notice
from bmhstream.cli.progress import ProgressBar
from bmhstream.errors import BmhstreamError, InputError
from bmhstream.events.bad_rows import BadRowPolicy
from bmhstream.events.options import Fields, Form, Notify

if TYPE_CHECKING:
    from bmhstream.events.ingestion import Ingestion

REPEATS_NOTICE = (
    "some elements came more than once under a key, and each kept its largest weight; to add "
    "weights up, use a new store with --repeats sum (--repeats max silences this)"
)


@command(
    "bmhstream ingest shop.bmh orders.csv --key customer --element item --weight price "
    "--repeats sum",
    "tail -f clicks.jsonl | bmhstream ingest web.bmh - --key user.id --element page",
    "bmhstream ingest docs.bmh articles/ --text --shingle 3",
)
@store_argument
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
@field_options
@parameter_options
@form_options
@bad_row_options
@click.option("--again", is_flag=True, help="Add a file even if it was ingested before.")
@commit_options(2_000_000, "Commit N events at a time.", "On a pipe, also commit after this long.")
def ingest(
    store_path: Path,
    files: tuple[str, ...],
    fields: Fields,
    parameters: dict[str, Any],
    form: Form,
    policy: BadRowPolicy,
    again: bool,
    batch_size: int,
    commit_every: float,
) -> None:
    """Add the events in files to a store.

    A FILE is CSV, TSV, JSON, JSON Lines, Parquet or Arrow, compressed or not; a folder of such
    files; or - for standard input. The store is created if need be. Run the same command again to
    resume after a stop, or to add a log's new rows: nothing is counted twice.
    """
    from bmhstream.events.commits import Committer
    from bmhstream.events.ingestion import Ingestion
    from bmhstream.events.sources import input_paths, is_pipe

    began = time.monotonic()
    outputs = filter(None, [store_path, policy.rejects])
    paths = input_paths(files, notice, prose=form.text, outputs=outputs)
    has_pipe = any(map(is_pipe, paths))
    if form.text:
        _check_text_options(fields, has_pipe)
    bar = ProgressBar(None if has_pipe else {path: os.path.getsize(path) for path in paths})
    policy.notify = notify = _once_each(bar.notice)
    with closing(Committer(store_path, parameters, batch_size, bar.committed)) as committer:
        run = Ingestion(committer, fields, form, policy, notify, bar.read, again, commit_every)
        try:
            run.run(paths)
        except (BmhstreamError, OSError, MemoryError, KeyboardInterrupt) as error:
            error.add_note(_what_is_committed(committer.events))
            raise
        finally:
            bar.clear()
        _report(run, len(paths), time.monotonic() - began)


def _check_text_options(fields: Fields, has_pipe: bool) -> None:
    if fields != Fields(as_key=fields.as_key):
        raise click.UsageError("--text has no columns, so it takes no --key, --element or --weight")
    if has_pipe and fields.as_key is None:
        raise click.UsageError("a pipe has no name to be its key; give one with --as")


def _once_each(notify: Notify) -> Notify:
    said: set[str] = set()

    def once(message: str) -> None:
        if message not in said:
            said.add(message)
            notify(message)

    return once


def _what_is_committed(events: int) -> str:
    if not events:
        return "this run has committed nothing"
    return f"{counted(events, 'event')} committed, which the same command will not count again"


def _report(run: "Ingestion", inputs: int, seconds: float) -> None:
    committer, store = run.committer, run.committer.store
    skipped = f"{counted(committer.skipped, 'bad row')} skipped" if committer.skipped else ""
    if skipped and run.policy.rejects:
        skipped += f" and kept in {run.policy.rejects}"
    if store is None:
        raise InputError(
            f"no events in the input{skipped and f' ({skipped})'}, so no store was created"
        )
    if message := committer.losses.message():
        notice(message)
    if committer.repeated and store.repeats == "max" and not store.repeats_chosen:
        notice(REPEATS_NOTICE)
    sources = counted(inputs - len(run.unchanged), "input")
    counts = [
        f"ingested {counted(committer.events, 'event')} from {sources} in {seconds:.1f} s",
        skipped,
        f"{counted(len(run.unchanged), 'file')} already ingested" if run.unchanged else "",
        f"{store.path} has {counted(len(store), 'key')}",
    ]
    notice("; ".join(filter(None, counts)))
