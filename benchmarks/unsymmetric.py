"""GMRES against PETSc's on convection with diffusion, and parcg as PETSc's PC. Run it under mpiexec."""

import sys
from collections.abc import Callable, Iterator
from functools import partial

import field
import numpy as np
import peer
import racing
import scipy.sparse as sp
from field_problems import Problem, load
from results import Row, record

SIDE, PECLET = 100, 100.0
_BOOMERAMG = "BoomerAMG, aggressive, ℓ1"
PEERS = field.PEERS | {"ILU": "bjacobi -sub_pc_type ilu", "parcg": "python -pc_python_type parcg.petsc.PC"}


def convection() -> Problem:
    """Upwind differences on the unit cube, for a wind that turns about one axis and drifts along it."""
    h, one, step = 1 / (SIDE + 1), sp.identity(SIDE), sp.eye(SIDE, k=-1)
    _, y, x = (np.indices((SIDE,) * 3).reshape(3, -1) + 1) * h
    A = 0
    for axis, wind in enumerate((np.full(SIDE**3, 0.3), 2 * x - 1, 1 - 2 * y)):
        first, second, third = (step if k == axis else one for k in range(3))
        behind = sp.kron(sp.kron(first, second), third, "csr")
        for neighbour, speed in ((behind, wind), (behind.T, -wind)):
            A = A + sp.diags(1 + PECLET * h * np.maximum(speed, 0)) @ (sp.identity(SIDE**3) - neighbour)
    return {"A": sp.csr_matrix(A).sorted_indices()}


def race(problem: Problem, ours: Callable[..., racing.Outcome], peers: list[str], method: str) -> Row:
    """Medians of alternating runs."""
    rows, b, residual = racing.split(problem)
    solvers = [ours]
    solvers += [partial(racing.with_petsc, name=name, pc=PEERS[name], method=method) for name in peers]
    ours(problem, rows, b)  # compiles
    runs: list[list[Row]] = [[] for _ in solvers]
    for _ in range(racing.REPEATS):
        for solve, done in zip(solvers, runs, strict=True):
            if not done or done[0].get("peer_seconds", 0) < 2 * racing.LONG or solve is ours:
                x, row = solve(problem, rows, b)
                assert residual(x) <= 2 * racing.RTOL, row
                done.append({key.removeprefix("peer_"): value for key, value in row.items()} | row)
    mine, *theirs = (sorted(done, key=lambda row: row["seconds"])[len(done) // 2] for done in runs)
    best = min(theirs, key=lambda row: row["seconds"])
    return {key: mine[key] for key in ("iterations", "seconds")} | {k: best[k] for k in best if "peer" in k}


def gmres() -> Iterator[Row]:
    multigrids = [_BOOMERAMG, "BoomerAMG, aggressive", "BoomerAMG, HMIS, ℓ1"]
    for name, peers in (
        ("ilu", ["ILU"]),
        ("amg", multigrids),
    ):
        ours = partial(racing.with_parcg, method="gmres", preconditioner=name)
        yield {
            "case": f"GMRES with {name.upper()}",
            **race(convection(), ours, peers, "gmres -ksp_pc_side right"),
        }


def as_pc() -> Iterator[Row]:
    for case in ("linear", "bracket"):
        ours = partial(racing.with_petsc, name="parcg", pc=PEERS["parcg"])
        yield {"case": f"PETSc's CG on {case}", **race(load(case), ours, [_BOOMERAMG, "GAMG"], "cg")}


if __name__ == "__main__":
    record(sys.argv[1], {"gmres": gmres, "as_pc": as_pc}[sys.argv[1]](), peer.VERSIONS)
