"""Real processes and threads, side by side, killed, and short of disk and address space."""

import multiprocessing
import os
import random
import shutil
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from bmhstream import SketchStore, StoreError
from bmhstream.store.database import environment
from tests.store.helpers import (
    assert_holds,
    events,
    expected,
    make_store,
    run_python,
    sketch_of,
    start_python,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

PRELUDE = """
import resource, sys, time
import numpy as np
from bmhstream import SketchStore, StoreError
from bmhstream.store.database import environment
from bmhstream.store.merging import merge_steps
from tests.store.helpers import events, write
path = sys.argv[1]
"""

GROWING_WRITER = """
environment.AMPLE_ROOM = 2**16
with SketchStore(path, size=64, repeats="sum") as store:
    for turn in range(40):
        with store.batch() as batch:
            batch.add("shared", "count")
            batch.update(f"{sys.argv[2]}/{turn}", np.arange(3000))
"""

COUNTING_WRITER = """
with SketchStore(path, size=32, repeats="sum") as store:
    print("ready", flush=True)
    for turn in range(store.position("turns") or 0, int(sys.argv[2])):
        with store.batch() as batch:
            batch.update(*events(turn, 200))
            batch.set_position("turns", turn + 1)
"""

IDLE_READER = """
store = SketchStore(path)
with store._read():
    print("ready", flush=True)
    time.sleep(60)
"""

MERGER = """
merge_steps.STEP_KEYS = 10
with SketchStore(path, size=32, repeats="sum") as store:
    print("ready", flush=True)
    store.merge(sys.argv[2])
"""


def count_one(store, times=10):
    for _ in range(times):
        write(store, ("shared", ["count"]))


def open_and_count(path):
    with SketchStore(path, repeats="sum") as store:
        count_one(store)


def assert_counted(store, total):
    assert store["shared"] == sketch_of({"count": total}, size=store.size, repeats="sum")


def turns(count):
    return expected(*(events(turn, 200) for turn in range(count)), size=32, repeats="sum")


def kill_at_work(code, *arguments, seconds):
    with start_python(PRELUDE + code, *arguments) as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(seconds)
        process.kill()
    return process.returncode == -signal.SIGKILL


@pytest.mark.long
def test_two_writers_and_a_reader_while_the_map_grows(path, monkeypatch):
    monkeypatch.setattr(environment, "AMPLE_ROOM", 2**16)
    wanted = sketch_of(range(3000), size=64).signature()
    with (
        SketchStore(make_store(path, size=64, repeats="sum"), readonly=True) as reader,
        start_python(PRELUDE + GROWING_WRITER, path, "a") as first,
        start_python(PRELUDE + GROWING_WRITER, path, "b") as second,
    ):
        while first.poll() is None or second.poll() is None:
            reader.check()
            assert all(np.array_equal(found, wanted) for _, found in reader.signatures("a/"))
        assert (first.returncode, second.returncode, reader.check().keys) == (0, 0, 81)
        assert_counted(reader, 80)


@pytest.mark.long
def test_threads_create_grow_read_and_close_one_store(path, monkeypatch):
    monkeypatch.setattr(environment, "AMPLE_ROOM", 2**16)

    def work(number):
        for turn in range(8):
            with SketchStore(path, repeats="sum") as store:
                write(store, (f"{number}/{turn}", range(2000)))
                count_one(store, 1)
            with SketchStore(path, readonly=True) as store:
                assert store[f"{number}/{turn}"]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    with SketchStore(path) as store:
        assert store.check().keys == 33
        assert_counted(store, 32)


def test_threads_may_share_a_batch(path):
    with SketchStore(path, repeats="sum") as store:
        with store.batch() as batch, ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda n: batch.add("shared", "count", n % 3), range(3000)))
        assert_counted(store, 3000)


def test_a_reader_and_then_a_writer_in_one_process(tmp_path, path):
    make_store(path, ("a", ["x"]))
    (tmp_path / "link").symlink_to(path)
    with SketchStore(path, readonly=True) as reader:
        keys = iter(reader)
        assert next(keys) == "a"
        make_store(tmp_path / "link", ("b", ["x"]))
        assert list(reader) == ["a", "b"]


def test_a_store_made_anew_at_an_open_path_is_another_store(path):
    with SketchStore(make_store(path, ("old", ["x"]))) as old:
        shutil.rmtree(path)
        with SketchStore(path, size=8) as new:
            assert (list(old), list(new)) == (["old"], [])


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.long
def test_workers_use_the_parents_store_or_open_their_own(path, method):
    context = multiprocessing.get_context(method)
    with SketchStore(path, repeats="sum") as store:
        count_one(store)
        jobs = [(count_one, store), (open_and_count, path)]
        workers = [context.Process(target=job, args=(given,)) for job, given in jobs]
        for worker in workers:
            worker.start()
        count_one(store)
        for worker in workers:
            worker.join(60)
        assert [worker.exitcode for worker in workers] == [0, 0]
        assert_counted(store, 40)


def test_processes_race_to_create_a_store(path):
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        list(pool.map(open_and_count, [path] * 4))
    with SketchStore(path) as store:
        assert_counted(store, 40)


@pytest.mark.long
def test_forks_in_the_middle_of_reading_and_of_another_threads_writing(path):
    context = multiprocessing.get_context("fork")
    with SketchStore(path, repeats="sum") as store:
        count_one(store, 1)
        writer = threading.Thread(target=count_one, args=(store, 100))
        writer.start()
        with store._read() as transaction:
            before = transaction.sketched([0])[1]
            for _ in range(5):
                worker = context.Process(target=count_one, args=(store,))
                worker.start()
                worker.join(60)
                assert worker.exitcode == 0
            writer.join()
            assert np.array_equal(transaction.sketched([0])[1], before)
        assert_counted(store, 151)


@pytest.mark.long
def test_a_killed_writer_leaves_whole_batches(path):
    chance = random.Random(0)
    for _ in range(5):
        assert kill_at_work(COUNTING_WRITER, path, 10**6, seconds=chance.uniform(0.02, 0.1))
        with SketchStore(path, readonly=True) as store:
            done = store.position("turns") or 0
            assert_holds(store, turns(done))
    run_python(PRELUDE + COUNTING_WRITER, path, done + 3)
    with SketchStore(path) as store:
        assert_holds(store, turns(done + 3))


@pytest.mark.long
def test_a_killed_merge_resumes(tmp_path, path):
    columns = events(0, 12_000, keys=3000)
    shard = make_store(tmp_path / "shard", columns, size=32, repeats="sum")
    with SketchStore(path, size=32, repeats="sum") as store:
        for _ in range(3):
            keys = len(store)
            with start_python(PRELUDE + MERGER, path, shard) as process:
                while len(store) == keys and process.poll() is None:
                    time.sleep(0.001)
                process.kill()
        assert store.merge(shard).resumed
        assert_holds(store, expected(columns, size=32, repeats="sum"))


def test_a_killed_reader_does_not_make_the_file_grow(path):
    with SketchStore(path, repeats="sum") as store:
        count_one(store)
        assert kill_at_work(IDLE_READER, path, seconds=0)
        before = store.info()["bytes"]
        count_one(store, 50)
        assert store.info()["bytes"] < 2 * before


def test_backups_and_exports_beside_a_live_writer_are_consistent(tmp_path, path):
    with start_python(PRELUDE + COUNTING_WRITER, path, 10**6) as process:
        try:
            process.stdout.readline()
            with SketchStore(path, readonly=True) as store:
                while not store.position("turns") and process.poll() is None:
                    time.sleep(0.001)
                store.backup(tmp_path / "backup")
                store.export(tmp_path / "export")
        finally:
            process.kill()
    with SketchStore(tmp_path / "merged", size=32, repeats="sum") as merged:
        merged.merge(tmp_path / "export")
    for name in ("backup", "merged"):
        with SketchStore(tmp_path / name) as copy:
            assert_holds(copy, turns(copy.position("turns")))


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs Linux's /proc")
@pytest.mark.long
def test_the_map_grows_under_an_address_space_limit_until_it_is_reached(path):
    code = """
environment.SCARCE_ROOM = 2**20
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 100 * 2**20, resource.RLIM_INFINITY))
store = SketchStore(path, size=4096)
try:
    for turn in range(1000):
        with store.batch() as batch:
            batch.set_position("turns", turn + 1)
            for number in range(40):
                batch.update(f"{turn}/{number}", np.arange(100))
except (StoreError, MemoryError) as error:
    print(turn, repr(error))
"""
    done, message = run_python(PRELUDE + code, path).split(" ", 1)
    assert "address space" in message or "MemoryError" in message
    with SketchStore(path) as store:
        assert store.info()["bytes"] > 60 * 2**20
        assert store.check().keys == 40 * store.position("turns") == 40 * int(done)


def test_a_full_disk_leaves_the_last_commit_whole(tmp_path, path):
    code = """
sys.dont_write_bytecode = True  # under the limit, Python would leave cut-off .pyc files
store = SketchStore(path, size=32, repeats="sum")
write(store, events(0, 200))
resource.setrlimit(resource.RLIMIT_FSIZE, (store.info()["bytes"] + 10_000, resource.RLIM_INFINITY))
attempts = [
    lambda: write(store, events(1, 50_000)),
    lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY)),
    lambda: store.export(path + ".export"),
    lambda: store.backup(path + ".backup"),
    lambda: SketchStore(path + ".new"),
    lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2),
    lambda: write(store, events(1, 200)),
]
for attempt in attempts:
    try:
        attempt()
    except StoreError as error:
        print(error)
"""
    messages = run_python(PRELUDE + code, path).splitlines()
    assert len(messages) == 4
    assert all("disk is full" in message for message in messages)
    assert list(tmp_path.iterdir()) == [path]
    with SketchStore(path) as store:
        assert_holds(store, turns(2))


def test_a_large_batch_commits_from_an_exit_handler(path):
    code = """
import atexit
store = SketchStore(path, size=4)
atexit.register(write, store, (np.arange(300_000) % 10_000, np.arange(300_000)))
"""
    run_python(PRELUDE + code, path)
    with SketchStore(path) as store:
        assert len(store) == 10_000


def test_growing_under_an_open_result_is_refused_rather_than_a_deadlock(path, monkeypatch):
    monkeypatch.setattr(environment, "AMPLE_ROOM", 2**16)
    with SketchStore(path, repeats="sum") as store:
        with store._read(), pytest.raises(StoreError, match="still reading"):
            write(store, ("a", range(50_000)))
        write(store, ("a", range(50_000)))
        assert store.check().keys == 1
