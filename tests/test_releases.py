"""A program written against a release keeps working: its calls, its commands and its pickles."""

import json
import pickle
from importlib import import_module

import numpy as np
import pytest

from bmhstream import SketchStore
from tools.freeze_surface import (
    FITTED_ROWS,
    RELEASES,
    describe_commands,
    describe_module,
    describe_results,
)

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")

each_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)
each_module = pytest.mark.parametrize(
    ("release", "module"),
    [
        pytest.param(
            path.parent,
            path.stem,
            marks=[getattr(pytest.mark, name) for name in ("kafka", "spark") if name in path.stem],
            id=f"{path.parent.name}-{path.stem}",
        )
        for path in sorted(RELEASES.glob("*/*.pickles"))
    ],
)


def released(release, group):
    surface = json.loads((release / "surface.json").read_text())
    named = {tuple(name.split(" ")): described for name, described in surface.items()}
    return {name: described for (owner, name), described in named.items() if owner == group}


def call_breaks(old, new):
    """What would stop a call that fitted the old arguments, or change its meaning."""
    now = {argument["name"]: argument for argument in new}
    for position, argument in enumerate(old):
        name, current = argument["name"], now.get(argument["name"])
        if current is None:
            yield f"{name} is gone"
        elif argument["kind"] != current["kind"]:
            yield f"{name} is passed in another way"
        elif argument["kind"] in POSITIONAL and new.index(current) != position:
            yield f"{name} has moved"
        elif "default" in argument and argument["default"] != current.get("default"):
            yield f"{name} has another default"
    for name in now.keys() - {argument["name"] for argument in old}:
        if "default" not in now[name] and not now[name]["kind"].startswith("VAR"):
            yield f"{name} is new and required"


def breaks(old, new):
    for name, was in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        now = new[name]
        errors = [
            *call_breaks(was.get("arguments", []), now.get("arguments", [])),
            *breaks(was.get("members", {}), now.get("members", {})),
            *(f"is no {base}" for base in was.get("bases", []) if base not in now["bases"]),
        ]
        if was.get("fields") != now.get("fields") or was.keys() != now.keys():
            errors.append("has other fields")
        yield from (f"{name}: {fault}" for fault in errors)


def flag_fits(was, now):
    same = all(was.get(fact) == now.get(fact) for fact in ("nargs", "default", "is_flag"))
    wider = now["required"] <= was["required"] and now["multiple"] >= was["multiple"]
    return same and wider and set(was["choices"]) <= set(now["choices"])


def command_breaks(old, new):
    for name, was in old.items():
        before, now = (
            {**dict(enumerate(command["arguments"])), **command["options"]}
            for command in (was, new[name])
        )
        for flag in {**before, **now}:
            if flag not in before:
                fits = not now[flag]["required"]
            else:
                fits = flag in now and flag_fits(before[flag], now[flag])
            if not fits:
                yield f"{name} {flag}"


@each_module
def test_every_released_call_still_fits(release, module):
    pytest.importorskip(module, exc_type=ImportError)
    old = released(release, module)
    assert old
    assert list(breaks(old, describe_module(module))) == []


@each_release
def test_every_released_command_still_fits(release):
    old = released(release, "command")
    assert "ingest" in old
    assert list(command_breaks(old, describe_commands())) == []


@pytest.mark.parametrize(
    "path", sorted(RELEASES.glob("*/results.json")), ids=lambda path: path.parent.name
)
def test_every_released_result_keeps_its_fields(path):
    old, new = json.loads(path.read_text()), describe_results()
    assert old["neighbors shop"] == ["key", "neighbor", "jaccard"]
    assert {name: new[name] for name in old} == old


@each_module
def test_every_released_pickle_loads(release, module, tmp_path, monkeypatch):
    pytest.importorskip(module, exc_type=ImportError)
    monkeypatch.chdir(tmp_path)
    SketchStore("shop.bmh", repeats="sum").close()
    pickles = pickle.loads((release / f"{module}.pickles").read_bytes())
    assert pickles
    for label, data in pickles.items():
        name, loaded = label.split()[0], pickle.loads(data)
        assert type(loaded) is getattr(import_module(module), name)
        if isinstance(loaded, Exception):
            assert loaded.args == ("the cause",)
        elif isinstance(loaded, tuple):
            assert loaded == tuple(range(len(loaded)))
        elif name == "NeighborsTransformer":
            distances = [[0, 1 / 2, 0], [1 / 2, 0, 0], [0, 4 / 5, 0]]
            assert loaded.transform(FITTED_ROWS).toarray() == pytest.approx(np.array(distances))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda arguments: arguments.pop(), "exact is gone"),
        (lambda arguments: arguments.insert(2, arguments.pop(3)), "top has moved"),
        (lambda arguments: arguments[2].update(default="5"), "top has another default"),
        (lambda arguments: arguments[3].update(kind="KEYWORD_ONLY"), "threshold is passed in"),
        (lambda arguments: arguments.append({"name": "by", "kind": "KEYWORD_ONLY"}), "by is new"),
    ],
)
def test_a_changed_call_is_noticed(change, fault):
    old, new = (released(RELEASES / "728610b", "bmhstream") for _ in range(2))
    change(new["SketchStore"]["members"]["similar"]["arguments"])
    assert next(breaks(old, new)).startswith(f"SketchStore: similar: {fault}")


def test_a_changed_command_is_noticed():
    old, new = (released(RELEASES / "728610b", "command") for _ in range(2))
    del new["ingest"]["options"]["--again"]
    new["similar"]["options"]["--top"]["default"] = "5"
    new["keys"]["arguments"].append({"required": True})
    changed = [f"keys {len(old['keys']['arguments'])}", "ingest --again", "similar --top"]
    assert sorted(command_breaks(old, new)) == sorted(changed)
