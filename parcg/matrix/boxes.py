"""A regular grid cut into one box per rank. Points and boxes are numbered with the first axis fastest."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parcg.arrays import Indices, pointers


class Boxes:
    """`count` boxes that cover a grid. Along each axis, `cuts` is their number and `bounds` their limits."""

    def __init__(self, sides: tuple[int, ...], count: int) -> None:
        def cost(cuts: tuple[int, ...]) -> tuple[float, ...]:
            """Prefer few empty boxes, then a small surface, then boxes that are long in the first axis."""
            filled = math.prod(map(min, cuts, sides))
            return -filled, sum((c - 1) / side for c, side in zip(cuts, sides, strict=True)), *cuts

        self.sides = sides
        self.cuts = min(_factorisations(count, len(sides)), key=cost)
        self.bounds = [np.arange(c + 1) * side // c for c, side in zip(self.cuts, sides, strict=True)]

    def extents(self) -> Indices:
        """The side lengths of every box, as an array of shape (dimensions, boxes)."""
        lengths = np.meshgrid(*map(np.diff, self.bounds), indexing="ij")
        return np.array([each.ravel(order="F") for each in lengths])

    @cached_property
    def offsets(self) -> Indices:
        """The new number of each box's first point."""
        return pointers(self.extents().prod(axis=0))

    def points_of(self, box: int) -> Indices:
        """The grid's numbers for the points in a box."""
        place = np.unravel_index(box, self.cuts, order="F")
        axes = (np.arange(bounds[k], bounds[k + 1]) for bounds, k in zip(self.bounds, place, strict=True))
        return np.ravel_multi_index(np.meshgrid(*axes, indexing="ij"), self.sides, order="F").ravel(order="F")

    def new_numbers(self, points: Indices) -> Indices:
        """The numbers that these grid points have when the grid is numbered box by box."""
        box = np.zeros_like(points)
        within_box = np.zeros_like(points)
        point_stride = np.ones_like(points)
        box_stride = 1
        for along, bounds in zip(np.unravel_index(points, self.sides, order="F"), self.bounds, strict=True):
            k = np.searchsorted(bounds, along, side="right") - 1
            box = box + box_stride * k
            within_box = within_box + point_stride * (along - bounds[k])
            box_stride *= len(bounds) - 1
            point_stride = point_stride * np.diff(bounds)[k]
        return self.offsets[box] + within_box

    def halos(self, corners: bool) -> tuple[Indices, Indices]:
        """Each box's numbers of ghost points and neighbours, for a star stencil or (`corners`) a box one."""
        inner = ((bounds[:-1] > 0).astype(int) + (bounds[1:] < bounds[-1]) for bounds in self.bounds)
        faces = np.array([each.ravel(order="F") for each in np.meshgrid(*inner, indexing="ij")])
        extents = self.extents()
        volumes = extents.prod(axis=0)
        if corners:
            halos = (extents + faces).prod(axis=0) - volumes
            neighbours = (1 + faces).prod(axis=0) - 1
        else:
            halos = (faces * volumes // np.maximum(extents, 1)).sum(axis=0)
            neighbours = faces.sum(axis=0)
        return halos * (volumes > 0), neighbours * (volumes > 0)


def _factorisations(count: int, factors: int) -> Iterator[tuple[int, ...]]:
    """Every way to write `count` as an ordered product of `factors` whole numbers."""
    if factors == 1:
        yield (count,)
        return
    small = [d for d in range(1, math.isqrt(count) + 1) if count % d == 0]
    for first in {*small, *(count // d for d in small)}:
        yield from ((first, *rest) for rest in _factorisations(count // first, factors - 1))
