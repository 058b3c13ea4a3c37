"""What is kept about a commit is never used for another."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bmhstream import SketchStore, StoreError
from bmhstream.store.tables.transaction import WriteLogIndex
from bmhstream.store.tables.write_log import compact
from tests.store.helpers import assert_holds, expected, make_store, sketch_of, write

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
OPTIONS = {"size": 16, "repeats": "sum"}
START = [f"k{number:02}" for number in range(60)], [0] * 60, [1] * 60


def scattered(first, element):
    """Events for two keys so far apart that they go to the write log."""
    return [f"k{first:02}", f"k{first + 30}"], [element] * 2, [1] * 2


def in_another_process(path, job):
    if not (child := os.fork()):
        try:
            with SketchStore(path) as store:
                job(store)
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.fixture
def store(path):
    with SketchStore(make_store(path, START, scattered(0, 1), **OPTIONS)) as store:
        yield store


def test_a_value_is_loaded_once_for_each_commit(store):
    def load(transaction):
        loads.append(transaction.get_meta("note"))
        return loads[-1]

    def read():
        with store._read() as transaction:
            return transaction.cached(load)

    def note(value):
        return lambda transaction: transaction.put_meta("note", value)

    loads = []
    store._write(note(1))
    assert [read(), read()] == [1, 1]
    with store._read() as old:
        in_another_process(store.path, lambda other: other._write(note(2)))  # with the same head
        assert [read(), old.cached(load), read()] == [2, 1, 2]
    assert loads == [1, 2]
    assert store._write(lambda t: [t.cached(load), note(3)(t), t.cached(load)]) == [2, None, 3]


@pytest.mark.parametrize("compacts", [False, True])
def test_a_hashed_log_follows_another_process(store, compacts):
    def change(other):
        if compacts:
            other._write(compact)
        write(other, *more)

    more = [scattered(5, 2), scattered(0, 3), scattered(7, 4)]
    assert_holds(store, expected(START, scattered(0, 1), **OPTIONS))
    in_another_process(store.path, change)
    with store._read() as transaction:
        assert transaction.head.recent == (6 if compacts else 8)
        assert transaction.write_log._index.hashed == (0 if compacts else 2)
    assert_holds(store, expected(START, scattered(0, 1), *more, **OPTIONS))


def test_an_aborted_write_leaves_nothing_behind(store):
    def abort(transaction):
        transaction.head.keys = 0
        transaction.append_to_log(np.array([5, 35]))
        raise KeyError

    with pytest.raises(KeyError):
        store._write(abort)
    assert_holds(store, expected(START, scattered(0, 1), **OPTIONS))
    in_another_process(store.path, lambda other: write(other, scattered(9, 2)))
    assert_holds(store, expected(START, scattered(0, 1), scattered(9, 2), **OPTIONS))


def test_the_log_is_not_loaded_again_after_an_own_commit(store, monkeypatch):
    write(store, scattered(1, 2))
    monkeypatch.delattr(WriteLogIndex, "load")
    write(store, scattered(2, 3))
    assert_holds(store, expected(START, *(scattered(n, n + 1) for n in range(3)), **OPTIONS))


def test_a_file_that_is_overwritten_by_another_with_as_many_commits(tmp_path, store):
    other = make_store(tmp_path / "other", START, scattered(3, 7), **OPTIONS)
    assert_holds(store, expected(START, scattered(0, 1), **OPTIONS))
    with (other / "data.mdb").open("rb") as new, (store.path / "data.mdb").open("r+b") as old:
        shutil.copyfileobj(new, old)
    assert_holds(store, expected(START, scattered(3, 7), **OPTIONS))


def test_a_table_cannot_read_the_file_after_its_transaction(store):
    with store._read() as transaction:
        table = transaction.table("records")
        assert len(table.get_numbered([0])) == 1
    with pytest.raises(StoreError, match="has ended"):
        table.get_numbered([0])


def test_threads_see_each_commit_whole_and_in_order(store):
    def read():
        seen = []
        while not (seen and seen[-1] == len(versions) - 1) and not failed:
            seen.append(versions.index(store["k01"]))
        return seen

    versions, failed = [sketch_of(range(count), **OPTIONS) for count in range(1, 40)], []
    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        try:
            for element in range(1, len(versions)):
                write(store, scattered(1, element))
                assert store["k01"] == versions[element]
        except BaseException as error:
            failed.append(error)
            raise
    assert all(reader.result() == sorted(reader.result()) for reader in readers)
