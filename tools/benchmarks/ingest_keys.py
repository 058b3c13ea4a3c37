"""Time and heap memory of `ingest` at many keys, against a tenth as many (size 256)."""

import argparse
import tempfile
from pathlib import Path

from tools.benchmarks.ingest_data import Usage, ingest_command, keyed_table, usage_of, write_csv
from tools.benchmarks.measure import print_table


def measure(keys: int, events_per_key: int, order: str, repeats: str) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        table = keyed_table(keys, events_per_key, shuffled=order == "shuffled")
        file = write_csv(table, Path(folder, "events.csv"))
        return usage_of(ingest_command(Path(folder, "store.bmh"), file, "--repeats", repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--events-per-key", type=int, default=10)
    parser.add_argument("--repeats", choices=["max", "sum"], default="max")
    orders = ["grouped", "shuffled"]
    parser.add_argument("--orders", nargs="+", choices=orders, default=orders)
    arguments = parser.parse_args()
    counts = (arguments.keys // 10, arguments.keys)

    def row(order: str) -> list[str]:
        few, many = (measure(n, arguments.events_per_key, order, arguments.repeats) for n in counts)
        times = (few.seconds, many.seconds, many.seconds / few.seconds)
        heaps = (few.heap_megabytes, many.heap_megabytes)
        return [order, *(f"{time:.1f}" for time in times), *(f"{heap:.0f}" for heap in heaps)]

    seconds, heaps = ([f"{unit} at {n:,} keys" for n in counts] for unit in ("seconds", "heap MB"))
    print_table(["events", *seconds, "ratio", *heaps], map(row, arguments.orders))


if __name__ == "__main__":
    main()
