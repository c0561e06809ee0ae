"""Multiples and sums of matrices."""

import numpy as np

from parcg.errors import InputError
from parcg.matrix.csr import from_entries
from parcg.matrix.par_matrix import ParMatrix


def combination(a: complex, A: ParMatrix, b: complex = 0, B: ParMatrix | None = None) -> ParMatrix:
    """aA + bB, on the union of their patterns, so that it can be updated whatever cancels now. Collective."""
    mpi = A.rows.mpi
    mpi.require_same(factor=complex(a))
    if B is not None and (B.rows, B.columns) != (A.rows, A.columns):
        shapes = " and ".join(f"{each.rows.size}×{each.columns.size}" for each in (A, B))
        raise InputError(
            f"a sum needs matrices of one shape, split alike over the same ranks. These are {shapes}"
        )
    with mpi.together(), np.errstate(over="ignore", invalid="ignore"):  # the intake names such an entry
        i, j, values = A.global_entries()
        values = values * (complex(a) if np.iscomplexobj(a) else float(a.real))
        if B is not None:
            more_i, more_j, more = B.global_entries()
            i, j, values = np.append(i, more_i), np.append(j, more_j), np.append(values, b * more)
        local = from_entries(i - A.rows.start, j, values, (A.rows.count, A.columns.size))
    local.data = local.data.astype(A.rows.common_type(local.data), copy=False)
    return A.with_rows(local)
