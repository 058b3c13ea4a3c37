"""Unpack a source, going by its first bytes and never by its name."""

import io
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from bmhstream.errors import InputError
from bmhstream.readers.events import BLOCK_BYTES

Stream = io.BufferedReader

_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_MOST_LAYERS = 4


@contextmanager
def seekable(stream: Stream) -> Iterator[IO[bytes]]:
    """Zip, Parquet and Arrow files are read from their end, so a stream is copied to disk first."""
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, BLOCK_BYTES)
        copy.seek(0)
        yield copy


def open_decompressed(name: str, open_packed: Callable[[], io.RawIOBase]) -> Stream:
    """Open a stream with its compression undone. Only one that had none can seek."""
    raw = open_packed()
    for _ in range(_MOST_LAYERS):
        stream: Stream = io.BufferedReader(raw, BLOCK_BYTES)
        inner = _decompressor(name, stream)
        if inner is None:
            return stream
        raw = _Unpacking(name, inner)
    raise InputError(f"{name} is compressed {_MOST_LAYERS} times over; unpack it first")


def _decompressor(name: str, stream: Stream) -> Any:
    head = stream.peek()
    if head.startswith(b"\x1f\x8b"):
        import gzip

        return gzip.GzipFile(fileobj=stream)
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        import bz2

        return bz2.BZ2File(stream)
    if head.startswith(b"\xfd7zXZ\0"):
        import lzma

        return lzma.LZMAFile(stream)
    # The second is a frame to be skipped, with which pzstd starts its files.
    if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return pa.CompressedInputStream(stream, "zstd")
    if head.startswith(_OLD_EXCEL_MAGIC):
        raise _workbook_error(name)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise InputError(f"{name} is a tar archive; unpack it, and ingest the folder")
    return None


def _member_stream(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> io.RawIOBase:
    if member.flag_bits & 1:
        raise InputError(f"{name} is encrypted; unpack it first")
    with _unpacking(name):
        return _Unpacking(name, archive.open(member))


def _workbook_error(name: str) -> InputError:
    return InputError(
        f"{name} is an Excel workbook or another office document; "
        'save the sheet as CSV ("CSV UTF-8") and ingest that'
    )


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    import lzma

    damage = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid, OSError)
    try:
        yield
    except NotImplementedError as error:
        raise InputError(f"{name}: {error}; unpack it first") from None
    except damage as error:
        # One with a number comes from the system, not from the data.
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name} cannot be unpacked; it is cut off or damaged ({error})") from None


class _Unpacking(io.RawIOBase):
    """Gives every decompressor's complaints the same form."""

    def __init__(self, name: str, inner: Any) -> None:
        self._name = name
        self._inner = inner

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _unpacking(self._name):
            data = self._inner.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
