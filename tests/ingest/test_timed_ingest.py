"""Files into a window, against a model that filters the events and sketches them anew."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bmhstream import SketchStore, ingest_files, shingles
from tests.readers.samples import csv_text, signatures_of, stored

DAY = 86_400
START = 1_704_067_200  # 2024-01-01
LOG = Path("log.csv")
HEADER = "key,element,weight,at\n"


def some_events(count, days, seed=0):
    """In order of time, which is in Unix seconds."""
    random = Random(seed)
    times = sorted(START + random.randrange(days * DAY) for _ in range(count))
    return [
        (f"k{random.randrange(31)}", f"e{random.randrange(4)}", random.randint(1, 9) / 10, time)
        for time in times
    ]


def on_day(day, key="k", weight=1):
    return key, "e", weight, START + day * DAY


def lines(events):
    return "".join(f"{k},{e},{w},{datetime.fromtimestamp(t, UTC)}\n" for k, e, w, t in events)


def in_window(events):
    newest = max(time for *_, time in events) // DAY
    return [event[:3] for event in events if event[3] // DAY > newest - 28]


def model(events, repeats="sum"):
    return signatures_of(in_window(events), repeats)


@pytest.fixture
def ingest(ingest_into_window):
    return ingest_into_window


@pytest.fixture
def today(monkeypatch):
    """Set the clock to a day of the events."""

    def set_clock(day):
        clock = SimpleNamespace(time_ns=lambda: (START + day * DAY) * 10**9)
        monkeypatch.setattr("bmhstream.columns.times.time", clock)

    return set_clock


def append(text):
    with LOG.open("a") as file:
        file.write(text)


@pytest.mark.parametrize("repeats", ["sum", pytest.param("max", marks=pytest.mark.long)])
@pytest.mark.parametrize("spooled", [False, True])
@pytest.mark.long
def test_a_year_gives_one_store_in_any_order_and_batches(ingest, request, repeats, spooled):
    if spooled:
        request.getfixturevalue("few_keys_a_transaction")
    events = some_events(900, 365)
    orders = [events, events[::-1], Random(1).sample(events, len(events))]
    for store, (order, size) in enumerate(zip(orders, (100, 1000, 37), strict=True)):
        LOG.write_text(HEADER + lines(order))
        ingest("--repeats", repeats, "--batch-size", size, store=store)
        assert stored(str(store)) == model(events, repeats)


def test_late_events_are_counted_once(tmp_path):
    events, notices = some_events(300, 90), []
    (file := tmp_path / "a.csv").write_text(HEADER + lines(events[::-1]))
    options = {"time": 4, "repeats": "max", "on_notice": notices.append, "batch_size": 50}
    result = ingest_files(tmp_path / "s", file, window=timedelta(weeks=4), step="1d", **options)
    late = 300 - len(in_window(events))
    assert (result.events, result.late) == (300, late)
    assert notices == [f"{late} events were too old for the window of 28d, and left out"]
    with SketchStore(tmp_path / "s") as store:
        assert ingest_files(store, file, **options)._replace(keys=0) == (0, 0, 0, 1, 0, 0)


@pytest.mark.parametrize(
    ("store", "options", "way_on"),
    [
        ("new", "--time at", "--time needs --window"),
        ("new", "--window 28d", "name that column with --time"),
        ("new", "--time at --step 1d", "a step needs a window"),
        ("new", "--time at --window 28", "a whole number and a unit"),
        ("new", "--time-format %F", "--time-format needs --time"),
        ("new", "--time at --window 1d --time-format DD/MM/YYYY", "such as '%d/%m/%Y'"),
        ("new", "--text --time at --window 28d", "use --text-column"),
        ("plain", "--time at", "into a new store with --window"),
        ("plain", "--time at --window 28d", "has no window"),
        ("windowed", "", "name that column with --time"),
        ("windowed", "--text", "use --text-column"),
        ("windowed", "--time at --window 7d", "fixed when a store is made"),
    ],
)
def test_times_and_a_window_need_each_other(cli, store, options, way_on):
    LOG.write_text(HEADER + lines([on_day(0)]))
    SketchStore("plain").close()
    SketchStore("windowed", window="28d").close()
    status = 1 if "--window" in options and store != "new" else 2
    assert way_on in cli("ingest", store, LOG, *options.split(), status=status).stderr
    assert not Path("new").exists() and stored("plain") == stored("windowed") == {}


def test_files_that_differ_only_in_their_times_are_not_one(ingest):
    days = [[on_day(day, "a"), on_day(day, "b")] for day in range(3)]
    for file, events in zip((LOG, LOG, Path("other.csv")), days, strict=True):
        file.write_text(HEADER + lines(events))
        assert "same events" not in ingest(file=file)
    assert stored("s") == model([event for events in days for event in events])


def test_a_file_is_known_by_its_times_however_they_are_written(ingest):
    events = some_events(20, 9)
    LOG.write_text(HEADER + lines(events[:15]))
    ingest()
    pq.write_table(pa.table(list(zip(*events, strict=True)), HEADER.strip().split(",")), LOG)
    assert "resuming after 15 events" in ingest()
    assert stored("s") == model(events)


@pytest.mark.parametrize("other", [("--time", "sent"), ("--time-format", "%m/%d/%Y")])
def test_the_same_file_under_other_times_is_not_counted_again(ingest, monkeypatch, other):
    monkeypatch.setattr("bmhstream.ingest.checkpoints._STAMP_MIN_AGE_NS", 0)
    LOG.write_text("key,element,at,sent\nk,e,01/02/2024,03/02/2024\n")
    first = ("--time-format", "%d/%m/%Y")
    ingest(*first)
    assert "would count twice" in ingest(*first, *other, status=1)
    assert "already ingested" in ingest(*first, "--time", 3)
    assert stored("s") == signatures_of([("k", "e", 1)])


def test_dates_that_were_all_skipped_are_taken_once_their_format_is_given(ingest):
    SketchStore("s", window="28d", repeats="sum", size=64).close()
    LOG.write_text("key,element,at\nk,e,01/02/2024\nk,e,03/02/2024\n")
    assert "2 bad rows skipped" in ingest("--on-error", "skip")
    ingest("--time-format", "%d/%m/%Y")
    assert stored("s") == signatures_of([("k", "e", 2)])


def test_rows_that_were_in_the_future_stay_skipped_when_their_day_comes(ingest, today):
    taken, rejected = [], []
    LOG.write_text(HEADER)
    for day in (0, 3, 6):
        today(day)
        new = [on_day(day + ahead, f"k{ahead}") for ahead in (2, 0, 4, 1, 3)]
        append(lines(new))
        notices = ingest("--rejects", "r.csv")
        assert "3 bad rows skipped" in notices
        assert ("stay skipped" in notices) == (day > 0)
        taken += new[1::2]
        rejected += new[::2]
        assert stored("s") == model(taken)
    today(20)
    assert "already ingested" in ingest()
    ingest(file="r.csv")
    assert stored("s") == model(taken + rejected)


def test_a_row_in_the_place_of_a_deleted_future_one_is_not_lost(ingest, today):
    today(0)
    LOG.write_text(HEADER + lines([on_day(0), on_day(5, "wrong")]))
    ingest("--on-error", "skip")
    today(5)
    LOG.write_text(HEADER + lines(events := [on_day(0), on_day(5, "right"), on_day(5)]))
    assert "1 bad row skipped" in ingest("--rejects", "r.csv")
    ingest(file="r.csv")
    assert stored("s") == model(events)


def test_a_future_row_that_stopped_the_run_is_taken_when_its_day_comes(ingest, today):
    events = [on_day(0), on_day(1), on_day(5), on_day(0)]
    today(0)
    assert "line 4: time 2024-01-06T00:00:00Z is more than a day in the future" in ingest(
        file="-", stdin=HEADER + lines(events), status=1
    )
    today(5)
    assert "resuming after 2 events" in ingest(file="-", stdin=HEADER + lines(events))
    assert stored("s") == model(events)


def test_a_rotated_log_keeps_its_own_future_rows(ingest, today):
    today(0)
    LOG.write_text(HEADER + lines([on_day(0), on_day(3), on_day(1)]))
    ingest("--on-error", "skip")
    today(9)
    append(lines([on_day(4)]))
    LOG.rename("old.csv")
    LOG.write_text(HEADER + lines([on_day(3), on_day(9)]))
    ingest()
    assert "resuming after 2 events" in ingest(file="old.csv")
    assert stored("s") == model([on_day(day) for day in (0, 1, 4, 3, 9)])


@pytest.mark.usefixtures("few_keys_a_transaction")
@pytest.mark.parametrize("stops", [(1,), (2, 1), (5, 0, 2)])
def test_a_spooled_commit_that_was_cut_resumes_days_later(ingest, interrupt_at, today, stops):
    events = Random(2).sample(some_events(200, 50), 200)
    LOG.write_text(HEADER + lines(events))
    today(40)
    checkpoints = []
    for stop in stops:
        interrupt_at(stop)
        ingest("--on-error", "skip", "--batch-size", 30, status=1)
        with SketchStore("s") as store:
            checkpoints += store.positions().values()
    assert checkpoints[0]["settled"] < checkpoints[0]["events"]
    today(60)
    ingest("--on-error", "skip")
    assert stored("s") == model([event for event in events if event[3] <= START + 41 * DAY])


@pytest.mark.parametrize(
    ("fragment", "rest", "outcome", "events"),
    [
        ("2024-01-02 10,k,e,1", "5", "put right", [on_day(1, weight=15)]),
        ("k,e,1,2024-01-02 10", ":30", "put right", [on_day(1)]),
        ("k,e,1,170415360", "0", "put right", [on_day(1)]),
        ("k,e,1,2024-01-1", "2", "stays in the store", [on_day(0), on_day(11)]),
    ],
)
def test_a_last_row_that_was_half_written(ingest, fragment, rest, outcome, events):
    LOG.write_text((HEADER if fragment[0] == "k" else "at,key,element,weight\n") + fragment)
    ingest()
    append(rest + "\n")
    assert outcome in ingest()
    assert stored("s") == model(events)


def test_a_rejected_row_of_parquet_keeps_its_time(ingest):
    times = pa.array([START, START + DAY, None], pa.timestamp("s", "Asia/Tokyo"))
    pq.write_table(pa.table({"key": ["k", "", "k"], "element": ["e"] * 3, "at": times}), "a")
    ingest("--rejects", "r", file="a")
    kept = Path("r").read_text()
    assert [json.loads(row)["at"] for row in kept.splitlines()] == [
        "2024-01-02T00:00:00.000Z",
        None,
    ]
    Path("r").write_text(kept.replace('""', '"k"').replace("null", '"2024-01-03"'))
    ingest(file="r")
    assert stored("s") == model([on_day(0), on_day(1), on_day(2)])


def test_documents_have_their_records_times(ingest):
    texts = [("a", "old words", "2024-01-01"), ("a", "new new words", "2024-03-01")]
    texts += [("b", "no time", "NA"), ("c", "", "2024-03-01"), ("d", "gone", "2024-01-02")]
    LOG.write_text("id,text,at\n" + "".join(",".join(row) + "\n" for row in texts))
    options = ("--text-column", "text", "--on-error", "skip", "--null", "NA")
    notices = ingest(*options, "--key", "id")
    assert "time is missing" in notices and "3 events were too old" in notices
    assert "added to another" not in notices
    ingest(*options, store="numbered")
    bag = shingles("new new words").items()
    for store, key in [("s", "a"), ("numbered", "log.csv:2")]:
        assert stored(store) == signatures_of([(key, *item) for item in bag])


def test_a_file_that_is_one_key_replaces_it(ingest):
    for events in ([on_day(0), on_day(1)], [on_day(2, weight=5)]):
        LOG.write_text(HEADER + lines(events))
        ingest("--key-from-name")
    assert stored("s") == signatures_of([("log.csv", "e", 5)])


def test_a_window_that_has_emptied_is_not_said_to_be_cleared(ingest):
    LOG.write_text(HEADER + lines([on_day(0)]))
    ingest()
    with SketchStore("s") as store:
        store.advance()
    assert "cleared" not in ingest()
    assert stored("s") == {}


def test_the_checkpoint_of_a_file_without_times_is_as_it_was(cli):
    LOG.write_text(csv_text())
    cli("ingest", "s", LOG)
    with SketchStore("s") as store:
        (checkpoint,) = store.positions().values()
    assert "future" not in checkpoint
    assert (checkpoint["digest"], checkpoint["reading"], len(checkpoint["last"])) == (
        "203805db059aeb53",
        "04f4f26aacc1b3b6",
        3,
    )
