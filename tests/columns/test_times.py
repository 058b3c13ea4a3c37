import subprocess
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bmhstream import InputError, ParameterError
from bmhstream.columns.time_parsing import explain_bad_time, format_pattern, parse_time
from bmhstream.columns.times import format_time, time_column, time_value
from bmhstream.columns.unix_times import NO_TIME
from tools.fuzz_readers import fuzz

# 2024-01-31, and 09:30 on that day.
DAY, TIME = 1_706_659_200_000, 1_706_693_400_000

SPELLINGS = {
    TIME: [
        *("2024-01-31T09:30:00Z", "2024-01-31t09:30z", " 2024-01-31 09:30:00\t", "20240131T093000"),
        *("2024-01-31 10:30:00+01", "2024-01-31T04:30:00.000-0500", "2024-01-31 15:00:00+05:30"),
        *("2024-01-31 09:30:00 UTC", "2024-01-31 10:30:00 +0100 CET", "2024-01-31 10:30 GMT+1"),
        *("2024-01-31T10:30+01:00[Europe/Paris]", "2024-01-31T09:30Z[UTC]", "2024/1/31 9:30"),
        *("31 January 2024 09:30", "Jan 31, 2024, 9:30\u202fAM", "31/Jan/2024:10:30:00 +0100"),
        *("2024-01-31T09:30Z[Europe/London]", "2024-01-31T09:30Z[Asia/Tokyo]"),
        *("[31/Jan/2024:09:30:00 +0000]", "[2024-01-31 09:30:00]", "Jan 31 2024 9:30"),
        *("Wednesday, January 31, 2024 at 9:30:00 a.m.", "Wednesday, 31 January 2024 09:30"),
        *("2024-01-31 6:30:00 p.m. JST", "2024-01-31 8:00 p.\u00a0m. ACDT"),
        # As `date` prints it in the locales C, en_US and en_GB, and with a numbered zone.
        *("Wed Jan 31 09:30:00 UTC 2024", "Wed Jan 31 10:30:00 AM CET 2024"),
        *("Wed 31 Jan 2024 09:30:00 AM UTC", "Wed 31 Jan 09:30:00 GMT 2024"),
        *("Wed Jan 31 12:30:00 +03 2024", "Wed, 31 Jan 2024 10:30:00 +0100 (CET)"),
        # ctime, git and JavaScript.
        *("Wed Jan 31 09:30:00 2024", "Wed Jan 31 04:30:00 2024 -0500"),
        "Wed Jan 31 2024 10:30:00 GMT+0100 (Mitteleuropäische Normalzeit)",
        *("Wed, 31 Jan 2024 09:30:00 GMT", "1706693400", "1706693400000", "1.7066934E9"),
        *(1_706_693_400, TIME, float(TIME), np.uint32(1_706_693_400), Decimal(TIME)),
        datetime(2024, 1, 31, 9, 30),
        datetime(2024, 1, 31, 10, 30, tzinfo=timezone(timedelta(hours=1))),
        np.datetime64("2024-01-31T09:30"),
        pd.Timestamp("2024-01-31 10:30", tz="Europe/Paris"),
    ],
    DAY: [
        "2024-01-31",
        "2024-01-31 UTC",
        "Wednesday, January 31, 2024",
        "Wed Jan 31 2024",
        "2024-01-30T24:00",
        "31-Jan-2024 12:00 am",
        date(2024, 1, 31),
    ],
    DAY + 86_400_000: ["Thu Feb  1 00:00:00 UTC 2024"],
    DAY + 123: ["2024-01-31 00:00:00,1239", "1706659200.123", 1_706_659_200.123],
    DAY - 1: ["2024-01-30T23:59:60.999999999999", "1706659199.999999999"],
    -1: [
        "1969-12-31T23:59:59.9995",
        np.datetime64(-1, "ns"),
        datetime(1969, 12, 31, 23, 59, 59, 999_999),
    ],
}


@pytest.mark.parametrize("time", SPELLINGS)
def test_each_spelling_is_read_alone_and_in_a_column(time):
    for value in SPELLINGS[time]:
        assert time_value(value) == time_column([value, value])[1] == time, value
    texts = [value for value in SPELLINGS[time] if isinstance(value, str)]
    for column in (SPELLINGS[time], texts, pa.array(texts)):
        assert time_column(column).tolist() == [time] * len(column)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        *((value, "is missing") for value in (None, np.nan, pd.NaT, np.datetime64("NaT", "s"))),
        *((text, "that exists") for text in ("2024-02-30", "2023-02-29", "0000-00-00 00:00:00")),
        *((text, "that exists") for text in ("2024-01-31 24:01", "2024-01-31 13:00 PM")),
        *((n, "a date without separators") for n in (20240131, "202401310930", 20240131093000)),
        *((n, "is no Unix time") for n in (0, -1, 17066934000, np.inf, 10**400, "1e999")),
        *((text, "neither ISO") for text in ("", "2024-01", "[2024-01-31", "2024-01-31-05")),
        ("2024-01-31 10-05", "neither ISO"),
        *((text, "a time of day with no date") for text in ("09:30", "3:30:45 p.m.")),
        ("2024-01-31T10:00[Asia/Tokyo]", "names a zone"),
        ("Wed Jan 31 09:30:00 CST 2024", "CST, an abbreviation that is ambiguous"),
        ("Friday, March 14, 2024", "wrong weekday: 2024-03-14 is a Thursday"),
        ("Mon, 31 Jan 2024 09:30:00 GMT", "wrong weekday: 2024-01-31 is a Wednesday"),
        ("Fri Feb 30 09:30:00 CST 2024", "that exists"),
        *((n, "is 2024-03-14 if they are from 1970") for n in (19796, "19796")),
        (20_500, "is 2026-02-16 if they are from 1970"),
        ("03/04/2024", "is ambiguous"),
        ("31/01/2024", "can be ambiguous"),
        (TIME * 1000, "microseconds"),
        (str(TIME * 10**6), "nanoseconds"),
        (2024, "a year alone"),
        (45322.4, "serial day"),
        ("1.70669E+12", "rounded by a spreadsheet"),
        ("2024-01-31 09:30 EST", "names a zone"),
        (np.datetime64("12024-01-31"), "outside the years"),
    ],
)
def test_what_is_no_time_is_named(value, cause):
    with pytest.raises(InputError, match=cause):
        time_value(value)
    with pytest.raises(InputError, match=f"at position 1 .*{cause}"):
        time_column(["2024-01-31" if isinstance(value, str) else TIME, value])


@pytest.mark.parametrize("values", [[True], [timedelta(1)], np.ones(1, "m8[s]"), pa.array([True])])
def test_other_types_are_refused(values):
    with pytest.raises(TypeError, match="must be"):
        time_column(values)


def test_every_container_gives_the_same_times():
    times = TIME + 3_600_001 * np.arange(4)
    zoned = pd.Series(pd.to_datetime(times, unit="ms", utc=True)).dt.tz_convert("Asia/Kolkata")
    texts = pa.array(zoned.astype(str)).cast(pa.string())
    columns = [
        *(times, times / 1000, iter(times.tolist()), times.astype("M8[ms]").astype("M8[ns]")),
        *(zoned, pd.DatetimeIndex(zoned), pl.Series(zoned), pl.Series(texts), zoned.astype(object)),
        pa.chunked_array([texts[:1], texts[1:]]),
        texts.dictionary_encode(),
        pa.array(times * 10**6 + 999_999, pa.timestamp("ns", "America/Lima")),
    ]
    for column in columns:
        assert time_column(column).tolist() == times.tolist(), column
    assert time_column([]).tolist() == time_column(pa.array([], pa.string())).tolist() == []
    assert np.shares_memory(time_column(times.view("M8[ms]")), times)
    for gapped in (
        zoned.shift(1),
        pl.Series(zoned).shift(1),
        times.view("m8[ms]") + np.datetime64("NaT", "ms"),
    ):
        with pytest.raises(InputError, match="position 0 is missing"):
            time_column(gapped)


@pytest.mark.parametrize(
    ("time_format", "text", "time"),
    [
        ("%d/%m/%Y", "31/1/2024", DAY),
        ("%d/%m/%Y", "31/01/2024 10:30:00+01:00", TIME),
        ("%d/%m/%Y", "2024-01-31T09:30", TIME),
        ("%d/%m/%Y", "01/31/2024", NO_TIME),
        ("%d/%m/%Y", "1706693400", NO_TIME),
        ("%m/%d/%y %I:%M %p", "1/31/24 9:30 AM", TIME),
        ("%d.%m.%y", "31.12.69", -86_400_000),
        ("%Y%m%d%H%M", "202401310930", TIME),
        ("%Y%m%d", "2024111", NO_TIME),
        ("%Y-%d-%m %H", "2024-02-01", NO_TIME),
        ("%a %b %d %T %z %Y", "Wed Jan 31 10:30:00 +0100 2024", TIME),
        ("%Y年%m月%d日", "2024年1月31日", DAY),
        ("%Y", "1970", 0),
        ("s", "-1.5", -1500),
        ("ms", "7", 7),
        ("us", f"{TIME}999", TIME),
        ("ns", f"{DAY - 1}999999", DAY - 1),
    ],
)
def test_a_format_settles_how_text_is_read(time_format, text, time):
    assert parse_time(text.encode(), time_format) == time


def test_the_formats_that_a_refusal_names_read_the_time():
    readings = {
        "03/04/2024 10:00": ["2024-04-03T10:00:00Z", "2024-03-04T10:00:00Z"],
        "1-31-2024": ["2024-01-31T00:00:00Z"],
        "24.01.31": ["2031-01-24T00:00:00Z", "2024-01-31T00:00:00Z"],
        "20240131093000": ["2024-01-31T09:30:00Z"],
        "200314153045": ["2020-03-14T15:30:45Z", "2014-03-20T15:30:45Z"],
        "200320241530": ["2024-03-20T15:30:00Z"],
        "03142024": ["2024-03-14T00:00:00Z"],
        f"{TIME + 1}000": ["2024-01-31T09:30:00.001Z"],
    }
    for text, expected in readings.items():
        formats = [
            way.split()[0].strip("')") for way in explain_bad_time(text, None, "@").split("@")[1:]
        ]
        assert [format_time(parse_time(text.encode(), way)) for way in formats] == expected


@pytest.mark.parametrize("wrong", ["dd/mm/yyyy", "%d/%M/%Y", "%Y-%j", "%F %I:%M", "%F %d", "%F %"])
def test_a_format_that_cannot_be_meant_is_refused(wrong):
    with pytest.raises(ParameterError, match="--time-format"):
        format_pattern(wrong)


def test_the_parser_agrees_with_datetime():
    assert fuzz("times", 40)["read"] > 30


@pytest.mark.long
def test_plain_times_need_neither_pyarrow_nor_pandas():
    code = (
        "import sys; from bmhstream.columns.times import time_column; time_column(['2024-01-31']); "
        "assert not {'pyarrow', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
