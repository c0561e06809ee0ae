"""Set a preconditioner up from its options, or update an earlier one."""

from typing import Any

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.methods.preconditioner import Preconditioner
from parcg.parallel.communicator import Communicator


def set_up_or_update(
    options: Any, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None
) -> Preconditioner:
    """M⁻¹ for A. `previous` was made from the same options and `problem`, for earlier values. Collective."""
    mpi = A.rows.mpi
    if previous is not None:
        updated = None
        with mpi.users_code():
            updated = previous.update(A)
        if not mpi.any(updated is None):
            assert updated is not None
            return updated
    with mpi.users_code():
        M = options.set_up(A, problem)
        _require_preconditioner(M, f"{type(options).__name__}.set_up")
    mpi.sums()  # raises an error that any rank has met
    return M if _is_built_in(options) else _UsersOwn(M, mpi)


def _is_built_in(options: object) -> bool:
    return type(options).__module__.startswith("parcg.")


def _require_preconditioner(result: object, source: str) -> None:
    if not isinstance(result, Preconditioner):
        raise InputError(f"{source} must return a Preconditioner, not {type(result).__name__}")


class _UsersOwn(Preconditioner):
    """A user's preconditioner. An error that it meets on one rank is raised on all, at the next reduction."""

    runs_users_code = True

    def __init__(self, inner: Preconditioner, mpi: Communicator) -> None:
        self._inner, self._mpi = inner, mpi
        for name in ("dtype", "shift", "notes", "levels", "from_matrix", "is_of_singular"):
            setattr(self, name, getattr(inner, name))

    def apply(self, r: Vector, z: Vector) -> None:
        with self._mpi.users_code():
            self._inner.apply(r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        with self._mpi.users_code():
            self._inner.apply_adjoint(r, z)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        sums = 0.0, 0.0
        with self._mpi.users_code():
            sums = self._inner.correct(r, alpha, z)
        return sums

    def update(self, A: ParOperator) -> Preconditioner | None:
        if (inner := self._inner.update(A)) is None:
            return None
        _require_preconditioner(inner, f"{type(self._inner).__name__}.update")
        return _UsersOwn(inner, self._mpi)
