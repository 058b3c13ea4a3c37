"""The chart of `tools.benchmarks.neighbors`: each tool's time for every key's top 10."""

from pathlib import Path

from tools.benchmarks.charts import COLOURS

# Each tool's label in the legend, and its colour.
STYLES = {
    "bmhstream": ("bmhstream: weighted Jaccard, float64", "black"),
    "sp_matmul_rs": ("sp_matmul_rs: cosine, float32", COLOURS[0]),
    "similaripy": ("similaripy: cosine, float32", COLOURS[1]),
}


def draw(panels: dict[str, dict[str, float]], path: Path) -> None:
    """Draw a panel for each data set, with a bar for each tool's seconds."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 2.7), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for panel, (title, seconds) in zip(axes, panels.items(), strict=True):
        tools = [tool for tool in STYLES if tool in seconds]
        times = [seconds[tool] for tool in tools]
        bars = panel.barh(tools, times, color=[STYLES[tool][1] for tool in tools])
        texts = [f"{time:.2g} s" if time < 10 else f"{time:,.0f} s" for time in times]
        panel.bar_label(bars, texts, padding=3)
        panel.set_title(title.replace(": ", "\n"), fontsize=9, loc="left")
        panel.set(xlim=(0, 1.35 * max(times)), xticks=[])
        panel.tick_params(left=False)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    axes[0].invert_yaxis()
    figure.suptitle("Seconds for every key's exact top 10, on two threads (shorter is better)")
    labels = [STYLES[tool][0] for tool in tools]
    figure.legend(bars, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)
