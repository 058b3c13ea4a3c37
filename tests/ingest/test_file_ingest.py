"""`ingest_files`, and keys that are named after files."""

import dataclasses
import inspect
import os
import signal
import sys
import threading
import warnings
from pathlib import Path

import pytest

from bmhstream import InputError, InputWarning, ParameterError, SketchStore, StoreError
from bmhstream.cli.ingest import ingest
from bmhstream.errors import IncompatibleError
from bmhstream.ingest.file_ingest import IngestResult, ingest_files
from bmhstream.ingest.options import CommitOptions, StoreOptions
from bmhstream.readers.options import Fields, FormatOptions
from tests.readers.samples import EVENTS, csv_text, signatures_of, stored

SUM = {"size": 64, "repeats": "sum"}


@pytest.fixture(autouse=True)
def events_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text(csv_text())


def test_it_has_every_option_of_the_command():
    flags = {param.name for param in ingest.params} - {"quiet", "store_path"}
    assert set(inspect.signature(ingest_files).parameters) == flags | {"store", "on_notice"}


@pytest.mark.parametrize("group", [Fields, FormatOptions, StoreOptions, CommitOptions])
def test_the_call_and_the_command_set_every_option_and_agree_on_its_default(group):
    """Options are passed by name, so a field with another name would silently keep its default."""
    of_call = {name: p.default for name, p in inspect.signature(ingest_files).parameters.items()}
    of_command = ingest.make_context("ingest", ["s", "a.csv"]).params
    for field in dataclasses.fields(group):
        if field.name != "unread":
            assert of_call[field.name] == of_command[field.name]
            assert field.default in (of_call[field.name], dataclasses.MISSING)


@pytest.mark.parametrize("files", ["a.csv", Path("a.csv"), [Path("a.csv"), "./a.csv"]])
def test_it_returns_the_counts_and_warns_where_it_was_called(files):
    with warnings.catch_warnings(action="error"):
        assert ingest_files("s", files, **SUM) == IngestResult(9, 0, 1, 0, 6)
    with pytest.warns(InputWarning, match="already ingested") as caught:
        assert ingest_files(Path("s"), files) == IngestResult(0, 0, 0, 1, 6)
    assert caught[0].filename == __file__
    assert stored("s") == signatures_of(EVENTS)


def test_an_open_store_stays_open():
    Path("b.csv").write_text("x;1;ann\ny;two;ann\n")
    notices = []
    with SketchStore("s", **SUM) as store:
        options = {"key": 3, "element": 1, "weight": 2, "header": False, "on_error": "skip"}
        result = ingest_files(store, "b.csv", **options, on_notice=notices.append)
        assert (result.events, result.skipped, list(store)) == (1, 1, ["ann"])
        with pytest.raises(IncompatibleError):
            ingest_files(store, "a.csv", seed=1)
    assert "line 2" in notices[0]
    with SketchStore("s", readonly=True) as store, pytest.raises(StoreError, match="read-only"):
        ingest_files(store, "a.csv")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"on_error": "ignore"}, ParameterError),
        ({"decimal": ","}, ParameterError),
        ({"header": "yes"}, ParameterError),
        ({"batch_size": 0}, ParameterError),
        ({"commit_every": float("nan")}, ParameterError),
        ({"shingle": 2}, ParameterError),
        ({"text": True, "shingle": 0}, ParameterError),
        ({"key": "a", "as_key": "b"}, ParameterError),
        ({"size": 0}, ParameterError),
        ({"key": ["a", "b"]}, TypeError),
        ({"null": [None]}, TypeError),
        ({"skip_lines": "1"}, TypeError),
        ({"element": "nothing"}, InputError),
    ],
)
def test_wrong_options_create_nothing(options, error):
    with pytest.raises(error):
        ingest_files("s", "a.csv", **options)
    assert not Path("s").exists()


def test_a_pipe_is_committed_at_ctrl_c_and_the_handlers_stay(monkeypatch):
    def own(*_):
        pass

    def interrupt(_notice):
        assert signal.getsignal(signal.SIGTERM) is own
        signal.raise_signal(signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread has signals")
    reading, writing = os.pipe()
    os.write(writing, csv_text([*EVENTS, ("", "x", 1)]).encode())
    before = [
        signal.signal(signal.SIGINT, signal.default_int_handler),
        signal.signal(signal.SIGTERM, own),
    ]
    try:
        with open(reading) as pipe, pytest.raises(KeyboardInterrupt):
            monkeypatch.setattr(sys, "stdin", pipe)
            ingest_files("s", "-", **SUM, on_error="skip", on_notice=interrupt)
    finally:
        after = list(map(signal.signal, (signal.SIGINT, signal.SIGTERM), before))
        os.close(writing)
    assert after == [signal.default_int_handler, own]
    assert stored("s") == signatures_of(EVENTS)


@pytest.mark.parametrize("repeats", ["max", "sum"])
def test_a_file_that_is_one_key_may_grow_or_be_replaced(repeats):
    def run(**options):
        options |= {"key_from_name": True, "header": False, "size": 64, "repeats": repeats}
        return ingest_files("s", "counts", **options, on_notice=lambda _: None)

    Path("counts").mkdir()
    Path("counts/x.tsv").write_text("AC\t2\nGT\t3\n")
    Path("counts/y.tsv").write_text("AC\t2\nGT\t3\n")
    y = [("counts/y.tsv", "AC", 2), ("counts/y.tsv", "GT", 3)]
    run()
    for content, new_events in [("AC\t2\nGT\t3\nT\t4\n", 1), ("GT\t1", 1), ("GT\t15\n", 1)]:
        Path("counts/x.tsv").write_text(content)
        assert run().events == new_events
        x = [("counts/x.tsv", e, float(w)) for e, w in map(str.split, content.splitlines())]
        assert stored("s") == signatures_of(x + y, repeats)
    run(again=True)
    assert stored("s") == signatures_of(x + y, repeats)
    run(element=1)
    assert stored("s") == signatures_of([(key, e, 1) for key, e, _ in x + y], repeats)
