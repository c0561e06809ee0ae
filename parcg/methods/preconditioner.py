"""M⁻¹ as a method sees it, and the bases of preconditioners that hold others."""

from collections.abc import Callable

import numpy as np

from parcg.arrays import ByParts, Vector
from parcg.kernels.vectors import axpy, real_dot
from parcg.matrix.levels import LevelSize, level_table, summed_levels
from parcg.matrix.linear_map import ParOperator


class Preconditioner:
    """The operator M⁻¹, set up for one matrix: what `PreconditionerOptions.set_up` returns.

    A subclass must define `apply`. It may define `apply_adjoint` and `update`, and set any of the
    attributes. It need not call this class's constructor.

    Attributes
    ----------
    dtype : numpy.dtype or None
        The type of vector that `apply` takes. With None, the default, it gets both real and complex ones.
        With float64, it gets the real and imaginary parts of a complex vector in turn.
    shift : float
        By what fraction this rank's diagonal was raised. `Result.shift` is the largest over the ranks.
    notes : tuple of str
        Remarks on the set-up, for `Result.notes`. They must be the same on all ranks.
    levels : tuple of LevelSize
        The rows, entries and active ranks of each multigrid level, finest first. By default there are none.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> class Halving(parcg.preconditioners.Preconditioner):
    ...     def apply(self, r, z):
    ...         z[:] = r / 2
    >>> z = np.empty(2)
    >>> Halving().apply(np.array([2.0, 6.0]), z)
    >>> z.tolist()
    [1.0, 3.0]
    """

    dtype: np.dtype | None = None
    shift = 0.0
    notes: tuple[str, ...] = ()
    levels: tuple[LevelSize, ...] = ()
    from_matrix = False
    """Internal. Whether M is sure to be definite if A is, so that an indefinite M shows A to be so."""
    runs_users_code = False
    """Internal. Whether `apply` may meet an error on some ranks only, for the next reduction to raise."""
    is_of_singular = False
    """Internal. Whether M is a singular A with a small shift, so that M⁻¹ magnifies null vectors."""
    is_exact = False
    """Internal. Whether M is the matrix itself. `apply` then takes a 2-D array of columns too."""

    fused_divisors: Vector | None = None
    """Internal. If M⁻¹ only divides by real numbers: those, or an empty array for the identity."""
    has_failed_trial = False
    """Internal. Whether the set-up has found M to be far weaker than its options promise."""

    @property
    def table(self) -> str | None:
        """`levels` as text, with the operator complexity, or None if there are no levels."""
        return level_table(self.levels) if self.levels else None

    def apply(self, r: Vector, z: Vector) -> None:
        """Set z = M⁻¹r. All ranks call it together, so it may communicate.

        Parameters
        ----------
        r : ndarray
            This rank's entries of the residual, which must not be changed.
        z : ndarray
            Of the same length and type. Every entry must be overwritten, in place.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> class Identity(parcg.preconditioners.Preconditioner):
        ...     def apply(self, r, z):
        ...         z[:] = r  # not `z = r`, which would leave the caller's array as it was
        """
        raise NotImplementedError(f"{type(self).__name__} must define apply(r, z)")

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        """Set z = M⁻ᴴr, for "bicg" and adjoint solves. The default, `apply`, is right if M is Hermitian.

        Parameters
        ----------
        r, z : ndarray
            As for `apply`.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> class Rotation(parcg.preconditioners.Preconditioner):
        ...     def apply(self, r, z):
        ...         z[:] = 1j * r
        ...     def apply_adjoint(self, r, z):
        ...         z[:] = -1j * r
        """
        self.apply(r, z)

    def update(self, A: ParOperator) -> "Preconditioner | None":
        """Make the preconditioner for a matrix with new values, reusing this one's symbolic work. Collective.

        `Solver.refresh` calls it. It must leave `self` giving the same results as before, even if it
        raises, since the solver keeps `self` if the refresh fails.

        Parameters
        ----------
        A : operator
            As for `PreconditionerOptions.set_up`. Besides its values, its type, zeros, symmetry, near null
            space and coordinates may have changed, and under PETSc its pattern and size too.

        Returns
        -------
        Preconditioner or None
            M⁻¹ for the new values. None, the default, has `set_up` called instead, and must be returned by
            all ranks or by none.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> class Ordered(parcg.preconditioners.Preconditioner):
        ...     def __init__(self, A, order):
        ...         self.rows, self.order = A.rows, order  # and factorise A in that order
        ...     def update(self, A):
        ...         return Ordered(A, self.order) if A.rows == self.rows else None
        """
        return None

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        """Internal. r −= αz, then z = M⁻¹r. Returns this rank's parts of r·r and r·z."""
        axpy(-alpha, z, r)
        self.apply(r, z)
        return real_dot(r, r), real_dot(r, z)

    def for_columns(self, A: ParOperator) -> "Preconditioner | None":
        """Internal. One whose `correct` takes vectors of the dtype `COLUMNS`, if it can be had. Local."""
        return None

    def for_type(self, dtype: np.dtype) -> "Preconditioner":
        """Internal. The same preconditioner, for vectors of `dtype`."""
        return self if self.dtype is None or self.dtype == dtype else _ByParts(self)


class FusedPreconditioner(Preconditioner):
    """A preconditioner with a fused kernel for `correct`. `apply` is `correct` with α = 0."""

    def apply(self, r: Vector, z: Vector) -> None:
        z.fill(0.0)
        self.correct(r, 0.0, z)


class Composite(Preconditioner):
    """A preconditioner that holds others, its `parts`, and reports their notes, shift, levels and flags.

    A subclass's `update` gives each part its own new matrix, through `building.set_up_or_update`.
    """

    def __init__(self, *parts: Preconditioner) -> None:
        self.parts = parts
        types = [part.dtype for part in parts if part.dtype is not None]
        self.dtype = np.result_type(*types) if types else None
        self.shift = max(part.shift for part in parts)
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        self.levels = summed_levels(part.levels for part in parts)
        self.from_matrix = all(part.from_matrix for part in parts)
        self.runs_users_code = any(part.runs_users_code for part in parts)
        self.is_of_singular = any(part.is_of_singular for part in parts)


class TwoWay(Preconditioner):
    """A preconditioner whose adjoint takes much the same steps, so that one method does both."""

    def solve(self, r: Vector, z: Vector, adjoint: bool) -> None:
        raise NotImplementedError

    def apply(self, r: Vector, z: Vector) -> None:
        self.solve(r, z, False)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.solve(r, z, True)


class Adjoint(Composite):
    """M⁻ᴴ, for the adjoint of the matrix that M was set up for."""

    def __init__(self, M: Preconditioner) -> None:
        super().__init__(M)
        self.is_exact = M.is_exact

    def apply(self, r: Vector, z: Vector) -> None:
        self.parts[0].apply_adjoint(r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self.parts[0].apply(r, z)


def applying(M: Preconditioner, adjoint: bool) -> Callable[[Vector, Vector], None]:
    return M.apply_adjoint if adjoint else M.apply


def apply_conjugate(M: Preconditioner, r: Vector, z: Vector) -> None:
    """z = M⁻ᴴr, if M is complex symmetric."""
    M.apply(r.conj(), z)
    np.conjugate(z, out=z)


class _ByParts(Composite):
    """A real preconditioner, applied to the real and the imaginary part in turn."""

    def __init__(self, inner: Preconditioner) -> None:
        super().__init__(inner)
        self.dtype = np.dtype(complex)
        self._by_parts = ByParts()

    def apply(self, r: Vector, z: Vector) -> None:
        self._by_parts(self.parts[0].apply, r, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        self._by_parts(self.parts[0].apply_adjoint, r, z)


class Applying(Preconditioner):
    """M⁻¹ from a function of parcg's own, which may return a work vector."""

    def __init__(self, function: Callable[[Vector], Vector]) -> None:
        self._function = function

    def apply(self, r: Vector, z: Vector) -> None:
        z[:] = self._function(r)
