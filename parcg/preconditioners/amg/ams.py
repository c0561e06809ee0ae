"""The auxiliary-space preconditioner for edge elements (Hiptmair and Xu 2007)."""

import zlib
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector, as_array, zeros
from parcg.errors import InputError
from parcg.kernels.multigrid import cycle
from parcg.matrix.algebra.bsr import ParBsr, side
from parcg.matrix.intake import as_rows
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix, from_rows
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.serial import MatrixLike, has_entries
from parcg.methods.preconditioner import Composite, FusedPreconditioner, Preconditioner, apply_conjugate
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.mpi import MPI
from parcg.preconditioners.amg.complex_symmetric import UnitDiagonal
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.given import prolongator_of
from parcg.preconditioners.amg.level import ROUNDING, Level, LevelOperator
from parcg.preconditioners.amg.options import AMG
from parcg.preconditioners.amg.parts import Prolongator, Smoother
from parcg.preconditioners.amg.reuse import KeptProlongator
from parcg.preconditioners.amg.transfer import CoarseStep, Transfer, coarser
from parcg.preconditioners.amg.unsymmetric import GeneralGaussSeidel, GeneralGaussSeidelParameters
from parcg.preconditioners.amg.wrapping import wrapped
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.building import set_up_or_update


@dataclass(frozen=True, eq=False)
class AMS(PreconditionerOptions):
    """The auxiliary-space preconditioner for curl curl plus a mass term, on lowest-order edges.

    It smooths on the edges, and corrects by multigrid on the vertices: once for gradients, and once for
    each component of a vector field.

    The mass term may be zero in places or everywhere, if b is in the range of A. x is then one of many
    solutions, which differ by gradients. It may also be imaginary, as in curl curl ± iωσ, under "gmres".

    Parameters
    ----------
    gradient : Matrix or sparse matrix
        The discrete gradient, with A's rows: −1 and 1 in the columns of each edge's two vertices. It may be
        a SciPy matrix if A is on one rank.
    coordinates : array_like
        This rank's vertices, in the layout of `gradient.columns`, with 2 or 3 columns.

    Raises
    ------
    InputError
        If `gradient` is no matrix. At the set-up, if its shape or its communicator does not fit A, or if A is
        neither Hermitian nor complex symmetric.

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

    gradient: MatrixLike = field(compare=False)
    coordinates: ArrayLike = field(compare=False)
    name = "ams"
    is_positive = True
    regularisation: ClassVar[float] = 1e-7
    """Internal. A component's PᴴAP may be singular, so its off-diagonal entries lose this fraction."""
    faint_mass: ClassVar[float] = 1e-9
    """Internal. With a mass term below this fraction of the diagonal, the edges are smoothed in double
    precision. The correction for gradients would magnify the rounding errors of single precision."""

    def __post_init__(self) -> None:
        if has_entries(self.gradient):
            serial = Matrix.from_local(as_rows(self.gradient, "gradient"), comm=MPI.COMM_SELF)
            object.__setattr__(self, "gradient", serial)
        if not isinstance(self.gradient, Matrix):
            kind = type(self.gradient).__name__
            raise InputError(f"gradient must be a parcg.Matrix or a SciPy matrix, not {kind}")

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        matrix = self._entries_of(A)
        self._diagonal(A)
        # Even an iωσ so slight that A passes for Hermitian is all that A does to gradients.
        return wrapped(partial(_AuxiliarySpaces, self, None), matrix, uses_phases=True)


class AMSByExtents(AMS):
    """Its `coordinates` are the edges' extents, which hypre calls the edge constant vectors."""


class _Space(NamedTuple):
    """One auxiliary space, with the matrix PᴴAP."""

    transfer: Transfer
    inner: Preconditioner
    """The preconditioner for PᴴAP."""
    x: Vector
    """Work space for its result."""
    kept: KeptProlongator | None
    """Made at the first update, so that a single solve does not pay for it."""
    rounding: float
    """The largest relative rounding error on the diagonal of PᴴAP, on any rank."""


class _AuxiliarySpaces(FusedPreconditioner, Composite):
    """A forward sweep on the edges, the sum of the spaces' corrections, and a backward sweep."""

    spaces: list[_Space]
    finest: Finest
    mesh: tuple[ParMatrix, int]

    def __init__(
        self, options: AMS, previous: "_AuxiliarySpaces | None", A: ParMatrix, is_complex_symmetric: bool
    ) -> None:
        """`previous` is for earlier values of A. Its spaces are used if the mesh is still the same."""
        G = options.gradient
        assert isinstance(G, Matrix)
        _require_fit(G, A)
        extents = _extents(G, options)
        if A.asymmetry is not None and not is_complex_symmetric:
            raise InputError(
                f'the preconditioner "{options}" needs a symmetric matrix, but {A.asymmetry}: use "ilu"'
            )
        self._options, self._is_complex_symmetric = options, is_complex_symmetric
        self.finest = Finest(A.pattern, 1, A.rows)
        self.mesh = G.operator, zlib.crc32(extents.tobytes())
        earlier: list[_Space] = []
        if previous is not None:
            self.finest = self.finest.or_same(previous.finest)
            earlier = [] if A.rows.mpi.any(self.mesh != previous.mesh) else previous.spaces

        edges = self.finest.level(A, None, is_complex_symmetric)
        if earlier and all(each.kept is not None and each.kept.has_pattern_of(edges) for each in earlier):
            self.spaces = [self._updated_space(edges, each) for each in earlier]
        else:
            prolongators = _prolongators(G, extents, edges)
            self.spaces = [self._new_space(edges, P, old) for P, old in zip_longest(prolongators, earlier)]
        is_faint = self.spaces[0].rounding * options.faint_mass > ROUNDING
        self._smoother = _edge_smoother(replace(edges, A=_InDouble.of(edges.A)) if is_faint else edges)
        self._scaling = edges.S.reshape(-1), side(1)

        super().__init__(*(space.inner for space in self.spaces))
        self.levels = (edges.size(), *self.levels)
        if is_complex_symmetric and A.asymmetry is None:  # so "cg" has not refused it
            self.notes += ('A is nearly Hermitian, but its imaginary part needs method="gmres"',)

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        smoother = self._smoother
        rr = cycle.enter(*self._scaling, None, r, alpha, z, z)
        smoother.presmooth(z)
        for transfer, inner, x, *_ in self.spaces:
            inner.apply(transfer.restrict(smoother.r), x)
            transfer.prolong(x, smoother.x)
        smoother.postsmooth(z)
        return rr, cycle.leave(*self._scaling, None, smoother.x, z, z)

    def apply_adjoint(self, r: Vector, z: Vector) -> None:
        if self._is_complex_symmetric:
            apply_conjugate(self, r, z)
        else:
            self.apply(r, z)

    def update(self, A: ParOperator) -> Preconditioner | None:
        if not isinstance(A, ParMatrix) or not A.has_full_diagonal():
            return None
        return wrapped(partial(_AuxiliarySpaces, self._options, self), A, uses_phases=True)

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
        if not step.level.is_aggregated:
            is_off_diagonal = A.indices != np.repeat(np.arange(A.height), A.lengths)
            A.values[is_off_diagonal] *= 1 - self._options.regularisation
        operator = LevelOperator(step.level)
        inner = set_up_or_update(AMG(), operator, ProblemKind.DEFINITE, earlier.inner if earlier else None)
        rounding = operator.rows.mpi.largest(step.level.rounding())
        return _Space(step.transfer, inner, zeros(operator.rows.count, operator.dtype), kept, rounding)


class _InDouble(ParBsr):
    """A matrix that a smoother stores without rounding."""

    @classmethod
    def of(cls, A: ParBsr) -> "_InDouble":
        return cls(A.indptr, A.indices, A.values, A.columns, A.ghosts, A.upper)

    @property
    def single(self) -> Any:
        return self.values.dtype


def _edge_smoother(edges: Level) -> Smoother:
    if edges.is_hermitian:
        return GaussSeidel(edges)
    # No row of curl curl is diagonally dominant, so damping would slow them all.
    undamped = partial(GeneralGaussSeidel, parameters=GeneralGaussSeidelParameters(damping=0.0))
    return UnitDiagonal(undamped, edges)


def _require_fit(G: Matrix, A: ParMatrix) -> None:
    """Collective."""
    mpi = A.rows.mpi
    with mpi.together():
        if MPI.Comm.Compare(A.rows.comm, G.rows.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"gradient must be on A's communicator, but it is on one of size {G.rows.mpi.size}, and A on "
                f"another of size {mpi.size}. A SciPy matrix is on one rank alone: give both as SciPy "
                "matrices, or both as parcg.Matrix with the same comm="
            )
        if A.given_numbers is not None:
            raise InputError("gradient is in your numbering, so AMS cannot go with partition=")
        if G.rows.size != A.rows.size:
            raise InputError(f"gradient must have A's rows, but has {G.rows.size} for A's {A.rows.size}")
        if G.rows.count != A.rows.count:
            raise InputError(
                f"gradient must have A's rows, split as they are, but has {G.rows.count} on a rank "
                f"where A has {A.rows.count}"
            )


def _extents(G: Matrix, options: AMS) -> Vector:
    """A column for each axis, with each edge's extent along it. Collective."""
    if isinstance(options, AMSByExtents):
        return np.asarray(options.coordinates)
    with G.rows.mpi.together():
        points = as_array(options.coordinates, "coordinates")
        if points.ndim != 2 or len(points) != G.columns.count or points.shape[1] not in (2, 3):
            raise InputError(f"coordinates must have {G.columns.count} rows, and 2 or 3 columns")
    G.rows.mpi.require_same(dimensions=points.shape[1])
    return G @ points


def _prolongators(G: Matrix, extents: Vector, edges: Level) -> list[Prolongator]:
    """The discrete gradient, and then the interpolation of each component of a nodal vector field."""
    if G.rows.mpi is not edges.A.columns.mpi:  # another communicator of the same ranks
        rows = edges.A.columns
        G = from_rows(G.to_local(), rows, columns=Layout(G.columns.count, comm=rows.comm))
    gradient = prolongator_of(G.operator, edges)
    row_lengths = gradient.P.lengths
    weigh = partial(_vertex_masses, gradient.P.without_values(), gradient.halo, edges.unit)
    prolongators = [gradient._replace(masses=weigh(edges), weigh=weigh, is_exact=True)]
    for extent in extents.T:  # an edge gets the mean of the component at its two ends, times its own extent
        values = abs(gradient.P.values) * np.repeat(extent / 2, row_lengths)[:, None, None]
        prolongators.append(gradient._replace(P=replace(gradient.P, values=values.astype(edges.S.dtype))))
    return prolongators


def _vertex_masses(G: ParBsr, halo: Scatter, unit: float, edges: Level) -> Vector:
    """At each vertex, the sum of A's diagonal over its edges. Collective.

    Multigrid leaves out whatever is rounding error beside that in GᴴAG: the vertices with no conductivity
    around them, and the constant on a conductor. A correction there would only add null vectors to x.
    """
    diagonal = np.repeat(unit**2 * edges.masses[:, 0], G.lengths)
    return halo.add_to_owners(np.bincount(G.indices, diagonal, G.width).astype(float))[:, None]
