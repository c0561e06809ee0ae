"""Approximate inverses of the Schur complement S = C + BF⁻¹G. D is F's diagonal, and L is C + BD⁻¹G."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.matrix.algebra.products import matrix_product
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.noise import random_vector
from parcg.preconditioners.block.blocks import Blocks
from parcg.preconditioners.block.parts import Part, offers_for, product, set_up_part, square_matrix

APPROXIMATIONS = ("auto", "diagonal", "product", "cahouet-chabard", "commutator", "augmented")

_AUGMENTATION = 4.0  # the stiffness that a constraint adds, relative to the diagonal of its rows
_FEW_ROWS = 0.5  # of the first block's. Constraints on fewer are on an interface, and are not a divergence
_NEGLIGIBLE_C = 0.01  # of BD⁻¹G
# In the sum of two approximations, each is kept if it supplies this share where it matters most.
_LEAST_ROUGH, _LEAST_SMOOTH = 0.2, 0.5
_LEAST_CONVECTION = 0.01  # of the smooth vector. If convection accounts for less, its products do not pay


class Complement(NamedTuple):
    """r → S⁻¹r, approximately."""

    name: str
    solve: Callable[[Vector, bool], Vector]
    """Its second argument asks for the adjoint."""
    parts: dict[str, Part]
    coupling: float = 1.0
    """The block triangle has this times G."""


def suits_augmentation(blocks: Blocks) -> bool:
    """Whether the second field holds multipliers for short constraints on few unknowns. Collective."""
    if blocks.L is None or blocks.own is not None or blocks.coupled_share >= _FEW_ROWS:
        return False
    has_c = abs(blocks.diagonal_of(blocks.C)) > _NEGLIGIBLE_C * abs(blocks.diagonal_of(blocks.L))
    entries, with_c = blocks.split.first.layout.mpi.sums(blocks.F.nnz, has_c.sum())
    return blocks.squared_lengths <= entries and not with_c


def augmented(blocks: Blocks) -> tuple[sp.csr_array, Complement]:
    """F + GWB for a diagonal W, which is regular even if a body floats. Its Schur complement is about W⁻¹."""
    weights = _AUGMENTATION / blocks.schur_diagonal()
    F = blocks.F + matrix_product(blocks.G, -blocks.second_signs * weights, blocks.B)
    # Adding GW times the constraints to the first equations changes their right-hand side by another Gp.
    return F, Complement("augmented", lambda r, _: weights * r, {}, coupling=2.0)


class ComplementBuilder:
    """Makes the approximations that leave F as it is. Everything here is collective."""

    def __init__(self, blocks: Blocks, first: Part, given: Any, earlier: dict[str, Part]) -> None:
        """`given` is the preconditioner for the second field, or "auto"."""
        self._blocks, self._first, self._given, self._earlier = blocks, first, given, earlier
        self._layout = blocks.split.second.layout
        self._diagonal = blocks.schur_diagonal()
        self._C = ParMatrix(blocks.C, self._layout, self._layout)

    def build(self, approximation: str) -> Complement:
        rough_probe = (random_vector(self._layout) / np.sqrt(self._diagonal)).astype(self._first.A.dtype)
        rough_image = self._through_first(rough_probe)
        if approximation == "product" or self._blocks.L is None:
            L = self._laplacian()
            weight = self._energy(L.A, rough_probe) / (self._exact(rough_probe, rough_image) or 1.0)
            return self._sum({"product": (weight, L)})
        R = self._rough_matrix(rough_probe, rough_image)
        if approximation == "diagonal":
            return self._sum({"rough": (1.0, self._rough(R))})

        L = self._laplacian()
        smooth_probe = self._smoothed(self._smoothed(rough_probe, L), L)
        smooth_image = self._through_first(smooth_probe)
        ratios = np.ones((2, 2))
        for row, (p, image) in enumerate([(rough_probe, rough_image), (smooth_probe, smooth_image)]):
            ratios[row] = [self._exact(p, image) / (self._energy(each, p) or np.inf) for each in (R, L.A)]
        a, b = _weights(ratios, keeps_both=approximation == "cahouet-chabard")
        terms = ({"rough": (a, self._rough(R))} if a else {}) | ({"product": (b, L)} if b else {})
        complement = self._sum(terms)

        convection = _convection(self._blocks, self._first.A, L)
        if approximation == "auto" and self._may_be_convective:
            sizes = (
                np.sqrt(self._diagonal) * each for each in (convection(smooth_image, False), smooth_probe)
            )
            added, whole = self._layout.norms(*sizes)
            approximation = "commutator" if added > _LEAST_CONVECTION * whole else approximation
        if approximation != "commutator":
            return complement

        def solve(r: Vector, adjoint: bool) -> Vector:
            return complement.solve(r, adjoint) + convection(r, adjoint)

        return Complement("commutator", solve, complement.parts | {"product": L})

    @property
    def _may_be_convective(self) -> bool:
        return self._first.A.asymmetry is not None and self._first.A.dtype.kind != "c"

    def _sum(self, terms: dict[str, tuple[float, Part]]) -> Complement:
        weighted = [(weight if 0 < weight < np.inf else 1.0, part) for weight, part in terms.values()]
        rough = "diagonal" if self._blocks.own is None else "the Pmat's block"
        name = " + ".join(rough if key == "rough" else key for key in terms)

        def solve(r: Vector, adjoint: bool) -> Vector:
            first, *others = (weight * part.solve(r, adjoint) for weight, part in weighted)
            return first + others[0] if others else first

        parts = {key: part for key, (_, part) in terms.items()}
        return Complement("cahouet-chabard" if name == "diagonal + product" else name, solve, parts)

    def _laplacian(self) -> Part:
        blocks, earlier = self._blocks, self._earlier.get("product")
        rows = blocks.C if blocks.L is None else blocks.L + blocks.C if blocks.C.nnz else blocks.L
        L = square_matrix(rows, self._layout, earlier)
        return set_up_part(self._given, L, self._first.kind, earlier)

    def _rough_matrix(self, probe: Vector, image: Vector) -> ParMatrix:
        """C plus a multiple of BD⁻¹G's diagonal, which stands for the mass matrix over the viscosity."""
        blocks, layout = self._blocks, self._layout
        rows = blocks.own
        if rows is None:
            c = blocks.diagonal_of(blocks.C)
            sizes = self._diagonal - abs(c)
            factor = self._dot(probe, image) / (self._dot(probe, sizes * probe) or 1.0)
            added = (factor if 0 < factor < np.inf else 1.0) * sizes + abs(c) - c
            columns = np.arange(layout.start, layout.stop, dtype=blocks.C.indices.dtype)
            indptr = np.arange(layout.count + 1, dtype=columns.dtype)
            rows = blocks.C + sp.csr_array((added, columns, indptr), blocks.C.shape)
        return square_matrix(rows, layout, self._earlier.get("rough"))

    def _rough(self, R: ParMatrix) -> Part:
        options = self._given
        if options == "auto":  # R is only roughly S, so a better one-level inverse of it gains nothing
            lowest = next(offers_for(R))
            options = lowest if lowest and lowest.has_coarse_levels else "jacobi"
        return set_up_part(options, R, self._first.kind, self._earlier.get("rough"))

    def _smoothed(self, p: Vector, L: Part) -> Vector:
        """A step of inverse iteration. It leaves out the constant, which an enclosed flow does not resist."""
        r = self._diagonal * p
        total, weight = self._layout.mpi.sum_array(np.array([r.sum(), self._diagonal.sum()]))
        p = L.solve(r - total / weight * self._diagonal)
        return p / (self._layout.norms(np.sqrt(self._diagonal) * p)[0] or 1.0)

    def _through_first(self, p: Vector) -> Vector:
        """BF⁻¹Gp, with the first block's preconditioner for F⁻¹."""
        blocks = self._blocks
        return -blocks.second_signs * product(blocks.B, self._first.solve(product(blocks.G, p)))

    def _exact(self, p: Vector, image: Vector) -> float:
        """|p·Sp|, given `_through_first(p)`."""
        return self._energy(self._C, p) + (0.0 if self._blocks.L is None else self._dot(p, image))

    def _energy(self, A: ParMatrix, p: Vector) -> float:
        return self._dot(p, product(A, p))

    def _dot(self, p: Vector, q: Vector) -> float:
        return abs(self._layout.complex_dots((p, q))[0])


def _weights(ratios: Vector, keeps_both: bool) -> tuple[float, float]:
    """a and b for which S⁻¹ ≈ aR⁻¹ + bL⁻¹ (Cahouet and Chabard 1988) is right on two vectors.

    `ratios` holds p·Sp over p·Rp and over p·Lp, for a rough p and for a smooth one. Viscosity alone gives
    b = 0, and a mass matrix a = 0. A time step has both, as has a long channel, whose walls act as friction.
    """
    (r0, l0), (r1, l1) = ratios
    with np.errstate(all="ignore"):
        determinant = r0 * l1 - r1 * l0
        a, b = (l1 - l0) / determinant, (r0 - r1) / determinant
        needs_smooth = determinant > 0 and b * l1 > _LEAST_SMOOTH
        if needs_smooth and a * r0 > _LEAST_ROUGH:
            return a, b
        if keeps_both:
            return 0.5 / r0, 0.5 / max(l0, l1)
        return (0.0, 1 / np.sqrt(l0 * l1)) if needs_smooth else (1 / r0, 0.0)


def _convection(blocks: Blocks, F: ParMatrix, L: Part) -> Callable[[Vector, bool], Vector]:
    """L⁻¹BD⁻¹ND⁻¹GL⁻¹: the least-squares commutator (Elman and others 2006) of F's skew part, N.

    The commutator of all F would treat viscosity too, but with iterations that grow with the mesh.
    """

    def skew(u: Vector) -> Vector:
        return (product(F, u, adjoint=True) - product(F, u)) / 2

    def solve(r: Vector, adjoint: bool) -> Vector:
        if adjoint:
            D = blocks.D.conj()
            u = product(blocks.B, blocks.second_signs * L.solve(r, True), True) / D
            return -L.solve(product(blocks.G, skew(u) / D, True), True)
        u = product(blocks.G, L.solve(r)) / blocks.D
        return L.solve(product(blocks.B, skew(u) / blocks.D) * blocks.second_signs)

    return solve
