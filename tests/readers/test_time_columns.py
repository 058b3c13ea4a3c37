"""Times as the usual tools write them, in every format."""

import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import msgpack
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bmhstream.readers.decoded_records import record_rows
from bmhstream.readers.events import Origin
from bmhstream.readers.number_parsing import NumberReader
from bmhstream.readers.options import Fields
from bmhstream.readers.validation import validate_rows
from tests.readers.samples import json_lines, written

DAY = 86_400_000
# Across a change to summer time, with a whole second and a midnight among them.
TIMES = [1_711_843_200_000, 1_711_846_799_999, 1_711_846_800_000, 1_711_933_200_120]
JANUARY_31 = 1_706_659_200_000


def table(times):
    return pa.table({"key": ["k"] * len(times), "element": ["e"] * len(times), "at": times})


def duckdb_copy(options):
    def write(frame, path):
        duckdb = pytest.importorskip("duckdb")
        with duckdb.connect() as connection:
            connection.register("frame", frame)
            connection.execute(f"SET TimeZone = 'Asia/Kolkata'; COPY frame TO '{path}' ({options})")

    return write


WRITERS = {
    "pandas.csv": lambda t, path: t.to_pandas().to_csv(path),
    "pandas.json": lambda t, path: t.to_pandas().to_json(path, orient="records", date_format="iso"),
    "pandas.parquet": lambda t, path: t.to_pandas().to_parquet(path),
    "polars.csv": lambda t, path: pl.DataFrame(t).write_csv(path),
    "polars.jsonl": lambda t, path: pl.DataFrame(t).write_ndjson(path),
    "polars.arrow": lambda t, path: pl.DataFrame(t).write_ipc(path),
    "arrow.csv": lambda t, path: pytest.importorskip("pyarrow.csv").write_csv(t, path),
    "int96.parquet": lambda t, path: pq.write_table(t, path, flavor="spark", store_schema=False),
    "duckdb.csv": duckdb_copy("FORMAT csv"),
    "duckdb.json": duckdb_copy("FORMAT json"),
    "duckdb.parquet": duckdb_copy("FORMAT parquet"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", WRITERS)
def test_timestamps_and_dates_as_a_tool_saves_them(read, name):
    instants = pa.array(TIMES, pa.timestamp("ms"))
    days = [time // DAY * DAY for time in TIMES]
    for column, expected in [
        (instants, TIMES),
        (instants.cast(pa.timestamp("ns", "Europe/Paris")), TIMES),
        (instants.cast(pa.date32()), days),
        (pa.array(TIMES), TIMES),
        (pa.array([time / 1000 for time in TIMES]), TIMES),
    ]:
        WRITERS[name](table(column), name)
        assert read(Path(name).read_bytes(), name, time="at").times == expected, column.type


@pytest.mark.parametrize("new", [pq.ParquetWriter, pa.ipc.new_stream])
def test_every_type_that_holds_times(read, new):
    instants = pa.array([JANUARY_31, None], pa.timestamp("ms", "+05:30"))
    texts = pa.array(["2024-01-31", None])
    columns = [
        *(instants.cast(pa.timestamp(unit, "+05:30")) for unit in ("s", "us", "ns")),
        *(texts.cast(kind) for kind in (pa.large_string(), pa.string_view(), pa.binary())),
        *(instants.dictionary_encode(), texts.cast(pa.date32()).cast(pa.date64())),
        pa.array([JANUARY_31 // 1000, None], pa.int32()),
        pa.array([JANUARY_31, None], pa.decimal128(20, 3)),
        pa.array([JANUARY_31, float("nan")], pa.float64()),
    ]
    for column in columns:
        result = read(written(table(column), new), time="at")
        assert result.times == [JANUARY_31], column.type
        assert [row.reason for row in result.bad_rows] == ["empty time"], column.type


def test_a_column_of_another_type_is_refused(refusal):
    message = refusal(written(table(pa.array([1], pa.time32("ms")))), time="at")
    assert "holds time32[ms], not timestamps or dates; name another with --time" in message
    assert "Name the time column with --time" in refusal("key,element\na,b\n", time="at")


def test_the_end_of_time_in_spark_s_parquet_is_in_the_future(read):
    pq.write_table(table([datetime(9999, 12, 31)]), "t", flavor="spark", store_schema=False)
    (row,) = read(Path("t").read_bytes(), time="at").bad_rows
    assert row.reason == "time 9999-12-31T00:00:00Z is more than a day in the future"


@pytest.mark.parametrize("kind", [pa.int32(), pa.float64(), pa.string()])
def test_a_format_reads_numbers_too(read, kind):
    content = written(table(pa.array([20240131]).cast(kind)))
    assert "pass --time-format %Y%m%d" in read(content, time="at").bad[0]
    assert read(content, time="at", time_format="%Y%m%d").times == [JANUARY_31]


def test_no_row_settles_the_date_of_another(read, any_block_size):
    content = "key,element,at\nk,e,02/01/2024\nk,e,31/01/2024\nk,e,2024-01-31\nk,e,30/02/2024\n"
    result = read(content, time="at")
    assert (result.times, len(result.bad)) == ([JANUARY_31], 3)
    assert "--time-format '%d/%m/%Y' or --time-format '%m/%d/%Y'" in result.bad[0]
    result = read(content, time="at", time_format="%d/%m/%Y")
    assert result.times == [JANUARY_31 - 29 * DAY, JANUARY_31, JANUARY_31]
    assert "line 5: time '30/02/2024' is no date and time that exists" in result.bad[0]


def test_a_day_ahead_is_the_limit(read):
    now = datetime.now(UTC)
    result = read(written(table([now + timedelta(hours=h) for h in (23.9, 24.1)])), time="at")
    assert len(result.times) == 1
    assert "row 2: time" in result.bad[0] and "is more than a day in the future" in result.bad[0]


def test_json_may_mix_the_forms(read, any_block_size):
    times = [JANUARY_31, "2024-01-31", JANUARY_31 / 1000, None, True, "NA", {"a": 1}]
    records = [{"key": "k", "element": "e", "meta": {"at": time}} for time in times]
    result = read(json_lines(records), time="meta.at", null=("NA",))
    assert result.times == [JANUARY_31] * 3
    assert [row.reason.partition(",")[0] for row in result.bad_rows] == [
        *("empty time", "time is true or false", "time is missing ('NA'", "time is an object")
    ]


def test_decoded_records_may_hold_python_s_times():
    times = [
        *(datetime(2024, 1, 31), date(2024, 1, 31), pd.Timestamp("2024-01-31 01:00+01:00")),
        *(msgpack.Timestamp(JANUARY_31 // 1000, 999), "31/01/2024", msgpack.Timestamp(2**62)),
    ]
    fields = Fields(as_key="k", time="at", time_format="%d/%m/%Y")
    records = [{"element": "e", "at": time} for time in times]
    rows = record_rows(records, fields, lambda _: Origin("", ""))
    events = validate_rows(rows, fields, NumberReader())
    assert events.times.tolist() == [JANUARY_31] * 5
    assert [row.reason for row in events.bad_rows] == ["time is outside the years 1 to 9999"]


@pytest.mark.parametrize("save", [json_lines, lambda rows: written(pa.Table.from_pylist(rows))])
def test_the_items_of_a_list_have_its_time_or_their_own(read, save):
    def record(*times):
        return {"key": "k", "at": max(times), "items": [{"id": "e", "at": time} for time in times]}

    content = save([record(*TIMES[:2]), record(TIMES[0], 9 * 10**12), record(*TIMES[2:])])
    for time, expected in [("at", [TIMES[1]] * 2 + [TIMES[3]] * 2), ("items.at", TIMES)]:
        result = read(content, element="items.id", time=time)
        assert result.times == expected
        (row,) = result.bad_rows
        assert "future" in row.reason and "9000000000000" in row.origin.text
    uneven = save([{"key": "k", "element": ["a", "b"], "at": TIMES[:1]}])
    assert "the lists differ in length" in read(uneven, time="at").bad[0]


def test_a_map_has_its_record_s_time(read):
    record = {"key": "k", "element": {"a": 1, "b": 2}, "at": "2024-01-31"}
    schema = pa.schema({"key": "string", "element": pa.map_("string", "int8"), "at": "string"})
    for content in (json.dumps(record), written(pa.Table.from_pylist([record], schema))):
        assert read(content, time="at").times == [JANUARY_31] * 2


def test_a_folder_may_name_the_time(read):
    parquet = written(table([0]).drop_columns("at"))
    for content in ("key,element\nk,e\n", '{"key": "k", "element": "e"}', parquet):
        assert read(content, "at=2024-01-31 01%3A00%3A00/part", time="at").times == [
            JANUARY_31 + DAY // 24
        ]


def test_columns_by_number(read):
    numbered = {"key": "1", "element": "2", "time": "3"}
    assert read("7::8::1706659200\n", **numbered).times == [JANUARY_31]
    headed = read("who,what,when\nk,e,2024-01-31\n", **numbered)
    assert (headed.times, headed.bad) == ([JANUARY_31], [])
    for content, time in [("2024-01-31,k,7,2\n", "1"), ("k,7,2024-01-31,2\n", "3")]:
        result = read(content, header=False, time=time)
        assert (result.events, result.times) == ([("k", 7, 2)], [JANUARY_31])
