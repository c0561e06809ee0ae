"""Algebraic multigrid. `parts` has the interfaces, and `options` lists what implements them."""

from parcg.preconditioners.amg.modes import rigid_body_modes
from parcg.preconditioners.amg.options import AMG

__all__ = ["AMG", "rigid_body_modes"]
