"""parcg's defaults against PETSc, hypre and MUMPS on realistic problems. Run it under mpiexec.

The time runs from local CSR arrays to the solution, for a random b and a true relative residual of 1e-6. Each
solver is told what is known: the block size, the coordinates of a solid, the gradient of edge elements.
"""

import argparse
from collections.abc import Callable
from functools import partial

import peer
from field_problems import PROBLEMS, SCALAR, load
from memory import forget_peak, megabytes
from racing import L1, Outcome, boomeramg, in_turn, split, with_parcg, with_petsc
from results import Row, record
from speed import slowest

PEERS = {
    "BoomerAMG": "hypre",
    "BoomerAMG, HMIS": boomeramg(strong_threshold=0.5),
    "BoomerAMG, HMIS, ℓ1": boomeramg(strong_threshold=0.5, **L1),
    "BoomerAMG, aggressive": boomeramg(agg_nl=1),
    "BoomerAMG, aggressive, ℓ1": boomeramg(agg_nl=1, **L1),
    "GAMG": "gamg",
    "GAMG, threshold": "gamg -pc_gamg_threshold 0.03",
    "GAMG, SOR": "gamg -mg_levels_ksp_type richardson -mg_levels_pc_type sor -mg_levels_ksp_max_it 1",
    "ICC": "bjacobi -sub_pc_type icc",
    "Jacobi": "jacobi",
    "AMS": "hypre -pc_hypre_type ams",
    "MUMPS": "cholesky -pc_factor_mat_solver_type mumps",
}
# The fastest on each problem, and any that came close. Trying all takes hours: see --peers.
FASTEST = {
    "BoomerAMG, aggressive, ℓ1": "linear as-meshed quadratic penalty spectral reservoir",
    "BoomerAMG, HMIS, ℓ1": "rotated reservoir discontinuous network",
    "BoomerAMG, HMIS": "discontinuous",
    "GAMG": "bracket",
    "ICC": "boundary-layer",
    "Jacobi": "short-step",
    "AMS": "eddy",
    "MUMPS": "bracket bare-bracket rubber thin lattice plate",
}


def peak_of(run: Callable[[], Outcome], key: str) -> Outcome:
    """With the largest rank's peak memory above what it held before, which includes the CSR arrays."""
    forget_peak()
    before = megabytes("VmRSS")
    x, row = run()
    return x, row | {key: slowest(megabytes("VmHWM") - before)}


def race(case: str, peers: list[str] | None) -> Row:
    rows, b, residual = split(problem := load(case))
    solve = partial(with_parcg, problem, rows, b)
    solve()  # compiles
    theirs: dict[str, Callable[[], Outcome]] = {
        name: partial(peak_of, partial(with_petsc, problem, rows, b, name, PEERS[name]), "peer_megabytes")
        for name in peers or [name for name in PEERS if case in FASTEST.get(name, "").split()]
    }
    (x, row), best = in_turn(partial(peak_of, solve, "megabytes"), theirs, residual)
    assert best is not None, f"no peer solved {case}"
    hypre = None
    if case in SCALAR:  # BoomerAMG's memory, from an extra run if it was not the fastest peer
        name = best[1]["peer"] if "BoomerAMG" in best[1]["peer"] else "BoomerAMG, aggressive, ℓ1"
        run = partial(with_petsc, problem, rows, b, name, PEERS[name])
        hypre = (best if name == best[1]["peer"] else peak_of(run, "peer_megabytes"))[1]["peer_megabytes"]
    return {
        "problem": case,
        "rows": rows.shape[1],
        "residual": residual(x),
        **row,
        "hypre_megabytes": hypre,
        **best[1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="default: the fastest on each problem")
    parser.add_argument("--entry", default="field", help="the entry of the data file that gets the rows")
    arguments = parser.parse_args()
    record(arguments.entry, (race(case, arguments.peers) for case in arguments.problems), peer.VERSIONS)


if __name__ == "__main__":
    main()
