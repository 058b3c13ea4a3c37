"""BagMinHash 2 in plain Python: the same points as BagMinHash 1, found in a cheaper order."""

import heapq
from collections.abc import Mapping

from tools.paper.bagminhash1 import element_processes, step
from tools.paper.process import MaxTree, PoissonProcess


def bagminhash2(
    bag: Mapping[int, float], size: int, seed: int = 0, grid: str = "float32"
) -> list[float]:
    tree = MaxTree(size)
    # First only each element's smallest relevant point, which brings h_max down cheaply.
    buffer: list[PoissonProcess] = []
    for process in element_processes(bag, size, seed, grid):
        heap = [process]
        while heap and heap[0].point <= tree.h_max and not heap[0].point_is_relevant():
            step(heap, tree)
        buffer += [waiting for waiting in heap if waiting.point <= tree.h_max]
    # Then all that is left, in ascending order across the elements.
    heapq.heapify(buffer)
    while buffer and buffer[0].point <= tree.h_max:
        step(buffer, tree)
    return tree.signature
