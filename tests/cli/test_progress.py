"""The progress line, as real processes draw it on a pseudo-terminal."""

import os
import pty
import re
import shlex
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from bmhstream import SketchStore

pytestmark = pytest.mark.long

CLEAR = "\r\x1b[K"
# The command, with small blocks, and a line that is drawn at every chance.
EAGER_COMMAND = """
from bmhstream.cli import main, progress
from bmhstream.readers import columnar_reader, compression, text_encodings

progress._QUIET_SECONDS = progress._REDRAW_SECONDS = 0
compression.BLOCK_BYTES = text_encodings.BLOCK_BYTES = 1 << 14
columnar_reader._BLOCK_ROWS = 2000
main()
"""


@pytest.fixture
def terminal(tmp_path):
    """Run the command's arguments and any pipe after them, and return what the terminal got."""

    def run(arguments):
        ours, theirs = pty.openpty()
        command = f"{shlex.join([sys.executable, '-c', EAGER_COMMAND])} {arguments}"
        environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
        options = {"stdout": theirs, "stderr": theirs, "cwd": tmp_path, "env": environment}
        shown = b""
        with subprocess.Popen(["sh", "-c", command], **options) as process:
            os.close(theirs)
            with suppress(OSError), open(ours, "rb", buffering=0) as screen:
                while data := screen.read(1 << 16):
                    shown += data
        assert process.returncode == 0, shown
        return shown.decode()

    return run


def assert_bar_follows_events(shown, total):
    drawn = re.findall(r"\] +(\d+)% ([\d,]+) events", shown)
    assert len(drawn) > 5
    for percent, events in drawn:
        assert int(percent) == pytest.approx(100 * int(events.replace(",", "")) / total, abs=3)
    assert f"100% {total:,} events, committing{CLEAR}" in shown


# The decimal mark of 1.250 is ambiguous, so the whole file is looked through first.
@pytest.mark.parametrize(
    ("weight", "file"), [("1.5", "a.csv"), ("1.250", "a.csv"), ("1.250", "a.zip")]
)
def test_the_bar_of_ingest_shows_the_share_of_rows_read(terminal, tmp_path, weight, file):
    rows = (f"k{n % 9},e{n:06},{weight if n % 250 else ''}\n" for n in range(200_000))
    (tmp_path / "a.csv").write_text("key,element,weight\n" + "".join(rows))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.csv", "a.csv")
    assert_bar_follows_events(terminal(f"ingest s {file} --on-error skip"), 199_200)


def test_the_bar_of_ingest_allows_for_unread_parquet_columns(terminal, tmp_path):
    numbers, noise = np.arange(20_000), np.random.default_rng(0).random((9, 20_000))
    columns = {"key": numbers % 9, "element": numbers} | {f"c{i}": c for i, c in enumerate(noise)}
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert_bar_follows_events(terminal("ingest s a.parquet"), 20_000)


@pytest.fixture
def inputs(tmp_path):
    with SketchStore(tmp_path / "s") as store, store.batch() as batch:
        batch.update(np.arange(400), np.arange(400) // 20)
    texts = "".join(f'{{"text": "record {n // 2} of many"}}\n' for n in range(4000))
    (tmp_path / "a.jsonl").write_text(texts)
    (tmp_path / "a.csv").write_text("key,element\n" + "a,x\n" * 9000 + "rejected,\n")
    (tmp_path / "stdout.csv").symlink_to("/dev/stdout")


@pytest.mark.parametrize(
    ("arguments", "first_output"),
    [
        ("neighbors s | cat", "key +neighbor"),
        ("neighbors s", "key +neighbor"),
        ("neighbors s --output stdout.csv | cat", "key,neighbor"),
        ("pairs s --threshold 0.9 --format csv | cat", "a,b,jaccard"),
        ("dedup a.jsonl --text-column text --output - | cat", '{"text"'),
        ("dedup a.jsonl --text-column text --output -", '{"text"'),
        (
            "dedup a.jsonl --text-column text --output b.jsonl --removed - | cat",
            "[a-z_,]+jaccard",
        ),
    ],
)
def test_the_bar_is_erased_before_results_can_appear(terminal, inputs, arguments, first_output):
    before, after = re.split(first_output, terminal(arguments), maxsplit=1)
    assert " left" in before
    assert before.endswith(CLEAR)
    if "|" in arguments:
        assert CLEAR not in after


def test_rejects_on_the_terminal_get_no_bar(terminal, inputs):
    shown = terminal("ingest t a.csv --rejects /dev/stdout")
    assert "\nkey,element\r\nrejected,\r\n" in shown
    assert CLEAR not in shown


@pytest.mark.parametrize("output", ["b.jsonl", "/dev/null"])
def test_the_bar_stays_while_results_go_elsewhere(terminal, inputs, output):
    assert "writing" in terminal(f"dedup a.jsonl --text-column text --output - > {output}")
