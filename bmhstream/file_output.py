"""Output files that appear whole or not at all."""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

STANDARD_STREAM = "-"


@contextmanager
def open_output(path: str) -> Iterator[IO[bytes]]:
    """The file takes its name when the block succeeds. On Linux it has none until then."""
    if path == STANDARD_STREAM:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path)):
        with open(path, "wb") as device:
            yield device
        return
    target = os.path.realpath(path)
    with ExitStack() as stack:
        unfinished = os.path.join(os.path.dirname(target), f".{os.urandom(8).hex()}.unfinished")
        stack.callback(_remove, unfinished)
        file = stack.enter_context(_created(path, unfinished))
        with suppress(FileNotFoundError):
            os.fchmod(file.fileno(), stat.S_IMODE(os.stat(target).st_mode))
        yield file
        file.flush()
        os.fsync(file.fileno())
        if not os.path.exists(unfinished):
            # Naming a folder makes Python follow the link.
            descriptors = os.open("/proc/self/fd", os.O_RDONLY)
            stack.callback(os.close, descriptors)
            os.link(str(file.fileno()), unfinished, src_dir_fd=descriptors)
        os.replace(unfinished, target)


def _created(path: str, unfinished: str) -> IO[bytes]:
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            return open(
                os.open(os.path.dirname(unfinished), os.O_TMPFILE | os.O_WRONLY, 0o666), "wb"
            )
    try:
        return open(unfinished, "xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)
