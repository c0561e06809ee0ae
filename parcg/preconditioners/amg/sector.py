"""The real relative of a complex symmetric matrix.

For real semidefinite K and M, the values xᴴ(K + iM)x lie in a sector of at most 90°. If the phase p points
into that sector, Re((K + iM)/p) is a combination of K and M with positive weights.
"""

from dataclasses import replace

import numpy as np

from parcg.arrays import Indices, Vector
from parcg.matrix.algebra.bsr import INDEX, ParBsr

_DIRICHLET = 1e-3  # a Dirichlet row's other entries sum to less than this share of its diagonal


def diagonal_places(A: ParBsr) -> tuple[Indices, Indices]:
    """The nodes that have a diagonal block, and its position among the entries."""
    nodes = np.repeat(np.arange(A.height, dtype=INDEX), A.lengths)
    places = np.flatnonzero(nodes == A.indices)
    return nodes[places], places


def relative_diagonal(A: ParBsr, noise: Vector) -> tuple[ParBsr, complex]:
    """The diagonal blocks of Re(A/p), and p, which lies midway between the diagonal's phases. Collective.

    Entries of at most their `noise`, if it is not empty, have no say in p. Nor do Dirichlet rows, which get
    their modulus.
    """
    m = A.values.shape[1]
    unknowns = np.arange(m)
    with A.columns.mpi.together():
        nodes, places = diagonal_places(A)
        blocks = np.zeros((A.height, m, m), A.values.dtype)
        blocks[nodes] = A.values[places]
        diagonal = blocks[:, unknowns, unknowns]
        sizes = abs(diagonal)
        row_sums = np.zeros((A.height, m))
        filled = np.flatnonzero(A.lengths)
        row_sums[filled] = np.add.reduceat(abs(A.values).sum(axis=2), A.indptr[filled].astype(int))
        is_free = (row_sums > (1 + _DIRICHLET) * sizes) & (
            sizes > (noise.reshape(-1, m) if len(noise) else 0)
        )
    phase = _middle_phase(diagonal[is_free] / sizes[is_free], A)
    relative = (blocks / phase).real
    relative[:, unknowns, unknowns] = np.where(is_free, (diagonal / phase).real, sizes)
    indptr = np.arange(A.height + 1, dtype=INDEX)
    return replace(A, indptr=indptr, indices=indptr[:-1], values=relative.astype(A.values.dtype)), phase


def _middle_phase(phases: Vector, A: ParBsr) -> complex:
    mpi = A.columns.mpi
    mean = np.angle(complex(*mpi.sums(float(phases.real.sum()), float(phases.imag.sum()))))
    angles = np.angle(phases * np.exp(-1j * mean))
    above, below = mpi.maxima(angles.max(initial=0), -angles.min(initial=0))
    return complex(np.exp(1j * (mean + (above - below) / 2)))
