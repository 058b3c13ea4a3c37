"""Require a store to answer as its model does."""

import warnings
from collections import Counter
from contextlib import suppress
from itertools import permutations
from typing import Any

import numpy as np

from bmhstream import EstimateWarning, ParameterError, SketchStore, StreamingSketch
from tools.store_model import Model

SIZE = 16
THRESHOLD = 0.5
Scores = dict[tuple[str, str], float]


def sketch_of(bag: dict[int, int], repeats: Any) -> StreamingSketch:
    sketch = StreamingSketch(size=SIZE, repeats=repeats)
    sketch.update(bag)
    return sketch


def check_contents(store: SketchStore, model: Model) -> None:
    assert list(store) == sorted(model.events)
    for key, signature in store.signatures():
        bag = model.bag(key)
        if store.repeats == "sum":
            _, _, ids, weights = store[key]._snapshot()
            assert dict(zip(ids.tolist(), weights.tolist(), strict=True)) == bag, key
        assert np.array_equal(signature, sketch_of(bag, store.repeats).signature()), key
    assert store.positions() == ({} if model.offset is None else {"log": model.offset})
    assert set(store._settings().get("cut", ())) == model.settings
    sure = sum(merge.done is not None for merge in model.begun.values())
    assert sure <= store.info()["unfinished_merges"] <= len(model.begun)


def check_searches(store: SketchStore, model: Model) -> None:
    assert store.check().keys == len(store) == len(model.events)
    assert list(store.keys_with_prefix("a")) == [key for key in store if key.startswith("a")]
    bags = {key: bag for key in store if (bag := model.bag(key))}
    sketches = {key: sketch_of(bag, store.repeats) for key, bag in bags.items()}
    pairs = list(permutations(bags, 2))
    for key, sketch in sketches.items():
        assert np.array_equal(store.signature(key), sketch.signature())
    _check_scores(store, {(a, b): sketches[a].jaccard(sketches[b]) for a, b in pairs}, refine=False)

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
