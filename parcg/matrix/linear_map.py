"""What matrices and matrix-free operators have in common."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector
from parcg.errors import InputError
from parcg.kernels.vectors import axpy, real_dot, xpay
from parcg.matrix.summary import Summary
from parcg.matrix.symmetry import Pair
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector

T = TypeVar("T")
_PROBES = 3  # their magnitudes add up to about |A|x, and seldom cancel in the same row


class ParOperator:
    """The internal operator: its products check nothing, and write into an existing vector.

    With `exactly`, a product uses the matrix as it was given. Otherwise it may use a faster form that differs
    by rounding errors, such as one triangle and its mirror image.
    """

    rows: Layout
    columns: Layout
    dtype: np.dtype
    diagonal: Vector | None = None
    asymmetry: Pair | None = None
    """A pair of entries that shows the matrix not to be Hermitian, if one is known."""
    has_adjoint = True
    near_nullspace: Any = None
    coordinates: Any = None
    fields: Any = None
    """As the user set them, unchecked. Read them through `fields.given_fields`."""
    given_numbers: Vector | None = None
    """If a partition has renumbered the rows, the user's global number for each local row."""
    summary = Summary()
    _found: dict[Any, Any] | None = None

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        """y = Ax."""
        raise NotImplementedError

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        """y = Aᴴx."""
        raise NotImplementedError

    def multiply_magnitudes(self, x: Vector) -> Vector:
        """|A|x, for a real x. Without the entries, products with random multiples of x give its size."""
        image, sizes = np.empty(self.rows.count, self.dtype), np.zeros(self.rows.count)
        for seed in range(_PROBES):
            self.multiply((x * random_vector(self.columns, seed)).astype(self.dtype), image)
            sizes += abs(image)
        return sizes

    def nonlinearity(self, x: Vector, image: Vector) -> Vector:
        """How `image` = Ax differs from the sum of two products, as with finite differences."""
        part, difference, product = x * random_vector(self.columns), -image, np.empty_like(image)
        for each in (part, x - part):
            self.multiply(each, product)
            difference += product
        return difference

    def advance(self, x: Vector, p: Vector, z: Vector, alpha: float, beta: float) -> float:
        """x += αp, p = z + βp, z = Ap. Returns this rank's part of p·Ap."""
        axpy(alpha, p, x)
        xpay(z, beta, p)
        return self.multiply_and_dot(p, z)

    def multiply_and_dot(self, p: Vector, z: Vector) -> float:
        """z = Ap. Returns this rank's part of p·Ap."""
        self.multiply(p, z)
        return real_dot(p, z)

    def has_full_diagonal(self) -> bool:
        """Whether the diagonal is known and has no zero entry."""
        return self.diagonal is not None and not self.summary.zero

    def has_negative_diagonal(self) -> bool:
        """Whether the diagonal is known and has no positive entry."""
        return self.diagonal is not None and not self.summary.positive

    def has_one_sign(self) -> bool:
        """Whether the diagonal is all positive or all negative."""
        return self.rows.size in (self.summary.positive, self.summary.negative)

    def once(self, find: Callable[[Any], T]) -> T:
        """find(self), for a collective function of the entries, which is called only the first time."""
        if self._found is None:
            self._found = {}
        if find not in self._found:
            self._found[find] = find(self)
        return self._found[find]

    @property
    def halo_seconds(self) -> float:
        """The time spent on halo exchanges so far."""
        return 0.0


class LinearMap:
    """The base of the public `Matrix` and `Operator`. It checks vectors, and passes them to `operator`."""

    operator: ParOperator
    """Internal. The storage and the products."""
    __array_ufunc__ = None  # makes NumPy reject `x @ A`, instead of trying it entry by entry

    def __init__(self, operator: ParOperator) -> None:
        self.operator = operator

    @property
    def rows(self) -> Layout:
        """The layout of the rows, and so of b and of A @ x."""
        return self.operator.rows

    @property
    def columns(self) -> Layout:
        """The layout of the columns, and so of x."""
        return self.operator.columns

    @property
    def shape(self) -> tuple[int, int]:
        """The global numbers of rows and columns."""
        return self.rows.size, self.columns.size

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self.operator.dtype

    @property
    def H(self) -> "LinearMap":
        """The adjoint (conjugate transpose), for products: `A.H @ x`. Nothing is copied."""
        if not self.operator.has_adjoint:
            raise InputError("this Operator has no adjoint: give one as Operator(..., adjoint=...)")
        return _Adjoint(self)

    def diagonal(self) -> Vector:
        """The main diagonal.

        Returns
        -------
        ndarray
            A copy of this rank's entries of it.

        Raises
        ------
        InputError
            If the matrix is not square, or is an `Operator` that was given no diagonal.

        Examples
        --------
        >>> import numpy as np, parcg
        >>> A = parcg.gallery.poisson2d(8)
        >>> bool(np.all(A.diagonal() == 4))
        True
        """
        if self.operator.diagonal is None:
            raise InputError("only a square Matrix, or an Operator given diagonal=, has a diagonal")
        return self.operator.diagonal + 0.0

    def matvec(self, x: ArrayLike) -> Vector:
        """`A @ x` on one rank, under the name by which SciPy's `aslinearoperator` and its solvers know it.

        Parameters
        ----------
        x : array_like
            The whole vector.

        Returns
        -------
        ndarray
            Ax.

        Raises
        ------
        InputError
            If the matrix is on several ranks, since SciPy's inner products would not be summed over them.

        Examples
        --------
        >>> import scipy.sparse.linalg as sla, parcg
        >>> from mpi4py import MPI
        >>> A = parcg.Matrix.from_local([[1.0, 2.0], [0.0, 3.0]], comm=MPI.COMM_SELF)
        >>> (sla.aslinearoperator(A) @ [1.0, 1.0]).tolist()
        [3.0, 3.0]
        """
        if self.rows.mpi.size > 1:
            raise InputError("SciPy's solvers work on one rank: use A @ x, or a matrix on MPI.COMM_SELF")
        return self @ x

    def rmatvec(self, y: ArrayLike) -> Vector:
        """`A.H @ y` on one rank, like `matvec`.

        Parameters
        ----------
        y : array_like
            The whole vector.

        Returns
        -------
        ndarray
            Aᴴy.

        Examples
        --------
        >>> import parcg
        >>> from mpi4py import MPI
        >>> parcg.Matrix.from_local([[1.0, 2.0], [0.0, 3.0]], comm=MPI.COMM_SELF).rmatvec([1.0, 1.0]).tolist()
        [1.0, 5.0]
        """
        return self.H.matvec(y)

    def __matmul__(self, x: ArrayLike) -> Vector:
        x = self.columns.checked_vector(x, "x", columns=True)
        x = x.astype(np.result_type(x, self.dtype), copy=False)
        return self._times(x) if x.ndim == 1 else np.column_stack([self._times(v.copy()) for v in x.T])

    def _times(self, x: Vector) -> Vector:
        y = np.empty(self.rows.count, x.dtype)
        self.operator.multiply(x, y, exactly=True)
        self.rows.mpi.sums()  # if an Operator's function failed on any rank, raises its error on all
        return y


class AdjointOperator(ParOperator):
    def __init__(self, original: ParOperator) -> None:
        self.rows = original.columns
        self.columns = original.rows
        self.dtype = original.dtype
        self.asymmetry = original.asymmetry
        self.original = original
        self.diagonal = None if original.diagonal is None else original.diagonal.conj()
        self.fields = original.fields
        self.summary = original.summary

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self.original.multiply_adjoint(x, y, exactly)

    def multiply_adjoint(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        self.original.multiply(x, y, exactly)


class _Adjoint(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        self._original = original
        self._adjoint = AdjointOperator(original.operator)

    @property
    def operator(self) -> ParOperator:  # type: ignore[override]
        current = self._original.operator  # `update` replaces it
        if self._adjoint.original is not current or self._adjoint.fields is not current.fields:
            self._adjoint = AdjointOperator(current)
        return self._adjoint
