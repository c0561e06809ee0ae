"""One level's matrix during the set-up.

It is scaled so that its diagonal blocks are identities. That lets single precision hold it, makes the
smoother and the strength of connection independent of units, and orthogonalises an aggregate's modes.
"""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.bsr import ALL, ParBsr, side
from parcg.preconditioners.spectrum import extreme_eigenvalues

ROUNDING = 1e-14
"""An energy below this share of a mode's mass is rounding."""
_UNCOUPLED = 1 + 1e-12  # the squared norm of a scaled row that has nothing but its diagonal


@dataclass
class Level:
    A: ParBsr
    halo: Scatter
    """For A's ghost nodes."""
    S: Vector
    """The scaling of each node: A is Sᴴ·(the matrix as it came)·S."""
    R: Vector
    """The inverse of S."""
    modes: Vector
    """The near null space in the scaled unknowns, of shape (nodes and ghosts, unknowns a node, modes)."""
    masses: Vector
    """Of each mode on each node: its squared norm on the finest level."""
    is_aggregated: bool
    is_hermitian: bool = True
    order: Indices | None = None
    """The matrix's own number for each node, if they have been renumbered."""
    unit: float = 1.0
    """`modes` are R times those that were given, over this."""
    given_modes: int = 0
    """A checksum of those."""

    @classmethod
    def with_modes(cls, A: ParBsr, modes: Any, halo: Scatter | None = None) -> "Level":
        """From a matrix, which is scaled in place, its nodes' modes, and its halo if known. Collective."""
        m, checksum = (
            modes.shape[1],
            zlib.crc32(np.ascontiguousarray(modes if modes.strides[0] else modes[:1]).reshape(-1).data),
        )
        halo, R, S = _scale(A, np.zeros(A.height * m), halo)
        modes = R * modes if m == 1 else R @ modes
        if m > 1 and A.height:  # an unknown that is held fixed, while others of its node move
            block_rows.row_squares(A.arrays, side(m), squares := np.zeros(A.height * m))
            modes[squares.reshape(-1, m) < _UNCOUPLED] = 0.0
        modes /= (unit := A.columns.mpi.max(float(abs(modes).max(initial=0))) or 1.0)
        masses = np.einsum("iak,iak->ik", modes, modes.conj()).real
        return cls(A, halo, S, R, halo.extended(modes), masses, False, unit=unit, given_modes=checksum)

    @classmethod
    def of_aggregates(cls, A: ParBsr, masses: Vector, halo: Scatter | None = None) -> "Level":
        """An aggregate's unknowns are the amounts of each mode, so in the scaled ones the modes are R."""
        halo, R, S = _scale(A, ROUNDING * masses, halo)
        return cls(A, halo, S, R, halo.extended(R), masses, True)

    def on_its_ranks(self) -> "Level | None":
        """On a communicator of only the ranks that have rows, and None on the others. Collective."""
        nodes = self.A.columns
        active = np.flatnonzero(np.diff(nodes.offsets))
        is_made, mpi = nodes.mpi.subset(active) if 0 < len(active) < nodes.mpi.size else (False, None)
        if mpi is None:
            return None if is_made else self
        nodes = Layout.of_offsets(np.append(nodes.offsets[active], nodes.size), mpi.comm)
        return replace(self, A=replace(self.A, columns=nodes), halo=Scatter(nodes, self.A.ghosts))

    def rounding(self) -> Vector:
        """For each scaled unknown, the size of the rounding in its energy."""
        if not self.is_aggregated:
            return np.full(self.S.shape[0] * self.S.shape[1], ROUNDING)
        return ROUNDING * np.einsum("ik,ika->ia", self.masses, abs(self.S) ** 2).ravel()

    def spectral_radius(self, steps: int) -> float:
        """An estimate from below, by so many Lanczos steps. Collective."""
        A, m = self.A, self.S.shape[1]

        def multiply(x: Vector, y: Vector) -> None:
            y.fill(0.0)
            cycle.add_product(A.arrays, A.sides, ALL, 1.0, self.halo.extended(x.reshape(-1, m)).ravel(), y)

        layout = A.columns.scaled(m)
        return max(extreme_eigenvalues(multiply, layout, A.values.dtype, steps)[1], 1.0)


def _scale(A: ParBsr, noise: Vector, halo: Scatter | None) -> tuple[Scatter, Vector, Vector]:
    """Give A a unit diagonal, in place. Returns its halo plan, R with RᴴR the old diagonal, and S = R⁻¹."""
    halo, m = halo or Scatter(A.columns, A.ghosts), A.values.shape[1]
    R, S = np.zeros((A.height, m, m), A.values.dtype), np.zeros((A.height, m, m), A.values.dtype)
    block_rows.factor_diagonal(A.arrays, side(m), noise.reshape(-1), R.reshape(-1), S.reshape(-1))
    block_rows.scale(A.arrays, A.sides, S.reshape(-1), halo.extended(S).reshape(-1))
    return halo, R, S
