"""Random sequences of every operation, against a dict of bags."""

import pytest

from tools.store_machine import KEYS, Stores, run

pytestmark = pytest.mark.long

BAG = {1: 5}


def test_stores_hold_what_a_dict_of_bags_does():
    outcomes = run(sequences=30, steps=20, number=0)
    assert outcomes.keys() == {"merged", "skipped", "refused", "interrupted", "resumed"}


def ignore(*arguments):
    pass


def play(stop, move, *arguments, windowed=False):
    machine = Stores()
    try:
        machine.begin(
            "sum",
            False,
            (dict.fromkeys(KEYS[:4], BAG), dict.fromkeys(KEYS[3:], BAG)),
            stop,
            windowed,
        )
        move(machine, 0, *arguments)
    finally:
        machine.teardown()


NO_REMOVALS = {"merge_history.note_removal": ignore}
NO_CLEARING = {"merge_history.forget": ignore}
NO_WAITING = {"overlap.Overlap._require_no_rival": ignore}


@pytest.mark.parametrize(
    ("fault", "moves"),
    [
        (NO_REMOVALS, (None, Stores.disturb_and_merge_once_more, "c", "delete")),
        (NO_REMOVALS, (2, Stores.disturb_and_merge_once_more, "c", "set")),
        (NO_CLEARING, (None, Stores.disturb_and_merge_once_more, "c", "clear")),
        (NO_CLEARING, (1, Stores.disturb_and_merge_once_more, "c", "clear")),
        (NO_WAITING, (None, Stores.merge_a_store_and_its_shard, 1)),
    ],
)
def test_the_model_notices_a_fault(monkeypatch, fault, moves):
    play(*moves)
    for name, stand_in in fault.items():
        monkeypatch.setattr(f"bmhstream.store.merging.{name}", stand_in)
    with pytest.raises(AssertionError):
        play(*moves)


@pytest.mark.parametrize(
    ("fault", "stand_in", "stop"),
    [
        ("windows.sliding._rebuild", lambda *arguments: {}, None),
        ("merging.merge_sources.version_of", lambda transaction: transaction.head.version, 1),
    ],
)
def test_the_model_notices_a_fault_in_a_window(monkeypatch, fault, stand_in, stop):
    def move(machine, at):
        machine.add(2, {"a": BAG}, [], None, 0)
        machine.clear(at)
        machine.merge_the_others(at, stop)
        machine.advance_and_merge_once_more(at, 2, -1, None)

    play(stop, move, windowed=True)
    monkeypatch.setattr(f"bmhstream.store.{fault}", stand_in)
    with pytest.raises(AssertionError):
        play(stop, move, windowed=True)
