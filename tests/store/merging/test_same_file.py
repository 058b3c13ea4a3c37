"""Sum shards that have ingested the same file, or only files of the same name."""

from pathlib import Path

import pytest

from bmhstream import SketchStore, StoreError, ingest_files
from bmhstream.store.merging import merge_history
from tests.store.helpers import assert_holds, sketch_of

pytestmark = pytest.mark.filterwarnings("ignore:app.log")

SUM = {"size": 8, "repeats": "sum"}
LOG = Path("app.log")
REFUSAL = r"both have read the source 'ingest:\w+:/.*app.log'"


@pytest.fixture
def total(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sub").mkdir()
    with SketchStore("total", **SUM) as store:
        yield store


def log(*elements, end="\n"):
    """Append a row for each element, all of one key."""
    header = "" if LOG.exists() else "key,element,weight\n"
    with LOG.open("a") as file:
        file.write(header + "\n".join(f"ann,{element},1" for element in elements) + end)


def ingest(shard, **options):
    ingest_files(shard, LOG, **SUM, **options)
    return shard


def holds(store, *elements):
    bag = {element: elements.count(element) for element in elements}
    assert_holds(store, {"ann": sketch_of(bag, **SUM)})


def assert_refused(store, source):
    before = dict(store)
    with pytest.raises(StoreError, match=REFUSAL):
        store.merge(source)
    assert store == before


def test_a_shard_in_a_subfolder_is_refused(total):
    log(1, 2, 3)
    total.merge(ingest("one"))
    assert_refused(total, ingest("sub/two"))
    assert total.merge("one").skipped
    total.merge("sub/two", again=True)
    holds(total, 1, 2, 3, 1, 2, 3)


@pytest.mark.parametrize("entry", ["stamp", "reading", "round", "inode"])
def test_when_and_how_the_file_was_read_makes_no_difference(total, entry):
    log(1, 2, 3)
    total.merge(ingest("one"))
    with SketchStore(ingest("two")) as shard, shard.batch() as batch:
        ((name, position),) = shard.positions().items()
        batch.set_position(name, position | {entry: [1, 2] if entry == "inode" else "other"})
    assert_refused(total, "two")


@pytest.mark.parametrize("rows", [1, 2, 4, 5])
@pytest.mark.parametrize("order", [("one", "two"), ("two", "one")])
def test_a_file_that_grew_in_between_is_the_same(total, rows, order):
    log(*range(rows))
    ingest("one")
    log(*range(rows, 20))
    ingest("two")
    total.merge(order[0])
    assert_refused(total, order[1])


def test_a_row_that_was_half_written_hides_nothing(total):
    log(1, 2, 3, 4, end="")
    total.merge(ingest("one"))
    with LOG.open("a") as file:
        file.write("00\n")
    assert_refused(total, ingest("two"))


def test_an_earlier_file_of_that_name_counts(total):
    log(1, 2, 3)
    total.merge(ingest("one"))
    ingest("two")
    LOG.rename("app.log.1")
    log(4, 5)
    assert_refused(total, ingest("two"))


def test_it_is_known_in_the_store_itself_and_through_an_export(total):
    log(1, 2, 3)
    total.merge(ingest("one"))
    total.export("export")
    with SketchStore(ingest("sub/two")) as shard:
        assert_refused(shard, "export")


def test_another_file_of_that_name_is_merged(total):
    for shard, elements in ("one", (1, 2, 3)), ("two", (1, 4, 5)):
        LOG.unlink(missing_ok=True)
        log(*elements)
        total.merge(ingest(shard))
    holds(total, 1, 2, 3, 1, 4, 5)


def test_a_shard_that_is_cleared_after_each_merge_reads_on(total):
    for first in (0, 3, 6):
        log(first, first + 1, first + 2)
        with SketchStore(ingest("shard")) as shard:
            ingest("shard")
            total.merge(shard)
            shard.clear()
    holds(total, *range(9))
    assert_refused(total, ingest("late"))
    log(9)
    assert_refused(total, ingest("shard", again=True))


def test_two_cleared_shards_that_read_on_alike_are_refused(total):
    log(1, 2)
    for path in ("one", "sub/two"):
        with SketchStore(ingest(path)) as shard:
            shard.clear()
    log(3)
    total.merge(ingest("one"))
    assert_refused(total, ingest("sub/two"))


def test_a_history_with_only_the_whole_position_still_knows_the_file(total, monkeypatch):
    """The releases recorded just that one origin."""
    log(1, 2, 3)
    with monkeypatch.context() as released:
        released.setattr(merge_history, "checkpoints_if_any", lambda name, value: [])
        total.merge(ingest("one"))
    assert_refused(total, ingest("sub/two"))
    assert total.merge("one").skipped
    del total["ann"]
    total.merge("one")
    holds(total, 1, 2, 3)
