"""The interface that ingest, the connectors and the commands have to a store."""

from importlib import import_module

import numpy as np
import pytest

from bmhstream import SketchStore, StoreError
from bmhstream.store import internal, sketch_store
from bmhstream.store.changes import Changes
from tests.store.helpers import ROOT, assert_holds, sketch_of, unpack


def one_event(key):
    return Changes([key], np.zeros(1, np.int64), np.ones(1, np.uint64), np.ones(1), {})


def test_a_commit_of_several_writes_is_whole_or_absent(path):
    def job(commit):
        for key in "ab":
            commit.write(one_event(key))
        commit.set_positions({"jobs": (commit.position("jobs") or 0) + 1})
        if commit.position("jobs") > 1:
            raise StoreError("only once")

    with SketchStore(path, repeats="sum") as store:
        internal.commit(store, job)
        with pytest.raises(StoreError, match="only once"):
            internal.commit(store, job)
        assert store.positions() == {"jobs": 1}
        assert_holds(store, dict.fromkeys("ab", sketch_of({1: 1}, repeats="sum")))


@pytest.mark.filterwarnings("error")
def test_a_commit_drops_the_history_that_the_first_release_kept_after_clear(tmp_path):
    unpack(ROOT / "tests" / "data" / "merges" / "stores.tar.xz", tmp_path)
    with SketchStore(tmp_path / "merged-cleared") as store:
        internal.commit(store, lambda commit: commit.write(one_event("c")))
        assert [store.merge(tmp_path / shard).keys for shard in ("east", "west")] == [3, 2]


@pytest.mark.parametrize("name", [*sketch_store.QUICK_IMPORTS, *sketch_store.SLOW_IMPORTS])
def test_each_module_that_a_fork_waits_for_exists(name):
    """A fork ignores a name that cannot be imported, so a moved module would go unnoticed."""
    import_module(name)
