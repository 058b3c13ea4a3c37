"""Presses Tab in real shells."""

import os
import pty
import select
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

KEYS = ["ann smith", "https://example.org/a?b=1&c", "o'neil, $(pat)!", "zoe", "zoltan"]
# What is typed before Tab, and the last argument that the command would then get.
PRESSES = {
    "clu": "clusters",
    "pairs shop.bmh --thr": "--threshold",
    "keys shop.bmh --format cs": "csv",
    "keys sho": "shop.bmh",
    "compare shop.bmh zoe an": KEYS[0],
    "show shop.bmh https://ex": KEYS[1],
    "similar shop.bmh o": KEYS[2],
    "delete shop.bmh ann\\ s": KEYS[0],
    "show missing.bmh an": "an",
}
BASH_PRESSES = {
    "keys shop.bmh --format=cs": "--format=csv",
    "show shop.bmh 'ann s": KEYS[0],
    "show shop.bmh 'o": KEYS[2],
    "show shop.bmh \"o'n": KEYS[2],
}
# The function takes the command's place when a line is run; completion still finds the program.
RECORD = 'bmhstream() { printf "%s\\n" "${@: -1}" >> got; }'


@pytest.fixture
def environment(make_store, tmp_path):
    make_store("shop.bmh", {key: {"x": 1} for key in KEYS})
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path, "HOME": str(tmp_path), "TERM": "xterm"}


def installed(shell):
    return shutil.which(shell) or pytest.skip(f"{shell} is not installed")


@pytest.mark.parametrize(
    ("shell", "options", "setup", "presses"),
    [
        ("bash", ["--norc"], ":", PRESSES | BASH_PRESSES),
        ("zsh", ["-f"], "autoload compinit; compinit -u", PRESSES),
    ],
    ids=["bash", "zsh"],
)
@pytest.mark.long
def test_tab_completes(environment, shell, options, setup, presses):
    keyboard, terminal = pty.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    command = [installed(shell), *options, "-i"]
    process = subprocess.Popen(command, env=environment, start_new_session=True, **streams)

    def enter(line):
        """Wait for the next prompt: keys typed ahead would miss the line editor."""
        os.write(keyboard, f"{line}\n".encode())
        screen = b""
        while b"<ready>" not in screen.partition(b"\n")[2]:
            assert select.select([keyboard], [], [], 30)[0], screen
            screen += os.read(keyboard, 4096)
        assert b"Traceback" not in screen

    try:
        source = f'eval "$(_BMHSTREAM_COMPLETE={shell}_source bmhstream)"'
        enter(f"PS1='<re''ady>'; {setup}; {source}; {RECORD}")
        for typed in presses:
            enter(f"bmhstream {typed}\t")
    finally:
        process.kill()
        process.wait()
        os.close(keyboard)
        os.close(terminal)
    assert [line.rstrip("/") for line in Path("got").read_text().splitlines()] == [
        *presses.values()
    ]


def test_fish_offers_the_same(environment):
    script = (
        "_BMHSTREAM_COMPLETE=fish_source bmhstream | source; for a in $argv; complete -C $a; end"
    )
    lines = [f"bmhstream {typed}" for typed in ("clu", "show shop.bmh o", "show shop.bmh zo")]
    offered = subprocess.check_output([installed("fish"), "-c", script, *lines], env=environment)
    words = [line.split("\t")[0] for line in offered.decode().splitlines()]
    assert words == ["clusters", KEYS[2], "zoe", "zoltan"]
