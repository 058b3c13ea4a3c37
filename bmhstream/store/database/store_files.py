"""A store's folder and files, and making them so that a kill leaves nothing half made."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from bmhstream.errors import StoreError
from bmhstream.store.database.cleanup import contextmanager, finishing
from bmhstream.store.database.store_failures import DamageError, ForeignFileError

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]

DATA_FILE = "data.mdb"
LOCK_FILE = "lock.mdb"
EXPORT_MAGIC = b"\xb0bmhstream export"  # that text in msgpack
_UNFINISHED_FILE = "unfinished.mdb"
_MOUNTS = Path("/proc/self/mountinfo")
_REMOTE = r"nfs4?|cifs|smb3|9p|virtiofs|afs|ceph|lustre|gpfs|beegfs|fuse\.(?!fuse-overlayfs)\S+"

StrPath = str | os.PathLike[str]


def require_posix(path: Path) -> None:
    if fcntl is None:
        raise StoreError(
            f"cannot open {path}: a store needs POSIX file locks, which this system lacks; "
            "on Windows, use WSL"
        )


def warn_if_remote(path: Path) -> None:
    """Machines share a network file system's files, but not the memory that LMDB's locks are in."""
    with suppress(OSError):
        device = path.stat().st_dev
        mount = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - ({_REMOTE}) "
        if found := re.search(mount, _MOUNTS.read_text(errors="replace"), re.MULTILINE):
            import logging

            logging.getLogger("bmhstream").warning(
                "%s is on %s, not on a local disk: while it is being written, "
                "use it from no other machine",
                path,
                found[1],
            )


def is_export(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return EXPORT_MAGIC.startswith(file.read(len(EXPORT_MAGIC)))  # also if it is cut off


def is_occupied(path: Path) -> bool:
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
    if not is_occupied(path):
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
    with _folder(path), _opened(path) as folder, flocked(folder):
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


@contextmanager
def flocked(descriptor: int) -> Iterator[None]:
    process = os.getpid()

    def unlock() -> None:
        # Closing alone would leave it locked for as long as a child forked meanwhile lives.
        if process == os.getpid():
            fcntl.flock(descriptor, fcntl.LOCK_UN)

    with finishing(unlock):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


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
def _opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync(path: Path) -> None:
    with _opened(path) as descriptor:
        os.fsync(descriptor)
