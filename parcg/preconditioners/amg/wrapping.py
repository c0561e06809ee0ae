"""The wrappers that bring a matrix into a form that multigrid takes."""

from collections.abc import Callable

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.algebra.submatrices import without_columns
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import (
    divided_by_phases,
    has_complex_diagonal,
    is_complex_symmetric,
    is_hermitian_but_for_phases,
    row_phases,
)
from parcg.methods.preconditioner import Composite, Preconditioner


class Wrapper(Composite):
    """A composite of one part, `inner`. An update is left to that, which wraps its result anew."""

    def __init__(self, inner: Preconditioner) -> None:
        super().__init__(inner)
        self.inner = inner

    def update(self, A: ParOperator) -> Preconditioner | None:
        return self.inner.update(A)


def wrapped(
    set_up: Callable[[ParMatrix, bool], Preconditioner], A: ParMatrix, uses_phases: bool
) -> Preconditioner:
    """What `set_up` makes, inside a `Rotated` and a `Lifted` if A needs them. Collective.

    `set_up` is also told whether to treat its matrix as complex symmetric. Without `uses_phases`, a complex
    diagonal gets no treatment of its own, and M stays Hermitian.
    """
    dirichlet_rows = coupled_dirichlet_rows(A)
    decoupled = A if dirichlet_rows is None else without_columns(A, dirichlet_rows)
    is_rotated = uses_phases and needs_rotation(decoupled)
    inner = divided_by_phases(decoupled) if is_rotated else decoupled
    M = set_up(inner, uses_phases and is_complex_symmetric(inner))
    M = Rotated(M, decoupled) if is_rotated else M
    return M if dirichlet_rows is None else Lifted(M, A, dirichlet_rows)


def coupled_dirichlet_rows(A: ParMatrix) -> Vector | None:
    """A mask of the rows with only a diagonal entry, if other rows still have entries in their columns.

    PETSc's MatZeroRows leaves a matrix so. Collective.
    """
    if A.asymmetry is None:
        return None
    assert A.diagonal is not None
    mpi = A.rows.mpi
    rows = A.row_sizes() == abs(A.diagonal)
    if mpi.any(rows.any()) and mpi.any(A.multiply_magnitudes(rows.astype(float))[~rows].any()):
        return rows
    return None


class Lifted(Wrapper):
    """Solves the Dirichlet rows, moves their terms to the right-hand side, and applies `inner` to the rest.

    `inner` is set up for A `without_columns`.
    """

    def __init__(self, inner: Preconditioner, A: ParMatrix, dirichlet_rows: Vector) -> None:
        assert A.diagonal is not None
        super().__init__(inner)
        self.from_matrix = False
        self._A = A
        self._rows = np.flatnonzero(dirichlet_rows)
        self._diagonal = A.diagonal[self._rows]
        self._sign = -1.0 if A.has_negative_diagonal() else 1.0
        self._known, self._rest = np.zeros((2, A.rows.count), A.dtype)

    def apply(self, r: Vector, z: Vector) -> None:
        values = r[self._rows] / self._diagonal
        self._known[self._rows] = values
        self._A.multiply(self._known, self._rest)
        np.subtract(r, self._rest, out=self._rest)
        self._rest[self._rows] = 0.0
        self.inner.apply(self._rest, z)
        z[self._rows] = self._sign * values  # multigrid is set up for −A if A is negative definite

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._rest[:] = r
        self._rest[self._rows] = 0.0
        self.inner.apply_adjoint(self._rest, z)
        z[self._rows] = 0.0
        self._A.multiply_adjoint(z, self._rest)
        z[self._rows] = (self._sign * r[self._rows] - self._rest[self._rows]) / self._diagonal.conj()


def needs_rotation(A: ParMatrix) -> bool:
    """Whether to divide A's rows by their phases, unless that would only spoil its symmetry. Collective."""
    if not has_complex_diagonal(A):
        return False
    return is_hermitian_but_for_phases(A) or (A.asymmetry is not None and not is_complex_symmetric(A))


class Rotated(Wrapper):
    """Divides by the rows' phases, and applies `inner`, which is set up for A `divided_by_phases`."""

    def __init__(self, inner: Preconditioner, A: ParMatrix) -> None:
        super().__init__(inner)
        self.dtype, self._typed = A.dtype, inner.for_type(A.dtype)
        self.from_matrix = False
        sign = -1.0 if A.has_negative_diagonal() else 1.0  # as for a real A, M then approximates −A
        self._factors = sign * row_phases(A).conj()
        self._rotated = np.empty_like(self._factors)

    def apply(self, r: Vector, z: Vector) -> None:
        self._typed.apply(np.multiply(self._factors, r, out=self._rotated), z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._typed.apply_adjoint(r, z)
        z *= self._factors.conj()
