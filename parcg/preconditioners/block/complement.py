"""Approximate inverses of the Schur complement S = C + BF⁻¹G. D is F's diagonal, and L is C + BD⁻¹G."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Vector
from parcg.matrix.algebra.products import matrix_product
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.noise import random_vector
from parcg.preconditioners.amg import AMG
from parcg.preconditioners.block.blocks import Blocks
from parcg.preconditioners.block.parts import Part, product, set_up_part, square_matrix
from parcg.preconditioners.jacobi import Jacobi

APPROXIMATIONS = ("auto", "diagonal", "product", "cahouet-chabard", "commutator", "augmented")

_AUGMENTATION = 4.0  # the stiffness that a constraint adds, relative to the diagonal of its rows
_FEW_ROWS = 0.5  # of the first block's. Constraints on fewer are on an interface, and are not a divergence
_NEGLIGIBLE_C = 0.01  # of BD⁻¹G
_DOMINANT = 0.9  # Jacobi serves where the other entries of a row sum to less than this share of its diagonal
# In the sum of two approximations, each is kept if it supplies this share where it matters most.
_LEAST_ROUGH, _LEAST_SMOOTH = 0.3, 0.5


class Complement(NamedTuple):
    """r → S⁻¹r, approximately."""

    name: str
    solve: Callable[[Vector], Vector]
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
    return F, Complement("augmented", lambda r: weights * r, {}, coupling=2.0)


class ComplementBuilder:
    """Makes the approximations that leave F as it is. Everything here is collective."""

    def __init__(self, blocks: Blocks, first: Part, given: Any, earlier: dict[str, Part]) -> None:
        """`given` is the preconditioner for the second field, or "auto"."""
        self._blocks, self._first, self._given, self._earlier = blocks, first, given, earlier
        self._layout = blocks.split.second.layout
        self._diagonal = blocks.schur_diagonal()
        self._C = ParMatrix(blocks.C, self._layout, self._layout)

    def build(self, approximation: str) -> Complement:
        if approximation == "commutator":
            return self._commutator()
        rough_probe = (random_vector(self._layout) / np.sqrt(self._diagonal)).astype(self._first.A.dtype)
        through_first = self._through_first(rough_probe)
        if approximation == "product" or self._blocks.L is None:
            L = self._laplacian()
            return self._sum(
                {"product": (self._energy(L.A, rough_probe) / self._exact(rough_probe, through_first), L)}
            )
        R = self._rough_matrix(rough_probe, through_first)
        if approximation == "diagonal":
            return self._sum({"rough": (1.0, self._rough(R))})
        return self._fitted(R, rough_probe, through_first, keeps_both=approximation == "cahouet-chabard")

    def _fitted(
        self, R: ParMatrix, rough_probe: Vector, through_first: float, keeps_both: bool
    ) -> Complement:
        """S⁻¹ ≈ aR⁻¹ + bL⁻¹ (Cahouet and Chabard 1988), with weights that make it right on two vectors.

        Viscosity alone gives b = 0, and a mass matrix a = 0. A time step has both, and so has a long channel,
        whose walls act as friction.
        """
        L = self._laplacian()
        smooth_probe = self._smoothed(self._smoothed(rough_probe, L), L)
        exact = self._exact(rough_probe, through_first), self._exact(smooth_probe)
        with np.errstate(all="ignore"):
            (r0, l0), (r1, l1) = (
                np.array(energy) / [self._energy(R, probe), self._energy(L.A, probe)]
                for energy, probe in zip(exact, (rough_probe, smooth_probe), strict=True)
            )
            determinant = r0 * l1 - r1 * l0
            a, b = (l1 - l0) / determinant, (r0 - r1) / determinant
        needs_smooth = determinant > 0 and b * l1 > _LEAST_SMOOTH
        needs_rough = a * r0 > _LEAST_ROUGH
        if keeps_both and not (needs_smooth and needs_rough):
            a, b = 0.5 / r0, 0.5 / max(l0, l1)
        elif not needs_smooth:
            return self._sum({"rough": (1 / r0, self._rough(R))})
        elif not needs_rough:
            return self._sum({"product": (1 / np.sqrt(l0 * l1), L)})
        return self._sum({"rough": (a, self._rough(R)), "product": (b, L)})

    def _sum(self, terms: dict[str, tuple[float, Part]]) -> Complement:
        weighted = [(weight if 0 < weight < np.inf else 1.0, part) for weight, part in terms.values()]
        rough = "diagonal" if self._blocks.own is None else "the Pmat's block"
        name = " + ".join(rough if key == "rough" else key for key in terms)

        def solve(r: Vector) -> Vector:
            first, *others = (weight * part.solve(r) for weight, part in weighted)
            return first + others[0] if others else first

        parts = {key: part for key, (_, part) in terms.items()}
        return Complement("cahouet-chabard" if name == "diagonal + product" else name, solve, parts)

    def _commutator(self) -> Complement:
        """S⁻¹ ≈ L⁻¹(C + BD⁻¹FD⁻¹G)L⁻¹, the least-squares commutator (Elman and others 2006)."""
        L, F, blocks = self._laplacian(), self._first.A, self._blocks
        G, B, D, signs = blocks.G, blocks.B, blocks.D, -blocks.second_signs
        C = self._C

        def solve(r: Vector) -> Vector:
            p = L.solve(r)
            return L.solve(product(C, p) + signs * product(B, product(F, product(G, p) / D) / D))

        return Complement("commutator", solve, {"product": L})

    def _laplacian(self) -> Part:
        blocks, earlier = self._blocks, self._earlier.get("product")
        rows = blocks.C if blocks.L is None else blocks.L + blocks.C if blocks.C.nnz else blocks.L
        L = square_matrix(rows, self._layout, earlier)
        return set_up_part(AMG(block_size=1) if self._given == "auto" else self._given, L, earlier)

    def _rough_matrix(self, probe: Vector, through_first: float) -> ParMatrix:
        """C plus a multiple of BD⁻¹G's diagonal, which stands for the mass matrix over the viscosity."""
        blocks, layout = self._blocks, self._layout
        rows = blocks.own
        if rows is None:
            c = blocks.diagonal_of(blocks.C)
            sizes = self._diagonal - abs(c)
            factor = through_first / (layout.real_dots((probe, sizes * probe))[0] or 1.0)
            added = (factor if 0 < factor < np.inf else 1.0) * sizes + abs(c) - c
            columns = np.arange(layout.start, layout.stop, dtype=blocks.C.indices.dtype)
            indptr = np.arange(layout.count + 1, dtype=columns.dtype)
            rows = blocks.C + sp.csr_array((added, columns, indptr), blocks.C.shape)
        return square_matrix(rows, layout, self._earlier.get("rough"))

    def _rough(self, R: ParMatrix) -> Part:
        options = self._given
        if options == "auto":
            assert R.diagonal is not None
            is_weak = R.multiply_magnitudes(np.ones(R.rows.count)) > (1 + _DOMINANT) * abs(R.diagonal)
            options = AMG(block_size=1) if R.rows.mpi.any(is_weak.any()) else Jacobi()
        return set_up_part(options, R, self._earlier.get("rough"))

    def _smoothed(self, p: Vector, L: Part) -> Vector:
        """A step of inverse iteration. It leaves out the constant, which an enclosed flow does not resist."""
        r = self._diagonal * p
        total, weight = self._layout.mpi.sum_array(np.array([r.sum(), self._diagonal.sum()]))
        p = L.solve(r - total / weight * self._diagonal)
        return p / (self._layout.norms(np.sqrt(self._diagonal) * p)[0] or 1.0)

    def _through_first(self, p: Vector) -> float:
        """|p·BF⁻¹Gp|, with the first block's preconditioner for F⁻¹."""
        image = product(self._blocks.B, self._first.solve(product(self._blocks.G, p)))
        return abs(self._layout.complex_dots((p, self._blocks.second_signs * image))[0])

    def _exact(self, p: Vector, through_first: float | None = None) -> float:
        """|p·Sp|."""
        if self._blocks.L is None:
            return self._energy(self._C, p)
        return self._energy(self._C, p) + (self._through_first(p) if through_first is None else through_first)

    def _energy(self, A: ParMatrix, p: Vector) -> float:
        return abs(self._layout.complex_dots((p, product(A, p)))[0])
