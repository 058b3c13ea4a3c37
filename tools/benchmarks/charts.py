"""Draw speed.png: the time of a signature against the number of elements, beside the peers.

Peers are given as for `tools.benchmarks.peers`.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tools.benchmarks.peers_timing import (
    Cell,
    ProgramError,
    Results,
    add_peer_options,
    bmhstream_program,
    chosen_peers,
    time_cells,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Told apart by readers with any common colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = "s^vDPX"


def draw_speed(figure: "Figure", results: Results, ours: str) -> None:
    sizes = sorted({cell.m for cell in results})
    names = dict.fromkeys(name for timings in results.values() for name in timings)
    styles = {ours: {"color": "black", "marker": "o", "linewidth": 2.2}}
    for number, name in enumerate(sorted(names.keys() - {ours})):
        number %= len(COLOURS)
        styles[name] = {"color": COLOURS[number], "marker": MARKERS[number], "linewidth": 1.2}

    panels = figure.subplots(1, len(sizes), sharex=True, sharey=True, squeeze=False)[0]
    lines = {}
    for m, panel in zip(sizes, panels, strict=True):
        for name, style in styles.items():
            cells = [cell for cell in results if cell.m == m and name in results[cell]]
            seconds = [results[cell][name].seconds for cell in cells]
            (lines[name],) = panel.loglog([c.n for c in cells], seconds, markersize=3.5, **style)
        panel.set(title=f"m = {m:,}", xlabel="elements, n")
        panel.grid(color="0.9")
    panels[0].set_ylabel("seconds a signature")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=6, frameon=False)


def main(arguments: Sequence[str] | None = None) -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-m", type=int, nargs="+", default=[256, 1024, 4096, 16384], help="sizes")
    parser.add_argument("--largest", type=int, default=10**7, metavar="N", help="the largest n")
    parser.add_argument("--output", type=Path, default=Path("docs"), metavar="FOLDER")
    add_peer_options(parser, budget=60)
    options = parser.parse_args(arguments)
    if min(*options.m, options.largest) < 1 or not options.output.is_dir():
        parser.error("m and n must be positive, and the output folder must exist")

    ours = bmhstream_program("auto")
    lengths = [10**power for power in range(len(str(options.largest)))]
    cells = [Cell(m, n) for m in options.m for n in lengths]
    try:
        results = time_cells([*chosen_peers(options), ours], cells, options.budget, passes=3)
    except ProgramError as error:
        raise SystemExit(str(error)) from None
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    draw_speed(figure, results, ours.name)
    figure.savefig(options.output / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
