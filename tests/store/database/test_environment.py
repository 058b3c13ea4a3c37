"""Forks, and checks, in the middle of other transactions."""

import fcntl
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from bmhstream import BmhstreamError, FormatError, SketchStore, StreamingSketch
from bmhstream.store.database import connection, environment
from bmhstream.store.tables.transaction import WriteLogIndex
from tests.core.threads import updating_in_a_thread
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


def in_a_child(job):
    """The exit status of a forked child that runs `job`, and is killed if it hangs."""
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            job()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def test_a_child_goes_on_while_a_thread_computes_a_cached_property(tmp_path, path, monkeypatch):
    begun, done, load = threading.Event(), threading.Event(), WriteLogIndex.load

    def slowly(*arguments):
        if not begun.is_set():
            begun.set()
            done.wait()
        return load(*arguments)

    def with_a_log(path):
        return make_store(path, (list("abcdefgh"), ["x"] * 8), (["a", "h"], ["y", "y"]))

    with SketchStore(with_a_log(path)) as store, ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(WriteLogIndex, "load", slowly)
        pool.submit(write, store, ("a", ["y"]))
        assert begun.wait(30)
        status = in_a_child(lambda: make_store(with_a_log(tmp_path / "other"), ("a", ["y"])))
        done.set()
    assert status == 0


def test_a_child_refuses_a_sketch_or_batch_that_a_thread_was_using(path):
    def child():
        for use in partial(store.similar, busy), partial(batch.add, "a", "x"):
            with pytest.raises(BmhstreamError, match="another thread was using"):
                use()
        store["idle"] = idle

    with SketchStore(path) as store:
        busy, idle, batch = StreamingSketch(), StreamingSketch(), store.batch()
        with updating_in_a_thread(busy), batch._lock.checked():
            assert in_a_child(child) == 0
        assert list(store) == ["idle"]


@pytest.mark.long
def test_no_thread_can_be_importing_for_the_store_at_a_fork(path):
    code = """
import os, sys, threading, time
from bmhstream import SketchStore

def in_a_child(job):
    if not os.fork():
        print(job(), flush=True)
        os._exit(0)
    os.wait()

def newly_imported():
    before = set(sys.modules)
    with SketchStore(sys.argv[1], window="7d") as store:
        with store.batch() as batch:
            batch.update(["a", "b" * 2000], ["x", "x"], times="2024-01-01")
        store.similar("a"), store.clusters(0.5), store.check(), store.delete("a")
    return set(sys.modules) - before

threading.Thread(target=time.sleep, args=[60], daemon=True).start()
in_a_child(newly_imported)

threading.Thread(target=SketchStore(sys.argv[1]).neighbors).start()
while "bmhstream.search.all_neighbors" not in sys.modules:
    time.sleep(0.001)
in_a_child(lambda: hasattr(sys.modules["bmhstream.search.all_neighbors"], "neighbor_table"))
"""
    assert run_python(code, path) == "set()\nTrue\n"


@pytest.mark.parametrize("reader_reconnects", [False, True])
def test_reads_go_on_while_a_thread_waits_to_write(path, reader_reconnects):
    with (
        SketchStore(make_store(path, ("a", ["x"])), readonly=True) as reader,
        ThreadPoolExecutor(2) as pool,
        (path / "data.mdb").open("rb") as file,
    ):
        fcntl.flock(file, fcntl.LOCK_EX)  # as another process's commit does
        writer = pool.submit(make_store, path, ("b", ["x"]))
        time.sleep(0.1)
        if reader_reconnects:
            reader._environment._disconnect()
        assert pool.submit(list, reader).result(10) == ["a"]
        assert not writer.done()
        fcntl.flock(file, fcntl.LOCK_UN)
        writer.result()
        assert list(reader) == ["a", "b"]


def test_a_writer_that_waits_for_a_long_read_holds_up_nobody_else(path):
    with SketchStore(make_store(path), readonly=True) as reader, ThreadPoolExecutor(2) as pool:
        with reader._read():
            writer = pool.submit(make_store, path, ("thread", ["x"]))
            time.sleep(2 * environment._FIRST_PAUSE_SECONDS)
            assert pool.submit(len, reader).result(10) == 0
            assert in_a_child(lambda: make_store(path, ("process", ["x"]))) == 0
        writer.result()
        assert list(reader) == ["process", "thread"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_path_need_not_be_utf8(tmp_path):
    path = tmp_path / os.fsdecode(b"\xff.bmh")
    with SketchStore(make_store(path, ("a", ["x"]))) as store:
        assert list(store) == ["a"]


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
