"""Changes in the write log and compacted ones look the same to every reader."""

import lmdb
import numpy as np
import pytest

from bmhstream import FormatError, SketchStore
from bmhstream.store.tables import band_index, stored_sketches, write_log
from bmhstream.store.tables.transaction import LOG_TABLES, WriteLogIndex
from bmhstream.store.tables.write_log import LOG_SHARE, StagedCompaction, compact
from tests.store.helpers import assert_holds, expected, write

KEYS = 240


def log_length(store):
    with store._read() as transaction:
        return transaction.head.recent


def scattered(random, count, keys=KEYS):
    """Few elements, so that many keys are alike; and now and then enough to make a key large."""
    elements = random.zipf(1.5, count) % 50
    return list(map(str, random.integers(keys, size=count))), elements, random.random(count)


def answers(store):
    return (
        [
            store.similar(key, top, threshold, refine=refine)
            for key in list(store)[::9]
            for top, threshold in ((5, 0), (None, 0.6))
            for refine in (False, store.repeats == "sum")
        ],
        list(store.pairs(0.6)),
        store.neighbors(3).to_pylist() if store.repeats == "sum" else None,
    )


@pytest.fixture
def small_steps(monkeypatch):
    monkeypatch.setattr("bmhstream.store.tables.transaction.SLOTS_PER_VALUE", 7)
    monkeypatch.setattr(stored_sketches, "_GROUP_COMPONENTS", 20 * 40)
    monkeypatch.setattr(band_index, "_HASHES_NOTED", 500)
    monkeypatch.setattr(band_index, "_ENTRIES_AT_ONCE", 3 * KEYS)
    monkeypatch.setattr(band_index, "SCAN_NS_PER_WORD", 10**6)  # so that the index is used


@pytest.mark.usefixtures("small_steps")
@pytest.mark.parametrize("threshold", [None, 0.6])
@pytest.mark.long
def test_scattered_commits_give_the_bits_of_one(path, repeats, threshold):
    random, params = np.random.default_rng(1), {"size": 40, "repeats": repeats}
    history, counts = [scattered(random, 8 * KEYS)], []
    with SketchStore(path, **params) as store:
        write(store, *history)
        if threshold:
            store.build_index(threshold)
        for count in (1, 9, 30, 2, 45, 17, 50, 3, 500, 25, 1):
            history.append(scattered(random, count, KEYS + len(history)))
            write(store, history[-1])
            counts.append(log_length(store))
            store.check()
        assert_holds(store, expected(*history, **params))
        assert 0 in counts
        assert 0 < counts[-1] <= max(counts) <= len(store) * LOG_SHARE
        before = answers(store)
        store._write(compact)
        assert not log_length(store)
        assert answers(store) == before
        store.check()


@pytest.mark.usefixtures("small_steps")
def test_logged_deletions_free_their_slots_and_leave_no_hit(path):
    with SketchStore(path, size=40) as store:
        write(store, (list(range(KEYS)), [key // 4 for key in range(KEYS)]))
        store.build_index(0.6)
        store.delete([1, 2, 9])
        write(store, (["new", "newer"], [0, 77]))
        assert log_length(store) == 5
        for _ in range(2):
            for exact in (False, True):
                assert [m.key for m in store.similar(0, None, 0.6, exact=exact)] == ["3", "new"]
                assert [m.key for m in store.similar(8, None, 0.6, exact=exact)] == ["10", "11"]
            assert store.check().keys == KEYS - 1
            store._write(compact)
        with store._read() as transaction:
            assert transaction.slot_count == KEYS


@pytest.fixture
def nearly_full(path, repeats, small_steps, monkeypatch):
    """Yield a store whose log has room for one more entry and takes many stages, and its events."""
    monkeypatch.setattr(write_log, "_GROUPS_PER_STAGE", 1)
    random = np.random.default_rng(2)
    history = [(list(map(str, range(KEYS))), [0] * KEYS, [1] * KEYS), scattered(random, 8 * KEYS)]
    with SketchStore(path, size=40, repeats=repeats) as store:
        write(store, *history)
        # The last slots are to have records only in the log.
        while (room := int(len(store) * LOG_SHARE) - log_length(store)) > 1:
            keys = [str(key) for key in random.choice(KEYS + 9, min(room - 1, 40), replace=False)]
            history.append((keys, random.integers(99, 10**9, len(keys)), [9] * len(keys)))
            write(store, history[-1])
        yield store, history


THREE_KEYS = ["3", "100", "200"], [-1, -2, -3], [50, 50, 50]


def after_each_stage(monkeypatch, action):
    """Call `action` with the number of each stage of a compaction, once it has been committed."""
    run, stages = StagedCompaction.run, []

    def watched(compaction, write):
        def write_stage(job):
            stages.append(write(job))
            action(len(stages))
            return stages[-1]

        run(compaction, write_stage)

    monkeypatch.setattr(StagedCompaction, "run", watched)
    return stages


def test_no_stage_of_a_compaction_changes_what_the_store_holds(nearly_full, monkeypatch):
    store, history = nearly_full
    sketches = expected(*history, size=40, repeats=store.repeats)

    def verify(_):
        assert dict(store) == sketches
        store.check()

    stages = after_each_stage(monkeypatch, verify)
    write(store, THREE_KEYS)
    assert len(stages) > 3
    assert all(stages)
    assert log_length(store) == 3
    assert_holds(store, expected(*history, THREE_KEYS, size=40, repeats=store.repeats))


@pytest.mark.parametrize("event", ["append", "compact", "index", "interrupt"])
def test_a_compaction_that_is_cut_short_loses_nothing(nearly_full, monkeypatch, event):
    store, history = nearly_full

    def intervene(stage):
        if stage != 2:
            return
        if event == "interrupt":
            raise KeyboardInterrupt
        if event == "append":  # to a slot that the first stage has passed
            history.append((["0"], [-9], [99]))
            write(store, history[-1])
        else:
            store.build_index(0.6) if event == "index" else store._write(compact)

    stages = after_each_stage(monkeypatch, intervene)
    if event == "interrupt":
        with pytest.raises(KeyboardInterrupt):
            write(store, THREE_KEYS)
        assert_holds(store, expected(*history, size=40, repeats=store.repeats))
    write(store, THREE_KEYS)
    assert all(stages) if event == "interrupt" else stages == [True, True, False]
    assert_holds(store, expected(*history, THREE_KEYS, size=40, repeats=store.repeats))


def test_an_event_that_changes_nothing_adds_no_entry(path):
    with SketchStore(path) as store:
        write(store, (list(range(KEYS)), [1] * KEYS))
        write(store, ([0, 100, 200], [1, 1, 2], [0.5, 1, 1]))
        assert log_length(store) == 1


def test_a_reader_that_opened_before_sees_each_commit(path):
    with SketchStore(path) as store, SketchStore(path, readonly=True) as reader:
        write(store, (list(range(KEYS)), list(range(KEYS))))
        for turn in range(1, 4):
            write(store, ([turn, 200 + turn], [0, 500], [1e6, 1]))
            assert len(reader.similar({0: 1e6}, None, 0.9)) == turn
        assert log_length(store) == 6


@pytest.mark.parametrize("table", LOG_TABLES)
@pytest.mark.parametrize("harm", ["flip", "remove"])
def test_damage_to_a_table_of_the_log_is_found(path, table, harm):
    with SketchStore(path) as store:
        write(store, (list(range(KEYS)), list(range(KEYS))))
        write(store, ([0, 200], [7, 7]))
    with lmdb.open(str(path), max_dbs=32) as env, env.begin(write=True) as raw:
        cursor = raw.cursor(env.open_db(table.encode(), txn=raw))
        cursor.first()
        key, value = cursor.item()
        cursor.delete() if harm == "remove" else cursor.put(
            key, value[:-1] + bytes([value[-1] ^ 1])
        )
    with SketchStore(path) as store:
        for use in (store.check, lambda: list(store.pairs(0.3)), lambda: store.build_index(0.5)):
            with pytest.raises(FormatError, match=f"damaged.*{table} table"):
                use()


def test_a_slot_has_its_last_entry_however_it_is_looked_up():
    random = np.random.default_rng(0)
    log = random.integers(300_000, size=50_000).astype(np.uint32)
    last, index = {slot: entry for entry, slot in enumerate(log.tolist())}, WriteLogIndex(log)
    for count in (0, 1, 2000, 4000, 5000, *[300] * 10):
        slots = random.integers(300_000, size=count)
        assert index.last_entries(slots).tolist() == [last.get(slot, -1) for slot in slots.tolist()]


def test_an_extended_index_knows_the_new_entries_and_leaves_the_old_index_alone():
    random, versions = np.random.default_rng(1), [(WriteLogIndex(np.empty(0, np.uint32)), [])]
    for added in (1, 63, 1, 200, 0, 64, 3000, 7, 129, 5):
        index, log = versions[-1]
        slots = random.integers(500, size=added)
        versions.append((index.extended(slots), log + slots.tolist()))
        for index, log in versions[-2:]:
            last = {slot: entry for entry, slot in enumerate(log)}
            for count in (3, 40):
                wanted = random.integers(600, size=count)
                entries = [last.get(slot, -1) for slot in wanted.tolist()]
                assert index.last_entries(wanted).tolist() == entries
            assert index.last_entry(int(wanted[0])) == entries[0]
    assert index._index.hashed > 0
