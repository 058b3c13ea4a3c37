"""Freeze stores in which a release left file positions, together with the files that it read.

    python -m tools.freeze_positions RELEASE PYTHON

PYTHON has that release installed, and `tools.freeze_surface` has been run for it. Each case is a
folder of `positions.tar.xz`:

    case.json   the `options` of `ingest`, its `inputs`, and the `folder` in which it ran
    store/      as the release left it
    in/         the files as they were then
    later/      those of them that go on to grow, as they are afterwards
"""

import gzip
import io
import json
import os
import signal
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path
from shutil import rmtree

import pyarrow.csv
import pyarrow.parquet

from tools.freeze_surface import RELEASES

# Positions hold their files' paths, so the cases run under one that tells nothing of the machine.
ROOT = Path("/tmp/bmhstream-positions")
# A position has a stamp only if its file is 2 seconds old.
_SECONDS_TO_AGE = 2.1
# Runs the command line, and dies once so many transactions are committed; for 0, never. A
# transaction is made to hold 102 keys and not 100,000, so that a small file needs several.
_RUN = """
import os, signal, sys, bmhstream.cli
try:
    import bmhstream.ingest.committer as commits
except ImportError:
    import bmhstream.events.commits as commits  # in 728610b
commits._KEY_BYTES = 64 << 10
left, commit = int(sys.argv.pop(1)), bmhstream.Batch.__exit__
def commit_and_count(*arguments):
    global left
    commit(*arguments)
    left -= 1
    if left == 0:
        os.kill(os.getpid(), signal.SIGKILL)
bmhstream.Batch.__exit__ = commit_and_count
bmhstream.cli.main()
"""

Files = dict[str, str | bytes]


@dataclass
class Case:
    files: Files
    later: Files
    options: str = ""
    inputs: str = "in"
    # The run is killed after this many transactions.
    killed_after: int = 0
    # Files that a run before it, without `--again`, has ingested whole.
    earlier: Files | None = None

    def all_options(self) -> list[str]:
        """A sum store shows every event that is lost or counted twice."""
        return ["--repeats", "sum", "--size", "16", *self.options.split()]


def table(count: int, keys: int = 7, start: int = 0) -> str:
    rows = (f"k{n % keys},e{n % 11},{n % 5 + 1}\n" for n in range(start, start + count))
    return "key,element,weight\n" + "".join(rows)


def timed_table(count: int, keys: int = 7, rows_a_day: int = 10) -> str:
    rows = (
        f"2024-03-{n // rows_a_day + 1:02}T10:00:00Z,k{n % keys},e{n % 11},{n % 5 + 1}\n"
        for n in range(count)
    )
    return "at,key,element,weight\n" + "".join(rows)


def json_lines(count: int) -> str:
    records = ({"user": {"id": n % 7}, "item": f"e{n % 11}", "n": n % 5 + 1} for n in range(count))
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(count: int) -> bytes:
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(io.BytesIO(table(count).encode())), file)
    return file.getvalue()


def prose(number: int, words: int = 12) -> str:
    return " ".join(f"Wörd{(number + n * n) % 13}" for n in range(words))


def documents(count: int, cut: int = 0) -> str:
    """A CSV of documents, without its last `cut` characters."""
    rows = (f"d{n},2024-03-{n // 3 + 1:02},{prose(n)}\n" for n in range(count))
    text = "id,at,text\n" + "".join(rows)
    return text[: len(text) - cut]


def log(now: str | bytes, later: str | bytes, name: str = "log.csv") -> tuple[Files, Files]:
    return {name: now}, {name: later}


def with_tail(text: str, written: str, rest: str) -> tuple[Files, Files]:
    return log(text + written, text + written + rest)


def cases() -> dict[str, Case]:
    growing, timed = log(table(60), table(90)), log(timed_table(60), timed_table(90))
    corpus = log(documents(12), documents(18))
    notes: Files = {f"{n}.txt": prose(n) for n in range(6)}
    more_notes: Files = {"2.txt": prose(2, 20), "6.txt": prose(6)}
    window, skip = "--time at --window 4d", "--rejects rejects.csv"
    scattered = table(600, keys=300)

    def gzipped(count: int) -> bytes:
        return gzip.compress(table(count).encode(), mtime=0)

    def european(count: int) -> bytes:
        rows = table(count).replace(",", ";").replace("\n", "é;1,5\n").replace("\n", "\r\n")
        return ("Title\r\n" + rows.replace("weighté;1,5", "note;weight")).encode("cp1252")

    return {
        "finished": Case(*growing),
        "finished-gzip": Case(*log(gzipped(60), gzipped(90), "log.csv.gz")),
        "finished-json": Case(
            *log(json_lines(60), json_lines(90), "log.jsonl"),
            "--key user.id --element item --weight n",
        ),
        "finished-parquet": Case(*log(parquet(60), parquet(90), "log.parquet")),
        "finished-with-options": Case(
            *log(european(60), european(90)),
            "--encoding cp1252 --delimiter ; --decimal comma --skip-lines 1 --as all",
        ),
        "finished-with-comments": Case(
            *with_tail(table(60), "# closed\n", "k1,e1,5\n"), "--comment # --null NA"
        ),
        "finished-with-bad-rows": Case(
            *with_tail(table(60), "k1,e1,one\nk1,e1,2\nk2,e2,two\n", "k3,e3,three\nk3,e3,3\n"), skip
        ),
        "finished-and-rotated": Case(
            {"log.csv.1": table(60), "log.csv": table(20, start=60)},
            {"log.csv": table(30, start=60)},
            earlier={"log.csv": table(40)},
        ),
        "interrupted": Case(*growing, "--batch-size 25", killed_after=1),
        "interrupted-in-a-commit": Case(*log(scattered, table(700, keys=300)), killed_after=1),
        "interrupted-again": Case(
            *growing, "--batch-size 25 --again", killed_after=1, earlier=growing[0]
        ),
        "interrupted-pipe": Case(*growing, "--batch-size 25", inputs="-", killed_after=1),
        "half-written": Case(*with_tail(table(60), "bob,tea,1", "00\nk1,e1,5\n")),
        "half-written-and-skipped": Case(
            *with_tail(table(60), "bob,te", "a,100\nk1,e1,5\n"), "--on-error skip"
        ),
        "half-written-in-a-commit": Case(
            *with_tail(scattered, "k1,tea,1", "00\nk2,e1,5\n"), killed_after=2
        ),
        "timed": Case(*timed, window),
        "timed-interrupted": Case(*timed, f"{window} --batch-size 25", killed_after=2),
        "timed-interrupted-in-a-commit": Case(
            *log(timed_table(600, 300, 100), timed_table(700, 300, 100)),
            window,
            killed_after=1,
        ),
        "timed-half-written": Case(
            *with_tail(timed_table(60), "2024-03-06,bob,tea,1", "00\n2024-03-07,k1,e1,5\n"), window
        ),
        "timed-with-a-future-row": Case(
            *with_tail(timed_table(60), "2999-01-01,bob,tea,1\n", "2024-03-07,k1,e1,5\n"),
            f"{window} {skip}",
        ),
        "timed-text": Case(*corpus, f"{window} --text-column text --key id"),
        "text-files": Case(notes, more_notes, "--text --shingle 2"),
        "text-files-under-one-key": Case(notes, {"6.txt": prose(6)}, "--text --as all"),
        "text-files-interrupted": Case(notes, more_notes, "--text --batch-size 10", killed_after=1),
        "text-column": Case(*corpus, "--text-column text --key id --characters 4 --fold"),
        "text-column-numbered": Case(*corpus, "--text-column text"),
        "text-column-interrupted": Case(
            *corpus, "--text-column text --key id --batch-size 50", killed_after=1
        ),
        "text-column-half-written": Case(
            *log(documents(12, cut=9), documents(18)), "--text-column text --key id"
        ),
        "tables-named-after-files": Case(*growing, "--key-from-name"),
    }


def write_files(folder: Path, files: Files) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)


def ingest(python: str, folder: Path, inputs: str, options: list[str], killed_after: int) -> None:
    command = [python, "-c", _RUN, str(killed_after), "ingest", "store", inputs, *options]
    piped = (folder / "in" / "log.csv").read_bytes() if inputs == "-" else b""
    done = subprocess.run(command, cwd=folder, input=piped, capture_output=True)
    if done.returncode != (-signal.SIGKILL if killed_after else 0):
        raise RuntimeError(f"{folder.name} ended with {done.returncode}: {done.stderr.decode()}")


def prepare(python: str, folder: Path, case: Case) -> None:
    """Write a case's folder as it is before the run that is frozen."""
    if case.earlier:
        write_files(folder / "in", case.earlier)
        options = [option for option in case.all_options() if option != "--again"]
        ingest(python, folder, case.inputs, options, killed_after=0)
    if "log.csv.1" in case.files:
        (folder / "in" / "log.csv").rename(folder / "in" / "log.csv.1")
    write_files(folder / "in", case.files)
    write_files(folder / "later", case.later)
    described = {"folder": str(folder), "inputs": case.inputs, "options": case.all_options()}
    (folder / "case.json").write_text(json.dumps(described) + "\n")


def packed(root: Path) -> bytes:
    """A tar.xz of what is in a folder, without LMDB's lock files, owners or times."""
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w:xz") as archive:
        for path in sorted(root.rglob("*")):
            if path.is_file() and path.name != "lock.mdb":
                member = tarfile.TarInfo(str(path.relative_to(root)))
                member.size = path.stat().st_size
                archive.addfile(member, io.BytesIO(path.read_bytes()))
    return file.getvalue()


def cases_of(release: str) -> dict[str, Case]:
    """The cases for which a release has the options."""
    surface = json.loads((RELEASES / release / "surface.json").read_text())
    flags = surface["command ingest"]["options"].keys()
    chosen = {}
    for name, case in cases().items():
        if lacking := {word for word in case.all_options() if word.startswith("--")} - flags:
            print(f"{name} is left out: the release has no {', '.join(sorted(lacking))}")
        else:
            chosen[name] = case
    return chosen


def main(release: str, python: str) -> None:
    frozen = RELEASES / release / "positions.tar.xz"
    if frozen.exists():
        sys.exit(f"{frozen} is frozen already")
    chosen = cases_of(release)
    python = os.path.abspath(python)
    ROOT.mkdir()
    try:
        for name, case in chosen.items():
            prepare(python, ROOT / name, case)
        time.sleep(_SECONDS_TO_AGE)
        for name, case in chosen.items():
            ingest(python, ROOT / name, case.inputs, case.all_options(), case.killed_after)
        frozen.write_bytes(packed(ROOT))
    finally:
        rmtree(ROOT)


if __name__ == "__main__":
    main(*sys.argv[1:])
