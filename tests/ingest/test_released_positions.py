"""`ingest` goes on from the file positions that a release stored, and counts each event once.

`tools/freeze_positions.py` describes the cases. The right result is that of one unbroken run.
"""

import json
import os
import tarfile
from pathlib import Path
from typing import NamedTuple

import pytest
from xxhash import xxh3_64_hexdigest

from bmhstream import SketchStore
from tests.readers.samples import stored
from tests.store.helpers import unpack
from tools.freeze_surface import RELEASES

# These positions have no route from the store, so they hold only where they were written.
TIED_TO_THEIR_PLACE = ("interrupted-again", "interrupted-pipe")


def frozen_cases():
    for path in sorted(RELEASES.glob("*/positions.tar.xz")):
        with tarfile.open(path) as archive:
            names = sorted({name.partition("/")[0] for name in archive.getnames()})
        yield from ((path, name) for name in names)


CASES = list(frozen_cases())


def each_case(wanted=lambda name: True):
    chosen = [(path, name) for path, name in CASES if wanted(name)]
    ids = [f"{path.parent.name}-{name}" for path, name in chosen]
    return pytest.mark.parametrize(("archive", "name"), chosen, ids=ids)


each_movable_case = each_case(lambda name: name not in TIED_TO_THEIR_PLACE)


class Case(NamedTuple):
    folder: str
    inputs: str
    options: list[str]


@pytest.fixture
def case(archive, name, tmp_path):
    """Unpack the case, which is as if its store and files had moved."""
    unpack(archive, tmp_path, f"{name}/")
    return Case(**json.loads((tmp_path / name / "case.json").read_text()))


@pytest.fixture
def ingest(cli, case, name, monkeypatch):
    monkeypatch.chdir(name)

    def run(store="store"):
        piped = Path("in/log.csv").read_bytes() if case.inputs == "-" else None
        options = [option.replace("rejects.csv", f"{store}.csv") for option in case.options]
        return cli("ingest", store, case.inputs, *options, stdin=piped).stderr

    if Path("rejects.csv").exists():
        Path("rejects.csv").rename("store.csv")
    return run


def digest(*texts):
    return xxh3_64_hexdigest("\0".join(texts).encode())


def as_if_never_moved(case):
    """Give the positions this copy's paths and inodes, as docs/formats.md specifies them."""
    here = os.getcwd()
    places, inodes, rounds = {}, {}, {}
    with SketchStore("store") as store, store.batch() as batch:
        positions = store.positions()
        (prefix,) = {name[: name.index(":", 7) + 1] for name in positions if "ingest:" in name}
        for path in Path("in").iterdir():
            old, new = f"{case.folder}/{path}", f"{here}/{path}"
            places[digest(old)] = digest(new)
            rounds[digest(prefix, old)] = digest(prefix, new)
            for name in {prefix + old, prefix + str(path)} & positions.keys():
                inodes[tuple(positions[name]["inode"])] = [path.stat().st_dev, path.stat().st_ino]

        def replaced(text):
            for old, new in [(case.folder, here), *places.items(), *rounds.items()]:
                text = text.replace(old, new)
            return text

        for name, position in positions.items():
            for checkpoint in [position, *position["earlier"]] if "earlier" in position else ():
                checkpoint |= {
                    key: replaced(checkpoint[key])
                    for key in ("place", "round")
                    if key in checkpoint
                }
                # The process that read a pipe is gone, but another may have its id now.
                checkpoint |= {"inode": inodes.get(tuple(checkpoint["inode"]), []), "process": 0}
            batch.set_position(name, None)
            batch.set_position(replaced(name), position)


def grow():
    for path in Path("later").iterdir():
        Path("in", path.name).write_bytes(path.read_bytes())


def rejected_rows(store):
    path = Path(f"{store}.csv")
    lines = path.read_text().splitlines() if path.exists() else []
    return [line for line in lines if "key,element" not in line]


def assert_equals_an_unbroken_run(ingest):
    ingest("unbroken")
    assert stored("store") == stored("unbroken") != {}
    assert rejected_rows("store") == rejected_rows("unbroken")
    with SketchStore("store") as store:
        store.check()


@each_case()
def test_the_release_left_what_the_case_says(ingest, name):
    with SketchStore("store", readonly=True) as store:
        checkpoints = [
            checkpoint for key, checkpoint in store.positions().items() if key.startswith("ingest:")
        ]
        assert (store.window is not None) == ("timed" in name)
    is_whole = len(checkpoints) == len(list(Path("in").iterdir())) and all(
        m["finished"] for m in checkpoints
    )
    assert is_whole == ("interrupted" not in name and "in-a-commit" not in name)
    assert any(checkpoint["settled"] < checkpoint["events"] for checkpoint in checkpoints) == (
        "in-a-commit" in name
    )


@pytest.mark.parametrize("is_moved", [False, True], ids=["in place", "moved"])
@each_movable_case
def test_the_same_files_count_once(ingest, case, name, is_moved):
    if not is_moved:
        as_if_never_moved(case)
    notices = ingest()
    if "interrupted" not in name and "in-a-commit" not in name:
        assert notices.count("skipped, already ingested") == min(len(os.listdir("in")), 5)
    assert_equals_an_unbroken_run(ingest)


@pytest.mark.parametrize("is_moved", [False, True], ids=["in place", "moved"])
@each_movable_case
def test_files_that_have_grown_add_only_what_is_new(ingest, case, is_moved):
    if not is_moved:
        as_if_never_moved(case)
    grow()
    ingest()
    assert "ingested 0" in ingest()
    assert_equals_an_unbroken_run(ingest)


@each_case(lambda name: name in TIED_TO_THEIR_PLACE)
def test_an_interrupted_pipe_or_round_of_again_resumes(ingest, case):
    as_if_never_moved(case)
    assert "resuming after 25 events" in ingest()
    if "--again" in case.options:
        ingest("unbroken")
    assert_equals_an_unbroken_run(ingest)


@each_case(lambda name: name in ("finished", "interrupted", "timed"))
def test_a_log_that_grew_and_was_renamed_is_known(ingest, case):
    as_if_never_moved(case)
    grow()
    Path("in/log.csv").rename("in/log.csv.1")
    assert "resuming after" in ingest()
    assert_equals_an_unbroken_run(ingest)
