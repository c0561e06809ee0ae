"""The two sides of a preconditioner: the user's options, and the M⁻¹ that is set up from them."""

from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from parcg.arrays import ByParts, Vector
from parcg.errors import InputError
from parcg.kernels.vectors import axpy, real_dot
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix

SMALLEST_PIVOT = 1e-12
"""Of a block scaled to a unit diagonal. A singular one leaves a pivot of rounding size."""


class Preconditioner:
    """z = M⁻¹r, on vectors of type `dtype`, or of either type if that is None."""

    dtype: np.dtype | None = None
    shift = 0.0
    """How much this rank's diagonal was raised, as a fraction of itself."""
    from_matrix = True
    """Whether M is sure to be definite if A is."""
    is_of_singular = False
    """Whether M⁻¹ is that of a singular A with a slight shift, which magnifies null vectors. On all ranks."""
    notes: tuple[str, ...] = ()
    """What the user should know of its set-up. The same on all ranks."""

    @property
    def table(self) -> str | None:
        """A multigrid hierarchy, for printing."""
        return None

    def apply(self, r: Vector, z: Vector) -> None:
        """z = M⁻¹r."""
        raise NotImplementedError

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        """z = M⁻ᴴr. One that is not Hermitian has its own."""
        self.apply(r, z)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        """r −= αz, then z = M⁻¹r. Returns this rank's parts of r·r and r·z."""
        axpy(-alpha, z, r)
        self.apply(r, z)
        return real_dot(r, r), real_dot(r, z)

    def for_type(self, dtype: np.dtype) -> "Preconditioner":
        """The same preconditioner, for vectors of `dtype`."""
        return self if self.dtype is None or self.dtype == dtype else _ByParts(self)


class FusedPreconditioner(Preconditioner):
    """A preconditioner whose kernels do `correct`, of which `apply` is a special case."""

    def apply(self, r: Vector, z: Vector) -> None:
        z.fill(0.0)
        self.correct(r, 0.0, z)


class _ByParts(Preconditioner):
    """A real preconditioner, applied to the real and the imaginary part in turn."""

    def __init__(self, real: Preconditioner) -> None:
        self._real, self.from_matrix, self._by_parts = real, real.from_matrix, ByParts()
        self.is_of_singular = real.is_of_singular

    def apply(self, r: Vector, z: Vector) -> None:
        self._by_parts(self._real.apply, r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._by_parts(self._real.apply_adjoint, r, z)


class Negated(Preconditioner):
    """−M⁻¹."""

    def __init__(self, positive: Preconditioner) -> None:
        self.positive, self.dtype, self.shift = positive, positive.dtype, positive.shift
        self.notes = positive.notes

    @property
    def table(self) -> str | None:
        return self.positive.table

    def apply(self, r: Vector, z: Vector) -> None:
        self.positive.apply(r, z)
        np.negative(z, out=z)


class PreconditionerOptions:
    """A frozen dataclass that says which preconditioner to set up, and how."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: ClassVar[str]
    """Internal. What `preconditioner=` calls it."""
    needs_hermitian: ClassVar[bool] = False
    """Internal. Whether A must be Hermitian."""
    has_adjoint: ClassVar[bool] = True
    """Internal. Whether M⁻ᴴ can be applied even where A is not Hermitian."""
    is_reproducible: ClassVar[bool] = False
    """Internal. Whether M is the same however the rows are split."""
    is_positive: ClassVar[bool] = False
    """Internal. Whether M is positive definite even where A is negative."""

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Collective. `previous` was set up for earlier values of A, and may be reused."""
        raise NotImplementedError

    def __str__(self) -> str:
        values = ((f, getattr(self, f.name)) for f in fields(self) if f.compare)
        options = ", ".join(f"{f.name}={_spelt(value)}" for f, value in values if value != f.default)
        return f"{self.name}({options})" if options else self.name

    def _entries_of(self, A: ParOperator) -> ParMatrix:
        if not isinstance(A, ParMatrix):
            raise InputError(
                f'the preconditioner "{self.name}" needs the entries of a Matrix; with an Operator, '
                'use "jacobi" (given diagonal=), a function, or None'
            )
        return A

    def _diagonal(self, A: ParOperator) -> Vector:
        """The diagonal, if no entry of it is zero. Collective."""
        if A.diagonal is None:
            raise InputError(f'the preconditioner "{self.name}" needs Operator(..., diagonal=...)')
        with A.rows.mpi.together():
            if not A.diagonal.all():
                k = int(np.argmin(A.diagonal != 0))
                row = A.rows.start + k if A.given_numbers is None else A.given_numbers[k]
                raise InputError(
                    f"row {row} (counting from 0) has a zero or missing diagonal entry, by which the "
                    f'preconditioner "{self.name}" would divide'
                )
        return A.diagonal


def _spelt(value: Any) -> Any:
    """The same on all ranks, which an object's address is not."""
    return value if isinstance(value, str | Real) else getattr(value, "__name__", type(value).__name__)


def unit_diagonal_scales(A: ParOperator, diagonal: Vector) -> tuple[Vector, Vector]:
    """For the rows and for the columns. An unsymmetric matrix may have had its rows alone scaled."""
    if A.asymmetry is None:
        return (1 / np.sqrt(abs(diagonal)),) * 2
    return 1 / abs(diagonal), np.ones(len(diagonal))


def with_smallest_shift(attempt: Callable[[float], bool], first: float) -> float:
    """The first of 0, `first`, 2·`first`, 4·`first`, … with which a factorisation succeeds."""
    shift = 0.0
    while not attempt(shift):
        shift = max(2 * shift, first)
        if shift > 1e30:
            raise InputError("the matrix cannot be factorised: its diagonal is negligible beside the rest")
    return shift
