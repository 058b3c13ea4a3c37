"""Reproduce the paper's table of estimation errors, for the C core and for the baselines.

Each cell has random numbers of its own, so a part of the table equals that part of the whole.
The exit status is 1 if the z-scores of an exact algorithm do not look standard normal.
"""

import argparse
import json
import statistics
import sys
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.benchmarks.measure import print_table
from tools.paper.baselines import BASELINES
from tools.paper.cases import CASES, SIZES
from tools.paper.scores import EXCEPTIONAL, Error, estimation_error, expected_mse, normality
from tools.paper.trials import baseline_estimates, core_estimates, random_elements

# Fixed before the first run, and no option changes it: a chosen seed would prove nothing.
SEED = 2018
GRIDS = ("float32", "binary")
ALGORITHMS = (*GRIDS, *BASELINES)
EXACT = (*GRIDS, "ICWS")

# The sizes at which the paper's table has an exceptional z-score, by case.
PAPER_FAILURES: dict[str, dict[int, Sequence[int]]] = {
    "0-bit": {1: SIZES, 2: SIZES, 3: SIZES, 4: SIZES, 5: (256, 1024, 4096)},
    "CCWS": {1: SIZES, 2: SIZES, 3: SIZES[1:], 4: SIZES, 5: SIZES, 6: SIZES},
    "PCWS": {3: SIZES, 4: SIZES, 5: (4, 64, 256, 1024, 4096), 6: SIZES},
    "I2CWS": {3: SIZES, 4: SIZES, 5: SIZES, 6: SIZES},
}


class Cell(NamedTuple):
    algorithm: str
    case: int
    size: int
    trials: int

    @property
    def fails_in_paper(self) -> bool:
        return self.size in PAPER_FAILURES.get(self.algorithm, {}).get(self.case, ())


Results = dict[Cell, Error]


def measure(cell: Cell) -> Error:
    case = CASES[cell.case]
    random = np.random.default_rng([SEED, zlib.crc32(cell.algorithm.encode()), *cell[1:]])
    if cell.algorithm in GRIDS:
        elements = random_elements(random, cell.trials, case.n)
        estimates = core_estimates(case, elements, random, size=cell.size, grid=cell.algorithm)
    else:
        sampler = BASELINES[cell.algorithm]
        estimates = baseline_estimates(sampler, case, cell.size, cell.trials, random)
    return estimation_error(estimates, case.jaccard, cell.size)


def chosen_cells(options: argparse.Namespace) -> Iterator[Cell]:
    for number in options.cases:
        case = CASES[number]
        for size in options.sizes:
            for algorithm in options.algorithms:
                too_slow = algorithm in BASELINES and size * case.n > options.baseline_limit
                if not too_slow and (algorithm != "binary" or case.is_binary):
                    yield Cell(algorithm, number, size, options.trials)


def measure_all(cells: Sequence[Cell], journal: Path | None) -> Results:
    lines = journal.read_text().splitlines() if journal and journal.exists() else []
    known = {Cell(*cell): Error(*error) for cell, error in map(json.loads, lines)}
    for cell in cells:
        if cell not in known:
            print(f"{cell.algorithm}, case {cell.case}, m = {cell.size}", file=sys.stderr)
            known[cell] = measure(cell)
            if journal:
                with journal.open("a") as file:
                    print(json.dumps([cell, known[cell]]), file=file)
    return {cell: known[cell] for cell in cells}


def print_errors(results: Results) -> None:
    algorithms = [name for name in ALGORITHMS if any(c.algorithm == name for c in results)]
    rows = []
    for number, size, trials in sorted({cell[1:] for cell in results}):
        case = CASES[number]
        row = [f"{number}: {case.title}", f"{case.jaccard:.3g}", size]
        row.append(f"{expected_mse(case.jaccard, size):.2e}")
        for algorithm in algorithms:
            error = results.get(Cell(algorithm, number, size, trials))
            row += [f"{error.mse:.2e}", _shown_score(error.z)] if error else ["-", "-"]
        rows.append(row)
    columns = [title for name in algorithms for title in (f"{name} MSE", "z")]
    print_table(["case", "J", "m", "expected MSE", *columns], rows)


def _shown_score(z: float) -> str:
    return f"**{z:,.1f}**" if abs(z) > EXCEPTIONAL else f"{z:.2f}"


def print_normality(results: Results) -> bool:
    """Say whether each algorithm's z-scores look standard normal; True if the exact ones' do."""
    rows, passed = [], True
    for algorithm in ALGORITHMS:
        if scores := [error.z for cell, error in results.items() if cell.algorithm == algorithm]:
            p_values = normality(scores)
            passed &= p_values.plausible or algorithm not in EXACT
            moments = statistics.mean(scores), statistics.pstdev(scores), max(map(abs, scores))
            numbers = [f"{number:,.2f}" for number in moments] + [f"{p:.3f}" for p in p_values]
            rows.append([algorithm, len(scores), *numbers, "yes" if p_values.plausible else "NO"])
    header = ["algorithm", "cells", "mean z", "deviation", "largest", "p shape", "p spread"]
    print_table([*header, "p largest", "standard normal"], rows)
    return passed


def print_agreement(results: Results) -> None:
    rows = []
    for algorithm in PAPER_FAILURES:
        cells = [cell for cell in results if cell.algorithm == algorithm and cell.size in SIZES]
        here = {cell for cell in cells if abs(results[cell].z) > EXCEPTIONAL}
        paper = {cell for cell in cells if cell.fails_in_paper}
        differing = [f"case {cell.case}, m = {cell.size}" for cell in sorted(here ^ paper)]
        if cells:
            rows.append([algorithm, len(here), len(paper), "; ".join(differing) or "none"])
    if rows:
        print_table(["algorithm", "cells failed", "in the paper", "cells that differ"], rows)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--cases", nargs="+", type=int, choices=CASES, default=list(CASES))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES, metavar="M")
    parser.add_argument("--trials", type=int, default=10_000, help="default: %(default)s")
    parser.add_argument(
        "--baseline-limit",
        type=int,
        default=8192,
        metavar="MN",
        help="run the baselines where m times n is at most this (default: %(default)s)",
    )
    parser.add_argument(
        "--journal",
        type=Path,
        metavar="FILE",
        help="add each finished cell to this file, and take from it those that it already has",
    )
    options = parser.parse_args(arguments)
    if options.trials < 1 or min(options.sizes) < 2:
        parser.error("--trials must be at least 1, and each of --sizes at least 2")
    cells = list(chosen_cells(options))
    if not cells:
        parser.error("these options leave no cell of the table")

    results = measure_all(cells, options.journal)
    print_errors(results)
    passed = print_normality(results)
    print_agreement(results)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
