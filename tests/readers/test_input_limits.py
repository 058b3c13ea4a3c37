"""Each limit lets the largest value through, and names itself past that."""

import json

import pytest

from bmhstream.columns import MAX_KEY_BYTES
from bmhstream.readers.events import MAX_COLUMNS, MAX_ELEMENT_BYTES, MAX_JSON_DEPTH, MAX_LINE_BYTES
from tests.readers.samples import csv_text, json_lines, records


@pytest.mark.parametrize("write", [csv_text, lambda events: json_lines(records(events))])
def test_keys_and_elements(read, reads_clean, write):
    key, element = "é" * (MAX_KEY_BYTES // 2), "x" * MAX_ELEMENT_BYTES
    reads_clean(write([(key, element, 1.0)]), events=[(key, element, 1.0)])
    bad = read(write([(key + "k", "x", 1.0), ("k", element + "x", 1.0)])).bad
    assert "key of 4,097 bytes is over the limit of 4,096" in bad[0]
    assert "element of 1,048,577 bytes is over the limit" in bad[1]
    assert max(map(len, bad)) < 200


@pytest.mark.long
def test_lines(reads_clean, refusal):
    line = "a,x,".ljust(MAX_LINE_BYTES, "n")
    reads_clean(f"key,element,note\n{line}\n", events=[("a", "x", 1.0)])
    assert "line 2: the line is longer" in refusal(f"key,element,note\n{line}n\n")


def nested(depth):
    lists = "[" * (depth - 1) + "]" * (depth - 1)
    return f'{{"key": "a", "element": "x", "text": {json.dumps("[" * 999)}, "deep": {lists}}}'


def test_json_nesting(read, reads_clean, refusal):
    for text in (nested(MAX_JSON_DEPTH), f"[{nested(MAX_JSON_DEPTH)}]"):
        reads_clean(text, events=[("a", "x", 1.0)])
    for depth in (MAX_JSON_DEPTH + 1, 100_000):
        assert "nested deeper than the limit" in read(nested(depth)).bad[0]
        assert "nested deeper than the limit" in refusal(f"[{nested(depth)}]")


def test_words(read):
    assert "a word is longer" in read("x" * (MAX_ELEMENT_BYTES + 1), text=True).bad[0]


@pytest.mark.parametrize("cell", ["c", '"c"'])
def test_columns(read, reads_clean, refusal, cell):
    rest = f",{cell}" * (MAX_COLUMNS - 2)
    reads_clean(f"key,element{rest}\na,x{rest}\n", events=[("a", "x", 1.0)])
    assert "line 1: more than 20,000 fields" in refusal(f"key,element{rest},{cell}\n")
    assert "line 3: more than" in read(f"key,element\na,x\na,x{rest}\n").bad[0]


def test_a_quote_that_opens_in_every_line_is_not_followed_to_the_end_each_time(read):
    bad = read("key,element\n" + 'a","b\n' * 300).bad
    assert len(bad) == 300
    assert "more than 34 fields" in bad[0]
