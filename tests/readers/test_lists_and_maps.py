"""A list is an event an item, and a map is elements with weights, in every format that has them."""

import json

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.readers.samples import json_lines, signatures_of, written

BASKETS = [
    {"key": "ann", "element": ["tea", "jam", "tea"]},
    {"key": "bob", "element": []},
    {"key": "cy", "element": ["fig"]},
]
ONES = [("ann", "tea", 1.0), ("ann", "jam", 1.0), ("ann", "tea", 1.0), ("cy", "fig", 1.0)]
WEIGHED = [("ann", "tea", 2.5), ("ann", "jam", 1.0), ("cy", "fig", 7.0)]
MAPS = [{"key": "ann", "element": {"tea": 2.5, "jam": 1}}, {"key": "cy", "element": {"fig": 7}}]
MAP_SCHEMA = pa.schema({"key": pa.string(), "element": pa.map_(pa.string(), pa.float64())})


@pytest.fixture(params=["json", "parquet"])
def write(request):
    if request.param == "json":
        return lambda objects, schema=None: json_lines(objects)
    return lambda objects, schema=None: written(pa.Table.from_pylist(objects, schema))


def test_a_list(reads_clean, write):
    assert reads_clean(write(BASKETS), events=ONES).notices == []


def test_a_list_with_one_weight_or_a_list_of_them(reads_clean, write):
    objects = [{**basket, "weight": 3} for basket in BASKETS]
    reads_clean(write(objects), events=[(key, element, 3.0) for key, element, _ in ONES])
    objects = [{**m, "element": [*m["element"]], "weight": [*m["element"].values()]} for m in MAPS]
    reads_clean(write(objects), events=WEIGHED)


def test_a_list_of_objects(read, reads_clean, write):
    orders = [
        {"key": m["key"], "items": [{"sku": e, "n": w} for e, w in m["element"].items()]}
        for m in [{"key": "none", "element": {}}, *MAPS]
    ]
    reads_clean(write(orders), events=WEIGHED, element="items.sku", weight="items.n")
    assert "of 'items.n'" in read(write(orders), element="items.sku").notices[0]


def test_a_map(reads_clean, write):
    assert reads_clean(write(MAPS, MAP_SCHEMA), events=WEIGHED).notices == []


def test_a_row_with_a_bad_item_gives_no_event_and_its_text_reads_back(read, write):
    bad = [["x", None], None, ["x", "y", "z"]]
    objects = [{"key": "k", "element": items, "weight": [1, 2]} for items in [["a", "b"], *bad]]
    result = read(write([*objects, objects[0]]))
    assert signatures_of(result.events) == signatures_of([("k", "a", 1), ("k", "b", 2)] * 2)
    assert [row.events_before for row in result.bad_rows] == [2, 2, 2]
    assert [json.loads(row.origin.text) for row in result.bad_rows] == objects[1:]
    assert "differ in length" in result.bad[2]


def test_a_rejected_map_reads_back_as_a_map(read, write):
    objects = [{"key": "k", "element": {"a": 1, "b": -2}}]
    (row,) = read(write(objects, MAP_SCHEMA)).bad_rows
    assert ([json.loads(row.origin.text)], row.reason) == (objects, "weight -2 is negative")


def test_a_map_beside_a_weight_is_not_guessed_at(read, refusal, reads_clean):
    objects = [{**record, "weight": 2} for record in MAPS]
    assert "is a weight too" in read(json_lines(objects)).bad[0]
    content = written(pa.Table.from_pylist(objects, MAP_SCHEMA.append(pa.field("weight", "int8"))))
    assert "--element element.key, and --weight element.value" in refusal(content)
    reads_clean(content, events=WEIGHED, element="element.key", weight="element.value")


def test_an_object_of_fields_is_not_taken_for_a_map_in_silence(read):
    objects = [{"key": "k", "element": {"id": n, "count": 2}} for n in range(3)]
    assert "--element element.id" in read(json_lines(objects)).notices[0]
    (bad,) = read(json_lines([{"key": "k", "element": {"name": "tea"}}])).bad
    assert "--element element.name" in bad


@pytest.mark.parametrize(
    "kind", [pa.large_list, pa.list_view, pa.large_list_view, lambda item: pa.list_(item, 2)]
)
def test_every_layout_of_a_list(reads_clean, kind):
    lists = pa.array([[1, 2], [3, 4], [5, 6]] * 2, kind(pa.int16()))
    table = pa.table({"key": list("abcabc"), "element": lists})
    events = [(key, n, 1.0) for n, key in enumerate("aabbcc", 1)] * 2
    reads_clean(written(table, pa.ipc.new_file), events=events)


def test_lists_and_maps_from_real_tools(reads_clean, tmp_path):
    path = tmp_path / "made"
    categories = pl.DataFrame(BASKETS).cast({"element": pl.List(pl.Categorical)})
    for save in (pd.DataFrame(BASKETS).to_parquet, categories.write_parquet, categories.write_ipc):
        save(path)
        reads_clean(path.read_bytes(), events=ONES)
    rows = "VALUES ('ann', MAP {'tea': 2.5, 'jam': 1}), ('cy', MAP {'fig': 7})"
    for kind in ("parquet", "json"):
        duckdb.sql(f"COPY (FROM ({rows}) t(key, element)) TO '{path}' (FORMAT {kind})")
        reads_clean(path.read_bytes(), events=WEIGHED)
