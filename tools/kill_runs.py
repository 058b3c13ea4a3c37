"""Kill `ingest`, `merge` and `index` at seeded moments, run them again, and compare the stores.

Run as `python -m tools.kill_runs`. Exits with status 1 if a store differs from an unbroken run's.
"""

import argparse
import gzip
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from bmhstream import SketchStore
from bmhstream.cli import main as command_line
from bmhstream.ingest import committer
from bmhstream.store.database.environment import Environment
from bmhstream.store.database.store_files import holds_store
from bmhstream.store.merging import merge_steps
from bmhstream.store.tables import write_log

_STORE = Path("store")
_SUM = "--repeats sum --size 64"
_KILLS_A_STORE = 3
_FORMAT_1 = Path(__file__).resolve().parents[1] / "tests/data/format1/store-sum.mdb.gz"


class Job(NamedTuple):
    command: str
    start: str | None = None  # the store that it begins with


JOBS = {
    "ingest": Job(f"ingest store few.csv many.csv {_SUM} --batch-size 200"),
    "ingest --text": Job(f"ingest store notes --text {_SUM} --batch-size 50"),
    "ingest --text-column": Job(
        f"ingest store notes.csv --text-column text {_SUM} --batch-size 50"
    ),
    "merge": Job("merge store both east north.export", start="indexed"),
    "ingest --window": Job(
        f"ingest store timed.csv --time time --window 5d --step 1d {_SUM} --batch-size 60"
    ),
    "ingest into format 1": Job("ingest store few.csv many.csv --batch-size 60", start="format1"),
    "index": Job("index store --threshold 0.5", start="indexed"),
}


def run(command: str) -> None:
    with redirect_stderr(StringIO()):
        command_line.main(command.split(), standalone_mode=False)


def prepare(chance: random.Random) -> None:
    """Batches with few keys take one transaction each, and those with many take several."""
    for name in ("few", "many", "east", "west", "north", "indexed"):
        keys = 5 if name == "few" else 200
        rows = (
            f"k{int(keys * chance.random() ** 2)},e{chance.randrange(90)},{chance.random():.6f}\n"
            for _ in range(800)
        )
        Path(f"{name}.csv").write_text("key,element,weight\n" + "".join(rows))
        run(f"ingest {name} {name}.csv {_SUM}")
    events = Path("many.csv").read_text().splitlines()[1:]
    days = (1 + (row + chance.randrange(300)) // 60 for row in range(len(events)))
    timed = (f"{event},2024-03-{day:02}\n" for event, day in zip(events, days, strict=True))
    Path("timed.csv").write_text("key,element,weight,time\n" + "".join(timed))
    Path("format1").mkdir()
    Path("format1/data.mdb").write_bytes(gzip.decompress(_FORMAT_1.read_bytes()))
    notes = [" ".join(f"w{chance.randrange(90)}" for _ in range(12)) for _ in range(40)]
    Path("notes.csv").write_text("\n".join(["text", *notes, ""]))
    Path("notes").mkdir()
    for number, note in enumerate(notes):
        Path(f"notes/{number}.txt").write_text(note)
    for command in (
        "merge both east west",
        "export north north.export",
        "index indexed --threshold 0.9",
    ):
        run(command)


def begin(job: Job) -> None:
    shutil.rmtree(_STORE, ignore_errors=True)
    if job.start:
        shutil.copytree(job.start, _STORE)


def state() -> Any:
    """A sketch's bytes hold all its totals, and `check` compares the index with a new one."""
    if not holds_store(_STORE):
        return None
    with SketchStore(_STORE, readonly=True) as store:
        sketches = {key: sketch.to_bytes() for key, sketch in store.items()}
        # A file has no stamp while it is so new that its times could hide a change.
        checkpoints = {
            name: checkpoint | {"stamp": ""} if name.startswith("ingest:") else checkpoint
            for name, checkpoint in store.positions().items()
        }
        return store.check(), sketches, checkpoints, store.index_threshold


@contextmanager
def before_each_write(action: Callable[[], object]) -> Iterator[None]:
    write = Environment.write

    def announced(*arguments: Any) -> Any:
        action()
        return write(*arguments)

    with patch.object(Environment, "write", announced):
        yield


def run_and_kill(command: str, writes: int, delay: float) -> bool:
    """SIGKILL a fork `delay` seconds after it began so many writes. False if it ended first."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            with before_each_write(lambda: os.write(writer, b".")):
                run(command)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(writer)
    for _ in range(writes):
        os.read(reader, 1)
    time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(reader)
    if status not in (0, -signal.SIGKILL):
        sys.exit(f"`{command}` ended with status {status}")
    return status != 0


def kill_and_resume(job: Job, kills: int, chance: random.Random) -> Counter[str]:
    """How many kills left the store at its start, half way, and at its end."""
    begin(job)
    first, times = state(), list[float]()
    with before_each_write(lambda: times.append(time.monotonic())):
        run(job.command)
    pause = (time.monotonic() - times[0]) / len(times)
    unbroken = state()
    moments: Counter[str] = Counter()
    while moments.total() < kills:
        begin(job)
        # Resumed runs are killed too.
        passed = 0
        for writes in sorted(chance.randint(1, len(times)) for _ in range(_KILLS_A_STORE)):
            delay = chance.uniform(0, min(2, len(times)) * pause)
            if moments.total() < kills and run_and_kill(
                job.command, max(writes - passed, 1), delay
            ):
                left = state()
                moments["start" if left == first else "end" if left == unbroken else "half"] += 1
            passed = writes
        run(job.command)
        if state() != unbroken:
            sys.exit(f"`{job.command}` differs from an unbroken run after kill {moments.total()}")
    return moments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=60, help="in all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    # Room for only 64 keys in a transaction, so that small inputs take many.
    committer._KEY_BYTES //= 1024
    merge_steps.STEP_KEYS = 64
    # Even a short write log is compacted in stages.
    write_log._stage_slots, write_log._STAGED_LOG_RATIO = lambda _: 32, 0
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        prepare(chance)
        for number, (name, job) in enumerate(JOBS.items()):
            moments = kill_and_resume(job, len(range(number, arguments.kills, len(JOBS))), chance)
            print(
                f"{name}: {moments.total()} kills, of which {moments['start']} left the store as "
                f"it was, {moments['half']} part of the way and {moments['end']} complete"
            )
    print("every store was sound after each kill, and ended as the unbroken run's")


if __name__ == "__main__":
    main()
