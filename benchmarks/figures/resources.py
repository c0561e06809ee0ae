"""Figures for bandwidth, memory, communication, start-up and reading, and where all were measured."""

from itertools import groupby

from results import Row

from figures.markup import figure, span, table
from figures.published import ENTRIES, NAMES, cases, peer_name, rows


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
def delayed_solve() -> str:
    (row,) = rows("delayed_solve")
    return f"{row['seconds']:.2f} s, and PETSc's with BoomerAMG {row['peer_seconds']:.2f} s"


@figure
def partitions() -> str:
    geometric, metis = (row["halo"] for row in rows("partitions"))
    return f"{geometric:,} entries with `geometric`, {geometric / metis:.2f} times as many as with `metis`"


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
