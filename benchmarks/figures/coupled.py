"""Figures for the problems that are not definite."""

from statistics import geometric_mean

from results import Row

from figures.markup import figure, span, table
from figures.published import ratio, rows

UNSOLVED = 0.05  # the ratio that the mean counts for a problem that parcg does not solve


def contested() -> list[Row]:
    """The rows in which a peer has solved the problem."""
    return [row for row in rows("coupled_race") if row["peer"] is not None]


def score(row: Row) -> float:
    return ratio(row) if row["solved"] else UNSOLVED


def count(row: Row, prefix: str = "") -> str:
    """The iterations, unless they would mislead."""
    if not row[f"{prefix}solved"]:
        return "not solved"
    return f"{row[f'{prefix}iterations']}{', direct' * row[f'{prefix}direct']}"


@figure
def coupled() -> str:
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
    return table(heading, 3, map(line, rows("coupled_race")))


@figure
def coupled_solved() -> str:
    return f"{len(rows('coupled_race', solved=True))} of the {len(rows('coupled_race'))}"


@figure
def coupled_direct() -> str:
    return str(len(rows("coupled_race", solved=True, direct=True)))


@figure
def coupled_mean() -> str:
    return f"{geometric_mean(map(score, contested())):.2f}"


@figure
def coupled_span() -> str:
    note = "" if all(row["solved"] for row in contested()) else f", where not solving counts as {UNSOLVED}"
    return span(map(score, contested()), ".2f") + note


@figure
def coupled_growth() -> str:
    def line(row: Row) -> list[str]:
        meshes = "coarse_", "fine_"
        pairs = {
            "rows": [f"{row[f'{mesh}rows']:,}" for mesh in meshes],
            "iterations": [count(row, mesh) for mesh in meshes],
            "seconds": [f"{row[f'{mesh}seconds']:.2f}" if row[f"{mesh}solved"] else "–" for mesh in meshes],
        }
        ratios = (f" ({row[f'{key}_ratio']:.2f})" if f"{key}_ratio" in row else "" for key in pairs)
        return [
            row["problem"],
            *(" / ".join(pair) + each for pair, each in zip(pairs.values(), ratios, strict=True)),
        ]

    return table("problem | rows | iterations | total, s", 1, map(line, rows("coupled_growth")))


@figure
def coupled_ranks() -> str:
    def line(one: Row) -> list[str]:
        (many,) = rows("coupled_ranks", problem=one["problem"], ranks=16)
        growth = f"{many['iterations'] / one['iterations']:.2f}" if one["solved"] and many["solved"] else ""
        return [one["problem"], count(one), count(many), growth]

    return table("problem | 1 rank | 16 ranks | ratio", 1, map(line, rows("coupled_ranks", ranks=1)))
