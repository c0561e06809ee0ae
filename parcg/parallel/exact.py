"""A layout whose inner products have the same bits at every rank count and row split."""

import math
from typing import Any

import numpy as np

from parcg.arrays import Vector
from parcg.kernels.formats.reproducible import BATCH, BIN_BITS, BINS, KEPT, LOWEST_PLACE, bin_products
from parcg.parallel.layout import Layout


class ExactLayout(Layout):
    """The same split as another layout. A sum is good to 2⁻⁶⁰ of its largest term, for each term."""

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
    """Only the highest bins count: every batch has given them all that it has."""
    if tops[0]:
        return math.inf
    top = next((k for k in range(BINS - 1, 0, -1) if tops[k]), KEPT - 1)
    lowest = top - KEPT + 1
    whole = sum(sums[lowest + k] << (k * BIN_BITS) for k in range(KEPT))
    try:
        return math.ldexp(whole, LOWEST_PLACE + lowest * BIN_BITS)
    except OverflowError:
        return math.inf
