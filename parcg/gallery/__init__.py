"""Model problems. Each rank builds only its own rows, and no matrix depends on the rank count."""

from parcg.gallery.diffusion import diffusion2d, diffusion3d, poisson2d, poisson3d
from parcg.gallery.elasticity import elasticity3d
from parcg.gallery.flow import convection2d, stokes2d
from parcg.gallery.helmholtz import helmholtz2d

__all__ = [
    "convection2d",
    "diffusion2d",
    "diffusion3d",
    "elasticity3d",
    "helmholtz2d",
    "poisson2d",
    "poisson3d",
    "stokes2d",
]
