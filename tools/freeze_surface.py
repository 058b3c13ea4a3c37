"""Write down what a release offers to programs: python -m tools.freeze_surface RELEASE

That is its public names with their arguments, its commands with their flags, and a pickle of each
public type that has no frozen format. The tests hold every later version to these files.
"""

import inspect
import json
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import click

import bmhstream
from bmhstream.cli import main as command_group

RELEASES = Path(__file__).parents[1] / "tests" / "data" / "releases"
MODULES = ("bmhstream", *(f"bmhstream.connectors.{name}" for name in ("kafka", "spark", "sklearn")))
# The name that a pickled store has in the frozen files, whatever folder it was made in.
STORE_PATH = "/proc/self/cwd/shop.bmh"

_NOT_OFFERED = {"__annotations__", "__dict__", "__doc__", "__module__", "__slots__", "__weakref__"}


def describe_module(name: str) -> dict[str, Any]:
    module = import_module(name)
    return {public: _describe(getattr(module, public)) for public in module.__all__}


def describe_commands() -> dict[str, Any]:
    context = click.Context(command_group)
    names = command_group.list_commands(context)
    commands = {"": command_group, **{n: command_group.get_command(context, n) for n in names}}
    return {name: _describe_command(command) for name, command in commands.items()}


def _describe(value: Any) -> dict[str, Any]:
    if not inspect.isclass(value):
        return {"arguments": _arguments(value)} if callable(value) else {}
    return {
        "bases": sorted(base.__name__ for base in value.__mro__[1:] if _is_public(base)),
        "fields": list(getattr(value, "_fields", ())),
        "members": {name: _describe(getattr(value, name)) for name in _member_names(value)},
    }


def _is_public(base: type) -> bool:
    return not base.__module__.startswith("bmhstream") or any(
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


def _samples(name: str) -> Iterator[object]:
    module = import_module(name)
    for kind in (getattr(module, public) for public in module.__all__):
        if inspect.isclass(kind) and issubclass(kind, Exception):
            yield kind("the cause")
        elif hasattr(kind, "_fields"):
            yield kind(*range(len(kind._fields)))
        elif kind is bmhstream.SketchStore or getattr(kind, "__name__", "") == "StoreSink":
            yield kind(STORE_PATH, repeats="sum")


def main(release: str) -> None:
    folder = RELEASES / release
    folder.mkdir(parents=True)  # fails rather than rewrite a release
    groups = {name: describe_module(name) for name in MODULES} | {"command": describe_commands()}
    lines = (
        f"  {json.dumps(f'{group} {name}')}: {json.dumps(described)}"
        for group, members in groups.items()
        for name, described in members.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in MODULES:
            pickles = {type(sample).__name__: pickle.dumps(sample) for sample in _samples(name)}
            (folder / f"{name}.pickles").write_bytes(pickle.dumps(pickles))


if __name__ == "__main__":
    main(*sys.argv[1:])
