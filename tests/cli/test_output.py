import csv
import io
import itertools
import json
import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from bmhstream.cli.output import FORMATS, for_spreadsheet, print_rows

UNRULY = ["\x1b[2Jwipe", "bell\x07", "two\nlines", "back\rhome", "\x9b31m", "del\x7f", "\u202egpj"]


def has_controls(text):
    return any(unicodedata.category(char) in ("Cc", "Cf") for char in text.replace("\n", ""))


@pytest.mark.parametrize("output_format", FORMATS)
def test_control_characters_cannot_drive_the_terminal(cli, make_store, output_format):
    make_store("s", {key: {"x": 1} for key in UNRULY})
    for command in (["keys"], ["pairs", "--threshold", 1], ["similar", UNRULY[0]]):
        printed = cli(command[0], "s", *command[1:], "--format", output_format).stdout_bytes
        assert b"lines" in printed
        assert not has_controls(printed.decode())


def test_nor_can_they_in_a_message(cli, make_store):
    make_store("s", {key: {"x": 1} for key in UNRULY})
    for result in (
        cli("show", "s", "\x9b31n", status=1),
        cli("info", "no\x9b\nstore", status=1),
        cli("info", "s", "extra\x9b", status=2),
    ):
        assert r"\x9b" in result.stderr
        assert not has_controls(result.stderr)


def test_json_gives_every_key_back_exactly(cli, make_store, rows):
    keys = sorted([*UNRULY, "=1+1", "007", "café", "😀", 'a,"b"'])
    make_store("s", {key: {"x": 1} for key in keys})
    assert [row["key"] for row in rows("keys", "s")] == keys
    lines = cli("keys", "s", "--format", "jsonl").stdout.splitlines()
    assert list(map(json.loads, lines)) == rows("keys", "s")


def test_csv_hands_a_spreadsheet_no_formula(cli, make_store):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "  =1", "＝1"]
    plain = ["-5", "007", "a=b", 'a,"b"', "two\nlines", "café"]
    make_store("s", {key: {"x": 1} for key in formulas + plain})
    printed = csv.DictReader(io.StringIO(cli("keys", "s", "--format", "csv").stdout))
    cells = {row["key"] for row in printed}
    assert cells >= set(plain)
    assert [cell[0] for cell in cells - set(plain)] == ["'"] * len(formulas)
    assert for_spreadsheet("a;=1+1") == "a;'=1+1"


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-16"])
def test_csv_is_utf8_whatever_the_encoding_of_the_terminal(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), encoding))
    print_rows(["key"], [["Foë"], ["茶"]], "csv")
    assert printed.getvalue() == "key\nFoë\n茶\n".encode()


@pytest.mark.long
def test_data_is_utf8_in_the_c_locale(cli, make_store):
    def printed(*arguments):
        environment = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
        command = [sys.executable, "-m", "bmhstream", *arguments]
        return subprocess.check_output(command, env=environment).decode()

    make_store("s", {"Foë": {"x": 1}})
    assert printed("keys", "s", "--format", "csv").splitlines()[1].startswith("Foë")
    Path("Foë.csv").write_text("text\ntea\ntea\n")
    removed = printed("dedup", "Foë.csv", "--output", "out", "--removed", "-")
    assert removed.splitlines()[1] == "Foë.csv:2,Foë.csv:1,1.0"


def test_a_table_aligns_wide_characters_and_numbers(capsys):
    print_rows(["key", "n", "ok"], [["東京", 0.5, True], ["e\u0301", 12.0, False]], "table")
    assert capsys.readouterr().out.splitlines() == [
        "key         n  ok",
        "東京   0.5000  yes",
        "e\u0301     12.0000  no",
    ]


@pytest.mark.parametrize(
    ("output_format", "printed"),
    [("table", "a  b\n"), ("csv", "a,b\n"), ("json", "[]\n"), ("jsonl", "")],
)
def test_no_rows(capsys, output_format, printed):
    print_rows(["a", "b"], [], output_format)
    assert capsys.readouterr().out == printed


@pytest.mark.parametrize("output_format", FORMATS)
def test_rows_are_printed_before_the_last_is_known(monkeypatch, output_format):
    monkeypatch.setattr(sys, "stdout", printed := io.StringIO())
    rows = itertools.takewhile(lambda _: printed.tell() < 100, ([n] for n in range(10_000)))
    print_rows(["n"], rows, output_format)
    assert 10 < printed.getvalue().count("\n") < 2000


def test_quiet_hides_notices_but_not_results(cli, make_store):
    make_store("s", {"none": {"x": 0}})
    loud = cli("show", "s", "none")
    assert loud.stderr
    for quiet in (cli("show", "s", "none", "--quiet"), cli("-q", "show", "s", "none")):
        assert (quiet.stdout, quiet.stderr) == (loud.stdout, "")
    assert cli("show", "s", "other", "-q", status=1).stderr


@pytest.mark.long
def test_plot_labels_are_the_keys_as_text(cli, make_store):
    matplotlib = pytest.importorskip("matplotlib", reason="the [plot] extra is not installed")
    keys = ["$5 or $6", r"$\broken{$", "esc\x1b", "https://example.org/" + "x" * 3000 + "/end"]
    make_store("s", {key: {"x": 1, key: 1} for key in keys})
    with matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": True}):
        printed = cli("compare", "s", *keys, "--plot", "map.svg").stdout
    assert printed == cli("compare", "s", *keys).stdout
    picture = Path("map.svg").read_text()
    for label in (">$5 or $6<", r">$\broken{$<", r">esc\x1b<", "xxx/end<"):
        assert picture.count(label) == 2
    assert picture.count(">1.00<") == len(keys)
    cli("compare", "s", *keys[:2], "--plot", "map.png")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
