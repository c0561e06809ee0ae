"""The chart's bars. Each compares total times, with set-up."""

from chart import Bar
from results import Row

from figures import coupled
from figures.published import NAMES, ratio, rows


def label(row: Row) -> str:
    return f"{row['problem']} ({row['peer'].split(',')[0]})"


def bars() -> list[Bar]:
    definite = [
        Bar("realistic", label(row), round(ratio(row), 2))
        for row in sorted(rows("field"), key=ratio, reverse=True)
    ]
    indefinite = [
        Bar("coupled", label(row), round(ratio(row), 2) if row["solved"] else None)
        for row in sorted(coupled.contested(), key=coupled.score, reverse=True)
    ]
    few = [
        Bar("few rows", f"{row['rows_per_rank']:,} rows, {label(row)}", round(ratio(row), 2))
        for row in reversed(rows("few_rows"))
    ]
    small = [
        Bar("small", f"{row['rows_per_rank']:,} rows, {NAMES[row['preconditioner']]}", row["ratio"])
        for row in rows("small")
    ]
    return definite + indefinite + few + small
