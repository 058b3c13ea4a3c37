"""Write down what a release offers to programs: python -m tools.freeze_surface RELEASE

That is its public names with their arguments, its commands with their flags, the fields of their
results, and a pickle of each public type that has no frozen format. The tests hold every later
version to these files.
"""

import contextlib
import inspect
import json
import pickle
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import click
from click.testing import CliRunner

import bmhstream
from bmhstream.cli import main as command_group

RELEASES = Path(__file__).parents[1] / "tests" / "data" / "releases"
MODULES = ("bmhstream", *(f"bmhstream.connectors.{name}" for name in ("kafka", "spark", "sklearn")))
# The name that a pickled store has in the frozen files, whatever folder it was made in.
STORE_PATH = "/proc/self/cwd/shop.bmh"
# What the pickled scikit-learn transformer was fitted on.
FITTED_ROWS = [[1, 0, 0], [1, 1, 0], [0, 1, 3]]

_NOT_OFFERED = {"__annotations__", "__dict__", "__doc__", "__module__", "__slots__", "__weakref__"}
_COMMANDS_WITH_ROWS = [
    "compare shop ann bob",
    "compare shop ann bob --refine",
    "similar shop ann",
    "similar shop ann --refine",
    "similar shop ann --by containment",
    "neighbors shop",
    "pairs shop --threshold 0.5",
    "clusters shop --threshold 0.5",
    "keys shop",
    "show shop ann",
    "info shop",
    "info recent",
]


def describe_module(name: str) -> dict[str, Any]:
    module = import_module(name)
    return {public: _describe(getattr(module, public)) for public in module.__all__}


def describe_commands() -> dict[str, Any]:
    context = click.Context(command_group)
    names = command_group.list_commands(context)
    commands = {"": command_group, **{n: command_group.get_command(context, n) for n in names}}
    return {name: _describe_command(command) for name, command in commands.items()}


def describe_results() -> dict[str, list[str]]:
    """The fields of each result that is a table or a mapping, in their order."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        Path("events.csv").write_text("key,element,at\nann,tea,2024-01-01\nbob,tea,2024-01-01\n")
        _run("ingest shop events.csv")
        _run("ingest recent events.csv --time at --window 7d")
        _run("dedup events.csv --text-column element --output kept.csv --removed removed.json")
        rows = {line: _run(f"{line} --format json") for line in _COMMANDS_WITH_ROWS}
        rows["dedup --removed"] = Path("removed.json").read_text()
        fields = {line: list(json.loads(text)[0]) for line, text in rows.items()}
        with bmhstream.SketchStore("shop") as shop, bmhstream.SketchStore("recent") as recent:
            return fields | {
                "bmhstream.neighbors()": bmhstream.neighbors(["ann", "bob"], [1, 1]).column_names,
                "shop.neighbors()": shop.neighbors().column_names,
                "shop.info()": list(shop.info()),
                "recent.info()": list(recent.info()),
            }


def _run(line: str) -> str:
    result = CliRunner().invoke(command_group, line.split(), catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"bmhstream {line} failed: {result.stderr}")
    return result.stdout


def _describe(value: Any) -> dict[str, Any]:
    if not inspect.isclass(value):
        return {"arguments": _arguments(value)} if callable(value) else {}
    return {
        "bases": sorted(base.__name__ for base in value.__mro__[1:] if _is_public(base)),
        "fields": list(getattr(value, "_fields", ())),
        "members": {name: _describe(getattr(value, name)) for name in _member_names(value)},
    }


def _is_public(base: type) -> bool:
    if not base.__module__.startswith("bmhstream"):
        # Another library's private bases come and go with its versions.
        return "._" not in f"{base.__module__}.{base.__name__}"
    return any(
        base.__name__ in import_module(name).__all__ for name in MODULES if name in sys.modules
    )


def _member_names(kind: type) -> Iterator[str]:
    """Those that we define, rather than the standard library."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bmhstream")]
    for name in sorted({name for base in ours for name in vars(base)} - _NOT_OFFERED):
        is_protocol = name.startswith("__") and inspect.isfunction(getattr(kind, name))
        if is_protocol or not name.startswith("_"):
            yield name


def _arguments(function: Any) -> list[dict[str, str]]:
    return [
        {"name": name, "kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": _shown(parameter.default)})
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def _shown(default: Any) -> str:
    return "a function" if callable(default) else repr(default)


def _describe_command(command: Any) -> dict[str, Any]:
    described: dict[str, Any] = {"arguments": [], "options": {}}
    for parameter in command.params:
        info = parameter.to_info_dict()
        facts = {name: info[name] for name in ("required", "nargs", "multiple")}
        facts["default"] = None if info["default"] is None else _shown(info["default"])
        facts["choices"] = list(info["type"].get("choices", ()))
        if isinstance(parameter, click.Argument):
            described["arguments"].append(facts)
        for flag in [*info["opts"], *info["secondary_opts"]] if "is_flag" in info else ():
            described["options"][flag] = {**facts, "is_flag": info["is_flag"]}
    return described


def _samples(name: str) -> Iterator[tuple[str, object]]:
    """Values of a module's types, each under a label that starts with the type's name."""
    module = import_module(name)
    for public in module.__all__:
        kind = getattr(module, public)
        if inspect.isclass(kind) and issubclass(kind, Exception):
            yield public, kind("the cause")
        elif hasattr(kind, "_fields"):
            yield public, kind(*range(len(kind._fields)))
        elif public in ("SketchStore", "StoreSink"):
            yield public, kind(STORE_PATH, repeats="sum")
        elif public == "NeighborsTransformer":
            yield public, kind(n_neighbors=1).fit(FITTED_ROWS)
        if public == "StoreSink":
            yield f"{public} with a window", kind(f"{STORE_PATH}.recent", time="at", window="7d")


def _write_entries(path: Path, entries: dict[str, Any]) -> None:
    """Write a JSON object with one entry a line."""
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(release: str) -> None:
    folder = RELEASES / release
    folder.mkdir(parents=True)  # fails rather than rewrite a release
    groups = {name: describe_module(name) for name in MODULES} | {"command": describe_commands()}
    surface = {
        f"{group} {name}": described
        for group, members in groups.items()
        for name, described in members.items()
    }
    _write_entries(folder / "surface.json", surface)
    _write_entries(folder / "results.json", describe_results())
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in MODULES:
            pickles = {label: pickle.dumps(sample) for label, sample in _samples(name)}
            (folder / f"{name}.pickles").write_bytes(pickle.dumps(pickles))


if __name__ == "__main__":
    main(*sys.argv[1:])
