"""The paper's first two algorithms, which visit every step of the grid and so need a small one.

A grid is the ascending weights `0 = v_0 < v_1 < ... < v_L`. The two give signatures of the same
distribution as BagMinHash, but from other random numbers, so the values differ.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from random import Random

from tools.paper.process import MaxTree


def straightforward(bag: Mapping[int, float], size: int, grid: Sequence[float]) -> list[float]:
    """Algorithm 1: every elementary process offers a point to every component."""
    signature = [math.inf] * size
    for random, rate in _relevant_processes(bag, grid):
        for i in range(size):
            signature[i] = min(signature[i], random.expovariate(rate / size))
    return signature


def ascending(bag: Mapping[int, float], size: int, grid: Sequence[float]) -> list[float]:
    """Algorithm 3: a process gives its points in ascending order, and stops beyond `h_max`."""
    tree = MaxTree(size)
    for random, rate in _relevant_processes(bag, grid):
        point = random.expovariate(rate)
        while point <= tree.h_max:
            tree.update(random.randrange(size), point)
            point += random.expovariate(rate)
    return tree.signature


def _relevant_processes(
    bag: Mapping[int, float], grid: Sequence[float]
) -> Iterator[tuple[Random, float]]:
    """The generator and the rate of each pair (element, l) with `v_l` at most the weight."""
    if len(grid) < 2 or grid[0] != 0 or any(low >= high for low, high in pairwise(grid)):
        raise ValueError(f"a grid must ascend from 0, not be {list(grid)}")
    for element, weight in bag.items():
        for level, (low, high) in enumerate(pairwise(grid), start=1):
            if high <= weight:
                yield Random(f"{element} {level}"), high - low
