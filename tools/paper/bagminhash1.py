"""BagMinHash 1 in plain Python: the reference that every back end has to equal bit for bit."""

import heapq
from collections.abc import Iterator, Mapping

from tools.paper.process import MaxTree, PoissonProcess, round_down


def bagminhash1(
    bag: Mapping[int, float], size: int, seed: int = 0, grid: str = "float32"
) -> list[float]:
    """The signature of a bag of 64-bit element ids and their weights."""
    tree = MaxTree(size)
    for process in element_processes(bag, size, seed, grid):
        heap = [process]
        while heap and heap[0].point <= tree.h_max:
            step(heap, tree)
    return tree.signature


def element_processes(
    bag: Mapping[int, float], size: int, seed: int, grid: str
) -> Iterator[PoissonProcess]:
    for element, weight in bag.items():
        if discrete_weight := round_down(weight, grid):
            yield PoissonProcess.of_element(element, discrete_weight, size, seed)


def step(heap: list[PoissonProcess], tree: MaxTree) -> None:
    """Split or advance the process with the smallest point, and apply the points that result."""
    process = heapq.heappop(heap)
    if process.splittable():
        successors = process.split()
    else:
        process.next_point()
        successors = [process]
    for successor in successors:
        if successor.point_is_relevant():
            tree.update(successor.component, successor.point)
        if successor.point <= tree.h_max:
            heapq.heappush(heap, successor)
