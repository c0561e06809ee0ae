"""The chart docs/speed.png, which pages.py draws from the data file."""

import json
from pathlib import Path
from typing import NamedTuple

COLOURS = {"Jacobi": "#0072B2", "IC": "#56B4E9", "AMG": "#009E73"}


class Bar(NamedTuple):
    preconditioner: str
    problem: str
    ratio: float
    blocked_ratio: float | None = None


def description(bars: list[Bar]) -> str:
    """The plotted numbers. The file holds them as text, so that a test can tell whether it is current."""
    return json.dumps(bars)


def draw(bars: list[Bar], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    labels = [f"{bar.preconditioner}, {bar.problem}" for bar in bars]
    colours = [COLOURS[bar.preconditioner] for bar in bars]
    axes.bar_label(axes.barh(labels, [bar.ratio for bar in bars], color=colours), fmt="%.2f", padding=3)
    blocked = {place: bar.blocked_ratio for place, bar in enumerate(bars) if bar.blocked_ratio}
    axes.plot(list(blocked.values()), list(blocked), "D", color="#E69F00", label="against PETSc's 3×3 blocks")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.08, y=0.02)
    axes.set_xlabel("PETSc's time ÷ parcg's, with set-up, on 2 ranks; above 1, parcg is faster")
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None, "Description": description(bars)})
