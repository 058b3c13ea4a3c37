"""The whole `ingest` process on the skewed stream, against sketching its columns in memory."""

import argparse
import itertools
import subprocess
import tempfile
from pathlib import Path

from pyarrow import parquet

from bmhstream import signatures_by_key
from tools.benchmarks.ingest_data import ingest_command
from tools.benchmarks.measure import best_seconds, print_table
from tools.datasets import skewed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=300_000)
    parser.add_argument("--passes", type=int, default=2)
    options = parser.parse_args()
    events = skewed(options.keys)
    with tempfile.TemporaryDirectory() as folder:
        parquet.write_table(events, file := Path(folder, "events.parquet"))
        commands = (
            ingest_command(Path(folder, f"{number}.bmh"), file, "--repeats", "sum")
            for number in itertools.count()
        )
        jobs = {
            "ingest": lambda: subprocess.check_call(next(commands)),
            "memory": lambda: signatures_by_key(*events.columns, repeats="sum", threads=2),
        }
        stored, in_memory = best_seconds(jobs, options.passes).values()
    figures = (f"{figure:.2f}" for figure in (stored, in_memory, stored / in_memory))
    print_table(["ingest (s)", "signatures_by_key (s)", "ratio"], [figures])


if __name__ == "__main__":
    main()
