"""parcg's defaults on the coupled or the wide problems: on two meshes, or at this launch's rank count."""

import argparse

import coupled_problems
import wide_problems
from coupled import CUT_OFF, Case
from racing import REPEATS, median
from results import Row, record
from speed import COMM

SETS = {"coupled": coupled_problems.PAIRS, "wide": wide_problems.PAIRS}
PAIRS = SETS["coupled"] | SETS["wide"]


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
    parser.add_argument("set", choices=SETS)
    parser.add_argument("study", choices=["growth", "ranks"])
    arguments = parser.parse_args()
    rows = map(growth if arguments.study == "growth" else ranks, SETS[arguments.set])
    record(f"{arguments.set}_{arguments.study}", rows, append=arguments.study == "ranks")


if __name__ == "__main__":
    main()
