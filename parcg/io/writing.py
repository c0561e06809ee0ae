"""`write_matrix` and `write_vector`. The file name's suffix selects the format."""

from functools import partial
from pathlib import PurePath
from typing import Any

from numpy.typing import ArrayLike

from parcg.errors import InputError
from parcg.io import matrix_market, npy, petsc_binary
from parcg.io.source import FilePath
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


def write_matrix(path: FilePath, A: Matrix, *, format: str | None = None) -> None:
    """Write a matrix to a file, in parallel. If that fails, an existing file is left intact.

    Parameters
    ----------
    path : str or path-like
        Its suffix gives the format: .mtx or .mm for Matrix Market, and .petsc, .bin or .dat for PETSc binary.
    A : Matrix
        The matrix.
    format : str, optional
        Overrides the suffix: "mtx", "petsc", or "petsc64" for a PETSc with 64-bit indices.

    Raises
    ------
    InputError
        If the format is unknown, or the file cannot be written.

    Examples
    --------
    >>> import tempfile, parcg
    >>> A = parcg.gallery.poisson2d(4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = A.rows.comm.bcast(folder) + "/example"  # the same on every rank
    ...     parcg.write_matrix(path + ".petsc", A)
    ...     parcg.read_matrix(path + ".petsc").nnz
    64
    """
    if not isinstance(A, Matrix):
        raise InputError(f"A must be a parcg.Matrix, not {type(A).__name__}")
    with A.rows.mpi.lockstep():
        path = checked_path(path, A.rows.mpi)
        A.rows.mpi.require_same(format=format)
        writer_for(path, format, _MATRIX_WRITERS)(path, A)


def write_vector(path: FilePath, x: ArrayLike, layout: Layout, *, format: str | None = None) -> None:
    """Write a vector to a file, in parallel. If that fails, an existing file is left intact.

    Parameters
    ----------
    path : str or path-like
        Its suffix gives the format: .npy, or one of those of `write_matrix`.
    x : array_like
        This rank's entries, or its rows of an array of columns, which PETSc's format holds as a dense Mat.
    layout : Layout
        How `x` is distributed, such as `A.columns`.
    format : str, optional
        Overrides the suffix: "npy", "mtx", "petsc", or "petsc64" for a PETSc with 64-bit indices.

    Raises
    ------
    InputError
        If `x` does not fit the layout, the format is unknown, or the file cannot be written.

    Examples
    --------
    >>> import tempfile, parcg
    >>> A = parcg.gallery.poisson2d(4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = A.rows.comm.bcast(folder) + "/example"  # the same on every rank
    ...     parcg.write_vector(path + ".npy", A.diagonal(), A.rows)
    ...     A.rows.norm(parcg.read_vector(path + ".npy", A.rows))
    16.0
    """
    if not isinstance(layout, Layout):
        raise InputError(f"layout must be a Layout, such as A.columns, not {type(layout).__name__}")
    with layout.mpi.lockstep():
        path = checked_path(path, layout.mpi)
        layout.mpi.require_same(format=format)
        writer_for(path, format, VECTOR_WRITERS)(path, layout.checked_vector(x, "x", columns=True), layout)


def writer_for(path: str, format: str | None, writers: dict[str, Any]) -> Any:
    if format is not None and format not in writers:
        raise InputError(f"format must be one of {', '.join(writers)}, not {format!r}")
    format = format or _SUFFIXES.get(PurePath(path).suffix.lower())
    if format not in writers:
        endings = ", ".join(suffix for suffix, name in _SUFFIXES.items() if name in writers)
        raise InputError(f"{path}: to tell the format, the name must end in one of {endings}")
    return writers[format]
