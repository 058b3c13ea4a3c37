"""The heat map of `compare --plot`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bmhstream._core import Floats
from bmhstream.cli.output import for_terminal, notice
from bmhstream.errors import MissingExtraError

try:
    from matplotlib import rc_context
    from matplotlib.figure import Figure
except ImportError:
    raise MissingExtraError.naming("matplotlib", "plot") from None

_MAX_LABEL_LENGTH = 40
_MAX_KEYS_WITH_NUMBERS = 20
_MAX_SIDE_INCHES = 24


def save_heat_map(path: Path, keys: Sequence[str], jaccard: list[list[float]]) -> None:
    # A key is text, whatever the user's own matplotlib settings say about `$` and TeX.
    plain_text = rc_context(
        {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
    )
    with plain_text, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _heat_map(keys, np.array(jaccard)).savefig(path, dpi=120, bbox_inches="tight")
    # matplotlib has no class of its own for this warning.
    if any("missing from" in str(warning.message) for warning in caught):
        notice("The font lacks some characters of the keys; set font.family in your matplotlibrc.")


def _heat_map(keys: Sequence[str], jaccard: Floats) -> Figure:
    count = len(keys)
    numbered = count <= _MAX_KEYS_WITH_NUMBERS
    side = min(max(3, count * (0.55 if numbered else 0.2)), _MAX_SIDE_INCHES)
    figure = Figure(figsize=(side, side))
    axes = figure.add_axes((0, 0, 1, 1))
    image = axes.imshow(jaccard, vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    scale = figure.add_axes((1 + 0.15 / side, 0, 0.2 / side, 1))
    figure.colorbar(image, cax=scale, label="weighted Jaccard similarity")

    labels = [_label(key) for key in keys]
    font_size = min(10, 0.8 * 72 * side / count)
    slant = 45 if numbered else 90
    axes.set_yticks(range(count), labels, size=font_size)
    axes.set_xticks(range(count), labels, size=font_size, rotation=slant, rotation_mode="anchor")
    for label in axes.get_xticklabels():
        label.set(ha="right", va="center")

    if numbered:
        for (row, column), value in np.ndenumerate(jaccard):
            colour = "white" if value > 0.6 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    return figure


def _label(key: str) -> str:
    """Shorten a long key in the middle, since paths and URLs differ mostly at the end."""
    text = for_terminal(key)
    if len(text) <= _MAX_LABEL_LENGTH:
        return text
    head = _MAX_LABEL_LENGTH // 3
    return f"{text[:head]}…{text[head + 1 - _MAX_LABEL_LENGTH :]}"
