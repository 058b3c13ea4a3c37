"""Turns what LMDB and the operating system report into errors that name the store and the cause."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lmdb

from bmhstream.errors import BmhstreamError, FormatError, StoreError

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

    sentence = "{path} is damaged: {cause}"

    def about(self, path: Path) -> FormatError:
        return FormatError(self.sentence.format(path=path, cause=self))


class ForeignFileError(DamageError):
    sentence = "{path} is not a bmhstream store: {cause}"


class NewerFormatError(DamageError):
    sentence = "{path} was written by a newer bmhstream: {cause}; upgrade bmhstream"


def require_sound(condition: object, fault: str) -> None:
    if not condition:
        raise DamageError(fault)


def require_sound_pages(condition: object) -> None:
    require_sound(condition, "the structure of its LMDB pages is broken")


@contextmanager
def translate_errors(path: Path, action: str) -> Iterator[None]:
    """Let through only errors of our own, and those that a larger map cures."""
    try:
        yield
    except (lmdb.MapFullError, lmdb.MapResizedError):
        raise
    except DamageError as error:
        raise error.about(path) from None
    except _BROKEN_STRUCTURE as error:
        raise DamageError(error).about(path) from None
    except lmdb.Error as error:
        raise _refusal(path, action, getattr(error, "code", 0), str(error)) from error
    except OSError as error:
        reason = error.strerror or str(error)
        if str(error.filename).endswith(".mdb") and isinstance(error, PermissionError):
            reason += f" for its {Path(error.filename).name}"
        raise _refusal(path, action, error.errno, reason) from error


def _refusal(path: Path, action: str, code: int | None, reason: str) -> BmhstreamError:
    if code in _NO_SPACE:
        reason = f"the disk is full, or a quota or file size limit is reached ({reason})"
    elif code == errno.EIO and action == "write":
        # LMDB reports as an I/O error a write that was cut short, even by a broken page.
        causes = "the disk is full or failing, a file size limit is reached, or a page is damaged"
        reason = f"{causes} ({reason})"
    elif code == errno.ENOMEM:
        reason = f"out of memory or address space; see ulimit -v ({reason})"
    return StoreError(f"cannot {action} {path}: {reason}")
