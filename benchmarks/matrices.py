"""Iterations on the public definite matrices in PARCG_MATRICES, with b = A·ones."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import peer
from speed import say

import parcg
from parcg.petsc.peer import solve_with_petsc


def iterations_to_error(A: parcg.Matrix, preconditioner: str, maxiter: int) -> int:
    solution = np.full(A.rows.stop - A.rows.start, A.shape[0] ** -0.5)
    errors = [A.rows.dot(solution, b := A @ solution)]

    def measure(state: Any) -> None:
        errors.append(A.rows.dot(error := state.x - solution, A @ error))

    parcg.solve(A, b, preconditioner=preconditioner, rtol=0, maxiter=maxiter, check=False, callback=measure)
    return int(np.argmax(np.array(errors) <= 1e-10 * errors[0]))


if "PARCG_MATRICES" not in os.environ:
    say("\nPARCG_MATRICES is not set, so the public matrices are left out")
    sys.exit()

say(f"\nPETSc {peer.version()}; an asterisk marks a true residual above 1e-8\n")
say("| matrix | IC | PETSc ICC | AMG | PETSc GAMG | error at `error_rtol=1e-5` |\n|---|--:|--:|--:|--:|--:|")
for path in sorted(Path(os.environ["PARCG_MATRICES"]).glob("spd/*.mtx")):
    A = parcg.read_matrix(path)
    ones, cells = np.ones(A.rows.stop - A.rows.start), []
    b = A @ ones
    for name, theirs in (("ic", "aij"), ("amg", "gamg")):
        ours = parcg.solve(A, b, preconditioner=name, check=False)
        cells.append(f"{ours.iterations}{'*' * (not ours.converged)}")
        try:
            other = solve_with_petsc(A.to_petsc(), b, peer.options(theirs, "cg", name), maxiter=50_000)
            cells.append(f"{other.iterations}{'*' * (A.rows.norm(b - A @ other.x) > 1e-8 * A.rows.norm(b))}")
        except parcg.InputError:
            cells.append("fails")
    error = parcg.solve(A, b, preconditioner="jacobi", error_rtol=1e-5).x - ones
    cells.append(f"{np.sqrt(abs(A.rows.dot(error, A @ error)) / A.rows.dot(ones, b)):.0e}")
    say(f"| {path.stem} | {' | '.join(cells)} |")

# The longest rows of Chen and Carson's data; the tests hold the others.
say("\n| matrix | preconditioner | iterations until the A-norm error falls by 1e-5 | Chen and Carson |")
say("|---|---|--:|--:|")
for stem, name, theirs_count in (
    ("bcsstk17", "none", 17568),
    ("s3rmt3m3", "none", 69095),
    ("s3rmt3m3", "jacobi", 10251),
):
    A = parcg.read_matrix(Path(os.environ["PARCG_MATRICES"], "spd", f"{stem}.mtx"))
    say(f"| {stem} | {name} | {iterations_to_error(A, name, int(1.1 * theirs_count))} | {theirs_count} |")
