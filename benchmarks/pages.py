"""Make the tables and figures in the manual, and the charts, from benchmarks/results.json.

A page holds `<!--name-->…<!--/-->`, and the function `name` in figures/ that is marked `@figure` writes what
stands between the two. A table's markers have lines of their own. A number's must not start a line, since
Markdown would take that line for HTML.
"""

import re
from collections.abc import Callable
from pathlib import Path

import chart
from figures import charts
from figures.markup import FIGURES
from results import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CHARTS: dict[Path, tuple[Callable[..., None], chart.Races | chart.Curves]] = {
    ROOT / "docs/speed.png": (chart.draw_races, charts.races()),
    ROOT / "docs/ranks.png": (chart.draw_curves, charts.curves()),
}
MARKED = re.compile(r"<!--(\w+)-->.*?<!--/-->", re.S)


def generated(page: Path) -> str:
    """The page's text, with every marked place written from the data."""
    return MARKED.sub(lambda m: f"<!--{m[1]}-->{FIGURES[m[1]]()}<!--/-->", page.read_text(encoding="utf-8"))


def stale() -> list[Path]:
    """The files that are not what the data generates."""
    pages = [page for page in PAGES if generated(page) != page.read_text(encoding="utf-8")]
    described = ((path, chart.description(data).encode()) for path, (_, data) in CHARTS.items())
    return pages + [path for path, text in described if text not in path.read_bytes()]


if __name__ == "__main__":
    for path in stale():
        if path in CHARTS:
            draw, data = CHARTS[path]
            draw(data, path)
        else:
            path.write_text(generated(path), encoding="utf-8")
        print(f"wrote {path.relative_to(ROOT)}")
