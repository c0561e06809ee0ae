"""Figures for many columns, long sequences of solves, and adjoints."""

from results import Row

from figures.markup import figure, span, table
from figures.published import ratio, rows

CASES = {"columns": "32 columns", "hundred": "100 solves"}


def sequences() -> list[Row]:
    """Those against PETSc."""
    changing = [row for row in rows("sequences") if str(row.get("peer")).startswith("BoomerAMG")]
    return [*changing, *rows("repeated", case="hundred", peer="MUMPS"), *rows("repeated", case="short step")]


@figure
def repeated() -> str:
    def line(row: Row) -> list[object]:
        labels = CASES.get(row["case"], row["case"]), row["problem"], row.get("choice", ""), row["peer"]
        seconds = f"{row['seconds']:.3g} / {row['peer_seconds']:.3g}"
        return [*labels, f"{row['rows']:,}", seconds, f"{ratio(row):.2f}"]

    raced = (row for row in rows("repeated") if "peer" in row)
    return table("case | problem | choices | peer | rows | total, s | ratio", 4, map(line, raced))


@figure
def column_share() -> str:
    return span((row["share"] for row in rows("repeated", case="columns")), ".2f")


@figure
def short_step() -> str:
    (row,) = rows("repeated", case="short step")
    return f"{1 / ratio(row):.0f}"


@figure
def adjoints() -> str:
    def line(row: Row) -> list[str]:
        iterations = f"{row['iterations']} / {row['adjoint_iterations']}"
        return [row["problem"], row["choice"], iterations, f"{row['first']:.2f}", f"{row['later']:.2f}"]

    heading = "problem | choice | iterations, forward / adjoint | first | later"
    return table(heading, 2, map(line, rows("repeated", case="adjoint")))
