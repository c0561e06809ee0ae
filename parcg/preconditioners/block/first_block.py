"""The preconditioner of the first block."""

from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.algebra.submatrices import Subset
from parcg.matrix.convection import is_convective
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.partition import node_points
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.noise import random_vector
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.block.parts import Part, product, set_up_part
from parcg.preconditioners.block.split import Split
from parcg.preconditioners.chebyshev import Chebyshev, Polynomial
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU

_TRIAL_STEPS = 2
_WELL_CONDITIONED = 60  # an estimated condition number, after diagonal scaling
_HUGE_SHIFT = 0.5  # of IC, which a mass matrix never needs
_THRESHOLD = 1e-3  # of ILU. With a larger one, a single application is too far from F⁻¹


def pass_hints(A: ParMatrix, F: ParMatrix, split: Split) -> None:
    """Give F its block size, and its part of A's near null space or coordinates. Collective."""
    mpi, first = A.rows.mpi, split.first
    F.block_size = split.node_size
    if mpi.any(A.near_nullspace is not None):
        F.near_nullspace = _restricted(A, first) or None
    if F.near_nullspace is None and split.node_size > 1 and mpi.any(A.coordinates is not None):
        points, rows_per_point = node_points(A)
        F.coordinates = first.take(np.repeat(points, rows_per_point, axis=0))[:: split.node_size]


def _restricted(A: ParMatrix, rows: Subset) -> list[Vector]:
    vectors = given_vectors(A.near_nullspace, A.rows, "near_nullspace")
    return orthonormal([rows.take(vector) for vector in vectors], rows.layout)


def set_up_first(
    given: Any, F: ParMatrix, split: Split, kind: ProblemKind, earlier: Part | None
) -> tuple[Part, bool]:
    """The preconditioner, and whether it has failed its trial. Collective.

    With "auto", it is tried on a vector, and for an unsymmetric block a stronger one follows if it fails.
    """
    if given != "auto":
        return set_up_part(given, F, kind, earlier), False
    multigrid = AMG(block_size=split.node_size)
    if F.asymmetry is None:
        part = set_up_part(multigrid, F, kind, earlier) if split.is_diffusive else _for_mass(F, kind, earlier)
        return part, F.rows.mpi.any(part.M.shift > _HUGE_SHIFT) or _has_negative_curvature(part)
    ladder: list[Any] = [ILU()]
    if split.is_diffusive:
        ladder = [ILU(_THRESHOLD)] if is_convective(F) else [multigrid, ILU(_THRESHOLD)]
    if earlier is not None and earlier.options in ladder:  # the weaker ones have failed on similar values
        ladder = ladder[ladder.index(earlier.options) :]
    for options in ladder:
        part = set_up_part(options, F, kind, earlier)
        if _reduces_residual(part):
            return part, False
    return part, True


def _for_mass(F: ParMatrix, kind: ProblemKind, earlier: Part | None) -> Part:
    """A polynomial, which unlike IC loses nothing on many ranks, if the condition number is small enough."""
    part = set_up_part(Chebyshev(), F, kind, earlier)
    assert isinstance(part.M, Polynomial)
    return part if part.M.least * _WELL_CONDITIONED > 1 else set_up_part(IC(), F, kind, earlier)


def _has_negative_curvature(part: Part) -> bool:
    """Whether M⁻¹ of a random vector shows the matrix to be indefinite. Collective."""
    F = part.A
    assert F.diagonal is not None
    z = part.solve((np.sqrt(abs(F.diagonal)) * random_vector(F.rows)).astype(F.dtype))
    return not F.rows.real_dots((z, product(F, z)))[0] > 0


def _reduces_residual(part: Part) -> bool:
    """Whether a few steps of Richardson's iteration do, from a random one. Collective."""
    F = part.A
    assert F.diagonal is not None
    roots = np.sqrt(abs(F.diagonal))
    r = start = (roots * random_vector(F.rows)).astype(F.dtype)
    with np.errstate(all="ignore"):
        for _ in range(_TRIAL_STEPS):
            r = r - product(F, part.solve(r))
        before, after = F.rows.norms(start / roots, r / roots)
    return after < before
