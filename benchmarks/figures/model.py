"""Figures for the races on model problems."""

from statistics import geometric_mean

from results import Row

from figures.markup import figure, span, table
from figures.published import NAMES, best, cases, peer_name, rows


def mean_ratio(name: str, blocked: bool = False) -> str:
    return f"{geometric_mean(best(case, blocked)['ratio'] for case in cases(name)):.1f}"


def comparison(*names: str) -> str:
    """A line for each case: parcg beside the fastest peer, and beside a blocked format if there is one."""

    def line(case: list[Row]) -> list[str]:
        ours, peer, blocked = case[0], best(case), best(case, blocked=True)
        method = "" if ours["method"] == "cg" else f", {ours['method'].upper()}"
        return [
            ours["problem"],
            NAMES[ours["preconditioner"]] + method,
            peer_name(peer),
            f"{ours['iterations']} / {peer['iterations']}",
            *(f"{ours[part]:.3f} / {peer[part]:.3f}" for part in ("setup", "total")),
            f"{peer['ratio']:.2f}" + ("" if blocked is peer else f" ({blocked['ratio']:.2f})"),
        ]

    heading = "problem | preconditioner | peer | iterations | set-up, s | total, s | ratio"
    return table(heading, 3, map(line, cases(*names)))


@figure
def speed() -> str:
    return comparison("speed", "irregular", "minres")


@figure
def speed_mean() -> str:
    return mean_ratio("speed")


@figure
def blocked_mean() -> str:
    return mean_ratio("speed", blocked=True)


@figure
def amg() -> str:
    def line(case: list[Row]) -> list[str]:
        solvers = {peer_name(row): row for row in case}
        trio = [solvers.get(name) for name in ("parcg", "GAMG", "BoomerAMG")]
        columns = ("iterations", "d"), ("setup", ".3f"), ("total", ".3f")
        cells = [" / ".join(format(row[key], spec) if row else "–" for row in trio) for key, spec in columns]
        return [case[0]["problem"], *cells, f"{best(case)['ratio']:.2f}"]

    return table("problem | iterations | set-up, s | total, s | ratio", 1, map(line, cases("amg")))


@figure
def amg_mean() -> str:
    return mean_ratio("amg")


@figure
def multigrid() -> str:
    lines = (
        [f"`{row['problem']}`", f"{row['rows']:,}", row["iterations"], f"{row['complexity']:.2f}"]
        + [f"{row['microseconds_per_row']:.2f}", f"{row['bytes_per_row']:.0f}", f"{row['amg']:.2f}"]
        + ["" if row["ic"] is None else f"{row['ic']:.2f}"]
        for row in rows("multigrid")
    )
    heading = (
        "problem | rows | iterations | operator complexity | µs per row | bytes per row | AMG, s | IC, s"
    )
    return table(heading, 1, lines)


@figure
def small() -> str:
    lines = (
        [
            f"{row['rows_per_rank']:,}",
            NAMES[row["preconditioner"]],
            NAMES.get(row["format"], row["format"].upper()),
        ]
        + [f"{row['parcg_microseconds']:.1f} / {row['petsc_microseconds']:.1f}"]
        + [f"{row[key]:.2f}" for key in ("iteration_ratio", "ratio")]
        for row in rows("small")
    )
    heading = (
        "rows per rank | preconditioner | peer | µs per iteration | ratio per iteration | ratio with set-up"
    )
    return table(heading, 3, lines)


def serial_ratios(preconditioner: str) -> str:
    chosen = (case for case in cases("serial") if case[0]["preconditioner"] == preconditioner)
    return span((best(case)["ratio"] for case in chosen), ".1f")


@figure
def scipy() -> str:
    return serial_ratios("jacobi")


@figure
def pyamg() -> str:
    return serial_ratios("amg")
