"""The `compare` command."""

from itertools import combinations
from pathlib import Path

import click

from bmhstream.cli.options import (
    command,
    format_option,
    key_argument,
    refine_option,
    store_argument,
)
from bmhstream.cli.output import notice, write_rows
from bmhstream.cli.stores import existing_store

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def _picture(_ctx: click.Context, _param: click.Parameter, path: Path | None) -> Path | None:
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
    callback=_picture,
    help="Also draw a heat map, as .png, .svg or .pdf. Needs the [plot] extra.",
)
@format_option
def compare(
    store_path: Path, keys: tuple[str, ...], refine: bool, plot: Path | None, output_format: str
) -> None:
    """Estimate how alike each pair of the keys is.

    jaccard is the weighted Jaccard similarity, from 0 to 1; low and high bound it with 95%
    confidence. The best of many estimates runs high; --refine gives the true scores.
    """
    if len(keys) < 2:
        raise click.UsageError("give at least two keys; `bmhstream similar` takes one")
    with existing_store(store_path) as store:
        stored = store._compared(keys, refine)
    if plot is not None:
        from bmhstream.cli.plot import save_heat_map

        save_heat_map(plot, keys, [[a.compared_with(b)[0] for b in stored] for a in stored])
        notice(f"drew {plot}")
    pairs = combinations(zip(keys, stored, strict=True), 2)
    rows = ((a, b, *ours.compared_with(theirs)) for (a, ours), (b, theirs) in pairs)
    write_rows(("a", "b", "jaccard", "low", "high"), rows, output_format)
