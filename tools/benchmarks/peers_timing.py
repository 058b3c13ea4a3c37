"""Time sketching programs, each in its own process, on the same bags and the same core.

A program stays running and answers requests until its standard input ends:

    request, one line on standard input:    M N COUNT PATH
    answer, one line on standard output:    SECONDS, or `skip` if the cell is beyond it

PATH, the rest of the line, is a file of at least COUNT bags. A bag is N uint64 elements followed by
their N float64 weights, in native byte order. SECONDS is the time that the signatures of size M of
the first COUNT bags took together. Reading the file, and set-up that serves any number of bags, are
left out of it.
"""

import argparse
import importlib.util
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.benchmarks.peers_worker import DATASKETCH_METHODS

MOST_BAGS = 200
FEWEST_BAGS = 2
ELEMENTS_PER_CELL = 6_000_000


class Program(NamedTuple):
    """Programs of one name are settings of one contestant, and the fastest of them counts."""

    name: str
    command: list[str]
    backend: str | None = None


class Cell(NamedTuple):
    m: int
    n: int

    @property
    def bags(self) -> int:
        return max(FEWEST_BAGS, min(MOST_BAGS, ELEMENTS_PER_CELL // self.n))


class Timing(NamedTuple):
    seconds: float  # a signature, averaged over `bags` bags
    bags: int


Results = dict[Cell, dict[str, Timing]]


class ProgramError(Exception):
    """A program did not start, or did not follow the protocol."""


def worker_command(subject: str) -> list[str]:
    return [sys.executable, "-m", "tools.benchmarks.peers_worker", subject]


def bmhstream_program(backend: str) -> Program:
    """Ours. The back end `auto` is the one that a user gets."""
    if backend == "auto":
        return Program("bmhstream", worker_command("bmhstream"))
    return Program(f"bmhstream {backend}", worker_command("bmhstream"), backend)


def add_peer_options(parser: argparse.ArgumentParser, budget: float) -> None:
    parser.add_argument(
        "--peer",
        action="append",
        default=[],
        type=_outside_program,
        metavar="NAME=COMMAND",
        help="a program that follows the protocol in tools/benchmarks/peers_timing.py; "
        "give a name again for another setting, and the fastest in each cell counts",
    )
    parser.add_argument("--no-datasketch", action="store_true", help="leave datasketch out")
    parser.add_argument(
        "--budget",
        type=float,
        default=budget,
        metavar="SECONDS",
        help="roughly the time to spend on timing (default: %(default)s)",
    )


def chosen_peers(options: argparse.Namespace) -> list[Program]:
    if options.no_datasketch:
        return list(options.peer)
    if importlib.util.find_spec("datasketch") is None:
        raise SystemExit("datasketch is not installed: install it, or pass --no-datasketch")
    settings = [Program("datasketch", worker_command(method)) for method in DATASKETCH_METHODS]
    return [*options.peer, *settings]


def _outside_program(text: str) -> Program:
    name, _, command = text.partition("=")
    if not name or not command.strip():
        raise argparse.ArgumentTypeError(f"expected NAME=COMMAND, not {text!r}")
    return Program(name, shlex.split(command))


def random_bag(random: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's input: random 64-bit elements with Exponential(1) weights."""
    return random.integers(2**64, size=n, dtype=np.uint64), random.exponential(size=n)


def time_cells(
    programs: Sequence[Program], cells: Iterable[Cell], budget: float, passes: int
) -> Results:
    """Each contestant's best pass in each cell; one that skips a cell is absent from it."""
    cells = list(cells)
    allowance = budget / (len(cells) * len(programs))
    results = {}
    with ExitStack() as stack:
        stack.enter_context(_one_core())
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "bags"
        running = [stack.enter_context(_Running(program, path)) for program in programs]
        for cell in cells:
            print(f"timing m = {cell.m}, n = {cell.n}", file=sys.stderr)
            _write_bags(path, cell)
            results[cell] = _time_cell(running, cell, allowance, passes)
    return results


def _write_bags(path: Path, cell: Cell) -> None:
    random = np.random.default_rng(cell)
    with path.open("wb") as file:
        for _ in range(cell.bags):
            for column in random_bag(random, cell.n):
                file.write(column.data)


def _time_cell(
    running: Sequence["_Running"], cell: Cell, allowance: float, passes: int
) -> dict[str, Timing]:
    best: dict[str, Timing] = {}

    def record(program: _Running, seconds: float | None, bags: int) -> None:
        if seconds is not None:
            timing = Timing(seconds / bags, bags)
            best[program.name] = min(timing, best.get(program.name, timing))

    plans = {}
    for program in running:
        one_bag = program.seconds(cell, 1)
        if one_bag is None or one_bag > allowance / 2:
            record(program, one_bag, 1)
        else:
            # The first call was cold, so a second one judges what fits.
            plans[program] = _plan(cell, allowance / (program.seconds(cell, 1) or one_bag), passes)
    # The programs take turns, so that a noisy spell hits all of them.
    for turn in range(passes):
        for program, (bags, turns) in plans.items():
            if turn < turns:
                record(program, program.seconds(cell, bags), bags)
    return best


def _plan(cell: Cell, affordable: float, passes: int) -> tuple[int, int]:
    """Share `affordable` signatures out as (bags, passes).

    Passes come first: on a noisy machine, more of them would favour the faster program.
    """
    bags = max(1, min(cell.bags, int(affordable / passes)))
    return bags, min(passes, max(2, int(affordable / bags)))


@contextmanager
def _one_core() -> Iterator[None]:
    """Keep this process, and those that it starts, on one core where the system allows."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


class _Running:
    def __init__(self, program: Program, path: Path) -> None:
        self.name = program.name
        self._path = path
        environment = {key: os.environ[key] for key in os.environ if key != "BMHSTREAM_BACKEND"}
        if program.backend:
            environment["BMHSTREAM_BACKEND"] = program.backend
        try:
            self._process = subprocess.Popen(
                program.command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                env=environment,
            )
        except OSError as error:
            raise ProgramError(f"{self.name} did not start: {error}") from None

    def __enter__(self) -> "_Running":
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._process.terminate()

    def seconds(self, cell: Cell, bags: int) -> float | None:
        assert self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(os.fsencode(f"{cell.m} {cell.n} {bags} {self._path}\n"))
            answer = self._process.stdout.readline().decode(errors="replace")
        except BrokenPipeError:
            answer = ""
        if not answer:
            raise ProgramError(f"{self.name} ended without an answer")
        if answer.strip() == "skip":
            return None
        try:
            if (seconds := float(answer)) > 0:
                return seconds
        except ValueError:
            pass
        raise ProgramError(f"{self.name} answered {answer.strip()!r}, not seconds or 'skip'")
