"""A stateful property test of a log's life: every event counts once, or the run says why not.

    python -m tools.log_machine --minutes 30 --seed 1

A life is a seeded series of steps: appends that may end mid-row, rotations in every mode of
logrotate, moves, and runs of `ingest`, which may be interrupted or overtaken by the other steps.
Each event has an element of its own, so the totals of a sum store show its fate. Two things must
hold after every run:

- no event weighs more than was written;
- if the run ended well, each whole row of its inputs weighs just what was written.

A run may refuse only for a cause that the life has given. A life that fails is cut down to the
steps that it needs, and printed.
"""

import argparse
import gzip
import json
import os
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, NamedTuple
from unittest.mock import patch

from bmhstream import Batch, InputError, SketchStore, ingest_files
from bmhstream.readers.input_reader import InputReader
from bmhstream.store.database.store_files import holds_store
from bmhstream.store.tables.checkpoint_format import MAX_CHECKPOINTS_PER_NAME

MODES = ("create", "nocreate", "copytruncate", "copy", "renamecopy")
# Logrotate's options for names, with the name of rotated file number N, and with a date.
NAMINGS = {
    "": "app.log.{number}",
    "dateext": "app.log-{date}",
    "extension": "app.{number}.log",
    "dateext extension": "app-{date}.log",
    "addextension": "app.log.{number}.log",
}
_STEPS = {"append": 9, "rotate": 4, "move": 1, "run": 4, "interrupted_run": 3, "overtaken_run": 2}
_STEPS_A_LIFE = 50


class Setup(NamedTuple):
    """What stays the same throughout a life."""

    form: str
    # Each log opens with the same event, as with a line that says that a service has started.
    has_greeting: bool
    has_window: bool
    on_error: str
    modes: list[str]
    naming: str
    compression: str
    olddir: bool
    kept: int
    # How many checkpoints the store keeps under one name. Few lives reach the real limit.
    remembered: int

    @classmethod
    def drawn(cls, chance: Random) -> "Setup":
        setup = cls(
            form=chance.choice(["csv", "csv", "headerless", "json"]),
            has_greeting=chance.random() < 0.2,
            has_window=chance.random() < 0.2,
            on_error=chance.choice(["stop", "skip", "skip"]),
            modes=chance.sample(MODES, chance.choice([1, 1, 1, 2, 5])),
            naming=chance.choice(["", "", *NAMINGS]),
            compression=chance.choice(["", "compress", "delaycompress"]),
            olddir=chance.random() < 0.25,
            kept=chance.choice([2, 4, 30]),
            remembered=chance.choice([2, MAX_CHECKPOINTS_PER_NAME, MAX_CHECKPOINTS_PER_NAME]),
        )
        if setup.needs_its_log:
            return setup._replace(modes=[m for m in setup.modes if m != "nocreate"], olddir=False)
        return setup

    @property
    def needs_its_log(self) -> bool:
        """Whether there are copies, with names that tell so only while the log lies beside them."""
        return "copy" in self.modes and "extension" in self.naming


@dataclass
class Generation:
    """All that was written to the log between two rotations, and what is still to be."""

    text: bytes = b""
    # Each event's element, with the length of the text at which its row is whole.
    row_ends: dict[int, int] = field(default_factory=dict)
    has_copies: bool = False


@dataclass
class LogFile:
    path: Path
    generation: Generation
    length: int = 0
    # Whether ingest could find the file by its inode alone, as it must after the user renames it.
    # That is not so for a copy or a compressed file until it has been ingested.
    is_traceable: bool = True

    @property
    def ends_mid_row(self) -> bool:
        return self.generation.text[self.length - 1 : self.length] not in (b"", b"\n")

    @property
    def ends_in_open_event(self) -> bool:
        """Whether the last row has no line end yet, but reads as an event."""
        row = self.generation.text[: self.length].rpartition(b"\n")[2]
        return row.endswith(b"}") or (row.count(b",") == 3 and row[-1:].isdigit())


class InterruptionError(OSError):
    pass


class Life:
    def __init__(self, folder: Path, setup: Setup, counts: Counter[str]) -> None:
        self.setup, self.counts, self.history = setup, counts, [str(setup)]
        self._folder, self._home = folder, folder / "home"
        self._store, self._logs = self._home / "store", self._home / "logs"
        (self._logs / "old").mkdir(parents=True)
        self._live: LogFile | None = None
        # The file that the writer has open. After a rename it may go on with the old one.
        self._open: LogFile | None = None
        self._rotated: list[LogFile] = []
        self._renamed: list[LogFile] = []
        self._weights: dict[int, int] = {}
        self._greetings = self._rotations = self._clock = 0
        # Whether the last step was a run over all files that ended well.
        self._is_caught_up = False
        self.append(Random(0), rows=0)

    def step(self, name: str, seed: int) -> None:
        self.counts[name] += 1
        getattr(self, name)(Random(seed))

    def append(self, chance: Random, rows: int | None = None) -> None:
        """Write some rows, and maybe stop in the middle of the last."""
        self._is_caught_up = False
        if self._open is not self._live and chance.random() < 0.7:
            self._close()
        if self._open is None:
            self._live = self._open = self._live or LogFile(self._logs / "app.log", Generation())
        file, generation = self._open, self._open.generation
        rows = chance.choice([0, 1, 1, 2, 3, 7, 40]) if rows is None else rows
        least = self._begin(generation, chance) if rows and not generation.text else file.length
        for _ in range(rows):
            self._add_row(generation, chance)
        cut = chance.choice([0, 0, 0, 0, 1, 2, 2, 3, chance.randrange(20)])
        self._write(file, max(len(generation.text) - cut, least))

    def rotate(self, chance: Random) -> None:
        setup, mode = self.setup, chance.choice(self.setup.modes)
        if (live := self._live) is None:
            return
        # A row that two files share could never be read.
        ends_file = mode in ("copytruncate", "renamecopy") or setup.compression == "compress"
        if self._open is not live or (ends_file and mode != "copy"):
            self._close()
        self._is_caught_up = False
        self._rotations += 1
        self.counts[f"rotation by {mode}"] += 1
        self.history.append(f"rotate by {mode}")
        if setup.compression == "delaycompress" and self._rotated:
            self._compress(self._rotated[0])
        for file in self._rotated[setup.kept - 1 :]:
            file.path.unlink()
        del self._rotated[setup.kept - 1 :]
        if "dateext" not in setup.naming:
            for number, file in reversed(list(enumerate(self._rotated, 2))):
                ending = ".gz" * (file.path.suffix == ".gz")
                file.path = file.path.rename(f"{self._rotated_path(number)}{ending}")
        self._rotated.insert(0, self._set_aside(live, mode))
        if setup.compression == "compress":
            self._compress(self._rotated[0])

    def move(self, chance: Random) -> None:
        """Move a file, the store, the logs or all of them, in the ways that the docs allow."""
        kinds = ["a file", "everything", "everything by copying", "the store", "the logs"]
        kind, number = chance.choice(kinds), len(self.history)
        self._close()
        if kind == "a file":
            movable = [
                file
                for file in self._files()
                if file.is_traceable and not file.generation.has_copies
                if file is not self._live or not self.setup.needs_its_log
            ]
            # Under a name of the user's own, a file whose checkpoint was dropped is a new one.
            if movable and self.setup.remembered == MAX_CHECKPOINTS_PER_NAME:
                self._rename(chance.choice(movable), f"saved{number}.txt")
            return
        if kind == "everything by copying" or kind.startswith("the"):
            # These change a file's inode or its route, so it has to be known by the other.
            self.run(chance, everything=True)
            if not self._is_caught_up:
                return
        self.counts[f"move of {kind}"] += 1
        self.history.append(f"move {kind}")
        if kind == "the store":
            self._store = self._store.rename(self._home / f"store{number}")
        elif kind == "the logs":
            self._move_logs(self._logs.rename(self._home / f"logs{number}"))
        else:
            home = self._folder / f"home{number}"
            if kind == "everything":
                self._home.rename(home)
            else:
                shutil.copytree(self._home, home)
                if chance.random() < 0.5:
                    shutil.rmtree(self._home)
            self._home, self._store = home, home / self._store.name
            self._move_logs(home / self._logs.name)
        if kind != "everything" or chance.random() < 0.5:
            self.run(chance, everything=True)

    def run(self, chance: Random, *, everything: bool = False) -> None:
        files = self._files() if everything else self._some_files(chance)
        if self._ingest(files, chance):
            self._require_whole([(file.generation, file.length) for file in files])
            self._is_caught_up = len(files) == len(self._files())
            for file in files:
                file.is_traceable = True

    def interrupted_run(self, chance: Random) -> None:
        """End a run just before or just after one of its transactions."""
        error = chance.choice([InterruptionError, KeyboardInterrupt])

        def interrupt() -> None:
            self.counts["interruptions"] += 1
            self.history.append("  interrupted")
            raise error

        with _at_a_commit(chance.choice([0, 1, 2, 3, chance.randrange(20)]), interrupt):
            self.run(chance)

    def overtaken_run(self, chance: Random) -> None:
        """Let the log grow or rotate in the middle of a run, and maybe a rival run too."""
        steps = chance.choices(["append", "rotate", "run"], k=chance.randint(1, 3))

        def overtake() -> None:
            self.history.append("  meanwhile:")
            for name in steps:
                getattr(self, name)(chance)
            self.counts["overtakings"] += 1
            self.history.append("  and on")

        moment = chance.choice([_at_a_commit, _at_a_block])
        with moment(chance.randrange(4), overtake):
            self._ingest(self._some_files(chance), chance, is_overtaken=True)
        self._is_caught_up = False

    def end(self) -> None:
        """Ingest each file that is left by itself, so that no refusal hides another's loss."""
        self._close()
        for file in self._files():
            if self._ingest([file], Random(0)):
                self._require_whole([(file.generation, file.length)])

    def _begin(self, generation: Generation, chance: Random) -> int:
        """Start a log's text, and return how much of it is written in one piece."""
        if self.setup.form == "csv":
            generation.text = b"at,key,element,weight\n"
        if self.setup.has_greeting:
            self._greetings += 1
            generation.text += self._row("k0", 0, 1)
        if self.setup.has_greeting or self.setup.form == "headerless":
            self._add_row(generation, chance, may_be_bad=False)
        return len(generation.text)

    def _add_row(self, generation: Generation, chance: Random, may_be_bad: bool = True) -> None:
        element, key = len(self._weights) + 1, f"k{chance.randrange(40)}"
        if may_be_bad and self.setup.on_error == "skip" and chance.random() < 0.05:
            self._weights[element] = 0
            generation.text += self._row(key, element, -1)
            return
        self._weights[element] = chance.randrange(1, 1000)
        generation.text += self._row(key, element, self._weights[element])
        generation.row_ends[element] = len(generation.text)

    def _row(self, key: str, element: int, weight: int) -> bytes:
        row = {"at": "2024-03-01", "key": key, "element": element, "weight": weight}
        text = json.dumps(row) if self.setup.form == "json" else ",".join(map(str, row.values()))
        return f"{text}\n".encode()

    def _write(self, file: LogFile, length: int) -> None:
        added = file.generation.text[file.length : length]
        with file.path.open("ab") as stream:
            stream.write(added)
        file.length = length
        self._touch(file.path)
        self.history.append(f"append to {file.path.name}: {added[-70:]!r}")

    def _touch(self, path: Path) -> None:
        """Give each write a time of its own, as the system's clock is too coarse for these."""
        self._clock += 1
        os.utime(path, (self._clock, self._clock))

    def _close(self) -> None:
        """Finish the row that is being written."""
        if (file := self._open) is not None and file.length < len(file.generation.text):
            self._write(file, len(file.generation.text))
            self._is_caught_up = False
        self._open = None

    def _rotated_path(self, number: int) -> Path:
        name = NAMINGS[self.setup.naming].format(number=number, date=20240100 + self._rotations)
        return self._logs / ("old" * self.setup.olddir) / name

    def _set_aside(self, live: LogFile, mode: str) -> LogFile:
        """Make the newest rotated file, and whatever takes the log's place."""
        path, target = live.path, self._rotated_path(1)
        if mode in ("create", "nocreate"):
            old, live.path = live, path.rename(target)
        else:
            shutil.copyfile(path, target)
            self._touch(target)
            old = LogFile(target, live.generation, live.length, is_traceable=False)
        if mode == "copy":
            live.generation.has_copies = True
            return old
        if mode == "renamecopy":
            path.unlink()
        self._live = None if mode == "nocreate" else LogFile(path, Generation())
        if self._live is not None:
            path.write_bytes(b"")
            self._touch(path)
        return old

    def _compress(self, file: LogFile) -> None:
        if file.path.suffix == ".gz":
            return
        packed = Path(f"{file.path}.gz")
        packed.write_bytes(gzip.compress(file.path.read_bytes(), mtime=0))
        shutil.copystat(file.path, packed)
        file.path.unlink()
        file.path, file.is_traceable = packed, False

    def _rename(self, file: LogFile, name: str) -> None:
        self.counts["move of a file"] += 1
        self.history.append(f"rename {file.path.name} to {name}")
        file.path = file.path.rename(self._logs / name)
        self._live = None if file is self._live else self._live
        self._rotated = [other for other in self._rotated if other is not file]
        self._renamed = [*(other for other in self._renamed if other is not file), file]

    def _move_logs(self, logs: Path) -> None:
        for file in self._files():
            file.path = logs / file.path.relative_to(self._logs)
        self._logs = logs

    def _files(self) -> list[LogFile]:
        return [*filter(None, [self._live]), *self._rotated, *self._renamed]

    def _some_files(self, chance: Random) -> list[LogFile]:
        files = self._files()
        return chance.choice(
            [
                files,
                sorted(files, key=lambda file: file.path),
                files[::-1],
                files[:1],
                files[:2],
                self._rotated,
                chance.sample(files, chance.randint(0, len(files))),
            ]
        )

    def _ingest(self, files: list[LogFile], chance: Random, is_overtaken: bool = False) -> bool:
        """Run `ingest`, require that nothing counts twice, and tell whether the run ended well."""
        if not files:
            return False
        setup, paths = self.setup, [file.path for file in files]
        options: dict[str, Any] = {"batch_size": chance.choice([2, 9, 1000, 1000])}
        if setup.has_window:
            options |= {"time": 1 if setup.form == "headerless" else "at", "window": "7d"}
        if setup.form == "headerless":
            options |= {"header": False, "key": 2, "element": 3, "weight": 4}
        # Small limits, so that small files take several blocks, and a commit several transactions.
        limits = {
            "ingest.committer._KEY_BYTES": chance.choice([4 << 10, 64 << 20]),
            "readers.text_encodings.BLOCK_BYTES": chance.choice([256, 1 << 20]),
            "ingest.checkpoints._STAMP_MIN_AGE_NS": chance.choice([0, 2 * 10**9]),
            "ingest.file_ledger.MAX_CHECKPOINTS_PER_NAME": setup.remembered,
        }
        names = " ".join(path.name for path in paths)
        self.history.append(f"ingest {names}; {options['batch_size']}, {list(limits.values())}")
        ended_well = False
        with ExitStack() as patches:
            for name, value in limits.items():
                patches.enter_context(patch(f"bmhstream.{name}", value))
            try:
                ingest_files(
                    self._store,
                    paths,
                    repeats="sum",
                    size=4,
                    on_error="stop" if setup.on_error == "stop" else "skip",
                    on_notice=lambda notice: self.history.append(f"  {notice}"),
                    **options,
                )
                ended_well = True
                self.counts["runs that ended well"] += 1
            except (InterruptionError, KeyboardInterrupt):
                pass
            except (InputError, FileNotFoundError) as error:
                self.history.append(f"  refused: {error}")
                cause = self._cause(str(error), files, is_overtaken)
                self.counts[f"refusals: {cause}"] += 1
        self._require_none_twice()
        return ended_well

    def _cause(self, message: str, files: list[LogFile], is_overtaken: bool) -> str:
        """Name the cause of a refusal, which has to be one that this life has given."""
        setup, has_copies = self.setup, "copy" in self.setup.modes
        ends_mid_row = is_overtaken or any(file.ends_mid_row for file in files)
        # After the greeting, an event that may be half written says nothing of which log this is.
        ends_open = is_overtaken or any(file.ends_in_open_event for file in files)
        may_agree = setup.has_greeting and ends_open
        causes = {
            "no store was created": ("no events yet", is_overtaken or not holds_store(self._store)),
            "Mend it": ("half a row", ends_mid_row and setup.on_error == "stop"),
            "changed while it was being read": ("truncated meanwhile", is_overtaken),
            "No such file": ("removed meanwhile", is_overtaken),
            "may be an earlier copy": ("may be a copy", has_copies or may_agree),
            "copies of one log": ("copies whose log is gone", has_copies),
            "half written there": ("a compressed copy that ends mid-row", has_copies),
            "whose ingest was interrupted": ("a copy of an interrupted log", has_copies),
            "still remembers": ("too old", self._rotations >= setup.remembered),
            "has changed within": ("starts as an unfinished log did", setup.has_greeting),
        }
        for words, (cause, is_given) in causes.items():
            if words in message and is_given:
                return cause
        raise AssertionError(f"refused without a cause: {message}")

    def _totals(self) -> Counter[int]:
        totals: Counter[int] = Counter()
        if holds_store(self._store):
            with SketchStore(self._store, readonly=True) as store:
                for sketch in store.values():
                    held = sketch._snapshot()
                    for element, weight in zip(held.ids.tolist(), held.weights, strict=True):
                        totals[element] += int(weight)
        return totals

    def _require_none_twice(self) -> None:
        for element, total in self._totals().items():
            written = self._weights[element] if element else self._greetings
            assert total <= written, f"element {element} weighs {total}, not {written}"

    def _require_whole(self, read: list[tuple[Generation, int]]) -> None:
        totals = self._totals()
        for generation, length in read:
            for element in (e for e, end in generation.row_ends.items() if end <= length):
                total, written = totals[element], self._weights[element]
                assert total == written, f"element {element} weighs {total}, not {written}"
        begun = {id(generation) for generation, length in read if length}
        least = len(begun) * self.setup.has_greeting
        assert totals[0] >= least, f"{totals[0]} greetings from {least} logs"


@contextmanager
def _at_a_commit(moment: int, action: Callable[[], None]) -> Iterator[None]:
    """Act once: at moment 0 before the first commit, at 1 after it, at 2 before the second."""
    commit, tick = Batch.__exit__, _countdown(moment, action)

    def watched(batch: Batch, *error: Any) -> None:
        tick()
        commit(batch, *error)
        tick()

    with patch.object(Batch, "__exit__", watched):
        yield


@contextmanager
def _at_a_block(moment: int, action: Callable[[], None]) -> Iterator[None]:
    """Act once, when so many blocks of events have been read."""
    blocks, tick = InputReader.blocks, _countdown(moment, action)

    def watched(*arguments: Any) -> Iterator[Any]:
        tick()
        for block in blocks(*arguments):
            yield block
            tick()

    with patch.object(InputReader, "blocks", watched):
        yield


def _countdown(moment: int, action: Callable[[], None]) -> Callable[[], None]:
    left = moment + 1

    def tick() -> None:
        nonlocal left
        left -= 1
        if left == 0:
            action()

    return tick


Steps = list[tuple[str, int]]


def plan(seed: int) -> tuple[Setup, Steps]:
    chance = Random(seed)
    names = chance.choices(list(_STEPS), list(_STEPS.values()), k=_STEPS_A_LIFE)
    return Setup.drawn(chance), [(name, chance.getrandbits(32)) for name in names]


def failure_of(setup: Setup, steps: Steps, counts: Counter[str]) -> str | None:
    """Live through the steps. Returns the history and the error, if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        life = Life(Path(folder).resolve(), setup, counts)
        try:
            for step in steps:
                life.step(*step)
            life.end()
        except Exception:
            return "\n".join([*life.history, traceback.format_exc()]).replace(folder, "")
    return None


def check(seed: int, counts: Counter[str]) -> None:
    """Live one life. If it fails, raise with the history of the fewest steps that still do."""
    setup, steps = plan(seed)
    counts["lives"] += 1
    if (failure := failure_of(setup, steps, counts)) is None:
        return
    for index in reversed(range(len(steps))):
        fewer = steps[:index] + steps[index + 1 :]
        if shorter := failure_of(setup, fewer, Counter()):
            steps, failure = fewer, shorter
    raise AssertionError(f"{failure}\nreplay it: python -m tools.log_machine --life {seed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--life", type=int, help="live only the life of this seed")
    arguments = parser.parse_args()
    chance, counts = Random(arguments.seed), Counter[str]()
    deadline = time.monotonic() + 60 * arguments.minutes
    try:
        if arguments.life is not None:
            check(arguments.life, counts)
        while arguments.life is None and time.monotonic() < deadline:
            check(chance.getrandbits(32), counts)
    except AssertionError as error:
        sys.exit(str(error))
    finally:
        for name, count in sorted(counts.items()):
            print(f"{count:>9,} {name}")


if __name__ == "__main__":
    main()
