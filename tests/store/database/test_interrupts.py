"""Ctrl-C at any line of a change, with its traceback kept, and during a wait for a lock."""

import contextlib
import fcntl
import os
import shutil
import signal
import sys
import threading
from contextlib import ExitStack, suppress
from functools import partial
from inspect import CO_GENERATOR
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import bmhstream
from bmhstream import PositionConflictError, SketchStore
from bmhstream.store.database import cleanup, environment
from bmhstream.tasks import map_ahead
from tests.store.helpers import make_store, run_python, write

# The code that takes and releases locks. The lines in between only change a transaction.
LOCKING = ("/database/", "/batch.py", "/store_handle.py", "/sketch_store.py", "/contextlib.py")
LOCKING += ("/tasks.py", "/threading.py")
NOT_LOCKING = ("/lmdb_", "/values.py")
EVERY_LINE = bool(os.environ.get("INTERRUPT_EVERY_LINE"))  # which takes minutes
OPTIONS = {"size": 8, "repeats": "sum"}


def is_traced(file):
    is_locking = any(part in file for part in LOCKING)
    return EVERY_LINE or (is_locking and not any(part in file for part in NOT_LOCKING))


def test_the_files_that_are_chosen_by_name_exist():
    files = [*map(str, Path(bmhstream.__file__).parent.rglob("*.py"))]
    files += [contextlib.__file__, threading.__file__]
    assert [part for part in LOCKING + NOT_LOCKING if not any(part in f for f in files)] == []


def interrupted(job, number):
    """Raise KeyboardInterrupt at that line of `job`, and return it. None if the job ends first."""
    lines = count()

    def trace(frame, event, _):
        if event == "call" and not is_traced(frame.f_code.co_filename):
            return None
        # Raised as a generator is resumed, it would skip that generator's handlers; no signal does.
        is_start = event == "call" and not frame.f_code.co_flags & CO_GENERATOR
        if (is_start or event == "line") and next(lines) == number:
            raise KeyboardInterrupt
        return trace

    # Python drops an exception in a finalizer, such as that of an abandoned generator.
    dropped = []
    previous = sys.gettrace(), sys.unraisablehook
    try:
        sys.unraisablehook = dropped.append
        sys.settrace(trace)
        job()
    except KeyboardInterrupt as interrupt:
        return interrupt
    finally:
        sys.settrace(previous[0])
        sys.unraisablehook = previous[1]
    if next(lines) <= number:
        return None
    assert dropped, "the interrupt was swallowed"
    return dropped[0].exc_value


def assert_no_lock_is_held(store):
    shared = store._environment
    assert not (shared._running or shared._writers or shared._reconnecting)
    assert not (environment._state_lock._is_owned() or shared._thread_write_lock._is_owned())
    with (store.path / "data.mdb").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    # LMDB would refuse this thread a second write transaction.
    store._write(lambda transaction: None)


def contents(store):
    return dict(store), store.positions(), store.info().get("newest"), store.index_threshold


def commit(batch):
    with suppress(PositionConflictError), batch:
        pass


@pytest.mark.long
@pytest.mark.parametrize("reconnects", [False, True])
def test_an_interrupted_batch_says_whether_it_is_committed(path, reconnects):
    outcomes = []
    with SketchStore(make_store(path, ("a", ["x"]), **OPTIONS)) as store:
        for number in count():
            if reconnects:
                store._environment._disconnect()  # as after a fork
            batch = store.batch()
            batch.add("a", "x")
            batch.set_position("batches", sum(outcomes) + 1)
            kept = interrupted(partial(commit, batch), number)
            assert_no_lock_is_held(store)
            outcomes.append(batch.committed)
            assert (store.position("batches") or 0) == sum(outcomes)
            assert batch.repeated == batch.committed
            if kept is None:
                break
        assert store["a"]._snapshot().weights.tolist() == [1 + sum(outcomes)]
        store.check()
    assert outcomes.count(False) > 100 and outcomes.count(True) > 20


@pytest.mark.long
@pytest.mark.parametrize("change", ["delete", "clear", "advance", "merge"])
def test_an_interrupted_change_is_whole_or_absent(tmp_path, change):
    for name, keys in ("template", ["a", "b"]), ("shard", ["b", "c"]):
        with SketchStore(tmp_path / name, window="2d", **OPTIONS) as store, store.batch() as batch:
            batch.update(keys, ["x", "y"], times=np.array([0, 1], "M8[D]"))
    shard = SketchStore(tmp_path / "shard", readonly=True)
    job = {
        "delete": lambda: store.delete(["a", "b"]),
        "clear": lambda: store.clear(),
        "advance": lambda: store.advance(np.datetime64(2, "D")),
        "merge": lambda: store.merge(shard),
    }[change]

    def fresh_copy():
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        return SketchStore(shutil.copytree(tmp_path / "template", tmp_path / "copy"))

    with fresh_copy() as store:
        before = contents(store)
        job()
        after = contents(store)
    assert before != after
    store, applied = fresh_copy(), 0
    # These end as a batch does, so a sample of their lines will do.
    for number in count(0, 1 if EVERY_LINE else 7):
        if (kept := interrupted(job, number)) is None:
            break
        assert_no_lock_is_held(store)
        assert not shard._environment._running
        if contents(store) != before:
            assert contents(store) == after
            applied += 1
            store.close()
            store = fresh_copy()
        del kept
    store.close()
    shard.close()
    assert applied > 3


@pytest.mark.long
def test_an_interrupt_while_a_commit_fails_leaves_no_lock(path):
    with SketchStore(path) as store:
        for number in count():
            batch = store.batch()
            batch.expect_position("absent", 1)
            kept = interrupted(partial(commit, batch), number)
            assert_no_lock_is_held(store)
            assert not batch.committed
            if kept is None:
                break
    assert number > 100


def test_an_interrupted_read_ends_its_transaction(path):
    with SketchStore(make_store(path, ("a", ["x"]))) as store:
        for number in count():
            if (kept := interrupted(store.__len__, number)) is None:
                break
            assert not store._environment._running
            readers = store._environment._connection._env.readers().splitlines()[1:]
            assert all(reader.endswith(" -") for reader in readers), kept
    assert number > 100


def test_the_threads_of_a_large_commit_can_be_interrupted():
    for number in count():
        kept = interrupted(lambda: list(map_ahead(abs, [-1, -2], 2)), number)
        assert list(map_ahead(abs, [-1, -2], 2)) == [1, 2]
        if kept is None:
            break
    assert number > 10


def test_python_exits_only_after_an_abandoned_task():
    code = """
import time
from bmhstream.tasks import Task
Task(lambda _: (time.sleep(0.1), print("ended", flush=True)), None)
"""
    assert run_python(code) == "ended\n"


@pytest.mark.parametrize("waiter", ["opening", "committing"])
def test_a_wait_for_the_write_lock_can_be_interrupted(path, waiter):
    make_store(path)
    ctrl_c = threading.Timer(0.1, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with SketchStore(path, readonly=waiter == "opening") as store:
        with (path / "data.mdb").open("rb") as file, pytest.raises(KeyboardInterrupt):
            fcntl.flock(file, fcntl.LOCK_EX)  # as another process's commit does
            ctrl_c.start()
            SketchStore(path) if waiter == "opening" else write(store, ("a", ["x"]))
        signal.signal(signal.SIGINT, previous)
        make_store(path, ("b", ["x"]))
        assert list(store) == ["b"]


@pytest.mark.parametrize("error", [KeyError, StopIteration, ValueError])
def test_our_context_managers_treat_exceptions_as_pythons_do(error):
    @cleanup.contextmanager
    def forgiving():
        try:
            yield
        except KeyError:
            seen.append("forgiven")
        finally:
            seen.append("ended")

    seen = []
    try:
        with ExitStack() as stack:
            stack.enter_context(forgiving())
            raise error
    except error:
        seen.append("raised")
    assert seen == (["forgiven", "ended"] if error is KeyError else ["ended", "raised"])
