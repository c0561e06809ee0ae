"""The base class of a preconditioner's options."""

from dataclasses import Field, fields, is_dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner


class PreconditionerOptions:
    """Says which preconditioner to set up, and how: what `preconditioner=` takes, as `IC(levels=1)` is.

    A subclass must define `set_up`. If it has options, make it a frozen dataclass: `Result.preconditioner`
    then shows those that differ from their defaults. It may set these class attributes.

    Attributes
    ----------
    name : str
        What `Result.preconditioner` and error messages call it. The default is the name of the class.
    needs_hermitian : bool
        Whether to refuse a matrix that is not symmetric or Hermitian. The default is False.
    has_adjoint : bool
        Whether `apply_adjoint` is right for an unsymmetric matrix. The default is True. If it is False,
        "bicg" refuses such a matrix, and an adjoint solve has a set-up of its own.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> from parcg.preconditioners import Preconditioner, PreconditionerOptions
    >>> class Division(Preconditioner):
    ...     def __init__(self, divisors):
    ...         self.divisors = divisors
    ...     def apply(self, r, z):
    ...         np.divide(r, self.divisors, out=z)
    >>> class L1Jacobi(PreconditionerOptions):
    ...     def set_up(self, A, problem):
    ...         return Division(abs(A.local_matrix()).sum(axis=1))
    >>> A = parcg.gallery.poisson2d(8)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=L1Jacobi()).preconditioner
    'L1Jacobi'
    """

    name: ClassVar[str]
    needs_hermitian: ClassVar[bool] = False
    has_adjoint: ClassVar[bool] = True
    is_reproducible: ClassVar[bool] = False
    """Internal. Whether M is the same however the rows are split."""
    is_positive: ClassVar[bool] = False
    """Internal. Whether M is positive definite even where A is negative definite."""
    has_coarse_levels: ClassVar[bool] = False
    """Internal. Whether it treats the smooth errors too."""
    splits_fields: ClassVar[bool] = False
    """Internal. Whether it is a field split: triangular under GMRES, and diagonal under CG or MINRES."""
    why_gmres: ClassVar[str | None] = None
    """Internal. If "auto" is to take GMRES for it in place of MINRES, the reason."""
    restart: ClassVar[int | None] = None
    """Internal. GMRES's restart length, if it needs another than the default."""

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        """Set M⁻¹ up for a matrix. Collective: an exception on one rank is raised on all.

        Parameters
        ----------
        A : operator
            The solver's own form of the matrix, which must not be changed. With `partition=`, it is
            renumbered, as the vectors that `apply` gets are. These members may be used:

            - `rows`, `columns`: its `Layout`s, with the communicator as `rows.comm`.
            - `dtype`: float64 or complex128.
            - `diagonal`: this rank's part of it, or None for an `Operator` that was given none.
            - `multiply(x, y)`, `multiply_adjoint(x, y)`: set y = Ax or y = Aᴴx. Collective. x and y are
              distinct, contiguous arrays of A's type.

            If it was given with its entries, and not as an `Operator`, these may be used too:

            - `local_matrix()`: a copy of this rank's rows, as a SciPy CSR array with global column numbers.
            - `multiply_magnitudes(x)`: returns |A|x, for a real x. Collective.
            - `block_size`: the unknowns of a node.
        problem : ProblemKind
            What the method needs. If `problem.is_hermitian`, M must be Hermitian and definite. To build on
            another preconditioner, pass A and `problem` on to its `set_up`.

        Returns
        -------
        Preconditioner
            M⁻¹.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> from parcg.preconditioners import IC, Jacobi, PreconditionerOptions
        >>> class BySize(PreconditionerOptions):
        ...     def set_up(self, A, problem):
        ...         return (IC() if A.rows.size > 1000 else Jacobi()).set_up(A, problem)
        >>> A = parcg.gallery.poisson2d(8)
        >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=BySize()).converged
        True
        """
        raise NotImplementedError(f"{type(self).__name__} must define set_up(A, problem)")

    def as_part(self, block_size: int) -> "PreconditionerOptions":
        """Internal. Its form inside a block preconditioner, which has found the nodes."""
        return self

    def __str__(self) -> str:
        name = getattr(self, "name", type(self).__name__)
        options = []
        for field in _shown_fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray) or value != field.default:
                options.append(f"{field.name}={_spelt(value)}")
        return f"{name}({', '.join(options)})" if options else name

    def _entries_of(self, A: ParOperator) -> ParMatrix:
        """A as a matrix with entries. Refuses a matrix-free operator."""
        if not isinstance(A, ParMatrix):
            raise InputError(
                f'the preconditioner "{self.name}" needs the entries of a Matrix; with an Operator, '
                'use "jacobi" (given diagonal=), a function, or None'
            )
        return A

    def _diagonal(self, A: ParOperator) -> Vector:
        """A's diagonal. Refuses one that is unknown or has a zero. Collective."""
        if A.diagonal is None:
            raise InputError(f'the preconditioner "{self.name}" needs Operator(..., diagonal=...)')
        if A.has_full_diagonal():
            return A.diagonal
        with A.rows.mpi.together():
            if not A.diagonal.all():
                k = int(np.argmin(A.diagonal != 0))
                row = A.rows.start + k if A.given_numbers is None else A.given_numbers[k]
                raise InputError(
                    f"row {row} (counting from 0) has a zero or missing diagonal entry, by which the "
                    f'preconditioner "{self.name}" would divide'
                )
        return A.diagonal


def _shown_fields(options: Any) -> list[Field[Any]]:
    return [field for field in fields(options) if field.compare] if is_dataclass(options) else []


def _spelt(value: Any) -> Any:
    """An option's value for printing. It must be the same on all ranks, so it holds no object's address."""
    if isinstance(value, str | Real | PreconditionerOptions | None):
        return value
    return getattr(value, "__name__", type(value).__name__)
