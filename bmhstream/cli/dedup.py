"""The `dedup` command."""

import gc
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from itertools import islice
from typing import IO, TYPE_CHECKING, Any, Literal

import click

from bmhstream.cli.input_options import FILE_FORMAT_OPTIONS, SHINGLE_LENGTH
from bmhstream.cli.options import GroupedCommand, command, threshold_option
from bmhstream.cli.output import Row, counted, notice, save_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.file_output import open_output, write_parquet
from bmhstream.readers.options import Fields, FormatOptions

if TYPE_CHECKING:
    from bmhstream.deduplication.files import Deduplication

_REMOVAL_COLUMNS = ("key", "kept", "jaccard")
_REMOVAL_FORMATS = ("csv", "tsv", "json", "jsonl", "parquet")
_ROWS_PER_GROUP = 100_000
_INPUT = click.Path(allow_dash=True)
_OUTPUT = click.Path(allow_dash=True, dir_okay=False, writable=True, readable=False)

_GROUPS = {
    "Input and output": [
        click.option(
            "--output",
            required=True,
            metavar="OUT",
            type=_OUTPUT,
            help="Write the kept records to this file.",
        ),
        click.option(
            "--text-column",
            default="text",
            show_default=True,
            metavar="COL",
            help="The column of the texts.",
        ),
        click.option(
            "--against",
            multiple=True,
            metavar="FILE...",
            type=_INPUT,
            help="Also drop the records that are similar to a record of these files.",
        ),
        click.option(
            "--removed",
            metavar="FILE",
            type=_OUTPUT,
            help="List each dropped record and its kept match in this CSV, TSV, JSON or "
            "Parquet file.",
        ),
        click.option(
            "--key",
            metavar="COL",
            help="The column that names the records in --removed.  [default: FILE:NUMBER]",
        ),
    ],
    "What counts as a duplicate": [
        threshold_option(
            "Drop a record that is at least this similar to a kept one.",
            above_zero=True,
            default=0.8,
            show_default=True,
        ),
        click.option(
            "--shingle",
            type=SHINGLE_LENGTH,
            metavar="N",
            help="Compare runs of N words.  [default: 3]",
        ),
        click.option(
            "--characters",
            type=SHINGLE_LENGTH,
            metavar="N",
            help="Compare runs of N characters instead, for names and for scripts without spaces.",
        ),
        click.option(
            "--keep",
            type=click.Choice(["first", "longest"]),
            default="first",
            show_default=True,
            help="Which of two similar records to keep.",
        ),
    ],
    "File format (usually detected)": FILE_FORMAT_OPTIONS,
}


class _DedupCommand(GroupedCommand):
    """Lets `--against` take several files, as in `--against tests/*`.

    Click would take all but the first for the corpus, so the flag is repeated before each.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        expanded: list[str] = []
        follows_reference = False
        for word in args:
            if follows_reference and not word.startswith("-"):
                expanded.append("--against")
            follows_reference = expanded[-1:] == ["--against"] or word.startswith("--against=")
            expanded.append(word)
        return super().parse_args(ctx, expanded)


@command(
    "bmhstream dedup corpus.jsonl --output clean.jsonl --key id --removed removed.csv",
    "bmhstream dedup train/ --output train.parquet --against test.parquet",
    groups=_GROUPS,
    cls=_DedupCommand,
)
@click.argument("files", metavar="FILE...", nargs=-1, type=_INPUT)
def dedup(
    files: tuple[str, ...],
    output: str,
    text_column: str,
    against: tuple[str, ...],
    removed: str | None,
    key: str | None,
    threshold: float,
    shingle: int | None,
    characters: int | None,
    keep: Literal["first", "longest"],
    **file_format: Any,
) -> None:
    """Drop the near-duplicates from a corpus of documents.

    A FILE is CSV, JSON, JSON Lines, Parquet or Arrow, compressed or not; a folder of such files; or
    - for standard input. The kept records are written unchanged, in their order and their format.
    A record is dropped only if its exact similarity to a kept one reaches the threshold.
    """
    gc.set_threshold(50_000)  # collecting during the imports frees nothing
    from bmhstream.deduplication.corpus import DedupRule
    from bmhstream.deduplication.files import Deduplication
    from bmhstream.deduplication.output import compressing, require_distinct_files
    from bmhstream.readers.record_blocks import RecordOptions

    began = time.monotonic()
    fields, options = Fields(key, text_column=text_column), FormatOptions(**file_format)
    if not files and len(against) == 2:  # as in `dedup --against test.csv train.csv`
        against, files = against[:1], against[1:]
    if not files:
        raise click.UsageError("name a FILE to deduplicate" + ", before --against" * bool(against))
    if "-" in files and "-" in against:
        raise click.UsageError("standard input can be read only once")
    removal_format = _removal_format(removed or "")
    rule = DedupRule.of(threshold, shingle, characters, keep)
    with StageProgress() as progress, ExitStack() as stack:
        notify_once = cache(progress.notice)
        request = RecordOptions(fields, options, notify_once)
        run = Deduplication(files, against, request, progress, stack)
        outputs = [output] if removed is None else [output, removed]
        require_distinct_files(outputs, run.paths + run.reference_paths)
        # The outputs are opened first, to fail before the work, and take their names last, so that
        # a failure leaves neither.
        opened = [stack.enter_context(open_output(path)) for path in outputs]
        run.decide(rule, output)
        progress.make_way_for(opened[0])
        with compressing(opened[0], output) as file:
            run.write(file)
        opened[0].flush()
        if removed is not None:
            progress.make_way_for(opened[1])
            with compressing(opened[1], removed) as file:
                _write_removals(file, removal_format, run.removals())
    _print_summary(run, time.monotonic() - began)


def _removal_format(path: str) -> str:
    """Return the format that the name of the `--removed` file asks for, or else CSV."""
    from bmhstream.deduplication.output import promised_format

    file_format = promised_format(path) or "csv"
    if file_format not in _REMOVAL_FORMATS:
        endings = ", ".join(f".{name}" for name in _REMOVAL_FORMATS)
        raise click.UsageError(
            f"--removed cannot write the format that {path} is named for; "
            f"end the name in one of {endings}"
        )
    return file_format


def _write_removals(file: IO[bytes], file_format: str, rows: Iterator[Row]) -> None:
    import pyarrow as pa

    if file_format != "parquet":
        save_rows(file, _REMOVAL_COLUMNS, rows, file_format)
        return
    schema = pa.schema(zip(_REMOVAL_COLUMNS, (pa.string(), pa.string(), pa.float64()), strict=True))

    def batches() -> Iterator[pa.RecordBatch]:
        while group := list(islice(rows, _ROWS_PER_GROUP)):
            yield pa.record_batch(list(zip(*group, strict=True)), schema=schema)

    write_parquet(file, schema, batches(), group_rows=_ROWS_PER_GROUP)


def _print_summary(run: "Deduplication", seconds: float) -> None:
    import numpy as np

    kept_for = run.verdicts.kept_for
    kept = int(np.count_nonzero(kept_for == np.arange(run.count)))
    referenced = int(np.count_nonzero(kept_for >= run.count))
    summary = [
        f"kept {kept:,} of {counted(run.count, 'record')} in {seconds:.1f} s",
        f"dropped {run.count - kept:,}"
        + (f", {referenced:,} of them for one in --against" if run.reference_paths else ""),
        f"{run.wordless:,} kept for having no words to compare" if run.wordless else "",
    ]
    notice("; ".join(filter(None, summary)))
