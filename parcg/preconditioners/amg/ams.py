"""The auxiliary-space preconditioner for edge elements (Hiptmair and Xu 2007)."""

import zlib
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector, as_array, zeros
from parcg.errors import InputError
from parcg.kernels.multigrid import cycle
from parcg.matrix.algebra.bsr import side
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix
from parcg.matrix.par_matrix import ParMatrix
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.given import prolongator_of
from parcg.preconditioners.amg.level import Level, LevelOperator
from parcg.preconditioners.amg.options import AMG
from parcg.preconditioners.amg.parts import Prolongator
from parcg.preconditioners.amg.reuse import KeptProlongator
from parcg.preconditioners.amg.transfer import CoarseStep, Transfer, coarser
from parcg.preconditioners.base import Composite, FusedPreconditioner, Preconditioner, PreconditionerOptions
from parcg.preconditioners.building import set_up_or_update


@dataclass(frozen=True, eq=False)
class AMS(PreconditionerOptions):
    """The auxiliary-space preconditioner for curl curl plus a positive mass term, on lowest-order edges.

    It smooths on the edges, and corrects by multigrid on the vertices: once for gradients, and once for
    each component of a vector field.

    Parameters
    ----------
    gradient : Matrix
        The discrete gradient, with A's rows: −1 and 1 in the columns of each edge's two vertices.
    coordinates : array_like
        This rank's vertices, in the layout of `gradient.columns`, with 2 or 3 columns.

    Raises
    ------
    InputError
        If `gradient` is no `Matrix`, or at the set-up, if the shapes do not fit.

    Examples
    --------
    >>> import numpy as np, parcg
    >>> G = parcg.Matrix.from_global([[-1, 1, 0, 0], [0, -1, 1, 0], [-1, 0, 1, 0]])
    >>> curl = np.array([[1.0, 1.0, -1.0]])
    >>> A = parcg.Matrix.from_global(curl.T @ curl + 0.01 * np.eye(3))
    >>> vertices = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[G.columns.start : G.columns.stop]
    >>> ams = parcg.preconditioners.AMS(G, vertices)
    >>> parcg.solve(A, np.ones(A.rows.count), preconditioner=ams).converged
    True
    """

    gradient: Matrix = field(compare=False)
    coordinates: ArrayLike = field(compare=False)
    name = "ams"
    is_positive = True
    needs_hermitian = True
    regularisation: ClassVar[float] = 1e-7
    """Internal. PᴴAP may be singular, so its off-diagonal entries are reduced by this fraction."""

    def __post_init__(self) -> None:
        if not isinstance(self.gradient, Matrix):
            raise InputError(f"gradient must be a parcg.Matrix, not {type(self.gradient).__name__}")

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        matrix = self._entries_of(A)
        self._diagonal(A)
        return _AuxiliarySpaces(self, matrix, Finest(matrix.pattern, 1, A.rows), [], None)


class _Space(NamedTuple):
    """One auxiliary space, with the matrix PᴴAP."""

    transfer: Transfer
    inner: Preconditioner
    """The preconditioner for PᴴAP."""
    x: Vector
    """Work space for its result."""
    kept: KeptProlongator | None
    """Made at the first update, so that a single solve does not pay for it."""


class _AuxiliarySpaces(FusedPreconditioner, Composite):
    """A forward sweep on the edges, the sum of the spaces' corrections, and a backward sweep."""

    def __init__(
        self, options: AMS, A: ParMatrix, finest: Finest, earlier: list[_Space], earlier_mesh: object
    ) -> None:
        """`earlier` are the spaces for earlier values of A, and are used if the mesh is still the same."""
        mpi = A.rows.mpi
        points = _checked_coordinates(options, A)
        self._options = options
        self._finest = finest
        self._mesh = options.gradient.operator, zlib.crc32(points.tobytes())
        if mpi.any(self._mesh != earlier_mesh):
            earlier = []

        edges = finest.level(A, None)
        if earlier and all(each.kept is not None and each.kept.has_pattern_of(edges) for each in earlier):
            self.spaces = [self._updated_space(edges, each) for each in earlier]
        else:
            prolongators = _prolongators(options.gradient, points, edges)
            self.spaces = [self._new_space(edges, P, old) for P, old in zip_longest(prolongators, earlier)]
        self._smoother = GaussSeidel(edges)
        self._scaling = edges.S.reshape(-1), side(1)

        super().__init__(*(space.inner for space in self.spaces))
        self.levels = (edges.size(), *self.levels)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        smoother = self._smoother
        rr = cycle.enter(*self._scaling, None, r, alpha, z, z)
        smoother.presmooth(z)
        for transfer, inner, x, _ in self.spaces:
            inner.apply(transfer.restrict(smoother.r), x)
            transfer.prolong(x, smoother.x)
        smoother.postsmooth(z)
        return rr, cycle.leave(*self._scaling, None, smoother.x, z, z)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix) or A.asymmetry is not None or not A.has_full_diagonal():
            return None
        finest = Finest(A.pattern, 1, A.rows).or_same(self._finest)
        return _AuxiliarySpaces(self._options, A, finest, self.spaces, self._mesh)

    def _new_space(self, edges: Level, prolongator: Prolongator, earlier: _Space | None) -> _Space:
        step = coarser(edges, prolongator, keep_plan=earlier is not None)
        kept = None if earlier is None else KeptProlongator(edges, prolongator, step)
        return self._space(step, kept, earlier)

    def _updated_space(self, edges: Level, earlier: _Space) -> _Space:
        """The transfer operators depend only on the mesh, so they are kept however much the values change."""
        assert earlier.kept is not None
        return self._space(earlier.kept.coarser(edges), earlier.kept, earlier)

    def _space(self, step: CoarseStep, kept: KeptProlongator | None, earlier: _Space | None) -> _Space:
        A = step.level.A
        is_off_diagonal = A.indices != np.repeat(np.arange(A.height), np.diff(A.indptr))
        A.values[is_off_diagonal] *= 1 - self._options.regularisation
        operator = LevelOperator(step.level)
        inner = set_up_or_update(AMG(), operator, ProblemKind.DEFINITE, earlier.inner if earlier else None)
        return _Space(step.transfer, inner, zeros(operator.rows.count, operator.dtype), kept)


def _checked_coordinates(options: AMS, A: ParMatrix) -> Vector:
    """Collective."""
    G = options.gradient
    with A.rows.mpi.together():
        points = as_array(options.coordinates, "coordinates")
        if points.ndim != 2 or len(points) != G.columns.count or points.shape[1] not in (2, 3):
            raise InputError(f"coordinates must have {G.columns.count} rows, and 2 or 3 columns")
        if G.rows != A.rows or A.given_numbers is not None:
            raise InputError("gradient must have A's rows, split as they are, and takes no partition=")
    A.rows.mpi.require_same(dimensions=points.shape[1])
    return points


def _prolongators(G: Matrix, points: Vector, edges: Level) -> list[Prolongator]:
    """The discrete gradient, and then the interpolation of each component of a nodal vector field."""
    gradient = prolongator_of(G.operator, edges)
    row_lengths = np.diff(gradient.P.indptr)
    prolongators = [gradient]
    for axis in points.T:  # an edge gets the mean of the component at its two ends, times its own extent
        values = abs(gradient.P.values) * np.repeat(G @ axis / 2, row_lengths)[:, None, None]
        prolongators.append(gradient._replace(P=replace(gradient.P, values=values.astype(edges.S.dtype))))
    return prolongators
