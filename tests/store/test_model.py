"""Random sequences of every operation in every kind of store, against a dict of bags."""

import os
from collections import Counter, defaultdict

import pytest

from bmhstream import SketchStore
from bmhstream.store.batch import Batch
from bmhstream.store.merging import merge_steps
from bmhstream.store.windows import stored_parts
from tools import store_tracing
from tools.store_machine import KEYS, KINDS, Kind, Plan, Step, plan, unreached

pytestmark = pytest.mark.long

BAG = {1: 5}


def test_stores_of_every_kind_hold_what_a_dict_of_bags_does():
    counts = defaultdict(Counter)
    for number, kind in enumerate(KINDS):
        print(f"python -m tools.store_machine --seed 0 --replay {number}")
        plan(0, number).play(counts[kind])
    assert unreached(counts) == []
    total = sum(counts.values(), Counter())
    for outcome in ("merged", "skipped", "refused", "interrupted", "resumed"):
        assert total[f"merges {outcome}"]
    assert 0 < total["interrupts after a commit"] < total["interrupts"]
    assert all(counts[kind]["forks"] for kind in KINDS)


def test_an_operation_without_a_rule_is_noticed(monkeypatch):
    counts = defaultdict(Counter)
    monkeypatch.setattr(SketchStore, "rename", lambda store: None, raising=False)
    plan(0, 0, undisturbed=True).play(counts[KINDS[0]])
    missing = unreached(counts)
    assert f"SketchStore.rename in a store of the kind '{KINDS[0]}'" in missing
    assert f"SketchStore.clear in a store of the kind '{KINDS[0]}'" not in missing
    assert f"SketchStore.clear in a store of the kind '{KINDS[1]}'" in missing


def step(rule, **arguments):
    return Step(rule, arguments)


def play(stop, *steps, windowed=False):
    shards = dict.fromkeys(KEYS[:4], BAG), dict.fromkeys(KEYS[3:5], BAG)
    begin = step("begin", shards=shards, stop=stop)
    bounds = {(merge_steps, "STEP_KEYS"): 1, (stored_parts, "LOG_ENTRIES"): (6, 6)}
    Plan(Kind("sum", "float32", windowed, False), bounds, [begin, *steps]).play(Counter())


def ignore(*arguments):
    pass


def disturb(by):
    return step("disturb_and_merge_once_more", at=0, key="c", by=by)


@pytest.mark.parametrize(
    ("fault", "stop", "move"),
    [
        ("merge_history.note_removal", None, disturb("delete")),
        ("merge_history.note_removal", 2, disturb("set")),
        ("merge_history.forget", None, disturb("clear")),
        ("merge_history.forget", 1, disturb("clear")),
        (
            "merge_steps.Overlap._require_no_conflicting_merge",
            None,
            step("merge_a_store_and_its_shard", at=0, stop=1),
        ),
    ],
)
def test_the_model_notices_a_fault(monkeypatch, fault, stop, move):
    play(stop, move)
    monkeypatch.setattr(f"bmhstream.store.merging.{fault}", ignore)
    with pytest.raises(AssertionError):
        play(stop, move)


@pytest.mark.parametrize(
    ("fault", "stand_in", "stop"),
    [
        ("windows.sliding._rebuild", lambda *arguments: {}, None),
        ("merging.merge_sources.version_of", lambda t: t.head.version, 1),
    ],
)
def test_the_model_notices_a_fault_in_a_window(monkeypatch, fault, stand_in, stop):
    steps = (
        step("add", at=2, bags={"a": BAG}),
        step("clear", at=0),
        step("merge_the_others", at=0, stop=stop),
        step("advance_and_merge_once_more", at=0, moved=2, lag=-1, stop=None),
    )
    play(stop, *steps, windowed=True)
    monkeypatch.setattr(f"bmhstream.store.{fault}", stand_in)
    with pytest.raises(AssertionError):
        play(stop, *steps, windowed=True)


@pytest.mark.parametrize("claim", [False, True])
def test_the_model_notices_a_batch_that_is_wrong_about_its_commit(monkeypatch, claim):
    def interrupted_at(moment, commit):
        if not claim:
            commit()
        raise KeyboardInterrupt(moment)

    monkeypatch.setattr(store_tracing, "interrupted_at", interrupted_at)
    play(None, step("interrupt_a_commit", seed=0))
    monkeypatch.setattr(Batch, "committed", claim)
    with pytest.raises(AssertionError):
        play(None, step("interrupt_a_commit", seed=0))


def test_the_model_notices_a_child_that_fails(monkeypatch):
    parent, signatures = os.getpid(), SketchStore.signatures
    monkeypatch.setattr(
        SketchStore, "signatures", lambda store: signatures(store) if os.getpid() == parent else ()
    )
    with pytest.raises(AssertionError, match="a forked child ended"):
        play(None, step("fork_beside_a_commit", seed=0))
