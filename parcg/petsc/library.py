"""Load petsc4py, or say how to get it."""

import sys

from parcg.parallel.mpi import MPI  # noqa: F401  (mpi4py is to start MPI, not PETSc)

try:
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init([])
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        "this needs petsc4py, built with the MPI that mpi4py uses: load your site's, or run "
        f"`pip install petsc petsc4py`. Python said: {error}"
    ) from error

__all__ = ["PETSc"]
