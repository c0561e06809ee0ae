"""The rows of benchmarks/results.json, and the ratios and names that several figures take from them."""

import re
from itertools import groupby
from typing import Any

from results import PUBLISHED, Row, load

ENTRIES = load(PUBLISHED)
NAMES = {"jacobi": "Jacobi", "ic": "IC", "amg": "AMG", "gamg": "GAMG", "boomeramg": "BoomerAMG"}


def rows(name: str, **wanted: Any) -> list[Row]:
    """The rows of an entry that have the `wanted` values."""
    return [row for row in ENTRIES[name]["rows"] if wanted.items() <= row.items()]


def cases(*names: str) -> list[list[Row]]:
    """For each problem and preconditioner in these entries, parcg's row and then the peers'."""
    groups = (groupby(rows(name), lambda row: (row["problem"], row["preconditioner"])) for name in names)
    return [list(case) for each in groups for _, case in each]


def best(case: list[Row], blocked: bool = False) -> Row:
    """The fastest peer. PETSc's 3×3 block formats count only if `blocked`."""
    peers = (row for row in case[1:] if blocked or "blocked" not in row["solver"])
    return min(peers, key=lambda row: row["ratio"])


def peer_name(row: Row) -> str:
    name = str(row["solver"]).removeprefix("PETSc ")
    return NAMES.get(name) or re.sub(r"\w*aij|sell", lambda kind: kind[0].upper(), name)


def ratio(row: Row) -> float:
    return float(row["peer_seconds"] / row["seconds"])
