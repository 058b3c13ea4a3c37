import os
from pathlib import Path

import pytest
from pyarrow import parquet

from bmhstream.search import all_neighbors

BAGS = {"ann": {"tea": 3}, "bøb": {"tea": 2}, "=cy": {"tea": 1}, "di": {"jam": 1}}


@pytest.fixture(autouse=True)
def shop(make_store):
    make_store("shop", BAGS, repeats="sum")


def test_top_and_threshold_choose_the_rows(rows):
    def pairs(*options):
        return [(row["key"], row["neighbor"]) for row in rows("neighbors", "shop", *options)]

    assert pairs("--top", 1) == [("=cy", "bøb"), ("ann", "bøb"), ("bøb", "ann")]
    assert pairs("--top", 0, "--threshold", 0.6) == [("ann", "bøb"), ("bøb", "ann")]
    assert len(pairs()) == 6


def test_against_takes_the_neighbors_from_another_store(rows, make_store):
    make_store("new", {"di": {"jam": 4}})
    assert rows("neighbors", "new", "--against", "shop") == [
        {"key": "di", "neighbor": "di", "jaccard": 0.25}
    ]


@pytest.mark.parametrize("threshold", [0, 1])
def test_files_hold_the_rows_that_are_printed(cli, rows, threshold, monkeypatch):
    monkeypatch.setattr("bmhstream.cli.search._ROWS_AT_ONCE", 4)
    asked = "neighbors", "shop", "--threshold", threshold
    assert (
        cli(*asked, "--output", "out.PARQUET").output
        == cli(*asked, "--output", "out.csv").output
        == ""
    )
    assert parquet.read_table("out.PARQUET").to_pylist() == rows(*asked)
    assert Path("out.csv").read_text("utf-8") == cli(*asked, "--format", "csv").stdout


def test_estimates_get_one_notice(cli, make_store):
    make_store("large", {key: dict.fromkeys(range(200), 1) for key in "abc"})
    result = cli("neighbors", "large", "--against", "large")
    assert result.stdout.count("1.0000") == 9
    assert len(result.stderr.splitlines()) == 1
    assert "estimates" in result.stderr


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupt_leaves_the_earlier_file(cli, monkeypatch, name):
    def interrupted(*arguments):
        yield from named_join(*arguments)
        raise KeyboardInterrupt

    named_join = all_neighbors.top_k_batches
    monkeypatch.setattr(all_neighbors, "top_k_batches", interrupted)
    Path(name).write_text("earlier")
    cli("neighbors", "shop", "--output", name, status=130)
    assert sorted(os.listdir()) == [name, "shop"]
    assert Path(name).read_text() == "earlier"


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        (["--output", "out.xlsx"], 2, ".parquet or .csv"),
        (["--output", "out.csv", "--format", "json"], 2, "--format is for standard output"),
        (["--output", "no/out.csv"], 1, "no/out.csv: No such file"),
        (["--output", "out.csv", "--against", "none"], 1, "no store at none"),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(cli, options, status, words):
    assert words in cli("neighbors", "shop", *options, status=status).stderr
    assert os.listdir() == ["shop"]
