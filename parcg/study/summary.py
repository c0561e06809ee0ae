"""Summarise a study's records in one row for each solver and rank count."""

import csv
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

from parcg.study.records import Record

PARTS = ("product", "halo", "preconditioner", "reductions")
Row = dict[str, Any]


def summarise(records: list[Record]) -> list[Row]:
    """Medians over the repeats that converged. An oversubscribed row has no speed-up or efficiency."""
    groups = defaultdict(list)
    for record in records:
        run = record["run"]
        groups[run["solver"], run["method"], run["preconditioner"], run["ranks"]].append(record)
    rows: list[Row] = []
    bases: dict[tuple[str, ...], Row] = {}
    for (solver, method, preconditioner, ranks), group in sorted(groups.items()):
        row: Row = {"solver": solver, "method": method, "preconditioner": preconditioner, "ranks": ranks}
        good = [record for record in group if record["status"] == "converged"]
        row |= {"runs": len(good), "failed": len(group) - len(good)} | (_measures(good) if good else {})
        if good and not row["oversubscribed"]:
            base = bases.setdefault((solver, method, preconditioner), row)
            # Compare rows per second, since a weak study's sizes are rounded and not exactly proportional.
            speedup = (row["rows"] / row["total_seconds"]) / (base["rows"] / base["total_seconds"])
            efficiency = speedup * base["ranks"] / ranks
            row |= {"base_ranks": base["ranks"], "speedup": speedup, "efficiency": efficiency}
        rows.append(row)
    return rows


def _measures(records: list[Record]) -> Row:
    results = [record["result"] for record in records]
    totals = [result["setup"] + result["solve"] for result in results]
    row = {
        "rows": results[0]["rows"],
        "oversubscribed": any(record["oversubscribed"] for record in records),
        "iterations": median(result["iterations"] for result in results),
        "setup_seconds": median(result["setup"] for result in results),
        "solve_seconds": median(result["solve"] for result in results),
        "total_seconds": median(totals),
        "least_seconds": min(totals),
        "most_seconds": max(totals),
        "iteration_seconds": median(result["solve"] / max(result["iterations"], 1) for result in results),
        "entry_imbalance": results[0]["entry_imbalance"],
    }
    if "shares" in results[0]:
        row |= {f"{part}_share": median(result["shares"][part] for result in results) for part in PARTS}
        row["time_imbalance"] = median(result["time_imbalance"] for result in results)
    return row


def label(row: Row) -> str:
    return f"{row['solver']} {row['method']} {row['preconditioner']}"


def write_csv(path: Path, rows: list[Row]) -> None:
    def as_text(value: Any) -> Any:
        """Escape text that a spreadsheet would evaluate as a formula."""
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: as_text(value) for name, value in row.items()} for row in rows)
