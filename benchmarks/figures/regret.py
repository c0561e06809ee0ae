"""Figures for the default's time over that of the best preconditioner that could be named."""

from statistics import geometric_mean

from results import Row

from figures.markup import figure, table
from figures.published import rows


@figure
def regret() -> str:
    def line(row: Row) -> list[str]:
        seconds = (f"{row[key]:.2f}" if row[key] else "–" for key in ("seconds", "best_seconds"))
        labels = row["problem"], row["choices"], row["best"] or "none"
        return [*labels, f"{row['rows']:,}", " / ".join(seconds), f"{row['regret']:.2f}"]

    heading = "problem | the default's choices | best named | rows | total, s | regret"
    return table(heading, 3, map(line, rows("regret_wide")))


def summary(name: str) -> str:
    measured = rows(f"regret_{name}")
    mean, worst = (
        geometric_mean(row["regret"] for row in measured),
        max(measured, key=lambda row: row["regret"]),
    )
    return f"{mean:.2f}, and at most {worst['regret']:.1f}, on `{worst['problem']}`"


@figure
def regret_wide() -> str:
    return summary("wide")


@figure
def regret_field() -> str:
    return summary("field")


@figure
def regret_coupled() -> str:
    return summary("coupled")
