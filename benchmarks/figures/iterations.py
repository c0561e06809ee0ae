"""Figures that count iterations."""

from results import Row

from figures.markup import figure, span, table
from figures.published import rows


@figure
def amg_ranks() -> str:
    spans = (span((row["iterations"] for row in rows("amg_ranks", ranks=n)), "d") for n in (1, 64))
    return "{} iterations on 1 rank and {} on 64".format(*spans)


@figure
def matrices() -> str:
    def count(row: Row, solver: str) -> str:
        return "fails" if row[solver] is None else f"{row[solver]}{'' if row[f'{solver}_passes'] else '*'}"

    lines = (
        [row["matrix"], *(count(row, name) for name in ("ic", "icc", "amg", "gamg")), f"{row['error']:.0e}"]
        for row in rows("matrices")
    )
    return table("matrix | IC | PETSc ICC | AMG | PETSc GAMG | error with `error_rtol=1e-5`", 1, lines)


@figure
def chen_carson() -> str:
    return f"{max(abs(row['iterations'] / row['theirs'] - 1) for row in rows('chen_carson')):.2%}"
