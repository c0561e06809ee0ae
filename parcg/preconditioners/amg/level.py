"""One level's matrix during the set-up.

It is scaled so that its diagonal blocks are identities. That lets it be stored in float32, makes the
smoother and the strength of connection independent of units, and orthogonalises an aggregate's modes.
"""

import zlib
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parcg.arrays import REAL, Indices, Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.algebra.bsr import ALL, ParBsr, side
from parcg.matrix.levels import LevelSize
from parcg.matrix.linear_map import ParOperator
from parcg.methods.spectrum import extreme_eigenvalues
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.parallel.noise import random_vector
from parcg.preconditioners.amg.sector import diagonal_places, relative_diagonal
from parcg.preconditioners.jacobi import Diagonal

ROUNDING = 1e-14
"""A mode's energy vᴴAv is rounding error if it is below this fraction of its mass."""
_UNCOUPLED = 1 + 1e-12  # a scaled row with a smaller squared norm has only its diagonal entry


@dataclass
class Level:
    """A level's scaled matrix, with its near null vectors, which are called modes."""

    A: ParBsr
    halo: Scatter
    """The scatter for A's ghost nodes."""
    S: Vector
    """The scaling of each node: A is Sᴴ·(the unscaled matrix)·S."""
    R: Vector
    """The inverse of S."""
    modes: Vector
    """The near null space in the scaled unknowns, of shape (nodes and ghosts, unknowns a node, modes)."""
    masses: Vector
    """For each node and mode, the squared norm of the part of the finest level's mode that it stands for."""
    is_aggregated: bool
    """Whether each unscaled unknown is the coefficient of one mode on an aggregate."""
    is_hermitian: bool = True
    uses_unsmoothed_prolongator: bool = False
    """True below a level that a smoothed P would have filled with too many entries."""
    order: Indices | None = None
    """The matrix's own number for each node, if they have been renumbered."""
    unit: float = 1.0
    """`modes` are R times the given ones, divided by this so that their largest entry is one."""
    modes_checksum: int = 0
    """Of the given modes, so that a refresh can tell whether they have changed."""
    phase: complex | None = None
    """Set if A is complex symmetric. S is then real, and it is Re(A/phase) that has a unit diagonal."""
    _size: LevelSize | None = None

    @classmethod
    def with_modes(
        cls, A: ParBsr, modes: Any, halo: Scatter | None = None, is_complex_symmetric: bool = False
    ) -> "Level":
        """From a matrix, which is scaled in place, its nodes' modes, and its halo if known. Collective."""
        m = modes.shape[1]
        stored = modes if modes.strides[0] else modes[:1]  # the default modes are one block, broadcast
        checksum = zlib.crc32(np.ascontiguousarray(stored).reshape(-1).data)
        halo, R, S, phase = _scale(A, np.empty(0), halo, is_complex_symmetric)
        R = R[: A.height]
        extended = np.empty((A.width, *modes.shape[1:]), np.result_type(R, modes))
        modes = (np.multiply if m == 1 else np.matmul)(R, modes, out=extended[: A.height])
        if m > 1 and A.height:  # clear the modes at a Dirichlet unknown whose node also has free ones
            squares = np.zeros(A.height * m)
            block_rows.row_squares(A.arrays, side(m), squares)
            modes[squares.reshape(-1, m) < _UNCOUPLED] = 0.0
        unit = A.columns.mpi.largest(abs(modes)) or 1.0
        modes /= unit
        masses = np.einsum("iak,iak->ik", modes, modes.conj()).real
        halo.fill_ghosts(extended)
        return cls(A, halo, S, R, extended, masses, False, unit=unit, modes_checksum=checksum, phase=phase)

    @classmethod
    def of_aggregates(
        cls, A: ParBsr, masses: Vector, halo: Scatter | None = None, is_complex_symmetric: bool = False
    ) -> "Level":
        """For unknowns that are the modes' coefficients. The modes are then I, or R once scaled."""
        halo, R, S, phase = _scale(A, ROUNDING * masses, halo, is_complex_symmetric)
        return cls(A, halo, S, R[: A.height], R, masses, True, phase=phase)

    def with_mode(self, mode: Vector) -> "Level":
        """A real scalar level with another near null vector, given in the scaled unknowns. Collective."""
        own = mode / (self.A.columns.mpi.largest(abs(mode)) or 1.0)
        return replace(self, modes=self.halo.extended(own.reshape(-1, 1, 1)), masses=own[:, None] ** 2)

    @property
    def is_complex_symmetric(self) -> bool:
        return self.phase is not None

    @property
    def is_real_scalar(self) -> bool:
        """Whether A is real and symmetric, with one unknown and one mode a node."""
        return self.is_hermitian and self.modes.shape[1:] == (1, 1) and self.A.values.dtype == REAL

    def real_relative(self) -> "Level":
        """For a complex symmetric level, that of Re(A/phase), which is symmetric and definite. Collective."""
        assert self.phase is not None
        with self.allocating():
            values = self.phase.real * self.A.values.real + self.phase.imag * self.A.values.imag
            S, R, modes = (each.real.copy() for each in (self.S, self.R, self.modes))
            nodes, places = diagonal_places(self.A)
            values[places] = np.eye(S.shape[1]) * (S[nodes] != 0)  # also where a Dirichlet row has a phase
        A = replace(self.A, values=values)
        return replace(self, A=A, S=S, R=R, modes=modes, is_hermitian=True, phase=None)

    def on_its_ranks(self) -> "Level | None":
        """This level on a communicator of the ranks that have rows, and None on the others. Collective."""
        nodes = self.A.columns
        active = nodes.active_ranks()
        is_made, mpi = nodes.mpi.subset(active) if 0 < len(active) < nodes.mpi.size else (False, None)
        if mpi is None:
            return None if is_made else self
        nodes = Layout.of_offsets(np.append(nodes.offsets[active], nodes.size), mpi.comm)
        return replace(self, A=replace(self.A, columns=nodes), halo=self.halo.copy(mpi, active))

    def size(self) -> LevelSize:
        """Over all ranks. Collective."""
        if self._size is None:
            A = self.A
            entries, ranks = A.columns.mpi.sums(A.values.size, A.height > 0)
            self._size = LevelSize(self.S.shape[1] * A.columns.size, int(entries), int(ranks))
        return self._size

    def allocating(self) -> AbstractContextManager[None]:
        """Guards local work whose memory is like this level's. Collective."""
        return self.A.columns.mpi.allocating(self.size().entries)

    def rounding(self) -> Vector:
        """For each scaled unknown, the size of the rounding error in its diagonal entry."""
        if not self.is_aggregated:
            return np.full(self.S.shape[0] * self.S.shape[1], ROUNDING)
        return ROUNDING * np.einsum("ik,ika->ia", self.masses, abs(self.S) ** 2).ravel()

    def spectral_radius(self, steps: int) -> float:
        """A lower estimate, from `steps` Lanczos steps. Collective."""
        A = LevelOperator(self)
        return max(extreme_eigenvalues(A, Diagonal(), random_vector(A.rows).astype(A.dtype), steps)[1], 1.0)


class LevelOperator(ParOperator):
    """A level's scaled matrix as an operator. `AMG` sets up for it directly, with no change of format."""

    has_adjoint = False

    def __init__(self, level: Level) -> None:
        self.level = level
        self.rows = self.columns = level.A.columns.scaled(level.S.shape[1])
        self.dtype = level.A.values.dtype

    def multiply(self, x: Vector, y: Vector, exactly: bool = False) -> None:
        A = self.level.A
        extended = self.level.halo.extended(x.reshape(-1, self.level.S.shape[1]))
        y.fill(0.0)
        cycle.add_product(A.arrays, A.sides, ALL, 1.0, extended.ravel(), y)


def _scale(
    A: ParBsr, noise: Vector, halo: Scatter | None, is_complex_symmetric: bool
) -> tuple[Scatter, Vector, Vector, complex | None]:
    """Give A a unit diagonal, in place. Returns its level's `halo`, `R` with the ghosts', `S` and `phase`."""
    definite, phase = relative_diagonal(A, noise) if is_complex_symmetric else (A, None)
    halo = halo or Scatter(A.columns, A.ghosts)
    m = A.values.shape[1]
    R, S = (np.empty((A.width, m, m), A.values.dtype) for _ in range(2))
    block_rows.factor_diagonal(definite.arrays, side(m), noise.reshape(-1), R.reshape(-1), S.reshape(-1))
    halo.fill_ghosts(R, S)
    block_rows.scale(A.arrays, *A.sides, S.reshape(-1), S.reshape(-1))
    return halo, R, S[: A.height], phase
