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

from bmhstream import SketchStore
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
_POLL_SECONDS = 0.002


def write_inputs(folder: Path, seed: int) -> list[Path]:
    """Batches with few keys take one transaction each, and those with many take several."""
    generator = random.Random(seed)
    paths = []
    for name, keys, count in (("few.csv", _FEW_KEYS, 3000), ("many.csv", _MANY_KEYS, 3000)):
        rows = (
            f"k{generator.randrange(keys)},e{generator.randrange(40)},{generator.random():.6f}\n"
            for _ in range(count)
        )
        paths.append(folder / name)
        paths[-1].write_text("key,element,weight\n" + "".join(rows))
    return paths


def contents(path: Path) -> dict[str, bytes]:
    """Each sketch's bytes hold its signature and all its totals."""
    with SketchStore(path, readonly=True) as store:
        store.check()
        return {key: sketch.to_bytes() for key, sketch in store.items()}


def run(store: Path, inputs: list[Path], kill_after: float | None = None) -> tuple[bool, float]:
    """Whether the process was killed, and how long it ran. Time counts from the store's birth."""
    command = [sys.executable, "-c", _PROGRAM, "ingest", str(store), *map(str, inputs)]
    with subprocess.Popen([*command, *_OPTIONS]) as process:
        while not store.exists() and process.poll() is None:
            time.sleep(_POLL_SECONDS)
        start = time.monotonic()
        try:
            process.wait(kill_after)
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGKILL)
    if process.returncode not in (0, -signal.SIGKILL):
        raise subprocess.CalledProcessError(process.returncode, command)
    return process.returncode != 0, time.monotonic() - start


def moment_of(path: Path, inputs: int) -> str:
    if not holds_store(path):
        return "before the first commit"
    with SketchStore(path, readonly=True) as store:
        marks = list(store.positions().values())
    if not marks:
        return "before the first commit"
    if any(mark["settled"] < mark["events"] for mark in marks):
        return "between the transactions of a batch"
    if len(marks) == inputs and all(mark["finished"] for mark in marks):
        return "after the last commit"
    return "between batches"


def kill_and_resume(folder: Path, kills: int, seed: int) -> tuple[Counter[str], list[int]]:
    """When the kills came, and the numbers of those after which the store ended wrong."""
    inputs = write_inputs(folder, seed)
    _, seconds = run(folder / "unbroken.bmh", inputs)
    expected = contents(folder / "unbroken.bmh")
    generator = random.Random(seed)
    store = folder / "killed.bmh"
    moments: Counter[str] = Counter()
    wrong = []
    while moments.total() < kills:
        shutil.rmtree(store, ignore_errors=True)
        # Every other resumed run is killed too.
        for _ in range(generator.choice([1, 2])):
            if run(store, inputs, generator.uniform(0, seconds))[0]:
                moments[moment_of(store, len(inputs))] += 1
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
