"""Find the near-duplicates among the modules of Python's standard library, by word counts."""

import csv
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from pathlib import Path

_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idle_test", "__pycache__"}
_LINES_SHOWN = 12


def word_counts(library: Path) -> dict[str, Counter[str]]:
    counts = {}
    for folder, subfolders, names in os.walk(library):
        subfolders[:] = set(subfolders) - _LEFT_OUT
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            words = re.findall(r"\w+", path.read_text(encoding="utf-8", errors="replace"))
            if words:
                counts[path.relative_to(library).as_posix()] = Counter(words)
    return counts


def write_events(path: Path, counts: dict[str, Counter[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["module", "word", "count"])
        for module, words in sorted(counts.items()):
            writer.writerows((module, word, count) for word, count in words.items())


def run(folder: Path, purpose: str, arguments: str) -> None:
    """Run a command as a user would, and show the start of what it prints."""
    print(f"\n# {purpose}\n$ bmhstream {arguments}", flush=True)
    command = [sys.executable, "-m", "bmhstream", *shlex.split(arguments)]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(done.returncode)
    lines = done.stdout.splitlines(keepends=True)
    print("".join(lines[:_LINES_SHOWN]), end="")
    if len(lines) > _LINES_SHOWN:
        print(f"... and {len(lines) - _LINES_SHOWN:,} more")


def main() -> None:
    counts = word_counts(Path(sysconfig.get_path("stdlib")))
    print(f"Counted the words of {len(counts):,} standard library modules into words.csv.")
    with tempfile.TemporaryDirectory(prefix="bmhstream-demo-") as name:
        folder = Path(name)
        write_events(folder / "words.csv", counts)
        columns = "--key module --element word --weight count"
        run(folder, "Sketch each module", f"ingest lib.bmh words.csv {columns} --repeats sum")
        run(folder, "Find near-duplicates", "pairs lib.bmh --threshold 0.95")
        run(folder, "Group them, with one module to keep", "clusters lib.bmh --threshold 0.95")
        run(folder, "Rank the modules most like one", "similar lib.bmh gzip.py --top 3")
        run(folder, "Compare two", "compare lib.bmh bz2.py lzma.py")
    a, b = counts["bz2.py"], counts["lzma.py"]
    exact = (a & b).total() / (a | b).total()
    print(f"\nFrom the full word counts, the exact similarity of those two is {exact:.4f}.")


if __name__ == "__main__":
    main()
