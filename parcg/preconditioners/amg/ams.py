"""The auxiliary-space preconditioner for edge elements (Hiptmair and Xu 2007)."""

import zlib
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parcg.arrays import Vector, as_array
from parcg.errors import InputError
from parcg.kernels.multigrid import cycle
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.matrix import Matrix
from parcg.preconditioners.amg.bsr import side
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.frozen import Frozen
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.given import prolongator_of
from parcg.preconditioners.amg.hierarchy import Hierarchy, coarser
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.options import AMG
from parcg.preconditioners.amg.parts import Prolongator
from parcg.preconditioners.amg.transfer import Transfer
from parcg.preconditioners.amg.v_cycle import v_cycle
from parcg.preconditioners.base import FusedPreconditioner, Preconditioner, PreconditionerOptions

# Constants have no gradient, so the auxiliary matrices may be singular, and more than rounding would tell.
_REGULARISATION = 1e-7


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
    is_positive = needs_hermitian = True

    def __post_init__(self) -> None:
        if not isinstance(self.gradient, Matrix):
            raise InputError(f"gradient must be a parcg.Matrix, not {type(self.gradient).__name__}")

    def set_up(self, A: ParOperator, problem: ProblemKind, previous: Preconditioner | None) -> Preconditioner:
        """Internal. Set M⁻¹ up for A. Collective."""
        G, mpi = self.gradient, A.rows.mpi
        self._diagonal(matrix := self._entries_of(A))
        with mpi.together():
            points = as_array(self.coordinates, "coordinates")
            if points.ndim != 2 or len(points) != G.columns.count or points.shape[1] not in (2, 3):
                raise InputError(f"coordinates must have {G.columns.count} rows, and 2 or 3 columns")
            if G.rows != A.rows or A.given_numbers is not None:
                raise InputError("gradient must have A's rows, split as they are, and takes no partition=")
        mpi.require_same(dimensions=points.shape[1])
        finest = Finest(matrix.pattern, 1, A.rows).or_same(getattr(previous, "finest", None))
        level, geometry = finest.level(matrix, None), (G.operator, zlib.crc32(points.tobytes()))
        is_same = isinstance(previous, _AuxiliarySpaces) and previous.geometry == geometry
        old: list[_Space] = [] if mpi.any(not is_same) else previous.spaces  # type: ignore[union-attr]
        if old and all(each.frozen is not None and each.frozen.has_pattern_of(level) for each in old):
            return _AuxiliarySpaces(level, [_refreshed(level, each) for each in old], finest, geometry)
        gradients = prolongator_of(G.operator, level)
        lengths, spaces = np.diff(gradients.P.indptr), [gradients]
        for along in points.T:  # an edge takes the mean of its vertices' field, along itself
            values = abs(gradients.P.values) * np.repeat(G @ along / 2, lengths)[:, None, None]
            spaces.append(gradients._replace(P=replace(gradients.P, values=values.astype(A.dtype))))
        made = [_space(level, each, earlier) for each, earlier in zip_longest(spaces, old)]
        return _AuxiliarySpaces(level, made, finest, geometry)


class _Space(NamedTuple):
    transfer: Transfer
    hierarchy: Hierarchy
    frozen: Frozen | None


class _AuxiliarySpaces(FusedPreconditioner):
    """Additive in the spaces, between a forward and a backward sweep."""

    def __init__(self, level: Level, spaces: list[_Space], finest: Finest, geometry: object) -> None:
        self.dtype, self._scaling = level.S.dtype, (level.S.reshape(-1), side(1))
        self._smoother, self.spaces, self.finest, self.geometry = GaussSeidel(level), spaces, finest, geometry
        self.notes = tuple(dict.fromkeys(note for each in spaces for note in each.hierarchy.notes))

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        rr, smoother = cycle.enter(*self._scaling, None, r, alpha, z, z), self._smoother
        smoother.presmooth(z)
        for transfer, hierarchy, _ in self.spaces:
            transfer.prolong(v_cycle(hierarchy, 0, transfer.restrict(smoother.r)), smoother.x)
        smoother.postsmooth(z)
        return rr, cycle.leave(*self._scaling, None, smoother.x, z, z)


def _space(fine: Level, prolongator: Prolongator, earlier: _Space | None) -> _Space:
    level, transfer = coarser(fine, prolongator)
    frozen = None if earlier is None else Frozen(fine, prolongator, level)
    return _Space(transfer, _multigrid(level, earlier), frozen)


def _refreshed(fine: Level, earlier: _Space) -> _Space:
    """The way to a space depends on the mesh alone, so it serves whatever the values."""
    assert earlier.frozen is not None
    level, transfer = earlier.frozen.coarser(fine)
    return _Space(transfer, _multigrid(level, earlier), earlier.frozen)


def _multigrid(level: Level, earlier: _Space | None) -> Hierarchy:
    A = level.A
    A.values[A.indices != np.repeat(np.arange(A.height), np.diff(A.indptr))] *= 1 - _REGULARISATION
    return Hierarchy(lambda: level, AMG().parts(), [] if earlier is None else earlier.hierarchy.kept)
