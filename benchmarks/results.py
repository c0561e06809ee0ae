"""The benchmarks' data files. A run writes build/results.json; only publishing changes the tracked one.

A file holds one entry for each benchmark: where and with what it ran, and its `rows`. A row is a flat
mapping of labels and plain numbers, with times in seconds unless the key names another unit.
"""

import argparse
import json
import os
import platform
import re
import subprocess
from collections.abc import Iterable
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED, LATEST = ROOT / "benchmarks" / "results.json", ROOT / "build" / "results.json"
HEADER = {"format": "parcg benchmark results", "version": 1}

Row = dict[str, Any]
Entries = dict[str, dict[str, Any]]


def load(path: Path) -> Entries:
    if not path.exists():
        return {}
    data = json.loads(path.read_text(encoding="utf-8"))
    if any(data.get(key) != value for key, value in HEADER.items()):
        raise SystemExit(f"{path} is not version {HEADER['version']} of {HEADER['format']}")
    return dict(data["benchmarks"])


def save(path: Path, entries: Entries) -> None:
    text = json.dumps(HEADER | {"benchmarks": entries}, indent=1, ensure_ascii=False, allow_nan=False)
    # One line for each row, so that a diff can be read.
    text = re.sub(r"\{\n[^{}\[\]]*\}", lambda flat: re.sub(r"\n *", " ", flat[0]), text)
    path.parent.mkdir(exist_ok=True)
    path.write_text(text + "\n", encoding="utf-8")


def record(
    name: str,
    rows: Iterable[Row],
    peers: dict[str, str] | None = None,
    *,
    ranks: int | None = None,
    append: bool = False,
) -> None:
    """Print each row as it is measured, and then replace the entry `name` in build/results.json. Collective.

    `peers` maps the other solvers to their versions. `ranks` is for a benchmark that launches its own runs,
    and `append` for one that takes several launches; run.sh clears the entry before the first.
    """
    from mpi4py import MPI  # not on import: a process that has started MPI cannot launch mpiexec

    comm, measured = MPI.COMM_WORLD, []
    for row in rows:
        measured.append({key: _plain(value) for key, value in row.items()})
        if comm.rank == 0:
            print(f"{name}:", *(f"{key}={value}" for key, value in measured[-1].items()), flush=True)
    if comm.rank == 0:
        entries, (vendor, release) = load(LATEST), MPI.get_vendor()
        earlier = entries.get(name, {}) if append else {}
        entries[name] = {
            "machine": _machine(),
            "date": date.today().isoformat(),
            "ranks": sorted({*earlier.get("ranks", []), ranks or comm.size}),
            "parcg": _parcg(),
            "peers": earlier.get("peers", {}) | (peers or {}),
            "libraries": {vendor: ".".join(map(str, release))} | {n: version(n) for n in ("Numba", "NumPy")},
            "rows": earlier.get("rows", []) + measured,
        }
        save(LATEST, entries)


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value  # NumPy's scalars
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _machine() -> str:
    """PARCG_MACHINE, or else the cores and the processor's name."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    found = f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
    return os.environ.get("PARCG_MACHINE", found)


def _parcg() -> dict[str, str | None]:
    import parcg

    def git(*arguments: str) -> str:
        folder = Path(parcg.__file__).parent
        try:
            return subprocess.run(["git", *arguments], cwd=folder, capture_output=True, text=True).stdout
        except FileNotFoundError:
            return ""

    commit = git("rev-parse", "--short", "HEAD").strip() + "-dirty" * bool(git("status", "--porcelain", "."))
    return {"version": parcg.__version__, "commit": commit or None}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["publish", "clear"], help="copy to the tracked file, or remove")
    parser.add_argument("names", nargs="+", help="entries of build/results.json")
    arguments, latest = parser.parse_args(), load(LATEST)
    if arguments.action == "clear":
        save(LATEST, {name: entry for name, entry in latest.items() if name not in arguments.names})
    elif missing := [name for name in arguments.names if name not in latest]:
        raise SystemExit(f"{LATEST} has no entry {', '.join(missing)}: run the benchmark first")
    else:
        save(PUBLISHED, load(PUBLISHED) | {name: latest[name] for name in arguments.names})


if __name__ == "__main__":
    main()
