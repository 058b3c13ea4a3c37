"""Readers that may not write `lock.mdb`, and that writers therefore cannot see."""

import errno
import os
import random
from itertools import count

import lmdb
import pytest

from bmhstream import FormatError, SketchStore, StoreError
from bmhstream.store.database import environment, lmdb_snapshot, store_files
from bmhstream.store.database.lmdb_pages import read_header
from tests.store.helpers import assert_holds, events, expected, make_store, write

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
OPTIONS = {"size": 32, "repeats": "sum"}
COLUMNS = events(0, 3000, keys=100)


@pytest.fixture
def unseen(monkeypatch):
    """Opens a store as such a reader, and fails if LMDB then maps it. A forked child may write."""
    process, open_lock_file, open_lmdb = os.getpid(), store_files._open_lock_file, lmdb.Environment

    def refuse(folder):
        if os.getpid() == process:
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_lock_file(folder)

    def open_a_private_file(path, **options):
        assert os.getpid() != process or not os.path.isdir(path)
        return open_lmdb(path, **options)

    def opened(path):
        monkeypatch.setattr(store_files, "_open_lock_file", refuse)
        monkeypatch.setattr(lmdb, "Environment", open_a_private_file)
        return SketchStore(path, readonly=True)

    return opened


def commit_four_times_elsewhere(path):
    if not (child := os.fork()):
        try:
            with SketchStore(path) as store:
                write(store, *[COLUMNS] * 4)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


def test_a_snapshot_reads_what_lmdb_does(tmp_path):
    chance = random.Random(0)
    sizes = [0, 10, 300, 2030, 9000]  # the last two take pages of their own
    items = {chance.randbytes(chance.choice([2, 8, 400])): chance.choice(sizes) for _ in range(900)}
    with lmdb.open(str(tmp_path), max_dbs=2, map_size=2**25, lib_version=0) as env:
        table, _ = env.open_db(b"table"), env.open_db(b"empty")
        with env.begin(write=True, db=table) as transaction:
            for key, size in items.items():
                transaction.put(key, chance.randbytes(size))
        with env.begin(db=table) as theirs, (tmp_path / "data.mdb").open("rb") as file:
            ours = lmdb_snapshot.LmdbSnapshot(
                file.fileno(), read_header(file.fileno(), (b"table",))
            )
            assert theirs.stat(table)["depth"] > 2
            assert ours.stat("table").items() <= theirs.stat(table).items()
            assert list(ours.cursor("table")) == list(theirs.cursor())
            for key in [b"\0", b"\xff" * 9, *items, *(key + b"\0" for key in items)]:
                assert ours.get(key, None, "table") == theirs.get(key)
                first, second = ours.cursor("table"), theirs.cursor()
                assert (first.set_range(key), first.key()) == (second.set_range(key), second.key())
            assert (ours.get(b"a", None, "empty"), list(ours.cursor("empty"))) == (None, [])


def test_with_no_writer_everything_works(tmp_path, path, unseen):
    def answers(store):
        return store.similar("k0", threshold=0.1), list(store.pairs(0.1)), store.neighbors(2)

    with SketchStore(make_store(path, COLUMNS, **OPTIONS)) as store:
        store.build_index(0.1)
        store.backup(tmp_path / "by LMDB")
        wanted = answers(store)
    with unseen(path) as store:
        assert answers(store) == wanted
        store.backup(tmp_path / "backup")
    assert os.listdir(tmp_path / "backup") == ["data.mdb"]
    sizes = {(tmp_path / name / "data.mdb").stat().st_size for name in ("backup", "by LMDB")}
    assert len(sizes) == 1
    with unseen(tmp_path / "backup") as backup:
        assert_holds(backup, expected(COLUMNS, **OPTIONS))


@pytest.mark.long
@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("job", ["backup", "export", "check"])
def test_commits_during_a_read_give_an_error(tmp_path, path, unseen, monkeypatch, job, share):
    """They come after that share of the reads of pages, so a backup's last are in its copying."""
    read, target, overtaken_at = lmdb_snapshot._read, tmp_path / "target", -1

    def read_beside_a_writer(*arguments):
        if next(reads) == overtaken_at:
            commit_four_times_elsewhere(path)
        return read(*arguments)

    def run(*arguments):
        with unseen(path) as store:
            getattr(store, job)(*arguments[: job != "check"])

    make_store(path, COLUMNS, **OPTIONS)
    monkeypatch.setattr(lmdb_snapshot, "_read", read_beside_a_writer)
    reads = count()
    run(tmp_path / "undisturbed")
    overtaken_at, reads = 2 + int(share * (next(reads) - 3)), count()
    with pytest.raises(StoreError, match="a writer that cannot see this reader"):
        run(target)
    assert not target.exists()


def test_damaged_pages_give_a_format_error(tmp_path, path, unseen, monkeypatch):
    with SketchStore(make_store(tmp_path / "sound", events(0, 300), **OPTIONS)) as store:
        store.backup(path)
        wanted = dict(store)
    monkeypatch.setattr(environment, "READER_BUDGET", 0)  # as in a large store
    data, size, refused = (path / "data.mdb").read_bytes(), os.sysconf("SC_PAGESIZE"), 0
    for page in range(2 * size, len(data), size):
        for offset in 0, 10, 13, 17:  # its number, its kind, its count of nodes, a node's place
            damaged = bytearray(data)
            damaged[page + offset] ^= 0x80
            (path / "data.mdb").write_bytes(damaged)
            try:
                with unseen(path) as store:
                    assert dict(store) == wanted
            except FormatError:
                refused += 1
    assert refused > 10
