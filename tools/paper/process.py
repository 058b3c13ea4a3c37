"""The paper's `PoissonProcess` and max-tree, with the random draws of format 1.

Written to be read beside the paper and docs/formats.md. It shares no code with the C core.
"""

import math
import struct
from dataclasses import dataclass, field, replace

MASK = 2**64 - 1
GOLDEN = 0x9E3779B97F4A7C15
MARK_MULTIPLIER = 0xD1342543DE82EF95
OCTAVES = 256
BLOCKS = 64
OCTAVES_PER_BLOCK = OCTAVES // BLOCKS
LARGEST_WEIGHT = (2 - 2.0**-23) * 2.0**127


def mix(word: int) -> int:
    word &= MASK
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def uniform(draw: int) -> float:
    return ((draw >> 12) + 0.5) * 2.0**-52


def exponential(draw: int) -> float:
    """-ln(uniform), from + - * / alone, because libm differs between platforms."""
    fraction, halvings = uniform(draw), 0
    while fraction < math.sqrt(0.5):
        fraction, halvings = fraction * 2, halvings + 1
    z = (1 - fraction) / (1 + fraction)
    series = 0.0
    for odd in (13, 11, 9, 7, 5, 3, 1):
        series = series * (z * z) + 2 / odd
    return halvings * 0.6931471805599453 + z * series


def octave_start(octave: int) -> float:
    return 2.0 ** (octave - 127) if octave else 0.0


def round_down(weight: float, grid: str = "float32") -> float:
    """The paper's discrete weight: the largest value of the grid that is at most `weight`."""
    if grid == "binary":
        return float(weight >= 1)
    if grid != "float32":
        weight = _round_down_geometric(weight, *map(float, grid.split(":")[1:]))
    (bits,) = struct.unpack("<Q", struct.pack("<d", weight))
    (rounded,) = struct.unpack("<d", struct.pack("<Q", bits >> 29 << 29))
    return rounded if rounded >= 2.0**-126 else 0.0


def _round_down_geometric(weight: float, smallest: float, epsilon: float) -> float:
    factors = [1 + epsilon]
    while smallest * factors[-1] <= LARGEST_WEIGHT:
        factors.append(factors[-1] * factors[-1])
    value = smallest if smallest <= weight else 0.0
    for factor in reversed(factors):
        if value * factor <= weight:
            value *= factor
    return value


@dataclass(order=True)
class PoissonProcess:
    """One element's process over the weights of the octaves from `low` up to `high`.

    The element's whole process splits into 64 blocks, and a block into its 4 octaves. Inside an
    octave float32 is evenly spaced, so one draw stands for all further splits: it gives the point
    a `place`, the weight at which its elementary process starts.
    """

    point: float
    key: int = field(compare=False)
    weight: float = field(compare=False)
    size: int = field(compare=False)
    low: int = field(default=0, compare=False)
    high: int = field(default=OCTAVES, compare=False)
    component: int = field(default=0, compare=False)
    place: float = field(default=math.inf, compare=False)
    draws: int = field(default=0, compare=False)

    @classmethod
    def of_element(cls, element: int, weight: float, size: int, seed: int) -> "PoissonProcess":
        return cls(0.0, mix(element * GOLDEN + mix(seed + GOLDEN)), weight, size)

    @property
    def rate(self) -> float:
        return octave_start(self.high) - octave_start(self.low)

    def splittable(self) -> bool:
        return self.high - self.low > 1

    def partially_relevant(self) -> bool:
        return octave_start(self.low) < self.weight

    def point_is_relevant(self) -> bool:
        return self.place < self.weight

    def split(self) -> list["PoissonProcess"]:
        """The partially relevant parts, each at its first point after this process's own.

        A Poisson process has no memory, so from its current point on the parts are fresh and
        independent processes.
        """
        width = OCTAVES_PER_BLOCK if self.high - self.low == OCTAVES else 1
        lows = range(self.low, self.high, width)
        parts = [replace(self, low=low, high=low + width, draws=0) for low in lows]
        parts = [part for part in parts if part.partially_relevant()]
        for part in parts:
            part.next_point()
        return parts

    def next_point(self) -> None:
        if self.splittable():
            draw = self._first_point_of_block()
            share = uniform(draw)
        else:
            draw = self._draw(self.low)
            self.point += exponential(draw) * (1 / self.rate)
            share = (draw * MARK_MULTIPLIER & 0xFFFFFFFF) * 2.0**-32
        self.place = octave_start(self.low) + share * self.rate
        self.component = ((draw * MARK_MULTIPLIER & MASK) >> 32) * self.size >> 32

    def _first_point_of_block(self) -> int:
        """Set the point, and return the draw that places it.

        Of the blocks' 64 Exponential(1) variables the smallest is Exponential(64), it belongs to
        any of them alike, and each of the others exceeds it by a fresh Exponential(1).
        """
        block = self.low // OCTAVES_PER_BLOCK
        lead = exponential(self.key) / BLOCKS
        excess = exponential(self._draw(OCTAVES + block))
        self.point = (lead if block == self.key % BLOCKS else lead + excess) * (1 / self.rate)
        return self._draw(OCTAVES + block)

    def _draw(self, stream: int) -> int:
        self.draws += 1
        return mix(self.key + GOLDEN * (512 * (self.draws - 1) + stream))


class MaxTree:
    """The signature with a binary tree of maxima over it; the root is h_max."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.nodes = [math.inf] * (2 * size - 1)

    @property
    def h_max(self) -> float:
        return self.nodes[-1]

    @property
    def signature(self) -> list[float]:
        return self.nodes[: self.size]

    def update(self, index: int, value: float) -> None:
        while value < self.nodes[index]:
            self.nodes[index] = value
            parent = self.size + index // 2
            if parent >= len(self.nodes):
                break
            value, index = max(self.nodes[index], self.nodes[index ^ 1]), parent
