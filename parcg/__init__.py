"""Conjugate gradients for large sparse linear systems, across MPI ranks.

Make a `Matrix` or an `Operator`, and give it to `solve`, or to a `Solver` for many right-hand sides.
Vectors are NumPy arrays of a rank's own entries, and a `Layout` says which those are. Calls are
collective: every rank makes them, in the same order. A script run without mpiexec is one rank.

Examples
--------
>>> import numpy as np, parcg
>>> A = parcg.gallery.poisson2d(8)
>>> result = parcg.solve(A, np.ones(A.rows.count))
>>> x = A.columns.gather(result.x)  # the whole vector on rank 0, and None elsewhere
>>> result.converged
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parcg.errors import InputError
from parcg.reason import Reason

if TYPE_CHECKING:
    from parcg import gallery, petsc, preconditioners
    from parcg.io import read_matrix, read_vector, write_matrix, write_vector
    from parcg.matrix.matrix import Matrix
    from parcg.matrix.operator import Operator
    from parcg.optimize.minimize import minimize
    from parcg.parallel.halo import Halo
    from parcg.parallel.layout import Layout
    from parcg.solver.result import NotConverged, Result
    from parcg.solver.solve import solve
    from parcg.solver.solver import Solver

__version__ = "0.3.0"

__all__ = [
    "Halo",
    "InputError",
    "Layout",
    "Matrix",
    "NotConverged",
    "Operator",
    "Reason",
    "Result",
    "Solver",
    "gallery",
    "minimize",
    "petsc",
    "preconditioners",
    "read_matrix",
    "read_vector",
    "solve",
    "write_matrix",
    "write_vector",
]

# Names are loaded on first use, so that `parcg --help` is quick and needs no MPI. Each comes from the first
# of these modules that has it. The lower layers are first, since the others import them anyway.
_MODULES = "parallel.halo", "matrix.matrix", "matrix.operator", "solver.solve", "optimize.minimize", "io"


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'parcg' has no attribute {name!r}")
    if name in ("gallery", "petsc", "preconditioners"):
        return import_module(f"parcg.{name}")
    modules = (import_module(f"parcg.{module}") for module in _MODULES)
    globals()[name] = next(getattr(module, name) for module in modules if hasattr(module, name))
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
