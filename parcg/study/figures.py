"""A study's figures. Oversubscribed runs are left out of all but the iteration counts."""

from itertools import cycle
from pathlib import Path
from typing import Any

from parcg.study.summary import PARTS, Row, label

try:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, NullLocator, StrMethodFormatter
except ImportError as error:
    raise ImportError("the figures need Matplotlib: run `pip install matplotlib`") from error

# The colour-blind-safe palette of Okabe and Ito.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_IDEAL: dict[str, Any] = {"color": "0.5", "linestyle": ":", "linewidth": 1, "zorder": 0}


def draw(folder: Path, title: str, weak: bool, rows: list[Row]) -> list[Path]:
    measured = [row for row in rows if row["runs"]]
    timed = [row for row in measured if not row["oversubscribed"]]
    styles = list(zip(dict.fromkeys(map(label, measured)), cycle(_COLOURS), cycle("osD^v")))

    def curves(axes: Any, shown: list[Row], measure: str, heading: str, logarithmic: bool = False) -> None:
        for name, colour, marker in styles:
            own = [row for row in shown if label(row) == name and measure in row]
            x, y = [row["ranks"] for row in own], [row[measure] for row in own]
            line = "--" if name.startswith("petsc") else "-"
            axes.plot(x, y, label=name, color=colour, marker=marker, markersize=4, linestyle=line)
            if measure == "total_seconds" and own:
                ends = ([row[end] for row in own] for end in ("least_seconds", "most_seconds"))
                axes.vlines(x, *ends, color=colour, linewidth=1)
                axes.plot(x, [y[0] * (1 if weak else x[0] / ranks) for ranks in x], **_IDEAL)
        _label_axes(axes, heading, sorted({row["ranks"] for row in shown}), logarithmic and bool(shown))

    time, (total, speedup, efficiency) = _figure(title, 3)
    curves(total, timed, "total_seconds", "set-up and solve, s", logarithmic=True)
    curves(speedup, timed, "speedup", "scaled speed-up" if weak else "speed-up", logarithmic=True)
    curves(efficiency, timed, "efficiency", "efficiency")
    counts = sorted({row["ranks"] for row in timed})
    if counts:
        speedup.plot(counts, [ranks / counts[0] for ranks in counts], **_IDEAL)
    efficiency.axhline(1, **_IDEAL)
    total.plot([], [], label="ideal", **_IDEAL)
    efficiency.set_ylim(0, max(1.1, 1.05 * efficiency.get_ylim()[1]))

    steps, (iterations, each) = _figure(title, 2)
    curves(iterations, measured, "iterations", "iterations")
    curves(each, timed, "iteration_seconds", "time for an iteration, s", logarithmic=True)
    iterations.set_ylim(0, 1.1 * iterations.get_ylim()[1])

    balance, (entries, busy) = _figure(title, 2)
    curves(entries, timed, "entry_imbalance", "entries: max / mean")
    curves(busy, timed, "time_imbalance", "computing time: max / mean")
    for axes in (entries, busy):
        axes.set_ylim(0.99, max(1.1, axes.get_ylim()[1]))

    figures = {
        "time": time,
        "iterations": steps,
        "split": _time_breakdown(title, timed),
        "imbalance": balance,
    }
    for name, figure in figures.items():
        keys = figure.axes[0].get_legend_handles_labels()
        columns = 5 if name == "split" else 3
        legend = figure.legend(*keys, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        for text in legend.get_texts():
            text.set_parse_math(False)
        for suffix in ("png", "pdf"):
            figure.savefig(folder / f"{name}.{suffix}", dpi=150)
    return [folder / f"{name}.pdf" for name in figures]


def _figure(title: str, panels: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(3.2 * panels, 7), 3.7), layout="constrained")
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure, figure.subplots(1, panels, squeeze=False)[0]


def _label_axes(axes: Any, heading: str, ranks: list[int], logarithmic: bool) -> None:
    if ranks:
        axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, map(str, ranks))
    axes.xaxis.set_minor_locator(NullLocator())
    if logarithmic:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 3)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="ranks", ylabel=heading)
    axes.grid(alpha=0.3)


def _time_breakdown(title: str, rows: list[Row]) -> Figure:
    names = list(dict.fromkeys(label(row) for row in rows if "product_share" in row))
    figure, panels = _figure(title, len(names) or 1)
    for axes, name in zip(panels, names, strict=False):
        own = [row for row in rows if label(row) == name]
        ranks = [str(row["ranks"]) for row in own]
        below = [0.0] * len(own)
        for part, colour in zip(PARTS, _COLOURS, strict=False):
            shares = [row[f"{part}_share"] for row in own]
            axes.bar(ranks, shares, 0.6, bottom=below, color=colour, label=part)
            below = [a + b for a, b in zip(below, shares, strict=True)]
        axes.bar(ranks, [max(1 - done, 0) for done in below], 0.6, bottom=below, color="0.8", label="other")
        axes.set(xlabel="ranks", ylabel="share of the solve", ylim=(0, 1))
        axes.set_title(name, fontsize=9, parse_math=False)
    return figure
