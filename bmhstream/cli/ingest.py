"""The `ingest` command."""

import gc
import os
import signal
import sys
import time
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.input_options import (
    bad_row_options,
    commit_options,
    file_field_options,
    form_options,
    parameter_options,
    window_options,
)
from bmhstream.cli.options import command, store_argument
from bmhstream.cli.output import counted, notice
from bmhstream.cli.progress import IngestProgress
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.options import BATCH_SIZE, Fields, FormatOptions


@command(
    "bmhstream ingest shop.bmh orders.csv --key customer --element item --weight price "
    "--repeats sum",
    "bmhstream ingest recent.bmh orders.csv --time ordered_at --window 28d",
    "tail -f clicks.jsonl | bmhstream ingest web.bmh - --key user.id --element page",
    "bmhstream ingest docs.bmh articles/ --text --shingle 3",
    "bmhstream ingest docs.bmh corpus.jsonl --text-column text --key id --shingle 3",
)
@store_argument
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
@file_field_options
@parameter_options
@window_options
@form_options
@bad_row_options
@click.option("--again", is_flag=True, help="Add a file even if it was ingested before.")
@commit_options(BATCH_SIZE, "Commit N events at a time.", "On a pipe, also commit after this long.")
def ingest(
    store_path: Path,
    files: tuple[str, ...],
    fields: Fields,
    parameters: dict[str, Any],
    window: str | None,
    step: str | None,
    max_jump: str | None,
    form: FormatOptions,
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
    import pyarrow as pa

    from bmhstream.ingest.file_ingest import IngestJob
    from bmhstream.ingest.ingestion import STOP_SIGNALS, handled_by

    began = time.monotonic()
    job = IngestJob(
        store_path,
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
    paths = job.paths(files, notice)
    has_bar = sys.stderr.isatty() and not job.has_pipe
    sizes = {path: os.path.getsize(path) for path in paths} if has_bar else None
    # The positions of many files are many objects, none of them garbage.
    gc.set_threshold(50_000)
    # Otherwise pyarrow takes Ctrl-C for itself while it parses.
    pa.enable_signal_handlers(False)
    with (
        handled_by(signal.default_int_handler, STOP_SIGNALS if job.has_pipe else ()),
        IngestProgress(sizes) as bar,
    ):
        result = job.run(paths, bar.notice, bar.read, bar.committed)
    sources, seconds = counted(result.files, "input"), time.monotonic() - began
    counts = [
        f"ingested {counted(result.events, 'event')} from {sources} in {seconds:.1f} s",
        policy.skipped_summary(result.skipped),
        f"{counted(result.unchanged, 'file')} already ingested" if result.unchanged else "",
        f"{store_path} has {counted(result.keys, 'key')}",
        job.window_summary,
    ]
    notice("; ".join(filter(None, counts)))
