"""Rejected rows are safe in a spreadsheet, and come back as they were."""

import csv
import io
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmhstream.events.reject_marks import marked, unmarked
from tests.readers.samples import csv_text, signatures_of, stored

LABELS = [
    "=1+1",
    "@SUM(A1)",
    "+x",
    "-2+3",
    " =x",
    "\t=x",
    "a;=b",
    "e\x1b[31m",
    "'=q",
    "\x9b2J",
    "-3",
]


def dangers(text):
    """Under each delimiter with which a spreadsheet might open the text."""
    for delimiter in ",;\t":
        for row in csv.reader(io.StringIO(text, newline=None), delimiter=delimiter):
            for cell in map(str.strip, row):
                if cell.startswith(tuple("=+-@")) and not re.fullmatch(r"-[\d.]+", cell):
                    yield cell
    yield from re.findall(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", text)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.text('=+-@,;\t\n\r" 1a{}é\x1b\x85', max_size=12), st.integers(1, 20))
def test_marks_make_any_row_safe_and_are_undone_wherever_chunks_end(text, step):
    safe = marked(text)
    assert list(dangers(safe)) == []
    data = safe.encode()
    chunks = (data[start : start + step] for start in range(0, len(data), step))
    assert b"".join(unmarked(chunks)).decode() == text


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "^"])
def test_a_file_mended_in_a_spreadsheet_gives_the_same_events(cli, delimiter):
    events = [(label, label, 2.0) for label in LABELS]
    dialect = {"delimiter": delimiter, "quoting": csv.QUOTE_ALL}
    Path("a.csv").write_text(csv_text(events, number=lambda _: "two", **dialect))
    cli("ingest", "s", "a.csv", "--delimiter", delimiter, "--rejects", "r.csv", status=1)
    kept = Path("r.csv").read_text()
    assert list(dangers(kept)) == list(dangers(kept.replace(delimiter, ","))) == []
    header, *rows = csv.reader(io.StringIO(kept), delimiter=delimiter)
    mended = [(key, element, 2.0) for key, element, _ in reversed(rows)]
    Path("m.csv").write_text(csv_text(mended, header, quoting=csv.QUOTE_ALL))
    cli("ingest", "s", "m.csv", "--repeats", "sum", "--size", 64)
    assert stored("s") == signatures_of(events)


def test_rejected_json_is_safe_too(cli):
    Path("a.jsonl").write_text('{"key": "a,=1+1", "element": "\x9b", "weight": -1}\n')
    cli("ingest", "s", "a.jsonl", "--rejects", "r", status=1)
    assert list(dangers(Path("r").read_text())) == []
    Path("m").write_text(Path("r").read_text().replace("-1", "1"))
    cli("ingest", "s", "m", "--repeats", "sum", "--size", 64)
    assert stored("s") == signatures_of([("a,=1+1", "\x9b", 1)])
