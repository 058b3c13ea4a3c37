"""The parameters that determine a signature, and their validation."""

import operator
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from bmhstream.errors import IncompatibleError, ParameterError

MAX_SIZE = 65_536
MAX_SEED = 2**64 - 1
MIN_WEIGHT = 2.0**-126
MAX_WEIGHT = (2 - 2.0**-23) * 2.0**127
# A grid with finer steps than this would be lost in float32's own rounding.
MIN_EPSILON = 1e-6

Repeats = Literal["max", "sum"]


class Params(NamedTuple):
    """A sketch's parameters. Use `checked_params`, which validates them and normalizes `grid`."""

    size: int = 256
    seed: int = 0
    repeats: Repeats = "max"
    grid: str = "float32"

    def require_comparable(self, other: "Params") -> None:
        self._require_equal(other, "compare", ("size", "seed", "grid"))

    def require_mergeable(self, other: "Params") -> None:
        self._require_equal(other, "merge", self._fields)

    def _require_equal(self, other: "Params", verb: str, names: tuple[str, ...]) -> None:
        if self == other:
            return
        for name in names:
            ours, theirs = getattr(self, name), getattr(other, name)
            if ours != theirs:
                raise IncompatibleError(f"cannot {verb}: {name} differs ({ours!r} and {theirs!r})")


class ParamsMixin:
    """Exposes the fields of `self._params` as read-only attributes."""

    __slots__ = ()
    _params: Params

    @property
    def size(self) -> int:
        return self._params.size

    @property
    def seed(self) -> int:
        return self._params.seed

    @property
    def repeats(self) -> Repeats:
        return self._params.repeats

    @property
    def grid(self) -> str:
        return self._params.grid


class GridRange(NamedTuple):
    """A weight grid as the C code takes it. An epsilon of 0 stands for float32's own steps."""

    smallest: float
    largest: float
    epsilon: float


@lru_cache(maxsize=256, typed=True)
def checked_params(
    size: int = 256, seed: int = 0, repeats: str = "max", grid: str = "float32"
) -> Params:
    if repeats not in ("max", "sum"):
        raise ParameterError(f"repeats must be 'max' or 'sum', not {repeats!r}")
    smallest, _, epsilon = grid_range(grid)
    return Params(
        checked_integer("size", size, 1, MAX_SIZE),
        checked_integer("seed", seed, 0, MAX_SEED),
        "sum" if repeats == "sum" else "max",
        geometric_grid(smallest, epsilon) if epsilon else grid,
    )


def checked_integer(name: str, value: Any, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    number = operator.index(value)
    if not lowest <= number <= highest:
        raise ParameterError(f"{name} must be from {lowest} to {highest}, not {number}")
    return number


def geometric_grid(smallest: float, epsilon: float) -> str:
    """Name the grid of the weights `smallest * (1 + epsilon) ** k`, for use as `grid=`.

    Weights are rounded down to it, which moves a similarity by at most `epsilon`. A weight below
    `smallest` counts as zero.
    """
    if not MIN_WEIGHT <= smallest <= MAX_WEIGHT:
        raise ParameterError(
            f"a grid's smallest weight must be from {MIN_WEIGHT:.3g} to {MAX_WEIGHT:.3g}, "
            f"not {smallest!r}"
        )
    if not MIN_EPSILON <= epsilon <= 1:
        raise ParameterError(f"a grid's epsilon must be from {MIN_EPSILON} to 1, not {epsilon!r}")
    return f"geometric:{float(smallest)!r}:{float(epsilon)!r}"


def grid_range(grid: str) -> GridRange:
    """Parse and validate the name of a grid."""
    if grid == "float32":
        return GridRange(MIN_WEIGHT, MAX_WEIGHT, 0.0)
    if grid == "binary":
        return GridRange(1.0, 1.0, 0.0)
    kind, *numbers = str(grid).split(":")
    try:
        smallest, epsilon = map(float, numbers if kind == "geometric" else ())
    except ValueError:
        raise ParameterError(
            f"grid must be 'float32', 'binary' or 'geometric:SMALLEST:EPSILON', not {grid!r}"
        ) from None
    geometric_grid(smallest, epsilon)  # validates the numbers
    return GridRange(smallest, MAX_WEIGHT, epsilon)
