"""The `dedup` command."""

import gc
import io
import time
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from functools import cache
from itertools import islice
from typing import IO, TYPE_CHECKING, Any

import click

from bmhstream.cli.input_options import table_form_options
from bmhstream.cli.options import examples, quiet_option, threshold_option
from bmhstream.cli.output import counted, notice, print_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.readers.options import MAX_SHINGLE_LENGTH, Fields, FormatOptions

if TYPE_CHECKING:
    from bmhstream.deduplication.files import Deduplication

_REMOVAL_FIELDS = ("key", "kept", "jaccard")
_REMOVAL_FORMATS = ("csv", "tsv", "json", "jsonl", "parquet")
_ROWS_PER_GROUP = 100_000
_FILE = click.Path(allow_dash=True)
_OUTPUT = click.Path(allow_dash=True, dir_okay=False, writable=True, readable=False)


class _TakesManyReferences(click.Command):
    """Otherwise all but the first file of `--against tests/*` would be taken for the corpus."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spelt_out: list[str] = []
        for word in args:
            in_list = spelt_out[-2:-1] == ["--against"] or "".join(spelt_out[-1:]).startswith(
                "--against="
            )
            spelt_out += ["--against", word] if in_list and not word.startswith("-") else [word]
        return super().parse_args(ctx, spelt_out)


@quiet_option
@click.command(
    cls=_TakesManyReferences,
    epilog=examples(
        "bmhstream dedup corpus.jsonl --output clean.jsonl --key id --removed removed.csv",
        "bmhstream dedup train/ --output train.parquet --against test.parquet",
    ),
)
@click.argument("files", metavar="FILE...", nargs=-1, type=_FILE)
@click.option(
    "--output", required=True, metavar="OUT", type=_OUTPUT, help="Write the records that stay here."
)
@click.option(
    "--text-column",
    default="text",
    show_default=True,
    metavar="COL",
    help="The column or field of the texts.",
)
@click.option(
    "--key", metavar="COL", help="What names a record in --removed.  [default: FILE:NUMBER]"
)
@threshold_option(
    "Drop a record that is at least this similar to a kept one.",
    above_zero=True,
    default=0.8,
    show_default=True,
)
@click.option(
    "--shingle",
    type=click.IntRange(1, MAX_SHINGLE_LENGTH),
    metavar="N",
    help="Compare runs of N words.  [default: 3]",
)
@click.option(
    "--characters",
    type=click.IntRange(1, MAX_SHINGLE_LENGTH),
    metavar="N",
    help="Compare runs of N characters, for names and scripts without spaces.",
)
@click.option(
    "--keep",
    type=click.Choice(["first", "longest"]),
    default="first",
    show_default=True,
    help="Which of two similar records stays.",
)
@click.option(
    "--against",
    multiple=True,
    metavar="FILE...",
    type=_FILE,
    help="Also drop what is similar to a record of these files.",
)
@click.option(
    "--removed",
    metavar="FILE",
    type=_OUTPUT,
    help="List what was dropped for what, as CSV, TSV, JSON or Parquet by the name.",
)
@table_form_options
def dedup(
    files: tuple[str, ...],
    output: str,
    text_column: str,
    key: str | None,
    against: tuple[str, ...],
    removed: str | None,
    form: FormatOptions,
    **rule: Any,
) -> None:
    """Drop the near-duplicates from a corpus of documents.

    A FILE is CSV, JSON, JSON Lines, Parquet or Arrow, compressed or not; a folder of such files; or
    - for standard input. The records that stay are written unchanged, in order and in that format.
    A record goes only if its exact similarity to a kept one reaches the threshold.
    """
    gc.set_threshold(50_000)  # collecting during the imports frees nothing
    from bmhstream.deduplication.corpus import DedupRule
    from bmhstream.deduplication.files import Deduplication
    from bmhstream.deduplication.output import compressing, promised_format, require_distinct_files
    from bmhstream.file_output import open_output
    from bmhstream.readers.record_blocks import RecordOptions

    began = time.monotonic()
    if not files and len(against) == 2:
        against, files = against[:1], against[1:]
    if not files:
        raise click.UsageError("name a FILE to deduplicate" + ", before --against" * bool(against))
    if "-" in files and "-" in against:
        raise click.UsageError("standard input can be read only once")
    removal_format = promised_format(removed or "") or "csv"
    if removal_format not in _REMOVAL_FORMATS:
        endings = ", ".join(f".{name}" for name in _REMOVAL_FORMATS)
        raise click.UsageError(
            f"--removed cannot write the format that {removed} is named for; "
            f"end the name in one of {endings}"
        )
    checked_rule = DedupRule.of(**rule)
    with StageProgress() as progress, ExitStack() as stack:
        # Each message is given once.
        request = RecordOptions(Fields(key, text_column=text_column), form, cache(progress.notice))
        run = Deduplication(files, against, request, progress, stack)
        outputs = [output] if removed is None else [output, removed]
        require_distinct_files(outputs, run.paths + run.reference_paths)
        # Opened first, to fail before the work, and named last, so that a failure leaves neither.
        opened = [stack.enter_context(open_output(path)) for path in outputs]
        run.decide(checked_rule, output)
        with compressing(opened[0], output) as file:
            run.write(file)
        opened[0].flush()
        if removed is not None:
            with compressing(opened[1], removed) as file:
                _write_removals(file, removal_format, run.removals())
    _report(run, time.monotonic() - began)


def _write_removals(
    file: IO[bytes], file_format: str, rows: Iterator[tuple[str, str, float]]
) -> None:
    if file_format == "parquet":
        _write_parquet(file, rows)
        return
    text = io.TextIOWrapper(file, "utf-8", newline="")
    try:
        with redirect_stdout(text):
            print_rows(_REMOVAL_FIELDS, rows, file_format)
    finally:
        text.detach()


def _write_parquet(file: IO[bytes], rows: Iterator[tuple[str, str, float]]) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    schema = pa.schema(zip(_REMOVAL_FIELDS, (pa.string(), pa.string(), pa.float64()), strict=True))
    with ParquetWriter(file, schema) as writer:
        while group := list(islice(rows, _ROWS_PER_GROUP)):
            writer.write(pa.table(list(zip(*group, strict=True)), schema=schema))


def _report(run: "Deduplication", seconds: float) -> None:
    import numpy as np

    kept_for = run.verdicts.kept_for
    kept = int(np.count_nonzero(kept_for == np.arange(run.count)))
    referenced = int(np.count_nonzero(kept_for >= run.count))
    counts = [
        f"kept {kept:,} of {counted(run.count, 'record')} in {seconds:.1f} s",
        f"dropped {run.count - kept:,}"
        + (f", {referenced:,} of them for one in --against" if run.reference_paths else ""),
        f"{run.wordless:,} kept for having no words to compare" if run.wordless else "",
    ]
    notice("; ".join(filter(None, counts)))
