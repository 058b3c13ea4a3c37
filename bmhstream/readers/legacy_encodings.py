"""Tell text in Windows-1252 from text in another old encoding, and name the likely ones."""

# ruff: noqa: RUF001

import re
from collections.abc import Callable
from functools import partial

_SAMPLE_BYTES = 1 << 14
_MOST_NAMED = 3

_LETTER = "[A-Za-zÀ-ÖØ-öø-ÿŒœŠšŽžŸ]"
_HIGH_RUN = re.compile(r"[^\x00-\x7f]+")
# At most two accented letters, with a little punctuation round them.
_PUNCTUATION = "[\xa0\xad‘’‚“”„–—…•«»€£¥¢§°±²³µ·¼½¾×÷©®™¡¿ªº´]"
_WESTERN_RUN = re.compile(f"{_PUNCTUATION}{{0,3}}+{_LETTER}{{0,2}}+{_PUNCTUATION}{{0,3}}+")
_MISPLACED = re.compile(f"(?<={_LETTER})(?:[‚„]|[³¿±¼¾”£§¥¡©µ]{_LETTER})|(?<=[a-z])[À-ÖØ-ÞŒŠŽŸ]")

# The first bytes of the characters that make up most of a text. The narrower sets come first.
_COMMON_LEADS = {
    "cp932": [*range(0x81, 0x84), *range(0x88, 0x99)],
    "cp949": range(0xB0, 0xC9),
    "gb18030": [0xA1, 0xA3, *range(0xB0, 0xD8)],
    "euc_jp": [0xA1, 0xA4, 0xA5, *range(0xB0, 0xD0)],
    "big5": [0xA1, *range(0xA4, 0xC7)],
}
_COMMON_LETTERS = {
    **dict.fromkeys(("cp1251", "koi8_r", "cp866"), "оеаинтсрвлкмдпуяыь"),
    "cp1253": "αοετινσςρκπμυληάέίόή",
    "cp1255": "יוהלארתבמשנםע",
    "cp1256": "اليمونرتبةعدسه",
    "cp874": "านรอกเงมยลวดทสตะ่้ัิี",
    **dict.fromkeys(("cp1250", "iso8859_2"), "łąęśżćńóźčřěšžůýőű"),
    **dict.fromkeys(("cp850", "mac_roman"), "éäöüàèêñçßáíóúãåø"),
}


def other_encodings(data: bytes) -> str:
    """Advice if the bytes, which are not UTF-8, are no Western text either. Otherwise empty."""
    cells = re.findall(rb'[^\0-\x20",;]*[\x80-\xff][^\0-\x20",;]*', _sample(data))
    sample = b" ".join(dict.fromkeys(cells))
    text = sample.decode("cp1252", "replace")
    runs = list(_HIGH_RUN.finditer(text))
    odd = (run for run in runs if not _is_western(run))
    if 3 * sum(len(run[0]) for run in odd) < sum(len(run[0]) for run in runs):
        return ""
    shares = {name: _common_share(sample, name) for name in (*_COMMON_LEADS, *_COMMON_LETTERS)}
    likely = sorted(shares, key=lambda name: -shares[name])[:_MOST_NAMED]
    least = max(0.5, shares[likely[0]] - 0.25)
    readings = [
        f"as {_reading(sample, name)} with --encoding {name}"
        + (" (Shift_JIS)" if name == "cp932" else "")
        for name in likely
        if shares[name] >= least
    ]
    if not readings:
        return "" if len(sample) < 32 else "name its encoding with --encoding"
    readings.append(f"as {_reading(sample, 'cp1252')} with --encoding cp1252")
    return f"it reads {', '.join(readings)}; pass the one that is right"


def _sample(data: bytes) -> bytes:
    """The first few lines that are not ASCII, each cut to a length that is quick to search."""
    lines = b" ".join(line for line in data.splitlines() if not line.isascii())
    start = len(lines) - len(lines.lstrip(bytes(range(128))))
    words = lines[max(start - 40, 0) : start + _SAMPLE_BYTES].split()
    return b" ".join(word[:200] for word in words)


def _is_western(run: re.Match[str]) -> bool:
    is_misplaced = _MISPLACED.search(run.string, run.start(), run.end() + 1)
    return bool(_WESTERN_RUN.fullmatch(run[0])) and not is_misplaced


def _common_share(sample: bytes, encoding: str) -> float:
    is_common: Callable[[str], bool] = partial(_has_common_lead, encoding)
    if encoding in _COMMON_LETTERS:
        is_common = _COMMON_LETTERS[encoding].__contains__
    # Only a word's first letter may be a capital, unless all are.
    words = sample.decode(encoding, "replace").split()
    text = "".join(w.lower() if w.isupper() else w[:1].lower() + w[1:] for w in words)
    high = [char for char in text if not char.isascii()]
    return (sum(map(is_common, high)) - high.count("\ufffd")) / max(len(high), 1)


def _has_common_lead(encoding: str, char: str) -> bool:
    code = char.encode(encoding, "replace")
    is_paired = len(code) == 2 and (code[1] > 0xA0 or encoding in ("cp932", "big5"))
    return is_paired and code[0] in _COMMON_LEADS[encoding]


def _reading(sample: bytes, encoding: str) -> str:
    return repr(" ".join(sample.decode(encoding, "replace").split()[:2])[:24])
