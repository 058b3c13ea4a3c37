"""The commands that search a store: `similar`, `neighbors`, `pairs`, `clusters` and `index`."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from bmhstream.cli.input_options import (
    BAD_ROW_OPTIONS,
    DOCUMENT_OPTIONS,
    ELEMENT_OPTIONS,
    FILE_FORMAT_OPTIONS,
    decimal_option,
)
from bmhstream.cli.options import (
    command,
    format_option,
    key_argument,
    refine_option,
    store_argument,
    threshold_option,
    top_option,
)
from bmhstream.cli.output import Row, counted, notice, print_rows, save_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.cli.stores import existing_store
from bmhstream.file_output import open_output, write_parquet
from bmhstream.readers.options import Fields, FormatOptions

if TYPE_CHECKING:
    import pyarrow as pa

    from bmhstream.sketch import StreamingSketch

_NEIGHBOR_COLUMNS = ("key", "neighbor", "jaccard")
# How many rows of an Arrow batch become Python objects at a time.
_ROWS_AT_ONCE = 2**15
_ROWS_PER_GROUP = 2**18

_SIMILAR_GROUPS = {
    "Search": [
        top_option("List at most K keys; 0 lists all."),
        threshold_option("List only keys at least this similar.", above_zero=False, default=0.0),
        refine_option,
        click.option(
            "--by",
            type=click.Choice(["jaccard", "containment"]),
            default="jaccard",
            show_default=True,
            help="The score. Containment is the exact fraction of the query's weight that a key "
            "also has.",
        ),
        click.option(
            "--exact",
            is_flag=True,
            help="Miss no key. Otherwise the index and --refine may miss under 1%.",
        ),
        click.option(
            "--file",
            type=click.Path(allow_dash=True),
            help="Search with the events or the text in this file instead of a KEY; "
            "- is standard input.",
        ),
        format_option,
    ],
    "With --file: columns": ELEMENT_OPTIONS,
    "With --file: text documents": DOCUMENT_OPTIONS,
    "With --file: file format (usually detected)": [*FILE_FORMAT_OPTIONS, decimal_option],
    "With --file: bad rows": BAD_ROW_OPTIONS,
}


@command(
    "bmhstream similar shop.bmh ann --top 5 --refine",
    "bmhstream similar shop.bmh --file basket.csv --element item --weight price",
    "bmhstream similar docs.bmh --file draft.txt --text --threshold 0.8",
    groups=_SIMILAR_GROUPS,
)
@store_argument
@key_argument("key", "[KEY]", required=False)
def similar(
    store_path: Path,
    key: str | None,
    top: int,
    threshold: float,
    refine: bool,
    by: str,
    exact: bool,
    file: str | None,
    output_format: str,
    **reading: Any,
) -> None:
    """List the keys most like a key or a file.

    The best come first, and ties are in key order. low and high bound each similarity with 95%
    confidence. The best of many estimates tends to be too high; --refine gives the true scores and
    order.
    """
    from bmhstream.readers.bad_rows import BadRowPolicy

    fields, options = Fields.from_arguments(reading), FormatOptions.from_arguments(reading)
    policy = BadRowPolicy(reading["on_error"], reading["rejects"], notice, options.delimiter)
    if (key is None) == (file is None):
        raise click.UsageError("give either a KEY or --file")
    if file is None and (fields != Fields() or options != FormatOptions() or policy.skips):
        raise click.UsageError("the options that say how to read a file need --file")
    with existing_store(store_path) as store:
        query: str | StreamingSketch = key or ""
        if file is not None:
            from bmhstream.ingest.stored_tokenizer import with_stored_tokenizer
            from bmhstream.readers.input_reader import sketch_of_file
            from bmhstream.store import internal

            options = with_stored_tokenizer(fields, options, store, notice)
            query = sketch_of_file(file, internal.params_of(store), fields, options, policy, notice)
        if by == "containment":
            containing = store.similar(query, top or None, threshold, by="containment")
            print_rows(("key", "containment"), containing, output_format)
        else:
            matches = store.similar(query, top or None, threshold, exact=exact, refine=refine)
            print_rows(("key", "jaccard", "low", "high"), matches, output_format)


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
    help="Take the neighbors from this store. A key may then match one of the same name.",
)
@click.option(
    "--output",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="Write the rows to this .parquet or .csv file, which appears only when it is complete.",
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

    The rows are ordered by key, then by score with the best first, then by neighbor. Keys that
    share no element are not neighbors. If a store has only the signature of a key, and not its
    elements, that key's scores are estimates.
    """
    from bmhstream.store import internal

    if output is not None and output.suffix.lower() not in (".parquet", ".csv"):
        raise click.UsageError(f"--output must end in .parquet or .csv, and {output} does not")
    if output is not None and output_format != "table":
        raise click.UsageError("--format is for standard output; --output goes by the file's name")
    with ExitStack() as stack:
        # The output is opened first, so that a bad path is found before the work is done.
        file = None if output is None else stack.enter_context(open_output(str(output)))
        progress = stack.enter_context(StageProgress())
        with ExitStack() as stores:
            store = stores.enter_context(existing_store(store_path, notify=progress.notice))
            other = None
            if against is not None:
                other = stores.enter_context(existing_store(against, notify=progress.notice))
            batches = internal.neighbor_batches(store, top or None, threshold, other, progress)
        stack.enter_context(closing(batches))
        if output is None or file is None:
            rows = _rows(progress.erase_before_each(batches, sys.stdout))
            print_rows(_NEIGHBOR_COLUMNS, rows, output_format)
        else:
            _save_neighbors(file, output.suffix.lower(), progress.erase_before_each(batches, file))


def _save_neighbors(file: IO[bytes], suffix: str, batches: Iterable["pa.RecordBatch"]) -> None:
    from bmhstream.search.all_neighbors import NEIGHBOR_SCHEMA

    if suffix == ".csv":
        save_rows(file, _NEIGHBOR_COLUMNS, _rows(batches), "csv")
    else:
        write_parquet(
            file, NEIGHBOR_SCHEMA, batches, group_rows=_ROWS_PER_GROUP, write_page_checksum=True
        )


def _rows(batches: Iterable["pa.RecordBatch"]) -> Iterator[Row]:
    for batch in batches:
        for start in range(0, len(batch), _ROWS_AT_ONCE):
            columns = batch.slice(start, _ROWS_AT_ONCE).columns
            yield from zip(*(column.to_pylist() for column in columns), strict=True)


_pair_threshold_option = threshold_option(
    "Take the pairs that are at least this similar.", above_zero=True, required=True
)
_all_pairs_option = click.option(
    "--exact", is_flag=True, help="Miss no pair. Otherwise a large store may miss under 1%."
)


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

    Each pair is listed once, with a before b in key order. No index is needed. Among many
    estimates, some reach the threshold by luck; --refine applies it to the true scores.
    """
    from bmhstream.store import internal

    with StageProgress() as progress, existing_store(store_path, notify=progress.notice) as store:
        found = internal.threshold_join(store, threshold, exact, refine, progress).pairs()
        rows = progress.erase_before_each(found, sys.stdout)
        print_rows(("a", "b", "jaccard"), rows, output_format)


@command("bmhstream clusters docs.bmh --threshold 0.8")
@store_argument
@_pair_threshold_option
@refine_option
@_all_pairs_option
@format_option
def clusters(
    store_path: Path, threshold: float, refine: bool, exact: bool, output_format: str
) -> None:
    """Group near-duplicates, and mark one key of each group to keep.

    A cluster is a set of keys that similar pairs connect. Keys without a near-duplicate are not
    listed. Among many estimates, some reach the threshold by luck; --refine applies it to the true
    scores.
    """
    from bmhstream.store import internal

    with StageProgress() as progress, existing_store(store_path, notify=progress.notice) as store:
        groups = internal.threshold_join(store, threshold, exact, refine, progress).clusters()
    rows = (
        (number, key, key == group[0]) for number, group in enumerate(groups, 1) for key in group
    )
    print_rows(("cluster", "key", "keep"), rows, output_format)


@command("bmhstream index docs.bmh --threshold 0.8", "bmhstream index docs.bmh --drop")
@store_argument
@threshold_option(
    "Build an index for queries with this threshold or a higher one.", above_zero=True
)
@click.option("--drop", is_flag=True, help="Remove the index.")
def index(store_path: Path, threshold: float | None, drop: bool) -> None:
    """Build or drop the index that speeds up similar.

    A query with a --threshold of T or more uses the index whenever that is quicker than a scan.
    A new index replaces any earlier one, and every write keeps it up to date.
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
