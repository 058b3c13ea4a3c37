import json
import random

import pandas as pd
import pytest

from bmhstream.readers import json_reader as module
from tests.readers.samples import EVENTS, json_lines, records

pytestmark = pytest.mark.usefixtures("any_block_size")

NOISY = [{"note": 'a "],{" \\', "list": [{"key": 1}, []], **record} for record in records()]

SAME_AS_CLEAN = {
    "lines": json_lines(),
    "unescaped": json_lines(ensure_ascii=False),
    "crlf and blank lines": "\r\n" + json_lines().replace("\n", "\r\n \r\n"),
    "no last line end": json_lines().rstrip(),
    "other fields": json_lines(NOISY),
    "array": json.dumps(NOISY),
    "indented array": json.dumps(NOISY, indent=2).replace("\n", "\r\n"),
    "array with a trailing comma": json.dumps(records())[:-1] + ",]",
    "concatenated arrays": json.dumps(NOISY[:4]) + "\n" + json.dumps(NOISY[4:]),
    "indented objects": json_lines(NOISY, indent=2),
    "names in capitals": json_lines([{k.title(): v for k, v in r.items()} for r in records()]),
    "weights as text": json_lines([{**r, "weight": str(r["weight"])} for r in records()]),
    "weights with decimal commas, and as numbers": json_lines(
        [
            {**r, "weight": str(r["weight"]).replace(".", ",")} if i % 2 == 0 else r
            for i, r in enumerate(records())
        ]
    ),
    "some ids as numbers": json_lines()
    .replace('"7"', "7")
    .replace('"42"', "42.0")
    .replace('"9007199254740993123"', "9007199254740993123"),
}


@pytest.mark.parametrize("form", SAME_AS_CLEAN)
def test_form_gives_the_clean_signatures(reads_clean, form):
    reads_clean(SAME_AS_CLEAN[form], "events")


def test_dots_name_nested_fields(reads_clean):
    nested = [{"user": {"id": k}, "order": {"item": {"sku": e}, "sum": w}} for k, e, w in EVENTS]
    flat = [{"user.id": k, "order.item": {"sku": e}, "order.sum": w} for k, e, w in EVENTS]
    for objects in (nested, flat, nested[:4] + flat[4:]):
        reads_clean(
            json_lines(objects), key="user.id", element="order.item.sku", weight="order.sum"
        )


@pytest.mark.parametrize("largest", [2**63 - 1, 2**64 - 1, 10**30])
def test_long_numbers_are_never_rounded(reads_clean, largest):
    numbers = [1, largest - 1, largest]
    objects = [{"key": number, "element": number} for number in numbers]
    reads_clean(json_lines(objects), events=[(str(n), str(n), 1.0) for n in numbers])


@pytest.mark.parametrize("any_block_size", [1024, 1 << 20], indirect=True)
def test_a_weight_that_first_comes_late_is_used(reads_clean):
    events = [("a", "x", 1.0)] * 150 + [("a", "y", 5.0)]
    objects = [{"key": "a", "element": "x"}] * 150 + [{"key": "a", "element": "y", "Weight": 5}]
    reads_clean(json_lines(objects), events=events)


BAD_LINES = {
    '{"key": "a", "element": ': "broken JSON",
    '{"key": "a", "element": "x", "weight": 1}{"key": "b"}': "broken JSON",
    "null": "the record is null",
    '["a", "x", 1]': "the record is a list",
    '{"who": "a", "element": "x", "weight": 1}': "the fields are 'who', 'element', 'weight'",
    '{"key": "a", "element": "x"}': "no field 'weight'",
    '{"key": null, "element": "x", "weight": 1}': "empty key",
    '{"key": "a", "element": "", "weight": 1}': "empty element",
    '{"key": "a", "element": true, "weight": 1}': "element is true or false",
    '{"key": "a", "element": [["x"]], "weight": 1}': "the items of element are lists",
    '{"key": "a", "element": 1.5, "weight": 1}': "not whole",
    '{"key": "a", "element": 1e19, "weight": 1}': "may have been rounded",
    '{"key": "\\ud800", "element": "x", "weight": 1}': "key is not valid UTF-8",
    '{"key": "a", "element": "x", "weight": null}': "empty weight",
    '{"key": "a", "element": "x", "weight": true}': "weight is true or false",
    '{"key": "a", "element": "x", "weight": -1.5}': "weight -1.5 is negative",
    '{"key": "a", "element": "x", "weight": NaN}': "not a number",
    '{"key": "a", "element": "x", "weight": "lots"}': "weight 'lots' is not a number",
}


@pytest.mark.parametrize("line", BAD_LINES)
def test_a_bad_line_is_named_and_spoils_no_other(read, line):
    good = json_lines().splitlines()
    result = read("\n".join([good[0], "", line, *good[1:]]), "events.jsonl")
    (bad,) = result.bad
    assert bad.startswith("events.jsonl, line 3: ")
    assert BAD_LINES[line] in bad
    assert result.events == read(json_lines()).events


def test_a_broken_first_line_spoils_no_other(read):
    result = read('{"key": "a", "ele\n' + json_lines(), "events.jsonl")
    assert "line 1: broken JSON" in result.bad[0]
    assert len(result.events) == len(EVENTS)


def test_a_bad_item_of_an_array_is_named_by_its_first_line(read):
    objects = records()
    objects[2]["weight"] = -1
    (bad,) = read(json.dumps(objects, indent=1), "events.json").bad
    assert bad.startswith("events.json, line 12: weight -1 is negative")


@pytest.mark.parametrize("cut", [1, 2, 10, 30])
def test_a_cut_off_array_is_refused(refusal, cut):
    assert "broken JSON" in refusal(json.dumps(records(), indent=1)[:-cut])


def test_an_open_string_in_an_array_is_refused_with_its_line(refusal):
    text = json.dumps(records(), indent=1).replace('"apple"', '"apple', 1)
    assert "line 4: broken JSON (a string is not closed)" in refusal(text)


def test_csv_that_starts_with_a_bracket_is_not_json(reads_clean):
    reads_clean("[export]\nkey,element\na,x\n", events=[("a", "x", 1.0)])
    reads_clean("{1-2},x\n", header=False, events=[("{1-2}", "x", 1.0)])


@pytest.mark.long
@pytest.mark.parametrize("any_block_size", [1 << 20], indirect=True)
def test_pyarrow_and_python_agree_on_random_records(read, monkeypatch):
    generator = random.Random(2)
    values = [
        '"a"',
        '"007"',
        "7",
        "-0",
        "1.0",
        "2.5",
        str(2**63),
        "null",
        '""',
        '"\\u00e9\\n"',
        "{}",
    ]
    files = []
    for _ in range(150):
        pools = [[generator.choice(values)] * 12 + generator.sample(values, 1) for _ in range(3)]
        rows = [[generator.choice(pool) for pool in pools] for _ in range(3)]
        files.append("".join(f'{{"key":{k},"element":{e},"weight":{w}}}\n' for k, e, w in rows))
    quick = [read(text) for text in files]
    assert sum(len(result.events) for result in quick) > 50
    monkeypatch.setattr(module, "_arrow_columns", lambda *_: None)
    assert [read(text) for text in files] == quick


def test_a_spare_number_is_offered_as_the_weight_and_spare_text_is_not(read, reads_clean):
    text = json_lines(
        [{"key": k, "element": e, "n": {"count": w}, "note": "a"} for k, e, w in EVENTS]
    )
    (notice,) = read(text).notices
    assert notice.endswith("--weight names another, of 'n.count'")
    assert reads_clean(text, weight="n.count").notices == []
    assert read('{"key": 1, "element": 2, "note": "a"}').notices == []


@pytest.mark.parametrize("key", [None, "k"])
@pytest.mark.parametrize("orient", ["columns", "index", "split", "values", "table"])
def test_a_whole_table_in_one_value_gives_no_event_and_a_way_on(read, orient, key):
    frame = pd.DataFrame({"key": [1, 2], "element": [7, 8]})
    result = read(frame.to_json(orient=orient), "t.json", as_key=key)
    assert result.events == []
    assert ("jq -c '.data[]'" if orient == "table" else "orient='records'") in result.bad[0]


def test_records_deep_in_an_answer_are_found_for_the_advice(read):
    answer = {"meta": {"n": 9}, "result": {"links": [{}], "all rows": records()}}
    assert """jq -c '.result."all rows"[]'""" in read(json.dumps(answer, indent=1)).bad[0]
