"""Nothing is lost and nothing counted twice, whatever happens to a run or to its file."""

import gzip
import os
import shutil
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bmhstream import SketchStore
from bmhstream.cli import main
from bmhstream.ingest.committer import Committer
from tests.readers.samples import csv_text, many_events, records, signatures_of, stored

EVENTS = many_events(100)
SCATTERED = [(f"k{i * 7 % 31}", f"e{i % 5}", float(i + 1)) for i in range(120)]
LOG = Path("log.csv")


@pytest.fixture
def ingest(cli):
    def run(*args, **options):
        inputs = args if args and not str(args[0]).startswith("--") else (LOG, *args)
        return cli("ingest", "s", *inputs, "--repeats", "sum", "--size", 64, **options).stderr

    return run


def append(text):
    with LOG.open("a") as file:
        file.write(text)


def test_a_file_is_skipped_the_second_time_unless_forced(ingest):
    LOG.write_text(csv_text(EVENTS))
    ingest()
    assert "log.csv: skipped, already ingested; --again" in ingest(LOG.absolute(), "--key", "KEY")
    assert stored("s") == signatures_of(EVENTS)
    for times in (2, 3):
        ingest("--again")
        assert stored("s") == signatures_of(EVENTS * times)
    assert "skipped" in ingest()


def test_an_untouched_file_is_skipped_unread(ingest, monkeypatch):
    monkeypatch.setattr("bmhstream.ingest.checkpoints._STAMP_MIN_AGE_NS", 0)
    LOG.write_text(csv_text(EVENTS))
    ingest()
    with monkeypatch.context() as patch:
        patch.setattr("bmhstream.ingest.ingestion.InputReader.blocks", None)
        assert "skipped" in ingest()
    before = LOG.stat()
    LOG.write_text(csv_text(EVENTS).replace("k3", "k9"))
    os.utime(LOG, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "reading it as new" in ingest()


def test_other_columns_make_another_source(ingest):
    LOG.write_text(csv_text(EVENTS))
    ingest()
    ingest("--key", "element", "--element", "key")
    assert "skipped" in ingest()
    assert stored("s") == signatures_of(EVENTS + [(e, k, w) for k, e, w in EVENTS])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_grown_log_adds_only_its_new_rows(ingest, pack):
    LOG.write_bytes(pack(csv_text([]).encode()))
    for start, stop in [(0, 1), (1, 64), (64, 65), (65, 100)]:
        with LOG.open("ab") as file:
            file.write(pack(csv_text(EVENTS[start:stop], header=None).encode()))
        assert f"ingested {stop - start} event" in ingest()
        assert stored("s") == signatures_of(EVENTS[:stop])


@pytest.mark.parametrize(
    "other",
    [
        many_events(100, start=1),
        EVENTS[:50],
        [*EVENTS[:70], ("new", "x", 1.0), *EVENTS[71:]],
        [*EVENTS[:99], ("new", "x", 1.0), *EVENTS],
    ],
    ids=["unrelated", "shorter", "same ends", "same start"],
)
def test_a_different_file_under_the_old_name_is_a_new_source(ingest, other):
    LOG.write_text(csv_text(EVENTS))
    ingest()
    LOG.write_text(csv_text(other))
    assert "reading it as new" in ingest()
    assert stored("s") == signatures_of(EVENTS + other)
    LOG.write_text(csv_text(EVENTS))
    assert "skipped" in ingest()


def test_an_empty_archive_may_take_a_file_s_name(ingest):
    LOG.write_text(csv_text(EVENTS))
    ingest()
    zipfile.ZipFile(LOG, "w").close()
    assert "holds no events" in ingest()


def test_a_rotated_log_is_known_under_its_new_name(ingest):
    LOG.write_text(csv_text(EVENTS[:40]))
    ingest()
    append(csv_text(EVENTS[40:60], header=None))
    LOG.rename("log.csv.1")
    LOG.write_text(csv_text(EVENTS[60:]))
    ingest()
    ingest("log.csv.1")
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("end", ["\n", "\r\n"], ids=["appended to", "saved anew"])
def test_a_store_that_was_copied_with_its_files_still_knows_them(ingest, monkeypatch, end):
    LOG.write_text(csv_text(EVENTS[:40]))
    ingest()
    shutil.copytree("s", "elsewhere/s")
    monkeypatch.chdir("elsewhere")
    LOG.write_text(csv_text(EVENTS, end=end))
    ingest()
    assert stored("s") == signatures_of(EVENTS)


def test_a_copy_under_another_name_counts_but_not_silently(ingest):
    for name in ("a.csv", "b.csv"):
        Path(name).write_text(csv_text(EVENTS))
    assert "b.csv holds the same events as" in ingest("a.csv", "b.csv")
    assert stored("s") == signatures_of(EVENTS * 2)


def test_a_last_row_with_no_line_end_counts_once(ingest):
    LOG.write_text("key,element,weight\na,x,1")
    ingest()
    ingest()
    append("\nb,y,2")
    assert "half written" not in ingest()
    assert stored("s") == signatures_of([("a", "x", 1), ("b", "y", 2)])


@pytest.mark.parametrize("repeats", ["max", "sum"])
@pytest.mark.parametrize(("start", "rest"), [("12", "5"), ("0.1", "7"), ("0.1", "e9"), ("0", ".3")])
def test_a_half_written_weight_is_told_of_and_put_right(cli, repeats, start, rest):
    command = ("ingest", "s", LOG, "--repeats", repeats, "--size", 64)
    LOG.write_text(f"key,element,weight\nb,y,2\na,x,{start}")
    cli(*command)
    append(f"{rest}\nc,z,3\n")
    assert "half written" in cli(*command).stderr
    assert "skipped" in cli(*command).stderr
    events = [("b", "y", 2), ("a", "x", float(start + rest)), ("c", "z", 3)]
    assert stored("s") == signatures_of(events, repeats)


def test_a_half_written_element_is_told_of(ingest):
    LOG.write_text("key,element\na,app")
    ingest()
    append("le\n")
    message = ingest()
    assert "half written" in message
    assert "stays in the store" in message
    assert stored("s") == signatures_of([("a", "app", 1), ("a", "apple", 1)])


def test_another_last_row_is_not_taken_for_a_half_written_one(ingest):
    LOG.write_text("key,element,weight\na,x,1")
    ingest()
    LOG.write_text("key,element,weight\na,x,25")
    assert "half written" not in ingest()
    assert stored("s") == signatures_of([("a", "x", 26)])


def test_a_skipped_half_row_counts_once_it_is_whole(ingest):
    LOG.write_text("key,element,weight\na,x,1\nb,y")
    ingest("--on-error", "skip")
    append(",2\n")
    ingest()
    assert stored("s") == signatures_of([("a", "x", 1), ("b", "y", 2)])


@pytest.mark.parametrize("mended", [csv_text(EVENTS), csv_text(EVENTS, end="\r\n", delimiter=";")])
def test_after_a_row_is_mended_the_same_command_finishes(ingest, monkeypatch, mended):
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", 256)
    LOG.write_text(csv_text([*EVENTS[:90], ("k", "x", -1), *EVENTS[91:]]))
    message = ingest("--batch-size", 25, status=1)
    assert "line 92" in message
    assert "50 events committed" in message
    assert stored("s") == signatures_of(EVENTS[:50])
    LOG.write_text(mended)
    assert "resuming after 50 events" in ingest("--batch-size", 25)
    assert stored("s") == signatures_of(EVENTS)


def test_a_mended_parquet_file_resumes_too(ingest, monkeypatch):
    monkeypatch.setattr("bmhstream.readers.columnar_reader._BLOCK_ROWS", 10)
    pq.write_table(pa.Table.from_pylist(records([*EVENTS[:99], ("k", "", 1.0)])), LOG)
    assert "75 events committed" in ingest("--batch-size", 25, status=1)
    pq.write_table(pa.Table.from_pylist(records(EVENTS)), LOG, compression="zstd")
    ingest()
    assert stored("s") == signatures_of(EVENTS)


def test_a_mended_pipe_resumes_and_a_finished_one_is_forgotten(ingest):
    broken = csv_text([*EVENTS[:90], ("k", "", 1)])
    assert "90 events committed" in ingest("-", stdin=broken, status=1)
    ingest("-", stdin=csv_text(EVENTS))
    assert stored("s") == signatures_of(EVENTS)
    ingest("-", stdin=csv_text(EVENTS))
    assert stored("s") == signatures_of(EVENTS * 2)


def test_another_pipe_is_not_taken_for_the_one_that_stopped(ingest):
    ingest("-", stdin=csv_text([*EVENTS[:90], ("k", "", 1)]), status=1)
    other = [*EVENTS[:70], *many_events(40, start=3)]
    ingest("-", stdin=csv_text(other))
    assert stored("s") == signatures_of(EVENTS[:90] + other)


@pytest.mark.parametrize("is_moved", [False, True], ids=["in place", "moved"])
def test_mending_rows_that_were_skipped_does_not_double_the_rest(ingest, monkeypatch, is_moved):
    LOG.write_text(csv_text([("k", "", 1), *EVENTS[1:50], ("k", "x", -1), *EVENTS[51:]]))
    ingest("--on-error", "skip")
    before = stored("s")
    if is_moved:
        shutil.copytree("s", "elsewhere/s")
        monkeypatch.chdir("elsewhere")
    LOG.write_text(csv_text(EVENTS))
    assert "would count those twice" in ingest(status=1)
    assert stored("s") == before


@pytest.mark.parametrize("events_before_it", [3, 10])
@pytest.mark.parametrize("more", [EVENTS[10:20], []])
def test_a_new_bad_row_is_not_taken_for_a_deleted_one(ingest, events_before_it, more):
    rows = csv_text(EVENTS[:10]).splitlines(keepends=True)
    rows.insert(1 + events_before_it, "old,x,one\n")
    LOG.write_text("".join(rows))
    ingest("--rejects", "r.csv")
    LOG.write_text(csv_text(EVENTS[:10]) + "new,x,two\n" + csv_text(more).partition("\n")[2])
    assert "line 12: weight 'two'" in ingest(status=1)
    assert "1 bad row skipped" in ingest("--rejects", "r.csv")
    assert "already ingested" in ingest()
    assert Path("r.csv").read_text().count(",x,") == 2
    assert stored("s") == signatures_of(EVENTS[:10] + more)


@pytest.mark.parametrize("count", [3, 1500])
def test_bad_rows_at_the_end_are_kept_once_each(ingest, count):
    LOG.write_text(csv_text(EVENTS[:10]))
    for _ in range(3):
        append("same,x,one\n" * count)
        assert f"{count:,} bad rows skipped" in ingest("--rejects", "r.csv")
    assert "already ingested" in ingest()
    assert Path("r.csv").read_text().count("same") == 3 * count


def test_a_skipped_row_is_kept_once(ingest):
    LOG.write_text("key,element\na,x\nb,\n")
    ingest("--rejects", "r.csv")
    append("c,\nd,y\n")
    assert "1 bad row skipped" in ingest("--rejects", "r.csv")
    assert "already ingested" in ingest("--rejects", "r.csv")
    assert Path("r.csv").read_text() == "key,element\nb,\nkey,element\nc,\n"


@pytest.mark.long
@pytest.mark.usefixtures("few_keys_a_transaction")
@pytest.mark.parametrize("again", [(), ("--again",)])
@pytest.mark.parametrize("stops", [(0,), (1,), (3, 1), (4, 0, 2), (6, 1, 1), (9,)])
def test_a_run_cut_between_any_transactions_resumes(ingest, interrupt_at, stops, again):
    for name, events in (("a.csv", SCATTERED[:30]), ("b.csv", SCATTERED[30:])):
        Path(name).write_text(csv_text(events))
    if again:
        ingest("a.csv", "b.csv")
    for stop in stops:
        interrupt_at(stop)
        ingest("a.csv", "b.csv", "--batch-size", 10, *again, status=1)
    ingest("a.csv", "b.csv", "--batch-size", 1000, *again)
    assert stored("s") == signatures_of(SCATTERED * (1 + len(again)))


@pytest.mark.usefixtures("few_keys_a_transaction")
@pytest.mark.parametrize("stop", [1, 2, 3])
def test_a_cut_commit_whose_last_row_was_half_written(ingest, interrupt_at, stop):
    LOG.write_text(csv_text(SCATTERED) + "k1,x,1")
    interrupt_at(stop)
    ingest(status=1)
    with SketchStore("s") as store:
        (checkpoint,) = store.positions().values()
        assert 0 == checkpoint["settled"] < checkpoint["buckets"]
    append("5\nk2,y,1\n")
    ingest()
    assert stored("s") == signatures_of([*SCATTERED, ("k1", "x", 15), ("k2", "y", 1)])


@pytest.mark.usefixtures("few_keys_a_transaction")
def test_a_cut_pipe_of_many_keys_resumes(ingest, interrupt_at):
    interrupt_at(2)
    ingest("-", stdin=csv_text(SCATTERED), status=1)
    ingest("-", stdin=csv_text(SCATTERED))
    assert stored("s") == signatures_of(SCATTERED)


@pytest.mark.usefixtures("few_keys_a_transaction")
def test_a_faulty_file_leaves_nothing_among_the_gathered_events(ingest, monkeypatch):
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", 256)
    Path("a.csv").write_text(csv_text(SCATTERED))
    Path("b.csv").write_text(csv_text(SCATTERED) + "k,,1\n")
    ingest("a.csv", "b.csv", status=1)
    assert stored("s") == signatures_of(SCATTERED)


@pytest.mark.parametrize("transaction", [0, 2])
def test_a_rival_that_commits_first_is_not_doubled(ingest, monkeypatch, transaction):
    LOG.write_text(csv_text(EVENTS))
    write, calls = Committer._write, []

    def write_after_a_rival(*args):
        calls.append(None)
        if len(calls) == transaction + 1:
            main(["ingest", "s", str(LOG), "--quiet"], standalone_mode=False)
        write(*args)

    monkeypatch.setattr(Committer, "_write", write_after_a_rival)
    ingest("--batch-size", 20)
    assert stored("s") == signatures_of(EVENTS)


def test_the_same_file_read_with_other_options_is_not_counted_twice(ingest):
    LOG.write_text("key,element\na,café\n", "cp1252")
    ingest()
    assert "would count twice" in ingest("--encoding", "cp1251", status=1)
    append("b,tea\n")
    assert "would count twice" in ingest("--encoding", "cp1251", status=1)
    assert "resuming" in ingest("--delimiter", ",")
    assert stored("s") == signatures_of([("a", "café", 1), ("b", "tea", 1)])


def test_a_file_that_an_earlier_release_read_otherwise_is_not_counted_twice(ingest):
    LOG.write_text("key,element\na,café\n", "cp1252")
    ingest("--encoding", "cp1251")
    with SketchStore("s") as store, store.batch() as batch:
        ((name, checkpoint),) = store.positions().items()
        batch.set_position(
            name, {entry: checkpoint[entry] for entry in checkpoint.keys() - {"reading"}}
        )
    assert "only a new store" in ingest()
    append("b,tea\n")
    assert "would count twice" in ingest(status=1)
    assert stored("s") == signatures_of([("a", "cafй", 1)])


def test_other_columns_of_a_known_file_are_pointed_out(ingest):
    LOG.write_text("key,element,count\na,x,2\n")
    ingest()
    assert "ingested before with other columns" in ingest("--weight", "count")


def test_a_file_whose_events_were_cleared_is_not_skipped_in_silence(ingest):
    LOG.write_text(csv_text(EVENTS))
    ingest()
    with SketchStore("s") as store:
        store.clear()
    Path("b.csv").write_text(csv_text(SCATTERED))
    ingest("b.csv")
    for _ in range(2):
        LOG.touch()
        assert "cleared since; --again" in ingest()
    ingest("--again")
    assert "cleared" not in ingest()
    assert stored("s") == signatures_of(EVENTS + SCATTERED)


@pytest.mark.long
@pytest.mark.parametrize("then", ["nothing", "tombstones expire", "moved with the store"])
def test_a_delta_table_may_grow_but_rewritten_files_are_not_counted_again(
    ingest, monkeypatch, then
):
    deltalake = pytest.importorskip("deltalake")
    for events in (EVENTS[:40], EVENTS[40:]):
        table = pa.Table.from_pylist(records(events))
        brief = {"delta.deletedFileRetentionDuration": "interval 0 seconds"}
        deltalake.write_deltalake("t", table, mode="append", configuration=brief)
        ingest("t")
    if then == "moved with the store":
        for name in ("s", "t"):
            shutil.copytree(name, f"elsewhere/{name}")
        monkeypatch.chdir("elsewhere")
    deltalake.DeltaTable("t").optimize.compact()
    if then == "tombstones expire":
        deltalake.DeltaTable("t").vacuum(dry_run=False)
        deltalake.DeltaTable("t").create_checkpoint()
        (checkpoint,) = Path("t/_delta_log").glob("*.checkpoint.parquet")
        assert not any(pq.read_table(checkpoint)["remove"].to_pylist())
    assert "would count twice" in ingest("t", status=1)
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("spooled", [False, True])
def test_integer_keys_are_their_text_in_a_commit_and_a_position(ingest, request, spooled):
    if spooled:
        request.getfixturevalue("few_keys_a_transaction")
    events = [((i % 31 - 9) * 3**i % 2**62 * (-1) ** i, "e", 1.0) for i in (*range(31), *range(31))]
    pq.write_table(pa.Table.from_pylist(records(events)), "a")
    Path("b").write_text(csv_text(events))
    ingest("a", "b")
    assert stored("s") == signatures_of([(str(key), *rest) for key, *rest in events * 2])
    Path("a").write_text(csv_text(events))
    assert "already ingested" in ingest("a")


@pytest.mark.parametrize("more", ["", "b,tea\n"], ids=["unchanged", "grown"])
def test_bytes_that_another_version_read_otherwise_are_not_counted_twice(ingest, monkeypatch, more):
    LOG.write_text("key,element\na,café\n", "cp1252")
    with monkeypatch.context() as patch:
        # The same options, to which a later version gives another meaning.
        patch.setattr("bmhstream.ingest.checkpoints.options_text", lambda *_: "")
        ingest("--encoding", "cp1251")
        if more:
            append(more)
        assert "would count twice" in ingest("--encoding", "cp1252", status=1)
    assert stored("s") == signatures_of([("a", "cafй", 1)])
