import lmdb
import numpy as np
import pytest

from bmhstream import FormatError, ParameterError, SketchStore
from bmhstream.search.banding import MISS_RATE, choose_banding, exact_banding, needed_matches
from bmhstream.store.tables import band_index
from bmhstream.store.tables.band_index import SCAN_NS_PER_WORD
from bmhstream.store.tables.fingerprints import FingerprintRows

pytestmark = pytest.mark.usefixtures("slow_scans")


@pytest.fixture
def scans(monkeypatch):
    """For each comparison of fingerprints, whether it was with all keys."""
    found, unequal = [], FingerprintRows.unequal

    def spy(self, query, planes, slots):
        found.append(slots is None)
        return unequal(self, query, planes, slots)

    monkeypatch.setattr(FingerprintRows, "unequal", spy)
    return found


@pytest.mark.parametrize("size", [1, 16, 100, 256, 1024])
@pytest.mark.parametrize("threshold", [0.01, 0.3, 0.5, 0.8, 0.9, 0.99, 1])
def test_bands_find_pairs_exactly_at_the_threshold(size, threshold):
    trials, needed = 4000, needed_matches(size, threshold)
    assert (needed - 1) / size < threshold <= needed / size
    equal = np.random.default_rng(size).permuted(
        np.tile(np.arange(size) < needed, (trials, 1)), axis=1
    )

    def missed(bands, width):
        return np.sum(~equal[:, : bands * width].reshape(trials, bands, width).all(2).any(1))

    assert missed(*exact_banding(size, threshold)) == 0
    assert missed(*choose_banding(size, threshold)) <= 2 * MISS_RATE * trials


@pytest.mark.long
def test_the_index_finds_what_the_scan_finds_without_scanning(make_store, scans):
    bags = {
        f"{pair}{side}": dict.fromkeys(range(200 * pair + shift, 200 * pair + shift + 100), 1)
        for pair in range(600)
        for side, shift in (("a", 0), ("b", 3))
    }
    store = make_store(bags)
    store.build_index(0.9)
    assert store.index_threshold == store.info()["index_threshold"] == 0.9
    keys = list(bags)[::2]
    scanned = {(key, match) for key in keys for match in store.similar(key, None, 0.9, exact=True)}
    scans.clear()
    indexed = {(key, match) for key in keys for match in store.similar(key, None, 0.9)}
    assert indexed <= scanned
    assert len(indexed) >= 0.99 * len(scanned) > 500
    assert not any(scans)


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.5, 0.8, 0.999])
def test_a_refined_query_finds_keys_that_are_exactly_at_the_threshold(make_store, threshold):
    pairs = range(400)
    weights = {"a": 1, "b": threshold}
    store = make_store({f"{n}{side}": {n: weights[side]} for n in pairs for side in weights})
    store.build_index(threshold)
    found = [store.similar(f"{n}a", None, threshold - 1e-9, refine=True) for n in pairs]
    assert sum(map(len, found)) >= 0.98 * len(pairs)


@pytest.mark.long
def test_the_index_is_used_only_where_it_is_quicker(make_store, scans, monkeypatch):
    store, keys = make_store(size=64), np.arange(20_000)
    with store.batch() as batch:
        batch.update(keys, np.where(keys % 2, keys, 0))
    store.build_index(0.8)
    monkeypatch.setattr(band_index, "SCAN_NS_PER_WORD", 20 * SCAN_NS_PER_WORD)  # as if larger
    for key, popular in (("1", False), ("2", True)):
        scans.clear()
        assert len(store.similar(key, 3, 0.8)) == 3 * popular
        assert scans == [popular]


def test_a_lower_threshold_falls_back_to_the_scan(make_store):
    store = make_store({"a": {"x": 10}, "b": {"x": 3}})
    store.build_index(0.9)
    assert [match.key for match in store.similar("a", threshold=0.1)] == ["b"]


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_writes_keep_the_index_equal_to_a_fresh_one(make_store, repeats):
    store, random = make_store(size=50, repeats=repeats), np.random.default_rng(2)
    store.build_index(0.7)
    for count in (1, 30, 400, 3, 5000, 60):
        with store.batch() as batch:
            keys = random.integers(count + 20, size=count)
            batch.update(keys, random.integers(5, size=count), random.integers(3, size=count))
        store.delete(list(store)[1::7])
        store.check()  # compares every bucket with one built anew
    query = next(filter(None, store.values()))
    assert store.similar(query, None, 1) == store.similar(query, None, 1, exact=True) != []


def test_deleted_and_replaced_keys_leave_no_stale_hit(make_store):
    store = make_store({key: {"x": 1} for key in "abcd"} | {"other": {"y": 1}})
    store.build_index(0.8)
    del store["b"]
    store["c"] = store["other"]
    store["e"] = store["other"]  # takes b's slot
    assert [match.key for match in store.similar("a", threshold=0.8)] == ["d"]
    assert [match.key for match in store.similar("other", threshold=0.8)] == ["c", "e"]
    store.drop_index()
    assert store.index_threshold is None
    store.check()


def test_an_index_needs_a_threshold(make_store):
    with pytest.raises(ParameterError, match="above 0"):
        make_store().build_index(0)


@pytest.mark.parametrize("table", ["rows0", "bands"])
@pytest.mark.parametrize("harm", ["flip", "remove", "shorten"])
def test_damaged_search_data_gives_an_error_and_no_wrong_answer(make_store, table, harm):
    store = make_store({key: {"x": 1} for key in "abc"})
    store.build_index(0.8)
    store.close()
    with lmdb.open(str(store.path), max_dbs=32) as env, env.begin(write=True) as raw:
        cursor = raw.cursor(env.open_db(table.encode(), txn=raw))
        cursor.first()
        key, value = cursor.item()
        if harm == "remove":
            cursor.delete()
        else:
            flipped = value[:20] + bytes([value[20] ^ 4]) + value[21:]
            cursor.put(key, flipped if harm == "flip" else value[:-1])
    with SketchStore(store.path) as damaged:
        with pytest.raises(FormatError, match=f"damaged.*{table} table"):
            damaged.similar("a", threshold=0.8, exact=table == "rows0")
        with pytest.raises(FormatError, match=f"damaged.*{table} table"):
            damaged.check()
