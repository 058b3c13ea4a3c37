"""A few bad rows leave the rest of their block to pyarrow, and change nothing in the result."""

import json

import pytest

from bmhstream.readers import csv_lines, csv_reader, json_reader
from bmhstream.readers.csv_reader import ArrowCsvParser

ROWS = [(f"é{n % 7}", f"e{n}", n + 0.5) for n in range(200)]
BAD_AT = (0, 50, 51, 198)


def spoiled(lines, bad_line):
    return [bad_line if index in BAD_AT else line for index, line in enumerate(lines)]


def good_pairs():
    return [(key, weight) for n, (key, _, weight) in enumerate(ROWS) if n not in BAD_AT]


def pairs_of(result):
    return [(key, weight) for key, _, weight in result.events]


@pytest.fixture
def records_split(monkeypatch):
    """The records that the CSV reader has split in Python, once the layout was known."""
    records, split = [], csv_reader.split_records

    def noting(*args, **options):
        for record in split(*args, **options):
            records.append(record)
            yield record

    for module in (csv_reader, csv_lines):
        monkeypatch.setattr(module, "split_records", noting)
    return records


@pytest.mark.parametrize(("end", "quote"), [("\n", ""), ("\r\n", '"'), ("\r", "")])
@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("a,x,", "empty weight"),
        ("a,x,n/a", "weight 'n/a' is not a number"),
        ("a,x,1.2.3", "weight '1.2.3' is not a number"),
        ("a,x,-2", "weight -2 is negative"),
        (",x,2", "empty key"),
        ("a,x", "2 fields instead of 3"),
        ("a,x,y,2", "4 fields instead of 3"),
        ('a,"x"y,2', "text follows a closing quote"),
        ("a,x\0,2", "element holds a zero byte"),
        ("a,x\udcff,2", "element is not valid UTF-8"),
    ],
)
def test_only_the_bad_rows_of_csv_are_split_in_python(
    read, records_split, monkeypatch, line, reason, end, quote
):
    lines = spoiled([f"{k},{quote}{e}{quote},{w}" for k, e, w in ROWS], line)
    data = end.join(["key,element,weight", *lines, ""]).encode(errors="surrogateescape")
    result = read(data, encoding="utf-8")
    assert len(records_split) <= len(BAD_AT)
    assert pairs_of(result) == good_pairs()
    for earlier, (row, index) in enumerate(zip(result.bad_rows, BAD_AT, strict=True)):
        assert row.origin == (f"events.csv, line {index + 2}", line, "key,element,weight")
        assert row.reason.startswith(reason)
        assert row.events_before == index - earlier
    monkeypatch.setattr(ArrowCsvParser, "parse", lambda self, block: None)
    assert read(data, encoding="utf-8") == result


@pytest.mark.parametrize("bad_line", ["a,x,", "a,x"])
@pytest.mark.parametrize("other", ["", ",,", "# note", '"a\nb,c,1\n\nd",x,1', "key,element,weight"])
def test_lines_that_are_not_one_row_keep_the_line_numbers_right(
    read, any_block_size, monkeypatch, other, bad_line
):
    text = "key,element,weight\n" + ("a,x,1\n" * 9 + f"{other}\nb,y,2\n{bad_line}\n") * 2
    result = read(text, comment="#")
    numbers = [n for n, line in enumerate(text.split("\n"), 1) if line == bad_line]
    assert [row.origin[:2] for row in result.bad_rows] == [
        (f"events.csv, line {number}", bad_line) for number in numbers
    ]
    assert len(result.events) == 20 + 2 * other.startswith('"')
    monkeypatch.setattr(ArrowCsvParser, "parse", lambda self, block: None)
    assert read(text, comment="#") == result


@pytest.mark.parametrize("delimiter", [",", "::"])
def test_a_repeated_title_with_empty_cells_is_no_bad_row(read, monkeypatch, delimiter):
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", 256)
    text = "Sales,,\nkey,element,weight\n" + "a,x,1\n" * 900 + "Sales,,\na,x,1\n"
    result = read(text.replace(",", delimiter), delimiter=delimiter)
    assert (len(result.events), result.bad) == (901, [])


def json_lines(bad_line):
    lines = (json.dumps({"key": k, "element": n, "weight": w}) for n, (k, _, w) in enumerate(ROWS))
    return "\n".join(spoiled(list(lines), bad_line)) + "\n"


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ('{"key": "a", "element": 1, "weight": null}', "empty weight"),
        ('{"key": "a", "element": 1, "weight": "n/a"}', "weight 'n/a' is not a number"),
        ('{"key": "a", "element": 1, "weight": true}', "weight is true or false"),
        ('{"key": "a", "element": null, "weight": 2}', "empty element"),
        ('{"key": "a", "element": 1.5, "weight": 2}', "element 1.5 is a float"),
        ('{"key": "a", "element": 1}', "'weight'"),
        ('{"key": "a", "element": 1, "weight": 2', "broken JSON"),
    ],
)
def test_only_the_bad_records_of_json_are_decoded_in_python(read, monkeypatch, line, reason):
    decoded, item_rows = [], json_reader.item_rows

    def noting(records, *args):
        decoded.extend(records)
        return item_rows(records, *args)

    monkeypatch.setattr(json_reader, "item_rows", noting)
    result = read(json_lines(line), "a.jsonl")
    assert len(decoded) == len(BAD_AT) + 1
    assert pairs_of(result) == good_pairs()
    for row, index in zip(result.bad_rows, BAD_AT, strict=True):
        assert row.origin[:2] == (f"a.jsonl, line {index + 1}", line)
        assert reason in row.reason
    monkeypatch.setattr(json_reader, "_arrow_columns", lambda *_: None)
    assert read(json_lines(line), "a.jsonl") == result


def test_a_number_as_null_does_not_meet_the_stand_in_for_json_weights(read):
    result = read(json_lines('{"key": "a", "element": 5, "weight": null}'), "a.jsonl", null=("1",))
    # Only the element 1 is missing.
    assert pairs_of(result) == good_pairs()[1:]
