"""Whatever else opens a store's files, and whoever does, its locks hold."""

import errno
import hashlib
import os
import shutil
import sys
import tempfile
import threading
import traceback
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

from bmhstream import SketchStore, StoreError
from bmhstream.store.database import store_files
from tests.store.helpers import make_store, run_python, sketch_of, start_python, write

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs locks owned by a descriptor")
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
OWNER, STRANGER = 54321, 54322

# What LMDB itself concludes in another process, such as one of an earlier release.
PLAIN_LMDB = """
import fcntl, sys, lmdb
with open(sys.argv[1] + "/lock.mdb", "r+b") as file:
    try:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
        print("unused")
    except OSError:
        print("in use")
env = lmdb.open(sys.argv[1])
print(env.reader_check(), "dead,", len(env.readers().splitlines()) - 1, "alive")
"""

COUNTER = """
import sys
from bmhstream import SketchStore
from tests.store.helpers import write
print("ready", flush=True)
for _ in range(60):
    with SketchStore(sys.argv[1]) as store:
        write(store, ("shared", ["count"]))
"""

STUCK_WRITER = """
import os, sys, time
from bmhstream import SketchStore
store = SketchStore(sys.argv[1])
def stay(transaction):
    if not os.fork():
        os._exit(len(sys.stdin.read()))
    print("writing", flush=True)
    time.sleep(60)
store._write(stay)
"""


def copy_folder(path, to):
    shutil.copytree(path, to)


def archive(path, to):
    shutil.make_archive(to, "tar", path)


def checksum_through_a_link(path, to):
    os.link(path / "lock.mdb", to)
    hashlib.sha256(to.read_bytes())


@on_linux
@pytest.mark.parametrize("meddle", [copy_folder, archive, checksum_through_a_link])
def test_locks_survive_what_opens_the_files(tmp_path, path, meddle):
    with SketchStore(make_store(path, ("a", ["x"])), readonly=True) as store, store._read():
        meddle(path, tmp_path / "other")
        assert run_python(PLAIN_LMDB, path) == "in use\n0 dead, 1 alive\n"
    assert run_python(PLAIN_LMDB, path) == "unused\n0 dead, 0 alive\n"


@pytest.mark.long
@pytest.mark.parametrize("descriptor_locks", [pytest.param(True, marks=on_linux), False])
def test_a_copied_store_is_written_beside_another_process(
    tmp_path, path, monkeypatch, descriptor_locks
):
    monkeypatch.setattr(store_files, "HAS_DESCRIPTOR_LOCKS", descriptor_locks)
    with SketchStore(path, repeats="sum") as store:
        write(store, ("shared", ["count"]))
        shutil.copytree(path, tmp_path / "copy")
        count = 1
        with start_python(COUNTER, path) as other:
            other.stdout.readline()
            while other.poll() is None:
                write(store, ("shared", ["count"]))
                count += 1
        assert other.returncode == 0
    for folder, total in ((path, count + 60), (tmp_path / "copy", 1)):
        with SketchStore(folder) as store:
            assert store.check().keys == 1
            assert store["shared"] == sketch_of({"count": total}, repeats="sum")


@pytest.mark.long
def test_a_lock_file_deleted_under_an_open_store_loses_no_commit(path):
    with SketchStore(path, repeats="sum") as store:
        (path / "lock.mdb").unlink()
        run_python(COUNTER, path)
        write(store, ("shared", ["count"]))
        assert store["shared"] == sketch_of({"count": 61}, repeats="sum")
        store.check()


def test_an_older_data_file_put_under_an_open_store_is_named(tmp_path, path):
    hold = "import sys, lmdb; env = lmdb.open(sys.argv[1]); print(flush=True); sys.stdin.read()"
    make_store(path, ("a", ["x"]))
    shutil.copy(path / "data.mdb", tmp_path)
    make_store(path, ("b", ["x"]))
    with start_python(hold, path, stdin=-1) as holder:
        holder.stdout.readline()
        (tmp_path / "data.mdb").replace(path / "data.mdb")
        with pytest.raises(StoreError, match="one was replaced while it was open"):
            SketchStore(path)
    with SketchStore(path) as store:
        assert list(store) == ["a"]


@pytest.mark.parametrize("old_bytes", [None, 8192])
def test_a_thousand_readers_without_posix_fallocate(path, monkeypatch, old_bytes):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    make_store(path)
    (path / "lock.mdb").unlink()
    if old_bytes:
        (path / "lock.mdb").write_bytes(bytes(old_bytes))
    with SketchStore(path, readonly=True) as store:
        readers = [store._read() for _ in range(1000)]
        assert {reader.__enter__().head.keys for reader in readers} == {0}
        for reader in readers:
            reader.__exit__(None, None, None)


@pytest.mark.long
def test_the_next_writer_does_not_hang_on_a_killed_one_or_its_child(path, monkeypatch):
    monkeypatch.setattr(store_files, "SEMAPHORE_SECONDS", 0.1)
    with SketchStore(path) as store, start_python(STUCK_WRITER, path, stdin=-1) as writer:
        writer.stdout.readline()
        writer.kill()
        writer.wait()
        if b"/MDBw" in (path / "lock.mdb").read_bytes():  # LMDB was built with semaphores
            with pytest.raises(StoreError, match="killed writer; close the store in every"):
                write(store, ("a", ["x"]))
        else:
            write(store, ("a", ["x"]))
    with SketchStore(make_store(path, ("b", ["x"]))) as store:
        assert "b" in store


@pytest.mark.long
def test_a_semaphore_that_stays_taken_is_named(path, monkeypatch):
    semaphore = get_context("spawn").Lock()  # a named POSIX semaphore, like LMDB's on macOS
    monkeypatch.setattr(store_files, "_semaphore_name", lambda _: semaphore._semlock.name.encode())
    with SketchStore(path) as store:
        semaphore.acquire()
        threading.Timer(0.05, semaphore.release).start()
        write(store, ("a", ["x"]))
        monkeypatch.setattr(store_files, "SEMAPHORE_SECONDS", 0.05)
        assert semaphore.acquire(block=False)
        with pytest.raises(StoreError, match="killed writer; close the store in every process"):
            write(store, ("b", ["x"]))
        assert list(store) == ["a"]


@on_linux
def test_a_sandbox_without_descriptor_locks(path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(store_files.fcntl, "fcntl", refuse)
    with SketchStore(make_store(path, ("a", ["x"]))) as store:
        assert list(store) == ["a"]


@pytest.fixture
def backup(path):
    """A backup of the user OWNER, in a folder where anyone may make files."""
    with tempfile.TemporaryDirectory() as folder:
        backup = Path(folder, "backup")
        with SketchStore(make_store(path, ("a", np.arange(3)))) as store:
            store.backup(backup)
        for file, mode in ((backup.parent, 0o755), (backup, 0o777), (backup / "data.mdb", 0o644)):
            os.chown(file, OWNER, OWNER)
            file.chmod(mode)
        yield backup


def act_as(user, job, *arguments):
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return
    try:
        os.setgroups([])
        os.setgid(user)
        os.setuid(user)
        job(*arguments)
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def read_one_key(path):
    with SketchStore(path, readonly=True) as store:
        assert store.check().keys == 1


@as_root
@pytest.mark.parametrize("first_reader", [0, STRANGER])
def test_the_owner_still_writes_a_backup_that_another_read_first(backup, first_reader):
    act_as(first_reader, read_one_key, backup)
    act_as(OWNER, make_store, backup, ("a", ["y"]))
    act_as(STRANGER, read_one_key, backup)


@as_root
def test_a_lock_file_of_another_user_is_named(backup):
    def refused():
        with pytest.raises(StoreError, match=r"Permission denied for its lock\.mdb"):
            SketchStore(backup)

    (backup / "lock.mdb").touch(0o644)
    act_as(OWNER, read_one_key, backup)
    act_as(OWNER, refused)
