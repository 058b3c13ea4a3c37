"""Rejected rows are safe in a spreadsheet, and come back as they were."""

import csv
import io
import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bmhstream.readers.bad_rows import escape_reject, unescape_rejects
from tests.readers.samples import csv_text, read_file, signatures_of, stored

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


PIECES = [*'=+-@,;\t\n\r" 1a{}é\x85\xa0＝', "{bmhstream}", "{bmhstream:1b}", "{bmhstream:7b}"]


def texts(*more):
    return st.lists(st.sampled_from([*PIECES, *more]), max_size=12).map("".join)


def cut_and_unmarked(text, step, **options):
    data = text.encode()
    chunks = (data[start : start + step] for start in range(0, len(data), step))
    return b"".join(unescape_rejects(chunks, **options)).decode()


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(texts("\x1b"), st.integers(1, 20), st.sampled_from([None, "a", "\\s+"]), st.booleans())
def test_marks_make_any_row_safe_and_are_undone_wherever_chunks_end(text, step, delimiter, is_json):
    text = text.replace("\x1b", "\x9b") if is_json else text
    safe = escape_reject(text, delimiter)
    assert list(dangers(safe)) == []
    assert cut_and_unmarked(safe, step, delimiter=delimiter, is_json=is_json) == text


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(texts("{bmhstream:00}", "{bmhstream:9b}", "\\"), st.integers(1, 20))
def test_valid_json_stays_valid_and_is_never_changed_in_silence(text, step):
    line, notices = json.dumps(["x", text], ensure_ascii=False), []
    read = cut_and_unmarked(line, step, is_json=True, notify=notices.append)
    assert read == cut_and_unmarked(line, len(line.encode()), is_json=True)
    assert (json.loads(read) != ["x", text]) == any("undid" in notice for notice in notices)


@pytest.mark.parametrize(
    ("kind", "element"),
    [
        ("json", "{bmhstream:1b}"),
        ("json", "{bmhstream}=1+1"),
        ("json", "`{bmhstream}=1+1`, and `{bmhstream:1b}`"),
        ("json", "{bmhstream}"),
        ("csv", "{bmhstream}"),
        ("csv", "a{bmhstream}b"),
        ("csv", "{bmhstream:00}"),
        ("csv", "{bmhstream:41}"),
    ],
)
def test_text_that_no_rejects_file_has_stays_as_it_is(tmp_path, kind, element):
    record = json.dumps({"key": "k", "element": element})
    (file := tmp_path / "a").write_text(record if kind == "json" else f"key,element\nk,{element}\n")
    result = read_file(file)
    assert signatures_of(result.events) == signatures_of([("k", element, 1)])
    (notice,) = result.notices
    assert "is read as text" in notice


# As release 77bbe0d wrote them, with each weight mended since.
RELEASED = {
    "csv": '"key","element","weight"\n'
    '"{bmhstream}=1+1","a,{bmhstream}{bmhstream:85}=b","{bmhstream}2"\n'
    '"{bmhstream:202e}gpj","a;{bmhstream}=b","{bmhstream}2"\n',
    "json": '{"key": "=1+1", "element": ["a,{bmhstream}{bmhstream:85}=b"], "weight": "2"}\n'
    '{"key": "{bmhstream:202e}gpj", "element": ["a;{bmhstream}=b"], "weight": "2"}\n',
}


@pytest.mark.parametrize("kind", RELEASED)
def test_a_released_rejects_file_is_read_with_a_notice(tmp_path, kind):
    (file := tmp_path / "a").write_text(RELEASED[kind])
    result = read_file(file)
    events = [("=1+1", "a,\x85=b", 2), ("\u202egpj", "a;=b", 2)]
    assert signatures_of(result.events) == signatures_of(events)
    (notice,) = result.notices
    assert "undid the marks of a rejects file, such as {bmhstream}" in notice


def test_a_rejected_row_keeps_text_that_looks_like_a_mark(cli):
    element = "a,{bmhstream}=b {bmhstream:9b} {bmhstream:1b}"
    pq.write_table(pa.table({"key": ["k"], "element": [element], "weight": [-3]}), "a")
    cli("ingest", "s", "a", "--rejects", "r", status=1)
    Path("m").write_text(Path("r").read_text().replace("-3", "3"))
    cli("ingest", "s", "m", "--repeats", "sum", "--size", 64)
    assert stored("s") == signatures_of([("k", element, 3)])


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
