"""How a text is cut into elements, and the bags that come of it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from bmhstream._core import Ids, Integers
from bmhstream._core.words import Texts, join_words, shingle_ids
from bmhstream.bags import Bags
from bmhstream.errors import InputError, ParameterError
from bmhstream.params import checked_integer
from bmhstream.tasks import map_ahead
from bmhstream.text.alphabets import alphabet, learn, normalised
from bmhstream.text.text_columns import pack_texts, spliced, text_at, text_chunks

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
