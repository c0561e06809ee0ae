"""Build the full matrix from a file that lists only one triangle."""

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices, Vector
from parcg.io.source import Source
from parcg.matrix.assembly import assemble, to_owners
from parcg.matrix.csr import from_entries
from parcg.parallel.layout import Layout

SYMMETRIES = ("general", "symmetric", "hermitian", "skew-symmetric")


def completed(
    source: Source, rows: Layout, width: int, symmetry: str, i: Indices, j: Indices, values: Vector
) -> sp.csr_array:
    """This rank's rows, from entries that any rank may hold, and their mirror images. Collective."""
    if symmetry == "general":
        return assemble(rows, width, i, j, values)
    mpi = source.mpi
    shape = (rows.count, width)
    with mpi.together():
        if rows.size != width:
            raise source.error(f"a {symmetry} matrix must be square, and this one is {rows.size}×{width}")
        off_diagonal = i != j
        if symmetry == "skew-symmetric" and values[~off_diagonal].any():
            raise source.error("a skew-symmetric matrix has a zero diagonal, and this one has not")
        images = values[off_diagonal].conj() if symmetry == "hermitian" else values[off_diagonal]
        images = -images if symmetry == "skew-symmetric" else images
    below, above = mpi.sums(float((i > j).any()), float((i < j).any()))
    listed = to_owners(rows, width, i, j, values)
    mirrored = to_owners(rows, width, j[off_diagonal], i[off_diagonal], images)
    with mpi.together():
        if below and above:
            one, other = (from_entries(a, b, np.ones(len(a)), shape) for a, b, _ in (listed, mirrored))
            both = one.multiply(other).tocoo()
            if both.nnz:
                row = rows.start + int(both.row[0]) + 1  # the file counts from 1
                column = int(both.col[0]) + 1
                raise source.error(
                    f"this is marked {symmetry}, yet it lists both ({row}, {column}) and ({column}, {row}): "
                    "list one triangle, or mark it general"
                )
        i, j, values = (np.concatenate(pair) for pair in zip(mirrored, listed, strict=True))
        del listed, mirrored
        return from_entries(i, j, values, shape)
