"""The rigid-body modes of shells, beams and plates, whose nodes have rotations among their unknowns."""

import numpy as np

from parcg.arrays import Vector
from parcg.matrix.linear_map import ParOperator

_CANCELLED = 0.5  # of the moments of a rotation of the nodes alone
_MOST = 0.4  # of the rows that those load. A shell's drilling rows, which are a third, need not cancel

# How the rotations of a rigid body displace it: entry [i, j, k] is ∂uᵢ/∂xⱼ for rotation k.
_SHELL = np.stack([np.cross(axis, np.eye(3)).T for axis in np.eye(3)], axis=2)
_FRAME, _PLATE, _BY_SLOPES = _SHELL[:2, :2, 2:], _SHELL[2:, :2, :2], np.eye(2)[None]
_KINDS = {(6, 3): [_SHELL], (6, 2): [_SHELL[:, :2]], (3, 2): [_FRAME, _PLATE, _BY_SLOPES]}


def structural_modes(A: ParOperator, points: Vector, m: int) -> Vector | None:
    """As columns, if A's nodes of m unknowns end with their rotations, and else None. Collective.

    Codes differ in their conventions, and other systems have as many unknowns. So each is tried: if it is
    right, the displacements cancel the moments that the rotations alone would cause.
    """
    for gradient in _KINDS.get((m, points.shape[1]), []) if A.rows == A.columns else []:
        first = len(gradient)  # rotation
        constants = np.broadcast_to(np.eye(m), (len(points), m, m))
        linear = np.zeros(constants.shape)
        linear[:, :first, first:] = np.einsum("ijk,nj->nik", gradient, points)
        alone, added = (_of_rotations(A, each, first) for each in (constants, linear))
        cancelled = (
            np.count_nonzero(abs(alone + sign * added) < _CANCELLED * abs(alone)) for sign in (1, -1)
        )
        loaded, right, opposite = A.rows.mpi.sums(np.count_nonzero(alone), *cancelled)
        if max(right, opposite) > _MOST * loaded:
            return (constants + (linear if right >= opposite else -linear)).reshape(-1, m)
    return None


def _of_rotations(A: ParOperator, modes: Vector, first: int) -> Vector:
    """The moments at the nodes, for the sum of the modes from `first` on."""
    v = modes[:, :, first:].sum(axis=2).astype(A.dtype).ravel()
    A.multiply(v, forces := np.empty_like(v))
    return forces.reshape(-1, modes.shape[1])[:, first:]
