"""Draw docs/speed.png from the tables in docs/performance.md, so that the two agree."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent / "docs"
COLOURS = {"jacobi": "#0072B2", "ic": "#56B4E9", "amg": "#009E73"}
NAMES = {"jacobi": "Jacobi", "ic": "IC", "amg": "AMG"}


def first_table(heading: str) -> list[list[str]]:
    section = (DOCS / "performance.md").read_text().partition(f"\n## {heading}\n")[2]
    table = re.findall(r"(?:^\|.*\n)+", section, re.M)[0]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()[2:]]


bars: dict[tuple[str, str], float] = {}
blocked: dict[tuple[str, str], float] = {}
for problem, preconditioner, solver, *_, ratio in first_table("Jacobi and IC") + first_table("Multigrid"):
    if solver != "parcg":
        ratios, case = blocked if "blocked" in solver else bars, (problem, preconditioner)
        ratios[case] = min(float(ratio), ratios.get(case, float(ratio)))
bars = dict(sorted(bars.items(), key=lambda item: list(NAMES).index(item[0][1])))
for rows, preconditioner, *_, ratio, _whole in first_table("Small problems"):
    bars[f"{rows} rows a rank (an iteration)", preconditioner] = float(ratio)

figure = Figure((7.5, 4.6), layout="constrained")
axes = figure.subplots()
labels = [f"{NAMES[preconditioner]}, {problem}" for problem, preconditioner in bars]
drawn = axes.barh(labels, list(bars.values()), color=[COLOURS[preconditioner] for _, preconditioner in bars])
axes.bar_label(drawn, fmt="%.1f", padding=3)
places = [list(bars).index(case) for case in blocked]
axes.plot(list(blocked.values()), places, "D", color="#E69F00", label="against PETSc's 3×3 blocks")
axes.axvline(1, color="black", linewidth=0.8)
axes.invert_yaxis()
axes.margins(x=0.08, y=0.02)
axes.set_xlabel("PETSc's time over parcg's, on 2 ranks; above 1, parcg is faster")
axes.legend(loc="lower right", frameon=False)
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(DOCS / "speed.png", dpi=100, metadata={"Software": None})
