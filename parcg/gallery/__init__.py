"""Model problems. Each rank builds only its own rows, and no matrix depends on the rank count."""

from parcg.gallery.diffusion import diffusion2d, diffusion3d, poisson2d, poisson3d
from parcg.gallery.elasticity import elasticity3d

__all__ = ["diffusion2d", "diffusion3d", "elasticity3d", "poisson2d", "poisson3d"]
