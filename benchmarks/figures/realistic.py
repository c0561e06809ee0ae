"""Figures for realistic definite problems, GMRES, sequences of solves and the direct solve."""

from statistics import geometric_mean, median

from results import Row

from figures.markup import figure, span, table
from figures.published import NAMES, ratio, rows


def raced(row: Row) -> list[str]:
    pairs = (
        f"{row['iterations']} / {row['peer_iterations']}",
        f"{row['seconds']:.2f} / {row['peer_seconds']:.2f}",
    )
    return [row["peer"], *pairs, f"{ratio(row):.2f}"]


def field_table(entry: str) -> str:
    lines = (
        [row["problem"], row["choice"], *raced(row), f"{row['complexity']:.2f}" if row["complexity"] else ""]
        + [f"{row['megabytes']:.0f} / {row['peer_megabytes']:.0f}"]
        for row in rows(entry)
    )
    return table(
        "problem | choice | peer | iterations | total, s | ratio | operator complexity | MB", 3, lines
    )


@figure
def field() -> str:
    return field_table("field")


@figure
def voxels() -> str:
    return field_table("voxels")


def scalar_rows() -> list[Row]:
    return [row for row in rows("field") if row["hypre_megabytes"] is not None]


@figure
def scalar_mean() -> str:
    return f"{geometric_mean(map(ratio, scalar_rows())):.1f}"


@figure
def scalar_memory() -> str:
    shares = [row["megabytes"] / row["hypre_megabytes"] for row in scalar_rows()]
    return f"{geometric_mean(shares):.2f} of BoomerAMG's in the geometric mean, and at most {max(shares):.2f}"


@figure
def field_ranks() -> str:
    pairs = zip(rows("field_ranks", ranks=1), rows("field_ranks", ranks=16), strict=True)
    counts = [(one["problem"], one["iterations"], many["iterations"]) for one, many in pairs]
    name, one, many = max(counts, key=lambda each: each[2] / each[1])
    mean = geometric_mean(many / one for _, one, many in counts)
    return f"{mean - 1:.0%} in the geometric mean, and most on `{name}`, from {one} to {many}"


@figure
def few_rows() -> str:
    lines = (
        [f"{row['rows_per_rank']:,}", row["problem"], row["choice"], *raced(row)[:2]]
        + [f"{1e3 * row['seconds']:.1f} / {1e3 * row['peer_seconds']:.1f}"]
        + [f"{ratio(row):.2f}"]
        for row in rows("few_rows")
    )
    return table("rows per rank | problem | choice | peer | iterations | total, ms | ratio", 4, lines)


@figure
def few_rows_means() -> str:
    first, second, third = (
        f"{geometric_mean(map(ratio, rows('few_rows', rows_per_rank=size))):.1f} at {size:,}"
        for size in (2_000, 10_000, 40_000)
    )
    return f"{first}, {second} and {third}"


@figure
def superlu() -> str:
    found = rows("direct", backend="superlu")
    timed = [row for row in found if row["peer_seconds"] is not None]
    quick = sum(row["seconds"] <= 2 * row["peer_seconds"] + 0.01 for row in timed)
    fill = max(row["entries"] / row["predicted_entries"] for row in found)
    return (
        f"{quick} of the {len(timed)} cases that SciPy's `splu` solves take at most twice its time plus "
        f"10 ms, and the factors have at most {fill:.2f} times the predicted entries"
    )


@figure
def mumps() -> str:
    timed = [row for row in rows("direct", backend="mumps") if row["peer_seconds"] is not None]
    ratios = [1 / ratio(row) for row in timed]
    longest = span((1 / ratio(row) for row in timed if row["peer_seconds"] > 0.05), ".2f")
    return (
        f"the median case takes {median(ratios):.2f} times as long as PETSc's own call, and "
        f"{sum(each <= 1.2 for each in ratios)} of {len(timed)} take at most 1.2 times. Those that take "
        f"PETSc over 50 ms take {longest} times as long"
    )


@figure
def unsymmetric() -> str:
    lines = ([row["case"], *raced(row)] for name in ("gmres", "as_pc") for row in rows(name))
    return table("case | peer | iterations | total, s | ratio", 2, lines)


@figure
def refreshes() -> str:
    lines = (
        [f"`{row['problem']}`", NAMES[row["preconditioner"]], f"{row['first']:.2f}", f"{row['later']:.2f}"]
        + [f"{row['iterations']} / {row['new_iterations']}"]
        for row in rows("sequences", case="refresh")
    )
    return table(
        "problem | preconditioner | first | median of the rest | iterations, refreshed / new", 2, lines
    )


@figure
def sequences() -> str:
    lines = ([row["case"], *raced(row)] for row in rows("sequences") if "peer" in row)
    return table("case | peer | iterations | total, s | ratio", 2, lines)


@figure
def flat_memory() -> str:
    (row,) = rows("sequences", case="memory")
    return f"{row['megabytes_at_200']:.1f} MB at step 200 and {row['megabytes_at_2000']:.1f} MB at the last"
