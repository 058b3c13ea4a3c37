import msgpack
import numpy as np
import pytest

from bmhstream import FormatError, SketchStore, StoreError, StreamingSketch, UnknownKeyError
from bmhstream.store.merging import merge_sources
from tests.store.helpers import assert_holds, events, expected, make_store, sketch_of, write

EVENTS = events(0, 3000)


@pytest.fixture
def store(path, repeats):
    with SketchStore(make_store(path, EVENTS, size=32, repeats=repeats)) as opened:
        yield opened


@pytest.fixture
def target(tmp_path, repeats):
    with SketchStore(tmp_path / "target", size=32, repeats=repeats) as opened:
        yield opened


def test_an_export_is_read_back_whole(tmp_path, store, target, repeats, monkeypatch):
    monkeypatch.setattr(merge_sources, "_BLOCK_BYTES", 100)
    with store.batch() as batch:
        batch.set_position("p", {1: "a"})
    assert store.export(tmp_path / "all") == 30
    target.merge(tmp_path / "all")
    assert_holds(target, expected(EVENTS, size=32, repeats=repeats))
    assert target.positions() == {"p": {1: "a"}}


def test_an_export_of_chosen_keys_is_plain_msgpack(tmp_path, store):
    assert store.export(tmp_path / "some", ["k2", "k0", "k2"]) == 2
    with (tmp_path / "some").open("rb") as file:
        _, head, *items, _, _ = msgpack.Unpacker(file)
    assert (head["keys"], head["size"]) == (2, 32)
    found = [(key, StreamingSketch.from_bytes(data)) for key, data in items]
    assert found == [("k0", store["k0"]), ("k2", store["k2"])]


def test_a_failed_export_leaves_the_old_file(tmp_path, store):
    (tmp_path / "old").write_text("precious")
    with pytest.raises(UnknownKeyError):
        store.export(tmp_path / "old", ["k0", "typo"])
    for place in (tmp_path / "missing" / "new", store.path, store.path / "data.mdb"):
        with pytest.raises(StoreError, match="cannot write"):
            store.export(place)
    assert (tmp_path / "old").read_text() == "precious"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["old", "shop.bmh"]
    assert store.check().keys == 30


def test_a_cut_or_flipped_export_applies_nothing(tmp_path, store, target):
    file = tmp_path / "export"
    store.export(file, ["k28", "k29"])
    whole = file.read_bytes()
    for length in [*range(20), *range(20, len(whole), 13), *range(len(whole) - 25, len(whole))]:
        file.write_bytes(whole[:length])
        with pytest.raises(FormatError, match="cut off"):
            target.merge(file)
        file.write_bytes(whole[:length] + bytes([whole[length] ^ 4]) + whole[length + 1 :])
        with pytest.raises(FormatError, match=str(file)):
            target.merge(file)
    assert len(target) == 0


def test_a_newer_export_says_so(tmp_path, store, target, monkeypatch):
    monkeypatch.setattr(merge_sources, "_PLAIN_FORMAT", 3)
    store.export(tmp_path / "export")
    with pytest.raises(FormatError, match=r"newer.*format 2"):
        target.merge(tmp_path / "export")


def test_an_export_is_not_a_store(tmp_path, store):
    store.export(tmp_path / "export")
    with pytest.raises(FormatError, match="is an export"):
        SketchStore(tmp_path / "export")


def test_a_backup_is_compact_and_can_be_written(tmp_path, store, repeats):
    write(store, (np.arange(5000), np.arange(5000)))
    store.delete(range(5000))
    with SketchStore(store.path, readonly=True) as reader:
        reader.backup(tmp_path / "backup")
    with SketchStore(tmp_path / "backup") as backup:
        assert backup.info()["bytes"] < 0.7 * store.info()["bytes"]
        write(backup, EVENTS)
        assert_holds(backup, expected(EVENTS, EVENTS, size=32, repeats=repeats))


def test_a_backup_overwrites_nothing(tmp_path, store, target):
    (tmp_path / "file").write_text("precious")
    for taken in (target.path, store.path, tmp_path / "file", tmp_path):
        with pytest.raises(StoreError, match="already exists"):
            store.backup(taken)
    assert len(target) == 0


def test_large_commits_that_rewrite_everything_keep_two_copies(path):
    with SketchStore(path, size=32, repeats="sum") as store:
        sizes = []
        for _ in range(5):
            write(store, ("a", np.arange(100_000)))
            sizes.append(store.info()["bytes"])
    assert sizes[-1] < 2.2 * sizes[0]


@pytest.mark.long
def test_the_file_stops_growing_under_replace_and_delete(path, repeats):
    bags = [sketch_of(range(count), repeats=repeats) for count in (3, 60, 900)]
    sizes = []
    with SketchStore(path, repeats=repeats) as store:
        for turn in range(90):
            with store.batch() as batch:
                for number in range(30):
                    batch.discard(number)
                    batch.merge(number, bags[(number + turn) % 3])
                    batch.merge(f"{turn}/{number}", bags[number % 3])
            store.delete(list(store.keys_with_prefix(f"{turn}/")))
            sizes.append(store.info()["bytes"])
        assert store.check().keys == 30
    assert sizes[-1] <= 1.02 * sizes[45]  # by then the pages have settled
