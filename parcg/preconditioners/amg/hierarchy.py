"""Build the levels.

Each level is scaled so that its diagonal blocks are identities. That lets single precision hold it, makes
the smoother and the strength of links independent of units, and orthogonalises an aggregate's modes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.multigrid import aggregation, block_rows
from parcg.kernels.multigrid.cycle import add_product
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.aggregates import Aggregates, aggregate, still_fit
from parcg.preconditioners.amg.levels import DenseInverse, Level, Smoother, Transfer
from parcg.preconditioners.amg.sparse import ParBsr, galerkin, side
from parcg.preconditioners.spectrum import extreme_eigenvalues

COARSEST_ROWS = 300
_MOST_LEVELS = 25
_ROUNDING = 1e-14  # an energy below this share of a mode's mass is rounding
_OMEGA = 4 / 3
_COARSE_MISFITS = 0.01  # on coarse levels a few links always hover about the threshold


class Size(NamedTuple):
    rows: int
    entries: int
    ranks: int


@dataclass
class _Scaled:
    A: ParBsr
    halo: Scatter
    S: Vector
    """The scaling of each node."""
    modes: Vector
    """Of each node and ghost, in the scaled unknowns."""
    masses: Vector
    """Of each mode on each node: its squared norm on the finest level."""


class Hierarchy:
    def __init__(self, A: ParBsr, modes: Vector, theta: float, kept: list[Aggregates]) -> None:
        """`modes` has the shape (nodes, unknowns a node, modes). `kept` holds aggregates to use again."""
        self.levels: list[Level] = []
        self.aggregates: list[Aggregates] = []
        self.sizes: list[Size] = []
        self.direct: DenseInverse | None = None
        level = _finest(A, modes)
        self.scaling = level.S
        del A, modes
        while True:
            self.sizes.append(size := _size(level.A))
            if size.rows <= COARSEST_ROWS and size.ranks <= 1:
                self.direct = DenseInverse(level.A, _noise(level, finest=not self.levels))
                break
            depth, k = len(self.levels), level.modes.shape[2]
            given = level.A, level.halo, level.modes, theta
            if depth < len(kept) and still_fit(kept[depth], *given, _COARSE_MISFITS if depth else 0.0):
                groups = kept[depth]
            else:
                groups, kept = aggregate(*given, COARSEST_ROWS), []
            del given
            self.aggregates.append(groups)
            self.levels.append(Level(Smoother(level.A)))
            if not 0 < k * groups.coarse.size <= 0.9 * size.rows or depth == _MOST_LEVELS:
                break  # nothing is left that the smoother cannot do, or nothing that a coarse level could
            level, self.levels[-1].transfer = _coarsen(level, groups)


def _size(A: ParBsr) -> Size:
    m, mpi = A.values.shape[1], A.columns.mpi
    return Size(m * A.columns.size, mpi.total(A.values.size), mpi.total(A.height > 0))


def _scale(A: ParBsr, noise: Vector) -> tuple[Scatter, Vector, Vector]:
    """Give A a unit diagonal, in place. Returns its halo plan, R with RᴴR the old diagonal, and S = R⁻¹."""
    halo, m = Scatter(A.columns, A.ghosts), A.values.shape[1]
    R, S = np.zeros((A.height, m, m), A.values.dtype), np.zeros((A.height, m, m), A.values.dtype)
    block_rows.factor_diagonal(A.arrays, side(m), noise.reshape(-1), R.reshape(-1), S.reshape(-1))
    block_rows.scale(A.arrays, A.sides, S.reshape(-1), halo.extended(S).reshape(-1))
    return halo, R, S


def _finest(A: ParBsr, modes: Vector) -> _Scaled:
    mpi, m = A.columns.mpi, modes.shape[1]
    halo, R, S = _scale(A, np.zeros(A.height * m))
    modes = R * modes if m == 1 else R @ modes
    if m > 1 and A.height:  # an unknown that is held fixed, while others of its node move
        pull = np.add.reduceat(
            np.einsum("kab,kab->ka", A.values, A.values.conj()).real, A.indptr[:-1].astype(int)
        )
        modes[pull < 1 + 1e-12] = 0.0
    modes /= mpi.max(float(abs(modes).max(initial=0))) or 1.0
    return _Scaled(A, halo, S, halo.extended(modes), np.einsum("iak,iak->ik", modes, modes.conj()).real)


def _coarsen(fine: _Scaled, groups: Aggregates) -> tuple[_Scaled, Transfer]:
    A, (m, k) = fine.A, fine.modes.shape[1:]
    omega = _OMEGA if m * k == 1 else _OMEGA / _spectral_radius(A, fine.halo)
    with A.columns.mpi.together():
        P = replace(A, columns=groups.coarse, ghosts=groups.halo.ghosts).room(
            A.height, len(A.indices) + A.height + 1, (m, k)
        )
        aggregation.smooth_prolongator(
            A.arrays, groups.marks, groups.columns, fine.modes.reshape(-1), P.sides, omega,
            P.work(), *P.arrays,
        )  # fmt: skip
    coarse, restriction = galerkin(A, fine.halo, P := P.trimmed(), groups.halo)
    members = groups.columns[: A.height] + 1
    sums = (np.bincount(members, mass, P.width + 1)[1:].astype(float) for mass in fine.masses.T)
    masses = np.column_stack([groups.halo.add_to_owners(each) for each in sums])
    halo, R, S = _scale(coarse, _ROUNDING * masses)
    block_rows.scale(restriction.arrays, restriction.sides, groups.halo.extended(S).reshape(-1), None)
    # An aggregate's unknowns were the amounts of each mode, so in the scaled ones the modes are R.
    return _Scaled(coarse, halo, S, halo.extended(R), masses), Transfer(restriction, P)


def _noise(level: _Scaled, finest: bool) -> Vector:
    """For each scaled unknown, the size of the rounding in its energy."""
    if finest:
        return np.full(level.S.shape[0] * level.S.shape[1], _ROUNDING)
    return _ROUNDING * np.einsum("ik,ika->ia", level.masses, abs(level.S) ** 2).ravel()


def _spectral_radius(A: ParBsr, halo: Scatter) -> float:
    m = A.values.shape[1]

    def multiply(x: Vector, y: Vector) -> None:
        y.fill(0.0)
        add_product(A.arrays, A.sides, None, 1.0, halo.extended(x.reshape(-1, m)).reshape(-1), y)

    layout = Layout(m * A.height, comm=A.columns.comm)
    return max(extreme_eigenvalues(multiply, layout, A.values.dtype, 8)[1], 1.0)
