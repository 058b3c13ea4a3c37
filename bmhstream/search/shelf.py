"""A list of objects made of arrays, of which those beyond a budget live in a temporary file."""

import mmap
import pickle
from collections.abc import Iterable
from contextlib import ExitStack
from typing import IO, TypeVar

from bmhstream.search import working_arrays

T = TypeVar("T")

_ALIGNMENT = 64


def spill_to_disk(items: Iterable[T]) -> list[T]:
    """The arrays of the later items are read-only, and the system can page them out."""
    kept: list[T] = []
    filed: list[tuple[bytes, list[slice]]] = []
    room, file = working_arrays.HEAP_BYTES, None
    with ExitStack() as stack:
        for item in items:
            arrays: list[pickle.PickleBuffer] = []
            frame = pickle.dumps(item, 5, buffer_callback=arrays.append)
            room -= sum(memoryview(array).nbytes for array in arrays)
            if room >= 0:
                kept.append(item)
                continue
            with working_arrays.tmpdir_errors():
                file = file or stack.enter_context(working_arrays.temporary_file())
                filed.append((frame, [_append(file, array) for array in arrays]))
        if file is None:
            return kept
        with working_arrays.tmpdir_errors():
            data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return kept + [
        pickle.loads(frame, buffers=[data[at] for at in spans]) for frame, spans in filed
    ]


def _append(file: IO[bytes], array: pickle.PickleBuffer) -> slice:
    start = file.seek(-file.tell() % _ALIGNMENT, 1)
    rest = array.raw()
    while rest:
        rest = rest[file.write(rest) :]
    return slice(start, file.tell())
