"""Convert a file in any encoding to chunks of UTF-8, and refuse files that are not text.

The encoding comes from a byte-order mark, from `--encoding`, or from the zero bytes of UTF-16 and
UTF-32. Failing those, the first bytes beyond ASCII decide between UTF-8 and Windows-1252. No other
encoding is ever guessed: if the text does not look Western, the likely ones are only suggested.
"""

# ruff: noqa: RUF001

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import PurePath

from bmhstream.errors import InputError
from bmhstream.readers.events import BLOCK_BYTES
from bmhstream.readers.options import Notify, silently
from bmhstream.readers.sources import Part

_ASSUMED = "cp1252"
# UTF-32 comes before UTF-16, because its mark starts with that of UTF-16.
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
    """The bytes that follow the last chunk cannot be decoded. `args[0]` says why."""


class BinaryFileError(InputError):
    """The file is not text."""


def _raise(error: InputError) -> None:
    raise error


def utf8_chunks(
    part: Part,
    encoding: str | None,
    notify: Notify,
    transcoding: Callable[[str], None] = silently,
    garbled: Callable[[InputError], None] = _raise,
) -> Iterator[bytes]:
    """Return the file's text as chunks of UTF-8, without a byte-order mark.

    Invalid bytes in a UTF-8 file are passed on, so that they spoil only the rows that use them.
    `transcoding` is called with the encoding if that is not UTF-8. `garbled` is called with an
    error if the encoding is unknown; if it returns, only the ASCII in the chunks is right.
    """
    chunks = iter(lambda: part.stream.read1(BLOCK_BYTES), b"")
    head = next(chunks, b"")
    mark = next(filter(head.startswith, _BYTE_ORDER_MARKS), b"")
    if (kind := _describe_binary_format(part.name, head)) and not (mark or _wide_encoding(head)):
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
        return _guess_encoding(part.name, rest, notify, transcoding, garbled)
    if encoding == "utf-8":
        return rest
    transcoding(encoding)
    return _transcode(rest, encoding)


def _wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by where the zero bytes of its ASCII characters stand."""
    sample = head[:4096]
    if b"\0" not in sample or len(sample) < 4:
        return None
    # The share of zero bytes at each offset modulo 4.
    zeros = [sample[i::4].count(0) / len(sample[i::4]) for i in range(4)]
    for order, (low, high, low_next, high_next) in (("le", zeros), ("be", zeros[::-1])):
        if low < 0.1 and high > 0.15 and high_next > 0.15 and not 0.1 <= low_next <= 0.9:
            name = f"utf-{32 if low_next > 0.9 else 16}-{order}"
            return name if not _is_binary(sample.decode(name, "replace").encode()) else None
    return None


def _is_binary(head: bytes) -> bool:
    sample = head[:1024]
    # The escape character colours logs, and the other three serve as delimiters.
    controls = sum(byte < 32 for byte in sample.translate(None, _PLAIN_TEXT + b"\x01\x1b\x1e\x1f"))
    return controls > 4 and controls > len(sample) / 32


def _transcode(chunks: Iterator[bytes], encoding: str, advice: str = "") -> Iterator[bytes]:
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


def _guess_encoding(
    name: str,
    chunks: Iterator[bytes],
    notify: Notify,
    transcoding: Callable[[str], None],
    garbled: Callable[[InputError], None],
) -> Iterator[bytes]:
    """Yield the chunks as UTF-8. The first that is not ASCII decides if they are Windows-1252."""
    for chunk in chunks:
        if chunk.isascii():
            yield chunk
            continue
        while _needs_more_bytes(chunk) and (more := next(chunks, b"")):
            chunk += more
        rest = chain([chunk], chunks)
        if _is_utf8(chunk):
            yield from rest
            return
        if advice := _suggest_encodings(chunk):
            garbled(InputError(f"{name} is not UTF-8, nor like Western text: {advice}"))
        else:
            notify(
                f"{name} is not UTF-8; assuming Windows-1252 ({_ASSUMED}, Western European). "
                "If that is wrong, name the encoding with --encoding"
            )
        transcoding(_ASSUMED)
        yield from _transcode(rest if advice else _refuse_utf8(rest), _ASSUMED, advice)
        return


def _needs_more_bytes(chunk: bytes) -> bool:
    """Return whether the chunk is ASCII, apart from an incomplete UTF-8 character at its end."""
    try:
        return codecs.utf_8_decode(chunk, "strict", False)[0].isascii()
    except UnicodeDecodeError:
        return False


def _is_utf8(chunk: bytes) -> bool:
    try:
        return not codecs.utf_8_decode(chunk, "strict", False)[0].isascii()
    except UnicodeDecodeError:
        return _SURELY_UTF8.search(chunk) is not None


def _refuse_utf8(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Pass on chunks of Windows-1252, and raise DecodingError where they turn into UTF-8."""
    for chunk in chunks:
        found = None if chunk.isascii() else _SURELY_UTF8.search(chunk, 1)
        if found and found.end() < len(chunk):
            yield chunk[: found.start()]
            raise DecodingError(
                "this line is UTF-8, but an earlier one is not; save the file in one encoding, "
                "or choose one with --encoding"
            )
        yield chunk


# Suggesting a legacy encoding

_SAMPLE_BYTES = 1 << 14
_MAX_SUGGESTIONS = 3

_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ]"
_HIGH_RUN = re.compile(r"[^\x00-\x7f]+")
_PUNCTUATION = "[\xa0\xad‘’‚“”„–—…•«»€£¥¢§°±²³µ·¼½¾×÷©®™¡¿ªº´]"
# At most two accented letters, with a little punctuation around them.
_WESTERN_RUN = re.compile(f"{_PUNCTUATION}{{0,3}}+{_LETTER}{{0,2}}+{_PUNCTUATION}{{0,3}}+")
# Characters in places where Western text does not have them, such as a capital inside a word.
_MISPLACED = re.compile(f"(?<={_LETTER})(?:[‚„]|[³¿±¼¾”£§¥¡©µ]{_LETTER})|(?<=[a-z])[À-ÖØ-ÞŒŠŽŸ]")

# For each two-byte encoding, the lead bytes of the characters that make up most of a text. The
# narrower sets come first, so that they win a tie.
_COMMON_LEADS = {
    "cp932": [*range(0x81, 0x84), *range(0x88, 0x99)],
    "cp949": range(0xB0, 0xC9),
    "gb18030": [0xA1, 0xA3, *range(0xB0, 0xD8)],
    "euc_jp": [0xA1, 0xA4, 0xA5, *range(0xB0, 0xD0)],
    "big5": [0xA1, *range(0xA4, 0xC7)],
}
# For each one-byte encoding, the commonest letters beyond ASCII in the languages that use it.
_COMMON_LETTERS = {
    **dict.fromkeys(("cp1251", "koi8_r", "cp866"), "оеаинтсрвлкмдпуяыь"),
    "cp1253": "αοετινσςρκπμυληάέίόή",
    "cp1255": "יוהלארתבמשנםע",
    "cp1256": "اليمونرتبةعدسه",
    "cp874": "านรอกเงมยลวดทสตะ่้ัิี",
    **dict.fromkeys(("cp1250", "iso8859_2"), "łąęśżćńóźčřěšžůýőű"),
    **dict.fromkeys(("cp850", "mac_roman"), "éäöüàèêñçßáíóúãåø"),
}


def _suggest_encodings(data: bytes) -> str:
    """Return advice on the encoding of bytes that are not UTF-8, or "" if they look Western."""
    cells = re.findall(rb'[^\0-\x20",;]*[\x80-\xff][^\0-\x20",;]*', _sample(data))
    sample = b" ".join(dict.fromkeys(cells))
    text = sample.decode("cp1252", "replace")
    runs = list(_HIGH_RUN.finditer(text))
    odd = (run for run in runs if not _is_western(run))
    # The text is Western if under a third of its non-ASCII characters are in unlikely runs.
    if 3 * sum(len(run[0]) for run in odd) < sum(len(run[0]) for run in runs):
        return ""
    shares = {name: _common_share(sample, name) for name in (*_COMMON_LEADS, *_COMMON_LETTERS)}
    likely = sorted(shares, key=lambda name: -shares[name])[:_MAX_SUGGESTIONS]
    least = max(0.5, shares[likely[0]] - 0.25)
    readings = [
        f"as {_preview(sample, name)} with --encoding {name}"
        + (" (Shift_JIS)" if name == "cp932" else "")
        for name in likely
        if shares[name] >= least
    ]
    if not readings:
        return "" if len(sample) < 32 else "name its encoding with --encoding"
    readings.append(f"as {_preview(sample, 'cp1252')} with --encoding cp1252")
    return f"it reads {', '.join(readings)}; pass the one that is right"


def _sample(data: bytes) -> bytes:
    """Return words from the first lines that are not ASCII, short enough to search quickly."""
    lines = b" ".join(line for line in data.splitlines() if not line.isascii())
    start = len(lines) - len(lines.lstrip(bytes(range(128))))
    words = lines[max(start - 40, 0) : start + _SAMPLE_BYTES].split()
    return b" ".join(word[:200] for word in words)


def _is_western(run: re.Match[str]) -> bool:
    is_misplaced = _MISPLACED.search(run.string, run.start(), run.end() + 1)
    return bool(_WESTERN_RUN.fullmatch(run[0])) and not is_misplaced


def _common_share(sample: bytes, encoding: str) -> float:
    """Score an encoding by the share of common characters among those beyond ASCII."""
    # Only a word's first letter may be a capital, unless all are.
    words = sample.decode(encoding, "replace").split()
    text = "".join(w.lower() if w.isupper() else w[:1].lower() + w[1:] for w in words)
    high = [char for char in text if not char.isascii()]
    common = sum(_is_common(char, encoding) for char in high)
    return (common - high.count("\ufffd")) / max(len(high), 1)


def _is_common(char: str, encoding: str) -> bool:
    if encoding in _COMMON_LETTERS:
        return char in _COMMON_LETTERS[encoding]
    code = char.encode(encoding, "replace")
    is_paired = len(code) == 2 and (code[1] > 0xA0 or encoding in ("cp932", "big5"))
    return is_paired and code[0] in _COMMON_LEADS[encoding]


def _preview(sample: bytes, encoding: str) -> str:
    """Quote the first two words of the sample as they read in this encoding."""
    return repr(" ".join(sample.decode(encoding, "replace").split()[:2])[:24])


# Naming a binary format that is not read

_AS_PARQUET = "save it as Parquet or CSV"
_UNPACK = "unpack it first"
_SNAPPY = "compressed with Snappy; unpack it first (hadoop fs -text), or write it with gzip or zstd"

# The offset of a magic number, its bytes, and what to tell the user that the file is.
_MAGIC_NUMBERS = (
    (0, b"ORC", f"an ORC file; {_AS_PARQUET} (Python: pyarrow.orc.read_table)"),
    (0, b"Obj\x01", "an Avro file; save it as JSON Lines (fastavro FILE) or Parquet"),
    (0, b"SQLite format 3\0", "an SQLite database; export a table (sqlite3 -header -csv FILE SQL)"),
    (8, b"DUCK", "a DuckDB database; export a table (COPY name TO 'name.parquet')"),
    (0, b"PGDMP", "a PostgreSQL dump; export a table (\\copy name TO 'name.csv' CSV HEADER)"),
    (0, b"FEA1", f"a Feather file of version 1; {_AS_PARQUET}"),
    (0, b"PARE", "an encrypted Parquet file; save it without encryption"),
    (0, b"\x89HDF", f"an HDF5 file; {_AS_PARQUET}"),
    (0, b"\x93NUMPY", f"a NumPy array; {_AS_PARQUET}"),
    *((0, bytes([0x80, version]), f"a Python pickle; {_AS_PARQUET}") for version in (2, 3, 4, 5)),
    *((0, mark, f"R's own format; {_AS_PARQUET}") for mark in (b"X\n\0\0", b"RDX2\n", b"RDX3\n")),
    (0, b"<stata_dta>", f"a Stata file; {_AS_PARQUET}"),
    (0, b"$FL2", f"an SPSS file; {_AS_PARQUET}"),
    (12, b"\xc2\xea\x81\x60", f"a SAS file; {_AS_PARQUET}"),
    (0, b"%PDF-", "a PDF document; extract its text or its table first"),
    (0, b"\xff\x06\0\0sNaPpY", _SNAPPY),
    (0, b"\x82SNAPPY", _SNAPPY),
    (0, b"\x04\x22\x4d\x18", f"compressed with LZ4; {_UNPACK}"),
    (0, b"7z\xbc\xaf", f"a 7z archive; {_UNPACK}"),
    (0, b"Rar!\x1a", f"a RAR archive; {_UNPACK}"),
)
# For the files that no magic number identifies.
_FORMATS_BY_SUFFIX = {
    ".snappy": _SNAPPY,
    ".dta": f"a Stata file; {_AS_PARQUET}",
    **dict.fromkeys((".mdb", ".accdb"), "an Access database; export a table as CSV"),
    ".lz4": f"compressed with LZ4; {_UNPACK}",
    ".lzo": f"compressed with LZO; {_UNPACK}",
    ".br": f"compressed with Brotli; {_UNPACK}",
    ".deflate": f"compressed with Deflate; {_UNPACK}",
}
_TEXT_BYTES = bytes([*b"\t\n\r", *range(32, 256)])


def _describe_binary_format(name: str, head: bytes) -> str:
    """Say what a binary file is and how to convert it. Return "" for text or an unknown format."""
    # A text may happen to start with a magic number, so there must be a control character too.
    if not head[:1024].translate(None, _TEXT_BYTES):
        return ""
    kinds = (kind for offset, magic, kind in _MAGIC_NUMBERS if head.startswith(magic, offset))
    return next(kinds, _FORMATS_BY_SUFFIX.get(PurePath(name).suffix.lower(), ""))
