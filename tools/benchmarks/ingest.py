"""The whole `ingest` process on the grocery file, against a Python loop that only sums it."""

import argparse
import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=5)
    parser.add_argument("--copies", type=int, default=10, help="length of the long file; 0: none")
    arguments = parser.parse_args()
    key, element, weight = GROCERY_COLUMNS
    options = ["--key", key, "--element", element, "--weight", weight, "--repeats", "sum"]
    table = grocery_table()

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
