"""Forks, and checks, in the middle of other transactions."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bmhstream import FormatError, SketchStore
from bmhstream.store.database import connection
from tests.store.helpers import events, make_store, run_python, write

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def test_a_fork_beside_a_commit_makes_nobody_wait(tmp_path, path):
    begun, done = threading.Event(), threading.Event()

    def commit(transaction):
        begun.set()
        transaction.put_meta("waited", not done.wait(30))

    with SketchStore(path) as store, SketchStore(tmp_path / "other") as other:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(store._write, commit)
            begun.wait()
            if not (child := os.fork()):
                try:
                    write(other, ("child", ["x"]))
                    write(store, ("child", ["x"]))
                finally:
                    os._exit(0)
            write(other, ("parent", ["x"]))
            assert len(store) == 0
            done.set()
        os.waitpid(child, 0)
        assert (list(store), list(other)) == (["child"], ["child", "parent"])
        with store._read() as transaction:
            assert transaction.get_meta("waited") is False


@pytest.mark.long
def test_a_child_that_exits_normally_leaves_its_parents_transactions_alone(path):
    code = """
import os, sys, threading
from bmhstream import SketchStore, StoreError
store = SketchStore(sys.argv[1])
begun, done = threading.Event(), threading.Event()
writer = threading.Thread(target=store._write, args=[lambda _: (begun.set(), done.wait())])
writer.start()
begun.wait()
with store._read() as transaction, transaction.raw.cursor():
    if not (child := os.fork()):
        try:
            transaction.slot_of("a")
        except StoreError as error:
            print("forked" in str(error), list(store))
        sys.exit()
    print(os.waitpid(child, 0)[1], transaction.slot_of("a"))
    print(store._environment._connection._env.readers().count(f" {os.getpid()} "))
done.set()
"""
    assert run_python(code, make_store(path, ("a", ["x"]))) == "True ['a']\n0 0\n1\n"


@pytest.mark.parametrize("damaged", [False, True])
def test_a_verdict_is_reached_however_often_a_writer_commits(tmp_path, path, monkeypatch, damaged):
    verify_pages, rounds = connection.verify_pages, iter(range(10))

    def beside_a_writer(*arguments):
        next(rounds)
        for turn in range(4):
            store._write(lambda transaction, turn=turn: transaction.put_meta("turn", turn))
        verify_pages(*arguments)

    with SketchStore(make_store(path, events(0, 3000), repeats="sum")) as store:
        if damaged:
            data = (path / "data.mdb").read_bytes()
            size = os.sysconf("SC_PAGESIZE")
            page = data.index(store.signature("k0")[:4].tobytes()) // size * size
            with (path / "data.mdb").open("r+b") as file:
                file.seek(page)
                file.write(b"\xff")
        monkeypatch.setattr(connection, "verify_pages", beside_a_writer)
        for job in (store.check, lambda: store.backup(tmp_path / "backup")):
            if damaged:
                with pytest.raises(FormatError, match="structure of its LMDB pages"):
                    job()
            else:
                job()
    assert (tmp_path / "backup").exists() != damaged


def test_the_view_of_the_file_is_kept_and_follows_its_growth(path, monkeypatch):
    def view():
        with store._read() as transaction:
            return transaction.file_view()

    with SketchStore(path) as store:
        assert view().obj is view().obj
        write(store, events(0, 3000))
        before = view()
        assert before == (path / "data.mdb").read_bytes()
        while len(view()) == len(before):
            write(store, (f"key {len(store)}", ["x"]))
        assert view().obj is before.obj
        assert view() == (path / "data.mdb").read_bytes()
        write(store, events(1, 30_000, keys=5000))
        monkeypatch.setattr(connection, "address_limit", lambda: 2**40)
        assert view() is None


@pytest.mark.long
def test_without_posix_modules_only_a_store_is_refused(path):
    code = """
import os, sys
sys.modules["fcntl"] = None
del os.register_at_fork
from bmhstream import *
try:
    SketchStore(sys.argv[1])
except StoreError as error:
    print(error)
"""
    assert "a store needs POSIX file locks" in run_python("import random, threading" + code, path)
    assert not path.exists()
