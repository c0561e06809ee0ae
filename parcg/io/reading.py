"""`read_matrix` and `read_vector`. The format is told from the content."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io import column, harwell_boeing, matrix_market, npy, npz, petsc_binary
from parcg.io.source import FilePath, Source
from parcg.matrix.assembly import balance_entries
from parcg.matrix.matrix import Matrix, from_rows
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

_FORMATS = (matrix_market, petsc_binary, npy, npz, harwell_boeing, column)


def read_matrix(
    path: FilePath,
    *,
    block_size: int | None = None,
    scalar: str | None = None,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """Read a matrix from a file, whose format is told from its content.

    Parameters
    ----------
    path : str or path-like
        Matrix Market, Harwell-Boeing, Rutherford-Boeing, PETSc binary or SciPy's .npz. It may be compressed,
        or be a SuiteSparse archive.
    block_size : int, optional
        The unknowns a node. The default is what a PETSc file's .info says, and else 1.
    scalar : str, optional
        The type of a PETSc file's values, where that cannot be told: "float32", "float64", "complex64" or
        "complex128".
    comm : MPI.Intracomm, optional
        The default is COMM_WORLD.

    Returns
    -------
    Matrix
        Its rows are split, in whole blocks, so that the ranks have about equal numbers of entries.

    Raises
    ------
    InputError
        If the file cannot be read, is malformed, or is too large for the memory.

    Examples
    --------
    >>> import tempfile, parcg
    >>> A = parcg.gallery.poisson2d(4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = A.rows.comm.bcast(folder) + "/example"  # the same on every rank
    ...     parcg.write_matrix(path, A, format="mtx")
    ...     parcg.read_matrix(path)
    <Matrix 16×16, 64 entries, float64>
    """
    with _opened(path, scalar, comm, block_size) as (source, reader):
        local, rows = reader.read_matrix(source)
        block_size = source.block_size or 1
        local, rows = balance_entries(local, rows, block_size)
        try:
            return from_rows(local, rows, block_size)
        except InputError as error:
            raise source.error(str(error)) from error


def read_vector(
    path: FilePath,
    layout: Layout | None = None,
    *,
    scalar: str | None = None,
    comm: MPI.Intracomm | None = None,
) -> Vector:
    """Read a vector from a file, whose format is told from its content.

    Parameters
    ----------
    path : str or path-like
        Matrix Market, .npy, PETSc binary, or a column of text or CSV. From a PETSc or Harwell-Boeing file
        that holds a matrix, the right-hand side after it is read.
    layout : Layout, optional
        How to distribute the entries, such as `A.rows`. The default is an even split.
    scalar : str, optional
        The type of a PETSc file's values, where that cannot be told: "float32", "float64", "complex64" or
        "complex128".
    comm : MPI.Intracomm, optional
        Used only without a layout. The default is COMM_WORLD.

    Returns
    -------
    ndarray
        This rank's entries.

    Raises
    ------
    InputError
        If the file cannot be read or is malformed, or the length does not fit the layout.

    Examples
    --------
    >>> import tempfile, parcg
    >>> A = parcg.gallery.poisson2d(4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = A.rows.comm.bcast(folder) + "/example"  # the same on every rank
    ...     parcg.write_vector(path, A.diagonal(), A.rows, format="npy")
    ...     A.rows.norm(parcg.read_vector(path, A.rows))
    16.0
    """
    if layout is not None and not isinstance(layout, Layout):
        raise InputError(f"layout must be a Layout, such as A.rows, not {type(layout).__name__}")
    with _opened(path, scalar, comm if layout is None else layout.comm) as (source, reader):
        return reader.read_vector(source, layout)


@contextmanager
def _opened(
    path: FilePath, scalar: str | None, comm: MPI.Intracomm | None, block_size: int | None = None
) -> Iterator[tuple[Source, Any]]:
    try:
        with Communicator.of(comm).lockstep():
            source = Source(path, comm, block_size, scalar)
            source.mpi.require_same(block_size=block_size)
            reader = next((module for module in _FORMATS if module.recognises(source.head)), None)
            if reader is None:
                raise source.error("this binary file is in no format that parcg reads")
            yield source, reader
    except MemoryError as error:
        if not hasattr(error, "_agreed_by"):
            raise
        raise InputError(f"{path!s}: there is not enough memory to read this: {error}") from error
