"""Helpers for the formats that rank 0 reads alone, and then distributes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.io.source import BYTES_PER_ROW, Source
from parcg.matrix.assembly import move_rows
from parcg.matrix.intake import as_rows
from parcg.parallel.layout import Layout
from parcg.parallel.memory import require_local_memory


def matrix_from_first(source: Source, load: Callable[[], Any]) -> tuple[sp.csr_array, Layout]:
    """Call `load` on rank 0, and distribute its matrix evenly. Returns the local rows and their layout."""
    mpi = source.mpi
    with mpi.together():
        whole = as_rows(load(), source.path) if mpi.rank == 0 else sp.csr_array((0, 0))
    height, width, entries = mpi.broadcast((*whole.shape, whole.nnz))
    rows = source.matrix_rows(height, width, entries)
    return move_rows(rows, width, whole, 0), rows


def vector_from_first(source: Source, load: Callable[[], Vector], layout: Layout | None) -> Vector:
    """Call `load` on rank 0, and return this rank's entries of its vector."""
    with source.mpi.together():
        whole = load() if source.mpi.rank == 0 else np.empty(0)
    return source.vector_layout(source.mpi.broadcast(len(whole)), layout).scatter(whole)


def require_memory_for(source: Source, shape: tuple[int, ...]) -> None:
    """Refuse a shape whose row pointers would not fit on rank 0, or whose solve would not fit on all."""
    per_row = max(16, BYTES_PER_ROW / source.mpi.size)
    require_local_memory(per_row * max(shape), f"{source.path}: a matrix of shape {shape}")


def require_valid(source: Source, matrix: Any) -> None:
    """Validate a sparse matrix's shape and index arrays, which SciPy's conversions use unchecked."""
    require_memory_for(source, matrix.shape)
    if hasattr(matrix, "indptr"):
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("indptr is invalid: it decreases")
        matrix.check_format(full_check=True)
