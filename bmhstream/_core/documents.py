"""Words and shingles in C."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import BYTES, FLOATS, IDS, INTEGERS, Ids, Integers, check_memory, view
from bmhstream._native import ffi, lib
from bmhstream.errors import InputError

IN_CONTEXT: int = lib.BMH_IN_CONTEXT


class Texts(NamedTuple):
    """Text `i` is the bytes of `data` from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Integers
    data: NDArray[np.uint8]


def join_words(texts: Texts, alphabet: NDArray[np.uint32]) -> tuple[Texts, NDArray[np.bool_]]:
    """Each text as its words with a space between them, and whether the alphabet fell short."""
    offsets, data = np.empty_like(texts.offsets), np.empty_like(texts.data)
    unsure = np.empty(len(offsets) - 1, np.bool_)
    letters, words = view("uint32_t[]", alphabet), _c_texts(Texts(offsets, data))
    lib.bmh_join_words(_c_texts(texts), letters, len(alphabet), words, view("bool[]", unsure))
    return Texts(offsets, data[: offsets[-1]]), unsure


def shingle_ids(words: Texts, length: int, characters: bool) -> tuple[Integers, Ids]:
    """The ids of each text's shingles in their order, and the offsets at which the texts start."""
    offsets = np.empty_like(words.offsets)
    ids = np.empty(len(words.data) // (1 if characters else 2) + len(offsets), np.uint64)
    results = view(INTEGERS, offsets), view(IDS, ids)
    check_memory(lib.bmh_shingle_ids(_c_texts(words), length, characters, *results))
    return offsets, ids[: offsets[-1]]


def _c_texts(texts: Texts) -> Any:
    """The arrays must outlive the result."""
    columns = view(INTEGERS, texts.offsets), view(BYTES, texts.data)
    return ffi.new("bmh_texts *", (len(texts.offsets) - 1, *columns))


# The choice of the documents to keep, in C.


_MOST_POSTINGS = 2**32 - 2
_POSTINGS_PER_SLOT = 2
_COUNTERS_PER_DOCUMENT = 32
_FEWEST_COUNTERS = 2**20


def prepare_documents(offsets: Integers, ids: Ids, bands: int, width: int) -> NDArray[np.uint32]:
    """Make each document's ids uniform and ascending, in place. Returns its row of band keys."""
    keys = np.zeros((len(offsets) - 1, bands), np.uint32)
    documents = len(keys), view(INTEGERS, offsets), view(IDS, ids)
    check_memory(lib.bmh_dedup_prepare(*documents, bands, width, view("uint32_t[]", keys)))
    return keys


class GreedyDedup:
    """The arrays are as in csrc/bmh_dedup.h. `mapped_zeros(n)` gives n bytes outside the heap."""

    def __init__(
        self,
        offsets: Integers,
        ids: Ids,
        band_keys: NDArray[np.uint32],
        threshold: float,
        mapped_zeros: Callable[[int], NDArray[np.uint8]],
    ) -> None:
        sizes, (count, bands) = np.diff(offsets), band_keys.shape
        # A prefix is one longer than a document's share that may differ; one more for rounding.
        prefixes, longest = int((1 - threshold) * len(ids)) + 2 * count, int(sizes.max(initial=0))
        if max(prefixes, band_keys.size, longest) > _MOST_POSTINGS:
            raise InputError(f"{count:,} documents of this length are too many for one run")
        counters = min(max(_COUNTERS_PER_DOCUMENT * count, _FEWEST_COUNTERS), len(ids) + 1)
        self.kept_for, self.similarities = np.empty(count, np.int64), np.ones(count)
        self._held: list[Any] = []
        self._c = c = ffi.new("bmh_dedup *")
        c.threshold, c.count, c.bands = threshold, count, bands
        c.offsets, c.ids = self._view(INTEGERS, offsets), self._view(IDS, ids)
        c.band_keys = self._view("uint32_t[]", band_keys)
        c.outlines = self._zeros("bmh_outline", count)
        c.by_band = self._postings(band_keys.size, _heap_zeros)
        c.by_prefix = self._postings(prefixes, mapped_zeros)
        c.frequency_count = min(counters, _MOST_POSTINGS)
        c.frequencies = self._zeros("uint16_t", c.frequency_count)
        c.prefix = self._zeros("uint32_t", longest)
        c.kept_for = self._view(INTEGERS, self.kept_for)
        c.similarities = self._view(FLOATS, self.similarities)

    @property
    def work(self) -> int:
        return int(self._c.work)

    def take(self, documents: Integers, references: bool, work: int) -> int:
        """Decide on the first of these documents, as many as that much work allows."""
        listed = view(INTEGERS, documents), len(documents)
        return int(lib.bmh_dedup_take(self._c, *listed, references, self.work + work))

    def _view(self, kind: Any, array: NDArray[Any]) -> Any:
        self._held.append(view(kind, array))
        return self._held[-1]

    def _zeros(self, kind: str, count: int, zeros: Callable[[int], Any] | None = None) -> Any:
        return self._view(f"{kind}[]", (zeros or _heap_zeros)(count * ffi.sizeof(kind)))

    def _postings(self, count: int, zeros: Callable[[int], Any]) -> tuple[Any, ...]:
        slots = count // _POSTINGS_PER_SLOT + 1
        postings = self._zeros("bmh_posting", count + 1, zeros)
        return self._zeros("bmh_slot", slots, zeros), postings, slots, 0


def _heap_zeros(size: int) -> NDArray[np.uint8]:
    """Starts on a cache line."""
    room = np.zeros(size + 63, np.uint8)
    return room[-room.ctypes.data % 64 :][:size]
