"""Make the tables and figures in the manual, and the chart, from benchmarks/results.json.

A page holds `<!--name-->…<!--/-->`, and the function `name` below that is marked `@figure` writes what stands
between the two. A table's markers have lines of their own. A number's must not start a line, since Markdown
would take that line for HTML.
"""

import re
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import chart
from results import PUBLISHED, ROOT, Row, load

PAGES, CHART = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ROOT / "docs" / "speed.png"
MARKED = re.compile(r"<!--(\w+)-->.*?<!--/-->", re.S)
ENTRIES = load(PUBLISHED)
FIGURES: dict[str, Callable[[], str]] = {}
NAMES = {"jacobi": "Jacobi", "ic": "IC", "amg": "AMG", "gamg": "GAMG", "boomeramg": "BoomerAMG"}


def figure(function: Callable[[], str]) -> Callable[[], str]:
    FIGURES[function.__name__] = function
    return function


def rows(name: str, **wanted: Any) -> list[Row]:
    """The rows of an entry that have the `wanted` values."""
    return [row for row in ENTRIES[name]["rows"] if wanted.items() <= row.items()]


def cases(*names: str) -> list[list[Row]]:
    """For each problem and preconditioner in these entries, parcg's row and then the peers'."""
    groups = (groupby(rows(name), lambda row: (row["problem"], row["preconditioner"])) for name in names)
    return [list(case) for each in groups for _, case in each]


def table(heading: str, labels: int, lines: Iterable[Iterable[object]]) -> str:
    """The first `labels` columns are aligned on the left, and the others on the right."""
    rule = "---|" * labels + "--:|" * (heading.count("|") + 1 - labels)
    body = (f"| {' | '.join(map(str, line))} |" for line in lines)
    return "\n".join(["", f"| {heading} |", f"|{rule}", *body, ""])


def span(values: Iterable[float], spec: str) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(value, spec) for value in (ordered[0], ordered[-1])))


def best(case: list[Row], blocked: bool = False) -> Row:
    """The fastest peer. PETSc's 3×3 block formats count only if `blocked`."""
    peers = (row for row in case[1:] if blocked or "blocked" not in row["solver"])
    return min(peers, key=lambda row: row["ratio"])


def mean_ratio(name: str, blocked: bool = False) -> str:
    return f"{geometric_mean(best(case, blocked)['ratio'] for case in cases(name)):.1f}"


def peer_name(row: Row) -> str:
    name = str(row["solver"]).removeprefix("PETSc ")
    return NAMES.get(name) or re.sub(r"\w*aij|sell", lambda kind: kind[0].upper(), name)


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


def ratio(row: Row) -> float:
    return float(row["peer_seconds"] / row["seconds"])


def raced(row: Row) -> list[str]:
    pairs = (
        f"{row['iterations']} / {row['peer_iterations']}",
        f"{row['seconds']:.2f} / {row['peer_seconds']:.2f}",
    )
    return [row["peer"], *pairs, f"{ratio(row):.2f}"]


@figure
def field() -> str:
    lines = (
        [row["problem"], row["choice"], *raced(row), f"{row['complexity']:.2f}" if row["complexity"] else ""]
        + [f"{row['megabytes']:.0f} / {row['peer_megabytes']:.0f}"]
        for row in rows("field")
    )
    return table(
        "problem | choice | peer | iterations | total, s | ratio | operator complexity | MB", 3, lines
    )


@figure
def field_mean() -> str:
    return f"{geometric_mean(map(ratio, rows('field'))):.1f}"


@figure
def field_span() -> str:
    return span(map(ratio, rows("field")), ".1f")


@figure
def field_choice() -> str:
    return f"{max(row['seconds'] / row['best_own_seconds'] for row in rows('field')):.2f}"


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
def amg_ranks() -> str:
    spans = (span((row["iterations"] for row in rows("amg_ranks", ranks=n)), "d") for n in (1, 64))
    return "{} iterations on 1 rank and {} on 64".format(*spans)


@figure
def small() -> str:
    lines = (
        [
            f"{row['rows_per_rank']:,}",
            NAMES[row["preconditioner"]],
            NAMES.get(row["format"], row["format"].upper()),
        ]
        + [f"{row['parcg_microseconds']:.1f} / {row['petsc_microseconds']:.1f}"]
        + [f"{row['iteration_ratio']:.2f}", f"{row['ratio']:.2f}"]
        for row in rows("small")
    )
    heading = (
        "rows per rank | preconditioner | peer | µs per iteration | ratio per iteration | ratio with set-up"
    )
    return table(heading, 3, lines)


@figure
def small_win() -> str:
    return span(
        (row["ratio"] for row in rows("small", rows_per_rank=10_000) if row["preconditioner"] != "amg"), ".1f"
    )


@figure
def small_loss() -> str:
    return span((1 / row["ratio"] for row in rows("small", rows_per_rank=1_000)), ".1f")


@figure
def bandwidth() -> str:
    lines = (
        [problem, *(f"{row['fraction']:.0%} ({row['megabytes']:.0f} MB)" for row in pair)]
        for problem, pair in groupby(rows("bandwidth"), lambda row: row["problem"])
    )
    return table("problem | Jacobi | IC", 1, lines)


@figure
def triad() -> str:
    return span((row["triad_gb_per_s"] for row in rows("bandwidth")), ".0f")


def serial_ratios(preconditioner: str) -> str:
    chosen = (case for case in cases("serial") if case[0]["preconditioner"] == preconditioner)
    return span((best(case)["ratio"] for case in chosen), ".1f")


@figure
def scipy() -> str:
    return serial_ratios("jacobi")


@figure
def pyamg() -> str:
    return serial_ratios("amg")


@figure
def memory() -> str:
    lines = (
        [ours["problem"], NAMES[ours["preconditioner"]], " / ".join(map(peer_name, peers))]
        + [f"{ours['megabytes']:.0f}", " / ".join(f"{row['megabytes']:.0f}" for row in peers)]
        for ours, *peers in cases("memory", "amg_memory")
    )
    return table("problem | preconditioner | peers | parcg, MB | peers, MB", 3, lines)


@figure
def many_ranks() -> str:
    return " and ".join(f"{row['megabytes']:.0f} MB on {row['ranks']} ranks" for row in rows("many_ranks"))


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


@figure
def variants() -> str:
    names = {name: f"`{name}`" for name in ("single-reduction-cg", "pipelined-cg")}
    names["reproducible"] = "`reproducible=True`"
    spans = [f"{span((row[key] for row in rows('variants')), '.2f')} for {names[key]}" for key in names]
    return "{}, {} and {}".format(*spans)


@figure
def delayed_link() -> str:
    def cell(row: Row) -> str:
        return f"{row['measured_ms']:.1f}" + (
            "" if row["difference"] is None else f" ({row['difference']:+.0%})"
        )

    groups = groupby(rows("delayed_link"), lambda row: (NAMES[row["preconditioner"]], row["ranks"]))
    lines = ([*case, *map(cell, forms)] for case, forms in groups)
    return table("preconditioner | ranks | `cg` | `single-reduction-cg` | `pipelined-cg`", 1, lines)


@figure
def partitions() -> str:
    geometric, metis = (row["halo"] for row in rows("partitions"))
    return f"{geometric:,} entries with `geometric`, {geometric / metis:.2f} times as many as with `metis`"


@figure
def released_start() -> str:
    now, then = (rows("startup")[0][key] for key in ("first", "released_first"))
    return f"{now:.1f} s against {then:.1f} s, or {now / then:.2f}"


@figure
def first_start() -> str:
    return span((row["first"] for row in rows("startup")), ".0f")


@figure
def later_start() -> str:
    return span((row["later"] for row in rows("startup")), ".1f")


@figure
def reading() -> str:
    ratios = ((row["ratio"] for row in rows("reading", reader="parcg", ranks=n)) for n in (1, 2))
    return "{} times as long on 1 rank, and {} times on 2".format(*(span(each, ".2f") for each in ratios))


@figure
def sources() -> str:
    """Where and with what each entry was measured. Entries that differ only in their peers share a line."""
    groups: dict[tuple[str, ...], tuple[list[str], dict[str, None]]] = {}
    for name, entry in ENTRIES.items():
        parcg = entry["parcg"]["commit"] or f"release {entry['parcg']['version']}"
        libraries = ", ".join(" ".join(filter(None, each)) for each in entry["libraries"].items())
        key = entry["machine"], ", ".join(filter(None, [parcg, entry["date"]])), libraries
        names, peers = groups.setdefault(key, ([], {}))
        names.append(f"`{name}`")
        peers.update(dict.fromkeys(f"{peer} {version}" for peer, version in entry["peers"].items()))
    lines = (
        [", ".join(names), machine, parcg, ", ".join([*peers, libraries])]
        for (machine, parcg, libraries), (names, peers) in groups.items()
    )
    return table("benchmarks | machine | parcg | peers and libraries", 4, lines)


def bars() -> list[chart.Bar]:
    """Every bar compares total times, with set-up."""
    real = [
        chart.Bar("realistic", f"{row['problem']} ({row['peer'].split(',')[0]})", round(ratio(row), 3))
        for row in sorted(rows("field"), key=ratio, reverse=True)
    ]
    model = [
        chart.Bar("model", f"{peer['problem']}, {NAMES[peer['preconditioner']]}", peer["ratio"])
        for peer in (best(case, blocked=True) for case in cases("speed", "amg"))
    ]
    return (
        real
        + model
        + [
            chart.Bar(
                "small",
                f"{row['rows_per_rank']:,} rows per rank, {NAMES[row['preconditioner']]}",
                row["ratio"],
            )
            for row in rows("small")
        ]
    )


def generated(page: Path) -> str:
    """The page's text, with every marked place written from the data."""
    return MARKED.sub(lambda m: f"<!--{m[1]}-->{FIGURES[m[1]]()}<!--/-->", page.read_text(encoding="utf-8"))


def stale() -> list[Path]:
    """The files that are not what the data generates."""
    pages = [page for page in PAGES if generated(page) != page.read_text(encoding="utf-8")]
    return pages + [CHART] * (chart.description(bars()).encode() not in CHART.read_bytes())


if __name__ == "__main__":
    for path in stale():
        if path == CHART:
            chart.draw(bars(), path)
        else:
            path.write_text(generated(path), encoding="utf-8")
        print(f"wrote {path.relative_to(ROOT)}")
