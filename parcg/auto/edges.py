"""Tell the user of AMS, if a slow solve is of a matrix that looks like curl curl on edge elements."""

import numpy as np

from parcg.matrix.facts import facts_of
from parcg.matrix.linear_map import ParOperator
from parcg.matrix.par_matrix import ParMatrix
from parcg.matrix.structure import found_block_size
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.parallel.noise import random_vector
from parcg.preconditioners.jacobi import Diagonal

_STEPS = 12
_GRADIENTS = 0.1  # of the unknowns. They are a seventh on tetrahedra, and more on other cells
_PLATEAU = 0.85  # a second round of steps leaves more of the error than this. On a plate it leaves less
_ADVICE = (
    "much of the space is nearly null, as with curl curl on edge elements. If it is that, give the discrete "
    "gradient: preconditioner=AMS(gradient, coordinates), or under PETSc, call setHYPREDiscreteGradient and "
    "setCoordinates after the KSP or the PC has become parcg's"
)


def advice_on_edges(A: ParOperator) -> str | None:
    """Collective, the first time."""
    return _ADVICE if isinstance(A, ParMatrix) and A.once(_is_like_curl_curl) else None


def _is_like_curl_curl(A: ParMatrix) -> bool:
    """Whether a good share of a random error outlasts CG with Jacobi."""
    if A.asymmetry is not None or not facts_of(A).may_be_definite or facts_of(A).is_like_diffusion:
        return False
    if A.block_size > 1 or found_block_size(A) > 1:
        return False
    assert A.diagonal is not None
    sizes = abs(A.diagonal)
    error, image = (random_vector(A.rows) / np.sqrt(sizes)).astype(A.dtype), np.empty_like(A.diagonal)
    squares = [A.rows.real_dots((error, sizes * error))[0]]
    for _ in range(2):
        A.multiply(error, image)
        error -= Krylov(A, cg, Diagonal(sizes), Until(_STEPS)).solve(image)[0]
        squares += A.rows.real_dots((error, sizes * error))
        if not squares[-1] > _GRADIENTS * squares[0]:
            return False
    return squares[2] > _PLATEAU * squares[1]
