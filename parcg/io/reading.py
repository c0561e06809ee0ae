"""`read_matrix` and `read_vector`. The format is detected from the file's content."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parcg.arrays import Vector
from parcg.errors import InputError, whole_number
from parcg.io import harwell_boeing, matlab, matrix_market, npy, npz, petsc_binary, text
from parcg.io.source import FilePath, Source
from parcg.matrix.assembly import balance_entries
from parcg.matrix.matrix import Matrix, from_rows
from parcg.parallel.communicator import Communicator
from parcg.parallel.files import checked_path
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

# The first that recognises a file reads it.
_FORMATS = (petsc_binary, npy, npz, matlab, matrix_market, harwell_boeing, text)


def read_matrix(
    path: FilePath,
    *,
    block_size: int | None = None,
    scalar: str | None = None,
    variable: str | None = None,
    comm: MPI.Intracomm | None = None,
) -> Matrix:
    """Read a matrix from a file, whose format is detected from its content.

    Parameters
    ----------
    path : str or path-like
        Matrix Market, Harwell-Boeing, Rutherford-Boeing, PETSc binary, SciPy's .npz, MATLAB's .mat, lines
        of i, j, value, or the text that hypre, MFEM, Octave or PETSc prints. It may be compressed, or be a
        SuiteSparse archive. Of hypre's files, one for each rank, name the first.
    block_size : int, optional
        The number of unknowns per node. The default is what a PETSc file's .info says, and else 1.
    scalar : str, optional
        The type of a PETSc file's values, if it cannot be detected: "float32", "float64", "complex64" or
        "complex128".
    variable : str, optional
        The variable to read from a file that holds several matrices, such as "K" or "Problem.A".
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
    with _opened(path, comm, block_size=block_size, scalar=scalar, variable=variable) as (source, reader):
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
    variable: str | None = None,
    column: int | str | None = None,
    comm: MPI.Intracomm | None = None,
) -> Vector:
    """Read a vector from a file, whose format is detected from its content.

    Parameters
    ----------
    path : str or path-like
        Matrix Market, .npy, PETSc binary, MATLAB's .mat, a column of text or CSV, or the text that hypre,
        MFEM, Octave or PETSc prints. From a PETSc or Harwell-Boeing file that holds a matrix, the right-hand
        side after it is read.
    layout : Layout, optional
        How to distribute the entries, such as `A.rows`. The default is an even split.
    scalar : str, optional
        The type of a PETSc file's values, if it cannot be detected: "float32", "float64", "complex64" or
        "complex128".
    variable : str, optional
        The variable to read from a file that holds several vectors, such as "f" or "Problem.b".
    column : int or str, optional
        The column to read: its number, counted from 0, or its name in the header of a text file. "all" reads
        every column, but for an index that the header names, and puts x, y and z in that order. That is the
        default if a layout is given, except for a text file, and for a sparse array that could be the
        system's matrix.
    comm : MPI.Intracomm, optional
        Used only without a layout. The default is COMM_WORLD.

    Returns
    -------
    ndarray
        This rank's entries, or its rows of several columns.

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
    comm = comm if layout is None else layout.comm
    with _opened(path, comm, scalar=scalar, variable=variable, column=column) as (source, reader):
        return reader.read_vector(source, layout)


@contextmanager
def _opened(path: FilePath, comm: MPI.Intracomm | None, **options: Any) -> Iterator[tuple[Source, Any]]:
    """The opened file, and the module that reads its format. Collective."""
    mpi = Communicator.of(comm)
    try:
        with mpi.lockstep():
            source = Source(checked_path(path, mpi), comm, **options)
            mpi.require_same(**options)
            if not isinstance(source.column, str | None):
                source.column = whole_number(source.column, "column")
            reader = next((module for module in _FORMATS if module.recognises(source)), None)
            if reader is None:
                raise source.error("this binary file is in no format that parcg reads")
            if source.variable is not None and reader is not matlab and not text.names_variables(source):
                raise source.error(
                    "variable= is for a .mat file, or Octave's or PETSc's text, and this is not one"
                )
            yield source, reader
    except MemoryError as error:
        if not hasattr(error, "_agreed_by"):  # only an error that all ranks share may become an InputError
            raise
        raise InputError(f"{path!s}: there is not enough memory to read this: {error}") from error
