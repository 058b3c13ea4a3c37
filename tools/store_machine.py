"""Run random sequences of every public operation on stores, and compare with a dict of bags.

Run as `python -m tools.store_machine --minutes 10 --seed 1`. The sequences take the kinds of store
in turn. Some commits are interrupted at a random line, and beside others the process forks. A
failure prints its steps, cut down to those that it needs, and the command that replays it.
"""

import argparse
import os
import pickle
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count, product
from pathlib import Path
from random import Random
from typing import Any, NamedTuple
from unittest.mock import patch

from bmhstream import PositionConflictError, SketchStore, StoreError, UnknownKeyError
from bmhstream.store import internal
from bmhstream.store.batch import Batch, IngestBatch
from bmhstream.store.merging import merge_history, merge_steps
from bmhstream.store.sketch_store import open_source
from bmhstream.store.tables import write_log
from bmhstream.store.tables.write_log import Compactor, StagedCompaction
from bmhstream.store.windows import sliding, stored_parts
from tools import store_tracing
from tools.store_checks import (
    GRIDS,
    SIZE,
    THRESHOLD,
    check_contents,
    check_mapping,
    check_searches,
    model_signatures,
    sketch_of,
    stored_signatures,
)
from tools.store_model import Model, new_events
from tools.store_tracing import Moment

WINDOW_DAYS, FIRST_DAY = 3, 5
# Enough that a commit can have scattered slots, which go to the write log.
KEYS = ["a", "a\0", "b", "c", "é" * 130, "d", "e", "f"]
# A key with the last of these is too large for its record.
BAGS = [{1: 5}, {1: 2, 2: 3}, {3: 1}, {}, dict.fromkeys(range(9), 1)]
STORES = [0, 0, 1, 2]
# After how many of its commits a merge stops.
STOPS = [None, None, 1, 2]
# How many days before the latest so far something happens.
LAGS = [0, 0, 1, 2, 3, -1, -1]
# Bounds of the store that a few events have to reach: each sequence takes one of each list.
BOUNDS: list[list[dict[tuple[Any, str], Any]]] = [
    [{}, {}, {(merge_history, "KEY_BYTES"): 50}],
    [{(merge_steps, "STEP_KEYS"): keys} for keys in (1, 2, 3)],
    [
        {(stored_parts, "LOG_ENTRIES"): (6, 6)},
        {(stored_parts, "LOG_ENTRIES"): (20, 20)},
        {(sliding, "_MOST_LOG_READS"): 1},
    ],
    [
        {},
        {
            (stored_parts, "CHUNK_ENTRIES"): 4,
            (stored_parts, "GROUP_ENTRIES"): 10,
            (stored_parts, "_SLOTS_A_VALUE"): 2,
        },
    ],
]
# With these, a store without an index compacts its write log in stages of one slot each.
STAGED = {(write_log, "_stage_slots"): lambda _: 1, (write_log, "_STAGED_LOG_RATIO"): 0}
# For each store's path, the receipts of the transactions that were stages of a compaction.
_stage_receipts: defaultdict[Path, list[list[None]]] = defaultdict(list)
# Waiting for a disk would only slow the run.
MEMORY_FOLDER = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None

# Given a store, gets a write ready and returns the call that commits it.
Write = Callable[[SketchStore], Callable[[], Any]]


class Kind(NamedTuple):
    repeats: str
    grid: str
    windowed: bool
    indexed: bool

    def __str__(self) -> str:
        return " ".join([*self[:2], *["window"] * self.windowed, *["index"] * self.indexed])


KINDS = [Kind(*parts) for parts in product(("sum", "max"), GRIDS, (False, True), (False, True))]


class Step(NamedTuple):
    rule: str
    arguments: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.rule}({', '.join(f'{n}={v!r}' for n, v in self.arguments.items())})"


# Rules with the choices for their arguments: lists, or functions that draw one.
DECK: list[Step] = []


def rule(times: int = 1, how: Sequence[str] = (), **choices: Any) -> Callable[[Any], Any]:
    """Put a method into the deck, `times` times for each way in `how`."""

    def register(method: Any) -> Any:
        ways = [{"how": [way]} for way in how] or [{}]
        DECK.extend([Step(method.__name__, choices | way) for way in ways] * times)
        return method

    return register


def some_keys(random: Random) -> list[str]:
    return random.sample(KEYS, random.choice([1, 1, 2, 2, 3, 6]))


def some_bags(random: Random) -> dict[str, dict[int, int]]:
    return {key: random.choice(BAGS) for key in some_keys(random)}


def any_seed(random: Random) -> int:
    return random.getrandbits(32)


class Killed(BaseException):
    pass


class Stores:
    """Three stores of one kind, each with its model. Every commit is followed by a comparison."""

    def __init__(
        self, kind: Kind, bounds: dict[tuple[Any, str], Any], counts: Counter[str]
    ) -> None:
        self.kind, self.counts = kind, counts
        self.forgetful = (merge_history, "KEY_BYTES") in bounds
        self.today, self.days = FIRST_DAY, WINDOW_DAYS * kind.windowed
        self.saved: list[tuple[Path, Model]] = []
        self.tried: list[list[tuple[Path, bool]]] = [[], [], []]
        self.stores: list[SketchStore] = []
        self.models = [Model(kind.repeats, self.days) for _ in range(3)]
        self.batch: Batch | None = None  # the one that is being committed
        # For each of the next commits that is to be interrupted or forked beside, a seed.
        self.interrupts: list[int] = []
        self.forks: list[int] = []
        self.bounds = bounds

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=MEMORY_FOLDER)))
            self.paths = (folder / str(number) for number in count())
            for (module, name), value in self.bounds.items():
                stack.enter_context(patch.object(module, name, value))
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", ".*do not compare|.*too old for|.*use of fork")
            stack.enter_context(store_tracing.counting_operations(self.counts))
            stack.enter_context(_counting_upkeep(self.counts))
            stack.callback(lambda: [store.close() for store in self.stores])
            options: dict[str, Any] = {"repeats": self.kind.repeats, "grid": self.kind.grid}
            options |= {"window": f"{self.days}d", "step": "1d"} if self.days else {}
            for model in self.models:
                self.stores.append(store := SketchStore(next(self.paths), size=SIZE, **options))
                self.counts["stores"] += 1
                if self.kind.indexed:
                    store.build_index(THRESHOLD)
                    model.index = THRESHOLD
            yield

    def begin(self, shards: Sequence[dict[str, Any]], stop: int | None) -> None:
        for at, bags in enumerate(shards, 1):
            self.add(at, bags, lag=at)
        self.merge_the_others(0, stop)

    def end(self) -> None:
        while self.interrupts or self.forks:
            self.read_log(0)

    @rule(
        how=["add", "update", "merge"],
        at=STORES,
        bags=some_bags,
        discard=lambda random: random.sample(KEYS, random.randrange(2)),
        cut=[None, "x"],
        lag=LAGS,
    )
    def add(
        self,
        at: int,
        bags: dict[str, Any],
        discard: Sequence[str] = (),
        cut: str | None = None,
        lag: int = 0,
        how: str = "merge",
    ) -> bool:
        (day, when), model = self._when(lag), self.models[at]
        is_late = bool(self.days) and day <= model.newest - self.days
        kept = model.copy()
        kept.advance(day)
        known = kept.events.keys() & bags.keys() - set(discard)
        repeated = sum(len(kept.bag(key).keys() & bags[key].keys()) for key in known) * (
            not is_late
        )

        def fill(batch: Batch) -> None:
            for key in discard:
                batch.discard(key)
            for key, bag in bags.items():
                if how == "merge":
                    batch.merge(key, self._sketch(bag), time=when)
                elif how == "update":
                    batch.update(key, bag or {0: 0}, times=when)
                else:
                    for element, weight in (bag or {0: 0}).items():
                        batch.add(key, element, weight, time=when)
            if cut:
                assert isinstance(batch, IngestBatch)
                batch.add_setting("cut", f"{cut}{at}")

        def apply() -> None:
            self._wrote(at, {key: new_events(bag, None, day) for key, bag in bags.items()}, discard)
            model.settings.update([f"{cut}{at}"] if cut else [])

        if is_whole := self._commit(at, self._in_a_batch(fill, ingesting=bool(cut)), apply):
            assert self.batch and self.batch.committed and bool(self.batch.late) == is_late
            # A max store does not know the elements of a large key.
            assert repeated * (self.kind.repeats == "sum") <= self.batch.repeated <= repeated
        return is_whole

    @rule(at=STORES, bag=BAGS)
    def scatter_and_compact(self, at: int, bag: dict[int, int]) -> None:
        """A commit to distant slots goes to the write log, and one to all keys compacts it."""
        for _ in range(2):
            while not self.add(at, dict.fromkeys(KEYS, bag)):
                pass
            with self.stores[at]._read() as transaction:
                order = transaction.slots_of(KEYS).argsort()
            ends = [KEYS[order[0]], KEYS[order[-1]]]
            while not self.add(at, dict.fromkeys(ends, bag), discard=ends):
                pass

    @rule(times=2, at=STORES)
    def read_log(self, at: int) -> None:
        model, offset = self.models[at], self.stores[at].position("log") or 0
        keys, (day, when) = KEYS[offset % 3 :: 4], self._when(0)

        def fill(batch: Batch) -> None:
            batch.update(keys, [7] * len(keys), times=when)
            batch.expect_position("log", offset or None)
            batch.set_position("log", offset + 1)

        def apply() -> None:
            model.offset, model.offset_is_cleared = offset + 1, False
            model.kin.add("log")
            self._wrote(at, {key: new_events({7: 1}, offset, day) for key in keys}, [])

        self._commit(at, self._in_a_batch(fill), apply)

    @rule(at=STORES, key=KEYS)
    def fail(self, at: int, key: str) -> None:
        """Writes that must change nothing."""
        store, (_, when) = self.stores[at], self._when(0)
        with _raising(Killed), store.batch() as batch:
            batch.add(key, 8, time=when)
            raise Killed
        with _raising(PositionConflictError), store.batch() as batch:
            batch.discard(key)
            batch.expect_position("log", -1)
        assert not batch.committed
        with _raising(UnknownKeyError):
            store.delete([key, "missing"])
        with SketchStore(store.path, readonly=True) as reader, _raising(StoreError):
            reader.clear()
        self._check(at)

    @rule(how=["set", "update", "setdefault", "pop"], at=STORES, key=KEYS, bag=BAGS, keep=[0, 1])
    def replace(self, at: int, key: str, bag: dict[int, int], how: str, keep: int = 0) -> None:
        """With `keep` the new sketch is made from the old one, as it always is after a `pop`."""
        store, model = self.stores[at], self.models[at]
        sketch, events = self._sketch(bag), new_events(bag)
        if key in store and how == "setdefault":
            assert store.setdefault(key, sketch) == store[key]
            return
        if key in store and (keep or how == "pop"):
            sketch.merge(store[key])
            events += model.events[key]
        if how == "pop":
            self.delete(at, [key], "pop")

        def write(store: SketchStore) -> Callable[[], Any]:
            if how == "update":
                return partial(store.update, {key: sketch})
            return partial(
                store.setdefault if how == "setdefault" else store.__setitem__, key, sketch
            )

        if self.days:  # where a sketch needs a time
            with _raising(StoreError):
                write(store)()
            self.add(at, {key: bag}, [key])
        else:
            stored = sketch if how == "setdefault" else None
            self._commit(at, write, partial(self._wrote, at, {key: events}, [key]), stored)

    @rule(how=["delete", "del", "discard", "popitem"], at=STORES, keys=some_keys)
    def delete(self, at: int, keys: list[str], how: str) -> None:
        store = self.stores[at]
        present = list(store) if how == "popitem" else [key for key in keys if key in store]
        gone = present if how in ("delete", "discard") else present[:1]
        key, sketch = (gone[0], store[gone[0]]) if gone else (keys[0], None)
        ways: dict[str, tuple[Write, Any]] = {
            "delete": (lambda store: partial(store.delete, gone), len(gone)),
            "discard": (self._in_a_batch(lambda batch: list(map(batch.discard, gone))), None),
            "del": (lambda store: partial(store.__delitem__, key), None),
            "pop": (lambda store: partial(store.pop, key), sketch),
            "popitem": (lambda store: store.popitem, (key, sketch)),
        }
        write, result = ways[how]
        if gone or how in ("delete", "discard"):
            self._commit(at, write, partial(self._wrote, at, {}, gone), result)
        else:
            with _raising(KeyError):
                write(store)()

    @rule(times=2, at=STORES, lag=[-3, -2, -1, -1, 0, 1])
    def advance(self, at: int, lag: int) -> None:
        (day, when), model, store = self._when(lag), self.models[at], self.stores[at]
        if not self.days:
            with _raising(StoreError):
                store.advance(when)
            return
        later, version = model.copy(), _version_of(store.path)
        later.advance(day)
        expired, forks = len(model.events) - len(later.events), self.counts["forks"]
        write: Write = lambda store: partial(store.advance, when)  # noqa: E731
        self._commit(at, write, partial(model.advance, day), expired)
        if forks == self.counts["forks"]:  # or else the child has written
            assert _version_of(store.path) == version, "a merge could not be resumed"

    @rule(at=STORES, moved=STORES, lag=[-2, -1, 0], stop=STOPS)
    def advance_and_merge_once_more(self, at: int, moved: int, lag: int, stop: int | None) -> None:
        self.advance(moved, lag)
        self.merge_once_more(at, True, stop)

    @rule(at=STORES)
    def clear(self, at: int) -> None:
        self._commit(at, lambda store: store.clear, self.models[at].clear)

    @rule(at=STORES, threshold=[0.3, 0.5, 0.9])
    def change_index(self, at: int, threshold: float) -> None:
        """There and back, so that the store stays of its kind."""
        for index in (None, threshold) if self.kind.indexed else (threshold, None):
            while self.models[at].index != index:  # an interrupt may have prevented it
                self._set_index(at, index)

    @rule(how=["backup", "export"], at=STORES, keys=lambda r: r.choice([None, some_keys(r)]))
    def save(self, at: int, keys: list[str] | None, how: str) -> None:
        store, path = self.stores[at], next(self.paths)
        keys = keys and [key for key in keys if key in store] if how == "export" else None
        model = self.models[at].copy(keys)
        if how == "backup":
            store.backup(path)
        else:
            assert store.export(path, keys) == len(model.events)
        self.saved.append((path, model))

    @rule(at=STORES, source=range(8))
    def restore_or_copy(self, at: int, source: int) -> None:
        folders = [each for each in self._sources() if each[0].is_dir()]
        folder, model = folders[source % len(folders)]
        self.stores[at].close()
        self.stores[at] = self._copy_of(folder)
        self.models[at] = model.copy()
        self.counts["stores"] += 1
        self._check(at)

    @rule(times=2, at=STORES, source=range(8), again=[False, False, False, True], stop=STOPS)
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

    @rule(at=STORES, same=[True, True, True, False], stop=STOPS)
    def merge_once_more(self, at: int, same: bool, stop: int | None) -> None:
        for path, again in self.tried[at][-2:]:
            if path in dict(self._sources()):
                self._merge(at, path, again == same, stop)

    @rule(at=STORES, key=KEYS, by=["delete", "set", "get", "pop", "clear", "merge"])
    def disturb_and_merge_once_more(self, at: int, key: str, by: str) -> None:
        if by == "delete":
            self.delete(at, [key], by)
        elif by == "clear":
            self.clear(at)
        elif by == "merge":
            self.merge(at, KEYS.index(key), False, None)
        else:
            self.replace(at, key, {1: 9}, by.replace("get", "set"), keep=by == "get")
        self.merge_once_more(at, True, None)

    @rule(at=STORES, stop=[1, 2])
    def merge_a_store_and_its_shard(self, at: int, stop: int) -> None:
        self.clear(at)
        self.merge((at + 1) % 3, 0, False, None)
        self.merge(at, 0, False, stop)
        self.merge(at, 1, False, None)
        self.merge_once_more(at, True, None)

    @rule(at=STORES)
    def reopen_and_search(self, at: int) -> None:
        with self.stores[at] as old:
            pickled = pickle.dumps(old)
        store = self.stores[at] = pickle.loads(pickled)
        check_mapping(store, self.models[at], self.kind.grid)
        check_searches(store, self.models[at])

    @rule(times=2, seed=any_seed)
    def interrupt_a_commit(self, seed: int) -> None:
        self.interrupts.append(seed)

    @rule(seed=any_seed)
    def fork_beside_a_commit(self, seed: int) -> None:
        self.forks.append(seed)

    def _sketch(self, bag: dict[int, int]) -> Any:
        return sketch_of(bag, self.kind.repeats, self.kind.grid)

    def _when(self, lag: int) -> tuple[int, datetime | None]:
        if not self.days:
            return 0, None
        day = self.today - lag
        self.today = max(self.today, day)
        return day, datetime(1970, 1, 1, 12, tzinfo=UTC) + timedelta(day)

    def _sources(self) -> list[tuple[Path, Model]]:
        return [*zip((store.path for store in self.stores), self.models, strict=True), *self.saved]

    def _copy_of(self, folder: Path) -> SketchStore:
        return SketchStore(shutil.copytree(folder, next(self.paths)))

    def _set_index(self, at: int, index: float | None) -> None:
        self._commit(
            at,
            lambda store: partial(store.build_index, index) if index else store.drop_index,
            partial(setattr, self.models[at], "index", index),
        )

    def _in_a_batch(self, fill: Callable[[Batch], object], ingesting: bool = False) -> Write:
        def write(store: SketchStore) -> Callable[[], None]:
            batch = self.batch = internal.ingest_batch(store) if ingesting else store.batch()
            fill(batch)

            def commit() -> None:
                with batch:
                    pass

            return commit

        return write

    def _commit(self, at: int, write: Write, apply: Callable[[], None], result: Any = None) -> bool:
        """Make one commit, `apply` it to the model, and compare. False if it was interrupted."""
        store, self.batch, is_whole = self.stores[at], None, True
        if self.forks and not self.interrupts:
            assert self._commit_and_fork(at, write, apply) == result
        else:
            commits = _commits_of(store)
            try:
                assert self._run(at, write) == result
                apply()
            except KeyboardInterrupt as interrupt:
                self._require_no_lock(at, interrupt)
                is_whole, is_applied = False, _commits_of(store) > commits
                if self.batch:
                    # LMDB does not count a commit that changes nothing.
                    assert self.batch.committed or not is_applied, "the batch denies its commit"
                    is_applied = self.batch.committed
                if is_applied:
                    apply()
                self.counts["interrupts after a commit"] += is_applied
        self._check(at)
        return is_whole

    def _run(self, at: int, write: Write) -> Any:
        if not self.interrupts:
            return write(self.stores[at])()
        moment = self._moment_in(at, write, self.interrupts.pop(0))
        return store_tracing.interrupted_at(moment, write(self.stores[at]))

    def _moment_in(self, at: int, write: Write, seed: int) -> Moment:
        """Rehearse a write on a copy, and choose one of the lines that it runs."""
        moments: list[Moment] = []
        with self._copy_of(self.stores[at].path) as copy, suppress(Killed, StoreError):
            store_tracing.traced(write(copy), moments.append)
        random = Random(seed)
        # Locks are taken at the start, and released at the end after the commit.
        moments = random.choice([moments, moments, moments[:300], moments[-100:]])
        # A line in a loop is no likelier than one that runs once.
        line = random.choice(list(dict.fromkeys(moment[:2] for moment in moments)))
        return random.choice([moment for moment in moments if moment[:2] == line])

    def _require_no_lock(self, at: int, interrupt: KeyboardInterrupt) -> None:
        """While the traceback is still kept, as in a notebook, another process can write."""
        if not interrupt.args:  # from the keyboard
            raise interrupt
        self.counts["interrupts"] += 1
        write_nothing = partial(self.stores[at]._write, lambda transaction: None)
        store_tracing.require_success(store_tracing.start_child(write_nothing))

    def _commit_and_fork(self, at: int, write: Write, apply: Callable[[], None]) -> Any:
        """The child sees the store before or after the commit, and then makes one of its own."""
        store, model, (day, when) = self.stores[at], self.models[at], self._when(0)
        moment, before = self._moment_in(at, write, self.forks.pop(0)), stored_signatures(store)
        apply()

        def read() -> None:
            assert stored_signatures(store) in (before, model_signatures(store, model))

        def add() -> None:
            check_contents(store, model)
            with store.batch() as batch:
                batch.add("b", 5, time=when)

        result = store_tracing.forked_at(moment, write(store), read, add)
        self._wrote(at, {"b": new_events({5: 1}, None, day)}, [])
        self.counts["forks"] += 1
        return result

    def _merge(self, at: int, path: Path, again: bool, stop: int | None) -> None:
        store, model, source = self.stores[at], self.models[at], dict(self._sources())[path].copy()
        version = _version_of(path)
        begun, steps, real_steps = model.begun.get(version), list[Any](), merge_steps._steps
        if begun and begun.done is None:
            return

        def stopping_steps(*arguments: Any) -> Iterator[Any]:
            for step in real_steps(*arguments):
                if len(steps) == stop:
                    raise Killed
                steps.append(step)
                yield step

        def write(store: SketchStore) -> Callable[[], Any]:
            steps.clear()
            return partial(store.merge, path, again=again)

        commits, is_finished = _commits_of(store), False
        try:
            with patch.object(merge_steps, "_steps", stopping_steps):
                result = self._run(at, write)
        except (Killed, KeyboardInterrupt) as interrupt:
            if isinstance(interrupt, KeyboardInterrupt):
                self._require_no_lock(at, interrupt)
            outcome, commits = "interrupted", _commits_of(store) - commits
            if done := steps[:commits]:
                model.take(source, version, [k for step in done for k in step.changes.keys], again)
                is_finished = done[-1].is_last
            elif commits:  # it was to be skipped, but for moving the window
                model.advance(source.newest)
        except StoreError as error:
            outcome = "refused"
            assert model.may_refuse(source, version, again), error
            assert "would count events twice" in str(error)
        else:
            outcome = "skipped" if result.skipped else "resumed" if result.resumed else "merged"
            assert result.resumed == bool(begun)
            is_finished = not result.skipped
            if result.skipped:
                model.advance(source.newest)
                for key, theirs in model.recent(source.events).items():
                    assert key in model.events and not theirs - model.events[key], key
        if is_finished:
            model.take(source, version, list(source.events), again)
            model.finish(source, version)
            if store.info()["unfinished_merges"] < len(model.begun):  # a later state has come
                self._give_up(model)
        self.counts[f"merges {outcome}"] += 1
        self._check(at)

    def _wrote(self, at: int, added: dict[str, Any], discarded: Sequence[str]) -> None:
        self.models[at].write(added, list(discarded))
        if discarded and self.forgetful:
            self._give_up(self.models[at])

    def _give_up(self, model: Model) -> None:
        for merge in model.begun.values():
            merge.done = None

    def _check(self, at: int) -> None:
        check_contents(self.stores[at], self.models[at])


@contextmanager
def _raising(error: type[BaseException]) -> Iterator[None]:
    with suppress(error):
        yield
        raise AssertionError(f"no {error.__name__} was raised")


@contextmanager
def _counting_upkeep(counts: Counter[str]) -> Iterator[None]:
    """Count the folds of a window's log, and the commits that compact the write log."""
    fold, finish = stored_parts.WindowParts.fold, Compactor.finish
    run, write_stage = StagedCompaction.run, StagedCompaction._write_stage
    _stage_receipts.clear()

    def counted_fold(parts: stored_parts.WindowParts) -> None:
        counts["folds"] += 1
        fold(parts)

    def counted_finish(compactor: Compactor) -> None:
        counts["compactions"] += bool(compactor._transaction.head.recent)
        finish(compactor)

    def counted_run(compaction: Any, write: Any) -> None:
        def noted_stage(start: int, transaction: Any) -> bool:
            if has_written := write_stage(compaction, start, transaction):
                _stage_receipts[write.__self__.path].append(transaction.receipt)
            return has_written

        counts["staged compactions"] += 1
        compaction._write_stage = noted_stage
        run(compaction, write)

    with (
        patch.object(StagedCompaction, "run", counted_run),
        patch.object(stored_parts.WindowParts, "fold", counted_fold),
        patch.object(Compactor, "finish", counted_finish),
    ):
        yield


def _version_of(path: Path) -> bytes:
    with open_source(path) as source:
        return source.version


def _commits_of(store: SketchStore) -> int:
    """LMDB's own count, which does not depend on what the store believes.

    The stages of compactions are left out, as they change no key.
    """
    with store._read() as transaction:
        return transaction.raw.id() - sum(map(len, _stage_receipts[store.path]))


class Plan(NamedTuple):
    kind: Kind
    bounds: dict[tuple[Any, str], Any]
    steps: list[Step]

    def play(self, counts: Counter[str]) -> None:
        machine = Stores(self.kind, self.bounds, counts)
        with machine.running():
            for step in self.steps:
                getattr(machine, step.rule)(**step.arguments)
                counts["steps"] += 1
            machine.end()
        counts["sequences"] += 1


def plan(seed: int, number: int, undisturbed: bool = False) -> Plan:
    """A sequence goes through the whole deck, shuffled. Later ones do so up to four times."""
    random, (lap, kind) = Random(f"{seed}/{number}"), divmod(number, len(KINDS))
    bounds = {name: value for some in BOUNDS for name, value in random.choice(some).items()}
    bounds |= STAGED if number % 3 == 0 else {}
    shards = [some_bags(random), dict.fromkeys(random.sample(KEYS, 6), random.choice(BAGS))]
    steps = [Step("begin", {"shards": shards, "stop": random.choice(STOPS)})]
    for _ in range(1 + lap % 4):
        for name, choices in random.sample(DECK, len(DECK)):
            drawn = {n: c(random) if callable(c) else random.choice(c) for n, c in choices.items()}
            if not (undisturbed and name in ("interrupt_a_commit", "fork_beside_a_commit")):
                steps.append(Step(name, drawn))
    return Plan(KINDS[kind], bounds, steps)


Counts = defaultdict[Kind, Counter[str]]


def unreached(counts: Counts) -> list[str]:
    """The public operations and the upkeep that some kind of store has never seen."""
    return [
        f"{name} in a store of the kind '{kind}'"
        for kind in KINDS
        for name in (*store_tracing.public_operations(), "compactions", *["folds"] * kind.windowed)
        if not counts[kind][name]
    ]


def shortened(failing: Plan, error: Exception, seconds: float = 60) -> Plan:
    """Leave out one step after another, as long as the same kind of error remains."""
    deadline = time.monotonic() + seconds
    for at in reversed(range(len(failing.steps))):
        if time.monotonic() > deadline:
            break
        shorter = failing._replace(steps=failing.steps[:at] + failing.steps[at + 1 :])
        try:
            shorter.play(Counter())
        except Exception as other:
            failing = shorter if type(other) is type(error) else failing
    return failing


def report(counts: Counts) -> None:
    total = sum(counts.values(), Counter[str]())
    columns = ["sequences", "stores", "steps", "folds", "compactions", "interrupts", "forks"]
    print(f"{'kind of store':32}", *(f"{name:>10}" for name in columns))
    for kind, row in (*((str(kind), counts[kind]) for kind in KINDS), ("all", total)):
        print(f"{kind:32}", *(f"{row[name]:10,}" for name in columns))
    print(f"\n{'operation':32} {'in all':>10} {'least in a kind':>16}")
    for name in sorted({*store_tracing.public_operations(), *total} - {*columns}):
        print(f"{name:32} {total[name]:10,} {min(counts[kind][name] for kind in KINDS):16,}")


def _hung(*signalled: object) -> None:
    raise TimeoutError("the sequence hangs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=1, help="each kind runs at least once")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--replay", type=int, metavar="SEQUENCE", help="run only this sequence")
    parser.add_argument("--undisturbed", action="store_true", help="no interrupts and no forks")
    arguments = parser.parse_args()
    counts: Counts = defaultdict(Counter)
    deadline = time.monotonic() + 60 * arguments.minutes
    signal.signal(signal.SIGALRM, _hung)
    for number in count() if arguments.replay is None else [arguments.replay]:
        if number >= len(KINDS) and time.monotonic() > deadline:
            break
        sequence = plan(arguments.seed, number, arguments.undisturbed)
        signal.setitimer(signal.ITIMER_REAL, 300, 300)
        try:
            sequence.play(counts[sequence.kind])
        except Exception as error:
            report(counts)
            traceback.print_exc()
            bounds = {name: value for (_, name), value in sequence.bounds.items()}
            print(f"\nin a store of the kind '{sequence.kind}', with {bounds}:", flush=True)
            print(*shortened(sequence, error).steps, sep="\n")
            options = f"--seed {arguments.seed} --replay {number}"
            options += " --undisturbed" * arguments.undisturbed
            sys.exit(f"replay it with: python -m tools.store_machine {options}")
    if arguments.replay is None:
        report(counts)
        if missing := unreached(counts):
            sys.exit("never reached:\n" + "\n".join(missing))
    print("\nevery store held what its dict of bags did")


if __name__ == "__main__":
    main()
