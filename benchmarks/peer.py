"""PETSc's side of the benchmarks: each of its formats, from the arrays that suit that format."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parcg.petsc.library import PETSc

Builder = Callable[[], tuple[Any, float]]
"""Makes a Mat, and returns it with the seconds that PETSc is charged."""


def formats(preconditioner: str, block_size: int) -> list[str]:
    names = ["aij", "sbaij"]
    if preconditioner == "jacobi" and PETSc.Sys.getVersion() >= (3, 19):  # earlier, it fails in parallel
        names.append("sell")
    return names + (["blocked baij", "blocked sbaij"] if block_size > 1 else [])


def builder(name: str, rows: sp.csr_array, block_size: int) -> Builder:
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
            mat = PETSc.Mat().createAIJ(sizes, csr=csr)
        mat.assemble()
        seconds = perf_counter() - started
        return (mat.convert("sell") if name == "sell" else mat), seconds

    return build


def version() -> str:
    return ".".join(map(str, PETSc.Sys.getVersion()))
