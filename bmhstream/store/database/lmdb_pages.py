"""Reads the header of an LMDB 0.9 data file and verifies its pages, without using LMDB.

Our checksums cover keys and values, but not the B-trees that lead to them. LMDB trusts those trees.
It follows a damaged one into a crash, or to an old copy of a page whose checksums are all in order.
`lmdb.verify` is too slow to run at every opening, and cannot skip the leaves of a large store.

The file begins with two meta pages, which describe the two latest commits. Each commit has a tree
of free pages, and a main tree that lists the tables' trees.
"""

import os
import struct
import sys
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream.bags import ranges
from bmhstream.store.database.store_errors import DamageError, ForeignFileError

PAGE_HEADER_BYTES = 16
META_PAGES = 2
NO_PAGE = 2**64 - 1
TREE = struct.Struct("=IHHQQQQQ")
BRANCH, LEAF, OVERFLOW = 1, 2, 4  # page flags
ON_OVERFLOW_PAGES, IS_TREE = 1, 2  # node flags
MAX_DEPTH = 32

_MAGIC = struct.pack("=I", 0xBEEFC0DE)
_META_START = struct.Struct("=Q2xH4x4sI16x")
_META_END = struct.Struct("=QQ")
_META_BYTES = _META_START.size + 2 * TREE.size + _META_END.size
_META_FLAG = 8
_PAGE_SIZES = [2**power for power in range(12, 16)]

_FREE_TREE_FLAGS = 0x8  # integer keys
_ENVIRONMENT_FLAGS = 0x4000  # how the file was first opened; LMDB keeps it in the same field
_NODE_HEADER_BYTES = 8
_MAX_KEY_BYTES = 511
_PAGES_AT_ONCE = 256
_BRANCH_SPEEDUP = 32  # how much faster it is to read only the branches of a tree
_LOW, _HIGH = (0, 1) if sys.byteorder == "little" else (1, 0)


class Tree(NamedTuple):
    """The description of one B-tree: LMDB's `MDB_db`."""

    page_bytes: int  # set in the tree of free pages only
    flags: int
    depth: int
    branch_pages: int
    leaf_pages: int
    overflow_pages: int
    entries: int
    root: int

    @classmethod
    def decode(cls, value: bytes) -> "Tree":
        require_sound_pages(len(value) == TREE.size)
        return cls(*TREE.unpack(value))

    @property
    def pages(self) -> int:
        return self.branch_pages + self.leaf_pages + self.overflow_pages


class MetaPage(NamedTuple):
    """The contents of one meta page, which describes one commit."""

    free: Tree
    main: Tree
    last_page: int
    number: int


class Header(NamedTuple):
    newest: MetaPage
    previous: MetaPage
    file_bytes: int

    @property
    def page_bytes(self) -> int:
        return self.newest.free.page_bytes

    def truncation_error(self) -> DamageError:
        expected = (self.newest.last_page + 1) * self.page_bytes
        return DamageError(
            f"its data file is truncated: it has {self.file_bytes:,} of {expected:,} bytes"
        )


def read_header(descriptor: int, names: tuple[bytes, ...]) -> Header:
    """Read and check a file's header. The file must have a table with one of the `names`."""
    while True:
        pages = _meta_pages(descriptor)
        try:
            header = _parse_header(pages, os.fstat(descriptor).st_size)
            _require_ours(descriptor, header, names)
            return header
        except DamageError:
            if _meta_pages(descriptor) == pages:  # otherwise a writer changed them, so retry
                raise


def is_intact(descriptor: int, header: Header) -> bool:
    """Return whether the pages of the header's newest commit are still unchanged.

    LMDB reuses them only after two more commits, and the second overwrites this commit's meta page.
    """
    commit = header.newest
    page = os.pread(descriptor, _META_BYTES, commit.number % META_PAGES * header.page_bytes)
    if len(page) < _META_BYTES:
        raise header._replace(file_bytes=os.fstat(descriptor).st_size).truncation_error()
    return _parse_meta_page(page) == commit


def _require_ours(descriptor: int, header: Header, names: tuple[bytes, ...]) -> None:
    """Refuse a file that LMDB should not even map: cut short, or with none of our table names."""
    file_pages = header.file_bytes // header.page_bytes
    root = header.newest.main.root
    # Free pages at the end of a healthy file may never have been written.
    if header.newest.last_page > 2 * file_pages + 2**17 or file_pages <= root < NO_PAGE:
        raise header.truncation_error()
    page = b""
    if root != NO_PAGE:
        page = os.pread(descriptor, header.page_bytes, root * header.page_bytes)
    if not any(name in page for name in names):
        raise ForeignFileError("it is another program's LMDB database, or badly damaged")


def _meta_pages(descriptor: int) -> tuple[bytes, bytes]:
    first = os.pread(descriptor, _META_BYTES, 0)
    page_bytes = _parse_meta_page(first).free.page_bytes if len(first) == _META_BYTES else 0
    return first, os.pread(descriptor, _META_BYTES, page_bytes)


def _parse_header(pages: tuple[bytes, bytes], file_bytes: int) -> Header:
    if not file_bytes:
        raise DamageError("its data file is empty")
    if pages[0][24:28] == _MAGIC:
        raise ForeignFileError("it is another program's LMDB 1.0 database")
    if file_bytes < META_PAGES * _PAGE_SIZES[0]:
        raise DamageError(f"its data file is truncated to {file_bytes:,} bytes")
    for number, page in enumerate(pages):
        if len(page) < _META_BYTES or (
            _META_START.unpack_from(page) != (number, _META_FLAG, _MAGIC, 1)
        ):
            raise DamageError("its data file does not begin with LMDB's header")
    even, odd = map(_parse_meta_page, pages)
    if even.free.page_bytes not in _PAGE_SIZES or odd.free.page_bytes != even.free.page_bytes:
        raise DamageError("its data file's header has a wrong page size")
    if odd.number and (even.number % 2 or abs(even.number - odd.number) != 1):
        raise DamageError("its data file's header has wrong commit numbers")
    previous, newest = (even, odd) if even.number < odd.number else (odd, even)
    return Header(newest, previous, file_bytes)


def _parse_meta_page(page: bytes) -> MetaPage:
    free = Tree(*TREE.unpack_from(page, _META_START.size))
    main = Tree(*TREE.unpack_from(page, _META_START.size + TREE.size))
    return MetaPage(free, main, *_META_END.unpack_from(page, _META_BYTES - _META_END.size))


# Verifying the pages


class Nodes(NamedTuple):
    """The nodes of some pages, in columns."""

    data: NDArray[np.uint8]
    key_starts: Integers
    key_sizes: Integers
    flags: Integers
    sizes: Integers  # of a leaf's values; in a branch, the low half of the child's page number


def verify_pages(descriptor: int, header: Header, budget: float) -> None:
    """Check that used and free pages add up, and check the tables' trees.

    If the tables have more than `budget` pages in all, only their branch pages are read, which
    still shows that no page is used twice or after it was freed. If they have far more, their trees
    are not read at all. The caller must hold a read transaction.
    """
    commit = header.newest
    walk = _Walk(descriptor, header, commit.last_page)
    _require(commit.free.flags & ~_ENVIRONMENT_FLAGS == _FREE_TREE_FLAGS and not commit.main.flags)
    free_lists = dict(walk.items(commit.free))
    free = np.concatenate([np.empty(0, np.int64), *map(_listed_pages, free_lists.values())])
    walk.claim(free, written=False)
    file_pages = header.file_bytes // header.page_bytes
    if np.count_nonzero(free >= file_pages) < commit.last_page + 1 - file_pages:
        raise header.truncation_error()
    _require(_last_commit(free_lists) in (0, commit.number))
    _require_no_later_commit(descriptor, header)

    trees = [Tree.decode(value) for _, value in walk.items(commit.main, IS_TREE)]
    pages = sum(tree.pages for tree in trees)
    used = META_PAGES + commit.free.pages + commit.main.pages + pages
    _require(used + len(free) == commit.last_page + 1)
    for tree in trees:
        _require(not tree.flags)
        if pages <= budget:
            for _ in walk.leaves(tree):
                pass
        elif pages <= budget * _BRANCH_SPEEDUP:
            walk.claim(walk.leaf_pages(tree))


def _require_no_later_commit(descriptor: int, header: Header) -> None:
    """Detect a damaged commit number, which would make LMDB silently go back one commit."""
    previous = header.previous
    free_lists = {}
    with suppress(DamageError):  # nothing else is needed from the previous commit
        last_page = min(previous.last_page, header.file_bytes // header.page_bytes)
        free_lists = dict(_Walk(descriptor, header, last_page).items(previous.free))
    _require(_last_commit(free_lists) <= previous.number)


def _last_commit(free_lists: Collection[bytes]) -> int:
    """Return the latest commit that freed pages. Each but the first lists them under its number."""
    return max((int.from_bytes(key, sys.byteorder) for key in free_lists), default=0)


def _listed_pages(value: bytes) -> Integers:
    """Decode a free list, which is a count followed by page numbers."""
    numbers = np.frombuffer(value, np.int64, len(value) // 8)
    _require(len(numbers) and 0 <= numbers[0] < len(numbers))
    return numbers[1 : numbers[0] + 1]


def require_sound_pages(condition: object) -> None:
    if not condition:
        raise DamageError("the structure of its LMDB pages is broken")


def _require(condition: Any) -> None:
    """Like `require_sound_pages`, but also for an array of conditions."""
    require_sound_pages(condition.all() if isinstance(condition, np.ndarray) else condition)


class _Walk:
    """Walks the trees of one commit a level at a time, checking many pages at once in numpy."""

    def __init__(self, descriptor: int, header: Header, last_page: int) -> None:
        self._descriptor = descriptor
        self._header = header
        self._page_bytes = header.page_bytes
        self._claimed = np.zeros(last_page + 1, bool)

    def claim(self, pages: Integers, written: bool = True) -> None:
        """Record a use of these pages, none of which may have been claimed before."""
        pages = np.sort(pages)
        if not len(pages):
            return
        _require(pages[0] >= META_PAGES and pages[-1] < len(self._claimed))
        if written and pages[-1] >= self._header.file_bytes // self._page_bytes:
            raise self._header.truncation_error()
        _require(not self._claimed[pages].any() and (pages[1:] != pages[:-1]).all())
        self._claimed[pages] = True

    def items(self, tree: Tree, flag: int = ON_OVERFLOW_PAGES) -> Iterator[tuple[bytes, bytes]]:
        """Check a tree, and yield its keys and values."""
        for data, *columns in self.leaves(tree, flag):
            for start, key_size, flags, size in np.transpose(columns).tolist():
                stop = start + key_size
                value = data[stop : stop + size].tobytes()
                if flags == ON_OVERFLOW_PAGES:
                    page = int(data[stop : stop + 8].view(np.int64)[0])
                    offset = page * self._page_bytes + PAGE_HEADER_BYTES
                    value = os.pread(self._descriptor, size, offset)
                yield data[start:stop].tobytes(), value

    def leaf_pages(self, tree: Tree) -> Integers:
        """Check a tree's branch pages, and return the numbers of its leaf pages."""
        _require(tree.depth <= MAX_DEPTH and (tree.root == NO_PAGE) == (tree.depth == 0))
        _require(tree.root < len(self._claimed) or not tree.depth)
        level = np.array([tree.root] if tree.depth else [], np.int64)
        branch_pages = 0
        for _ in range(tree.depth - 1):
            branch_pages += len(level)
            branches = self._level(level, BRANCH)
            level = np.concatenate([nodes.sizes | nodes.flags << 32 for nodes in branches])
        _require((branch_pages, len(level)) == (tree.branch_pages, tree.leaf_pages))
        return level

    def leaves(self, tree: Tree, flag: int = ON_OVERFLOW_PAGES) -> Iterator[Nodes]:
        """Check a whole tree, and yield its leaves' nodes. `flag` is the one node flag allowed."""
        overflow_pages = entries = 0
        for nodes in self._level(self.leaf_pages(tree), LEAF):
            _require((nodes.flags == flag) if flag == IS_TREE else (nodes.flags <= flag))
            overflow_pages += self._claim_overflow(nodes)
            entries += len(nodes.sizes)
            yield nodes
        _require((overflow_pages, entries) == (tree.overflow_pages, tree.entries))

    def _level(self, pages: Integers, kind: int) -> Iterator[Nodes]:
        self.claim(pages)
        pages = np.sort(pages)
        for first in range(0, len(pages), _PAGES_AT_ONCE):
            yield self._nodes(pages[first : first + _PAGES_AT_ONCE], kind)

    def _nodes(self, pages: Integers, kind: int) -> Nodes:
        data = self._read(pages)
        words = data.view(np.uint16)
        page_starts = np.arange(len(pages)) * self._page_bytes
        flags, lower, upper = words.reshape(len(pages), -1)[:, 5:8].T.astype(np.int64)
        _require(data.view(np.int64)[page_starts // 8] == pages)
        _require((flags == kind) & (lower > PAGE_HEADER_BYTES) & (lower <= upper))
        _require((upper <= self._page_bytes) & (lower % 2 == 0))

        counts = (lower - PAGE_HEADER_BYTES) // 2
        bases = np.repeat(page_starts, counts)
        starts = words[ranges((page_starts + PAGE_HEADER_BYTES) // 2, counts)].astype(np.int64)
        _require(starts <= self._page_bytes - _NODE_HEADER_BYTES)
        starts += bases
        fields = words[starts // 2 + np.arange(4)[:, None]].astype(np.int64)
        sizes, flags, key_sizes = fields[_LOW] | fields[_HIGH] << 16, fields[2], fields[3]
        _require(key_sizes <= _MAX_KEY_BYTES)

        # The nodes of a page fill it from `upper` to its end, with no gap and no overlap.
        inline = np.where(flags == ON_OVERFLOW_PAGES, 8, sizes) if kind == LEAF else 0
        stops = starts + ((_NODE_HEADER_BYTES + key_sizes + inline + 1) & ~1)
        _require(stops <= bases + self._page_bytes)
        before = np.concatenate([stops, page_starts + upper])
        after = np.concatenate([starts, page_starts + self._page_bytes])
        _require(np.sort(before) == np.sort(after))
        return Nodes(data, starts + _NODE_HEADER_BYTES, key_sizes, flags, sizes)

    def _claim_overflow(self, nodes: Nodes) -> int:
        """Check and claim the overflow pages of the nodes' long values, and return their number."""
        chosen = nodes.flags == ON_OVERFLOW_PAGES
        if not chosen.any():
            return 0
        places = (nodes.key_starts + nodes.key_sizes)[chosen]
        firsts = nodes.data[places[:, None] + np.arange(8)].view(np.int64)[:, 0]
        self.claim(firsts)
        offsets = (firsts * self._page_bytes).tolist()
        headers = b"".join([os.pread(self._descriptor, PAGE_HEADER_BYTES, at) for at in offsets])
        found = np.frombuffer(headers, "i8,u2,u2,u4")
        counts = found["f3"].astype(np.int64)
        _require((found["f0"] == firsts) & (found["f2"] == OVERFLOW))
        _require(nodes.sizes[chosen] + PAGE_HEADER_BYTES <= counts * self._page_bytes)
        _require(counts.sum() < len(self._claimed))
        self.claim(ranges(firsts + 1, counts - 1))
        return int(counts.sum())

    def _read(self, pages: Integers) -> NDArray[np.uint8]:
        """Read pages in ascending order, with one system call for each run of adjacent ones."""
        size = self._page_bytes
        data = np.empty(len(pages) * size, np.uint8)
        breaks = (np.flatnonzero(np.diff(pages) != 1) + 1).tolist()
        for first, stop in pairwise([0, *breaks, len(pages)]):
            part = data[first * size : stop * size].data
            if os.preadv(self._descriptor, [part], int(pages[first]) * size) < len(part):
                raise self._header.truncation_error()
        return data
