import pickle
import random

import numpy as np
import pytest

from bmhstream import (
    FormatError,
    IncompatibleError,
    InputError,
    ParameterError,
    SketchStore,
    StoreError,
    StreamingSketch,
    UnknownKeyError,
)
from tests.store.helpers import assert_holds, events, expected, make_store, sketch_of, write


@pytest.mark.parametrize("size", [1, 16, 256, 1500])
def test_events_in_any_batches_give_the_sketches_of_the_library(path, repeats, size):
    parts = [events(seed, count) for seed, count in enumerate([5, 300, 1, 6000, 40, 3000])]
    make_store(path, *parts, size=size, seed=7, repeats=repeats)
    with SketchStore(path, readonly=True) as store:
        assert_holds(store, expected(*parts, size=size, seed=7, repeats=repeats))


@pytest.mark.parametrize("grid", ["binary", "geometric:0.5:0.1"])
def test_other_grids(path, repeats, grid):
    parts = [events(1, 3000), events(2, 3000)]
    with SketchStore(path, repeats=repeats, grid=grid) as store:
        write(store, *parts)
        assert_holds(store, expected(*parts, repeats=repeats, grid=grid))


def test_many_weights_below_the_grid_leave_a_key_empty(path, repeats):
    with SketchStore(path, repeats=repeats, grid="binary") as store:
        with store.batch() as batch:
            batch.update("a", range(500), [0.5] * 500)
        assert not store["a"]
        with store.batch() as batch:
            batch.add("a", 3, 0.5)
        assert bool(store["a"]) == (repeats == "sum")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.long
def test_behaves_as_a_dict_of_sketches(path, repeats, seed):
    chance = random.Random(seed)
    keys = [f"key{n}" for n in range(12)] + ["x" * 300 + tail for tail in ("b", "a", "é" * 1800)]
    params = {"size": 32, "repeats": repeats}
    model = {}
    with SketchStore(path, **params) as store:
        for _ in range(150):
            key = chance.choice(keys)
            bag = {
                chance.randrange(900): chance.random() for _ in range(chance.choice([0, 3, 400]))
            }
            sketch = sketch_of(bag, **params)
            if chance.random() < 0.5:
                sketch.signature()
            action = chance.choice(["set", "merge", "update", "delete"])
            if action == "set":
                store[key] = model[key] = sketch
            elif action == "delete":
                assert store.pop(key, None) == model.pop(key, None)
            else:
                with store.batch() as batch:
                    batch.merge(key, sketch) if action == "merge" else batch.update(key, bag)
                model.setdefault(key, StreamingSketch(**params)).merge(sketch)
        assert_holds(store, model)


def test_a_loaded_sketch_resumes_exactly(path, repeats):
    original = sketch_of({n: 0.1 * n for n in range(1000)}, repeats=repeats)
    with SketchStore(path, repeats=repeats) as store:
        store["a"] = original
        loaded = store["a"]
        for sketch in (original, loaded):
            sketch.update(range(500, 1500), [70.7] * 1000)
        assert np.array_equal(loaded.signature(), original.signature())
        assert store["a"] != loaded


def test_keys_of_any_length_come_in_order(path):
    chance = random.Random(0)
    stems = ["", "p" * 238, "p" * 239, "p" * 240, "é" * 119, "https://" + "q" * 3000]
    keys = {
        stem + "".join(chance.choices("ab\0é😀", k=chance.randint(1, 6)))
        for stem in stems
        for _ in range(900)
    } | {"z" * 4096}
    shuffled = chance.sample(sorted(keys), len(keys))
    with SketchStore(path, size=4) as store:
        for part in (shuffled[:1000], shuffled[1000:]):
            write(store, (part, range(len(part))))
        assert list(store) == sorted(keys)
        for prefix in ("a", "p" * 239, "p" * 240 + "é", stems[-1] + "ab", "é", "nothing"):
            wanted = sorted(key for key in keys if key.startswith(prefix))
            assert list(store.keys_with_prefix(prefix)) == wanted
        assert [key for key, _ in store.signatures("b")] == list(store.keys_with_prefix("b"))
        gone = sorted(keys)[100:2000] + sorted(keys)[-500::2]
        assert store.delete(gone) == len(gone)
        assert list(store) == sorted(keys.difference(gone))
        assert store.check().keys == len(keys) - len(gone)


def test_an_integer_key_is_its_text(path):
    with SketchStore(path) as store:
        store[np.int64(42)] = sketch_of(["a"])
        assert list(store) == ["42"]
        assert 42 in store
        assert store[42] == store["42"]


@pytest.mark.parametrize(
    ("key", "error"),
    [("", InputError), ("x" * 4097, InputError), (1.5, TypeError), (None, TypeError)],
)
def test_bad_keys_are_refused(path, key, error):
    with SketchStore(path) as store:
        with pytest.raises(error, match="key"):
            store[key] = sketch_of(["a"])
        assert key not in store
        assert len(store) == 0


def test_a_missing_key(path):
    with SketchStore(path) as store:
        store["a"] = sketch_of(["x"])
        for attempt in (store.__getitem__, store.signature, store.__delitem__):
            with pytest.raises(UnknownKeyError, match="'b'"):
                attempt("b")
        with pytest.raises(KeyError):
            store.delete(["a", "b"])
        assert store.get("b") is None
        assert list(store) == ["a"]


def test_a_refused_sketch_leaves_the_old_one(path):
    with SketchStore(path) as store:
        store["a"] = sketch_of(["x"])
        with pytest.raises(IncompatibleError, match=r"seed.*0.*1"):
            store["a"] = sketch_of(["y"], seed=1)
        with pytest.raises(TypeError, match="dict"):
            store["a"] = {"y": 1}
        assert store["a"] == sketch_of(["x"])


def test_update_is_one_commit(path):
    one, two = sketch_of(["x"]), sketch_of(["y"])
    with SketchStore(path) as store:
        store.update([("a", two), (1, two), ("1", one)], a=one)
        with pytest.raises(IncompatibleError):
            store.update({"a": two, "b": sketch_of(["x"], size=8)})
        assert store == {"a": one, "1": one}


def test_the_store_can_be_changed_while_it_is_iterated(path):
    with SketchStore(path, size=4) as store:
        write(store, (range(3000), range(3000)))
        seen = []
        for key in store:
            seen.append(key)
            if int(key) % 100 == 0:
                del store[key]
        assert seen == sorted(map(str, range(3000)))
        store.clear()
        assert store.check().keys == 0


def test_omitted_parameters_come_from_the_store(path):
    SketchStore(path, size=64, seed=42, repeats="sum", grid="binary").close()
    with SketchStore(str(path), size=64) as store:
        assert (store.size, store.seed, store.repeats, store.grid) == (64, 42, "sum", "binary")
        assert store.info()["seed"] == 42
    with pytest.raises(IncompatibleError, match="seed 42, not 0"):
        SketchStore(path, seed=0)


def test_remembers_whether_repeats_was_chosen(path):
    for options, chosen in (({}, False), ({"repeats": "max"}, True), ({}, True)):
        with SketchStore(path, **options) as store:
            assert store.repeats_chosen == chosen


@pytest.mark.parametrize("options", [{"readonly": True}, {"create": False}])
def test_a_mistyped_path_creates_nothing(tmp_path, options):
    for missing in (tmp_path / "typo.bmh", tmp_path):
        with pytest.raises(StoreError, match="no store at"):
            SketchStore(missing, **options)
    assert not list(tmp_path.iterdir())


def test_a_failed_open_creates_nothing(tmp_path):
    with pytest.raises(ParameterError):
        SketchStore(tmp_path / "a.bmh", size=0)
    with pytest.raises(StoreError, match="no folder"):
        SketchStore(tmp_path / "missing" / "a.bmh")
    assert not list(tmp_path.iterdir())


def test_other_files_and_folders_are_left_alone(tmp_path):
    (tmp_path / "events.csv").write_text("key,element\n")
    for other in (tmp_path, tmp_path / "events.csv"):
        with pytest.raises(FormatError, match="not a bmhstream store"):
            SketchStore(other)
    assert [file.name for file in tmp_path.iterdir()] == ["events.csv"]


def test_read_only_and_closed_stores_say_so(path):
    make_store(path, events(0, 10))
    with SketchStore(path) as writer, SketchStore(path, readonly=True) as reader:
        for change in (reader.batch, reader.clear, lambda: reader.delete("k0")):
            with pytest.raises(StoreError, match="read-only"):
                change()
        reader.close()
        with pytest.raises(StoreError, match="closed"):
            len(reader)
        assert "k0" in writer


def test_a_pickle_opens_the_same_store(path):
    with SketchStore(path) as store, pickle.loads(pickle.dumps(store)) as twin:
        twin["a"] = sketch_of(["x"])
        assert list(store) == ["a"]
