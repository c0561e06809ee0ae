"""Smoothed-aggregation algebraic multigrid (Vaněk, Mandel and Brezina 1996), across the ranks."""

from parcg.preconditioners.amg.modes import rigid_body_modes
from parcg.preconditioners.amg.recipe import AMG

__all__ = ["AMG", "rigid_body_modes"]
