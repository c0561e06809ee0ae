"""An iteration of CG's variants against the usual one, with Jacobi. Run it under mpiexec."""

from statistics import median
from typing import Any

import problems
from results import Row, record
from speed import COMM

import parcg

VARIANTS: dict[str, dict[str, Any]] = {
    "cg": {},
    "reproducible": {"reproducible": True},
    "single-reduction-cg": {"method": "single-reduction-cg"},
    "pipelined-cg": {"method": "pipelined-cg"},
}


def measure(problem: str) -> Row:
    """The milliseconds of CG's iteration, and each variant's time as a multiple of that."""
    rows, b = problems.load(problem, COMM.rank, COMM.size)
    A = parcg.Matrix.from_local(rows)
    solvers = [
        parcg.Solver(A, preconditioner="jacobi", maxiter=150, check=False, **each)
        for each in VARIANTS.values()
    ]
    rounds = [[solver.solve(b).timings["solve"] / 150 for solver in solvers] for _ in range(12)]
    usual, *others = (median(times[1:]) for times in zip(*rounds, strict=True))
    ratios = {name: time / usual for name, time in zip(list(VARIANTS)[1:], others, strict=True)}
    return {"problem": problem, "cg_ms": 1e3 * usual, **ratios}


record("variants", map(measure, ("diffusion", "tetrahedra", "elasticity")))
