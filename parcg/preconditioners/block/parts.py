"""Set up the preconditioners that a block preconditioner is made of."""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.matrix.algebra.submatrices import with_pattern_of
from parcg.matrix.kind import ProblemKind
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.preconditioner import Preconditioner, applying
from parcg.parallel.layout import Layout
from parcg.preconditioners import choice
from parcg.preconditioners.function import Functions


class Part(NamedTuple):
    """A matrix, and a preconditioner that is set up for it."""

    A: ParMatrix
    options: Any
    kind: ProblemKind
    M: Preconditioner

    def solve(self, r: Vector, adjoint: bool = False) -> Vector:
        applying(self.M, adjoint)(r, z := np.empty_like(r))
        return z


def checked_part(given: Any) -> Any:
    """Anything that `preconditioner=` takes, with a function or a matrix as `Functions`."""
    choice.name_of(given)
    return Functions.of(given) or given


def signs_of(diagonal: Vector) -> Vector:
    return np.where(np.where(diagonal.real == 0, diagonal.imag, diagonal.real) < 0, -1.0, 1.0)


def square_matrix(rows: sp.csr_array, layout: Layout, earlier: Part | None) -> ParMatrix:
    """Collective."""
    return with_pattern_of(earlier and earlier.A, rows, layout, layout)


def offers_for(A: ParMatrix) -> Iterator[Any]:
    """What "auto" would take, cheapest first. None, for no preconditioner, comes only alone. Collective."""
    offers = choice.bids_for_part(A)
    return chain([next(offers, None)], offers)


def set_up_part(given: Any, A: ParMatrix, kind: ProblemKind, earlier: Part | None) -> Part:
    """From anything that `preconditioner=` takes. It updates `earlier` if it can. Collective."""
    options = next(offers_for(A)) if given == "auto" else choice.resolve(given)
    previous = earlier.M if earlier is not None and earlier.options == options else None
    return Part(A, options, kind, choice.build(options, A, kind, previous))


def product(A: ParMatrix, x: Vector, adjoint: bool = False) -> Vector:
    y = np.empty((A.columns if adjoint else A.rows).count, x.dtype)
    (A.multiply_adjoint if adjoint else A.multiply)(x, y)
    return y
