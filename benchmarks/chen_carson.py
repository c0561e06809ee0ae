"""CG's iterations until the A-norm error falls by 1e-5, beside the largest counts in Chen and Carson's data.

The tests check the smaller counts. The matrices are in PARCG_MATRICES.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from results import Row, record

import parcg

CASES = [("bcsstk17", "none", 17568), ("s3rmt3m3", "none", 69095), ("s3rmt3m3", "jacobi", 10251)]


def measure(matrix: str, preconditioner: str, theirs: int) -> Row:
    A = parcg.read_matrix(Path(os.environ["PARCG_MATRICES"], "spd", f"{matrix}.mtx"))
    solution = np.full(A.rows.count, A.shape[0] ** -0.5)
    errors, maxiter = [A.rows.dot(solution, b := A @ solution)], int(1.1 * theirs)

    def note(state: Any) -> None:
        errors.append(A.rows.dot(error := state.x - solution, A @ error))

    parcg.solve(A, b, preconditioner=preconditioner, rtol=0, maxiter=maxiter, check=False, callback=note)
    ours = np.argmax(np.array(errors) <= 1e-10 * errors[0])
    return {"matrix": matrix, "preconditioner": preconditioner, "iterations": ours, "theirs": theirs}


record("chen_carson", (measure(*case) for case in CASES))
