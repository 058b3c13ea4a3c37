"""Decompress streams and open zip archives. The first bytes tell the format, never the name."""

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

# The usual endings of the formats that `open_decompressed` reads, for code that goes by names.
COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")

_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_MAX_LAYERS = 4


def open_decompressed(name: str, open_raw: Callable[[], io.RawIOBase]) -> Stream:
    """Open a stream and undo each layer of compression. A compressed stream cannot seek."""
    raw = open_raw()
    for _ in range(_MAX_LAYERS):
        stream: Stream = io.BufferedReader(raw, BLOCK_BYTES)
        decompressor = _decompressor(name, stream)
        if decompressor is None:
            return stream
        raw = _DecompressedStream(name, decompressor)
    raise InputError(f"{name} is compressed {_MAX_LAYERS} times over; unpack it first")


def _decompressor(name: str, stream: Stream) -> Any:
    """Return a file object that decompresses the stream, or None if it is not compressed."""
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
    # The second is a skippable frame, with which pzstd starts its files.
    if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return pa.CompressedInputStream(stream, "zstd")
    if head.startswith(_OLD_EXCEL_MAGIC):
        raise _workbook_error(name)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise InputError(f"{name} is a tar archive; unpack it, and ingest the folder")
    return None


@contextmanager
def seekable(stream: Stream) -> Iterator[IO[bytes]]:
    """Yield the stream itself if it can seek, and otherwise a temporary copy on disk.

    Zip, Parquet and Arrow files need this, as they are read from their end.
    """
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy, BLOCK_BYTES)
        copy.seek(0)
        yield copy


def is_zip(stream: Stream) -> bool:
    return stream.peek().startswith(_ZIP_MAGIC)


def open_zip(name: str, file: IO[bytes]) -> zipfile.ZipFile:
    """Open a zip archive. Office documents are zip archives too, and are refused."""
    with _damage_as_input_error(name):
        archive = zipfile.ZipFile(file)
    if _WORKBOOK_MEMBERS.intersection(archive.namelist()):
        raise _workbook_error(name)
    return archive


def open_zip_member(name: str, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> io.RawIOBase:
    if member.flag_bits & 1:
        raise InputError(f"{name} is encrypted; unpack it first")
    with _damage_as_input_error(name):
        return _DecompressedStream(name, archive.open(member))


def _workbook_error(name: str) -> InputError:
    return InputError(
        f"{name} is an Excel workbook or another office document; "
        'save the sheet as CSV ("CSV UTF-8") and ingest that'
    )


@contextmanager
def _damage_as_input_error(name: str) -> Iterator[None]:
    import lzma

    damage = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid, OSError)
    try:
        yield
    except NotImplementedError as error:
        raise InputError(f"{name}: {error}; unpack it first") from None
    except damage as error:
        # An error with an errno comes from the operating system, not from the data.
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name} cannot be unpacked; it is cut off or damaged ({error})") from None


class _DecompressedStream(io.RawIOBase):
    """Wraps any decompressor, so that damaged data raises InputError with the file's name."""

    def __init__(self, name: str, decompressor: Any) -> None:
        self._name = name
        self._decompressor = decompressor

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _damage_as_input_error(self._name):
            data = self._decompressor.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
