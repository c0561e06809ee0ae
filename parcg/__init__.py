"""Conjugate gradients for large sparse linear systems, across MPI ranks."""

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
    from parcg.solver.solver import Solver, solve

__version__ = "0.1.0"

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

# These are loaded on first use, so that `parcg --help` is quick and needs no MPI.
_HOMES = {
    "Halo": "parallel.halo",
    "Layout": "parallel.layout",
    "Matrix": "matrix.matrix",
    "NotConverged": "solver.result",
    "Operator": "matrix.operator",
    "Result": "solver.result",
    "Solver": "solver.solver",
    "minimize": "optimize.minimize",
    "read_matrix": "io",
    "read_vector": "io",
    "solve": "solver.solver",
    "write_matrix": "io",
    "write_vector": "io",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'parcg' has no attribute {name!r}")
    module = import_module(f"parcg.{_HOMES.get(name, name)}")
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
