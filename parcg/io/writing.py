"""`write_matrix` and `write_vector`. The format is told from the name."""

from functools import partial
from pathlib import PurePath
from typing import Any

from parcg.errors import InputError
from parcg.io import matrix_market, npy, petsc_binary
from parcg.matrix.matrix import Matrix
from parcg.parallel.files import checked_path
from parcg.parallel.layout import Layout

_SUFFIXES = {".mtx": "mtx", ".mm": "mtx", ".npy": "npy", ".petsc": "petsc", ".bin": "petsc", ".dat": "petsc"}
_MATRIX_WRITERS = {
    "mtx": matrix_market.write_matrix,
    "petsc": petsc_binary.write_matrix,
    "petsc64": partial(petsc_binary.write_matrix, wide=True),
}
VECTOR_WRITERS = {
    "mtx": matrix_market.write_vector,
    "npy": npy.write_vector,
    "petsc": petsc_binary.write_vector,
    "petsc64": partial(petsc_binary.write_vector, wide=True),
}


def write_matrix(path: Any, A: Matrix, *, format: str | None = None) -> None:
    """Write Matrix Market (.mtx) or PETSc binary (.petsc, .bin, .dat), each rank its own rows.

    `format` overrides the name: "mtx", "petsc", or "petsc64" for a PETSc with 64-bit indices. If the
    write fails, a file that was there stays whole.
    """
    if not isinstance(A, Matrix):
        raise InputError(f"A must be a parcg.Matrix, not {type(A).__name__}")
    with A.rows.mpi.lockstep():
        path = checked_path(path, A.rows.mpi)
        A.rows.mpi.require_same(format=format)
        writer_for(path, format, _MATRIX_WRITERS)(path, A)


def write_vector(path: Any, x: Any, layout: Layout, *, format: str | None = None) -> None:
    """Write each rank's entries of x, as `write_matrix` does, or as .npy."""
    if not isinstance(layout, Layout):
        raise InputError(f"layout must be a Layout, such as A.columns, not {type(layout).__name__}")
    with layout.mpi.lockstep():
        path = checked_path(path, layout.mpi)
        layout.mpi.require_same(format=format)
        writer_for(path, format, VECTOR_WRITERS)(path, layout.checked_vector(x, "x"), layout)


def writer_for(path: str, format: str | None, writers: dict[str, Any]) -> Any:
    if format is not None and format not in writers:
        raise InputError(f"format must be one of {', '.join(writers)}, not {format!r}")
    format = format or _SUFFIXES.get(PurePath(path).suffix.lower())
    if format not in writers:
        endings = ", ".join(suffix for suffix, name in _SUFFIXES.items() if name in writers)
        raise InputError(f"{path}: to tell the format, the name must end in one of {endings}")
    return writers[format]
