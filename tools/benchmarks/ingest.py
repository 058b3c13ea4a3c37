"""The whole `ingest` process on the grocery file, against a Python loop that only sums it.

With --bad-rows: against the same file with one bad row in 250, for each kind of bad row.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyarrow as pa

from tools.benchmarks.ingest_data import (
    GROCERY_COLUMNS,
    grocery_table,
    ingest_command,
    usage_of,
    write_csv,
)
from tools.benchmarks.measure import best_seconds, print_table

_SUM_LOOP = """
import csv, sys
from collections import defaultdict

def main():
    totals = defaultdict(lambda: defaultdict(float))
    with open(sys.argv[1], newline="") as file:
        rows = csv.reader(file)
        next(rows)
        for key, element, weight in rows:
            totals[key][element] += float(weight)

main()
"""


# What each kind of bad row has in place of the key, element and weight.
_BAD_ROWS = {
    "empty weight": lambda key, element, weight: (key, element, None),
    "weight n/a": lambda key, element, weight: (key, element, "n/a"),
    "negative weight": lambda key, element, weight: (key, element, -1 - weight),
    "empty key": lambda key, element, weight: (None, element, weight),
    "missing field": lambda key, element, weight: (key, element),
}
_ROWS_PER_BAD_ROW = 250


def _line(row: tuple[object, ...], file_format: str) -> str:
    if file_format == "jsonl":
        return json.dumps(dict(zip(GROCERY_COLUMNS, row, strict=False))) + "\n"
    return ",".join("" if cell is None else str(cell) for cell in row) + "\n"


def time_bad_rows(table: pa.Table, options: list[str], file_format: str, passes: int) -> None:
    """Time the clean file, and one for each kind of bad row, which is skipped."""
    rows = list(zip(*table.to_pydict().values(), strict=True))
    header = ",".join(GROCERY_COLUMNS) + "\n" if file_format == "csv" else ""
    lines = [_line(row, file_format) for row in rows]
    bad = slice(_ROWS_PER_BAD_ROW // 2, None, _ROWS_PER_BAD_ROW)
    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, f"{number}.bmh") for number in itertools.count())

        def ingest(file: Path, *more: str) -> None:
            subprocess.check_call(ingest_command(next(stores), file, *options, *more))

        jobs = {}
        for number, (kind, spoil) in enumerate({"none": lambda *row: row, **_BAD_ROWS}.items()):
            lines[bad] = [_line(spoil(*row), file_format) for row in rows[bad]]
            file = Path(folder, f"{number}.{file_format}")
            file.write_text(header + "".join(lines))
            jobs[kind] = partial(ingest, file, "--on-error", "skip")
        rejects = f"{folder}/rejects"
        jobs["empty weight, with --rejects"] = partial(jobs["empty weight"], "--rejects", rejects)
        seconds = best_seconds(jobs, passes)
    print_table(
        [f"bad rows in {file_format}", "seconds", "over the clean file"],
        ([kind, f"{time:.2f}", f"{time / seconds['none']:.2f}"] for kind, time in seconds.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=5)
    parser.add_argument("--copies", type=int, default=10, help="length of the long file; 0: none")
    parser.add_argument("--bad-rows", choices=["csv", "jsonl"], help="time these instead")
    arguments = parser.parse_args()
    key, element, weight = GROCERY_COLUMNS
    options = ["--key", key, "--element", element, "--weight", weight, "--repeats", "sum"]
    table = grocery_table()
    if arguments.bad_rows:
        time_bad_rows(table, options, arguments.bad_rows, arguments.passes)
        return

    with tempfile.TemporaryDirectory() as folder:
        stores = (Path(folder, f"{number}.bmh") for number in itertools.count())
        file = write_csv(table, Path(folder, "grocery.csv"))
        loop = [sys.executable, "-c", _SUM_LOOP, str(file)]
        seconds = best_seconds(
            {
                "ingest": lambda: subprocess.check_call(
                    ingest_command(next(stores), file, *options)
                ),
                "loop": lambda: subprocess.check_call(loop),
            },
            arguments.passes,
        )
        ratio = seconds["ingest"] / seconds["loop"]
        print_table(
            ["events", "ingest (s)", "Python loop (s)", "ratio"],
            [[f"{len(table):,}", *(f"{s:.2f}" for s in (*seconds.values(), ratio))]],
        )
        if arguments.copies:
            long = write_csv(table, Path(folder, "long.csv"), arguments.copies)
            usages = [usage_of(ingest_command(next(stores), f, *options)) for f in (file, long)]
            print_table(
                ["copies of the file", "seconds", "peak heap (MB)"],
                [
                    [copies, f"{usage.seconds:.2f}", f"{usage.heap_megabytes:.0f}"]
                    for copies, usage in zip((1, arguments.copies), usages, strict=True)
                ],
            )


if __name__ == "__main__":
    main()
