"""The paper's nine test cases: pairs of bags, given as each element's weight in both."""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    title: str
    weights: np.ndarray  # float64[2, n]: a row for each bag

    @property
    def n(self) -> int:
        return self.weights.shape[1]

    @property
    def jaccard(self) -> float:
        return float(self.weights.min(axis=0).sum() / self.weights.max(axis=0).sum())

    @property
    def is_binary(self) -> bool:
        return bool(np.isin(self.weights, (0, 1)).all())


def case_of(counts: dict[tuple[float, float], int]) -> Case:
    """The case with `counts[a, b]` elements that weigh `a` in one bag and `b` in the other."""
    title = " ".join(
        f"({a:g},{b:g})" + (f"^{count}" if count > 1 else "") for (a, b), count in counts.items()
    )
    pairs = np.repeat(np.array(list(counts), dtype=np.float64), list(counts.values()), axis=0)
    return Case(title, pairs.T.copy())


# Numbered in the order of the paper's table.
CASES = {
    1: case_of({(1, 10): 1}),
    2: case_of({(9, 10): 1}),
    3: case_of({(3, 20): 1, (30, 7): 1}),
    4: case_of({(0, 2): 1, (3, 4): 1, (6, 3): 1, (2, 4): 1}),
    5: case_of({(4, 2): 15, (1, 4): 10, (12, 0): 5}),
    6: Case("(1.001^u,1.002^u), u = 0..1000", np.array([[1.001], [1.002]]) ** np.arange(1001)),
    7: case_of({(0, 1): 1, (1, 0): 1, (1, 1): 1}),
    8: case_of({(0, 1): 30, (1, 0): 10, (1, 1): 160}),
    9: case_of({(0, 1): 300, (1, 0): 500, (1, 1): 1200}),
}
SIZES = (4, 16, 64, 256, 1024, 4096)
