"""The default cycle."""

from typing import TYPE_CHECKING

from parcg.arrays import Vector

if TYPE_CHECKING:
    from parcg.preconditioners.amg.hierarchy import Hierarchy


def v_cycle(hierarchy: "Hierarchy", depth: int, b: Vector) -> Vector:
    """One V-cycle from `depth` down. The result is a work vector, which the next cycle overwrites."""
    if hierarchy.coarse_solver is not None and depth == len(hierarchy.smoothers):
        return hierarchy.coarse_solver.solve(b)
    smoother = hierarchy.smoothers[depth]
    smoother.presmooth(b)
    if depth < len(hierarchy.transfers):
        transfer = hierarchy.transfers[depth]
        transfer.prolong(v_cycle(hierarchy, depth + 1, transfer.restrict(smoother.r)), smoother.x)
    smoother.postsmooth(b)
    return smoother.x
