"""Notice weights that a grid rounds down to nothing."""

import numpy as np
from numpy.typing import NDArray

from bmhstream.params import Params, grid_range


class GridLosses:
    def __init__(self, params: Params) -> None:
        self._params = params
        self._smallest = grid_range(params.grid).smallest
        self._lost = 0

    def count(self, weights: NDArray[np.float64]) -> None:
        self._lost += int(np.count_nonzero((weights > 0) & (weights < self._smallest)))

    def message(self) -> str | None:
        if not self._lost:
            return None
        weights = "1 weight is" if self._lost == 1 else f"{self._lost:,} weights are"
        subject = "a total" if self._params.repeats == "sum" else "a weight"
        return (
            f"{weights} below {self._smallest:g}, the smallest of the grid {self._params.grid}; "
            f"{subject} below that counts as zero"
        )
