"""The two charts, which pages.py draws from the data file."""

import json
from pathlib import Path
from statistics import geometric_mean
from typing import Any

OURS, THEIRS = "#0072B2", "#D55E00"

Races = dict[str, list[float]]
"""For each race, the ratio on each problem."""
Curves = dict[str, list[tuple[int, float, float]]]
"""For each problem, the ranks with parcg's seconds and the peer's."""


def description(data: Races | Curves) -> str:
    """The plotted numbers. The file holds them as text, so that a test can tell whether it is current."""
    return json.dumps(data)


def _figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((8, height), layout="constrained")


def _save(figure: Any, data: Races | Curves, path: Path) -> None:
    for axes in figure.axes:
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None, "Description": description(data)})


def draw_races(races: Races, path: Path) -> None:
    figure = _figure(0.9 + 0.42 * len(races))
    axes = figure.subplots()
    for place, ratios in enumerate(races.values()):
        mean = geometric_mean(ratios)
        colour = OURS if mean >= 1 else THEIRS
        axes.plot(ratios, [place] * len(ratios), "|-", color="grey", linewidth=1)
        axes.plot(mean, place, "o", color=colour, markersize=9)
        axes.annotate(f"{mean:.1f}", (mean, place), (0, 7), textcoords="offset points", ha="center")
    axes.axvline(1, color="black", linewidth=0.8, zorder=0)
    axes.set(xscale="log", ylim=(len(races) - 0.6, -0.8))
    limits, powers = axes.get_xlim(), range(-8, 9)
    axes.set_xticks([2.0**k for k in powers], [f"1/{2**-k}" if k < 0 else str(2**k) for k in powers])
    axes.set_yticks(range(len(races)), list(races))
    axes.set(xlim=limits, xlabel="PETSc's time ÷ parcg's: each problem, and the geometric mean")
    _save(figure, races, path)


def draw_curves(curves: Curves, path: Path) -> None:
    figure = _figure(2.9)
    panels = figure.subplots(1, len(curves), sharey=True)
    for axes, (problem, points) in zip(panels, curves.items(), strict=True):
        ranks, ours, theirs = zip(*points, strict=True)
        axes.loglog(ranks, theirs, "s--", color=THEIRS, label="PETSc")
        axes.loglog(ranks, ours, "o-", color=OURS, label="parcg")
        axes.set_xticks(ranks, map(str, ranks))
        axes.set(title=problem, xlabel="simulated ranks")
    limits, ticks = panels[0].get_ylim(), [step * 10.0**k for k in range(-3, 2) for step in (1, 3)]
    panels[0].set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panels[0].set(ylim=limits, ylabel="simulated seconds, with set-up")
    panels[0].legend(frameon=False)
    _save(figure, curves, path)
