"""The chart docs/speed.png, which pages.py draws from the data file."""

import json
from pathlib import Path
from typing import NamedTuple

PANELS = {
    "realistic": ("#009E73", "Realistic definite problems, with no option set"),
    "coupled": ("#E69F00", "Coupled problems, with no option set"),
    "few rows": ("#0072B2", "Few rows per rank, with no option set"),
    "small": ("#56B4E9", "Few rows per rank, with one preconditioner on both sides"),
}


class Bar(NamedTuple):
    group: str
    label: str
    ratio: float | None
    """None if parcg has not solved the problem."""


def description(bars: list[Bar]) -> str:
    """The plotted numbers. The file holds them as text, so that a test can tell whether it is current."""
    return json.dumps(bars)


def draw(bars: list[Bar], path: Path) -> None:
    from matplotlib.figure import Figure

    ratios = [1.0, *(bar.ratio for bar in bars if bar.ratio is not None)]
    room = (max(ratios) / min(ratios)) ** 0.13  # for the labels
    left, right = min(ratios) / room, max(ratios) * room
    groups = [[bar for bar in bars if bar.group == group] for group in PANELS]
    figure = Figure((7.5, 1.6 + 0.19 * len(bars)), layout="constrained")
    panels = figure.subplots(len(groups), sharex=True, height_ratios=[len(group) for group in groups])
    for axes, group, (colour, title) in zip(panels, groups, PANELS.values(), strict=True):
        for place, bar in enumerate(group):
            if bar.ratio is None:
                axes.barh(place, left - 1, left=1, fill=False, edgecolor=colour, hatch="///")
                axes.annotate("not solved", (1, place), (3, 0), textcoords="offset points", va="center")
            else:
                drawn = axes.barh(place, bar.ratio - 1, left=1, color=colour)
                axes.bar_label(drawn, [f"{bar.ratio:.2f}"], padding=3)
        axes.set_yticks(range(len(group)), [bar.label for bar in group])
        axes.set_ylim(len(group) - 0.4, -0.6)
        axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.spines[["top", "right"]].set_visible(False)
    axes = panels[-1]
    axes.set_xscale("log")
    powers = range(-8, 9)
    axes.set_xticks([2.0**k for k in powers], [f"1/{2**-k}" if k < 0 else str(2**k) for k in powers])
    axes.set_xlim(left, right)
    axes.minorticks_off()
    axes.set_xlabel("the fastest peer's time ÷ parcg's, with set-up, on 2 ranks")
    figure.savefig(path, dpi=100, metadata={"Software": None, "Description": description(bars)})
