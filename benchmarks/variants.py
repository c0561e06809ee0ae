"""An iteration of CG's variants against the usual one, with Jacobi. Run it under mpiexec."""

from statistics import median
from typing import Any

import problems
from speed import COMM, say

import parcg

VARIANTS: dict[str, dict[str, Any]] = {
    "cg, ms": {},
    "reproducible": {"reproducible": True},
    "single-reduction-cg": {"method": "single-reduction-cg"},
    "pipelined-cg": {"method": "pipelined-cg"},
}

say(f"\n| problem | {' | '.join(VARIANTS)} |\n|---|--:|--:|--:|--:|")
for problem in ("diffusion", "tetrahedra", "elasticity"):
    rows, b = problems.load(problem, COMM.rank, COMM.size)
    A = parcg.Matrix.from_local(rows)
    solvers = [
        parcg.Solver(A, preconditioner="jacobi", maxiter=150, check=False, **each)
        for each in VARIANTS.values()
    ]
    rounds = [[solver.solve(b).timings["solve"] / 150 for solver in solvers] for _ in range(4)]
    usual, *others = (median(times[1:]) for times in zip(*rounds, strict=True))
    say(f"| {problem} | {1e3 * usual:.2f} | {' | '.join(f'{time / usual:.2f}×' for time in others)} |")
