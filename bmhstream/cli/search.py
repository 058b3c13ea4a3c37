"""The commands that search a store: `similar`, `pairs`, `clusters` and `index`."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from bmhstream.cli.input_options import bad_row_options, bag_field_options, form_options
from bmhstream.cli.options import (
    command,
    format_option,
    key_argument,
    refine_option,
    store_argument,
    threshold_option,
    top_option,
)
from bmhstream.cli.output import Row, counted, notice, print_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.cli.stores import existing_store
from bmhstream.file_output import open_output
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.options import Fields, FormatOptions

if TYPE_CHECKING:
    import pyarrow as pa

    from bmhstream.sketch import StreamingSketch


_pair_threshold_option = threshold_option(
    "The least similarity of a pair.", above_zero=True, required=True
)
_all_pairs_option = click.option(
    "--exact", is_flag=True, help="Miss no pair. Otherwise a large store may miss under 1%."
)


@command(
    "bmhstream similar shop.bmh ann --top 5 --refine",
    "bmhstream similar shop.bmh --file basket.csv --element item --weight price",
    "bmhstream similar docs.bmh --file draft.txt --text --threshold 0.8",
)
@store_argument
@key_argument("key", "[KEY]", required=False)
@top_option("List at most K keys; 0 lists all.")
@threshold_option("List only keys at least this similar.", above_zero=False, default=0.0)
@refine_option
@click.option(
    "--by",
    type=click.Choice(["jaccard", "containment"]),
    default="jaccard",
    show_default=True,
    help="containment ranks by the exact share of the query's weight that a key has too.",
)
@click.option(
    "--exact", is_flag=True, help="Miss no key. Otherwise the index and --refine may miss under 1%."
)
@format_option
@click.option(
    "--file",
    type=click.Path(allow_dash=True),
    help="Search with the bag in this file, in place of KEY; - is standard input. "
    "The options below say how to read it, as for ingest.",
)
@bag_field_options
@form_options
@bad_row_options
def similar(
    store_path: Path,
    key: str | None,
    top: int,
    threshold: float,
    refine: bool,
    by: str,
    exact: bool,
    output_format: str,
    file: str | None,
    fields: Fields,
    form: FormatOptions,
    policy: BadRowPolicy,
) -> None:
    """List the keys most like a key or a file.

    The best come first, and ties in key order. low and high bound each similarity with 95%
    confidence. The best of many estimates runs high; --refine gives the true scores and order.
    """
    if (key is None) == (file is None):
        raise click.UsageError("give either a KEY or --file")
    if file is None and (fields != Fields() or form != FormatOptions() or policy.skips):
        raise click.UsageError("the options that say how to read a file need --file")
    with existing_store(store_path) as store:
        query: str | StreamingSketch = key or ""
        if file is not None:
            from bmhstream.ingest.stored_tokenizer import with_stored_tokenizer
            from bmhstream.readers.input_reader import sketch_of_file

            form = with_stored_tokenizer(fields, form, store, notice)
            query = sketch_of_file(file, store._params, fields, form, policy, notice)
        if by == "containment":
            shares = store.similar(query, top or None, threshold, by="containment")
            print_rows(("key", "containment"), shares, output_format)
        else:
            matches = store.similar(query, top or None, threshold, exact=exact, refine=refine)
            print_rows(("key", "jaccard", "low", "high"), matches, output_format)


@command("bmhstream pairs docs.bmh --threshold 0.8 --format csv > duplicates.csv")
@store_argument
@_pair_threshold_option
@refine_option
@_all_pairs_option
@format_option
def pairs(
    store_path: Path, threshold: float, refine: bool, exact: bool, output_format: str
) -> None:
    """List the pairs of near-duplicate keys.

    Each pair comes once, with a before b in key order. No index is needed. The best of many
    estimates runs high, so some pairs pass by luck; --refine applies T to the true scores.
    """
    with StageProgress() as progress, existing_store(store_path, notify=progress.notice) as store:
        found = store._candidates(threshold, exact, refine, progress).pairs()
        print_rows(("a", "b", "jaccard"), progress.beside(found), output_format)


@command("bmhstream clusters docs.bmh --threshold 0.8")
@store_argument
@_pair_threshold_option
@refine_option
@_all_pairs_option
@format_option
def clusters(
    store_path: Path, threshold: float, refine: bool, exact: bool, output_format: str
) -> None:
    """Group near-duplicates; keep one key of each.

    A cluster is a set of keys that pairs connect. Keys without a near-duplicate are not listed.
    The best of many estimates runs high, so some keys join by luck; --refine applies T to the true
    scores.
    """
    with StageProgress() as progress, existing_store(store_path, notify=progress.notice) as store:
        groups = store._candidates(threshold, exact, refine, progress).clusters()
    rows = (
        (number, key, key == group[0]) for number, group in enumerate(groups, 1) for key in group
    )
    print_rows(("cluster", "key", "keep"), rows, output_format)


@command("bmhstream index docs.bmh --threshold 0.8", "bmhstream index docs.bmh --drop")
@store_argument
@threshold_option("The lowest threshold that the index is to serve.", above_zero=True)
@click.option("--drop", is_flag=True, help="Remove the index.")
def index(store_path: Path, threshold: float | None, drop: bool) -> None:
    """Build or drop the index that speeds up similar.

    It serves queries with a --threshold of T or more, whenever it is quicker than a scan. It
    replaces any earlier index, and is kept up to date by every write.
    """
    if (threshold is not None) == drop:
        raise click.UsageError("give either --threshold or --drop")
    with existing_store(store_path, writable=True) as store:
        if threshold is not None:
            store.build_index(threshold)
            notice(f"indexed {counted(len(store), 'key')} for thresholds of {threshold:g} or more")
        elif store.index_threshold is None:
            notice(f"{store_path} has no index")
        else:
            store.drop_index()
            notice(f"dropped the index of {store_path}")


# The `neighbors` command.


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
            print_rows(_FIELDS, _rows(progress.beside(batches)), output_format)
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
        print_rows(_FIELDS, _rows(batches), "csv")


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
