import pytest

from bmhstream import SketchStore
from bmhstream.store.windows import stored_parts
from tests.store.windows.helpers import SIZE


@pytest.fixture
def new_store(tmp_path, repeats):
    """Opens stores with a window of five days."""
    stores = []

    def opened(name="recent.bmh", **options):
        options = {"size": SIZE, "repeats": repeats, "window": "5d", "step": "1d", **options}
        stores.append(SketchStore(tmp_path / name, **options))
        return stores[-1]

    yield opened
    for store in stores:
        store.close()


@pytest.fixture
def store(new_store):
    return new_store()


@pytest.fixture
def tight_bounds(monkeypatch):
    """So that a few events fill the log, a value and a group."""
    monkeypatch.setattr(stored_parts, "LOG_ENTRIES", (40, 80))
    monkeypatch.setattr(stored_parts, "CHUNK_ENTRIES", 4)
    monkeypatch.setattr(stored_parts, "GROUP_ENTRIES", 30)
    monkeypatch.setattr(stored_parts, "_SLOTS_A_VALUE", 2)
