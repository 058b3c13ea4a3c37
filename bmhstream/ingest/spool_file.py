"""Blocks of bytes that wait on disk for their turn to be written to a store."""

import mmap
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Self

from bmhstream.scratch import ScratchFile
from bmhstream.store.database.store_errors import translate_errors


def scratch_beside(store: Path) -> ScratchFile:
    """Open a scratch file on the store's disk, as TMPDIR may be small or in memory."""
    errors = partial(translate_errors, store, "write")
    with errors():
        folder = store if store.is_dir() else store.parent
    return ScratchFile(folder, errors)


class SpoolFile:
    """Its file has no name, so nothing is left behind however the process ends."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._spans: list[slice] = []
        # On the store's disk: the system's folder for temporary files may be small, or memory.
        with translate_errors(store, "write"):
            self._file = TemporaryFile(dir=store if store.is_dir() else store.parent)  # noqa: SIM115

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    close = __exit__

    def append(self, block: bytes) -> None:
        start = self._file.tell()
        with translate_errors(self._store, "write"):
            self._file.write(block)
            self._file.flush()
        self._spans.append(slice(start, self._file.tell()))

    def blocks(self) -> Iterator[memoryview]:
        """Mapped and not read, so they take no heap."""
        if self._spans:
            data = memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
            yield from (data[span] for span in self._spans)
