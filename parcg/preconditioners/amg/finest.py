"""From a matrix to multigrid's finest level."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parcg.arrays import REAL, Indices, Vector
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.pattern import Pattern
from parcg.matrix.value_map import numbered, refilled, sources_of
from parcg.parallel.halo import Scatter
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.bsr import ParBsr, from_matrix
from parcg.preconditioners.amg.level import Level
from parcg.preconditioners.amg.locality import is_scattered, renumbered
from parcg.preconditioners.amg.modes import nodal_modes
from parcg.preconditioners.amg.realigned import realigned_blocks


@dataclass
class Finest:
    """For matrices of one pattern, with whole nodes of m unknowns in the layout `rows`.

    From its second level on, it keeps a map from a real symmetric matrix's stored values to the level's.
    """

    pattern: Pattern
    m: int
    rows: Layout
    may_renumber: bool = False
    _is_used: bool = field(default=False, compare=False)
    _map: tuple[ParBsr, Indices, Indices | None, Scatter] | None = field(default=None, compare=False)

    def or_same(self, earlier: "Finest | None") -> "Finest":
        """`earlier`, if it can stand for this one. Collective."""
        return self if self.rows.mpi.any(earlier != self) or earlier is None else earlier

    def level(self, A: ParMatrix, near_nullspace: Any) -> Level:
        """Of A, or of −A if that is the positive one. Collective."""
        mpi, halo = self.rows.mpi, None
        modes = nodal_modes(near_nullspace, self.rows, self.m, A.dtype)
        if (
            self._is_used
            and A.dtype == REAL
            and not mpi.any(not isinstance(A.diagonal_block, SymmetricBlock))
        ):
            if self._map is None and self.rows == A.rows:
                blocks, order = self._blocks(_with_numbers(A))
                pattern = replace(blocks, values=np.empty((0, self.m, self.m)))
                self._map = (
                    pattern,
                    sources_of(blocks.arrays[2]),
                    order,
                    Scatter(blocks.columns, blocks.ghosts),
                )
        else:
            self._map = None
        if self._map is None:
            blocks, order = self._blocks(A)
        else:
            pattern, sources, order, halo = self._map
            with mpi.together():
                values = refilled(np.concatenate(_values_of(A)), sources)
                blocks = replace(pattern, values=values.reshape(-1, self.m, self.m))
        if A.has_negative_diagonal():
            np.negative(blocks.values, out=blocks.values)
        level, self._is_used = Level.with_modes(blocks, modes if order is None else modes[order], halo), True
        return replace(level, order=order, is_hermitian=A.asymmetry is None)

    def _blocks(self, A: ParMatrix) -> tuple[ParBsr, Indices | None]:
        rows, m = self.rows, self.m
        nodes = rows.scaled(1, m)
        if rows == A.rows:
            with rows.mpi.together():
                blocks = from_matrix(A, nodes, m)
        else:
            blocks = realigned_blocks(A, rows, nodes, m)
        return (
            renumbered(blocks) if self.may_renumber and rows.mpi.any(is_scattered(blocks)) else (blocks, None)
        )


def _values_of(A: Any) -> list[Vector]:
    return [A.diagonal_block.triangle.values, A.diagonal, A.offdiagonal_block.values]


def _with_numbers(A: ParMatrix) -> ParMatrix:
    """A matrix whose values say where they stand in `_values_of`."""
    stored, B = _values_of(A), copy(A)
    with A.rows.mpi.together():
        ends = np.cumsum([len(each) for each in stored])
        lower, B.diagonal, far = np.split(numbered(ends[-1], REAL), ends[:-1])
        lower[(stored[0] == 0) & np.signbit(stored[0])] = -0.0
        B.diagonal_block = block = copy(A.diagonal_block)
        assert isinstance(block, SymmetricBlock)
        block.triangle = block.triangle.with_values(lower)
        B.offdiagonal_block = A.offdiagonal_block._replace(values=far)
    return B
