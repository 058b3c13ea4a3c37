"""Require a store to answer as its model does."""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np

from bmhstream import EstimateWarning, ParameterError, SketchStore, StreamingSketch, geometric_grid
from bmhstream.store import checking, internal
from tools.store_model import Model

SIZE = 16
THRESHOLD = 0.5
# Each grid, with what it makes of a positive integer.
GRIDS: dict[str, Callable[[int], int]] = {
    "float32": lambda weight: weight,
    "binary": lambda weight: 1,
    geometric_grid(1, 1): lambda weight: 1 << weight.bit_length() - 1,
}
Scores = dict[tuple[str, str], float]


def sketch_of(bag: dict[int, int], repeats: Any, grid: str) -> StreamingSketch:
    sketch = StreamingSketch(size=SIZE, repeats=repeats, grid=grid)
    sketch.update(bag)
    return sketch


@lru_cache(4096)
def _signature_of(items: frozenset[tuple[int, int]], grid: str) -> bytes:
    return sketch_of(dict(items), "max", grid).signature().tobytes()


def model_signatures(store: SketchStore, model: Model) -> dict[str, bytes]:
    grid = store.grid
    return {key: _signature_of(frozenset(model.bag(key).items()), grid) for key in model.events}


def stored_signatures(store: SketchStore) -> dict[str, bytes]:
    return {key: signature.tobytes() for key, signature in store.signatures()}


def check_contents(store: SketchStore, model: Model) -> None:
    """What is compared after every commit."""
    # Damage may not show in any answer yet. This is `check`, but for its slow look at LMDB's pages.
    with store._read() as transaction:
        checking.check(transaction)
    assert list(store) == sorted(model.events)
    assert stored_signatures(store) == model_signatures(store, model)
    for key in model.events if store.repeats == "sum" else ():
        _, _, ids, weights = store[key]._snapshot()
        assert dict(zip(ids.tolist(), weights.tolist(), strict=True)) == model.bag(key), key
    info = store.info()
    assert info["positions"] == ({} if model.offset is None else {"log": model.offset})
    assert info["index_threshold"] == model.index
    assert set(internal.settings_of(store).get("cut", ())) == model.settings
    sure = sum(merge.done is not None for merge in model.begun.values())
    assert sure <= info["unfinished_merges"] <= len(model.begun)


def check_mapping(store: SketchStore, model: Model, grid: str) -> None:
    """The properties, and the ways of reading that `check_contents` does not take."""
    assert (store.size, store.seed, store.repeats, store.grid) == (SIZE, 0, model.repeats, grid)
    window = (timedelta(model.days), timedelta(1)) if model.days else (None, None)
    assert (store.window, store.step) == window
    assert store.repeats_chosen and store.index_threshold == model.index
    assert str(store.path) in repr(store)
    assert store.positions() == ({} if model.offset is None else {"log": model.offset})
    sketches = {key: sketch_of(model.bag(key), model.repeats, grid) for key in sorted(model.events)}
    assert store == sketches and store.check().keys == len(store) == len(sketches)
    assert list(store.items()) == list(sketches.items())
    assert (list(store.keys()), list(store.values())) == (list(sketches), list(sketches.values()))
    assert list(store.keys_with_prefix("a")) == [key for key in sketches if key.startswith("a")]
    for key in (*sketches, "missing"):
        assert store.get(key) == sketches.get(key)
        with suppress(*[KeyError] * (key not in sketches)):
            assert np.array_equal(store.signature(key), sketches[key].signature())


def check_searches(store: SketchStore, model: Model) -> None:
    rounded = GRIDS[store.grid]
    bags = {key: bag for key in store if (bag := model.bag(key))}
    sketches = {key: sketch_of(bag, store.repeats, store.grid) for key, bag in bags.items()}
    bags = {key: {e: rounded(weight) for e, weight in bag.items()} for key, bag in bags.items()}
    assert store.similar(sketch_of({}, store.repeats, store.grid)) == []
    pairs = list(permutations(bags, 2))
    estimates = {(a, b): sketches[a].jaccard(sketches[b]) for a, b in pairs}
    _check_scores(store, estimates, refine=False)
    for key in bags:
        # An index may miss a key, but not one with the very same signature.
        found = {match[:2] for match in store.similar(key, threshold=0.9)}
        close = {match for match in _ranked(estimates, key) if match[1] >= 0.9}
        assert {match for match in close if match[1] == 1} <= found <= close

    totals = {key: sum(bag.values()) for key, bag in bags.items()}
    shared = {(a, b): sum((Counter(bags[a]) & Counter(bags[b])).values()) for a, b in pairs}
    exact = {(a, b): both / (totals[a] + totals[b] - both) for (a, b), both in shared.items()}
    contained = {(a, b): both / totals[a] for (a, b), both in shared.items()}
    # A max store does not hold the bag of a large key, and has to say so.
    unheld = (EstimateWarning, ParameterError) if store.repeats == "max" else ()
    with warnings.catch_warnings(action="error"), suppress(*unheld):
        _check_scores(store, exact, refine=True)
        for key in bags:
            assert store.similar(key, by="containment") == _ranked(contained, key)
    with warnings.catch_warnings(action="error"), suppress(*unheld):
        nearest = [(key, *match) for key in bags for match in _ranked(exact, key)[:2] if match[1]]
        assert [tuple(row.values()) for row in store.neighbors(top=2).to_pylist()] == nearest


def _check_scores(store: SketchStore, scores: Scores, refine: bool) -> None:
    groups = {key: {key} for key, _ in scores}
    for key in groups:
        found = store.similar(key, exact=True, refine=refine)
        assert [match[:2] for match in found] == _ranked(scores, key)
    close = [(a, b, score) for (a, b), score in scores.items() if a < b and score >= THRESHOLD]
    assert list(store.pairs(THRESHOLD, exact=True, refine=refine)) == close
    for a, b, _ in close:
        groups |= dict.fromkeys(joined := groups[a] | groups[b], joined)
    clusters = {tuple(sorted(group)) for group in groups.values() if len(group) > 1}
    assert set(map(tuple, store.clusters(THRESHOLD, exact=True, refine=refine))) == clusters


def _ranked(scores: Scores, key: str) -> list[tuple[str, float]]:
    others = [(other, score) for (one, other), score in scores.items() if one == key]
    return sorted(others, key=lambda match: (-match[1], match[0]))
