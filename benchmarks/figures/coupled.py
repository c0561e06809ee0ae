"""Figures for the problems that are not definite, and for the further kinds."""

from results import Row

from figures.markup import figure, table
from figures.published import ratio, rows

UNSOLVED = 0.05  # the ratio that the mean counts for a problem that parcg does not solve


def contested(entry: str) -> list[Row]:
    """The rows in which a peer has solved the problem."""
    return [row for row in rows(entry) if row["peer"] is not None]


def score(row: Row) -> float:
    return ratio(row) if row["solved"] else UNSOLVED


def count(row: Row, prefix: str = "") -> str:
    """The iterations, unless they would mislead."""
    if not row[f"{prefix}solved"]:
        return "not solved"
    return f"{row[f'{prefix}iterations']}{', direct' * row[f'{prefix}direct']}"


def race(entry: str) -> str:
    def line(row: Row) -> list[str]:
        choice = f"{row['method']}, {row['preconditioner']}" if row["method"] else row["reason"]
        start = [row["problem"], choice, row["peer"] or "none solved it", f"{row['rows']:,}"]
        iterations, seconds = (row["iterations"], f"{row['seconds']:.2f}") if row["solved"] else ("–", "–")
        if row["peer"] is None:
            return [*start, f"{iterations} / –", f"{seconds} / –", "" if row["solved"] else "not solved", ""]
        pairs = f"{iterations} / {row['peer_iterations']}", f"{seconds} / {row['peer_seconds']:.2f}"
        if not row["solved"]:
            return [*start, *pairs, "not solved", ""]
        differences = (f"{value:.0e}" for key, value in row.items() if key.startswith("difference_"))
        return [*start, *pairs, f"{ratio(row):.2f}", ", ".join(differences)]

    heading = "problem | choice | peer | rows | iterations | total, s | ratio | difference in x"
    return table(heading, 3, map(line, rows(entry)))


@figure
def coupled() -> str:
    return race("coupled_race")


@figure
def wide() -> str:
    return race("wide_race")


@figure
def solved() -> str:
    both = rows("coupled_race") + rows("wide_race")
    return f"{sum(row['solved'] for row in both)} of the {len(both)}"


@figure
def growth() -> str:
    def line(row: Row) -> list[str]:
        meshes, launches = ("coarse_", "fine_"), rows("coupled_ranks") + rows("wide_ranks")
        pairs = (
            [f"{row[f'{mesh}rows']:,}" for mesh in meshes],
            [f"{row[f'{mesh}seconds']:.2f}" if row[f"{mesh}solved"] else "–" for mesh in meshes],
            [count(row, mesh) for mesh in meshes],
            [count(each) for each in launches if each["problem"] == row["problem"]],
        )
        return [row["problem"], *map(" / ".join, pairs)]

    heading = "problem | rows | total, s | iterations | iterations on 1 / 16 ranks"
    return table(heading, 1, map(line, rows("coupled_growth") + rows("wide_growth")))
