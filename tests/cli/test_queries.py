import json
from pathlib import Path

import pytest

from bmhstream import SketchStore, backend
from bmhstream.cli import progress

FRUIT = {"ann": {"a": 10}, "bob": {"a": 9}, "cy": {"a": 5}, "di": {"a": 1}, "ed": {"b": 1}}


@pytest.fixture
def fruit(make_store):
    make_store("s", FRUIT, size=1024, seed=42)


def test_compare_gives_the_library_s_values_for_each_pair(fruit, rows):
    found = rows("compare", "s", "cy", "ann", "ed")
    assert [(row["a"], row["b"]) for row in found] == [("cy", "ann"), ("cy", "ed"), ("ann", "ed")]
    with SketchStore("s") as store:
        for a, b, jaccard, low, high in (row.values() for row in found):
            assert jaccard == store[a].jaccard(store[b])
            assert (low, high) == store[a].jaccard_interval(store[b])


def test_a_custom_seed_need_not_be_repeated(cli, rows):
    cli("ingest", "s", "-", "--seed", 42, stdin="key,element\na,x\nb,x\n")
    assert rows("compare", "s", "a", "b")[0]["jaccard"] == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "column"),
    [
        (["--weight", "distance", "--repeats", "sum"], [0.8689, 0.6035, 0.8689, 0.7525, 0.0025]),
        (["--weight", "distance", "--repeats", "max"], [1.0, 0.8527, 0.6182, 0.9806, 0.0101]),
        (["--repeats", "sum"], [0.8889, 0.6174, 0.8684, 0.8052, 0.0044]),
    ],
)
def test_the_flights_compare_as_their_exact_values(cli, rows, flights_csv, options, column):
    pairs = "N725MQ N722MQ", "N14228 N24211", "N328AA N338AA", "N258JB N298JB", "N14228 N725MQ"
    columns = "--key", "tailnum", "--element", "dest"
    cli("ingest", "s", flights_csv, *columns, *options, "--size", 1024)
    for pair, exact in zip(pairs, column, strict=True):
        (row,) = rows("compare", "s", *pair.split())
        assert abs(row["jaccard"] - exact) <= 4 * (exact * (1 - exact) / 1024) ** 0.5


def test_similar_ranks_the_closest_first(fruit, rows):
    found = rows("similar", "s", "ann", "--top", 3)
    assert [list(row) for row in found] == [["key", "jaccard", "low", "high"]] * 3
    assert [row["key"] for row in found] == ["bob", "cy", "di"]
    assert [row["jaccard"] for row in found] == pytest.approx([0.9, 0.5, 0.1], abs=0.06)
    assert [row["key"] for row in rows("similar", "s", "ann", "--threshold", 0.3)] == ["bob", "cy"]


def test_similar_lists_ten_or_all_with_ties_in_key_order(make_store, rows):
    keys = [f"k{n:02}" for n in range(15)]
    make_store("s", {key: {"x": 1} for key in ["q", *reversed(keys)]})
    assert [row["key"] for row in rows("similar", "s", "q")] == keys[:10]
    assert [row["key"] for row in rows("similar", "s", "q", "--top", 0)] == keys


def test_similar_takes_a_bag_from_a_file(cli, make_store, rows):
    make_store("s", {"sum": {"a": 5, "b": 1}, "max": {"a": 3, "b": 1}}, repeats="sum", seed=7)
    Path("bag.csv").write_text("item;n\na;2\na;3\nb;1\n")
    Path("bag.txt").write_text("A a, a a a b.")
    piped = cli("similar", "s", "--file", "-", "--format", "json", stdin="element,weight\na,5\nb,1")
    for found in (
        rows("similar", "s", "--file", "bag.csv", "--element", "item", "--weight", "n"),
        rows("similar", "s", "--file", "bag.txt", "--text"),
        json.loads(piped.stdout),
    ):
        assert [(row["key"], row["jaccard"] == 1) for row in found] == [("sum", 1), ("max", 0)]
    assert len(rows("keys", "s")) == 2


def test_identical_bags_are_one_cluster_and_empty_ones_no_pair(make_store, rows):
    same = {f"e{n}": 1 for n in range(20)}
    near, nothing = same | {"extra": 2}, {"x": 0}
    make_store("s", {"c": same, "a": same, "b": same, "near": near, "y": nothing, "z": nothing})
    pairs = [tuple(row.values()) for row in rows("pairs", "s", "--threshold", 1)]
    assert pairs == [("a", "b", 1), ("a", "c", 1), ("b", "c", 1)]
    assert rows("clusters", "s", "--threshold", 1, "--exact") == [
        {"cluster": 1, "key": key, "keep": key == "a"} for key in "abc"
    ]
    looser = rows("pairs", "s", "--threshold", 0.5, "--exact")
    assert len(looser) == 6
    assert min(row["jaccard"] for row in looser) >= 0.5
    assert rows("compare", "s", "y", "z")[0]["jaccard"] == 0
    assert rows("similar", "s", "y") == []


def test_the_index_finds_what_the_scan_finds_and_can_be_dropped(cli, make_store, rows):
    shared = {f"e{n}": 1 for n in range(97)}
    make_store("s", {f"k{k}": shared | {f"{k}-{n}": 1 for n in range(3)} for k in range(200)})
    cli("index", "s", "--threshold", 0.9)
    assert rows("info", "s")[0]["index_threshold"] == 0.9
    query = "similar", "s", "k0", "--threshold", 0.9, "--top", 0
    indexed, scanned = rows(*query), rows(*query, "--exact")
    assert len(indexed) >= 0.99 * len(scanned) > 150
    assert "dropped" in cli("index", "s", "--drop").stderr
    assert rows("info", "s")[0]["index_threshold"] is None
    assert "has no index" in cli("index", "s", "--drop").stderr


def test_keys_and_their_total_weights(fruit, rows):
    found = {row["key"]: row["total_weight"] for row in rows("keys", "s")}
    assert list(found) == sorted(FRUIT)
    assert found == pytest.approx({k: sum(bag.values()) for k, bag in FRUIT.items()}, rel=0.15)
    assert [row["key"] for row in rows("keys", "s", "--prefix", "b")] == ["bob"]


def test_show_is_exact_and_valid_json_even_when_empty(fruit, make_store, rows):
    with SketchStore("s") as store:
        assert [row["value"] for row in rows("show", "s", "ann")] == list(store.signature("ann"))
    make_store("t", {"none": {"a": 0}}, size=2)
    assert rows("show", "t", "none") == [{"component": n, "value": None} for n in (0, 1)]


def test_info_and_version(fruit, cli, rows):
    with SketchStore("s") as store, store.batch() as batch:
        batch.set_position("orders/0", 1234)
        batch.set_position("cursor", {b"id": b"\xff", "at": [b"\x1b", float("inf")]})
    (info,) = rows("info", "s")
    assert info.items() >= {"size": 1024, "seed": 42, "keys": 5, "backend": backend()}.items()
    assert info["positions"]["orders/0"] == 1234
    assert "Infinity" not in cli("info", "s", "--format", "json").stdout
    table = [line.split() for line in cli("info", "s").stdout.splitlines()]
    assert ["position", "orders/0", "1234"] in table
    assert ["backend", backend()] in table
    assert f"back end: {backend()}" in cli("--version").stdout


def test_refine_gives_every_command_the_same_exact_scores(cli, fruit, rows):
    exact = {"jaccard": 0.9, "low": 0.9, "high": 0.9}
    assert rows("compare", "s", "ann", "bob", "--refine") == [{"a": "ann", "b": "bob", **exact}]
    assert rows("similar", "s", "ann", "--top", 1, "--refine") == [{"key": "bob", **exact}]
    closest = "s", "--threshold", 0.9, "--refine"
    assert rows("pairs", *closest) == [{"a": "ann", "b": "bob", "jaccard": 0.9}]
    assert [row["key"] for row in rows("clusters", *closest)] == ["ann", "bob"]
    assert rows("clusters", "s", "--threshold", 0.90001, "--refine") == []
    Path("bag.csv").write_text("element,weight\na,10\n")
    assert rows("similar", "s", "--file", "bag.csv", "--refine")[1] == {"key": "bob", **exact}
    assert cli("pairs", *closest).stderr == ""


@pytest.mark.parametrize(
    "command",
    ["compare s a b c", "similar s a", "pairs s --threshold 1", "clusters s --threshold 1"],
)
def test_refine_says_once_that_a_bag_is_not_held(cli, make_store, command):
    make_store("s", {key: dict.fromkeys(range(100), 1) for key in "abc"})
    refined = cli(*command.split(), "--refine")
    assert refined.stdout == cli(*command.split()).stdout
    (line,) = refined.stderr.splitlines()
    assert "not held" in line
    assert cli(*command.split(), "--refine", "-q").stderr == ""


def test_similar_by_containment(fruit, rows):
    assert rows("similar", "s", "cy", "--by", "containment", "--threshold", 0.2) == [
        {"key": key, "containment": share} for key, share in (("ann", 1), ("bob", 1), ("di", 0.2))
    ]


@pytest.mark.parametrize("command", ["pairs", "clusters"])
def test_a_long_search_shows_progress_on_a_terminal(cli, fruit, monkeypatch, command):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0)
    assert cli(command, "s", "--threshold", 0.8).stderr == ""
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    assert "100% comparing, 0:00 left" in cli(command, "s", "--threshold", 0.8).stderr
