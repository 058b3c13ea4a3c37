from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import pyarrow as pa
import pytest
from msgpack import Timestamp

from bmhstream import ParameterError
from bmhstream.columns.arrow_columns import format_times, read_times
from bmhstream.columns.times import format_time, time_value
from bmhstream.columns.unix_times import ABBREVIATIONS, NO_TIME, LocalZone, find_zone
from bmhstream.readers.decoded_records import role_columns


def read(values, zone, time_format=None, kind=None):
    times = read_times(pa.array(values, kind), time_format, LocalZone(zone, lambda _: None))
    return [None if time == NO_TIME else format_time(time) for time in times]


@pytest.mark.parametrize(
    ("name", "day"),
    [
        *(("Europe/Paris", day) for day in ("2024-03-31", "2024-10-27", "2090-10-29")),
        *(("Australia/Lord_Howe", day) for day in ("2024-04-07", "2024-10-06")),
        ("America/Sao_Paulo", "2018-02-17"),  # the day's last hour came twice
        ("Pacific/Apia", "2011-12-30"),  # the whole day was skipped
        ("Africa/Monrovia", "1972-01-07"),  # by 44 minutes and 30 seconds
    ],
)
def test_times_round_a_change_of_the_clocks_agree_with_zoneinfo(name, day):
    zone, notices = ZoneInfo(name), []
    seconds = [*range(-86_400, 2 * 86_400, 900), 2669, 2670, 7199, 10_799, 86_399]
    walls = [datetime.fromisoformat(day) + timedelta(seconds=n + 0.999) for n in seconds]
    expected, repeated = [], False
    for wall in walls:
        first, second = (wall.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
        exists = first.astimezone(zone).replace(tzinfo=None) == wall
        expected.append(time_value(first) if exists else NO_TIME)
        repeated |= first < second
    assert repeated != (NO_TIME in expected)
    for column in (pa.array(walls), pa.array(map(str, walls))):
        assert read_times(column, None, LocalZone(name, notices.append)).tolist() == expected
    assert [f"came twice in {name}" in notice for notice in notices] == [True, True] * repeated


def test_only_times_without_a_zone_are_local():
    local, utc = "2024-01-31T00:30:00Z", "2024-01-31T09:30:00Z"
    texts = {
        **dict.fromkeys(["2024-01-31 09:30", "Wed Jan 31 09:30:00 2024"], local),
        **dict.fromkeys(["2024-01-31T09:30Z", "2024-01-31 09:30 UTC", "1706693400"], utc),
        **dict.fromkeys(["2024-01-31 09:30+00", "2024-01-31 10:30 CET"], utc),
        "2024-01-31": "2024-01-30T15:00:00Z",
        "2024-01-31 UTC": "2024-01-31T00:00:00Z",
        **dict.fromkeys(["2024-02-30", "", None]),
    }
    assert read(list(texts), "Asia/Tokyo") == list(texts.values())
    assert read([1706693400], "Asia/Tokyo") == [utc]
    assert read([202401310930], "Asia/Tokyo", "%Y%m%d%H%M") == [local]
    assert read(["31.1.24 9:30", "31.1.24 9:30Z"], "Asia/Tokyo", "%d.%m.%y %H:%M%z") == [local, utc]
    for zone, time in [(None, local), ("America/Lima", utc)]:
        column = pa.array([1706693400, None], pa.timestamp("s", zone))
        assert (
            read(column, "Asia/Tokyo") == read(format_times(column), "Asia/Tokyo") == [time, None]
        )


@pytest.mark.parametrize("kind", [pa.date32(), pa.date64(), pa.string()])
def test_a_date_is_its_first_instant_where_midnight_is_skipped_or_repeated(kind):
    days = pa.array([date(2024, 3, 10), date(2024, 11, 3), None]).cast(kind)
    notices = []
    times = read_times(days, None, LocalZone("America/Havana", notices.append))
    assert times.tolist() == [*map(time_value, ["2024-03-10 05:00", "2024-11-03 04:00"]), NO_TIME]
    assert not notices


def test_the_zone_settles_an_abbreviation_that_it_used_at_that_time():
    texts = [f"2024-11-03 {time}" for time in ("01:30 CDT", "01:30 CST", "12:00 CDT", "12:00 IST")]
    expected = ["2024-11-03T06:30:00Z", "2024-11-03T07:30:00Z", None, None]
    assert read(texts, "America/Chicago") == expected
    assert read(texts[1:2], "Asia/Shanghai") == ["2024-11-02T17:30:00Z"]
    assert read(["2014-10-26 01:30 MSK"], "Europe/Moscow") == [None]


def test_the_first_and_last_years_have_a_zone_too():
    assert read(["9999-12-31 24:00", "0001-01-02"], "Etc/GMT-1") == [
        "9999-12-31T23:00:00Z",
        "0001-01-01T23:00:00Z",
    ]


@pytest.mark.parametrize("time_format", ["us", "%d/%m/%Y", "%Y-%d-%m"])
def test_a_typed_time_in_a_record_is_read_by_its_type(time_format):
    values = [Timestamp(1706779800), datetime(2024, 2, 1, 9, 30), date(2024, 2, 1)]
    assert read(role_columns({"time": values}, {})["time"], "Asia/Tokyo", time_format) == [
        "2024-02-01T09:30:00Z",
        "2024-02-01T00:30:00Z",
        "2024-01-31T15:00:00Z",
    ]


@pytest.mark.long
def test_each_abbreviation_that_is_read_has_one_offset_in_the_tz_database():
    moments = [datetime(year, month, 15) for year in range(1970, 2026, 3) for month in (1, 7)]
    found = {
        (zone.tzname(moment), zone.utcoffset(moment) / timedelta(hours=1))
        for zone in map(ZoneInfo, available_timezones())
        for moment in moments
    }
    assert {pair for pair in found if pair[0] in ABBREVIATIONS} == set(ABBREVIATIONS.items())


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("Europe/Pariss", "did you mean Europe/Paris"),
        *((name, "give an IANA name") for name in ("+01:00", "", "Europe", "zone.tab", "/x")),
    ],
)
def test_an_unknown_zone_is_refused(name, advice):
    with pytest.raises(ParameterError, match=f"is not known; {advice}"):
        find_zone(name)
