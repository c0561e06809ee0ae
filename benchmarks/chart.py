"""The chart docs/speed.png, which pages.py draws from the data file."""

import json
from pathlib import Path
from typing import NamedTuple

GROUPS = {
    "realistic": ("#009E73", "realistic problems, with no option set"),
    "model": ("#0072B2", "model problems"),
    "small": ("#56B4E9", "small model problems"),
}


class Bar(NamedTuple):
    group: str
    label: str
    ratio: float


def description(bars: list[Bar]) -> str:
    """The plotted numbers. The file holds them as text, so that a test can tell whether it is current."""
    return json.dumps(bars)


def draw(bars: list[Bar], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7.5, 7), layout="constrained")
    axes = figure.subplots()
    for group, (colour, name) in GROUPS.items():
        _, labels, ratios = zip(*(bar for bar in bars if bar.group == group), strict=True)
        drawn = axes.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colour, label=name)
        axes.bar_label(drawn, [f"{ratio:.2f}" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.set_xscale("log")
    axes.set_xticks([0.25, 0.5, 1, 2, 4, 8, 16, 32], ["¼", "½", "1", "2", "4", "8", "16", "32"])
    axes.set_xlim(left=min(bar.ratio for bar in bars) / 1.6)  # room for the label
    axes.minorticks_off()
    axes.margins(y=0.01)
    axes.set_xlabel("the fastest peer's time ÷ parcg's, with set-up, on 2 ranks")
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None, "Description": description(bars)})
