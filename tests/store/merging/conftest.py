import shutil

import pytest

from bmhstream import SketchStore
from tests.store.helpers import make_store
from tests.store.merging.helpers import PARTS, SUM


@pytest.fixture(scope="session")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shards")
    return [make_store(folder / f"{n}.bmh", part, **SUM) for n, part in enumerate(PARTS)]


@pytest.fixture
def shards(tmp_path, originals):
    return [shutil.copytree(shard, tmp_path / shard.name) for shard in originals]


@pytest.fixture
def store(path):
    with SketchStore(path, **SUM) as opened:
        yield opened
