"""From a matrix to multigrid's finest level."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parcg.arrays import REAL, Indices, Vector
from parcg.matrix.algebra.bsr import ParBsr, from_matrix
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pattern import Pattern
from parcg.matrix.value_map import numbered, refilled, sources_of
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.locality import LocalityParameters, is_scattered, renumbered
from parcg.preconditioners.amg.modes import nodal_modes, rigid_body_modes
from parcg.preconditioners.amg.realigned import realigned_blocks
from parcg.preconditioners.amg.rotations import Blocks, found_points


class _ValueMap(NamedTuple):
    """From a real symmetric matrix's stored values to the level's."""

    pattern: ParBsr
    sources: Indices
    """For each of the level's values, its position in `_values_of` the matrix."""
    order: Indices | None
    halo: Scatter


@dataclass
class Finest:
    """Converts matrices of one pattern to levels, with nodes of m unknowns in the layout `rows`.

    From its second matrix on, it copies the values through a map, if the matrix is real and symmetric.
    """

    pattern: Pattern
    m: int
    rows: Layout
    locality: LocalityParameters | None = None
    """None, if the nodes must not be renumbered."""
    finds_rotations: bool = False
    """Whether a solid that is given no near null space gets its rotations from its entries."""
    points: tuple[Vector | None] | None = field(default=None, compare=False)
    """The coordinates that the entries have shown, once they have been looked for."""
    _is_used: bool = field(default=False, compare=False)
    _map: _ValueMap | None = field(default=None, compare=False)

    @property
    def has_found_rotations(self) -> bool:
        return self.finds_rotations and self.points is not None and self.points[0] is not None

    def or_same(self, earlier: "Finest") -> "Finest":
        """`earlier`, with its map, if it equals this one on all ranks. Collective."""
        if not self.rows.mpi.any(earlier != self):
            return earlier
        if (self.m, self.rows) == (earlier.m, earlier.rows):
            self.points = earlier.points  # a new pattern on the same nodes is still the same body
        return self

    def level(self, A: ParMatrix, near_nullspace: Any, is_complex_symmetric: bool = False) -> Level:
        """The level for A, or for −A if A's diagonal is negative. Collective."""
        value_map = self._map_for(A)
        if value_map is None:
            blocks, order = self._blocks(A)
            is_as_given = self.m == 1 and order is None and self.rows == A.rows
            halo = A.halo.copy() if is_as_given else None
        else:
            pattern, sources, order, halo = value_map
            with A.allocating():
                values = refilled(np.concatenate(_values_of(A)), sources)
                blocks = replace(pattern, values=values.reshape(-1, self.m, self.m))
        if self.finds_rotations:
            self.points = self.points or (found_points(A, blocks, order, self._blocks),)
            near_nullspace = None if self.points[0] is None else rigid_body_modes(self.points[0])
        modes = nodal_modes(near_nullspace, self.rows, self.m, REAL if is_complex_symmetric else A.dtype)
        if A.has_negative_diagonal():
            np.negative(blocks.values, out=blocks.values)
        level = Level.with_modes(blocks, modes if order is None else modes[order], halo, is_complex_symmetric)
        self._is_used = True
        return replace(level, order=order, is_hermitian=A.asymmetry is None and not is_complex_symmetric)

    def _map_for(self, A: ParMatrix) -> _ValueMap | None:
        """The map, which is made on first use, or None if A cannot use one. Collective."""
        may_map = self._is_used and A.dtype == REAL and self.rows == A.rows
        if not may_map or self.rows.mpi.any(not isinstance(A.diagonal_block, SymmetricBlock)):
            self._map = None
        elif self._map is None:
            blocks, order = self._blocks(_with_numbers(A))
            halo = Scatter(blocks.columns, blocks.ghosts)
            self._map = _ValueMap(blocks.without_values(), sources_of(blocks.arrays[2]), order, halo)
        return self._map

    def _blocks(self, A: ParMatrix) -> Blocks:
        """Collective."""
        mpi = self.rows.mpi
        nodes = self.rows.scaled(1, self.m)
        realigned = None if self.rows == A.rows else realigned_blocks(A, self.rows, nodes, self.m)
        with A.allocating():
            blocks = realigned or from_matrix(A, nodes, self.m)
        locality = self.locality
        if locality is None or (self.rows.offsets[1:] - self.rows.offsets[:-1]).max() < locality.fewest_rows:
            return blocks, None
        return renumbered(blocks) if mpi.any(is_scattered(blocks, locality)) else (blocks, None)


def _values_of(A: Any) -> list[Vector]:
    return [A.diagonal_block.triangle.values, A.diagonal, A.offdiagonal_block.values]


def _with_numbers(A: ParMatrix) -> ParMatrix:
    """A matrix with A's pattern, whose values encode their own positions in `_values_of`."""
    stored = _values_of(A)
    B = copy(A)
    with A.allocating():
        ends = np.cumsum([len(each) for each in stored])
        lower, B.diagonal, offdiagonal = np.split(numbered(ends[-1], REAL), ends[:-1])
        lower[(stored[0] == 0) & np.signbit(stored[0])] = -0.0  # the formats mark their padding so
        B.diagonal_block = block = copy(A.diagonal_block)
        assert isinstance(block, SymmetricBlock)
        block.triangle = block.triangle.with_values(lower)
        B.offdiagonal_block = A.offdiagonal_block._replace(values=offdiagonal)
    return B
