"""Many byte strings in one, so that there is no Python object for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmhstream._core import Integers
from bmhstream._core.tables import gather, lengths_of
from bmhstream.bag_algebra import offsets_of


@dataclass(frozen=True, eq=False)
class PackedBytes:
    """String `i` is `data[offsets[i] : offsets[i + 1]]`, and there is no more data."""

    data: bytes
    offsets: Integers

    @classmethod
    def of(cls, strings: Sequence[bytes]) -> "PackedBytes":
        return cls(b"".join(strings), offsets_of(lengths_of(strings)))

    @classmethod
    def joined(cls, *parts: "PackedBytes") -> "PackedBytes":
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(b"".join([part.data for part in parts]), offsets_of(lengths))

    @classmethod
    def even(cls, data: bytes, count: int) -> "PackedBytes":
        return cls(data, np.arange(count + 1) * (len(data) // max(count, 1)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PackedBytes):
            return NotImplemented
        return self.data == other.data and np.array_equal(self.offsets, other.offsets)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "PackedBytes":
        if isinstance(rows, slice):
            first, stop, _ = rows.indices(len(self))
            ends = self.offsets[first : stop + 1]
            return PackedBytes(self.data[ends[0] : ends[-1]], ends - ends[0])
        starts, lengths = self.offsets[:-1][rows], self.lengths[rows]
        return PackedBytes(gather(self.data, starts, lengths).tobytes(), offsets_of(lengths))

    @property
    def lengths(self) -> Integers:
        return self.offsets[1:] - self.offsets[:-1]

    def strings(self) -> list[bytes]:
        return [self.data[start:stop] for start, stop in pairwise(self.offsets.tolist())]
