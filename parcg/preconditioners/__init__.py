"""Preconditioners, for when a name needs options: `solve(A, b, preconditioner=IC(levels=1))`.

To write your own, subclass `PreconditionerOptions` and `Preconditioner`.
"""

from parcg.methods.preconditioner import Preconditioner
from parcg.preconditioners.amg import AMG, rigid_body_modes
from parcg.preconditioners.amg.ams import AMS
from parcg.preconditioners.base import PreconditionerOptions
from parcg.preconditioners.block.cpr import CPR
from parcg.preconditioners.block.fields import Fields
from parcg.preconditioners.block.schur import Schur
from parcg.preconditioners.block_jacobi import BlockJacobi
from parcg.preconditioners.chebyshev import Chebyshev
from parcg.preconditioners.choice import PRECONDITIONERS
from parcg.preconditioners.direct import Direct
from parcg.preconditioners.ic import IC
from parcg.preconditioners.ilu import ILU
from parcg.preconditioners.jacobi import Equilibration, Jacobi
from parcg.preconditioners.schwarz import Schwarz

__all__ = [
    "AMG",
    "AMS",
    "IC",
    "ILU",
    "BlockJacobi",
    "Chebyshev",
    "Direct",
    "Fields",
    "Jacobi",
    "Preconditioner",
    "PreconditionerOptions",
    "Schur",
    "Schwarz",
    "rigid_body_modes",
]


PRECONDITIONERS.update(
    (each.name, each)
    for each in (
        Jacobi,
        Equilibration,
        BlockJacobi,
        IC,
        ILU,
        Chebyshev,
        AMG,
        Schwarz,
        Schur,
        Fields,
        CPR,
        Direct,
    )
)
