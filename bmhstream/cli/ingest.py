"""The commands that add events to a store: `ingest` for files, and `consume` for Kafka."""

import gc
import math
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
    BAD_ROW_OPTIONS,
    DOCUMENT_OPTIONS,
    ELEMENT_OPTIONS,
    FILE_FORMAT_OPTIONS,
    KEY_OPTIONS,
    TIME_OPTIONS,
    decimal_option,
)
from bmhstream.cli.options import Decorator, command, store_argument
from bmhstream.cli.output import counted, notice
from bmhstream.cli.progress import IngestProgress
from bmhstream.ingest.options import BATCH_SIZE, REPEATS_NOTICE, StoreOptions, refuse_window_options
from bmhstream.readers.options import Fields

if TYPE_CHECKING:
    from bmhstream.connectors.kafka import Progress
    from bmhstream.store import SketchStore

_PARTITION_RANGE = re.compile(r"\s*([0-9]{1,6})(?:-([0-9]{1,6}))?\s*")

_SKETCH_OPTIONS = [
    click.option(
        "--repeats",
        type=click.Choice(["max", "sum"]),
        help="Whether an element that comes again under a key keeps its largest weight, "
        "or adds its weights up.  [default: max]",
    ),
    click.option(
        "--size",
        type=int,
        metavar="N",
        help="The length of a signature. A longer one is more accurate.  [default: 256]",
    ),
    click.option("--seed", type=int, metavar="N", help="The seed of the hashing.  [default: 0]"),
    click.option(
        "--grid",
        metavar="GRID",
        help="The values that weights are rounded down to: float32, binary or "
        "geometric:SMALLEST:EPSILON.  [default: float32]",
    ),
]
_WINDOW_OPTIONS = [
    click.option(
        "--window",
        metavar="SPAN",
        help="Make a new store keep only the events of the last SPAN, such as 6h or 28d.",
    ),
    click.option("--step", metavar="SPAN", help="Move the window by this much at a time."),
    *TIME_OPTIONS,
    click.option(
        "--max-jump",
        metavar="SPAN",
        help="Treat an event as a bad row if it is more than SPAN ahead of the newest time so far.",
    ),
]


def _batch_size_option(default: int, help_text: str) -> Decorator:
    return click.option(
        "--batch-size",
        type=click.IntRange(1),
        default=default,
        show_default=True,
        metavar="N",
        help=help_text,
    )


def _seconds_option(
    flag: str, kind: "click.ParamType[float]", default: float, help_text: str
) -> Decorator:
    return click.option(
        flag, type=kind, default=default, show_default=True, metavar="SECONDS", help=help_text
    )


_INGEST_GROUPS = {
    "Columns": [
        *KEY_OPTIONS,
        click.option(
            "--key-from-name", is_flag=True, help="Use each file's name as the key of its events."
        ),
        *ELEMENT_OPTIONS,
    ],
    "Sketches (fixed when the store is created)": _SKETCH_OPTIONS,
    "Sliding window": _WINDOW_OPTIONS,
    "Text documents": DOCUMENT_OPTIONS,
    "File format (usually detected)": [*FILE_FORMAT_OPTIONS, decimal_option],
    "Bad rows": BAD_ROW_OPTIONS,
    "Commits": [
        click.option("--again", is_flag=True, help="Add a file even if it was ingested before."),
        _batch_size_option(BATCH_SIZE, "Commit N events at a time."),
        _seconds_option(
            "--commit-every", click.FloatRange(0), 1.0, "On a pipe, also commit after this long."
        ),
    ],
}


@command(
    "bmhstream ingest shop.bmh orders.csv --key customer --element item --weight price "
    "--repeats sum",
    "bmhstream ingest recent.bmh orders.csv --time ordered_at --window 28d",
    "tail -f clicks.jsonl | bmhstream ingest web.bmh - --key user.id --element page",
    "bmhstream ingest docs.bmh articles/ --text --shingle 3",
    "bmhstream ingest docs.bmh corpus.jsonl --text-column text --key id --shingle 3",
    groups=_INGEST_GROUPS,
)
@store_argument
@click.argument(
    "files", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
def ingest(store_path: Path, files: tuple[str, ...], **options: Any) -> None:
    """Add the events in files to a store.

    Each row is an event: a key, an element and a weight. A FILE is CSV, TSV, JSON, JSON Lines,
    Parquet or Arrow, compressed or not; a folder of such files; or - for standard input.

    The store is created if it does not exist. Run the same command again to resume after a stop,
    or to add a log's new rows: nothing is counted twice.
    """
    import pyarrow as pa

    from bmhstream.ingest.file_ingest import IngestJob
    from bmhstream.ingest.ingestion import STOP_SIGNALS, handled_by

    began = time.monotonic()
    # Unlike `ingest_files`, the command accepts these values, which mean "no limit".
    options["batch_size"] = min(options["batch_size"], sys.maxsize)
    if math.isnan(options["commit_every"]):
        options["commit_every"] = math.inf
    progress = IngestProgress()
    job = IngestJob(store_path, files, options, progress.notice)
    if not job.has_pipe:
        progress.measure(job.paths)
    if job.policy.rejects is not None:
        progress.make_way_for(str(job.policy.rejects))
    # The positions of many files are many objects, none of them garbage.
    gc.set_threshold(50_000)
    # Otherwise pyarrow takes Ctrl-C for itself while it parses.
    pa.enable_signal_handlers(False)
    # A pipe cannot be read again, so any request to stop must commit first, as Ctrl-C does.
    with handled_by(signal.default_int_handler, STOP_SIGNALS if job.has_pipe else ()), progress:
        result = job.run(progress.on_read, progress.on_commit)
    inputs, seconds = counted(result.files, "input"), time.monotonic() - began
    summary = [
        f"ingested {counted(result.events, 'event')} from {inputs} in {seconds:.1f} s",
        job.policy.skipped_summary(result.skipped),
        f"{counted(result.unchanged, 'file')} already ingested" if result.unchanged else "",
        f"{store_path} has {counted(result.keys, 'key')}",
        job.window_summary,
    ]
    notice("; ".join(filter(None, summary)))


def _parse_partitions(
    _ctx: click.Context, _param: click.Parameter, text: str | None
) -> list[int] | None:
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


_CONSUME_GROUPS = {
    "Kafka": [
        click.option(
            "--brokers", required=True, metavar="HOSTS", help="HOST:PORT, or several with commas."
        ),
        click.option("--topic", required=True, metavar="NAME", help="The topic to read."),
        click.option(
            "--properties",
            "properties_path",
            type=click.Path(exists=True, dir_okay=False, path_type=Path),
            help="A file of name=value settings for librdkafka, such as those for TLS and SASL.",
        ),
        click.option(
            "--group",
            metavar="NAME",
            help="Join this consumer group, to share the partitions among one store's consumers.",
        ),
        click.option(
            "--partitions",
            metavar="LIST",
            callback=_parse_partitions,
            help="Read only these partitions, such as 0,2,4-7.",
        ),
        click.option(
            "--until-end", is_flag=True, help="Stop after the messages that are in the topic now."
        ),
        click.option(
            "--accept-gaps",
            is_flag=True,
            help="Continue even if Kafka has deleted messages that were not read yet.",
        ),
        _seconds_option(
            "--timeout", click.FLOAT, 10.0, "How long to wait for the brokers to answer."
        ),
    ],
    "Messages (COL is a field of the value)": [
        click.option(
            "--message-format",
            type=click.Choice(["json", "msgpack"]),
            default="json",
            show_default=True,
            help="How a message's value is encoded.",
        ),
        click.option(
            "--schema-registry",
            metavar="URL",
            help="Decode Avro and JSON Schema messages with the schemas of this registry.",
        ),
        *KEY_OPTIONS,
        click.option(
            "--message-key", is_flag=True, help="Use each message's Kafka key as the event's key."
        ),
        *ELEMENT_OPTIONS,
        decimal_option,
    ],
    "Sketches (fixed when the store is created)": _SKETCH_OPTIONS,
    "Sliding window": _WINDOW_OPTIONS,
    "Bad rows": BAD_ROW_OPTIONS,
    "Commits and progress": [
        _batch_size_option(
            1_000_000,
            "Commit after at most N messages. The default grows while the consumer is behind.",
        ),
        _seconds_option(
            "--commit-every",
            click.FloatRange(0),
            1.0,
            "Also commit after this long. This default grows too.",
        ),
        _seconds_option(
            "--progress-every",
            click.FloatRange(0, min_open=True),
            10.0,
            "How often to print the rate and the lag.",
        ),
    ],
}


@command(
    "bmhstream consume shop.bmh --brokers localhost:9092 --topic orders \\",
    "    --key customer --element item --weight price --repeats sum",
    "bmhstream consume recent.bmh --brokers localhost:9092 --topic clicks --window 28d",
    groups=_CONSUME_GROUPS,
)
@store_argument
def consume(
    store_path: Path,
    properties_path: Path | None,
    until_end: bool,
    progress_every: float,
    **options: Any,
) -> None:
    """Follow a Kafka topic into a store.

    Each message is one event. Offsets are committed together with the sketches, so the same
    command continues after any stop or crash, and no event is lost or counted twice. SIGTERM and
    Ctrl-C commit and exit. The store is created if it does not exist, and can be queried meanwhile.

    In a store with a window, an event's time is the timestamp of its message, unless --time names
    a field.
    """
    fields, store_options = Fields.from_arguments(options), StoreOptions.from_arguments(options)

    from bmhstream.connectors.kafka import TopicConsumer, read_properties
    from bmhstream.store import SketchStore
    from bmhstream.store.database.store_files import is_occupied

    if store_options.window is None and not is_occupied(store_path):
        refuse_window_options(fields.time, options["max_jump"], None)
    # The consumer must see which options were left out, as only its own defaults grow.
    given = {name: value for name, value in options.items() if _was_given(name)}
    consumer = TopicConsumer(
        **{name: value for name, value in given.items() if name not in vars(store_options)},
        properties=read_properties(properties_path) if properties_path else None,
        on_notice=notice,
    )
    with _stop_on_signals(consumer.stop) as signals:
        # This comes first, so that a mistyped broker or topic leaves no new store behind.
        consumer.check()
        if signals:
            notice("stopped before anything was read")
        else:
            with SketchStore(store_path, **vars(store_options)) as store:
                log = _ConsumerLog(store)
                final = consumer.run(
                    store,
                    until_end=until_end,
                    on_progress=log.print_progress,
                    progress_every=progress_every,
                )
                log.print_summary(final)
    if signal.SIGINT in signals:
        raise KeyboardInterrupt


def _was_given(option: str) -> bool:
    source = click.get_current_context().get_parameter_source(option)
    return source != click.core.ParameterSource.DEFAULT


@contextmanager
def _stop_on_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Call `stop` on SIGINT or SIGTERM, and yield the list of the signals received.

    A second signal of the same kind has its usual effect.
    """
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


class _ConsumerLog:
    """Prints the periodic lines and the closing line of `consume`."""

    def __init__(self, store: "SketchStore") -> None:
        self._store = store
        self._explain_repeats = store.repeats == "max" and not store.repeats_chosen

    def print_progress(self, progress: "Progress") -> None:
        lag = "unknown" if progress.lag is None else f"{progress.lag:,}"
        held = counted(len(progress.partitions), "partition")
        state = f"lag {lag} in {held}" if progress.partitions else "waiting for partitions"
        self._print(progress, f"{progress.rate:,.0f}/s", state)

    def print_summary(self, progress: "Progress") -> None:
        from bmhstream.ingest.event_writer import window_summary

        self._print(
            progress,
            f"{progress.seconds:.1f} s",
            f"{self._store.path} has {counted(len(self._store), 'key')}",
            window_summary(self._store, progress._expired),
        )

    def _print(self, progress: "Progress", *details: str) -> None:
        if progress.repeated and self._explain_repeats:
            self._explain_repeats = False
            notice(REPEATS_NOTICE)
        late = f", {progress.late:,} too old for the window" if progress.late else ""
        consumed = f"consumed {counted(progress.events, 'event')}{late}"
        skipped = f"{counted(progress.skipped, 'bad message')} skipped" if progress.skipped else ""
        notice("; ".join(filter(None, [consumed, skipped, *details])))
