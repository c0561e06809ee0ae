"""Figures for the simulated cluster."""

from results import Row

from figures.markup import figure, table
from figures.published import NAMES, ratio, rows

LOW, HIGH = 2e-6, 2e-5  # the latencies


def times(row: Row) -> str:
    return f"{1e3 * row['seconds']:.0f} / {1e3 * row['peer_seconds']:.0f} ({ratio(row):.2f})"


@figure
def cluster_strong() -> str:
    def line(problem: str) -> list[str]:
        runs = rows("cluster_strong", problem=problem)
        return [problem, f"{runs[0]['rows']:,}", *map(times, runs)]

    runs = rows("cluster_strong", problem="linear")
    headings = (f"{row['ranks']} ranks" + f", {1e6 * HIGH:.0f} µs" * (row["latency"] == HIGH) for row in runs)
    problems = dict.fromkeys(row["problem"] for row in rows("cluster_strong"))
    return table(" | ".join(["problem", "rows", *headings]), 1, map(line, problems))


@figure
def cluster_weak() -> str:
    few, many = rows("cluster_weak")
    ours, theirs = (f"{many[key] / few[key]:.2f}" for key in ("seconds", "peer_seconds"))
    ratios = f"{ratio(few):.2f} to {ratio(many):.2f}"
    return f"parcg's time grows {ours} times and BoomerAMG's {theirs} times, so the ratio goes from {ratios}"


@figure
def cluster_predicted() -> str:
    def line(row: Row) -> list[str]:
        seconds = (f"{1e3 * row[key]:.0f}" for key in ("seconds", "predicted_seconds"))
        return [f"`{row['problem']}`", NAMES[row["preconditioner"]], *seconds]

    named = (row for row in rows("cluster_predicted") if row["preconditioner"] != "auto")
    return table("problem | preconditioner | simulated, ms | predicted, ms", 2, map(line, named))
