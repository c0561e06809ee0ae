"""Iterations on the public definite matrices in PARCG_MATRICES, with b = A·ones."""

import os
from pathlib import Path

import numpy as np
import peer
from results import Row, record

import parcg
from parcg.petsc.peer import solve_with_petsc


def measure(path: Path) -> Row:
    """`…_passes` tells whether parcg converged, or whether PETSc's true residual is within 1e-8."""
    A = parcg.read_matrix(path)
    ones = np.ones(A.rows.count)
    b = A @ ones
    row: Row = {"matrix": path.stem}
    for name, theirs, mat_type in (("ic", "icc", "aij"), ("amg", "gamg", "gamg")):
        ours = parcg.solve(A, b, preconditioner=name, check=False)
        row |= {name: ours.iterations, f"{name}_passes": ours.converged}
        try:
            other = solve_with_petsc(A.to_petsc(), b, peer.options(mat_type, "cg", name), maxiter=50_000)
            passes = A.rows.norm(b - A @ other.x) <= 1e-8 * A.rows.norm(b)
            row |= {theirs: other.iterations, f"{theirs}_passes": passes}
        except parcg.InputError:
            row |= {theirs: None, f"{theirs}_passes": False}
    error = parcg.solve(A, b, preconditioner="jacobi", error_rtol=1e-5).x - ones
    return row | {"error": np.sqrt(abs(A.rows.dot(error, A @ error)) / A.rows.dot(ones, b))}


record("matrices", map(measure, sorted(Path(os.environ["PARCG_MATRICES"]).glob("spd/*.mtx"))), peer.VERSIONS)
