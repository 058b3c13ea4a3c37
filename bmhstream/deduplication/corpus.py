"""Decide which documents of a corpus are kept, and `bmhstream.dedup` for texts in memory.

Each text is turned into shingle ids, which go to a temporary file, and into LSH band keys, which
stay in memory. The C core then takes the documents in order. It finds candidates among those that
it has kept, and drops a document if its exact similarity to one reaches the threshold.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.documents import GreedyDedup, Texts, prepare_documents
from bmhstream.errors import InputWarning, ParameterError
from bmhstream.params import checked_integer
from bmhstream.readers.options import Notify, require_choice
from bmhstream.scratch import ScratchFile, large_array
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import Tokenizer, text_tasks

Keep = Literal["first", "longest"]

# The accepted chance that two documents whose similarity is just the threshold share no band.
_MISS_CHANCE = 0.002
_MAX_BANDS = 24
# Work is counted in the units of `GreedyDedup.work`, which are roughly nanoseconds.
_WORK_PER_STEP = 10**8
_WORK_WORTH_A_NOTICE = 2 * 10**9
_USUAL_WORK_PER_SHINGLE = 100


def dedup(
    texts: Any,
    *,
    threshold: float = 0.8,
    shingle: int | None = None,
    characters: int | None = None,
    keep: Keep = "first",
    against: Any = None,
    threads: int | None = None,
) -> Integers:
    """Return for each text the position of the text that is kept for it: its own, if it is kept.

    A text is dropped only if its exact similarity to a kept one reaches `threshold`. Texts are
    folded and compared by their runs of `shingle` words (3 by default), or of `characters`
    characters. Texts that are missing or have no words are all kept. A text that is dropped for
    `against[j]` gets `len(texts) + j`.
    """
    rule = DedupRule.of(threshold, shingle, characters, keep)
    threads = thread_count() if threads is None else checked_integer("threads", threads, 1, 1024)
    with ScratchFile() as file:
        corpus = Corpus(rule, file, threads)
        corpus.add(text_tasks(texts))
        count = corpus.count
        if against is not None:
            corpus.add(text_tasks(against))
        return corpus.decide(count, _warn, lambda _: None).kept_for


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)


@dataclass(frozen=True)
class DedupRule:
    """What counts as a duplicate, and which of two is kept."""

    tokenizer: Tokenizer
    threshold: float
    keep: Keep

    @classmethod
    def of(
        cls, threshold: float, shingle: int | None, characters: int | None, keep: Keep
    ) -> "DedupRule":
        """Validate the user's options, and build the rule."""
        if isinstance(threshold, bool) or not isinstance(threshold, Real):
            raise TypeError(f"threshold must be a number, not {type(threshold).__name__}")
        if not 0 < threshold <= 1:
            raise ParameterError(f"threshold must be above 0 and at most 1, not {threshold}")
        require_choice("keep", keep, "first", "longest")
        if shingle is None:
            shingle = 3 if characters is None else 1
        return cls(Tokenizer(shingle, characters, fold=True), float(threshold), keep)


class Verdicts(NamedTuple):
    """For each document, the number of the one that is kept for it, and their similarity."""

    kept_for: Integers
    similarities: Floats


class _ShingledTexts(NamedTuple):
    """Some documents that are ready to join the corpus."""

    # How many of the ids each document has. An id is repeated as often as its shingle occurs.
    sizes: Integers
    ids: Ids
    band_keys: NDArray[np.uint32]
    # Each document's length. It is counted only if the longest documents are to be kept.
    characters: Integers


class Corpus:
    """Collects documents, which are numbered from 0, and then decides which of them to keep."""

    def __init__(self, rule: DedupRule, ids_file: ScratchFile, threads: int) -> None:
        self.count = 0
        # How many of the documents have no words.
        self.wordless = 0
        self._rule, self._ids_file, self._threads = rule, ids_file, threads
        self._bands, self._band_width = _choose_bands(rule.threshold)
        # Once glibc has freed a block this large it keeps smaller ones, which saves page faults.
        np.empty(16 << 20, np.uint8)
        # Growing arrays. The sizes start with a zero, so that their running sum gives offsets.
        self._sizes, self._band_keys, self._characters = bytearray(8), bytearray(), bytearray()

    def add(self, chunks: Iterable[Texts]) -> None:
        """Append documents. Their chunks are shingled in other threads."""
        for documents in map_ahead(self._shingle, chunks, self._threads):
            self._ids_file.append(documents.ids.data)
            self._sizes += documents.sizes.tobytes()
            self._band_keys += documents.band_keys.tobytes()
            self._characters += documents.characters.tobytes()
            self.count += len(documents.sizes)
            self.wordless += int(np.count_nonzero(documents.sizes == 0))

    def _shingle(self, texts: Texts) -> _ShingledTexts:
        tokenizer = self._rule.tokenizer
        offsets, ids = tokenizer.ids(tokenizer.words(texts))
        band_keys = prepare_documents(offsets, ids, self._bands, self._band_width)
        characters = np.empty(0, np.int64)
        if self._rule.keep == "longest":
            continuation_bytes = np.flatnonzero((texts.data & 0xC0) == 0x80)
            characters = np.diff(texts.offsets - np.searchsorted(continuation_bytes, texts.offsets))
        return _ShingledTexts(np.diff(offsets), ids, band_keys, characters)

    def decide(self, count: int, notify: Notify, progress: Callable[[float], None]) -> Verdicts:
        """Decide on the first `count` documents. The others are references, which are all kept.

        `progress` is called with the share of the documents that is done.
        """
        offsets = np.cumsum(np.frombuffer(self._sizes, np.int64))
        ids = np.frombuffer(self._ids_file.mapped(), np.uint64)
        band_keys = np.frombuffer(self._band_keys, np.uint32).reshape(self.count, self._bands)
        greedy = GreedyDedup(offsets, ids, band_keys, self._rule.threshold, _mapped_zeros)
        order = np.arange(count)
        if self._rule.keep == "longest":
            order = np.argsort(-np.frombuffer(self._characters, np.int64)[:count], kind="stable")
        too_much: float = max(_WORK_WORTH_A_NOTICE, _USUAL_WORK_PER_SHINGLE * len(ids))
        done = 0
        for waiting, are_references in ((np.arange(count, self.count), True), (order, False)):
            while len(waiting):
                taken = greedy.take(waiting, are_references, _WORK_PER_STEP)
                waiting, done = waiting[taken:], done + taken
                progress(done / self.count)
                if greedy.work > too_much:
                    notify(
                        "many documents share much of their text and have few rare shingles, so "
                        f"the time grows with the square of their number ({done:,} of "
                        f"{self.count:,} are done); longer shingles or a higher threshold are "
                        "quicker"
                    )
                    too_much = math.inf
        return Verdicts(greedy.kept_for[:count], greedy.similarities[:count])


def _choose_bands(threshold: float) -> tuple[int, int]:
    """Return the number of LSH bands and their width, the widest that needs few enough bands.

    A threshold that is too low for any width gets no bands, and is searched by prefix filtering.
    """
    for width in range(8, 0, -1):
        same = threshold**width
        bands = 1 if same == 1 else math.log(_MISS_CHANCE) / min(math.log1p(-same), -1e-9)
        if bands <= _MAX_BANDS:
            return math.ceil(bands), width
    return 0, 0


def _mapped_zeros(size: int) -> NDArray[np.uint8]:
    return large_array((size,), np.uint8, heap_bytes=0)
