"""Opens the scratch files in which ingest and the connectors spool data for a store."""

from functools import partial
from pathlib import Path

from bmhstream.scratch import ScratchFile
from bmhstream.store.database.store_errors import translate_errors


def scratch_beside(store: Path) -> ScratchFile:
    """Open a scratch file on the store's disk, as TMPDIR may be small or in memory."""
    errors = partial(translate_errors, store, "write")
    with errors():
        folder = store if store.is_dir() else store.parent
    return ScratchFile(folder, errors)
