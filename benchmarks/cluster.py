"""parcg's defaults against hypre and GAMG on a simulated cluster. run.sh preloads cluster_clock.c for it.

The argument is `strong`, `weak`, or `models` for the solves that cluster_predictions.py is checked against.
"""

import os
import sys
from collections.abc import Iterator
from functools import partial

import coupled
import field
import peer
import scipy.sparse as sp
from cluster_problems import CASES, part_name
from field_problems import Problem, load
from racing import RTOL, clock, counts, in_turn, with_load, with_parcg, with_petsc
from results import Row, record
from speed import COMM

import parcg
from parcg.cli.problem import random_load

_BOOMERAMG = "BoomerAMG, aggressive, ℓ1"
RIVALS = {
    "linear": [_BOOMERAMG],
    "reservoir": [_BOOMERAMG, "BoomerAMG, HMIS, ℓ1"],
    "stokes": ["field split, aggressive ℓ1 + Jacobi"],
    "bracket": ["GAMG"],
    "diffusion": [_BOOMERAMG],
}
WEAK_ROWS = 25_000  # on each rank
MODEL_SIDES = 48, 96


def race(case: str, problem: Problem, rows: sp.csr_matrix) -> Row:
    rows, b, residual = with_load(rows)
    peers, method = (coupled.PEERS, coupled.GMRES) if "fields" in problem else (field.PEERS, "cg")
    solve = partial(with_parcg, problem, rows, b)
    solve()  # compiles
    theirs = {name: partial(with_petsc, problem, rows, b, name, peers[name], method) for name in RIVALS[case]}
    (x, row), best = in_turn(solve, dict(theirs), residual)
    assert best is not None and residual(x) <= 2 * RTOL, f"{case} was not solved"
    assert not counts().unmatched, "the clock has missed a message"
    latency = float(os.environ.get("CLUSTER_LATENCY", 2e-6))
    return {"problem": case, "ranks": COMM.size, "latency": latency, "rows": rows.shape[1], **row, **best[1]}


def strong() -> Iterator[Row]:
    for case in CASES:
        problem = load(part_name(case, COMM.size, COMM.rank))
        yield race(case, problem, problem.pop("rows"))


def weak() -> Iterator[Row]:
    A = parcg.gallery.diffusion3d(round((WEAK_ROWS * COMM.size) ** (1 / 3)), boxes=True)
    yield race("diffusion", {}, sp.csr_matrix(A.to_local()))


def models() -> Iterator[Row]:
    """As `parcg scale predict` has it: from an assembled matrix, to the default tolerance."""
    for side in MODEL_SIDES:
        rows = parcg.gallery.diffusion3d(side, boxes=True).to_local()
        for name in ("jacobi", "ic", "amg", "auto"):
            times = []
            for _ in range(4):
                b = random_load(A := parcg.Matrix.from_local(rows))
                started = clock()
                result = parcg.solve(A, b, preconditioner=name)
                times.append(clock() - started)
            case = {"problem": f"diffusion3d:{side}", "preconditioner": name, "choice": result.preconditioner}
            yield case | {"iterations": result.iterations, "seconds": sorted(times[1:])[1]}


if __name__ == "__main__":
    entries = {"strong": ("strong", strong), "weak": ("weak", weak), "models": ("predicted", models)}
    entry, measure = entries[sys.argv[1]]
    record(f"cluster_{entry}", measure(), peer.VERSIONS, append=True)
