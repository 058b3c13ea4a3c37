"""Three shards that share their 30 keys, and merges that stop half way."""

from contextlib import contextmanager
from itertools import islice
from unittest.mock import patch

import pytest

from bmhstream import SketchStore
from bmhstream.store.merging import merge_steps
from tests.store.helpers import assert_holds, events, expected

PARTS = [events(seed, 1500) for seed in range(3)]
SUM = {"size": 32, "repeats": "sum"}


def sketches(*numbers, repeats="sum"):
    return expected(*(PARTS[n] for n in numbers), size=32, repeats=repeats)


def holds(store, *numbers):
    assert_holds(store, sketches(*numbers, repeats=store.repeats))


@contextmanager
def after_ten_keys(action):
    """Run `action` within the next merge, once two steps of five keys are committed."""
    real = merge_steps._steps

    def steps(*arguments):
        merge_steps._steps = real
        rest = real(*arguments)
        yield from islice(rest, 2)
        action()
        yield from rest

    with patch.multiple(merge_steps, STEP_KEYS=5, _steps=steps):
        yield


def interrupt(store, source, **options):
    def stop():
        raise KeyboardInterrupt

    with after_ten_keys(stop), pytest.raises(KeyboardInterrupt):
        store.merge(source, **options)


def set_positions(path, positions):
    with SketchStore(path) as store, store.batch() as batch:
        for name, value in positions.items():
            batch.set_position(name, value)
