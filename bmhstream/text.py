"""Texts to bags of words or shingles. It needs `bags` and `columns`, and knows no files."""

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
from bmhstream.columns.arrow_buffers import nonempty_chunks, text_array, to_mask
from bmhstream.errors import InputError, ParameterError
from bmhstream.params import checked_integer
from bmhstream.tasks import map_ahead

__all__ = ["Tokenizer", "bags_of_texts", "lacks_spaces", "shingles"]


# How a text is cut into elements, and the bags that come of it.


_LONGEST_RUN = 2**63 - 1
# A task's arrays stay in the processor's cache.
_BYTES_PER_TASK = 1 << 20


@dataclass(frozen=True)
class Tokenizer:
    """Runs of `shingle` words, or else of `characters` characters."""

    shingle: int = 1
    characters: int | None = None
    fold: bool = False

    def __post_init__(self) -> None:
        checked_integer("shingle", self.shingle, 1, _LONGEST_RUN)
        if self.characters is not None:
            checked_integer("characters", self.characters, 1, _LONGEST_RUN)
            if self.shingle != 1:
                raise ParameterError("give shingle, for runs of words, or characters, not both")

    @property
    def length(self) -> int:
        return self.characters or self.shingle

    def words(self, texts: Texts) -> Texts:
        """Each text as its normalised words, with a space between them."""
        letters = alphabet(self.fold)
        words, unsure = join_words(texts, letters)
        if not unsure.any():
            return words
        rows = np.flatnonzero(unsure).tolist()
        given = [_decoded(text_at(texts, row)) for row in rows]
        plain = [normalised(text, self.fold) for text in given]
        learn(letters, "".join(given + plain), self.fold)
        again = join_words(pack_texts(list(map(str.encode, plain))), letters)[0]
        return spliced(words, rows, again)

    def ids(self, words: Texts) -> tuple[Integers, Ids]:
        """The shingles of what `words` gave, in their order, after the offsets of the texts."""
        return shingle_ids(words, self.length, self.characters is not None)

    def bags(self, words: Texts) -> Bags:
        """The same by ascending id, with their counts as weights."""
        offsets, ids = self.ids(words)
        return Bags(offsets, ids, np.ones(len(ids))).reduced("sum")


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        near = text[max(error.start - 20, 0) : error.end + 20]
        raise InputError(f"a text is not valid UTF-8, at {near!r}") from None


def bags_of_texts(texts: pa.Array | pa.ChunkedArray, cut: Tokenizer, threads: int = 1) -> Bags:
    """A bag for each text, by ascending id. That of a null or wordless text is empty."""
    parts = list(map_ahead(lambda task: cut.bags(cut.words(task)), text_tasks(texts), threads))
    if len(parts) == 1:
        return parts[0]
    sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
    ids = np.concatenate([np.empty(0, np.uint64), *(part.ids for part in parts)])
    return Bags(np.cumsum(sizes), ids, np.concatenate([[], *(part.weights for part in parts)]))


def text_tasks(texts: Any) -> Iterator[Texts]:
    """A list or column of texts, in pieces that are each worth a thread."""
    for offsets, data in text_chunks(texts):
        # An empty text costs something too.
        costs = offsets + 256 * np.arange(len(offsets))
        tasks = max(round((costs[-1] - costs[0]) / _BYTES_PER_TASK), 1)
        cuts = np.searchsorted(costs, np.linspace(costs[0], costs[-1], tasks + 1))
        for start, stop in pairwise(dict.fromkeys(cuts.tolist())):
            bounds = offsets[start : stop + 1]
            yield Texts(bounds - bounds[0], data[bounds[0] : bounds[-1]])


def shingles(
    text: str, *, shingle: int = 1, characters: int | None = None, fold: bool = False
) -> Counter[str]:
    """The bag of a text, as `ingest --text` makes it with the options of these names.

    `dedup` compares `shingles(text, shingle=3, fold=True)` unless it is told otherwise.
    """
    if not isinstance(text, str):
        raise TypeError(f"text must be a str, not {type(text).__name__}")
    cut = Tokenizer(shingle, characters, fold)
    words = text_at(cut.words(next(text_tasks([text]))), 0).decode()
    units, joint = (words.split(), " ") if characters is None else (list(words), "")
    starts = range(max(len(units) - cut.length, 0) + 1) if units else ()
    return Counter(joint.join(units[start : start + cut.length]) for start in starts)


# What a word is, and a table with which C applies that rule to most texts unaided.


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


# Texts, in whatever container they come, as bytes and offsets.


_NARROW = (pa.string(), pa.binary())
_WIDE = (pa.large_string(), pa.large_binary())
_TEXTS_AT_A_TIME = 1024


def holds_text(kind: pa.DataType) -> bool:
    """Binary counts, as older Parquet writers do not mark their strings."""
    if pa.types.is_dictionary(kind):
        return holds_text(kind.value_type)
    return kind in (*_NARROW, *_WIDE, pa.string_view(), pa.binary_view(), pa.null())


def text_chunks(texts: Any) -> Iterator[Texts]:
    """A missing text is empty."""
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable):
        raise TypeError(f"texts must be a list or a column, not a {type(texts).__name__}")
    if hasattr(texts, "columns") or getattr(texts, "ndim", 1) != 1:
        raise TypeError("texts must be one column, not a table")
    if hasattr(texts, "to_arrow"):
        texts = texts.to_arrow()
    if not isinstance(texts, pa.Array | pa.ChunkedArray):
        numbered = enumerate(texts)
        while some := [_encoded(*entry) for entry in islice(numbered, _TEXTS_AT_A_TIME)]:
            yield pack_texts(some)
    elif holds_text(texts.type):
        yield from map(_buffers, nonempty_chunks(texts))
    else:
        raise TypeError(f"texts must be strings, not {texts.type}")


def pack_texts(texts: Sequence[bytes]) -> Texts:
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int64)
    return Texts(offsets, np.frombuffer(b"".join(texts), np.uint8))


def text_at(texts: Texts, row: int) -> bytes:
    return texts.data[texts.offsets[row] : texts.offsets[row + 1]].tobytes()


def spliced(texts: Texts, rows: list[int], others: Texts) -> Texts:
    """With the other texts in the places of these ascending rows."""
    sizes = np.diff(texts.offsets, prepend=0)
    sizes[1:][rows] = np.diff(others.offsets)
    pieces = np.split(texts.data, [texts.offsets[row + end] for row in rows for end in (0, 1)])
    pieces[1::2] = np.split(others.data, others.offsets[1:-1])
    return Texts(np.cumsum(sizes), np.concatenate(pieces))


def _encoded(position: int, text: Any) -> bytes:
    if isinstance(text, str):
        return text.encode(errors="replace")  # half of a surrogate pair is no part of a word
    if isinstance(text, bytes):
        return text
    # pandas marks a gap with NaN or its NA.
    if text is None or str(text) in ("nan", "<NA>"):
        return b""
    raise TypeError(f"a text must be a str, but is {type(text).__name__} at position {position}")


def _buffers(array: pa.Array) -> Texts:
    if pa.types.is_dictionary(array.type):
        array = array.dictionary.cast(pa.large_binary()).take(array.indices)
    if array.type not in (*_NARROW, *_WIDE):
        array = array.cast(pa.large_binary())
    _, bounds, data = array.buffers()
    width = np.int32 if array.type in _NARROW else np.int64
    offsets = np.frombuffer(bounds, width, array.offset + len(array) + 1)[array.offset :]
    texts = Texts(offsets.astype(np.int64), np.frombuffer(data or b"", np.uint8))
    if array.null_count and np.diff(offsets)[to_mask(array.is_null())].any():
        return pack_texts([_encoded(*entry) for entry in enumerate(array.to_pylist())])
    return texts


# Notice text in which words cannot be told apart.


# Thai and Lao, Myanmar, Khmer, kana, and Chinese characters.
_UNSPACED = "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]"
_TEXTS_SAMPLED = 20
_BYTES_SAMPLED = 1000


def lacks_spaces(texts: Any) -> bool:
    """Whether, of the first few in a list or column, one is mostly in a script without spaces."""
    for chunk in text_chunks(texts[:_TEXTS_SAMPLED]):
        for row in range(len(chunk.offsets) - 1):
            sample = text_at(chunk, row)[:_BYTES_SAMPLED].decode(errors="ignore")
            if not sample.isascii() and 2 * len(re.findall(_UNSPACED, sample)) > len(sample):
                return True
    return False
