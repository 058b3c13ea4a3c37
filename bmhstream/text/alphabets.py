"""What a word is, and a table with which C applies that rule to most texts unaided."""

import re
import sys
import unicodedata
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.words import IN_CONTEXT
from bmhstream.columns.arrow_buffers import text_array, to_mask

# Arrow's classes, not Python's, whose Unicode version may differ: stores hold words cut by these.
_IN_A_WORD = r"[\p{L}\p{N}\p{M}_]"
# The soft hyphens, and the characters without width: spaces, joiners and marks of direction.
_INVISIBLE = re.compile(
    "[\xad\u034f\u061c\u1806\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff]"
)
_UNKNOWN = IN_CONTEXT | ord("?")


def normalised(text: str, fold: bool) -> str:
    if not fold:
        return unicodedata.normalize("NFC", text.lower())
    # Twice, as the first may give capitals, and their small letters may compose further.
    compatible = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFKC", compatible.lower())


@cache
def alphabet(fold: bool) -> NDArray[np.uint32]:
    """As `join_words` takes it. Beyond ASCII it knows only what `learn` has been shown."""
    table = np.full(sys.maxunicode + 1, _UNKNOWN, np.uint32)
    table[:128] = [ord(c.lower()) if c.isalnum() or c == "_" else 0 for c in map(chr, range(128))]
    return table


def learn(table: NDArray[np.uint32], text: str, fold: bool) -> None:
    """Threads may share the table, as each entry is written once, and with one value."""
    points = np.frombuffer(text.encode("utf-32-le"), "<u4")
    points = points[points >= 0x80]
    new = list(map(chr, set(points[table[points] == _UNKNOWN].tolist())))
    if not new:
        return
    results = [normalised(character, fold) for character in new]
    in_words = _have_word_characters(new + results)
    for character, result, before, after in zip(
        new, results, *in_words.reshape(2, -1), strict=True
    ):
        fits = len(result) == 1 and len(result.encode()) <= len(character.encode())
        if result and (fits or not after) and not _needs_context(character, result):
            table[ord(character)] = ord(result) if after else 0
        else:
            table[ord(character)] = IN_CONTEXT | (ord(character) if before else 0)


def _have_word_characters(texts: list[str]) -> NDArray[np.bool_]:
    """Arrow is slow to ask, and agrees with Python on what has not changed since Unicode 3.2."""
    kinds = {c: unicodedata.category(c) for c in "".join(texts)}
    if all(kind == unicodedata.ucd_3_2_0.category(c) != "Cn" for c, kind in kinds.items()):
        return np.array([any(kinds[c][0] in "LNM" or c == "_" for c in text) for text in texts])
    import pyarrow.compute as pc

    return to_mask(pc.match_substring_regex(text_array(texts), _IN_A_WORD))


def _needs_context(character: str, result: str) -> bool:
    # A small sigma has another form at the end of a word.
    return any(map(_may_compose, character + result)) or character != result == "\u03c3"


def _may_compose(character: str) -> bool:
    """With the one before. Marks and Hangul jamo do, and letters of some newly encoded scripts."""
    kind = unicodedata.category(character)
    is_jamo = "\u1160" <= character <= "\u11ff"
    return kind[0] == "M" or is_jamo or (kind == "Lo" and character > "\uffff")
