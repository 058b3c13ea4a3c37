"""Time a whole `compare` process against `python -c "import numpy"`."""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bmhstream import SketchStore
from tools.benchmarks.measure import best_seconds, print_table

EVENTS_A_KEY = 5


def fill(path: Path, keys: int) -> None:
    random = np.random.default_rng(0)
    with SketchStore(path) as store:
        for numbers in np.array_split(np.arange(keys), keys // 50_000 + 1):
            names = [f"customer-{number}" for number in numbers] * EVENTS_A_KEY
            with store.batch() as batch:
                batch.update(names, random.integers(1000, size=len(names)))


def run(command: list[str], status: int, environment: dict[str, str]) -> None:
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode != status:
        raise SystemExit(f"{command} ended with {done.returncode}: {done.stderr}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--passes", type=int, default=15)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store.bmh")
        fill(store, args.keys)
        # Both sides run from cached bytecode, as installed packages do.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": str(Path(folder, "bytecode"))}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        compare = [sys.executable, "-m", "bmhstream", "compare", str(store), "customer-0"]
        commands = {
            "import numpy": ([sys.executable, "-c", "import numpy"], 0),
            "compare (target 2)": ([*compare, "customer-1"], 0),
            "compare with a mistyped key": ([*compare, f"cstomer-{args.keys // 2}"], 1),
        }
        jobs = {name: partial(run, *command, environment) for name, command in commands.items()}
        seconds = best_seconds(jobs, args.passes + 1)
    print(f"{args.keys:,} keys, size 256\n")
    print_table(
        ["process", "ms", "against import numpy"],
        [[n, f"{s * 1e3:.0f}", f"{s / seconds['import numpy']:.2f}"] for n, s in seconds.items()],
    )


if __name__ == "__main__":
    main()
