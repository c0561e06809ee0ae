"""parcg's defaults on coupled problems as the mesh is refined, or at the rank count of this launch."""

import argparse

from coupled import CUT_OFF, Case
from coupled_problems import PAIRS
from racing import REPEATS, median
from results import Row, record
from speed import COMM


def growth(problem: str) -> Row:
    """Medians of alternating runs on the two meshes. There are ratios only if both are solved."""
    cases = [Case(name) for name in PAIRS[problem]]
    trials = [case.trial() for case in cases]
    rounds = [
        [case.solve() if trial[1]["solved"] else trial for case, trial in zip(cases, trials, strict=True)]
        for _ in range(REPEATS)
    ]
    coarse, fine = (
        {"rows": case.size, **median(runs, "seconds")[1]} for case, *runs in zip(cases, *rounds, strict=True)
    )
    row = {"problem": problem}
    for mesh, measured in (("coarse", coarse), ("fine", fine)):
        row |= {f"{mesh}_{key}": value for key, value in measured.items()}
    if coarse["solved"] and fine["solved"]:
        row |= {f"{key}_ratio": fine[key] / coarse[key] for key in ("rows", "iterations", "seconds")}
    return row


def ranks(problem: str) -> Row:
    case = Case(PAIRS[problem][0])
    _, row = case.trial(CUT_OFF if COMM.size <= 2 else 5 * CUT_OFF)  # ranks that share a core are slow
    del row["seconds"]
    return {"problem": problem, "rows": case.size, "ranks": COMM.size, **row}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["growth", "ranks"])
    if parser.parse_args().study == "growth":
        record("coupled_growth", map(growth, PAIRS))
    else:
        record("coupled_ranks", map(ranks, PAIRS), append=True)


if __name__ == "__main__":
    main()
