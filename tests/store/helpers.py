"""Seeded events, and the sketches that a store has to hold after them."""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np

from bmhstream import SketchStore, StreamingSketch

ROOT = Path(__file__).parents[2]


def sketch_of(bag, **params):
    sketch = StreamingSketch(**params)
    sketch.update(bag)
    return sketch


def events(seed, count, keys=30, elements=2000):
    """Keys of very different sizes, with repeated elements and some zero weights."""
    random = np.random.default_rng(seed)
    codes = (keys * random.random(count) ** 4).astype(int)
    weights = random.exponential(size=count) * (random.random(count) > 0.05)
    return [f"k{code}" for code in codes], random.integers(0, elements, count), weights


def expected(*columns, **params):
    sketches = {}
    for keys, elements, weights in columns:
        for key, element, weight in zip(keys, elements, weights, strict=True):
            if key not in sketches:
                sketches[key] = StreamingSketch(**params)
            sketches[key].add(element, weight)
    return sketches


def write(store, *columns):
    for part in columns:
        with store.batch() as batch:
            batch.update(*part)


def make_store(path, *columns, **params):
    with SketchStore(path, **params) as store:
        write(store, *columns)
    return path


def assert_holds(store, sketches):
    assert list(store) == sorted(sketches)
    for key, signature in store.signatures():
        assert np.array_equal(signature, sketches[key].signature()), key
        assert store[key] == sketches[key], key
    assert store.check().keys == len(store) == len(sketches)


def unpack(archive_path, folder, prefix=""):
    """Write the files of a frozen archive whose names start with `prefix` into a folder."""
    with tarfile.open(archive_path) as archive:
        for member in archive:
            if member.name.startswith(prefix):
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / member.name).write_bytes(archive.extractfile(member).read())


def start_python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, **options)


def run_python(code, *arguments):
    with start_python(code, *arguments) as process:
        output, _ = process.communicate(timeout=120)
    assert process.returncode == 0, output
    return output
