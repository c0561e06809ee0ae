"""The preconditioner of the first block."""

from itertools import islice
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.algebra.submatrices import Subset
from parcg.matrix.fields import given_fields
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.partition import node_points
from parcg.parallel.bases import given_vectors, orthonormal
from parcg.parallel.noise import random_vector
from parcg.preconditioners import choice
from parcg.preconditioners.block.parts import Part, offers_for, product, set_up_part

_TRIAL_STEPS = 2
_HUGE_SHIFT = 0.5  # of IC, which a mass matrix never needs
_TRIALS = 2  # preconditioners. If both fail, one for the whole matrix is the better hope


def pass_hints(A: ParMatrix, F: ParMatrix, rows: Subset, node_size: int, given: Any) -> None:
    """Give a block its nodes, its near null space or coordinates, and any fields to split. Collective."""
    mpi = A.rows.mpi
    F.block_size = node_size
    if given != "auto" and getattr(choice.resolve(given), "splits_fields", False):
        fields = given_fields(A)
        F.fields = None if fields is None else rows.take(fields)
    if mpi.any(A.near_nullspace is not None):
        F.near_nullspace = _restricted(A, rows) or None
    if F.near_nullspace is None and node_size > 1 and mpi.any(A.coordinates is not None):
        points, rows_per_point = node_points(A)
        F.coordinates = rows.take(np.repeat(points, rows_per_point, axis=0))[::node_size]


def _restricted(A: ParMatrix, rows: Subset) -> list[Vector]:
    vectors = given_vectors(A.near_nullspace, A.rows, "near_nullspace")
    return orthonormal([rows.take(vector) for vector in vectors], rows.layout)


def set_up_first(given: Any, F: ParMatrix, kind: ProblemKind, earlier: Part | None) -> tuple[Part, bool]:
    """The preconditioner, and whether it has failed its trial. Collective.

    With "auto", it is tried on a vector, and for an unsymmetric block the next bid follows if it fails.
    """
    if given != "auto":
        return set_up_part(given, F, kind, earlier), False
    if F.asymmetry is None:
        part = set_up_part(given, F, kind, earlier)
        return part, F.rows.mpi.any(part.M.shift > _HUGE_SHIFT) or _has_negative_curvature(part)
    offers = list(islice(offers_for(F), _TRIALS))
    if earlier is not None and earlier.options in offers:  # the cheaper one has failed on similar values
        offers = offers[offers.index(earlier.options) :]
    for options in offers:
        part = set_up_part(options, F, kind, earlier)
        if _reduces_residual(part):
            return part, False
    return part, True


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
