"""Tokenize texts: turn each into a bag of words, or of shingles (runs of words or characters).

A word is a run of letters, digits, combining marks and underscores, lowercased and normalised.
C finds the words with a table that maps each code point to its normalised form. The table starts
with ASCII only. C flags each text that has a character which the table does not know, or whose
form depends on its neighbours. Python normalises those texts, and adds their characters to the
table for the next time.
"""

import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bmhstream._core import Ids, Integers
from bmhstream._core.documents import IN_CONTEXT, Texts, join_words, shingle_ids
from bmhstream.bags import Bags
from bmhstream.columns.arrow_buffers import (
    BINARY_TYPES,
    OFFSET_TYPES,
    STRING_TYPES,
    nonempty_chunks,
    text_array,
    to_mask,
    value_offsets,
)
from bmhstream.errors import InputError, ParameterError
from bmhstream.params import checked_integer

_MAX_LENGTH = 2**63 - 1
# Small enough that a task's arrays stay in the processor's cache.
_BYTES_PER_TASK = 1 << 20
_TEXTS_PER_CHUNK = 1024

# Matched by Arrow, whose Unicode version may differ from Python's. Stored words depend on Arrow's.
_WORD_CHARACTER = r"[\p{L}\p{N}\p{M}_]"
# Soft hyphens, and the characters without width: spaces, joiners and marks of direction.
_INVISIBLE = re.compile(
    "[\xad\u034f\u061c\u1806\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff]"
)
# The table's entry for a code point that has not been seen yet.
_UNKNOWN = IN_CONTEXT | ord("?")

# Thai and Lao, Myanmar, Khmer, kana, and Chinese characters.
_UNSPACED_SCRIPTS = "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]"
_TEXTS_SAMPLED = 20
_BYTES_SAMPLED = 1000


@dataclass(frozen=True)
class Tokenizer:
    """The rule that turns a text into shingles of `shingle` words, or of `characters` characters.

    With `fold`, compatibility forms such as ligatures become plain letters (NFKC), and invisible
    characters are dropped.
    """

    shingle: int = 1
    characters: int | None = None
    fold: bool = False

    def __post_init__(self) -> None:
        checked_integer("shingle", self.shingle, 1, _MAX_LENGTH)
        if self.characters is not None:
            checked_integer("characters", self.characters, 1, _MAX_LENGTH)
            if self.shingle != 1:
                raise ParameterError("give shingle, for runs of words, or characters, not both")

    @property
    def length(self) -> int:
        """The number of words or characters in a shingle."""
        return self.characters or self.shingle

    def words(self, texts: Texts) -> Texts:
        """Rewrite each text as its normalised words, separated by single spaces."""
        table = character_table(self.fold)
        words, needs_python = join_words(texts, table)
        if not needs_python.any():
            return words
        rows = np.flatnonzero(needs_python).tolist()
        originals = [_decode_text(text_at(texts, row)) for row in rows]
        normal_forms = [normalised(text, self.fold) for text in originals]
        _extend_table(table, "".join(originals + normal_forms), self.fold)
        redone, _ = join_words(pack_texts(list(map(str.encode, normal_forms))), table)
        return _replace_texts(words, rows, redone)

    def ids(self, words: Texts) -> tuple[Integers, Ids]:
        """Hash the shingles of the result of `words`. Return each text's offset, and all ids."""
        return shingle_ids(words, self.length, self.characters is not None)

    def bags(self, words: Texts) -> Bags:
        """Count the shingles of the result of `words`. Return a bag for each text, sorted by id."""
        offsets, ids = self.ids(words)
        return Bags(offsets, ids, np.ones(len(ids))).reduced("sum")


def shingles(
    text: str, *, shingle: int = 1, characters: int | None = None, fold: bool = False
) -> Counter[str]:
    """Return the bag of a text, as `ingest --text` makes it with the options of the same names.

    By default, `dedup` compares `shingles(text, shingle=3, fold=True)`.
    """
    if not isinstance(text, str):
        raise TypeError(f"text must be a str, not {type(text).__name__}")
    tokenizer = Tokenizer(shingle, characters, fold)
    words = text_at(tokenizer.words(next(text_tasks([text]))), 0).decode()
    units, separator = (words.split(), " ") if characters is None else (list(words), "")
    starts = range(max(len(units) - tokenizer.length, 0) + 1) if units else ()
    return Counter(separator.join(units[start : start + tokenizer.length]) for start in starts)


def bags_of_texts(texts: pa.Array | pa.ChunkedArray, tokenizer: Tokenizer) -> Bags:
    """Return a bag for each text, sorted by id. A null or a text without words has an empty bag."""
    parts = [tokenizer.bags(tokenizer.words(task)) for task in text_tasks(texts)]
    if len(parts) == 1:
        return parts[0]
    sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    ids = np.concatenate([np.empty(0, np.uint64), *(part.ids for part in parts)])
    return Bags(np.cumsum(sizes), ids, np.concatenate([[], *(part.weights for part in parts)]))


def lacks_spaces(texts: Any) -> bool:
    """Return whether one of the first few texts is mostly in a script that has no spaces."""
    for chunk in _text_chunks(texts[:_TEXTS_SAMPLED]):
        for row in range(len(chunk.offsets) - 1):
            sample = text_at(chunk, row)[:_BYTES_SAMPLED].decode(errors="ignore")
            if sample.isascii():
                continue
            if 2 * len(re.findall(_UNSPACED_SCRIPTS, sample)) > len(sample):
                return True
    return False


# Texts from any container, as bytes and offsets


def text_tasks(texts: Any) -> Iterator[Texts]:
    """Split a list or column of texts into pieces that are each large enough for a thread."""
    for offsets, data in _text_chunks(texts):
        # Each text has a fixed cost, even if it is empty.
        costs = offsets + 256 * np.arange(len(offsets))
        tasks = max(round((costs[-1] - costs[0]) / _BYTES_PER_TASK), 1)
        splits = np.searchsorted(costs, np.linspace(costs[0], costs[-1], tasks + 1))
        for start, stop in pairwise(dict.fromkeys(splits.tolist())):
            bounds = offsets[start : stop + 1]
            yield Texts(bounds - bounds[0], data[bounds[0] : bounds[-1]])


def _text_chunks(texts: Any) -> Iterator[Texts]:
    """Convert a list or column of texts, a chunk at a time. A missing text becomes empty."""
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable):
        raise TypeError(f"texts must be a list or a column, not a {type(texts).__name__}")
    if hasattr(texts, "columns") or getattr(texts, "ndim", 1) != 1:
        raise TypeError("texts must be one column, not a table")
    if hasattr(texts, "to_arrow"):
        texts = texts.to_arrow()
    if not isinstance(texts, pa.Array | pa.ChunkedArray):
        numbered = enumerate(texts)
        while chunk := [_encode_text(*entry) for entry in islice(numbered, _TEXTS_PER_CHUNK)]:
            yield pack_texts(chunk)
    elif holds_text(texts.type):
        yield from map(_arrow_texts, nonempty_chunks(texts))
    else:
        raise TypeError(f"texts must be strings, not {texts.type}")


def holds_text(kind: pa.DataType) -> bool:
    """Return whether a column of this Arrow type can be tokenized."""
    if pa.types.is_dictionary(kind):
        return holds_text(kind.value_type)
    # Older Parquet writers store strings as plain binary.
    return kind in STRING_TYPES or kind in BINARY_TYPES


def _arrow_texts(array: pa.Array) -> Texts:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary.cast(pa.large_binary()).take(array.indices)
    if array.type not in OFFSET_TYPES:
        array = array.cast(pa.large_binary())
    offsets = value_offsets(array).astype(np.int64)
    # Arrow allows a null to cover bytes, which must not be read as its text.
    if array.null_count and np.diff(offsets)[to_mask(array.is_null())].any():
        return pack_texts([_encode_text(*entry) for entry in enumerate(array.to_pylist())])
    return Texts(offsets, np.frombuffer(array.buffers()[2] or b"", np.uint8))


def _encode_text(position: int, text: Any) -> bytes:
    if isinstance(text, str):
        return text.encode(errors="replace")  # a lone surrogate becomes "?", which ends a word
    if isinstance(text, bytes):
        return text
    # pandas marks a missing value with NaN or its own NA.
    if text is None or str(text) in ("nan", "<NA>"):
        return b""
    raise TypeError(f"a text must be a str, but is {type(text).__name__} at position {position}")


def _decode_text(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        near = text[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"a text is not valid UTF-8, at {near!r}") from None


def pack_texts(texts: Sequence[bytes]) -> Texts:
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    return Texts(offsets, np.frombuffer(b"".join(texts), np.uint8))


def text_at(texts: Texts, row: int) -> bytes:
    return texts.data[texts.offsets[row] : texts.offsets[row + 1]].tobytes()


def _replace_texts(texts: Texts, rows: list[int], replacements: Texts) -> Texts:
    """Return `texts` with the given rows replaced. `rows` must be ascending."""
    sizes = np.diff(texts.offsets, prepend=0)
    sizes[1:][rows] = np.diff(replacements.offsets)
    pieces = np.split(texts.data, [texts.offsets[row + end] for row in rows for end in (0, 1)])
    pieces[1::2] = np.split(replacements.data, replacements.offsets[1:-1])
    return Texts(np.cumsum(sizes), np.concatenate(pieces))


# Normalisation, and the table with which C applies it


def normalised(text: str, fold: bool) -> str:
    """Lowercase a text and put it in Unicode's normal form: NFKC with `fold`, otherwise NFC."""
    if not fold:
        return unicodedata.normalize("NFC", text.lower())
    # Normalise twice: the first pass may produce capitals, whose lowercase may compose further.
    compatible = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFKC", compatible.lower())


@cache
def character_table(fold: bool) -> NDArray[np.uint32]:
    """Return the process's table for `join_words`, which `_extend_table` fills beyond ASCII.

    An entry is the normalised code point, or 0 for a character that separates words. An entry with
    the IN_CONTEXT bit sends its text to Python, and its other bits serve once that is normalised.
    """
    table = np.full(sys.maxunicode + 1, _UNKNOWN, np.uint32)
    table[:128] = [ord(c.lower()) if c.isalnum() or c == "_" else 0 for c in map(chr, range(128))]
    return table


def _extend_table(table: NDArray[np.uint32], text: str, fold: bool) -> None:
    """Add the characters of a text that the table does not know yet.

    Threads need no lock for this, since they would all write the same value to an entry.
    """
    points = np.frombuffer(text.encode("utf-32-le"), "<u4")
    points = points[points >= 0x80]
    new = list(map(chr, set(points[table[points] == _UNKNOWN].tolist())))
    if not new:
        return
    results = [normalised(character, fold) for character in new]
    in_words = _have_word_characters(new + results)
    for character, result, was_in_word, is_in_word in zip(
        new, results, *in_words.reshape(2, -1), strict=True
    ):
        # C writes into a buffer of the text's own size, so a character must not grow.
        fits = len(result) == 1 and len(result.encode()) <= len(character.encode())
        if result and (fits or not is_in_word) and not _needs_context(character, result):
            table[ord(character)] = ord(result) if is_in_word else 0
        else:
            table[ord(character)] = IN_CONTEXT | (ord(character) if was_in_word else 0)


def _have_word_characters(texts: list[str]) -> NDArray[np.bool_]:
    """Return a mask of the texts that contain a letter, digit, combining mark or underscore."""
    # Arrow is slow to ask, and agrees with Python on what has not changed since Unicode 3.2.
    kinds = {c: unicodedata.category(c) for c in "".join(texts)}
    if all(kind == unicodedata.ucd_3_2_0.category(c) != "Cn" for c, kind in kinds.items()):
        return np.array([any(kinds[c][0] in "LNM" or c == "_" for c in text) for text in texts])
    import pyarrow.compute as pc

    return to_mask(pc.match_substring_regex(text_array(texts), _WORD_CHARACTER))


def _needs_context(character: str, result: str) -> bool:
    """Return whether the character's neighbours can change `result`, its normal form when alone."""
    # A capital sigma has a different lowercase at the end of a word.
    return any(map(_may_compose, character + result)) or character != result == "\u03c3"


def _may_compose(character: str) -> bool:
    """Return whether normalisation may merge this character with the one before it.

    That is so for combining marks, Hangul jamo, and the letters of some recently encoded scripts.
    """
    kind = unicodedata.category(character)
    is_jamo = "\u1160" <= character <= "\u11ff"
    return kind[0] == "M" or is_jamo or (kind == "Lo" and character > "\uffff")
