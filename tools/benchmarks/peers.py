"""Time a new sketch, `update` from numpy arrays and `signature()` beside other weighted MinHashes.

    python -m tools.benchmarks.peers --peer 'TreeMinHash=./tree' --peer 'BagMinHash 2=./bag 2'

Every contestant takes the same bags in the same order; one too slow for its share of the budget
stops early, and its time is marked with *.
"""

import argparse
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tools.benchmarks.measure import print_table
from tools.benchmarks.peers_timing import (
    Cell,
    ProgramError,
    Results,
    Timing,
    add_peer_options,
    bmhstream_program,
    chosen_peers,
    time_cells,
)


class Target(NamedTuple):
    backend: str
    peer: str | None  # None for the fastest in the cell
    speedup: Callable[[Cell], float]

    @property
    def title(self) -> str:
        return f"{bmhstream_program(self.backend).name} against {self.peer or 'the fastest peer'}"


TARGETS = (
    Target("auto", None, lambda cell: 5 if cell.n >= 10**6 else 2),
    Target("auto", "BagMinHash 2", lambda cell: 30),
    Target("avx2", None, lambda cell: 1),
    Target("portable", "BagMinHash 2", lambda cell: 10),
)


def speedup(target: Target, timings: dict[str, Timing], peers: Sequence[str]) -> float | None:
    """How many times faster we are, or None if either side was not timed."""
    ours = timings.get(bmhstream_program(target.backend).name)
    rivals = [target.peer] if target.peer else peers
    theirs = [timings[name].seconds for name in rivals if name in timings]
    return min(theirs) / ours.seconds if ours and theirs else None


def time_rows(results: Results, names: Sequence[str]) -> Iterator[list[object]]:
    def shown(cell: Cell, timing: Timing | None) -> str:
        if timing is None:
            return "-"
        microseconds = timing.seconds * 1e6
        mark = "*" if timing.bags < cell.bags else ""
        return f"{microseconds:,.{int(microseconds < 100)}f}{mark}"

    for cell, timings in results.items():
        yield [cell.m, f"{cell.n:,}", cell.bags, *(shown(cell, timings.get(n)) for n in names)]


def speedup_rows(results: Results, peers: Sequence[str]) -> Iterator[list[object]]:
    def shown(cell: Cell, target: Target) -> str:
        reached, wanted = speedup(target, results[cell], peers), target.speedup(cell)
        if reached is None:
            return "-"
        return f"{reached:.1f}" + (f" (MISSED {wanted})" if reached < wanted else "")

    for cell in results:
        yield [cell.m, f"{cell.n:,}", *(shown(cell, target) for target in TARGETS)]


def as_records(results: Results) -> list[dict[str, object]]:
    return [
        {**cell._asdict(), "name": name, **timing._asdict()}
        for cell, timings in results.items()
        for name, timing in timings.items()
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("-m", type=int, nargs="+", default=[256, 1024, 4096], help="sizes")
    parser.add_argument("-n", type=int, nargs="+", default=[1, 100, 10**4, 10**6], help="elements")
    parser.add_argument(
        "--backends",
        nargs="*",
        choices=["auto", "avx512", "avx2", "portable"],
        default=["auto", "avx2", "portable"],
        help="auto is the one chosen at import (default: auto avx2 portable)",
    )
    parser.add_argument("--passes", type=int, default=4, help="at most (default: %(default)s)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the times there too")
    add_peer_options(parser, budget=240)
    options = parser.parse_args(arguments)

    peers = chosen_peers(options)
    programs = [*peers, *map(bmhstream_program, options.backends)]
    if not programs or min(*options.m, *options.n, options.passes) < 1:
        parser.error("give something to time, and a positive m, n and number of passes")
    cells = [Cell(m, n) for m in options.m for n in options.n]
    try:
        results = time_cells(programs, cells, options.budget, options.passes)
    except ProgramError as error:
        raise SystemExit(str(error)) from None

    names = list(dict.fromkeys(program.name for program in programs))
    print("Microseconds a signature (* on fewer bags, - beyond that program):\n")
    print_table(["m", "n", "bags", *names], time_rows(results, names))
    if peers and options.backends:
        print("Times faster:\n")
        titles = [target.title for target in TARGETS]
        print_table(["m", "n", *titles], speedup_rows(results, [peer.name for peer in peers]))
    if options.json:
        options.json.write_text(json.dumps(as_records(results), indent=1) + "\n")


if __name__ == "__main__":
    main()
