"""A pandas Series is read as a column, without its labels. This warns where they seem to matter."""

import sys
import warnings
from contextlib import suppress
from typing import Any

from bmhstream.errors import InputWarning

# The names that `value_counts` and `groupby` give to what they count.
_COUNTS = ("count", "proportion")
_TOTALS = {"size", "sum", "total", "counts", "weight", "weights", "n", "freq", "frequency"}
_TOTALS |= {"amount", "price", "qty", "quantity"}


def warn_if_misread(elements: Any, weights: Any) -> None:
    if weights is None and _is_series(elements) and _holds_totals(elements):
        _warn(
            "this Series seems to hold counts or totals under its labels, but its values are taken "
            "as the elements. To weigh the labels, pass series.index, series or series.to_dict(); "
            "if the values are the elements, pass series.to_numpy()"
        )
    elif _is_series(weights) and _is_in_another_order(weights.index, elements):
        _warn(
            "the weights are taken by position, but their labels are in another order than the "
            "elements. To go by the labels, reindex the weights; otherwise pass weights.to_numpy()"
        )


def _is_series(values: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series)


def _holds_totals(series: Any) -> bool:
    if series.dtype.kind not in "iuf":
        return False
    if series.name in _COUNTS:
        return True
    # A column of a frame has a name, and `groupby(...).size()` has one only on its labels.
    is_grouped = None not in series.index.names and series.index.is_unique
    return is_grouped and (series.name is None or str(series.name).lower() in _TOTALS)


def _is_in_another_order(labels: Any, elements: Any) -> bool:
    """Whether the labels are those of the elements, or the elements themselves, but shuffled."""
    if _is_series(elements):
        elements = elements.index
    elif type(labels).__name__ == "RangeIndex" or not hasattr(elements, "__len__"):
        return False
    with suppress(TypeError, ValueError):
        others = sys.modules["pandas"].Index(elements)
        if len(labels) == len(others) and not labels.equals(others) and labels.is_unique:
            return bool(others.is_unique and others.isin(labels).all())
    return False


def _warn(message: str) -> None:
    """Blames the line that called us, however deep in the package this is."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bmhstream."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)
