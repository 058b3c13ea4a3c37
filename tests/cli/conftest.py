import pytest

from bmhstream import SketchStore


@pytest.fixture
def make_store(cli):
    """Create a store in the folder of `cli` from {key: {element: weight}}."""

    def make(path, bags, **parameters):
        with SketchStore(path, **parameters) as store, store.batch() as batch:
            for key, bag in bags.items():
                batch.update(key, bag)

    return make
