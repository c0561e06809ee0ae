"""parcg's defaults against PETSc's field splits, hypre and MUMPS, where A is not definite.

Run it under mpiexec. The time runs from local CSR arrays to the solution, for a random b and a true relative
residual of 1e-6. Only PETSc is told the fields.
"""

import argparse
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import peer
from coupled_problems import PROBLEMS
from field_problems import load
from racing import L1, RTOL, Outcome, boomeramg, in_turn, numbers_of, split, timed_solve, with_petsc
from results import Row, record
from speed import COMM

CUT_OFF = 60.0  # seconds
GMRES = "gmres -ksp_gmres_restart 100 -ksp_pc_side right"
_FIRST, _SECOND = "fieldsplit_0_", "fieldsplit_1_"
MUMPS = "-pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 100"
_HMIS = boomeramg(_FIRST, strong_threshold=0.5)
_LSC = (
    f"lsc -{_SECOND}pc_lsc_scale_diag -{_SECOND}lsc_ksp_type preonly "
    f"-{_SECOND}lsc_pc_type {boomeramg(_SECOND + 'lsc_')}"
)


def schur(first: str, second: str, approximation: str = "selfp") -> str:
    """The upper block triangle, with these preconditioners for the first block and the Schur complement."""
    return (
        "fieldsplit -pc_fieldsplit_type schur -pc_fieldsplit_schur_fact_type upper "
        f"-pc_fieldsplit_schur_precondition {approximation} -{_FIRST}ksp_type preonly "
        f"-{_SECOND}ksp_type preonly -{_FIRST}pc_type {first} -{_SECOND}pc_type {second}"
    )


PEERS = {
    "field split, aggressive + Jacobi": schur(boomeramg(_FIRST, agg_nl=1), "jacobi"),
    "field split, aggressive ℓ1 + Jacobi": schur(boomeramg(_FIRST, agg_nl=1, **L1), "jacobi"),
    "field split, HMIS + Jacobi": schur(_HMIS, "jacobi"),
    "field split, HMIS + HMIS": schur(_HMIS, boomeramg(_SECOND)),
    "field split, ILU + HMIS": schur("bjacobi", boomeramg(_SECOND)),
    "field split, HMIS + LSC": schur(_HMIS, _LSC, "self"),
    "BoomerAMG, HMIS": boomeramg(),
    "ILU, overlap": "asm -sub_pc_type ilu",
    "MUMPS, LDLᵀ": f"cholesky {MUMPS}",
    "MUMPS, LU": f"lu {MUMPS}",
}
# The fastest on each problem, and any that may come close. For the others, see --peers.
FASTEST = {
    "field split, aggressive + Jacobi": "stokes stabilised navier-stokes",
    "field split, aggressive ℓ1 + Jacobi": "stokes stabilised navier-stokes",
    "field split, ILU + HMIS": "darcy",
    "BoomerAMG, HMIS": "acoustics",
    "ILU, overlap": "acoustics",
    "MUMPS, LDLᵀ": "consolidation",
    "MUMPS, LU": "sinkers unsteady tied transport",
}


class Case:
    """This rank's part of a stored problem, and parcg's solves of it. All methods are collective."""

    def __init__(self, name: str) -> None:
        self.problem = load(name)
        self.rows, self.b, self.residual = split(self.problem)
        self.size: int = self.rows.shape[1]

    def solve(self, **keywords: Any) -> Outcome:
        result, seconds = timed_solve(self.problem, self.rows, self.b, maxiter=None, **keywords)
        residual = self.residual(result.x)
        return result.x, {
            "solved": result.converged and residual <= 2 * RTOL,
            "reason": result.reason.value,
            "method": result.method,
            "preconditioner": result.preconditioner,
            "direct": result.preconditioner.startswith("direct"),
            "iterations": result.iterations,
            "seconds": seconds,
            "residual": finite(residual),
        }

    def trial(self, cut_off: float = CUT_OFF) -> Outcome:
        """A solve that compiles, and is cut off so many seconds after its first iteration.

        A callback costs time, so the timed solves have none. They follow only a trial that has solved.
        """
        times: dict[str, float] = {}
        reached: list[tuple[np.ndarray, int]] = []

        def watch(state: Any) -> None:
            now = COMM.bcast(perf_counter())
            if now - times.setdefault("first", now) > cut_off:
                reached.append((state.x, state.iteration))
                raise TimeoutError

        started = perf_counter()
        try:
            return self.solve(callback=watch)
        except TimeoutError:
            ((x, iterations),) = reached
        return x, {
            "solved": False,
            "reason": "cut off",
            **dict.fromkeys(("method", "preconditioner", "direct")),
            "iterations": iterations,
            "seconds": perf_counter() - started,
            "residual": finite(self.residual(x)),
        }

    def differences(self, x: np.ndarray, y: np.ndarray) -> Row:
        """‖x − y‖ over ‖y‖ in each field."""
        fields = self.problem.get("fields", np.zeros(self.size, int))
        mine = fields[numbers_of(self.rows)]

        def norm(v: np.ndarray, field: int) -> float:
            return float(np.sqrt(COMM.allreduce(np.sum(v[mine == field] ** 2))))

        return {f"difference_{k}": finite(norm(x - y, k) / norm(y, k)) for k in np.unique(fields)}


def finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if np.isfinite(value) else None


def race(name: str, peers: dict[str, tuple[str, str]], cut_off: float = CUT_OFF) -> Row:
    """`peers` has the preconditioner and the method of each, as `with_petsc` takes them."""
    case = Case(name)
    trial = case.trial(cut_off)
    theirs: dict[str, Callable[[], Outcome]] = {
        each: partial(with_petsc, case.problem, case.rows, case.b, each, pc, method)
        for each, (pc, method) in peers.items()
        if "fields" in case.problem or not pc.startswith("fieldsplit")
    }
    (x, row), best = in_turn(case.solve if trial[1]["solved"] else lambda: trial, theirs, case.residual)
    row = {"problem": name, "rows": case.size, **row}
    if best is None:
        return row | {"peer": None}
    y, peers_row = best
    return row | peers_row | {"peer_residual": case.residual(y)} | case.differences(x, y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="default: the fastest on each problem")
    parser.add_argument(
        "--cut-off", type=float, default=CUT_OFF, help="the seconds for which parcg may iterate"
    )
    parser.add_argument(
        "--entry", default="coupled_race", help="the entry of the data file that gets the rows"
    )
    arguments = parser.parse_args()

    def peers(name: str) -> dict[str, tuple[str, str]]:
        fastest = (each for each in PEERS if name in FASTEST.get(each, "").split())
        return {each: (PEERS[each], GMRES) for each in arguments.peers or fastest}

    rows = (race(name, peers(name), arguments.cut_off) for name in arguments.problems)
    record(arguments.entry, rows, peer.VERSIONS)


if __name__ == "__main__":
    main()
