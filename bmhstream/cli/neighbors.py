"""The `neighbors` command."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from bmhstream.cli.options import (
    command,
    format_option,
    store_argument,
    threshold_option,
    top_option,
)
from bmhstream.cli.output import Row, write_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.cli.stores import existing_store
from bmhstream.file_output import open_output

if TYPE_CHECKING:
    import pyarrow as pa

Batches = Iterable["pa.RecordBatch"]

_FIELDS = ("key", "neighbor", "jaccard")
_ROWS_AT_ONCE = 2**15
_ROWS_PER_GROUP = 2**18


@command(
    "bmhstream neighbors shop.bmh --top 5",
    "bmhstream neighbors shop.bmh --output neighbors.parquet",
    "bmhstream neighbors new.bmh --against known.bmh --top 1 --threshold 0.8",
)
@store_argument
@top_option("List at most K neighbors of each key; 0 lists all.")
@threshold_option("List only neighbors at least this similar.", above_zero=False, default=0.0)
@click.option(
    "--against",
    type=click.Path(path_type=Path),
    metavar="OTHER",
    help="Take the neighbors from this store. A key of the same name there is another bag.",
)
@click.option(
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="Write the rows to this .parquet or .csv file, which appears only when it is whole.",
)
@format_option
def neighbors(
    store_path: Path,
    top: int,
    threshold: float,
    against: Path | None,
    output: Path | None,
    output_format: str,
) -> None:
    """List every key's nearest keys, by true scores.

    The rows come by key, the best first, and ties in key order. Keys that share nothing are not
    neighbors. Where a store does not hold a key's bag, its scores are estimates.
    """
    if output is not None and output.suffix.lower() not in _WRITERS:
        raise click.UsageError(f"--output must end in .parquet or .csv, and {output} does not")
    if output is not None and output_format != "table":
        raise click.UsageError("--format is for standard output; --output goes by the file's name")
    with ExitStack() as stack:
        # Opened first, so that a bad path is found before the work is done.
        file = None if output is None else stack.enter_context(open_output(str(output)))
        progress = stack.enter_context(StageProgress())
        opened = partial(existing_store, notify=progress.notice)
        with ExitStack() as stores:
            store = stores.enter_context(opened(store_path))
            other = None if against is None else stores.enter_context(opened(against))
            batches = store._neighbor_batches(top or None, threshold, other, progress)
        stack.enter_context(closing(batches))
        if output is None or file is None:
            write_rows(_FIELDS, _rows(progress.beside(batches)), output_format)
        else:
            _WRITERS[output.suffix.lower()](file, batches)


def _rows(batches: Batches) -> Iterator[Row]:
    for batch in batches:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            columns = batch.slice(start, _ROWS_AT_ONCE).columns
            yield from zip(*(column.to_pylist() for column in columns), strict=True)


def _write_csv(file: IO[bytes], batches: Batches) -> None:
    with (
        open(file.fileno(), "w", encoding="utf-8", newline="", closefd=False) as text,
        redirect_stdout(text),
    ):
        write_rows(_FIELDS, _rows(batches), "csv")


def _write_parquet(file: IO[bytes], batches: Batches) -> None:
    from pyarrow.parquet import ParquetWriter

    from bmhstream.search.all_neighbors import NEIGHBOR_SCHEMA, neighbor_table

    with ParquetWriter(file, NEIGHBOR_SCHEMA, write_page_checksum=True) as writer:
        group = []
        for batch in batches:
            group.append(batch)
            if sum(map(len, group)) >= _ROWS_PER_GROUP:
                writer.write_table(neighbor_table(group))
                group.clear()
        if group:
            writer.write_table(neighbor_table(group))


_WRITERS = {".parquet": _write_parquet, ".csv": _write_csv}
