"""Runs the examples of a Markdown page as a reader would.

Every `python` and `sh` block of a page runs in order in one empty folder, and the Python blocks
share their variables. `<!-- not run: reason -->` before a block leaves it out, and
`<!-- needs: service -->` leaves it to the tests that start that service.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
SERVICES = ("kafka", "spark")

_FENCED = re.compile(
    r"(?:<!-- (?P<mark>not run|needs): (?P<detail>[^\n]+?) -->\s*)?"
    r"^(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
_END_OF_BLOCK = "\0end of block\0"


class Block(NamedTuple):
    line: int
    language: str
    code: str
    not_run: bool
    needs: str | None


def pages(needs=None):
    """All the pages, or those with an example that needs this service."""
    found = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
    return [page for page in found if not needs or any(b.needs == needs for b in blocks(page))]


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(
            line=text.count("\n", 0, match.start("code")) + 1,
            language=match["language"],
            code=re.sub(f"(?m)^{match['indent']}", "", match["code"]),
            not_run=match["mark"] == "not run",
            needs=match["detail"] if match["mark"] == "needs" else None,
        )
        for match in _FENCED.finditer(text)
    ]


def run_page(page, folder, *, needs=None, replace=None, env=None, timeout=120):
    """Run the plain examples and those that need `needs`; return each one's output by its line.

    `replace` maps text in the examples, such as a broker's address, to what runs in its place.
    """
    chosen = [
        block._replace(code=_replaced(block.code, replace or {}))
        for block in blocks(page)
        if block.language in ("python", "sh") and not block.not_run and block.needs in (None, needs)
    ]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable, "-u", "-P", __file__, str(page)],
        input=json.dumps(chosen),
        cwd=folder,
        env={**os.environ, "PATH": path, **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=timeout,
    )
    *outputs, rest = done.stdout.split(_END_OF_BLOCK)
    if len(outputs) < len(chosen):
        failed = chosen[len(outputs)]
        raise AssertionError(f"{page.name}, line {failed.line}:\n{failed.code}\n{rest}")
    assert done.returncode == 0, rest
    return {block.line: output for block, output in zip(chosen, outputs, strict=True)}


def _replaced(code, replacements):
    for old, new in replacements.items():
        code = code.replace(old, new)
    return code


def _run_blocks(page, chosen):
    variables = {"__name__": "__main__"}
    for block in chosen:
        if block.language == "python":
            exec(compile("\n" * (block.line - 1) + block.code, page, "exec"), variables)
        elif subprocess.run(["bash", "-e", "-o", "pipefail", "-c", block.code]).returncode:
            sys.exit(1)
        print(end=_END_OF_BLOCK)


if __name__ == "__main__":
    _run_blocks(sys.argv[1], [Block(*fields) for fields in json.load(sys.stdin)])
