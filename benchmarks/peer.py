"""PETSc's side of the benchmarks: each of its formats, from the arrays that suit that format."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parcg.petsc.library import PETSc
from parcg.petsc.peer import matching_options
from parcg.preconditioners.choice import PRECONDITIONERS

Builder = Callable[[], tuple[Any, float]]
"""Makes a Mat, and returns it with the seconds that PETSc is charged."""

VERSIONS = {"PETSc": ".".join(map(str, PETSc.Sys.getVersion()))}

MULTIGRIDS: dict[str, dict[str, Any]] = {
    "gamg": {"pc_type": "gamg"},
    "boomeramg": {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    },
}


def has_hypre() -> bool:
    if hasattr(PETSc.Sys, "hasExternalPackage"):
        return bool(PETSc.Sys.hasExternalPackage("hypre"))
    return False


def options(name: str, method: str, preconditioner: str) -> dict[str, Any]:
    if name in MULTIGRIDS:
        return matching_options(method, None) | MULTIGRIDS[name]
    return matching_options(method, PRECONDITIONERS[preconditioner]())


def formats(preconditioner: str, block_size: int) -> list[str]:
    if preconditioner == "amg":
        return [name for name in MULTIGRIDS if name != "boomeramg" or has_hypre()]
    names = ["aij", "sbaij"]
    if preconditioner == "jacobi" and PETSc.Sys.getVersion() >= (3, 19):  # earlier, it fails in parallel
        names.append("sell")
    return names + (["blocked baij", "blocked sbaij"] if block_size > 1 else [])


def builder(name: str, rows: sp.csr_array, block_size: int, points: np.ndarray | None = None) -> Builder:
    """PETSc's users assemble straight into a format, so rearranging the arrays here is not timed."""
    first, sizes = MPI.COMM_WORLD.exscan(rows.shape[0]) or 0, (rows.shape, rows.shape)
    block = block_size if name.startswith("blocked") else 1
    arrays = rows
    if name.endswith("sbaij"):
        keep = (
            rows.indices // block
            >= np.repeat(first + np.arange(rows.shape[0]), np.diff(rows.indptr)) // block
        )
        indptr = np.concatenate([[0], np.cumsum(keep)])[rows.indptr].astype(rows.indptr.dtype)
        arrays = sp.csr_array((rows.data[keep], rows.indices[keep], indptr), shape=rows.shape)
    if block > 1:
        arrays = sp.bsr_array(arrays, blocksize=(block, block))
        arrays.sort_indices()
    csr = arrays.indptr, arrays.indices, arrays.data.ravel()

    def build() -> tuple[Any, float]:
        started = perf_counter()
        if name.endswith("baij"):
            create = PETSc.Mat().createSBAIJ if name.endswith("sbaij") else PETSc.Mat().createBAIJ
            mat = create(sizes, block, csr=csr)
        else:
            mat = PETSc.Mat().createAIJ(sizes, bsize=block_size if name in MULTIGRIDS else 1, csr=csr)
        mat.assemble()
        if name == "gamg" and points is not None:
            coordinates = PETSc.Vec().createWithArray(points.ravel(), bsize=block_size)
            mat.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
        seconds = perf_counter() - started
        return (mat.convert("sell") if name == "sell" else mat), seconds

    return build
