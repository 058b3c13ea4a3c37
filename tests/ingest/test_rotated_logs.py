"""Each event of a log counts once however the log is rotated, or the run says why not."""

import gzip
import os
import shutil
import subprocess
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pytest

from bmhstream import Batch, SketchStore, ingest_files
from bmhstream.ingest.checkpoint_index import log_names
from bmhstream.readers.input_reader import InputReader
from tests.readers.samples import csv_text, signatures_of, stored
from tools import log_machine

# No two are alike, as in a log with times.
EVENTS = [(f"k{i * 7 % 31}", f"e{i}", float(i + 1)) for i in range(120)]
LOG = Path("logs/app.log")
LOGROTATE = shutil.which("logrotate", path=f"{os.environ['PATH']}:/usr/sbin")


@pytest.fixture
def ingest(cli):
    LOG.parent.mkdir()

    def run(*args, **options):
        inputs = args if args and not str(args[0]).startswith("--") else ("logs", *args)
        return cli("ingest", "s", *inputs, "--repeats", "sum", "--size", 64, **options).stderr

    return run


def append(events=(), text=""):
    is_empty = not (LOG.exists() and LOG.stat().st_size)
    with LOG.open("a") as file:
        file.write((csv_text(events) if is_empty else csv_text(events, header=None)) + text)


def copy_and_truncate(name="logs/app.log.1"):
    shutil.copyfile(LOG, name)
    LOG.write_text("")


def compress(path):
    Path(f"{path}.gz").write_bytes(gzip.compress(Path(path).read_bytes()))
    Path(path).unlink()


def positions():
    with SketchStore("s") as store:
        return store.positions()


def rename_thrice(ingest):
    path = LOG
    for number in (1, 2, 3):
        path = path.rename(f"{LOG}.{number}")
        ingest()


def test_a_half_written_row_is_completed_once(ingest):
    append(EVENTS[:5], "bob,tea,1")
    ingest()
    append(text="00")
    rename_thrice(ingest)
    assert stored("s") == signatures_of([*EVENTS[:5], ("bob", "tea", 100)])
    assert [name[-9:] for name in positions()] == ["app.log.3"]


@pytest.mark.usefixtures("few_keys_a_transaction")
def test_a_cut_commit_is_completed_once(ingest, interrupt_at):
    append(EVENTS)
    interrupt_at(1)
    ingest(status=1)
    rename_thrice(ingest)
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.usefixtures("few_keys_a_transaction")
@pytest.mark.parametrize("is_cut", [False, True])
def test_the_old_checkpoints_that_releases_left_behind_are_outranked(ingest, interrupt_at, is_cut):
    append(EVENTS, "bob,tea,1")
    interrupt_at(1 if is_cut else -1)
    ingest(status=int(is_cut))
    left_behind = positions()
    append(text="00")
    LOG.rename("logs/app.log.1")
    ingest()
    with SketchStore("s") as store, store.batch() as batch:
        batch.set_position(*left_behind.popitem())
    Path("logs/app.log.1").rename("logs/app.log.2")
    assert "already ingested" in ingest()
    assert stored("s") == signatures_of([*EVENTS, ("bob", "tea", 100)])


@pytest.mark.usefixtures("few_keys_a_transaction")
@pytest.mark.parametrize("stop", [1, 2])
def test_a_completion_is_not_lost_in_the_cut_commit_of_another_file(ingest, interrupt_at, stop):
    for key in ("ann", "bob", "cy"):
        Path(f"logs/{key}.log").write_text(f"key,element,weight\n{key},tea,1")
        ingest(f"logs/{key}.log")
        Path(f"logs/{key}.log").write_text(f"key,element,weight\n{key},tea,100\n")
        Path(f"{key}.csv").write_text(csv_text([(k, e + key, w) for k, e, w in EVENTS]))
        interrupt_at(stop)
        ingest(f"{key}.csv", f"logs/{key}.log", status=1)
        ingest(f"{key}.csv", f"logs/{key}.log")
        with SketchStore("s") as store:
            assert store[key]._snapshot().weights.tolist() == [100]


@pytest.mark.parametrize("name", ["app.log.1", "app.log-20240131", "app.1.log", "monday.csv"])
@pytest.mark.parametrize("is_folder", [True, False], ids=["the folder", "the copy first"])
def test_a_log_that_was_copied_and_emptied_counts_once(ingest, name, is_folder):
    append(EVENTS[:40])
    ingest()
    append(EVENTS[40:60])
    copy_and_truncate(f"logs/{name}")
    append(EVENTS[60:])
    notices = ingest() if is_folder else ingest(f"logs/{name}", LOG)
    assert f"resuming after 40 events already ingested from {LOG.resolve()}" in notices
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.long
@pytest.mark.skipif(LOGROTATE is None, reason="logrotate is not installed")
@pytest.mark.parametrize("mode", log_machine.MODES)
@pytest.mark.parametrize(
    "options", ["", "compress", "compress,delaycompress", "extension .log", "olddir old,compress"]
)
def test_every_mode_of_the_real_logrotate(ingest, mode, options):
    Path("logs/old").mkdir(mode=0o755)
    LOG.parent.chmod(0o755)
    lines = "\n".join([mode, "rotate 3", *options.split(",")])
    Path("rules").write_text(f"{LOG.resolve()} {{\n{lines}\n}}\n")
    Path("rules").chmod(0o644)
    for start in range(0, 120, 24):
        append(EVENTS[start : start + 10], "bob,tea,1")
        ingest()
        append(text="00\n" + csv_text(EVENTS[start + 10 : start + 24], header=None))
        subprocess.run([LOGROTATE, "--force", "--state", "state", "rules"], check=True)
    ingest()
    assert stored("s") == signatures_of(EVENTS + [("bob", "tea", 100)] * 5)


def test_copies_of_a_log_that_goes_on_count_once_without_the_log(ingest):
    for number, start in enumerate(range(0, 120, 40)):
        append(EVENTS[start : start + 40])
        compress(shutil.copyfile(LOG, f"{LOG}-2024010{number}"))
        ingest(*sorted(LOG.parent.glob("*.gz"), reverse=True))
        assert stored("s") == signatures_of(EVENTS[: start + 40])
    assert ingest().count("skipped") == 4
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("is_moved", [False, True], ids=["in place", "moved"])
@pytest.mark.parametrize("has_log", [False, True])
def test_a_rotated_file_is_known_when_compressed_though_its_log_was_never_read(
    ingest, monkeypatch, is_moved, has_log
):
    Path("logs/app.1.log").write_text(csv_text(EVENTS))
    ingest()
    if is_moved:
        for name in ("s", "logs"):
            shutil.copytree(name, f"elsewhere/{name}")
        monkeypatch.chdir("elsewhere")
    compress(Path("logs/app.1.log").rename("logs/app.2.log"))
    if has_log:
        LOG.touch()
    assert "already ingested" in ingest("logs/app.2.log.gz")
    assert stored("s") == signatures_of(EVENTS)


def test_a_log_that_was_left_behind_by_a_move_has_no_copies_here(ingest, monkeypatch):
    append(EVENTS)
    ingest()
    for name in ("s", "logs"):
        shutil.copytree(name, f"elsewhere/{name}")
    monkeypatch.chdir("elsewhere")
    Path("logs/old").mkdir()
    copy_and_truncate("logs/old/app.log.1")
    assert "as a copy" not in ingest()
    Path("logs/old/app.log.1").rename("logs/monday.csv")
    ingest()
    assert stored("s") == signatures_of(EVENTS)


def test_a_copy_that_can_no_longer_be_checked_is_refused(ingest):
    append(EVENTS[:50])
    shutil.copyfile(LOG, "logs/app.log.1")
    append(EVENTS[50:])
    ingest(LOG)
    LOG.write_text("")
    assert "may be an earlier copy" in ingest(status=1)
    assert stored("s") == signatures_of(EVENTS)


def test_a_log_that_shares_only_its_first_row_is_no_copy_though_it_ends_mid_row(ingest):
    append(EVENTS[:5])
    ingest()
    LOG.rename("logs/app.log.2")
    Path("logs/app.log.1").write_text(csv_text([EVENTS[0], EVENTS[9]]) + "bob,t")
    ingest("--on-error", "skip")
    assert stored("s") == signatures_of([*EVENTS[:5], EVENTS[0], EVENTS[9]])


def test_two_copies_without_their_log_are_refused_until_one_is_removed(ingest):
    Path("logs/app.log.2").write_text(csv_text(EVENTS[:50]))
    ingest()
    Path("logs/app.log.1").write_text(csv_text(EVENTS))
    assert "copies of one log" in ingest(status=1)
    Path("logs/app.log.2").unlink()
    ingest()
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("name", ["app.log.1", "app.log", "app.log.2.gz"])
def test_a_row_that_was_half_written_in_a_compressed_copy_is_refused(ingest, name):
    Path("logs/app.log.2").write_text(csv_text(EVENTS[:5]) + "bob,tea,1")
    compress("logs/app.log.2")
    ingest()
    Path("logs", name).write_text(csv_text([*EVENTS[:5], ("bob", "tea", 100)]))
    assert "may have been half written there" in ingest(status=1)
    assert stored("s") == signatures_of([*EVENTS[:5], ("bob", "tea", 1)])


def test_a_rival_that_reads_the_log_under_its_next_name_is_not_doubled(ingest, monkeypatch):
    append(EVENTS)
    commit = Batch.__exit__

    def commit_after_a_rival(*arguments):
        monkeypatch.setattr(Batch, "__exit__", commit)
        copy_and_truncate()
        ingest_files("s", "logs/app.log.1")
        commit(*arguments)

    monkeypatch.setattr(Batch, "__exit__", commit_after_a_rival)
    assert "ingested 0 events" in ingest(LOG)
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("by_a_release", [False, True])
def test_a_rotated_file_whose_checkpoint_was_dropped_is_refused(ingest, by_a_release):
    for day in range(11):
        append(EVENTS[day * 10 : day * 10 + 10])
        os.utime(LOG, (day + 1, day + 1))
        ingest(LOG)
        LOG.rename(f"{LOG}-202401{day + 1:02}")
    if by_a_release:
        ((name, position),) = positions().items()
        for checkpoint in (position, *position["earlier"]):
            del checkpoint["modified"]
            checkpoint.pop("forgotten", None)
        with SketchStore("s") as store, store.batch() as batch:
            batch.set_position(name, position)
    append(EVENTS[110:])
    LOG.rename(f"{LOG}-20240112")
    files = sorted(LOG.parent.iterdir())
    ingest(*files[2:])
    for path in files[:2]:
        assert "still remembers" in ingest(path, status=1)
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize(
    "names", [("day-20240101.csv", "day-20240102.csv"), ("a/x.log", "b/x.log")]
)
def test_files_that_only_start_alike_all_count_but_not_in_silence(ingest, names):
    for name, events in zip(names, [EVENTS[:2], EVENTS], strict=True):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(csv_text(events))
        notices = ingest(name)
    assert f"{names[1]} starts with 2 events of {Path(names[0]).resolve()}" in notices
    assert stored("s") == signatures_of(EVENTS[:2] + EVENTS)


def test_a_hard_link_takes_nothing_from_the_other_name(ingest):
    append(EVENTS[:50])
    os.link(LOG, "logs/link.csv")
    ingest()
    Path("logs/link.csv").unlink()
    Path("new").write_text(csv_text(EVENTS, end="\r\n"))
    Path("new").replace(LOG)
    ingest()
    assert stored("s") == signatures_of(EVENTS)


def test_a_log_in_a_folder_whose_name_is_not_utf8_is_followed(cli):
    log = Path(os.fsdecode(b"caf\xe9"), "app.log")
    log.parent.mkdir()
    log.write_text(csv_text(EVENTS[:50]))
    shutil.copyfile(log, f"{log}.1")
    log.write_text(csv_text(EVENTS))
    for path in (log, f"{log}.1"):
        cli("ingest", "s", path, "--repeats", "sum", "--size", 64, "--quiet")
    assert stored("s") == signatures_of(EVENTS)


def test_a_log_that_is_truncated_while_it_is_read_is_not_mixed_with_the_next(ingest, monkeypatch):
    monkeypatch.setattr("bmhstream.readers.text_encodings.BLOCK_BYTES", 256)
    append(EVENTS[:60])
    blocks = InputReader.blocks

    def overtaken(*arguments):
        monkeypatch.setattr(InputReader, "blocks", blocks)
        for number, block in enumerate(blocks(*arguments)):
            yield block
            if number == 0:
                copy_and_truncate()
                append(EVENTS[60:])

    monkeypatch.setattr(InputReader, "blocks", overtaken)
    assert "changed while it was being read" in ingest("--batch-size", 5, status=1)
    ingest()
    assert stored("s") == signatures_of(EVENTS)


def test_a_half_written_row_that_has_turned_bad_is_refused(ingest):
    append(EVENTS[:5], "bob,tea,1")
    ingest()
    append(text="e")
    assert "its row is no event now" in ingest("--on-error", "skip", status=1)
    append(text="2\n")
    ingest()
    assert stored("s") == signatures_of([*EVENTS[:5], ("bob", "tea", 100)])


@pytest.mark.parametrize("suffix", [".zst", ".zstd"])
def test_a_log_is_known_under_either_suffix_of_zstd(ingest, suffix):
    append(EVENTS[:50])
    ingest()
    append(EVENTS[50:])
    Path(f"{LOG}{suffix}").write_bytes(pa.compress(LOG.read_bytes(), "zstd", asbytes=True))
    LOG.write_text("")
    ingest()
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize(
    ("name", "is_rotated"),
    [
        *((name, True) for name in ["app.log.12", "app.log.gz", "app.log-2024-01-31-1706.zst"]),
        *((name, True) for name in ["app.log20240131", "app_20240131.log", "app.log.1.old.gz"]),
        *((name, False) for name in ["app.log", "app2.log", "app-2.log", "app.log.bak", "a.log.1"]),
    ],
)
def test_rotated_names(name, is_rotated):
    assert ("app.log" in log_names(name)) == is_rotated


@pytest.mark.long
@pytest.mark.parametrize("seed", range(16))
def test_the_life_of_a_log(seed):
    counts = Counter()
    log_machine.check(seed, counts)
    assert counts["runs that ended well"]
