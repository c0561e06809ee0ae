"""`read_matrix` and `read_vector`. The format is told from the content."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.io import column, harwell_boeing, matrix_market, npy, npz, petsc_binary
from parcg.io.source import Source
from parcg.matrix.assembly import balance_entries
from parcg.matrix.matrix import Matrix, from_rows
from parcg.parallel.communicator import Communicator
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI

_FORMATS = (matrix_market, petsc_binary, npy, npz, harwell_boeing, column)


def read_matrix(
    path: Any, *, block_size: int | None = None, scalar: str | None = None, comm: MPI.Intracomm | None = None
) -> Matrix:
    """Read Matrix Market, Harwell-Boeing, Rutherford-Boeing, PETSc binary or SciPy's .npz.

    The file may be compressed, or be a SuiteSparse archive. The ranks get ranges of rows with equal
    entries, in whole nodes of `block_size` rows: by default 1, or what a PETSc file's .info says. `scalar`
    names the type of a PETSc file's values, where that cannot be told.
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
    path: Any, layout: Layout | None = None, *, scalar: str | None = None, comm: MPI.Intracomm | None = None
) -> Vector:
    """Read this rank's entries from Matrix Market, .npy, PETSc binary, or a column of text or CSV.

    From a PETSc or Harwell-Boeing file that holds a matrix, this reads the right-hand side after it.
    Without a layout, the entries are split evenly.
    """
    if layout is not None and not isinstance(layout, Layout):
        raise InputError(f"layout must be a Layout, such as A.rows, not {type(layout).__name__}")
    with _opened(path, scalar, comm if layout is None else layout.comm) as (source, reader):
        return reader.read_vector(source, layout)


@contextmanager
def _opened(
    path: Any, scalar: str | None, comm: MPI.Intracomm | None, block_size: int | None = None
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
        raise InputError(f"{path}: there is not enough memory to read this: {error}") from error
