"""The commands that show what a store holds: `compare`, `keys`, `show` and `info`."""

import math
from itertools import combinations
from pathlib import Path
from typing import Any

import click

from bmhstream.cli.completion import complete_key
from bmhstream.cli.options import (
    command,
    format_option,
    key_argument,
    refine_option,
    store_argument,
)
from bmhstream.cli.output import counted, notice, print_rows
from bmhstream.cli.stores import existing_store

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_MAX_POSITIONS_LISTED = 50


def _require_picture_name(
    _ctx: click.Context, _param: click.Parameter, path: Path | None
) -> Path | None:
    if path is not None and path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise click.BadParameter(f"the name must end in one of {', '.join(_PICTURE_SUFFIXES)}")
    return path


@command(
    "bmhstream compare shop.bmh ann bob",
    "bmhstream compare shop.bmh ann bob cy --plot customers.png",
)
@store_argument
@key_argument("keys", "KEY KEY...", nargs=-1)
@refine_option
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    callback=_require_picture_name,
    help="Also draw a heat map, as .png, .svg or .pdf. Needs the [plot] extra.",
)
@format_option
def compare(
    store_path: Path, keys: tuple[str, ...], refine: bool, plot: Path | None, output_format: str
) -> None:
    """Estimate how alike two or more keys are.

    There is a row for each pair. jaccard is the weighted Jaccard similarity, from 0 to 1; low and
    high bound it with 95% confidence. The best of many estimates tends to be too high; --refine
    gives the true scores.
    """
    from bmhstream.store import internal

    if len(keys) < 2:
        raise click.UsageError("give at least two keys; `bmhstream similar` takes one")
    with existing_store(store_path) as store:
        stored = internal.read_queries(store, keys, refine)
    if plot is not None:
        from bmhstream.cli.plot import save_heat_map

        save_heat_map(plot, keys, [[a.compared_with(b)[0] for b in stored] for a in stored])
        notice(f"drew {plot}")
    pairs = combinations(zip(keys, stored, strict=True), 2)
    rows = ((a, b, *ours.compared_with(theirs)) for (a, ours), (b, theirs) in pairs)
    print_rows(("a", "b", "jaccard", "low", "high"), rows, output_format)


@command("bmhstream keys shop.bmh --prefix an")
@store_argument
@click.option(
    "--prefix",
    default="",
    metavar="TEXT",
    shell_complete=complete_key,
    help="List only the keys that start with this.",
)
@format_option
def keys(store_path: Path, prefix: str, output_format: str) -> None:
    """List the keys, in order.

    total_weight is estimated from the signature, with a relative error of about 1/sqrt(size).
    """
    from bmhstream.estimates import total_weight

    with existing_store(store_path) as store:
        rows = ((key, total_weight(signature)) for key, signature in store.signatures(prefix))
        print_rows(("key", "total_weight"), rows, output_format, floats=".7g")


@command("bmhstream show shop.bmh ann --format json")
@store_argument
@key_argument("key", "KEY")
@format_option
def show(store_path: Path, key: str, output_format: str) -> None:
    """Print the signature of one key.

    A table rounds the values; the other formats give them exactly.
    """
    from bmhstream.estimates import is_empty

    with existing_store(store_path) as store:
        signature = store.signature(key)
    values = signature.tolist()
    if is_empty(signature):
        notice(f"{key!r} has no weight, so its signature is empty")
        # JSON has no infinity.
        values = [None] * len(values)
    print_rows(("component", "value"), enumerate(values), output_format, floats=".6e")


@command("bmhstream info shop.bmh")
@store_argument
@format_option
def info(store_path: Path, output_format: str) -> None:
    """Show a store's parameters, counts and positions.

    Stores merge only if size, seed, repeats, grid and any window are the same. A position says
    how far a file or a Kafka partition has been read.
    """
    from bmhstream import backend
    from bmhstream.store import internal

    with existing_store(store_path) as store:
        facts, settings = store.info(), internal.settings_of(store)
    facts["backend"] = backend()
    positions = facts.pop("positions")
    if output_format in ("json", "jsonl"):
        facts["positions"] = _as_json(positions)
        print_rows(list(facts), [list(facts.values())], output_format)
        return
    files = _ingested_files(positions)
    listed = positions | files
    if output_format == "table":
        facts |= {name: "; ".join(values) for name, values in settings.items()}
        if len(positions) > _MAX_POSITIONS_LISTED:
            facts["positions"] = _summarize_positions(len(positions), list(files.values()))
            others = {name: value for name, value in positions.items() if name not in files}
            listed = others if len(others) <= _MAX_POSITIONS_LISTED else {}
    for name, value in listed.items():
        facts[f"position {name}"] = _as_json(value)
    print_rows(("name", "value"), facts.items(), output_format, floats="g")


def _as_json(value: Any) -> Any:
    """Convert a msgpack value for JSON. A type that JSON lacks, such as bytes, becomes text."""
    if isinstance(value, dict):
        return {str(name): _as_json(inner) for name, inner in value.items()}
    if isinstance(value, list):
        return list(map(_as_json, value))
    is_number = isinstance(value, int | float) and math.isfinite(value)
    return value if is_number or isinstance(value, str | None) else repr(value)


def _ingested_files(positions: dict[str, Any]) -> dict[str, dict[str, int]]:
    """Return the counts in each position that `ingest` wrote. The rest of it is mostly digests."""
    from bmhstream.store.tables.checkpoint_format import checkpoints_if_any

    return {
        name: {"events": latest.events, "skipped": latest.skipped, "finished": latest.finished}
        for name, value in positions.items()
        for latest in checkpoints_if_any(name, value)[:1]
    }


def _summarize_positions(count: int, files: list[dict[str, int]]) -> str:
    unfinished = sum(not file["finished"] for file in files)
    with_bad_rows = sum(bool(file["skipped"]) for file in files)
    details = (
        f": {counted(len(files), 'file')}, {unfinished:,} unfinished, "
        f"{with_bad_rows:,} with skipped rows"
    )
    return f"{count:,}{details if files else ''} (--format json lists them)"
