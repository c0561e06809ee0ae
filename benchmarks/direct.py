"""The set-up and one solve of "direct", on the square matrices in PARCG_MATRICES.

Each matrix is taken as it is, and with a small diagonal added. On one rank, SuperLU is measured against
SciPy's `splu` and against its predicted fill. On more, MUMPS is measured against PETSc's own call.
Both sides start from an assembled matrix, and the least of several times counts.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import scipy
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from mpi4py import MPI
from results import Row, record

import parcg
from parcg.matrix.facts import facts_of
from parcg.matrix.kind import ProblemKind
from parcg.preconditioners import Direct
from parcg.preconditioners.direct import GatheredLU

COMM = MPI.COMM_WORLD
FOLDER = Path(os.environ["PARCG_MATRICES"])
DIAGONALS = (0.0, 1e-6, 1e-12)  # times the largest entry
REPEATS = 3


def matrices() -> Iterator[tuple[Row, parcg.Matrix]]:
    for path in sorted(path for path in FOLDER.glob("*/**/*") if path.is_file()):
        try:
            A = parcg.read_matrix(path)
        except parcg.InputError:  # a vector, or a pattern of elements
            continue
        if A.shape[0] != A.shape[1]:
            continue
        local = A.to_local()
        largest = COMM.allreduce(abs(local.data).max(initial=0), MPI.MAX)
        identity = sp.eye_array(A.shape[0], format="csr")[A.rows.start : A.rows.stop]
        for size in DIAGONALS:
            labels = {"matrix": str(path.relative_to(FOLDER)), "rows": A.shape[0], "diagonal": size}
            yield labels, parcg.Matrix.from_local(local + size * largest * identity) if size else A


def least_seconds(work: Callable[[], Any]) -> float:
    times = []
    for _ in range(REPEATS):
        COMM.Barrier()
        started = perf_counter()
        kept = work()
        times.append(COMM.allreduce(perf_counter() - started, MPI.MAX))
        del kept  # freeing the factors is not timed
    return min(times)


def ours(A: parcg.Matrix, b: np.ndarray, backend: str) -> Row:
    x = np.empty_like(b)

    def solve() -> Any:
        M = Direct(backend).set_up(A.operator, ProblemKind.GENERAL)
        M.apply(b, x)
        return M

    seconds = least_seconds(solve)
    residual = A.rows.norm(b - A @ x) / (A.rows.norm(b) or 1.0)
    return {"seconds": seconds, "residual": residual, "singular": solve().is_of_singular}


def against_splu(labels: Row, A: parcg.Matrix) -> Row:
    b = A @ np.ones(A.rows.count)
    row = labels | ours(A, b, "superlu")
    planned = GatheredLU(A.operator, 1.0, "superlu")
    row["predicted_entries"] = 2 * planned.work[0]
    splu = spla.splu

    def counted(*arguments: Any, **keywords: Any) -> Any:
        factors = splu(*arguments, **keywords)
        row["entries"] = factors.L.nnz + factors.U.nnz
        return factors

    with mock.patch.object(spla, "splu", counted):
        planned.factorised()
    whole = sp.csc_array(A.to_local())
    row["peer_seconds"] = None
    with suppress(RuntimeError):  # it is singular
        row["peer_seconds"] = least_seconds(lambda: splu(whole).solve(b))
    is_quick = row["peer_seconds"] is None or row["seconds"] <= 2 * row["peer_seconds"] + 0.01
    return row | {"passes": is_quick and row["entries"] <= 2 * row["predicted_entries"]}


def against_petsc(labels: Row, A: parcg.Matrix) -> Row:
    """PETSc gets Cholesky where parcg uses it. Its own failures count as no time."""
    from parcg.petsc.convert import to_petsc
    from parcg.petsc.library import PETSc

    b = A @ np.ones(A.rows.count)
    row = labels | ours(A, b, "mumps")
    mat = to_petsc(A, whole_diagonal=True)
    is_real_symmetric = A.dtype.kind != "c" and A.operator.asymmetry is None
    is_definite = is_real_symmetric and facts_of(A.operator).may_be_definite
    if is_definite:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    x, rhs = mat.createVecs()
    rhs.array[:] = b
    made = []

    def solve() -> None:
        ksp = PETSc.KSP().create(mat.getComm())
        made.append(ksp)
        ksp.setOperators(mat)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky" if is_definite else "lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.solve(rhs, x)

    seconds = least_seconds(solve)
    has_solved = made[-1].getConvergedReason() > 0
    for each in (*made, x, rhs, mat):
        each.destroy()
    row["peer_seconds"] = seconds if has_solved else None
    return row | {"passes": not has_solved or row["seconds"] <= 1.2 * seconds}


if COMM.size == 1:
    rows = ({"backend": "superlu"} | against_splu(*each) for each in matrices())
    record("direct", rows, {"SciPy": scipy.__version__}, append=True)
else:
    import peer

    suited = (each for each in matrices() if np.can_cast(each[1].dtype, peer.PETSc.ScalarType))
    rows = ({"backend": "mumps"} | against_petsc(*each) for each in suited)
    record("direct", rows, peer.VERSIONS, append=True)
