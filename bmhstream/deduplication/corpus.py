"""Documents as shingles in a temporary file, and the choice of those that stay."""

import math
import mmap
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Floats, Ids, Integers
from bmhstream._core.documents import GreedyDedup, Texts, prepare_documents
from bmhstream.errors import InputWarning, ParameterError
from bmhstream.params import checked_integer
from bmhstream.readers.options import Notify
from bmhstream.scratch import large_array, tmpdir_errors
from bmhstream.tasks import map_ahead, thread_count
from bmhstream.text import Tokenizer, text_tasks

Keep = Literal["first", "longest"]
# Given the share that is done.
Progress = Callable[[float], None]

# The chance that no band is the same in two documents whose similarity is just the threshold.
_MISS_CHANCE = 0.002
_MOST_BANDS = 24
# In the sieve's units, which are roughly nanoseconds.
_WORK_PER_STEP = 10**8
_WORK_WORTH_A_NOTICE = 2 * 10**9
_USUAL_WORK_PER_SHINGLE = 100


class ShingledTexts(NamedTuple):
    """Some documents, ready to join a corpus. An id stands as often as its shingle occurs."""

    sizes: Integers
    ids: Ids
    band_keys: NDArray[np.uint32]
    characters: Integers


class Verdicts(NamedTuple):
    """For each document, the number of the one that is kept for it, and their similarity."""

    kept_for: Integers
    similarities: Floats


@dataclass(frozen=True)
class DedupRule:
    cut: Tokenizer
    threshold: float
    keep: Keep

    @classmethod
    def of(
        cls, threshold: float, shingle: int | None, characters: int | None, keep: Keep
    ) -> "DedupRule":
        if isinstance(threshold, bool) or not isinstance(threshold, Real):
            raise TypeError(f"threshold must be a number, not {type(threshold).__name__}")
        if not 0 < threshold <= 1:
            raise ParameterError(f"threshold must be above 0 and at most 1, not {threshold}")
        if keep not in ("first", "longest"):
            raise ParameterError(f"keep must be 'first' or 'longest', not {keep!r}")
        if shingle is None:
            shingle = 3 if characters is None else 1
        return cls(Tokenizer(shingle, characters, fold=True), float(threshold), keep)

    def documents(self, texts: Texts) -> ShingledTexts:
        """Most of the work. Any thread may do it."""
        offsets, ids = self.cut.ids(self.cut.words(texts))
        band_keys = prepare_documents(offsets, ids, *banding(self.threshold))
        characters = np.empty(0, np.int64)
        if self.keep == "longest":
            continuing = np.flatnonzero((texts.data & 0xC0) == 0x80)
            characters = np.diff(texts.offsets - np.searchsorted(continuing, texts.offsets))
        return ShingledTexts(np.diff(offsets), ids, band_keys, characters)


def banding(threshold: float) -> tuple[int, int]:
    """The number of bands and their width, as wide as fits. No bands, if the threshold is low."""
    for width in range(8, 0, -1):
        same = threshold**width
        bands = 1 if same == 1 else math.log(_MISS_CHANCE) / min(math.log1p(-same), -1e-9)
        if bands <= _MOST_BANDS:
            return math.ceil(bands), width
    return 0, 0


class Corpus:
    def __init__(self, rule: DedupRule, file: IO[bytes]) -> None:
        self.count = 0
        self.wordless = 0
        self._rule, self._file = rule, file
        # Once glibc has freed a block this large it keeps smaller ones, which saves page faults.
        np.empty(16 << 20, np.uint8)
        self._sizes, self._band_keys, self._characters = bytearray(8), bytearray(), bytearray()

    def add(self, documents: ShingledTexts) -> None:
        with tmpdir_errors():
            self._file.write(documents.ids.data)
        self._sizes += documents.sizes.tobytes()
        self._band_keys += documents.band_keys.tobytes()
        self._characters += documents.characters.tobytes()
        self.count += len(documents.sizes)
        self.wordless += int(np.count_nonzero(documents.sizes == 0))

    def verdicts(self, count: int, notify: Notify, progress: Progress) -> Verdicts:
        """On the first `count` documents. Those after them are references, which are all kept."""
        offsets = np.cumsum(np.frombuffer(self._sizes, np.int64))
        band_keys = np.frombuffer(self._band_keys, np.uint32)
        band_keys = band_keys.reshape(self.count, banding(self._rule.threshold)[0])
        sieve = GreedyDedup(offsets, self._ids(), band_keys, self._rule.threshold, _mapped_zeros)
        order = np.arange(count)
        if self._rule.keep == "longest":
            order = np.argsort(-np.frombuffer(self._characters, np.int64)[:count], kind="stable")
        too_much: float = max(_WORK_WORTH_A_NOTICE, _USUAL_WORK_PER_SHINGLE * int(offsets[-1]))
        done = 0
        for waiting, are_references in ((np.arange(count, self.count), True), (order, False)):
            while len(waiting):
                taken = sieve.take(waiting, are_references, _WORK_PER_STEP)
                waiting, done = waiting[taken:], done + taken
                progress(done / self.count)
                if sieve.work > too_much:
                    notify(_slow_notice(done, self.count))
                    too_much = math.inf
        return Verdicts(sieve.kept_for[:count], sieve.similarities[:count])

    def _ids(self) -> Ids:
        with tmpdir_errors():
            self._file.flush()
        if not self._file.tell():
            return np.empty(0, np.uint64)
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ), np.uint64)


def _mapped_zeros(size: int) -> NDArray[np.uint8]:
    return large_array((size,), np.uint8, heap_bytes=0)


def _slow_notice(done: int, count: int) -> str:
    return (
        f"many documents share much of their text and have few rare shingles, so the time grows "
        f"with the square of their number ({done:,} of {count:,} are done); "
        "longer shingles or a higher threshold are quicker"
    )


# `dedup` for a list or column of texts.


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
    """For each text, the position of the one that is kept for it: its own, if it stays.

    A text goes only if its exact similarity to a kept one reaches `threshold`. Texts are folded and
    cut into runs of `shingle` words (3 by default), or of `characters` characters. Those that are
    missing or have no words all stay. One that goes for `against[j]` gets `len(texts) + j`.
    """
    rule = DedupRule.of(threshold, shingle, characters, keep)
    workers = thread_count() if threads is None else checked_integer("threads", threads, 1, 1024)
    with tempfile.TemporaryFile() as file:
        corpus = Corpus(rule, file)

        def add(column: Any) -> int:
            for documents in map_ahead(rule.documents, text_tasks(column), workers):
                corpus.add(documents)
            return corpus.count

        count = add(texts)
        if against is not None:
            add(against)
        return corpus.verdicts(count, _warn, lambda _: None).kept_for


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=4)
