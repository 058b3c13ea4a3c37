"""The chart of `tools.benchmarks.neighbors`: the share of true neighbours found, against time."""

from pathlib import Path
from typing import NamedTuple

from tools.benchmarks.charts import COLOURS

# By the start of a point's name: its label, colour and marker.
STYLES = {
    "bmhstream.": ("bmhstream.neighbors", "black", "o"),
    "bmhstream ": ("bmhstream ingest, then neighbors", "0.55", "o"),
    "DuckDB": ("DuckDB's exact self-join", COLOURS[1], "s"),
    "pynndescent": ("pynndescent, keeping 10 and 30", COLOURS[0], "^"),
}


class Point(NamedTuple):
    name: str
    seconds: float
    recall: float


def draw(panels: dict[str, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    marks = {}
    lowest = min(point.recall for points in panels.values() for point in points)
    for panel, (title, points) in zip(axes, panels.items(), strict=True):
        for name, seconds, recall in points:
            label, colour, marker = next(STYLES[tool] for tool in STYLES if name.startswith(tool))
            (marks[label],) = panel.plot(seconds, 100 * recall, marker, color=colour, markersize=9)
            text = f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
            above = {"xytext": (0, 8), "textcoords": "offset points", "ha": "center"}
            panel.annotate(text, (seconds, 100 * recall), **above)
        times = [point.seconds for point in points]
        panel.set(title=title, xscale="log", xlim=(min(times) / 2.5, max(times) * 2.5))
        panel.set_xlabel("seconds for every key's top 10")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter("")
        panel.grid(color="0.9")
    span = max(100 - 100 * lowest, 10)
    axes[0].set(ylabel="true neighbours found, %", ylim=(100 - 1.25 * span, 100 + 0.25 * span))
    axes[0].set_yticks([tick for tick in axes[0].get_yticks() if 100 - 1.25 * span <= tick <= 100])
    tight = {"frameon": False, "fontsize": 9, "handletextpad": 0.1, "columnspacing": 1}
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=4, **tight)
    figure.savefig(path, dpi=100)
