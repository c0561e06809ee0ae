"""Everything in a solver that depends on the values of A, apart from the preconditioner."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.matrix.fields import given_fields
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import LinearMap
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.scaling import Scaling
from parcg.matrix.structure import empty_rows
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.jacobi import column_squares
from parcg.solver.nullspace import NullSpace
from parcg.solver.renumbering import Renumbering
from parcg.solver.stop.fields import Structure
from parcg.solver.stop.weak_joins import WeakJoins


class FromMatrix(NamedTuple):
    """As `preconditioner=`: one that is built from another matrix, like PETSc's Pmat, and then wrapped."""

    matrix: LinearMap
    preconditioner: Any
    wrap: Callable[[Preconditioner], Preconditioner]


class Problem:
    """Each update of A makes a new one, so nothing here can fall behind. Collective, as are its members."""

    def __init__(self, given: LinearMap, renumbering: Renumbering, nullspace: Any) -> None:
        self._source, self._source_fields = given.operator, given.operator.fields
        self.A = A = renumbering.current()
        self.nullspace = None if nullspace is None else NullSpace(nullspace, LinearMap(A))
        self.memory: dict[Any, Any] = {}
        """What a method keeps from one right-hand side to the next."""
        self._row_scalings: dict[bool, Scaling] = {}
        self.structure = Structure(A, self._declared_fields(renumbering))
        self.weak_joins = WeakJoins(A)
        self.found_null: list[Vector] = []
        """Null vectors of a Hermitian A that a solve has come upon."""
        self.unused = empty_rows(A) if isinstance(A, ParMatrix) else None

    def is_behind(self, given: LinearMap) -> bool:
        """Whether the user's matrix has changed since. Local."""
        return given.operator is not self._source or given.operator.fields is not self._source_fields

    def _declared_fields(self, renumbering: Renumbering) -> Indices | None:
        """A number for each row's field and component, if the user has given either."""
        A, fields = self.A, given_fields(self._source)
        block_size = A.block_size if isinstance(A, ParMatrix) else 1
        if A.rows != A.columns or (fields is None and block_size == 1):
            return None
        components = np.tile(np.arange(block_size), A.rows.count // block_size)
        if fields is None:
            return components
        return renumbering.inward(fields.astype(float)).astype(np.intp) * block_size + components

    def row_scaling(self, kind: ProblemKind) -> Scaling:
        is_definite = kind is ProblemKind.DEFINITE
        if is_definite not in self._row_scalings:
            self._row_scalings[is_definite] = Scaling.of_rows(self.A, is_definite)
        return self._row_scalings[is_definite]

    @cached_property
    def column_scaling(self) -> Scaling:
        """The diagonal of AᴴA, up to a factor."""
        if isinstance(self.A, ParMatrix):
            return Scaling(column_squares(self.A), self.A.columns)
        sizes = LinearMap(self.A).H.operator.multiply_magnitudes(np.ones(self.A.rows.count))
        return Scaling((sizes / (self.A.rows.mpi.largest(sizes) or 1.0)) ** 2, self.A.columns)

    @cached_property
    def for_columns(self) -> ParMatrix | None:
        return self.A.for_columns() if isinstance(self.A, ParMatrix) else None

    def constrain(self, x: Vector, x0: Vector | None) -> None:
        """Reset what the equations leave free, which an old preconditioner or a recycled vector may move."""
        if self.unused is not None:
            x[self.unused] = 0.0 if x0 is None else x0[self.unused]
        if self.nullspace is not None:
            self.nullspace.project(x)
