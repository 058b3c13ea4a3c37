from pathlib import Path

import pytest

from bmhstream import SketchStore, StreamingSketch


def held(path):
    with SketchStore(path, readonly=True) as store:
        return dict(store.items())


def sketch_of(bag, **parameters):
    sketch = StreamingSketch(**parameters)
    sketch.update(bag)
    return sketch


def test_merge_creates_its_destination_like_the_sources(cli, make_store):
    for path, bags in {"a": {"k": {"a": 2}}, "b": {"k": {"b": 3}}, "empty": {}}.items():
        make_store(path, bags, size=32, seed=5)
    cli("merge", "all", "a", "b", "empty")
    assert held("all") == {"k": sketch_of({"a": 2, "b": 3}, size=32, seed=5)}


@pytest.mark.parametrize("misfit", [{"seed": 1}, {"size": 8}, {"repeats": "sum"}])
def test_one_misfit_leaves_the_destination_as_it_was(cli, make_store, misfit):
    make_store("all", {"k": {"a": 1}})
    make_store("fit", {"k": {"b": 1}})
    make_store("misfit", {"k": {"c": 1}}, **misfit)
    ((name, value),) = misfit.items()
    for destination in ("all", "new"):
        message = cli("merge", destination, "fit", "misfit", status=1).stderr
        assert "misfit" in message and name in message and repr(value) in message
    cli("merge", "new", "fit", "missing", status=1)
    assert held("all") == {"k": sketch_of({"a": 1})}
    assert not Path("new").exists()


def test_a_shard_is_added_twice_only_on_request(cli, make_store):
    make_store("shard", {"k": {"a": 2}}, repeats="sum")
    cli("merge", "all", "shard")
    assert "skipped shard" in cli("merge", "all", "shard").stderr
    assert held("all") == held("shard")
    cli("merge", "all", "shard", "--again")
    assert held("all") == {"k": sketch_of({"a": 4}, repeats="sum")}
    cli("merge", "all", "./all/", "--again", status=2)


def test_delete_is_all_or_nothing(cli, make_store):
    make_store("s", {key: {"a": 1} for key in ("ann", "bob", "cy")})
    assert "did you mean 'bob'?" in cli("delete", "s", "ann", "bobb", status=1).stderr
    assert len(held("s")) == 3
    cli("delete", "s", "ann", "bob")
    assert list(held("s")) == ["cy"]


def test_exports_and_backups_read_back(cli, make_store):
    make_store("s", {key: {key: 1} for key in "abc"}, repeats="sum")
    for keys in ("abc", "b"):
        cli("export", "s", "file", *(keys if keys == "b" else ()))
        cli("merge", f"{keys}.bmh", "file")
        assert held(f"{keys}.bmh") == {key: held("s")[key] for key in keys}
    cli("backup", "s", "copy")
    assert held("copy") == held("s")
    assert "already exists" in cli("backup", "s", "copy", status=1).stderr


def test_export_overwrites_no_other_kind_of_file(cli, make_store):
    make_store("s", {"a": {"x": 1}})
    Path("events.csv").write_text("precious")
    for file in ("events.csv", "s/data.mdb"):
        assert "is not an export" in cli("export", "s", file, status=1).stderr
    assert Path("events.csv").read_text() == "precious"
    assert list(held("s")) == ["a"]


def test_check_tells_a_sound_store_from_a_damaged_one(cli, make_store):
    make_store("s", {"a-key-to-spoil": {"x": 1}})
    assert cli("check", "s", "--quiet").stdout == "s is sound: 1 key, 0 positions\n"
    data = Path("s/data.mdb")
    data.write_bytes(data.read_bytes().replace(b"a-key-to-spoil", b"a-key-to-spoiL"))
    assert "s is damaged" in cli("check", "s", status=1).stderr


def windowed(path, **days):
    with SketchStore(path, window="7d") as store, store.batch() as batch:
        for key, day in days.items():
            batch.add(key, "tea", time=f"2024-03-{day:02}")


def test_advance_says_where_the_window_stands(cli):
    windowed("s", ann=1, bob=5)
    span = "from 2024-03-02T00:00:00Z to 2024-03-09T00:00:00Z"
    assert (
        f"is now {span}: 1 key expired, 1 left" in cli("advance", "s", "--to", "2024-03-08").stderr
    )
    assert f"stays {span}" in cli("advance", "s", "--to", "1709251200").stderr
    assert "window_start,2024-03-02T00:00:00Z" in cli("info", "s", "--format", "csv").stdout
    assert "1 key expired, 0 left" in cli("advance", "s").stderr


def test_merge_creates_its_destination_with_the_window_of_the_sources(cli, make_store):
    windowed("a", ann=1, bob=5)
    windowed("b", cy=9)
    make_store("plain", {"k": {"a": 1}})
    assert "no window" in cli("merge", "all", "a", "plain", status=1).stderr
    assert not Path("all").exists()
    cli("merge", "all", "a", "b")
    assert list(held("all")) == ["bob", "cy"]
