"""Wrappers of the C code for documents: tokenizing (csrc/bmh_words.h) and dedup (bmh_dedup.h)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core.library import (
    BYTES,
    COUNTS,
    FLOATS,
    IDS,
    INTEGERS,
    Ids,
    Integers,
    check_memory,
    view,
)
from bmhstream._native import ffi, lib
from bmhstream.errors import InputError

# Flags a code point in an alphabet that cannot be normalized without its neighbors.
IN_CONTEXT: int = lib.BMH_IN_CONTEXT

_MAX_POSTINGS = 2**32 - 2
_POSTINGS_PER_SLOT = 2
# The size of the table that counts how often each shingle occurs.
_COUNTERS_PER_DOCUMENT = 32
_MIN_COUNTERS = 2**20

# Given a number of bytes, returns that many zeros.
Allocate = Callable[[int], NDArray[np.uint8]]


class Texts(NamedTuple):
    """UTF-8 texts in columns: text `i` is `data[offsets[i] : offsets[i + 1]]`."""

    offsets: Integers
    data: NDArray[np.uint8]


def join_words(texts: Texts, alphabet: NDArray[np.uint32]) -> tuple[Texts, NDArray[np.bool_]]:
    """Rewrite each text as its words, with one space between them.

    `alphabet` maps each code point to its replacement in a word, or to 0 for a separator. The flags
    that are returned mark the texts for which that mapping was not enough.
    """
    offsets, data = np.empty_like(texts.offsets), np.empty_like(texts.data)
    unsure = np.empty(len(offsets) - 1, np.bool_)
    letters, words = view(COUNTS, alphabet), _c_texts(Texts(offsets, data))
    lib.bmh_join_words(_c_texts(texts), letters, len(alphabet), words, view("bool[]", unsure))
    return Texts(offsets, data[: offsets[-1]]), unsure


def shingle_ids(words: Texts, length: int, characters: bool) -> tuple[Integers, Ids]:
    """Hash each run of `length` words or characters. Return the texts' offsets, and the ids."""
    offsets = np.empty_like(words.offsets)
    ids = np.empty(len(words.data) // (1 if characters else 2) + len(offsets), np.uint64)
    results = view(INTEGERS, offsets), view(IDS, ids)
    check_memory(lib.bmh_shingle_ids(_c_texts(words), length, characters, *results))
    return offsets, ids[: offsets[-1]]


def _c_texts(texts: Texts) -> Any:
    """Return a `bmh_texts` that points into the arrays, which must outlive it."""
    columns = view(INTEGERS, texts.offsets), view(BYTES, texts.data)
    return ffi.new("bmh_texts *", (len(texts.offsets) - 1, *columns))


def prepare_documents(offsets: Integers, ids: Ids, bands: int, width: int) -> NDArray[np.uint32]:
    """Rehash and sort each document's ids in place, and return each document's LSH band keys."""
    keys = np.zeros((len(offsets) - 1, bands), np.uint32)
    documents = len(keys), view(INTEGERS, offsets), view(IDS, ids)
    check_memory(lib.bmh_dedup_prepare(*documents, bands, width, view(COUNTS, keys)))
    return keys


class GreedyDedup:
    """Takes documents in turn, and keeps each unless it is similar to one that was kept before.

    The arrays come from `prepare_documents`. `mapped_zeros` allocates the prefix index, which can
    be too large for the heap. The results are in `kept_for` and `similarities`.
    """

    def __init__(
        self,
        offsets: Integers,
        ids: Ids,
        band_keys: NDArray[np.uint32],
        threshold: float,
        mapped_zeros: Allocate,
    ) -> None:
        sizes, (count, bands) = np.diff(offsets), band_keys.shape
        # A document's prefix has the shingles that may differ, one more, and one for rounding.
        prefixes, longest = int((1 - threshold) * len(ids)) + 2 * count, int(sizes.max(initial=0))
        if max(prefixes, band_keys.size, longest) > _MAX_POSTINGS:
            raise InputError(f"{count:,} documents of this length are too many for one run")
        counters = min(max(_COUNTERS_PER_DOCUMENT * count, _MIN_COUNTERS), len(ids) + 1)
        self.kept_for, self.similarities = np.empty(count, np.int64), np.ones(count)
        self._views: list[Any] = []  # keeps alive the arrays that the struct points into
        self._c = c = ffi.new("bmh_dedup *")
        c.threshold, c.count, c.bands = threshold, count, bands
        c.offsets, c.ids = self._view(INTEGERS, offsets), self._view(IDS, ids)
        c.band_keys = self._view(COUNTS, band_keys)
        c.outlines = self._zeros("bmh_outline", count, _heap_zeros)
        c.by_band = self._postings(band_keys.size, _heap_zeros)
        c.by_prefix = self._postings(prefixes, mapped_zeros)
        c.frequency_count = min(counters, _MAX_POSTINGS)
        c.frequencies = self._zeros("uint16_t", c.frequency_count, _heap_zeros)
        c.prefix = self._zeros("uint32_t", longest, _heap_zeros)
        c.kept_for = self._view(INTEGERS, self.kept_for)
        c.similarities = self._view(FLOATS, self.similarities)

    @property
    def work(self) -> int:
        """The work done so far, in units of roughly a nanosecond."""
        return int(self._c.work)

    def take(self, documents: Integers, references: bool, work: int) -> int:
        """Decide on the documents in order until `work` is spent, and return how many were taken.

        If they are `references`, all of them are kept.
        """
        listed = view(INTEGERS, documents), len(documents)
        return int(lib.bmh_dedup_take(self._c, *listed, references, self.work + work))

    def _view(self, kind: Any, array: NDArray[Any]) -> Any:
        self._views.append(view(kind, array))
        return self._views[-1]

    def _zeros(self, kind: str, count: int, allocate: Allocate) -> Any:
        return self._view(f"{kind}[]", allocate(count * ffi.sizeof(kind)))

    def _postings(self, count: int, allocate: Allocate) -> tuple[Any, ...]:
        """Return the fields of an empty `bmh_postings` with room for `count` postings."""
        slots = count // _POSTINGS_PER_SLOT + 1
        postings = self._zeros("bmh_posting", count + 1, allocate)
        return self._zeros("bmh_slot", slots, allocate), postings, slots, 0


def _heap_zeros(size: int) -> NDArray[np.uint8]:
    """Return zeros that start on a cache line."""
    room = np.zeros(size + 63, np.uint8)
    return room[-room.ctypes.data % 64 :][:size]
