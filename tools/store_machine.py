"""Run random sequences of every public operation on stores, and compare with a dict of bags.

Run as `python -m tools.store_machine`. A failure prints the shortest sequence found.
"""

import argparse
import pickle
import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any, ClassVar
from unittest.mock import patch

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from bmhstream import SketchStore, StoreError
from bmhstream.store.merging import merge_history, merge_steps
from bmhstream.store.sketch_store import open_source
from bmhstream.store.windows import stored_parts
from tools.store_checks import SIZE, check_contents, check_searches, sketch_of
from tools.store_model import Model, new_events

KEYS = ["a", "a\0", "b", "c", "é" * 130]
STORES = st.integers(0, 2)
KEY = st.sampled_from(KEYS)
SOME_KEYS = st.lists(KEY, min_size=1, unique=True)
# A key with the last of these is too large for its record.
BAG = st.sampled_from([{1: 5}, {1: 2, 2: 3}, {3: 1}, {}, dict.fromkeys(range(9), 1)])
BAGS = st.builds(dict.fromkeys, SOME_KEYS, BAG)
# Which source, `again`, and after how many keys to interrupt.
SOURCES, AGAIN = st.integers(0, 7), st.sampled_from([False, False, False, True])
STOPS = st.sampled_from([None, None, 1, 2])
# How many days before the latest so far something happens, in windows of three.
LAGS = st.sampled_from([0, 0, 1, 2, 3, -1, -1])
WINDOW_DAYS, FIRST_DAY = 3, 5


class Killed(BaseException):
    pass


class Stores(RuleBasedStateMachine):
    outcomes: ClassVar[Counter[str]] = Counter()

    def __init__(self) -> None:
        super().__init__()
        self.stack = ExitStack()
        self.today, self.days = FIRST_DAY, 0
        folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory()))
        self.paths = (folder / str(number) for number in count())
        self.stores: list[SketchStore] = []
        self.models: list[Model] = []
        self.saved: list[tuple[Path, Model]] = []
        self.tried: list[list[tuple[Path, bool]]] = [[], [], []]
        self.stack.enter_context(patch.object(merge_steps, "STEP_KEYS", 1))
        self.stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", ".*do not compare|.*too old for")

    def teardown(self) -> None:
        for store in self.stores:
            store.close()
        self.stack.close()

    @initialize(
        repeats=st.sampled_from(["sum", "sum", "sum", "max"]),
        forgetful=st.sampled_from([False, False, True]),
        shards=st.tuples(BAGS, BAGS),
        stop=STOPS,
        windowed=st.booleans(),
    )
    def begin(
        self,
        repeats: str,
        forgetful: bool,
        shards: tuple[Any, ...],
        stop: int | None,
        windowed: bool = False,
    ) -> None:
        self.forgetful = forgetful
        if forgetful:
            self.stack.enter_context(patch.object(merge_history, "KEY_BYTES", 50))
        options: dict[str, Any] = {"size": SIZE, "repeats": repeats}
        if windowed:
            self.days = WINDOW_DAYS
            options |= {"window": f"{self.days}d", "step": "1d"}
            self.stack.enter_context(patch.object(stored_parts, "LOG_ENTRIES", (20, 20)))
        self.stores = [SketchStore(next(self.paths), **options) for _ in range(3)]
        self.models = [Model(repeats, self.days) for _ in range(3)]
        for at, bags in enumerate(shards, 1):
            self.add(at, bags, [], None, at)
        self.merge_the_others(0, stop)

    @rule(
        at=STORES,
        bags=BAGS,
        discard=st.lists(KEY, max_size=1),
        cut=st.sampled_from([None, "x"]),
        lag=LAGS,
    )
    def add(
        self, at: int, bags: dict[str, Any], discard: list[str], cut: str | None, lag: int
    ) -> None:
        store, (day, time) = self.stores[at], self._when(lag)
        with store.batch() as batch:
            for key in discard:
                batch.discard(key)
            for key, bag in bags.items():
                if len(bag) == 1:
                    batch.add(key, *next(iter(bag.items())), time=time)
                elif len(bag) > 2:
                    batch.update(key, bag, times=time)
                else:
                    batch.merge(key, sketch_of(bag, store.repeats), time=time)
            if cut:
                batch._note_setting("cut", f"{cut}{at}")
                self.models[at].settings.add(f"{cut}{at}")
        self._wrote(at, {key: new_events(bag, None, day) for key, bag in bags.items()}, discard)

    @rule(at=STORES)
    def read_log(self, at: int) -> None:
        store, model = self.stores[at], self.models[at]
        offset = store.position("log") or 0
        keys, (day, time) = KEYS[offset % 3 :][:3], self._when(0)
        with store.batch() as batch:
            batch.update(keys, [7] * 3, times=time)
            batch.expect_position("log", offset or None)
            batch.set_position("log", offset + 1)
        model.offset, model.offset_is_cleared = offset + 1, False
        model.kin.add("log")
        self._wrote(at, {key: new_events({7: 1}, offset, day) for key in keys}, [])

    @rule(
        at=STORES, key=KEY, bag=BAG, how=st.sampled_from(["set", "update", "get", "pop", "default"])
    )
    def replace(self, at: int, key: str, bag: dict[int, int], how: str) -> None:
        if self.days:  # where a sketch needs a time
            return self.add(at, {key: bag}, [key], None, 0)
        store, model = self.stores[at], self.models[at]
        sketch, events = sketch_of(bag, store.repeats), new_events(bag)
        if key in store and how == "default":
            assert store.setdefault(key, sketch) == store[key]
            return
        if key in store and how in ("get", "pop"):  # the old events stay
            sketch.merge(getattr(store, how)(key))
            events += model.events[key]
        store.update({key: sketch}) if how == "update" else store.__setitem__(key, sketch)
        self._wrote(at, {key: events}, [key])

    @rule(at=STORES, keys=SOME_KEYS, how=st.sampled_from(["delete", "del", "discard", "popitem"]))
    def delete(self, at: int, keys: list[str], how: str) -> None:
        store = self.stores[at]
        keys = [key for key in keys if key in store]
        if how == "delete":
            assert store.delete(keys) == len(keys)
        elif how == "discard":
            with store.batch() as batch:
                for key in keys:
                    batch.discard(key)
        elif how == "del" and (keys := keys[:1]):
            del store[keys[0]]
        elif keys:
            keys = [store.popitem()[0]]
        self._wrote(at, {}, keys)

    @precondition(lambda self: self.days)
    @rule(at=STORES, lag=st.integers(-3, 1))
    def advance(self, at: int, lag: int) -> None:
        (day, time), model = self._when(lag), self.models[at]
        keys, version = len(model.events), _version_of(self.stores[at].path)
        model.advance(day)
        assert self.stores[at].advance(time) == keys - len(model.events)
        assert _version_of(self.stores[at].path) == version, "a merge could not be resumed"
        self._check(at)

    @precondition(lambda self: self.days)
    @rule(at=STORES, moved=STORES, lag=st.integers(-2, 0), stop=STOPS)
    def advance_and_merge_once_more(self, at: int, moved: int, lag: int, stop: int | None) -> None:
        self.advance(moved, lag)
        self.merge_once_more(at, True, stop)

    @rule(at=STORES)
    def clear(self, at: int) -> None:
        self.stores[at].clear()
        self.models[at].clear()
        self._check(at)

    @rule(at=STORES, keys=st.none() | SOME_KEYS, as_backup=st.booleans())
    def save(self, at: int, keys: list[str] | None, as_backup: bool) -> None:
        store, path = self.stores[at], next(self.paths)
        keys = keys and [key for key in keys if key in store]
        model = self.models[at].copy(keys)
        if as_backup and keys is None:
            store.backup(path)
        else:
            assert store.export(path, keys) == len(model.events)
        self.saved.append((path, model))

    @rule(at=STORES, source=SOURCES)
    def restore_or_copy(self, at: int, source: int) -> None:
        folders = [each for each in self._sources() if each[0].is_dir()]
        folder, model = folders[source % len(folders)]
        self.stores[at].close()
        self.stores[at] = SketchStore(shutil.copytree(folder, next(self.paths)))
        self.models[at] = model.copy()
        self._check(at)

    @rule(at=STORES, source=SOURCES, again=AGAIN, stop=STOPS)
    def merge(self, at: int, source: int, again: bool, stop: int | None) -> None:
        """Sources 0 and 1 are the next two stores, 2 is this one, and the rest are saved ones."""
        paths = [path for path, _ in self._sources()]
        source %= len(paths)
        path = paths[(at + 1 + source) % 3 if source < 3 else source]
        self.tried[at].append((path, again))
        self._merge(at, path, again, stop)

    @rule(at=STORES, stop=STOPS)
    def merge_the_others(self, at: int, stop: int | None) -> None:
        self.merge(at, 0, False, None)
        self.merge(at, 1, False, stop)

    @rule(at=STORES, same=st.sampled_from([True, True, True, False]), stop=STOPS)
    def merge_once_more(self, at: int, same: bool, stop: int | None) -> None:
        for path, again in self.tried[at][-2:]:
            if path in dict(self._sources()):
                self._merge(at, path, again == same, stop)

    @rule(
        at=STORES, key=KEY, how=st.sampled_from(["delete", "set", "get", "pop", "clear", "merge"])
    )
    def disturb_and_merge_once_more(self, at: int, key: str, how: str) -> None:
        if how == "delete":
            self.delete(at, [key], how)
        elif how == "clear":
            self.clear(at)
        elif how == "merge":
            self.merge(at, KEYS.index(key), False, None)
        else:
            self.replace(at, key, {1: 9}, how)
        self.merge_once_more(at, True, None)

    @rule(at=STORES, stop=st.integers(1, 2))
    def merge_a_store_and_its_shard(self, at: int, stop: int) -> None:
        self.clear(at)
        self.merge((at + 1) % 3, 0, False, None)
        self.merge(at, 0, False, stop)
        self.merge(at, 1, False, None)
        self.merge_once_more(at, True, None)

    @rule(at=STORES, index=st.sampled_from([None, 0.5]))
    def search(self, at: int, index: float | None) -> None:
        with self.stores[at] as old:
            store = self.stores[at] = pickle.loads(pickle.dumps(old))
        store.build_index(index) if index else store.drop_index()
        assert store.index_threshold == index
        check_searches(store, self.models[at])

    def _when(self, lag: int) -> tuple[int, datetime | None]:
        if not self.days:
            return 0, None
        day = self.today - lag
        self.today = max(self.today, day)
        return day, datetime(1970, 1, 1, 12, tzinfo=UTC) + timedelta(day)

    def _sources(self) -> list[tuple[Path, Model]]:
        return [*zip((store.path for store in self.stores), self.models, strict=True), *self.saved]

    def _merge(self, at: int, path: Path, again: bool, stop: int | None) -> None:
        store, model, source = self.stores[at], self.models[at], dict(self._sources())[path].copy()
        version = _version_of(path)
        begun, committed = model.begun.get(version), list[str]()
        if begun and begun.done is None:
            return
        steps = merge_steps._steps

        def interrupted(*arguments: Any) -> Iterator[Any]:
            for step in steps(*arguments):
                if len(committed) == stop:
                    raise Killed
                yield step
                committed.extend(step.changes.keys)

        try:
            with patch.object(merge_steps, "_steps", interrupted):
                result = store.merge(path, again=again)
        except Killed:
            outcome = "interrupted"
            model.take(source, version, committed, again)
        except StoreError as error:
            outcome = "refused"
            assert model.may_refuse(source, version, again), error
            assert "would count events twice" in str(error)
        else:
            outcome = "skipped" if result.skipped else "resumed" if result.resumed else "merged"
            assert result.resumed == bool(begun)
            if result.skipped:
                model.advance(source.newest)
                for key, theirs in model.recent(source.events).items():
                    assert key in model.events and not theirs - model.events[key], key
            else:
                model.take(source, version, list(source.events), again)
                model.finish(source, version)
            if store.info()["unfinished_merges"] < len(model.begun):  # a later state has come
                self._give_up(model)
        self.outcomes[outcome] += 1
        self._check(at)

    def _wrote(self, at: int, added: dict[str, Any], discarded: list[str]) -> None:
        self.models[at].write(added, discarded)
        if discarded and self.forgetful:
            self._give_up(self.models[at])
        self._check(at)

    def _give_up(self, model: Model) -> None:
        for merge in model.begun.values():
            merge.done = None

    def _check(self, at: int) -> None:
        check_contents(self.stores[at], self.models[at])


def _version_of(path: Path) -> bytes:
    with open_source(path) as source:
        return source.version


def run(sequences: int, steps: int, number: int, shrink: bool = True) -> Counter[str]:
    """How the merges ended."""
    Stores.outcomes.clear()
    options = settings(
        max_examples=sequences,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate, *([Phase.shrink] * shrink)],
    )
    run_state_machine_as_test(seed(number)(Stores), settings=options)
    return Stores.outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=2000)
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    outcomes = run(arguments.sequences, arguments.steps, arguments.seed)
    print("merges:", ", ".join(f"{times:,} {how}" for how, times in outcomes.most_common()))
    print("every store held what its dict of bags did")


if __name__ == "__main__":
    main()
