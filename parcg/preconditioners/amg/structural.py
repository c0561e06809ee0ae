"""The rigid-body modes of shells, beams and plates, whose nodes have rotations among their unknowns."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator

_CANCELLED = 0.5  # a node's load has cancelled if less than this share of it is left

# How the rotations of a rigid body displace it: entry [i, j, k] is ∂uᵢ/∂xⱼ for rotation k.
_SHELL = np.stack([np.cross(axis, np.eye(3)).T for axis in np.eye(3)], axis=2)
_FRAME, _PLATE, _BY_SLOPES = _SHELL[:2, :2, 2:], _SHELL[2:, :2, :2], np.eye(2)[None]
_KINDS = {(6, 3): [_SHELL], (6, 2): [_SHELL[:, :2]], (3, 2): [_FRAME, _PLATE, _BY_SLOPES]}


def structural_modes(A: ParOperator, points: Vector, m: int) -> Vector | None:
    """The modes as columns, or None unless a node's m unknowns are displacements, then rotations. Collective.

    Codes differ in their conventions, so each is tried. Rotating the nodes in place loads them, and under
    the right convention the displacements of a rigid body cancel that load at the majority of nodes.
    """
    best, most = None, A.rows.size / m / 2
    for gradient in _KINDS.get((m, points.shape[1]), []) if A.has_full_diagonal() else []:
        first = len(gradient)  # of the rotations, among a node's unknowns
        constants = np.broadcast_to(np.eye(m), (len(points), m, m))
        linear = np.zeros(constants.shape)
        linear[:, :first, first:] = np.einsum("ijk,nj->nik", gradient, points)
        alone, added = (_loads(A, each[:, :, first:].sum(axis=2)) for each in (constants, linear))
        limits = _CANCELLED * abs(alone).max(axis=1)
        counts = (np.count_nonzero(abs(alone + sign * added).max(axis=1) < limits) for sign in (1, -1))
        for sign, count in zip((1, -1), A.rows.mpi.sums(*counts), strict=True):
            if count > most:
                best, most = (constants + sign * linear).reshape(-1, m), count
    return best


def _loads(A: ParOperator, motion: Vector) -> Vector:
    """A row for each node, scaled so that forces and moments can be compared."""
    assert A.diagonal is not None
    A.multiply(motion.astype(A.dtype).ravel(), loads := np.empty(motion.size, A.dtype))
    return (loads / np.sqrt(abs(A.diagonal))).reshape(motion.shape)
