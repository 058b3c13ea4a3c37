import numpy as np
import pytest

from bmhstream import SketchStore
from bmhstream.ingest.event_writer import EventWriter
from bmhstream.readers.events import Events
from bmhstream.store import internal
from bmhstream.store.batch import Batch


@pytest.mark.parametrize("commits", [False, True])
def test_the_counts_are_true_after_ctrl_c(tmp_path, monkeypatch, commits):
    events, leave = Events.for_key("k", np.arange(3, dtype=np.uint64), np.ones(3)), Batch.__exit__

    def interrupted(*args):
        if commits:
            leave(*args)
        raise KeyboardInterrupt

    with SketchStore(tmp_path / "s", repeats="sum") as store:
        writer = EventWriter(internal.params_of(store))
        writer.write(store, [events], {}, {})
        monkeypatch.setattr(Batch, "__exit__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            writer.write(store, [events], {}, {})
        assert (writer.events, writer.repeated) == ((6, 3) if commits else (3, 0))
