"""A store's folder and its two files: recognizing them, creating them safely, and locking them."""

import ctypes
import errno
import os
import re
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import lmdb

from bmhstream.errors import StoreError
from bmhstream.file_output import sync_path
from bmhstream.store.database.cleanup import contextmanager, finishing
from bmhstream.store.database.store_errors import DamageError, ForeignFileError

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]

DATA_FILE = "data.mdb"
LOCK_FILE = "lock.mdb"
EXPORT_MAGIC = b"\xb0bmhstream export"  # a msgpack string, with which every export begins
_UNFINISHED_FILE = "unfinished.mdb"
_MOUNTS = Path("/proc/self/mountinfo")
_REMOTE_TYPES = (
    r"nfs4?|cifs|smb3|9p|virtiofs|afs|ceph|lustre|gpfs|beegfs|fuse\.(?!fuse-overlayfs)\S+"
)

# Linux's "open file description" locks, which belong to a descriptor rather than a process.
HAS_DESCRIPTOR_LOCKS = sys.platform == "linux"
SEMAPHORE_SECONDS = 5.0  # how long to wait for LMDB's write semaphore
_LOCK_FILE_BYTES = 2**16  # room for about a thousand readers
_IN_USE_BYTE = 0
_OPENING_BYTE = 2**31  # beyond any process id

StrPath = str | os.PathLike[str]


def require_posix(path: Path) -> None:
    if fcntl is None:
        raise StoreError(
            f"cannot open {path}: a store needs POSIX file locks, which this system lacks; "
            "on Windows, use WSL"
        )


def warn_if_remote(path: Path) -> None:
    """Warn about a network file system. LMDB's locks are in memory, which machines do not share."""
    with suppress(OSError):
        device = path.stat().st_dev
        mount = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .* - ({_REMOTE_TYPES}) "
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
        return EXPORT_MAGIC.startswith(file.read(len(EXPORT_MAGIC)))  # even if it is truncated


def is_occupied(path: Path) -> bool:
    """Return whether the path has anything but an empty folder or a killed creation's remains."""
    # Look only once, because another process may be making the folder right now.
    try:
        return not {_UNFINISHED_FILE, "lost+found"}.issuperset(os.listdir(path))
    except FileNotFoundError:
        return False
    except NotADirectoryError:
        return path.exists()


def holds_store(path: Path) -> bool:
    """Return True for a store, and False where one could be made. Anything else is an error."""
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
    """Create a store whose data file `fill` writes. Return False if a store is there already.

    The file gets its name only once it is complete, so a kill leaves no half-made store.
    """
    if not path.parent.is_dir():
        raise StoreError(f"cannot create {path}: there is no folder {path.parent}")
    with _new_folder(path), _opened(path) as folder, flocked(folder):
        if holds_store(path):
            return False
        unfinished = path / _UNFINISHED_FILE
        unfinished.unlink(missing_ok=True)
        # Not `atomic_file`, because LMDB needs a file name to write to.
        try:
            fill(unfinished)
            sync_path(unfinished)
            unfinished.replace(path / DATA_FILE)
        except BaseException:
            with suppress(OSError):
                unfinished.unlink()
            raise
        sync_path(path)
        sync_path(path.parent)
    return True


@contextmanager
def flocked(descriptor: int) -> Iterator[None]:
    """Hold an exclusive `flock` on the file."""
    process = os.getpid()

    def unlock() -> None:
        # Closing the file is not enough: a child that was forked meanwhile would keep the lock.
        if process == os.getpid():
            fcntl.flock(descriptor, fcntl.LOCK_UN)

    with finishing(unlock):
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def _new_folder(path: Path) -> Iterator[None]:
    """Make the folder if it is missing, and in that case remove it if the block fails."""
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


class StoreLocks:
    """A connection's descriptors of the two files, and the locks that make LMDB's dependable.

    LMDB takes `fcntl` locks on bytes of its lock file: byte 0 says that the store is in use, and
    byte PID that a reader is alive. A process loses all such locks when it closes any descriptor of
    that file, as copying or checksumming the folder does. So we lock the same bytes again, with
    locks that belong to our own descriptor. Other users of LMDB see these as they would LMDB's.

    `seen_by_writers` is False for a reader that may not write the lock file.
    """

    def __init__(self, folder: Path, writable: bool) -> None:
        self.process = os.getpid()
        self.data_file = os.open(folder / DATA_FILE, os.O_RDWR if writable else os.O_RDONLY)
        self._lock_file = -1
        try:
            self._lock_file = _open_lock_file(folder)
        except OSError as error:
            if writable or error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
                os.close(self.data_file)
                raise
        self.seen_by_writers = self._lock_file >= 0

    def join(self, open_lmdb: Callable[[], lmdb.Environment]) -> None:
        """Call `open_lmdb` and duplicate its locks, while no other process is opening the store."""
        self._lock(_OPENING_BYTE, fcntl.F_WRLCK)
        self._fill_lock_file()
        try:
            env = open_lmdb()
        except lmdb.LockError:
            raise OSError(
                f"a process in another PID namespace has it open under the same process id "
                f"({self.process}); let containers that share a store share their PID namespace"
            ) from None
        if re.search(rf"^ *{self.process} ", env.readers(), re.MULTILINE):
            # A killed reader had our process id, and so looks alive. Closing frees its slots.
            env.close()
            open_lmdb()
        # LMDB locks our process's byte exclusively. Make that lock shared, or it would block ours.
        fcntl.lockf(self._lock_file, fcntl.LOCK_SH, 1, self.process)
        self._lock(self.process, fcntl.F_RDLCK)
        self._lock(_IN_USE_BYTE, fcntl.F_RDLCK)
        self._lock(_OPENING_BYTE, fcntl.F_UNLCK)

    def prepare_to_write(self) -> None:
        """Make sure that LMDB's write lock is in working order."""
        if name := _semaphore_name(self._lock_file):
            _require_free_semaphore(name)
        else:
            # Without descriptor locks, this lock may have been lost. The next process to open the
            # store would then take it for unused, and reset the write mutex.
            fcntl.lockf(self._lock_file, fcntl.LOCK_SH, 1, _IN_USE_BYTE)

    def leave(self, env: lmdb.Environment | None) -> None:
        """Close LMDB and our descriptors. It is safe to repeat."""
        # A forked child shares our descriptors. So closing them does not unlock, and the child must
        # not unlock them.
        ours = self.process == os.getpid() and self._lock_file >= 0
        if ours:
            self._lock(_IN_USE_BYTE, fcntl.F_UNLCK)  # the last to leave removes the semaphores
        if env is not None:
            env.close()
        if ours:
            self._lock(0, fcntl.F_UNLCK, length=0)
        descriptors = {self.data_file, self._lock_file} - {-1}
        self.data_file = self._lock_file = -1
        for descriptor in descriptors:
            os.close(descriptor)

    def _lock(self, start: int, kind: int, length: int = 1) -> None:
        """Lock or unlock bytes of the lock file with a descriptor lock, if the system has those."""
        if HAS_DESCRIPTOR_LOCKS:
            request = struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0)
            try:
                fcntl.fcntl(self._lock_file, fcntl.F_OFD_SETLKW, request)
            except OSError as error:
                if error.errno != errno.EINVAL:  # a sandbox that imitates Linux may lack them
                    raise

    def _fill_lock_file(self) -> None:
        """Allocate the lock file. LMDB would leave it sparse, which gives SIGBUS on a full disk."""
        if os.fstat(self._lock_file).st_blocks * 512 >= _LOCK_FILE_BYTES:
            return
        try:
            fcntl.lockf(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, _IN_USE_BYTE)
        except (BlockingIOError, PermissionError):
            return  # it is in use
        with open(self._lock_file, "wb", closefd=False) as file:
            file.write(bytes(_LOCK_FILE_BYTES))


def _open_lock_file(folder: Path) -> int:
    """Open the lock file. A new one gets the data file's owner and mode, whoever creates it."""
    file, data = folder / LOCK_FILE, (folder / DATA_FILE).stat()
    if not file.exists():
        if os.geteuid() != data.st_uid and not os.access(folder / DATA_FILE, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(file))
        with suppress(FileExistsError):
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            with suppress(OSError):  # each step takes more rights than the last
                os.fchmod(descriptor, data.st_mode & 0o666 | 0o600)
                os.fchown(descriptor, -1, data.st_gid)
                os.fchown(descriptor, data.st_uid, -1)
            return descriptor
    return os.open(file, os.O_RDWR)


def _semaphore_name(lock_file: int) -> bytes | None:
    """Return the name of LMDB's write lock if that is a POSIX semaphore, as it is on macOS."""
    found = re.search(rb"/MDBw[^\0]+", os.pread(lock_file, 128, 0))
    return found[0] if found else None


def _require_free_semaphore(name: bytes) -> None:
    """Raise an error if a killed writer left the semaphore taken, as LMDB would wait forever."""
    libc = ctypes.CDLL(None)
    libc.sem_open.restype = ctypes.c_ssize_t
    if (address := libc.sem_open(name, 0)) in (0, -1):
        return  # its name has been removed, so it cannot be checked
    semaphore, deadline = ctypes.c_void_p(address), time.monotonic() + SEMAPHORE_SECONDS
    try:
        while libc.sem_trywait(semaphore):
            if time.monotonic() > deadline:
                raise OSError(
                    "its write lock is still taken, which on this system outlasts a killed "
                    "writer; close the store in every process, and then open it again"
                )
            time.sleep(0.01)
        libc.sem_post(semaphore)
    finally:
        libc.sem_close(semaphore)
