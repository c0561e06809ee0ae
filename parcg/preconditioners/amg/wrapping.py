"""The wrappers that bring a matrix into a form that multigrid takes."""

from collections.abc import Callable
from typing import NamedTuple

from parcg.matrix.algebra.submatrices import without_columns
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.phases import divided_by_phases, is_complex_symmetric
from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.amg.rotated import Rotated, needs_rotation
from parcg.preconditioners.amg.unsymmetric import Lifted, coupled_dirichlet_rows


class Wrapping(NamedTuple):
    """What the innermost preconditioner knows of the wrappers around it."""

    is_lifted: bool
    """Whether a `Lifted` removes the Dirichlet rows' columns before A arrives."""
    uses_phases: bool
    """Whether a complex diagonal gets a treatment of its own, with which M is not Hermitian."""

    def suffices_for(self, A: ParMatrix) -> bool:
        """Whether A, as it arrives at an update, needs no further wrapper. Collective."""
        if not A.has_full_diagonal() or (not self.is_lifted and coupled_dirichlet_rows(A) is not None):
            return False
        return not (self.uses_phases and needs_rotation(A))

    def treats_as_complex_symmetric(self, A: ParMatrix) -> bool:
        """Collective."""
        return self.uses_phases and is_complex_symmetric(A)


def wrapped(
    set_up: Callable[[ParMatrix, Wrapping], Preconditioner], A: ParMatrix, uses_phases: bool
) -> Preconditioner:
    """What `set_up` makes, inside a `Rotated` and a `Lifted` if A needs them. Collective."""
    dirichlet_rows = coupled_dirichlet_rows(A)
    decoupled = A if dirichlet_rows is None else without_columns(A, dirichlet_rows)
    wrapping = Wrapping(dirichlet_rows is not None, uses_phases)
    M: Preconditioner
    if uses_phases and needs_rotation(decoupled):
        M = Rotated(set_up(divided_by_phases(decoupled), wrapping), decoupled)
    else:
        M = set_up(decoupled, wrapping)
    return M if dirichlet_rows is None else Lifted(M, A, dirichlet_rows)
