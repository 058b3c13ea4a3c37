"""What ingest, the connectors and the commands need of a store beyond its public methods.

A public attribute of `SketchStore` has to be kept in all later releases, so these are functions.
Code outside this folder calls them, and uses no private member of a store or a batch.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from bmhstream.params import Params
from bmhstream.scratch import ScratchFile
from bmhstream.store.batch import Commit, IngestBatch
from bmhstream.store.database.store_errors import translate_errors
from bmhstream.store.sketch_store import SketchStore
from bmhstream.store.tables import positions, settings
from bmhstream.store.windows.spans import Window, WindowState, load_window_state

T = TypeVar("T")

# The searches behind `pairs` and `clusters`, `neighbors`, and the `compare` command. The first two
# can report their progress. Each takes the store as its first argument.
threshold_join = SketchStore._candidates
neighbor_batches = SketchStore._neighbor_batches
read_queries = SketchStore._compared


def params_of(store: SketchStore) -> Params:
    return store._params


def window_of(store: SketchStore) -> Window | None:
    return store._window


def absolute_path_of(store: SketchStore) -> Path:
    """Return the store's path, made absolute by the working directory at the time of opening."""
    return store._absolute_path


def window_state_of(store: SketchStore) -> WindowState:
    """Read where the store's window stands now. The store must have a window."""
    with store._read() as transaction:
        state = load_window_state(transaction)
    assert state is not None
    return state


def settings_of(store: SketchStore) -> dict[str, list[str]]:
    """Return each setting's values, oldest first, as batches recorded or merges brought them."""
    with store._read() as transaction:
        return settings.get_all(transaction)


def was_cleared(store: SketchStore, position: str) -> bool:
    """Return whether the store was cleared since the named position was last written."""
    with store._read() as transaction:
        return positions.was_cleared(transaction, position)


def require_writable(store: SketchStore) -> None:
    """Raise `StoreError` if the store is closed or read-only."""
    store._require_writable()


def ingest_batch(store: SketchStore) -> IngestBatch:
    """Begin a batch, as `store.batch()` does, that has the extra methods for ingesting."""
    store._require_writable()
    return IngestBatch(store._params, store._write, store._window)


def commit(store: SketchStore, job: Callable[[Commit], T]) -> T:
    """Run `job` under the write lock, commit what it wrote, and return its result.

    Nothing is written if `job` raises. It is run again from the start if the store has to grow.
    """
    return store._write(lambda transaction: job(Commit(transaction)))


def scratch_beside(store: Path) -> ScratchFile:
    """Open a scratch file on the store's disk, as TMPDIR may be small or in memory."""
    errors = partial(translate_errors, store, "write")
    with errors():
        folder = store if store.is_dir() else store.parent
    return ScratchFile(folder, errors)
