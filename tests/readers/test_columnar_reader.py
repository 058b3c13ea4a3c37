import datetime
import gzip
import uuid
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from bmhstream.readers.input_reader import InputReader
from bmhstream.readers.options import Fields, FormatOptions
from bmhstream.readers.sources import open_source
from tests.readers.samples import EVENTS, records, written

TABLE = pa.Table.from_pylist(records())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("write", [pq.ParquetWriter, pa.ipc.new_file, pa.ipc.new_stream])
def test_format_gives_the_clean_signatures(reads_clean, write, pack):
    reads_clean(pack(written(TABLE, write)), "events")


@pytest.mark.parametrize("write", [pq.ParquetWriter, pa.ipc.new_file])
@pytest.mark.parametrize(
    "kind",
    [pa.large_string(), pa.string_view(), pa.binary(), pa.dictionary(pa.int32(), pa.string())],
    ids=str,
)
def test_text_in_any_layout(reads_clean, kind, write):
    schema = pa.schema([("key", kind), ("element", kind), ("weight", pa.float32())])
    reads_clean(written(TABLE.cast(schema), write))


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        (pa.array([-7, 2**63 - 1]), ["-7", "9223372036854775807"]),
        (pa.array([7, 2**64 - 1], pa.uint64()), ["7", "18446744073709551615"]),
        (pa.array([-7, 8], pa.int8()), ["-7", "8"]),
        (pa.array([7.0, 1e5]), ["7", "100000"]),
        (pa.array([Decimal(7), Decimal(10**25)], pa.decimal128(38, 0)), ["7", str(10**25)]),
        (pa.array([Decimal("7.00")], pa.decimal128(9, 2)), ["7"]),
        (pa.array([datetime.date(2024, 1, 2)]), ["2024-01-02"]),
        (pa.array([uuid.UUID(int=5).bytes], pa.uuid()), [str(uuid.UUID(int=5))]),
    ],
)
def test_ids_are_their_text(reads_clean, values, texts):
    content = written(pa.table({"key": values, "element": values}))
    reads_clean(content, events=[(text, text, 1.0) for text in texts])


@pytest.mark.parametrize(
    ("weights", "value"),
    [([Decimal("1.234")], 1.234), ([2**60 + 1], 2.0**60), (["1.234,5"], 1234.5), (["0.1"], 0.1)],
)
def test_weights_of_other_types(reads_clean, weights, value):
    table = pa.table({"key": ["a"], "element": ["x"], "weight": weights})
    reads_clean(written(table), events=[("a", "x", value)])


def test_nested_columns_names_in_another_case_and_numbers(reads_clean):
    rows = [{"User": {"name": "n", "id": k}, "item ": e, "w": w} for k, e, w in EVENTS]
    content = written(pa.Table.from_pylist(rows), rows=2)
    reads_clean(content, key="user.id", element="item", weight="4")


def test_a_partition_folder_gives_its_column(reads_clean):
    events = [("New York", element, weight) for _, element, weight in EVENTS]
    reads_clean(written(TABLE), "city=New%20York/part-0.parquet", events=events, key="city")


def test_bad_rows_are_named_by_number(read):
    table = pa.table(
        {
            "key": ["a", None, "a", "a", "a", "a", "a"],
            "element": [1.0, 1.0, None, 1.5, 2.0**53, 1.0, 1.0],
            "weight": [1, 1, 1, 1, 1, None, -1],
        }
    )
    result = read(written(table, rows=3), "t.parquet")
    assert result.events == [("a", 1, 1.0)]
    causes = ["empty key", "empty element", "not whole", "rounded", "empty weight", "negative"]
    for number, (bad, cause) in enumerate(zip(result.bad, causes, strict=True), 2):
        assert bad.startswith(f"t.parquet, row {number}: ")
        assert cause in bad


def test_a_column_of_the_wrong_type_is_refused(refusal):
    message = refusal(written(pa.table({"key": ["a"], "element": [True]})))
    assert "column 'element' holds bool" in message


def test_a_missing_column_lists_those_found(refusal):
    assert "'key', 'element', 'weight'" in refusal(written(TABLE), key="who")


@pytest.mark.parametrize("write", [pq.ParquetWriter, pa.ipc.new_file, pa.ipc.new_stream])
def test_a_cut_off_file_is_refused(refusal, write):
    assert "cut off" in refusal(written(TABLE, write)[:-30])


def test_csv_that_starts_like_parquet(reads_clean):
    reads_clean("PAR1,x\n", header=False, events=[("PAR1", "x", 1.0)])


def run_ends(column, kind):
    runs = pc.run_end_encode(column)
    return pa.RunEndEncodedArray.from_arrays(runs.run_ends, runs.values.cast(kind))


def coded(column, kind):
    codes = column.dictionary_encode()
    return pa.DictionaryArray.from_arrays(codes.indices.cast("uint8"), codes.dictionary.cast(kind))


@pytest.mark.parametrize("encode", [run_ends, coded])
@pytest.mark.parametrize("kind", ["string_view", "binary_view", "large_string", "int16", "uint64"])
def test_text_and_integers_in_every_encoding(reads_clean, monkeypatch, encode, kind):
    monkeypatch.setattr("bmhstream.readers.columnar_reader._BLOCK_ROWS", 2)
    texts = ["7", "7", "7", "8", "9", "7"]
    column = encode(pa.array(texts), pa.type_for_alias(kind))
    content = written(pa.table({"key": column, "element": column}), pa.ipc.new_stream)
    reads_clean(content, events=[(text, text, 1.0) for text in texts])


def test_categories_of_real_tools(reads_clean, tmp_path):
    keys = pl.Enum(sorted({key for key, _, _ in EVENTS}))
    polars = pl.DataFrame(records()).cast({"key": keys, "element": pl.Categorical})
    pandas = pd.DataFrame(records()).astype("category")
    saves = (polars.write_ipc, polars.write_ipc_stream, polars.write_parquet, pandas.to_feather)
    for save in (*saves, pandas.set_index(["key", "element"]).to_parquet):
        save(tmp_path / "made")
        reads_clean((tmp_path / "made").read_bytes())


@pytest.mark.parametrize("write", [pq.ParquetWriter, pa.ipc.new_file])
def test_long_texts_come_in_small_blocks(tmp_path, monkeypatch, write):
    monkeypatch.setattr("bmhstream.readers.columnar_reader._BLOCK_BYTES", 10_000)
    table = pa.table({"element": [f"{n:1000}" for n in range(100)]})
    (tmp_path / "t").write_bytes(written(table, write, rows=100))
    with open_source(str(tmp_path / "t")) as source:
        sizes = [
            events.size
            for events in InputReader(Fields(as_key="k"), FormatOptions(), print).blocks(
                source, "t"
            )
        ]
    assert (sum(sizes), max(sizes)) == (100, 9)


def test_a_wide_table_is_named(refusal):
    assert "melt" in refusal(written(pa.table({"key": ["a"], "tea": [1], "jam": [2.5]})))
