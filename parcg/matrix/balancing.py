"""Scales for the rows and the columns that undo the units of a matrix's equations and unknowns."""

from collections.abc import Callable

import numpy as np

from parcg.arrays import Arrays, Vector
from parcg.matrix.par_matrix import ParMatrix


def column_units(
    entries: Arrays, height: int, width: int, added: Callable[[Vector], Vector] = lambda sums: sums
) -> Vector:
    """Scales that give each column's entries a geometric mean of one, once each row's have.

    Scaling by the largest entries would hide those in a small unit, and so can make a matrix look singular.
    This is misled instead by entries that are only rounding errors.
    `added` sums over the ranks that share a column.
    """
    i, j, values = (each[entries[2] != 0] for each in entries)
    logarithms = np.log(abs(values))
    of_rows = np.bincount(i, logarithms, height) / np.maximum(np.bincount(i, minlength=height), 1)
    sums, counts = (
        added(np.bincount(j, each, width).astype(float)) for each in (logarithms - of_rows[i], None)
    )
    return np.exp(-sums / np.maximum(counts, 1))


def sum_scales(A: ParMatrix, finds_units: bool) -> tuple[Vector, Vector]:
    """With these, the magnitudes in each row and each column sum to about one. Collective."""
    i, j, values = entries = A.extended_entries()
    width = A.columns.count + len(A.halo.ghosts)
    units = np.ones(A.columns.count)
    if finds_units:
        units = column_units(entries, A.rows.count, width, A.halo.add_to_owners)
    left = _reciprocals(A.multiply_magnitudes(units))
    return left, _reciprocals(
        A.halo.add_to_owners(np.bincount(j, abs(values) * left[i], width).astype(float))
    )


def _reciprocals(sums: Vector) -> Vector:
    return 1 / np.where(sums > 0, sums, 1.0)
