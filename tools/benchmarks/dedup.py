"""`dedup` as a whole process: beside other libraries, and as the corpus grows."""

import argparse
import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bmhstream import shingles
from tools import corpus
from tools.benchmarks.dedup_peers import PEERS, THRESHOLD
from tools.benchmarks.measure import best_seconds, print_table

_SAMPLE = 10_000


def command(tool: str, records: Path) -> list[str]:
    output, removed = (str(records.with_name(f"{tool}.{end}")) for end in ("jsonl", "csv"))
    if tool in PEERS:
        arguments = ["tools.benchmarks.dedup_peers", tool, str(records), output, removed]
    else:
        arguments = ["bmhstream", "dedup", str(records), "-q", "--key", "id"]
        arguments += ["--output", output, "--removed", removed]
    return [sys.executable, "-m", *arguments]


def corpus_file(folder: Path, count: int) -> Path:
    path = folder / f"corpus-{count}.jsonl"
    return path if path.exists() else corpus.write_records(path, count)


def similarity(a: Counter[str], b: Counter[str]) -> float:
    return (a & b).total() / (a | b).total() if a and b else 0.0


def exact_drops(bags: list[Counter[str]]) -> Iterator[int]:
    """Compares each document with every kept one that has a shingle of its."""
    holders: dict[str, list[tuple[int, int]]] = defaultdict(list)
    totals = [bag.total() for bag in bags]
    for number, bag in enumerate(bags):
        shared: dict[int, int] = defaultdict(int)
        for shingle, count in bag.items():
            for other, other_count in holders[shingle]:
                shared[other] += min(count, other_count)
        if any(
            n / (totals[number] + totals[other] - n) >= THRESHOLD for other, n in shared.items()
        ):
            yield number
        else:
            for shingle, count in bag.items():
                holders[shingle].append((number, count))


def beside_peers(folder: Path, count: int, passes: int) -> None:
    """The sample is the start of the corpus, whose fate does not depend on the rest."""
    records, tools = corpus_file(folder, count), ["bmhstream", *PEERS]
    jobs = {tool: partial(subprocess.check_call, command(tool, records)) for tool in tools}
    seconds = best_seconds(jobs, passes)
    bags = [shingles(t, shingle=3, fold=True) for t in corpus.documents(min(count, _SAMPLE))]
    expected, rows = set(exact_drops(bags)), []
    for tool in tools:
        with (folder / f"{tool}.csv").open() as file:
            pairs = ((row["key"], row["kept"]) for row in csv.DictReader(file))
            kept_for = {int(a.removeprefix("doc")): int(b.removeprefix("doc")) for a, b in pairs}
        drops = [number for number in kept_for if number < len(bags)]
        right = sum(
            kept_for[n] not in kept_for and similarity(bags[n], bags[kept_for[n]]) >= THRESHOLD
            for n in drops
        )
        times = f"{seconds[tool]:.2f}", f"{seconds[tool] / seconds['bmhstream']:.1f}"
        shares = right / len(drops), len(expected.intersection(drops)) / len(expected)
        rows.append([tool, *times, f"{len(kept_for):,}", *(f"{share:.1%}" for share in shares)])
    print(f"The exact rule drops {len(expected):,} of the first {len(bags):,} documents.\n")
    print_table(["Tool", "Seconds", "Times ours", "Dropped", "Precision", "Recall"], rows)


def largest_heap(arguments: list[str]) -> int:
    """The most resident bytes that no file backs, looked at every 5 ms. Needs Linux."""
    most = 0
    with subprocess.Popen(arguments) as process:
        while process.poll() is None:
            found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            most = max(most, 1024 * int(found[1]) if found else 0)
            time.sleep(0.005)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return most


def boilerplate_file(folder: Path, count: int) -> Path:
    """Any two texts have a similarity of about 0.67, so none is dropped."""
    path, shared = folder / f"boilerplate-{count}.jsonl", " ".join(f"w{n}" for n in range(42))
    with path.open("w") as file:
        for number in range(count):
            text = shared + "".join(f" u{number}x{n}" for n in range(10))
            print(json.dumps({"id": number, "text": text}), file=file)
    return path


def growth(folder: Path, count: int, passes: int) -> None:
    rows = []
    for name, make in {"Python source": corpus_file, "boilerplate": boilerplate_file}.items():
        commands = {f"{n:,}": command("bmhstream", make(folder, n)) for n in (count, 10 * count)}
        jobs = {size: partial(subprocess.check_call, words) for size, words in commands.items()}
        small, large = best_seconds(jobs, passes).values()
        least, most = map(largest_heap, commands.values())
        heaps = f"{least / 1e6:.0f}", f"{most / 1e6:.0f}", f"{(most - least) / (9 * count):.0f}"
        rows.append([name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", *heaps])
    sizes = [f"{unit} for {size}" for unit in ("Seconds", "Heap MB") for size in commands]
    print_table(["Texts", *sizes[:2], "Ratio", *sizes[2:], "Bytes a further document"], rows)


def main() -> None:
    parts = {"peers": beside_peers, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--documents", type=int, default=30_000)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the corpora here for another run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in [options.only] if options.only else parts:
            parts[name](options.folder or Path(scratch), options.documents, options.passes)


if __name__ == "__main__":
    main()
