"""Bytes in any encoding to chunks of UTF-8."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain

from bmhstream.errors import InputError
from bmhstream.events.input_limits import BLOCK_BYTES
from bmhstream.events.input_options import Notify, silently
from bmhstream.readers.compression import Part
from bmhstream.readers.legacy_encodings import other_encodings
from bmhstream.readers.other_formats import other_format

_ASSUMED = "cp1252"
# UTF-32's mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Runs of high bytes that are UTF-8, and that Western text in a code page hardly ever forms: a
# Latin letter, a punctuation mark, an emoji, or several characters of any script.
_SURELY_UTF8 = re.compile(
    rb"(?<![\x80-\xff])(?:[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|\xf0[\x80-\xbf]{3}"
    rb"|(?>[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}){2,}+)(?![\x80-\xff])"
)
_PLAIN_TEXT = bytes([*b"\t\n\r", *range(32, 127)])


class DecodingError(Exception):
    """The bytes right after the last chunk cannot be read; `args[0]` says why."""


class BinaryFileError(InputError):
    """The file is not text."""


def _stop(error: InputError) -> None:
    raise error


def utf8_chunks(
    part: Part,
    encoding: str | None,
    notify: Notify,
    transcoding: Callable[[str], None] = silently,
    garbled: Callable[[InputError], None] = _stop,
) -> Iterator[bytes]:
    """Stray bytes in a UTF-8 file are passed on, to spoil only the rows that use them.

    `transcoding` is told any other encoding that is used. `garbled` is told if what follows is
    right only where it is ASCII.
    """
    chunks = iter(lambda: part.stream.read1(BLOCK_BYTES), b"")
    head = next(chunks, b"")
    mark = next(filter(head.startswith, _BYTE_ORDER_MARKS), b"")
    if (kind := other_format(part.name, head)) and not (mark or _wide_encoding(head)):
        raise BinaryFileError(f"{part.name} is {kind}")
    if mark:
        encoding = _BYTE_ORDER_MARKS[mark]
    elif encoding in (None, "utf-16", "utf-32"):
        encoding = _wide_encoding(head) or (encoding and f"{encoding}-le")
    if encoding is None and _is_binary(head):
        raise BinaryFileError(
            f"{part.name} is not text, Parquet or Arrow; if it is text, name its --encoding"
        )
    rest = chain([head[len(mark) :]], chunks)
    if encoding is None:
        return _guessed(part.name, rest, notify, transcoding, garbled)
    if encoding == "utf-8":
        return rest
    transcoding(encoding)
    return _transcoded(rest, encoding)


def _wide_encoding(head: bytes) -> str | None:
    """Without a mark, UTF-16 and UTF-32 show in where the zero bytes of ASCII stand."""
    sample = head[:4096]
    if b"\0" not in sample or len(sample) < 4:
        return None
    zeros = [sample[i::4].count(0) / len(sample[i::4]) for i in range(4)]
    for order, (low, high, low_next, high_next) in (("le", zeros), ("be", zeros[::-1])):
        if low < 0.1 and high > 0.15 and high_next > 0.15 and not 0.1 <= low_next <= 0.9:
            name = f"utf-{32 if low_next > 0.9 else 16}-{order}"
            return name if not _is_binary(sample.decode(name, "replace").encode()) else None
    return None


def _is_binary(head: bytes) -> bool:
    sample = head[:1024]
    # Escape colours logs, and the others are used as delimiters.
    controls = sum(byte < 32 for byte in sample.translate(None, _PLAIN_TEXT + b"\x01\x1b\x1e\x1f"))
    return controls > 4 and controls > len(sample) / 32


def _transcoded(chunks: Iterator[bytes], encoding: str, advice: str = "") -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for chunk in chain(filter(None, chunks), [b""]):
        state = decoder.getstate()
        try:
            yield decoder.decode(chunk, final=not chunk).encode(errors="surrogatepass")
        except UnicodeDecodeError as error:
            decoder.setstate(state)
            yield decoder.decode(chunk[: max(error.start - len(state[0]), 0)]).encode()
            raise DecodingError(
                f"byte 0x{error.object[error.start]:02x} is not valid in {encoding}; "
                + (advice or "name the file's encoding with --encoding")
            ) from None


def _guessed(
    name: str,
    chunks: Iterator[bytes],
    notify: Notify,
    transcoding: Callable[[str], None],
    garbled: Callable[[InputError], None],
) -> Iterator[bytes]:
    """The first bytes beyond ASCII decide between UTF-8 and the commonest code page."""
    for chunk in chunks:
        if chunk.isascii():
            yield chunk
            continue
        # A character that the chunk's end cuts in two is judged with its other half.
        while _is_undecided(chunk) and (more := next(chunks, b"")):
            chunk += more
        rest = chain([chunk], chunks)
        if _is_utf8(chunk):
            yield from rest
            return
        if advice := other_encodings(chunk):
            garbled(InputError(f"{name} is not UTF-8, nor like Western text: {advice}"))
        else:
            notify(
                f"{name} is not UTF-8; assuming Windows-1252 ({_ASSUMED}, Western European). "
                "If that is wrong, name the encoding with --encoding"
            )
        transcoding(_ASSUMED)
        yield from _transcoded(rest if advice else _without_utf8(rest), _ASSUMED, advice)
        return


def _is_undecided(chunk: bytes) -> bool:
    try:
        return codecs.utf_8_decode(chunk, "strict", False)[0].isascii()
    except UnicodeDecodeError:
        return False


def _is_utf8(chunk: bytes) -> bool:
    try:
        return not codecs.utf_8_decode(chunk, "strict", False)[0].isascii()
    except UnicodeDecodeError:
        return _SURELY_UTF8.search(chunk) is not None


def _without_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    for chunk in chunks:
        found = None if chunk.isascii() else _SURELY_UTF8.search(chunk, 1)
        if found and found.end() < len(chunk):
            yield chunk[: found.start()]
            raise DecodingError(
                "this line is UTF-8, but an earlier one is not; save the file in one encoding, "
                "or choose one with --encoding"
            )
        yield chunk
