"""Sketches on another processor, and on a system without POSIX."""

import contextlib
import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xxhash

from bmhstream import StreamingSketch
from bmhstream.params import checked_params, grid_range

ROOT = Path(__file__).parents[2]
VECTORS = json.loads((ROOT / "tests" / "data" / "format1" / "vectors.json").read_text())
COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"

WITHOUT_POSIX = """
import os, sys
sys.modules.update(dict.fromkeys(["resource", "fcntl", "termios", "pwd", "grp", "lmdb"]))
del os.fork, os.register_at_fork, os.sched_getaffinity, os.pread, os.posix_fallocate
import bmhstream
sketch = bmhstream.StreamingSketch()
sketch.update({"tea": 2})
rows = bmhstream.signatures_by_key(["ann"], ["tea"], [2], threads=2)[1]
assert (rows[0] == sketch.signature()).all()
print(sketch.bbit(8).jaccard(bmhstream.StreamingSketch.from_bytes(sketch.to_bytes()).bbit(8)))
"""


def test_sketches_need_no_posix():
    assert subprocess.check_output([sys.executable, "-c", WITHOUT_POSIX], text=True) == "1.0\n"


@pytest.fixture(scope="module")
def on_aarch64(tmp_path_factory):
    if not (shutil.which(COMPILER) and shutil.which(EMULATOR)):
        pytest.skip("needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user")
    program = tmp_path_factory.mktemp("aarch64") / "signatures"
    with contextlib.chdir(ROOT):
        flags = runpy.run_path("csrc/python/cffi_build.py")["FLAGS"]
        sources = ["tests/core/signatures.c", *Path("csrc").glob("*.c")]
        build = [COMPILER, *flags, "-static", "-Icsrc", *sources, "-lm", "-o", program]
        subprocess.run(build, check=True)

    def signature(parameters, events):
        size, seed, repeats, grid = checked_params(**parameters)
        head = [seed, size, int(repeats == "sum"), *map(float.hex, grid_range(grid))]
        lines = [" ".join(map(str, head)), *(f"{float(w).hex()} {text}" for text, w in events), ""]
        return subprocess.check_output([EMULATOR, program], input="\n".join(lines).encode())

    return signature


@pytest.mark.aarch64
@pytest.mark.parametrize("vector", VECTORS, ids=lambda vector: vector["name"])
def test_frozen_vectors_on_aarch64(on_aarch64, vector):
    signature = on_aarch64(vector["parameters"], vector["events"])
    assert xxhash.xxh64_hexdigest(signature) == vector["xxh64"]


@pytest.mark.aarch64
def test_a_long_stream_on_aarch64(on_aarch64):
    weights = np.random.default_rng(0).lognormal(sigma=3, size=20_000)
    events = [(f"item {i % 9000}", weight) for i, weight in enumerate(weights)]
    sketch = StreamingSketch(repeats="sum")
    sketch.update(*zip(*events, strict=True))
    assert on_aarch64({"repeats": "sum"}, events) == sketch.signature().astype("<f8").tobytes()
