"""A study's folder: one JSON record for each run, which docs/clusters.md describes."""

import json
import os
import platform
import re
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from parcg import __version__
from parcg.errors import InputError, file_errors
from parcg.study.plan import Run

VERSION = 1
_FORMAT = "parcg study record"
_PACKAGES = ("numpy", "scipy", "numba", "mpi4py", "mpich", "petsc4py", "pymetis", "matplotlib")

Record = dict[str, Any]


def package_versions() -> dict[str, str]:
    versions = {}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _processor() -> str:
    path = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", path.read_text()) if path.exists() else None
    return match[1] if match else platform.processor()


def write(folder: Path, run: Run, status: str, **contents: Any) -> None:
    record = {
        "format": _FORMAT,
        "version": VERSION,
        "run": asdict(run),
        "status": status,
        "time": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "machine": {"processor": _processor(), "cores": os.cpu_count(), "system": platform.platform()},
        "versions": {"parcg": __version__, "python": platform.python_version(), **package_versions()},
        "threads": {name: value for name, value in os.environ.items() if name.endswith("_NUM_THREADS")},
    }
    draft = folder / f".{run.name}.part"
    with file_errors(folder):
        draft.write_text(json.dumps(record | contents, indent=1))
        draft.replace(folder / f"{run.name}.json")


def read_all(folder: Path) -> dict[str, Record]:
    """All the records in a study's folder, keyed by the names of their runs."""
    records = {}
    for path in sorted(folder.glob("*-n*-r*.json")):
        try:
            record = json.loads(path.read_text())
            kind = record["format"]
            version = record["version"]
            name = Run(**record["run"]).name if (kind, version) == (_FORMAT, VERSION) else None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is no study record, or is damaged: remove it") from error
        if name is None:
            raise InputError(f"{path} has format version {version}, and needs a newer parcg")
        records[name] = record
    return records
