"""The `compare` command."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bmhstream.cli.options import command, format_option, key_argument, store_argument
from bmhstream.cli.output import Row, notice, write_rows
from bmhstream.cli.stores import existing_store

if TYPE_CHECKING:
    from bmhstream._core import Floats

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
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    callback=_picture,
    help="Also draw a heat map, as .png, .svg or .pdf. Needs the [plot] extra.",
)
@format_option
def compare(store_path: Path, keys: tuple[str, ...], plot: Path | None, output_format: str) -> None:
    """Estimate how alike each pair of the keys is.

    jaccard is the weighted Jaccard similarity, from 0 to 1; low and high bound it with 95%
    confidence.
    """
    if len(keys) < 2:
        raise click.UsageError("give at least two keys; `bmhstream similar` takes one")
    with existing_store(store_path) as store:
        signatures = [store.signature(key) for key in keys]
    if plot is not None:
        from bmhstream.cli.plot import save_heat_map

        save_heat_map(plot, keys, signatures)
        notice(f"drew {plot}")
    write_rows(("a", "b", "jaccard", "low", "high"), _rows(keys, signatures), output_format)


def _rows(keys: Sequence[str], signatures: Sequence["Floats"]) -> Iterator[Row]:
    from bmhstream.estimates import count_matches, jaccard_interval

    for (a, ours), (b, theirs) in combinations(zip(keys, signatures, strict=True), 2):
        matches, size = count_matches(ours, theirs), len(ours)
        yield a, b, matches / size, *jaccard_interval(matches, size)
