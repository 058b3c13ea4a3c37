"""Whole `ingest` processes on a corpus: a file a document, against one file of records."""

import argparse
import itertools
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from tools.benchmarks.ingest_data import ingest_command
from tools.benchmarks.measure import best_seconds, print_table
from tools.corpus import write_files, write_records


def measure(corpus: Path, scratch: Path, passes: int) -> dict[str, float]:
    """The best times into a new store, and of running each command again."""
    inputs = {
        "column": (corpus / "corpus.jsonl", "--text-column", "text", "--key", "id"),
        "files": (corpus / "files", "--text"),
    }

    def ingest(kind: str) -> None:
        subprocess.check_call(ingest_command(scratch / kind, *inputs[kind], "--shingle", "3"))

    best: dict[str, float] = {}
    for _, kind in itertools.product(range(passes), inputs):
        for name in (kind, f"{kind} again"):
            seconds = best_seconds({name: partial(ingest, kind)}, 1)[name]
            best[name] = min(best.get(name, seconds), seconds)
        shutil.rmtree(scratch / kind)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--documents", type=int, default=30_000)
    parser.add_argument("--passes", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the corpus between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        corpus = (arguments.keep or Path(scratch)) / str(arguments.documents)
        if not corpus.exists():
            write_files(corpus / "files", arguments.documents)
            write_records(corpus / "corpus.jsonl", arguments.documents)
        best = measure(corpus, Path(scratch), arguments.passes)
    rows = [
        [name, *(f"{s:.2f}" for s in (column, files, files / column)), target]
        for name, column, files, target in [
            ("into a new store", best["column"], best["files"], "at most 3"),
            ("again, with nothing new", best["column again"], best["files again"], ""),
        ]
    ]
    header = [f"{arguments.documents:,} documents", "--text-column (s)", "--text (s)"]
    print_table([*header, "ratio", "target"], rows)


if __name__ == "__main__":
    main()
