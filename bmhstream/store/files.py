"""A store's folder and files, and making them so that a kill leaves nothing half made."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bmhstream.errors import StoreError
from bmhstream.store.failures import DamageError, ForeignFileError

DATA_FILE = "data.mdb"
LOCK_FILE = "lock.mdb"
EXPORT_MARK = b"\xb0bmhstream export"  # that text in msgpack
_UNFINISHED_FILE = "unfinished.mdb"
_LOCK_BYTES = 2**16  # LMDB makes about a thousand reader slots of it

StrPath = str | os.PathLike[str]


def is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return EXPORT_MARK.startswith(file.read(len(EXPORT_MARK)))  # also if it is cut off


def is_taken(path: Path) -> bool:
    """Whether anything is there but an empty folder, or the remains of a killed creation."""
    # One look decides, as another process may be making the folder right now.
    try:
        return not {_UNFINISHED_FILE, "lost+found"}.issuperset(os.listdir(path))
    except FileNotFoundError:
        return False
    except NotADirectoryError:
        return path.exists()


def holds_store(path: Path) -> bool:
    """True for a store, and False where one could be made. Anything else is an error."""
    if not is_taken(path):
        return False
    if is_export(path) and path.stat().st_size:
        raise ForeignFileError("it is an export, which can be merged into a store")
    if not path.is_dir():
        raise ForeignFileError("it is a file, and a store is a folder")
    if (path / DATA_FILE).exists():
        return True
    if (path / LOCK_FILE).exists():
        raise DamageError(f"its {DATA_FILE} is missing")
    raise ForeignFileError("it is a folder with other files")


def create_store(path: Path, fill: Callable[[Path], None]) -> bool:
    """Have `fill` write the data file and put it in place, unless a store is there already."""
    if not path.parent.is_dir():
        raise StoreError(f"cannot create {path}: there is no folder {path.parent}")
    with _folder(path), _locked(path):
        if holds_store(path):
            return False
        unfinished = path / _UNFINISHED_FILE
        unfinished.unlink(missing_ok=True)
        with replacing(path / DATA_FILE, unfinished):
            fill(unfinished)
        _sync(path.parent)
    return True


@contextmanager
def replacing(path: Path, unfinished: Path) -> Iterator[None]:
    """Durably move `unfinished` to `path` if the block succeeds, and remove it otherwise."""
    try:
        yield
        _sync(unfinished)
        unfinished.replace(path)
    except BaseException:
        with suppress(OSError):
            unfinished.unlink()
        raise
    _sync(path.parent)


def reserve_lock_file(path: Path) -> None:
    """Give the lock file its disk blocks. LMDB maps it sparse, which is SIGBUS on a full disk.

    Only while this process does not have the store open: closing the file drops its locks.
    """
    try:
        descriptor = os.open(path / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        return  # LMDB needs none on a read-only file system, and reports any other cause
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(descriptor, 0, os.fstat(descriptor).st_size or _LOCK_BYTES)
    finally:
        os.close(descriptor)


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make the folder if need be, and take it away again if the block fails."""
    existed = path.is_dir()
    path.mkdir(exist_ok=True)
    try:
        yield
    except BaseException:
        if not existed:
            with suppress(OSError):
                path.rmdir()
        raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        # Closing alone would leave it locked for as long as a child forked meanwhile lives.
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
