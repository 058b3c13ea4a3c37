import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bmhstream.cli.output import FORMATS

BMHSTREAM = [sys.executable, "-m", "bmhstream"]
# Buffered output, as users have it, fails later than unbuffered output does.
BUFFERED = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
QUERIES = [
    "compare {} a b",
    "similar {} a",
    "pairs {} --threshold 0.5",
    "clusters {} --threshold 0.5",
    "index {} --threshold 0.5",
    "keys {}",
    "show {} a",
    "info {}",
    "merge new {}",
    "delete {} a",
    "export {} file",
    "check {}",
    "backup {} copy",
]


@pytest.fixture
def store(make_store):
    make_store("s", {"a": {"x": 1}, "b": {"x": 2}})


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.parametrize("path", ["typo.bmh", "folder", "events.csv", "events.csv/inner"])
def test_what_is_no_store_is_an_error_and_nothing_is_created(cli, query, path):
    Path("folder").mkdir()
    Path("events.csv").write_text("key,element\n")
    result = cli(*query.format(path).split(), status=1)
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert path in result.stderr
    assert sorted(map(str, Path().rglob("*"))) == ["events.csv", "folder"]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("simlar s a", 2, "Did you mean 'similar'?"),
        ("compare s a", 2, "at least two keys"),
        ("compare s a b --plot map.txt", 2, ".png"),
        ("compare s a \udcff", 1, "not valid Unicode"),
        ("keys s --format xml", 2, "xml"),
        ("similar s", 2, "KEY or --file"),
        ("similar s a --file f", 2, "KEY or --file"),
        ("similar s a --text", 2, "need --file"),
        ("similar s --file missing.csv", 1, "missing.csv"),
        ("similar s a --top -1", 2, "--top"),
        (f"similar s a --top {10**30}", 2, "top"),
        ("similar s a --threshold 1.1", 2, "--threshold"),
        ("pairs s --threshold 1.1", 2, "--threshold"),
        ("pairs s --threshold nan", 2, "--threshold"),
        ("clusters s", 2, "--threshold"),
        ("index s", 2, "--threshold or --drop"),
        ("index s --threshold 0", 2, "--threshold"),
        ("export s -", 2, "standard output"),
        ("export s nowhere/file", 1, "nowhere/file"),
        ("export s file c", 1, "no key 'c'"),
    ],
    ids=ascii,
)
def test_a_mistake_is_named(store, cli, arguments, status, cause):
    result = cli(*arguments.split(), status=status)
    assert result.stdout == ""
    assert cause in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("matplotlib", "compare s a b --plot map.png", "plot"),
        ("confluent_kafka", "consume s --brokers 127.0.0.1:0 --topic t", "kafka"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(store, module, arguments, extra):
    code = f"import sys; sys.modules[{module!r}] = None; from bmhstream.cli import main; main()"
    done = subprocess.run([sys.executable, "-c", code, *arguments.split()], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr.count(b"\n")) == (1, b"", 1)
    assert f"pip install '.[{extra}]'".encode() in done.stderr


@pytest.fixture
def long_output(make_store):
    """Start a command that prints far more than a pipe holds, and wait for its first line."""
    make_store("s", {f"key{n}": {"x": 1} for n in range(400)}, size=8)

    def start(*options):
        command = [*BMHSTREAM, "pairs", "s", "--threshold", "1", *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(command, env=BUFFERED, **pipes)
        assert process.stdout.readline()
        return process

    return start


@pytest.mark.parametrize("output_format", FORMATS)
@pytest.mark.long
def test_a_closed_pipe_ends_quietly(long_output, output_format):
    with long_output("--format", output_format) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_ctrl_c_shows_no_traceback(long_output):
    with long_output() as process:
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"\nInterrupted\n", 130)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize(("redirection", "cause"), [(">/dev/full", "No space"), (">&-", "closed")])
def test_output_that_cannot_be_written_is_one_line(store, redirection, cause):
    command = ["sh", "-c", f'"$@" {redirection}', "sh", *BMHSTREAM, "keys", "s"]
    done = subprocess.run(command, env=BUFFERED, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert cause in done.stderr


def test_a_key_that_the_terminal_cannot_encode_is_escaped(make_store):
    make_store("s", {"東京": {"x": 1}})
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"\u6771\u4eac" in subprocess.check_output([*BMHSTREAM, "keys", "s"], env=ascii_only)


def test_an_unknown_back_end_is_one_line():
    environment = os.environ | {"BMHSTREAM_BACKEND": "typo"}
    done = subprocess.run([*BMHSTREAM, "--version"], env=environment, capture_output=True)
    assert (done.returncode != 0, done.stderr.count(b"\n")) == (True, 1)
    assert b"typo" in done.stderr
