"""Make the tables and figures in the manual, and the chart, from benchmarks/results.json.

A page holds `<!--name-->…<!--/-->`, and the function `name` in figures/ that is marked `@figure` writes what
stands between the two. A table's markers have lines of their own. A number's must not start a line, since
Markdown would take that line for HTML.
"""

import re
from pathlib import Path

import chart
from figures.bars import bars
from figures.markup import FIGURES
from results import ROOT

PAGES, CHART = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ROOT / "docs" / "speed.png"
MARKED = re.compile(r"<!--(\w+)-->.*?<!--/-->", re.S)


def generated(page: Path) -> str:
    """The page's text, with every marked place written from the data."""
    return MARKED.sub(lambda m: f"<!--{m[1]}-->{FIGURES[m[1]]()}<!--/-->", page.read_text(encoding="utf-8"))


def stale() -> list[Path]:
    """The files that are not what the data generates."""
    pages = [page for page in PAGES if generated(page) != page.read_text(encoding="utf-8")]
    return pages + [CHART] * (chart.description(bars()).encode() not in CHART.read_bytes())


if __name__ == "__main__":
    for path in stale():
        if path == CHART:
            chart.draw(bars(), path)
        else:
            path.write_text(generated(path), encoding="utf-8")
        print(f"wrote {path.relative_to(ROOT)}")
