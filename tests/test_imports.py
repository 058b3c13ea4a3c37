"""Imports point one way, also those inside functions and those for type checkers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bmhstream"

# Each room with those that it may use; it may also use whatever they may. The longest name that
# fits a module is its room.
ROOMS = {
    "_version": [],
    "errors": [],
    "forks": ["errors"],
    "tasks": [],
    "file_output": ["errors"],
    "params": ["forks"],
    "_core": ["params", "tasks"],
    "columns": ["_core"],
    "codec": ["_core"],
    "estimates": ["_core"],
    "bags": ["columns"],
    "scratch": ["bags"],
    "bbit": ["codec", "estimates"],
    "search": ["scratch", "estimates"],
    "sketch": ["bbit", "search"],
    "text": ["bags"],
    "readers": ["text", "sketch"],
    "deduplication": ["readers", "file_output"],
    "store.database": ["bags", "file_output"],
    "store.tables": ["store.database", "search", "codec"],
    "store": ["store.tables", "sketch"],
    "ingest": ["readers", "store"],
    "connectors": ["ingest"],
    "cli": ["connectors", "deduplication", "_version"],
    "__main__": ["cli"],
}
# What only one room may touch.
KEPT_IN = {"bmhstream._native": "_core", "bmhstream._objects": "_core", "lmdb": "store"}
KEPT_IN |= {"click": "cli", "confluent_kafka": "connectors", "pyspark": "connectors"}

FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imported(source):
    """The modules that a source names, anywhere in it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in FILES else node.module


IMPORTS = {module: set(imported(path.read_text())) for module, path in FILES.items()}


def room_of(module):
    fitting = [room for room in ROOMS if f"{module}.".startswith(f"bmhstream.{room}.")]
    assert fitting, f"{module} is in no room"
    return max(fitting, key=len)


def allowed(room):
    return {room}.union(*map(allowed, ROOMS[room]))


def trespasses(module, imports):
    room = room_of(module)
    for name in sorted(imports):
        keeper = KEPT_IN.get(name) or KEPT_IN.get(name.partition(".")[0])
        if keeper:
            fits = room.partition(".")[0] == keeper
        elif name == "bmhstream":  # the public face, which gathers every room
            fits = room == "cli"
        else:
            fits = name not in FILES or room_of(name) in allowed(room)
        if not fits:
            yield f"{module} imports {name}"


def test_a_room_uses_only_those_below_it():
    inner = (module for module in IMPORTS if module != "bmhstream")
    assert [fault for module in inner for fault in trespasses(module, IMPORTS[module])] == []


def test_no_modules_import_each_other():
    TopologicalSorter(IMPORTS).prepare()  # raises CycleError, which names the modules
    assert "bmhstream.columns.arrow_columns" in IMPORTS["bmhstream.columns.containers"]


@pytest.mark.parametrize(
    "source",
    [
        "def lazily():\n    from bmhstream.store import SketchStore",
        "if TYPE_CHECKING:\n    from bmhstream import store",
        "from bmhstream import SketchStore",
        "import lmdb",
        "from bmhstream._native import lib",
    ],
)
def test_a_wrong_import_is_noticed(source):
    assert len(list(trespasses("bmhstream.search.similar_keys", imported(source)))) == 1
