"""Damage to a window's tables, with good checksums or without, is found and never acted on."""

import numpy as np
import pytest

from bmhstream import FormatError
from bmhstream.store import writing
from bmhstream.store.changes import ENTRY, Changes
from bmhstream.store.windows import stored_parts
from bmhstream.store.windows.stored_parts import ExpiryQueue
from tests.store.windows.helpers import day, feed, put, timed_events


@pytest.fixture
def store(store, monkeypatch):
    """With keys listed under several steps, and a log."""
    monkeypatch.setattr(stored_parts, "LOG_ENTRIES", (100, 100))
    for number in range(3):
        put(store, f"day {number}", 1, number)
    feed(store, timed_events(0, 400, days=4, keys=4))
    put(store, "last", 1, 4)
    assert store.check()
    return store


def value_keys(store, table):
    with store._read() as transaction:
        return list(transaction.table(table).verified_keys())


@pytest.mark.parametrize("table", ["window_parts", "window_steps"])
def test_no_value_can_go_missing(store, table):
    keys = value_keys(store, table)
    assert len(keys) > 3
    for key in keys:

        def lose(transaction, key=key):
            value = transaction.table(table).get(key)
            transaction.table(table).delete(key)
            return value

        value = store._write(lose)
        for call in (store.check, lambda: store.advance(day(20))):
            with pytest.raises(FormatError, match="missing"):
                call()
        store._write(lambda transaction, item=(key, value): transaction.table(table).put(*item))
    assert store.check()


def rewrite(field, value):
    def spoil(transaction):
        table = transaction.table("window_parts")
        rows = np.frombuffer(table.get(bytes(8)), ENTRY).copy()
        rows[field] = value
        table.put(bytes(8), rows.tobytes())

    return spoil


def add_behind_its_back(key, weight):
    columns = np.array([0]), np.array([7], np.uint64), np.array([weight])
    return lambda transaction: writing.add(transaction, Changes([key], *columns, {}))


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (rewrite("id", 2), "not that of its key's window"),
        (rewrite("weight", np.nan), "out of range"),
        (rewrite("weight", -1.0), "out of range|lacks components"),
        (rewrite("step", 5), "outside its window"),
        (rewrite("step", 3), "never expire"),
        (add_behind_its_back("other", 1.0), "keys are not its window's"),
        (add_behind_its_back("day 0", 1e-20), "elements are not those"),
        (lambda transaction: ExpiryQueue(transaction).pop_before(1), "never expire"),
        (lambda t: t.table("window_parts").put(b"\0\0\1\0" * 2, b""), "stray values"),
        (lambda t: t.table("window_parts").put(bytes(8), b"short"), "cut off"),
        (lambda t: t.put_meta("window", [7, *t.get_meta("window")[1:]]), "out of range"),
        (lambda transaction: transaction.put_meta("window", None), "no window"),
    ],
)
@pytest.mark.long
def test_check_finds_a_contradiction(store, spoil, fault):
    store._write(spoil)
    with pytest.raises(FormatError, match=fault):
        store.check()


def test_damaged_parts_are_not_backed_up(store, tmp_path):
    store._write(lambda t: t.raw.put(bytes(8), bytes(8) + b"\1\0", db=t._handles["window_parts"]))
    with pytest.raises(FormatError, match="window_parts table fails its checksum"):
        store.backup(tmp_path / "copy")
