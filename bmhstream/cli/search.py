"""The commands that search a store: `similar`, `pairs`, `clusters` and `index`."""

from pathlib import Path
from typing import TYPE_CHECKING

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
from bmhstream.cli.output import counted, notice, write_rows
from bmhstream.cli.progress import StageProgress
from bmhstream.cli.stores import existing_store
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.options import Fields, FormatOptions

if TYPE_CHECKING:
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
            write_rows(("key", "containment"), shares, output_format)
        else:
            matches = store.similar(query, top or None, threshold, exact=exact, refine=refine)
            write_rows(("key", "jaccard", "low", "high"), matches, output_format)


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
        write_rows(("a", "b", "jaccard"), progress.beside(found), output_format)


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
    write_rows(("cluster", "key", "keep"), rows, output_format)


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
