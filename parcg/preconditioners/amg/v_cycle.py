"""The V-cycle."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from parcg.arrays import Vector

if TYPE_CHECKING:
    from parcg.preconditioners.amg.hierarchy import Hierarchy

Cycle = Callable[["Hierarchy", int, Vector], Vector]
"""From a hierarchy, a depth and a right-hand side there, to an approximate solution."""


def v_cycle(hierarchy: "Hierarchy", depth: int, b: Vector) -> Vector:
    """One V-cycle from `depth` down. The result is a work vector, which the next cycle overwrites."""
    return visit(v_cycle, hierarchy, depth, b)


def visit(coarser: Cycle, hierarchy: "Hierarchy", depth: int, b: Vector) -> Vector:
    """Smooth on one level, correct by the cycle `coarser` on the next, and smooth again."""
    if hierarchy.coarse_solver is not None and depth == len(hierarchy.smoothers):
        return hierarchy.coarse_solver.solve(b)
    smoother = hierarchy.smoothers[depth]
    smoother.presmooth(b)
    if depth < len(hierarchy.transfers):
        transfer = hierarchy.transfers[depth]
        transfer.prolong(coarser(hierarchy, depth + 1, transfer.restrict(smoother.r)), smoother.x)
    smoother.postsmooth(b)
    return smoother.x
