"""A layout whose inner products are bitwise identical for any number of ranks and any partition."""

import math
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.formats.reproducible import BATCH, BIN_BITS, BINS, KEPT, LOWEST_PLACE, bin_products
from parcg.parallel.layout import Layout


class ExactLayout(Layout):
    """A copy of a layout that uses binned summation.

    Each term adds an error of at most 2⁻⁶⁰ times the largest term.
    """

    def __init__(self, layout: Layout) -> None:
        vars(self).update(vars(layout))
        self._terms = np.empty(BATCH)

    def real_dots(self, *pairs: tuple[Vector, Vector]) -> list[float]:
        bins = np.zeros((len(pairs), 2, BINS), np.int64)
        for (u, v), (sums, tops) in zip(pairs, bins, strict=True):
            if u.dtype != v.dtype:
                u, v = u.astype(complex), v.astype(complex)
            bin_products(u.view(float), v.view(float), self._terms, self._terms.view(np.int64), sums, tops)
        return [_total(*each) for each in self.mpi.sum_integers(bins).tolist()]

    def complex_dots(self, *pairs: tuple[Vector, Vector]) -> list[Any]:
        parts = self.real_dots(*((part, v) for u, v in pairs for part in (u, 1j * u)))
        return np.array(parts).view(complex).tolist()


def _total(sums: list[int], tops: list[int]) -> float:
    """Convert the bins to a float. Only the KEPT highest are used: the lower depend on the partition."""
    if tops[0]:  # some term was NaN or infinite
        return math.inf
    top = next((k for k in range(BINS - 1, 0, -1) if tops[k]), KEPT - 1)
    lowest = top - KEPT + 1
    whole = sum(sums[lowest + k] << (k * BIN_BITS) for k in range(KEPT))
    try:
        return math.ldexp(whole, LOWEST_PLACE + lowest * BIN_BITS)
    except OverflowError:
        return math.inf
