"""A year of grocery purchases, committed day by day, with a 28-day window and without.

    python -m tools.benchmarks.windows

Targets: the window takes at most 3 times the time, and its file after the year is at most 1.5 times
its size after two months.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bmhstream import SketchStore
from tools.benchmarks.measure import best_seconds, print_table
from tools.datasets import grocery

TWO_MONTHS = 59


def daily_events() -> list[list[Any]]:
    table = grocery(timed=True).sort_by("time")
    columns = [column.to_numpy() for column in table.columns]
    days = columns[-1].astype("datetime64[D]")
    cuts = np.flatnonzero(days[1:] != days[:-1]) + 1
    return [list(day) for day in zip(*(np.split(column, cuts) for column in columns), strict=True)]


def commit_each(days: list[list[Any]], repeats: str, window: str | None, sizes: list[int]) -> None:
    """Leaves the file's size after each day in `sizes`."""
    sizes.clear()
    with (
        tempfile.TemporaryDirectory() as folder,
        SketchStore(Path(folder) / "year.bmh", repeats=repeats, window=window) as store,
    ):
        for *events, times in days:
            with store.batch() as batch:
                batch.update(*events, times=times if window else None)
            sizes.append((store.path / "data.mdb").stat().st_size)


def measured(days: list[list[Any]], repeats: str, passes: int) -> list[str]:
    plain: list[int] = []
    windowed: list[int] = []
    jobs = {
        "plain": partial(commit_each, days, repeats, None, plain),
        "windowed": partial(commit_each, days, repeats, "28d", windowed),
    }
    without, within = best_seconds(jobs, passes).values()
    early, late = windowed[TWO_MONTHS - 1], windowed[-1]
    return [
        repeats,
        f"{without:.1f} s",
        f"{within:.1f} s ({within / without:.2f} times)",
        f"{plain[-1] / 1e6:.1f} MB",
        f"{early / 1e6:.1f} MB",
        f"{late / 1e6:.1f} MB ({late / early:.2f} times)",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=2)
    parser.add_argument("--repeats", nargs="+", choices=["max", "sum"], default=["max", "sum"])
    options = parser.parse_args()
    days = daily_events()
    header = ["repeats", "No window", "28-day window", "File, no window"]
    header += ["File with the window, after two months", "and after the year"]
    print_table(header, [measured(days, rule, options.passes) for rule in options.repeats])


if __name__ == "__main__":
    main()
