"""Kill `ingest` at seeded moments, run it again, and require the store of an unbroken run.

Run as `python -m tools.kill_ingest`. Exits with status 1 if any store differs.
"""

import argparse
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from bmhstream import SketchStore
from bmhstream.events.spool import BUCKETS
from bmhstream.store.files import holds_store

# The command with room for only 64 keys in a transaction, so that small inputs take many.
_PROGRAM = """
from bmhstream.cli import main
from bmhstream.events import commits
commits._KEY_BYTES //= 1024
main()
"""
_OPTIONS = ["--repeats", "sum", "--size", "64", "--batch-size", "200", "--quiet"]
_FEW_KEYS, _MANY_KEYS = 5, 300
_EVENTS_A_FILE = 3000
_KILLS_A_STORE = 3
_POLL_SECONDS = 0.005
_LONGEST_DELAY_SECONDS = 0.02


class KillPoint(NamedTuple):
    """So many seconds after more than this share of the events is committed."""

    share: float
    delay: float


def write_inputs(folder: Path, seed: int) -> list[Path]:
    """Batches with few keys take one transaction each, and those with many take several."""
    generator = random.Random(seed)
    paths = []
    for name, keys in (("few.csv", _FEW_KEYS), ("many.csv", _MANY_KEYS)):
        rows = (
            f"k{generator.randrange(keys)},e{generator.randrange(40)},{generator.random():.6f}\n"
            for _ in range(_EVENTS_A_FILE)
        )
        paths.append(folder / name)
        paths[-1].write_text("key,element,weight\n" + "".join(rows))
    return paths


def contents(path: Path) -> dict[str, bytes]:
    """Each sketch's bytes hold its signature and all its totals."""
    with SketchStore(path, readonly=True) as store:
        store.check()
        return {key: sketch.to_bytes() for key, sketch in store.items()}


def marks_of(path: Path) -> list[dict[str, Any]]:
    if not holds_store(path):
        return []
    with SketchStore(path, readonly=True) as store:
        return list(store.positions().values())


def share_committed(path: Path) -> float:
    events = sum(
        mark["settled"] + (mark["events"] - mark["settled"]) * mark["buckets"] / BUCKETS
        for mark in marks_of(path)
    )
    return events / (2 * _EVENTS_A_FILE)


def run(store: Path, inputs: list[Path], kill: KillPoint | None = None) -> None:
    command = [sys.executable, "-c", _PROGRAM, "ingest", str(store), *map(str, inputs), *_OPTIONS]
    with subprocess.Popen(command) as process:
        if kill is not None:
            while process.poll() is None and share_committed(store) <= kill.share:
                time.sleep(_POLL_SECONDS)
            time.sleep(kill.delay)
            process.kill()
    if process.returncode not in (0, -signal.SIGKILL):
        raise subprocess.CalledProcessError(process.returncode, command)


def kill_and_resume(folder: Path, kills: int, seed: int) -> tuple[Counter[str], list[int]]:
    """When the kills came, and the numbers of those after which the store ended wrong."""
    inputs = write_inputs(folder, seed)
    run(folder / "unbroken.bmh", inputs)
    expected = contents(folder / "unbroken.bmh")
    generator = random.Random(seed)
    store = folder / "killed.bmh"
    moments: Counter[str] = Counter()
    wrong = []
    while moments.total() < kills:
        shutil.rmtree(store, ignore_errors=True)
        # Resumed runs are killed too.
        for share in sorted(generator.uniform(0, 0.9) for _ in range(_KILLS_A_STORE)):
            share = max(share, share_committed(store))
            run(store, inputs, KillPoint(share, generator.uniform(0, _LONGEST_DELAY_SECONDS)))
            # A kill that came after the last commit does not count.
            if share_committed(store) < 1:
                cut = any(mark["settled"] < mark["events"] for mark in marks_of(store))
                moments["within a batch of several transactions" if cut else "after a batch"] += 1
        run(store, inputs)
        if contents(store) != expected:
            wrong.append(moments.total())
    return moments, wrong


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        moments, wrong = kill_and_resume(Path(folder), arguments.kills, arguments.seed)
    for moment, count in moments.most_common():
        print(f"{count} killed {moment}")
    if wrong:
        sys.exit(f"the store differs from the unbroken run's after kills {wrong}")
    print("every store ended as the unbroken run's")


if __name__ == "__main__":
    main()
