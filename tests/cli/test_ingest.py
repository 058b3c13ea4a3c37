"""The command: its inputs, parameters, notices and handling of bad rows."""

import gzip
import itertools
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bmhstream import SketchStore, StreamingSketch
from bmhstream.params import checked_params
from bmhstream.readers.bad_rows import BadRowPolicy
from bmhstream.readers.input_reader import sketch_of_file
from bmhstream.readers.options import Fields, FormatOptions, silently
from tests.readers.samples import EVENTS, csv_text, json_lines, records, signatures_of, stored

SUM = ("--repeats", "sum", "--size", 64)
BAD = "key,element,weight\na,x,1\nb,,2\nc,z,-3\nd,w,4\n"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_the_store_has_the_signatures_of_the_library(cli, repeats):
    result = cli("ingest", "s", write("a.csv", csv_text()), "--repeats", repeats, "--size", 64)
    assert stored("s") == signatures_of(EVENTS, repeats)
    assert result.stdout == ""
    assert result.stderr.startswith("ingested 9 events from 1 input")
    assert result.stderr.endswith("s has 6 keys\n")


def test_many_files_a_folder_and_standard_input(cli):
    write("parts/part-0000", csv_text(EVENTS[:2]))
    write("parts/day=2/part-1.jsonl", json_lines(records(EVENTS[2:4])))
    pq.write_table(pa.Table.from_pylist(records(EVENTS[4:6])), "parts/part-2.parquet")
    for name in ("_SUCCESS", ".part-0000.crc", "_temporary/0.csv", "README.md"):
        write(f"parts/{name}", "not events")
    write("parts/part-3.csv", "")
    write("one.csv", csv_text(EVENTS[6:7]))
    piped = gzip.compress(csv_text(EVENTS[7:]).encode())
    result = cli("ingest", "parts/s", "parts", "-", "one.csv", "./one.csv", *SUM, stdin=piped)
    assert stored("parts/s") == signatures_of(EVENTS)
    assert "parts/README.md: left out" in result.stderr
    cli("ingest", "parts/s", "parts")
    assert stored("parts/s") == signatures_of(EVENTS)


def test_parquet_on_standard_input(cli):
    pq.write_table(pa.Table.from_pylist(records()), "a.parquet")
    cli("ingest", "s", "-", *SUM, stdin=Path("a.parquet").read_bytes())
    assert stored("s") == signatures_of(EVENTS)


def test_as_puts_all_under_one_key_as_a_query_file_is_read(cli):
    cli("ingest", "s", write("a.csv", csv_text()), "--as", "all", *SUM)
    assert stored("s") == signatures_of([("all", e, w) for _, e, w in EVENTS])
    params = checked_params(64, repeats="sum")
    bag = sketch_of_file("a.csv", params, Fields(), FormatOptions(), BadRowPolicy(), silently)
    with SketchStore("s") as store:
        assert bag == store["all"]


def test_parameters_come_from_the_store_and_have_to_match_it(cli):
    cli("ingest", "s", write("a.csv", csv_text(EVENTS[:4])), *SUM, "--seed", 42)
    write("b.csv", csv_text(EVENTS[4:]))
    assert "seed 42, not 1" in cli("ingest", "s", "b.csv", "--seed", 1, status=1).stderr
    cli("ingest", "s", "b.csv")
    assert stored("s") == signatures_of(EVENTS, seed=42)


@pytest.mark.parametrize(
    ("grid", "told"),
    [("float32", None), ("binary", "2 weights are below 1,"), ("geometric:0.2:0.1", "1 weight is")],
)
def test_grids_and_the_weights_that_they_lose(cli, grid, told):
    result = cli("ingest", "s", write("a.csv", csv_text()), "--grid", grid, "--size", 64)
    assert stored("s") == signatures_of(EVENTS, "max", grid=grid)
    assert (told or "") in result.stderr
    assert ("counts as zero" in result.stderr) == bool(told)


def test_repeats_are_pointed_out_until_the_rule_is_chosen(cli):
    write("a.csv", csv_text())
    assert "--repeats sum" in cli("ingest", "s", "a.csv").stderr
    assert "--repeats sum" not in cli("ingest", "t", "a.csv", "--repeats", "max").stderr
    assert "--repeats sum" not in cli("ingest", "u", write("b.csv", csv_text(EVENTS[:4]))).stderr


def test_quiet_hides_notices_but_not_errors(cli):
    assert cli("ingest", "s", write("a.csv", csv_text()), "--quiet").stderr == ""
    assert "empty element" in cli("ingest", "s", write("b.csv", BAD), "-q", status=1).stderr


@pytest.mark.parametrize(
    "options",
    [
        ("--size", 0),
        ("--grid", "coarse"),
        ("--as", ""),
        ("--as", "a", "--key", "b"),
        ("--encoding", "klingon"),
        ("--encoding", "hex"),
        ("--delimiter", 'a"'),
        ("--delimiter", ""),
        ("--escape", "ab"),
        ("--escape", '"'),
        ("--characters", 3),
        ("--fold",),
        ("--text", "--shingle", 2, "--characters", 3),
        ("--text", "--text-column", "element"),
        ("--text-column", "element", "--weight", "weight"),
        ("--key-from-name", "--key", "key"),
        ("--shingle", 2),
        ("--text", "--key", "a"),
        ("--text", "-"),
        ("--rejects", "r.csv", "--on-error", "stop"),
    ],
)
def test_wrong_usage_creates_nothing(cli, options):
    cli("ingest", "s", write("a.csv", csv_text()), *options, status=2)
    assert not Path("s").exists()


def test_a_missing_file_is_found_out_before_any_is_read(cli):
    result = cli("ingest", "s", write("a.csv", csv_text()), "nope.csv", status=1)
    assert "nope.csv: No such file" in result.stderr
    assert not Path("s").exists()


@pytest.mark.parametrize("text", ["", "\n\n", "key,element\n", "key,element\n,\n", "[]", "\ufeff"])
def test_an_input_with_no_events_says_so_and_leaves_no_store(cli, text):
    assert "no events" in cli("ingest", "s", write("a.csv", text), status=1).stderr
    assert [path.name for path in Path().iterdir()] == ["a.csv"]
    cli("ingest", "s", write("b.csv", csv_text()))
    assert "a.csv holds no events" in cli("ingest", "s", "a.csv").stderr


def test_a_bad_row_stops_with_its_line_and_what_is_committed(cli):
    message = cli("ingest", "s", write("bad.csv", BAD), status=1).stderr
    assert "bad.csv, line 3: empty element in 'b,,2'" in message
    assert "--on-error skip" in message
    assert "committed nothing" in message
    assert not Path("s").exists()
    result = cli("ingest", "s", write("a.csv", csv_text()), "bad.csv", *SUM, status=1)
    assert "9 events committed" in result.stderr
    assert stored("s") == signatures_of(EVENTS)


def test_skipped_rows_are_counted_and_kept_ready_to_be_mended(cli):
    result = cli("ingest", "s", write("bad.csv", BAD), "--rejects", "r.csv", *SUM)
    assert "2 bad rows skipped and kept in r.csv" in result.stderr
    assert "line 4: weight -3 is negative" in result.stderr
    assert Path("r.csv").read_text() == "key,element,weight\nb,,2\nc,z,-3\n"
    write("r.csv", Path("r.csv").read_text().replace(",,", ",y,").replace("-", ""))
    cli("ingest", "s", "r.csv")
    assert stored("s") == signatures_of(
        [("a", "x", 1), ("b", "y", 2), ("c", "z", 3), ("d", "w", 4)]
    )


def test_rejects_cannot_be_an_input(cli):
    cli("ingest", "s", write("bad.csv", BAD), "--rejects", "./bad.csv", status=1)
    assert Path("bad.csv").read_text() == BAD


def test_a_message_cannot_drive_the_terminal(cli):
    write("a.csv", "\x1b[2Jwho,what\na,b\n")
    assert "\x1b" not in cli("ingest", "s", "a.csv", status=1).stderr


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_text_files_are_keys_and_a_changed_one_is_replaced(cli, repeats):
    write("docs/a.txt", "One two, one.")
    write("docs/__init__.py", "two")
    command = ("ingest", "s", "./docs/", "--text", "--repeats", repeats, "--size", 64)
    cli(*command)
    other = [("docs/__init__.py", "two", 1)]
    first = [("docs/a.txt", "one", 2), ("docs/a.txt", "two", 1), *other]
    assert stored("s") == signatures_of(first, repeats)
    write("docs/a.txt", "one three")
    assert "1 file already ingested" in cli(*command).stderr
    second = signatures_of([("docs/a.txt", "one", 1), ("docs/a.txt", "three", 1), *other], repeats)
    assert stored("s") == second
    with SketchStore("s") as store:
        del store["docs/a.txt"]
    cli(*command)
    assert stored("s") == second


@pytest.mark.long
def test_pandas_is_not_imported(tmp_path):
    (tmp_path / "a.csv").write_text(csv_text(delimiter=";") + "a;;1\n")
    (tmp_path / "b.json").write_text(json_lines())
    pq.write_table(pa.Table.from_pylist(records()), tmp_path / "c.parquet")
    program = (
        "import sys; from bmhstream.cli import main\n"
        "main(['ingest', 's', '.', '--on-error', 'skip'], standalone_mode=False)\n"
        "sys.exit('pandas' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert b"ingested 27 events" in result.stderr
    assert result.returncode == 0


FLIGHT_PAIRS = [
    ("N725MQ", "N722MQ"),
    ("N14228", "N24211"),
    ("N328AA", "N338AA"),
    ("N258JB", "N298JB"),
    ("N14228", "N725MQ"),
]
FLIGHT_SIMILARITIES = {
    "--weight distance --repeats sum": [0.8689, 0.6035, 0.8689, 0.7525, 0.0025],
    "--weight distance --repeats max": [1.0, 0.8527, 0.6182, 0.9806, 0.0101],
    "--repeats sum": [0.8889, 0.6174, 0.8684, 0.8052, 0.0044],
}
FLIGHT_OPTIONS = ("--key", "tailnum", "--element", "dest")


@pytest.mark.long
@pytest.mark.parametrize("options", FLIGHT_SIMILARITIES)
def test_flights_give_the_exact_similarities_within_sampling_error(cli, flights_csv, options):
    cli("ingest", "s", flights_csv, *FLIGHT_OPTIONS, "--size", 1024, *options.split())
    with SketchStore("s") as store:
        assert len(store) == 4044
        assert isinstance(store["NA"], StreamingSketch)
        for (a, b), exact in zip(FLIGHT_PAIRS, FLIGHT_SIMILARITIES[options], strict=True):
            low, high = store[a].jaccard_interval(store[b], confidence=0.9999)
            assert low <= exact <= high


@pytest.mark.long
def test_flights_by_origin_merge_to_the_single_store(cli, flights_csv):
    options = (*FLIGHT_OPTIONS, "--weight", "distance", *SUM)
    cli("ingest", "whole", flights_csv, *options)
    header, *lines = gzip.decompress(flights_csv.read_bytes()).decode().splitlines()
    column = header.split(",").index("origin")

    def origin_of(line):
        return line.split(",")[column]

    with SketchStore("merged", size=64, repeats="sum") as merged:
        for origin, rows in itertools.groupby(sorted(lines, key=origin_of), origin_of):
            cli("ingest", origin, write(f"{origin}.csv", "\n".join([header, *rows])), *options)
            merged.merge(origin)
        with SketchStore("whole") as whole:
            signatures = [{k: s.tobytes() for k, s in x.signatures()} for x in (merged, whole)]
    assert signatures[0] == signatures[1]


def test_a_skipped_refund_is_said_to_leave_its_purchase(cli):
    write("a.csv", "key,element,weight\nann,tea,10\n" + "ann,,1\n" * 9 + "ann,tea,-10\n" * 2)
    assert (
        cli("ingest", "s", "a.csv", *SUM, "--on-error", "skip").stderr.count("purchase stays") == 1
    )
    assert stored("s") == signatures_of([("ann", "tea", 10)])


def test_the_commit_limits_may_be_beyond_reach(cli):
    limits = "--batch-size", 10**20, "--commit-every", "nan"
    result = cli("ingest", "s", "-", *limits, stdin="key,element\nann,tea\n")
    assert "ingested 1 event" in result.stderr
