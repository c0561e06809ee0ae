"""The AMG preconditioner: its options, and its V-cycle."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.errors import InputError, real_number, whole_number
from parcg.kernels.multigrid import cycle
from parcg.matrix.kind import ProblemKind
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.layout import Layout
from parcg.preconditioners.amg.hierarchy import Hierarchy
from parcg.preconditioners.amg.sparse import from_matrix, side
from parcg.preconditioners.base import FusedPreconditioner, Preconditioner, PreconditionerOptions


@dataclass(frozen=True)
class AMG(PreconditionerOptions):
    """One V-cycle of smoothed-aggregation multigrid, for a definite or semidefinite matrix.

    `near_nullspace` holds the modes that A barely resists, as vectors or as an array's columns: for
    elasticity, `rigid_body_modes`. It defaults to the matrix's own, and else to a constant for each of a
    node's `block_size` unknowns. A link is strong if it is `strength` times its nodes' heaviest or more.
    """

    near_nullspace: Any = field(default=None, compare=False)
    block_size: int | None = None
    strength: float = 0.1
    name = "amg"
    is_positive = True
    needs_hermitian = True

    def __post_init__(self) -> None:
        if self.block_size is not None:
            object.__setattr__(self, "block_size", whole_number(self.block_size, "block_size", 1))
        if real_number(self.strength, "strength") > 1:
            raise InputError(f"strength must be at most 1, not {self.strength}")

    def set_up(self, A: ParOperator, problem: ProblemKind) -> Preconditioner:
        return self.set_up_again(None, A, problem)

    def set_up_again(
        self, previous: Preconditioner | None, A: ParOperator, problem: ProblemKind
    ) -> Preconditioner:
        par, diagonal, mpi = self._entries_of(A), self._diagonal(A), A.rows.mpi
        m = self.block_size or par.block_size
        with mpi.together():
            if len(diagonal) % m:
                raise InputError(f"{len(diagonal)} rows are not a whole number of blocks of {m}")
        nodes, modes = Layout(len(diagonal) // m, comm=A.rows.comm), self._modes(par, m)
        negative = A.has_negative_diagonal()
        with mpi.together():
            blocks = [from_matrix(par, nodes, m)]
            if negative:
                np.negative(blocks[0].values, out=blocks[0].values)
        kept = previous.hierarchy.aggregates if isinstance(previous, _Cycle) else []
        # Popped, so that the hierarchy can let go of the finest level early.
        return _Cycle(Hierarchy(blocks.pop(), modes, self.strength, kept), A.dtype, m)

    def _modes(self, A: ParMatrix, m: int) -> Vector:
        given = A.near_nullspace if self.near_nullspace is None else self.near_nullspace
        A.rows.mpi.require_same(near_nullspace=given is not None)
        if given is None:
            return np.broadcast_to(np.eye(m, dtype=A.dtype), (A.rows.count // m, m, m))
        vectors = given_vectors(given, A.rows, "near_nullspace")
        if vectors and vectors[0].dtype.kind == "c" and A.dtype.kind != "c":
            vectors = [part for vector in vectors for part in (vector.real, vector.imag)]
        basis = orthonormal([vector.astype(A.dtype) for vector in vectors], A.rows)
        if not basis:
            raise InputError("near_nullspace has no vector but zero")
        return np.column_stack(basis).reshape(-1, m, len(basis))


class _Cycle(FusedPreconditioner):
    def __init__(self, hierarchy: Hierarchy, dtype: np.dtype, m: int) -> None:
        self.hierarchy, self.dtype, self._scaling = hierarchy, dtype, (hierarchy.scaling.reshape(-1), side(m))

    def correct(self, r: Vector, alpha: float, z: Vector) -> tuple[float, float]:
        rr = cycle.enter(*self._scaling, r, alpha, z)
        return rr, cycle.leave(*self._scaling, self._solve(0, z), z)

    def _solve(self, depth: int, b: Vector) -> Vector:
        levels, direct = self.hierarchy.levels, self.hierarchy.direct
        if depth == len(levels) and direct is not None:
            return direct.solve(b)
        smoother, transfer = levels[depth].smoother, levels[depth].transfer
        smoother.down(b)
        if transfer is not None:
            transfer.prolong(self._solve(depth + 1, transfer.restrict(smoother.r)), smoother.x)
        smoother.up(b)
        return smoother.x

    @property
    def table(self) -> str:
        sizes = self.hierarchy.sizes
        lines = [f"{'level':>5} {'rows':>14} {'entries':>16} {'ranks':>7}"]
        lines += [f"{depth:5} {s.rows:14,} {s.entries:16,} {s.ranks:7,}" for depth, s in enumerate(sizes)]
        complexity = sum(size.entries for size in sizes) / (sizes[0].entries or 1)
        return "\n".join([*lines, f"operator complexity {complexity:.2f}"])
