"""Turns the errors of LMDB and the operating system into ones that name the store and cause."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from bmhstream.errors import FormatError, StoreError

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_BROKEN_STRUCTURE = (
    lmdb.BadDbiError,
    lmdb.BadTxnError,
    lmdb.BadValsizeError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.KeyExistsError,
    lmdb.NotFoundError,
    lmdb.PageFullError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


class DamageError(FormatError):
    """Stored bytes are not what was written. `translate_errors` adds which store they belong to."""

    template = "{path} is damaged: {cause}"

    def with_path(self, path: Path) -> FormatError:
        return FormatError(self.template.format(path=path, cause=self))


class ForeignFileError(DamageError):
    template = "{path} is not a bmhstream store: {cause}"


class NewerFormatError(DamageError):
    template = "{path} was written by a newer bmhstream: {cause}; upgrade bmhstream"


def require_sound(condition: object, cause: str) -> None:
    """Raise `DamageError` unless the condition holds."""
    if not condition:
        raise DamageError(cause)


@contextmanager
def translate_errors(path: Path, action: str) -> Iterator[None]:
    """Pass any error of the block through `raise_translated`."""
    try:
        yield
    except Exception as error:
        raise_translated(error, path, action)
        raise


def raise_translated(error: Exception, path: Path, action: str) -> None:
    """Raise a `FormatError` or `StoreError` about `path` for an error of LMDB or the system.

    `action` is the verb in "cannot read ...". For other errors, and for those that a larger map
    cures, this returns.
    """
    if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError):
        return
    if isinstance(error, DamageError):
        raise error.with_path(path) from None
    if isinstance(error, _BROKEN_STRUCTURE):
        raise DamageError(error).with_path(path) from None
    if isinstance(error, lmdb.Error):
        raise _store_error(path, action, getattr(error, "code", 0), str(error)) from error
    if isinstance(error, OSError):
        reason = error.strerror or str(error)
        if str(error.filename).endswith(".mdb") and isinstance(error, PermissionError):
            reason += f" for its {Path(error.filename).name}"
        raise _store_error(path, action, error.errno, reason) from error


def _store_error(path: Path, action: str, code: int | None, reason: str) -> StoreError:
    if code in _NO_SPACE:
        reason = f"the disk is full, or a quota or file size limit is reached ({reason})"
    elif code == errno.EIO and action == "write":
        # LMDB reports any short write as an I/O error, even one that a broken page caused.
        causes = "the disk is full or failing, a file size limit is reached, or a page is damaged"
        reason = f"{causes} ({reason})"
    elif code == errno.ENOMEM:
        reason = f"out of memory or address space; see ulimit -v ({reason})"
    return StoreError(f"cannot {action} {path}: {reason}")
