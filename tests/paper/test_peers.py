import json
import shlex
import sys

import pytest

from tools.benchmarks import charts, peers
from tools.benchmarks.peers_timing import Cell, Timing

# Claims the given time a bag, after checking that the file holds the bags that the protocol says.
PEER = """
import array, sys
for request in sys.stdin:
    m, n, count, path = request.rstrip().split(" ", 3)
    n, count = int(n), int(count)
    weights = array.array("d", open(path, "rb").read())[n : 2 * n]
    assert len(open(path, "rb").read()) >= 16 * n * count and 0 < min(weights) <= max(weights) < 50
    print("skip" if m == "8" else count * float(sys.argv[1]), flush=True)
"""


def python_peer(name, *arguments):
    return ["--peer", f"{name}={shlex.join([sys.executable, '-c', *arguments])}"]


def test_the_fastest_setting_counts_and_a_peer_may_skip(tmp_path, capsys):
    saved = tmp_path / "times.json"
    options = f"-m 4 8 -n 3 --backends portable --no-datasketch --passes 1 --json {saved}".split()
    settings = python_peer("BagMinHash 2", PEER, "3e-9") + python_peer("BagMinHash 2", PEER, "1e-9")
    peers.main(options + settings)
    times = {(row["name"], row["m"]): row["seconds"] for row in json.loads(saved.read_text())}
    assert set(times) == {("BagMinHash 2", 4), ("bmhstream portable", 4), ("bmhstream portable", 8)}
    assert times["BagMinHash 2", 4] == pytest.approx(1e-9)
    assert capsys.readouterr().out.count("MISSED 10") == 1


def test_speedups_are_against_the_right_peer():
    seconds = {"bmhstream": 1, "bmhstream avx2": 2, "bmhstream portable": 5}
    seconds |= {"Fast": 4, "BagMinHash 2": 40}
    timings = {name: Timing(value, 1) for name, value in seconds.items()}
    results = {Cell(256, 1): timings, Cell(256, 10**6): timings}
    assert [row[2:] for row in peers.speedup_rows(results, ["Fast", "BagMinHash 2"])] == [
        ["4.0", "40.0", "2.0", "8.0 (MISSED 10)"],
        ["4.0 (MISSED 5)", "40.0", "2.0", "8.0 (MISSED 10)"],
    ]


@pytest.mark.parametrize(
    ("peer", "message"),
    [
        (["--peer", "Odd=./no-such-program"], "Odd did not start"),
        (python_peer("Odd", "pass"), "Odd ended without an answer"),
        (python_peer("Odd", "input(); print('soon')"), "Odd answered 'soon'"),
    ],
)
def test_a_broken_peer_is_named(peer, message):
    with pytest.raises(SystemExit, match=message):
        peers.main(["-m", "4", "-n", "1", "--backends", "--no-datasketch", *peer])


@pytest.mark.long
def test_the_speed_chart_is_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    options = f"-m 4 16 --largest 100 --no-datasketch --output {tmp_path}".split()
    charts.main(options + python_peer("Other", PEER, "1e-3"))
    assert {path.name: path.read_bytes()[:4] for path in tmp_path.iterdir()} == {
        "speed.png": b"\x89PNG",
    }
