"""Find the near-duplicates among the modules of Python's standard library."""

import json
import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from bmhstream import shingles

_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idle_test", "__pycache__"}
_LINES_SHOWN = 8


def modules(library: Path) -> dict[str, str]:
    texts = {}
    for folder, subfolders, names in os.walk(library):
        subfolders[:] = set(subfolders) - _LEFT_OUT
        for path in (Path(folder, name) for name in names if name.endswith(".py")):
            texts[path.relative_to(library).as_posix()] = path.read_text("utf-8", "replace")
    return texts


def run(folder: Path, purpose: str, arguments: str) -> None:
    """Run a command as a user would, and show the start of what it prints."""
    print(f"\n# {purpose}\n$ bmhstream {arguments}", flush=True)
    command = [sys.executable, "-m", "bmhstream", *shlex.split(arguments)]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(done.returncode)
    show(done.stdout)


def show(output: str) -> None:
    lines = output.splitlines(keepends=True)
    print("".join(lines[:_LINES_SHOWN]), end="")
    if len(lines) > _LINES_SHOWN:
        print(f"... and {len(lines) - _LINES_SHOWN:,} more")


def main() -> None:
    texts = modules(Path(sysconfig.get_path("stdlib")))
    with tempfile.TemporaryDirectory(prefix="bmhstream-demo-") as name:
        folder = Path(name)
        records = (
            json.dumps({"module": module, "text": texts[module]}) for module in sorted(texts)
        )
        (folder / "lib.jsonl").write_text("\n".join(records) + "\n")
        print(f"lib.jsonl has the {len(texts):,} modules of the standard library, one a record.")
        outputs = "--output unique.jsonl --removed removed.csv"
        run(folder, "Drop the near-duplicates", f"dedup lib.jsonl --key module {outputs}")
        print("$ cat removed.csv")
        show((folder / "removed.csv").read_text())
        columns = "--key module --text-column text"
        run(folder, "Keep a sketch of each module's words", f"ingest lib.bmh lib.jsonl {columns}")
        run(folder, "Rank the modules most like one", "similar lib.bmh gzip.py --top 3")
        run(folder, "Compare two", "compare lib.bmh bz2.py lzma.py")
    a, b = shingles(texts["bz2.py"]), shingles(texts["lzma.py"])
    exact = (a & b).total() / (a | b).total()
    print(f"\nFrom the full word counts, the exact similarity of those two is {exact:.4f}.")


if __name__ == "__main__":
    main()
