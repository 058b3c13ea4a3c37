"""The `ingest` command."""

import gc
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bmhstream.cli.input_options import (
    bad_row_options,
    commit_options,
    decimal_option,
    field_options,
    file_field_options,
    form_options,
    parameter_options,
    window_options,
)
from bmhstream.cli.options import command, store_argument
from bmhstream.cli.output import counted, notice
from bmhstream.cli.progress import IngestProgress
from bmhstream.errors import ParameterError
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.options import BATCH_SIZE, REPEATS_NOTICE, Fields, FormatOptions

if TYPE_CHECKING:
    from bmhstream.connectors.kafka import Progress
    from bmhstream.store import SketchStore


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


# The `consume` command.


_DEFAULT = click.core.ParameterSource.DEFAULT
_PARTITION_RANGE = re.compile(r"\s*([0-9]{1,6})(?:-([0-9]{1,6}))?\s*")


def _partitions(_ctx: click.Context, _param: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    partitions: list[int] = []
    for part in text.split(","):
        match = _PARTITION_RANGE.fullmatch(part)
        numbers = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not numbers:
            raise click.BadParameter(f"{part!r} is no number or range; write them as in 0,2,4-7")
        partitions.extend(numbers)
    return partitions


@command(
    "bmhstream consume shop.bmh --brokers localhost:9092 --topic orders \\",
    "    --key customer --element item --weight price --repeats sum",
    "bmhstream consume recent.bmh --brokers localhost:9092 --topic clicks --window 28d",
)
@store_argument
@click.option("--brokers", required=True, metavar="HOSTS", help="HOST:PORT, or several by commas.")
@click.option("--topic", required=True, metavar="NAME", help="The topic to read.")
@click.option(
    "--properties",
    "properties_path",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A file of librdkafka's name=value settings, as for TLS and SASL.",
)
@click.option("--group", metavar="NAME", help="Share the partitions among one store's consumers.")
@click.option(
    "--partitions", metavar="LIST", callback=_partitions, help="Read only these, as in 0,2,4-7."
)
@click.option("--until-end", is_flag=True, help="Stop after the messages that are there now.")
@click.option("--accept-gaps", is_flag=True, help="Go on where unread messages have been deleted.")
@click.option(
    "--message-format",
    type=click.Choice(["json", "msgpack"]),
    default="json",
    show_default=True,
    help="How a message's value is encoded.",
)
@click.option(
    "--schema-registry",
    metavar="URL",
    help="Read the Avro and JSON Schema messages of this registry.",
)
@click.option("--message-key", is_flag=True, help="Take the key from the message's own key.")
@field_options
@decimal_option
@parameter_options
@window_options
@bad_row_options
@commit_options(
    1_000_000,
    "Commit after at most N messages. The default grows while the consumer is behind.",
    "Also commit after this long. This default grows too.",
)
@click.option(
    "--progress-every",
    type=click.FloatRange(0, min_open=True),
    default=10.0,
    show_default=True,
    metavar="SECONDS",
    help="How often to print the rate and the lag.",
)
@click.option(
    "--timeout",
    type=float,
    default=10.0,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for the brokers to answer.",
)
def consume(
    store_path: Path,
    properties_path: Path | None,
    until_end: bool,
    fields: Fields,
    parameters: dict[str, Any],
    window: str | None,
    step: str | None,
    policy: BadRowPolicy,
    progress_every: float,
    **options: Any,
) -> None:
    """Follow a Kafka topic into a store.

    Each message is one event. Offsets are committed together with the sketches, so the same
    command goes on after any stop or crash, and no event is lost or counted twice. SIGTERM and
    Ctrl-C commit and exit. The store is created if need be, and can be queried meanwhile.

    In a store with a window, an event's time is its message's own, unless --time names a field.
    """
    from bmhstream.connectors.kafka import TopicConsumer, read_properties
    from bmhstream.readers.options import JUMP_NEEDS_WINDOW, TIME_NEEDS_WINDOW
    from bmhstream.store import SketchStore
    from bmhstream.store.database.store_files import is_occupied
    from bmhstream.store.windows.spans import checked_window

    if not (checked_window(window, step) or is_occupied(store_path)):
        if fields.time is not None:
            raise ParameterError(TIME_NEEDS_WINDOW)
        if options["max_jump"] is not None:
            raise ParameterError(JUMP_NEEDS_WINDOW)
    source = click.get_current_context().get_parameter_source
    consumer = TopicConsumer(
        **{name: value for name, value in options.items() if source(name) != _DEFAULT},
        key=fields.key,
        element=fields.element,
        weight=fields.weight,
        as_key=fields.as_key,
        time=fields.time,
        time_format=fields.time_format,
        time_zone=fields.time_zone,
        on_error="skip" if policy.skips else "stop",
        rejects=policy.rejects,
        properties=read_properties(properties_path) if properties_path else None,
        on_notice=notice,
    )
    with _stopping_on_signals(consumer.stop) as signals:
        # First, so that a mistyped broker or topic leaves no new store behind.
        consumer.check()
        if signals:
            notice("stopped before anything was read")
        else:
            with SketchStore(store_path, **parameters, window=window, step=step) as store:
                lines = _Lines(store)
                lines.final(
                    consumer.run(
                        store,
                        until_end=until_end,
                        on_progress=lines.periodic,
                        progress_every=progress_every,
                    )
                )
    if signal.SIGINT in signals:
        raise KeyboardInterrupt


@contextmanager
def _stopping_on_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Yield the signals received. The second of a kind has its usual effect."""
    received: list[int] = []

    def handle(number: int, _frame: object) -> None:
        received.append(number)
        signal.signal(number, usual[number])
        stop()

    usual: dict[int, Any] = {n: signal.signal(n, handle) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


class _Lines:
    def __init__(self, store: "SketchStore") -> None:
        self._store = store
        self._explain_repeats = store.repeats == "max" and not store.repeats_chosen

    def periodic(self, progress: "Progress") -> None:
        lag = "unknown" if progress.lag is None else f"{progress.lag:,}"
        held = counted(len(progress.partitions), "partition")
        state = f"lag {lag} in {held}" if progress.partitions else "waiting for partitions"
        self._print(progress, f"{progress.rate:,.0f}/s; {state}")

    def final(self, progress: "Progress") -> None:
        from bmhstream.ingest.event_writer import window_summary

        parts = [
            f"{progress.seconds:.1f} s",
            f"{self._store.path} has {counted(len(self._store), 'key')}",
            window_summary(self._store, progress._expired),
        ]
        self._print(progress, "; ".join(filter(None, parts)))

    def _print(self, progress: "Progress", rest: str) -> None:
        if progress.repeated and self._explain_repeats:
            self._explain_repeats = False
            notice(REPEATS_NOTICE)
        skipped = (
            f"{counted(progress.skipped, 'bad message')} skipped; " if progress.skipped else ""
        )
        late = f", {progress.late:,} too old for the window" if progress.late else ""
        notice(f"consumed {counted(progress.events, 'event')}{late}; {skipped}{rest}")
