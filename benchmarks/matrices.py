"""Iterations on the public definite matrices in PARCG_MATRICES, with b = A·ones."""

import os
import sys
from pathlib import Path

import numpy as np
import peer
from speed import say

import parcg
from parcg.petsc.peer import solve_with_petsc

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
