"""The manual's figures are what benchmarks/results.json generates, and only publishing changes it."""

import json
import shutil

from launching import ROOT, python

STALE = "import pages; print(*(path.name for path in pages.stale()))"


def run(*arguments, root):
    done = python(*arguments, cwd=root / "benchmarks")
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_the_pages_and_the_charts_are_current():
    assert run("-c", STALE, root=ROOT) == [], "run python benchmarks/pages.py"


def test_a_run_reaches_the_pages_only_when_it_is_published(tmp_path):
    for folder in ("benchmarks", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    shutil.copy(ROOT / "README.md", tmp_path)
    published = tmp_path / "benchmarks/results.json"
    before = json.loads(published.read_text())["benchmarks"]
    rows = [row | {"seconds": 2.0, "peer_seconds": 1.0} for row in before["field"]["rows"]]

    run("-c", f"import results; results.record('field', {rows})", root=tmp_path)
    assert json.loads(published.read_text())["benchmarks"] == before

    run("results.py", "publish", "field", root=tmp_path)
    after = json.loads(published.read_text())["benchmarks"]
    assert after["field"]["rows"] == rows and after | {"field": before["field"]} == before
    assert run("-c", STALE, root=tmp_path) == ["README.md", "performance.md", "speed.png"]

    run("pages.py", root=tmp_path)
    assert "problems | 0.5 | 0.50 | 18 of 18 |" in (tmp_path / "README.md").read_text()
    assert run("-c", STALE, root=tmp_path) == []
