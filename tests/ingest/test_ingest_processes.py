"""Real processes: killed, side by side, on open pipes and terminals, and under limits."""

import gzip
import os
import pty
import re
import resource
import signal
import subprocess
import sys
import time

import pytest

from bmhstream.errors import StoreError
from bmhstream.readers.events import MAX_LINE_BYTES
from tests.readers.samples import csv_text, many_events, signatures_of, stored

pytestmark = pytest.mark.long

EVENTS = many_events(3000)


@pytest.fixture
def start(tmp_path):
    processes = []

    def run(*args, **options):
        command = [sys.executable, "-m", "bmhstream", "ingest", "s", "--size=64", "--repeats=sum"]
        options = {"stderr": subprocess.PIPE, "cwd": tmp_path, **options}
        processes.append(subprocess.Popen([*command, *args], **options))
        return processes[-1]

    yield run
    for process in processes:
        with process:
            process.kill()


def send(process, text):
    process.stdin.write(text.encode())
    process.stdin.flush()


def wait_until_stored(path, events):
    deadline = time.monotonic() + 60
    while True:
        try:
            if stored(path) == signatures_of(events):
                return
        except StoreError:
            pass
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_two_ingests_of_one_file_at_once_do_not_double_it(start, tmp_path):
    (tmp_path / "a.csv").write_text(csv_text(EVENTS))
    processes = [start("a.csv", "--batch-size=40") for _ in range(2)]
    reports = [process.communicate(timeout=120)[1].decode() for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    counts = [re.search(r"^ingested ([\d,]+)", report, re.MULTILINE)[1] for report in reports]
    assert sum(int(count.replace(",", "")) for count in counts) == len(EVENTS)
    assert stored(tmp_path / "s") == signatures_of(EVENTS)


def test_an_open_pipe_commits_on_a_timer_and_resumes_after_kill_9(start, tmp_path):
    process = start("-", "--commit-every=0.1", stdin=subprocess.PIPE)
    send(process, csv_text(EVENTS[:1]))
    wait_until_stored(tmp_path / "s", EVENTS[:1])
    rows = csv_text(EVENTS[1:4], header=None)
    send(process, rows[:-3])
    wait_until_stored(tmp_path / "s", EVENTS[:3])
    process.kill()
    process.wait()
    process = start("-", "--commit-every=0.1", stdin=subprocess.PIPE)
    send(process, csv_text(EVENTS[:9]))
    wait_until_stored(tmp_path / "s", EVENTS[:9])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_commits_what_a_pipe_has_brought(start, tmp_path, number):
    process = start("-", "--commit-every=1000", "--on-error=skip", stdin=subprocess.PIPE)
    send(process, csv_text([*EVENTS[:5], ("", "x", 1)]))
    assert b"skipping" in process.stderr.readline()
    process.send_signal(number)
    assert process.wait(60) == 130
    assert b"5 events committed" in process.stderr.read()
    assert stored(tmp_path / "s") == signatures_of(EVENTS[:5])


def test_a_terminal_gets_a_progress_bar_which_is_cleared(start, tmp_path):
    (tmp_path / "a.csv").write_text(csv_text(EVENTS))
    ours, theirs = pty.openpty()
    assert start("a.csv", stderr=theirs, env={**os.environ, "TERM": "xterm"}).wait(60) == 0
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"\[#+ *\] +\d+% 3,000 events, [\d,]+/s, \d+:\d\d left", shown)
    assert "\r\x1b[Kingested 3,000 events" in shown


def limit_resources():
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize(
    ("head", "filler", "cause"),
    [
        (b"key,element\na,", b"x", "line 2: the line is longer than the limit of 16 MiB"),
        (b'key,element\n"', b"abcdefg\n", "line 2: a quote is not closed within the limit"),
        (b'[{"key": "', b"x", "line 1: the record is longer than the limit of 16 MiB"),
        (b'[{"key": ', b"[", "line 1: JSON is nested deeper than the limit of 200"),
    ],
)
def test_gigabytes_past_a_limit_are_refused_under_caps(start, tmp_path, head, filler, cause):
    piece = gzip.compress(filler * (MAX_LINE_BYTES // len(filler)), 1)
    (tmp_path / "a.gz").write_bytes(gzip.compress(head) + piece * 256)
    single_threaded = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    process = start("a.gz", preexec_fn=limit_resources, env=single_threaded)
    assert cause in process.communicate(timeout=120)[1].decode()
    assert process.returncode == 1
