import json

import pytest
from click.testing import CliRunner

from bmhstream import SketchStore
from bmhstream.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*args, status=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, args)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def rows(cli):
    """Run a command and return its result rows."""
    return lambda *args: json.loads(cli(*args, "--format", "json").stdout)


@pytest.fixture
def make_store(cli):
    """Create a store in the folder of `cli` from {key: {element: weight}}."""

    def make(path, bags, **parameters):
        with SketchStore(path, **parameters) as store, store.batch() as batch:
            for key, bag in bags.items():
                batch.update(key, bag)

    return make
