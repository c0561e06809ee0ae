"""Recover a solid's node coordinates from its stiffness matrix, so that multigrid can have the rotations.

For an isotropic material, the traces of A's blocks form a scalar Laplacian Λ, with the energy |∇X|². The
blocks Aᵢⱼ + Aᵢⱼᵀ form a matrix S, whose energy also has the terms (div X)² + ∇X:∇Xᵀ. The quotient
XᵀSX / XᵀΛX is largest where ∇X is a multiple of the identity, that is, for the coordinates themselves.

The rotations of the true X also have no energy in A. Summed over the rotations, that reads ÃX = 0, with the
blocks Ãᵢⱼ = tr(Aᵢⱼ)·I − Aᵢⱼᵀ. This holds for any material, but not beside a Dirichlet boundary, where the
blocks' skew parts no longer cancel. So the quotient finds X, and Ã corrects it in thin limbs and
where materials differ.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from parcg.arrays import REAL, Indices, Vector
from parcg.kernels.multigrid import block_rows, cycle
from parcg.matrix.algebra.bsr import ALL, ParBsr, side
from parcg.matrix.assembly import assemble
from parcg.matrix.par_matrix import ParMatrix
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.parallel.communicator import Communicator
from parcg.parallel.halo import Scatter
from parcg.parallel.noise import random_vector
from parcg.preconditioners.amg.coarse import Factorised
from parcg.preconditioners.amg.cycles import v_cycle
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.hierarchy import Hierarchy, Parts
from parcg.preconditioners.amg.level import Level, LevelOperator
from parcg.preconditioners.amg.modes import nodal_modes
from parcg.preconditioners.amg.smoothed_aggregation import SmoothedAggregation

Blocks = tuple[ParBsr, Indices | None]
"""A matrix in blocks, and the old number of each node if they have been renumbered."""


@dataclass(frozen=True)
class RecoveryParameters:
    """When coordinates are looked for, how accurately, and when they are accepted."""

    fewest_rows: int = 1000
    """A smaller matrix needs few iterations even without the rotations."""
    max_asymmetry: float = 0.1
    """The largest `Summary.defect`."""
    least_coupling: float = 0.01
    """Components are decoupled if the entries between them are below this fraction of the others."""
    row_sum: float = 1e-3
    """A node is supported if its row of blocks sums to more than this fraction of its diagonal."""
    most_supported: float = 0.8
    """If more of the nodes are supported or fixed, no part of the solid can rotate."""
    tolerance: float = 0.02
    """For the relative residual of the eigenproblem. More iterations would cost more than they save."""
    max_iterations: int = 40
    max_defect: float = 0.15
    """A is not a solid's if the eigenvector leaves a larger relative residual in ÃX = 0."""
    final_defect: float = 0.02
    """X is corrected if that residual is above this,"""
    local_defect: float = 0.03
    """or if its scale changes by more than this from node to node, as it does in thin limbs."""

    reduction: float = 1e-4
    """Of the correction's residual. It must be small, since the error in thin limbs hardly shows in it."""

    anchor: float = 1e-6
    """So much of Λ is added to Ã, or the correction would shrink a body with no support to a point."""

    max_corrections: int = 20
    least_extent: float = 0.1
    """The least eigenvalue of m·XᵀΛX. All are 1 for an isotropic solid, and some 0 for coupled diffusion."""
    shift: float = 1e-9
    """Λ is singular, so its multigrid is set up with the diagonal raised by this fraction."""


def found_points(
    A: ParMatrix,
    blocks: ParBsr,
    order: Indices | None,
    convert: Callable[[ParMatrix], Blocks],
    parameters: RecoveryParameters | None = None,
) -> Vector | None:
    """Coordinates for `rigid_body_modes`, a row for each of this rank's nodes. Collective.

    `blocks` and `order` are what `convert` makes of A. The coordinates are right up to a shift and a scale,
    which may vary slowly and differ between bodies. The result is None on all ranks if A is not the matrix of
    a solid, or if the rotations would gain little.
    """
    parameters = parameters or RecoveryParameters()
    if blocks.values.shape[1] not in (2, 3) or A.dtype != REAL or A.rows.size < parameters.fewest_rows:
        return None
    if A.summary.defect > parameters.max_asymmetry or not _couples_components(
        blocks, parameters.least_coupling
    ):
        return None
    if A.summary.defect > parameters.shift:  # the cycle for Λ would magnify its nonzero column sums
        blocks, order = convert(_symmetric_part(A))
    with A.allocating():
        blocks = replace(blocks, values=blocks.values / A.summary.largest_diagonal)
    X = _points(blocks, parameters)
    if X is not None and order is not None:
        X[order] = X.copy()
    return X


def _points(blocks: ParBsr, parameters: RecoveryParameters) -> Vector | None:
    mpi = blocks.columns.mpi
    body = _FreeBody(blocks, parameters.row_sum)
    if mpi.total(body.is_held.sum()) > parameters.most_supported * blocks.columns.size:
        return None
    X = _dominant_eigenvector(body, parameters)
    if X is None or _least_extent(body, X) < parameters.least_extent:
        return None
    X = _corrected(body, X, parameters)
    return None if X is None else body.with_fixed_nodes(X)


def _symmetric_part(A: ParMatrix) -> ParMatrix:
    """Collective."""
    i, j, values = A.global_entries()
    local = assemble(A.rows, A.rows.size, np.append(i, j), np.append(j, i), np.tile(values / 2, 2))
    return ParMatrix(local, A.rows, A.rows)


def _couples_components(A: ParBsr, least: float) -> bool:
    """Judged from a sample of the blocks, each relative to its own size. Collective."""
    m = A.values.shape[1]
    entries = np.arange(0, len(A.indices), 1 + len(A.indices) // 10_000)
    sample = abs(A.values[entries]).reshape(-1, m * m)
    sample = sample[sample.any(axis=1)]
    share = 1 - sample[:, :: m + 1].sum(axis=1) / sample.sum(axis=1)
    total, count = A.columns.mpi.sums(share.sum(), len(share))
    return total > least * count


class _FreeBody:
    """A's blocks, changed in place so that the translations have no energy. Fields are (nodes, m) arrays."""

    def __init__(self, A: ParBsr, row_sum: float) -> None:
        """Collective."""
        self.A = A
        self.m = m = A.values.shape[1]
        self.mpi = A.columns.mpi
        self.halo = Scatter(A.columns, A.ghosts)
        self.rows = np.repeat(np.arange(A.height, dtype=A.indices.dtype), A.lengths.astype(int))
        self.on_diagonal = np.flatnonzero(self.rows == A.indices)
        diagonal = A.values[self.on_diagonal]
        A.values[self.on_diagonal] = 0.0

        squares = np.zeros(A.height * m)
        block_rows.row_squares(A.arrays, side(m), squares)
        self.is_fixed = (squares.reshape(-1, m) == 0).any(axis=1)
        """For each node, whether it has a Dirichlet unknown. Its blocks are incomplete, and are dropped."""
        from_fixed = np.flatnonzero(self.is_fixed[self.rows])
        places = self.rows[from_fixed], A.indices[from_fixed]
        self._neighbours = sp.csr_array((_norms(A.values[from_fixed]), places), (A.height, A.width))
        A.values[from_fixed] = 0.0
        A.values[self.halo.extended(self.is_fixed)[A.indices]] = 0.0

        row_sums = self._row_sums()
        sizes = np.einsum("kaa->k", abs(diagonal)) / m
        lost = abs(row_sums + diagonal).max(axis=(1, 2), initial=0) / sizes
        lost = np.where(lost > row_sum, np.minimum(lost, 1.0), 0.0)
        self.is_held = self.is_fixed | (lost > 0)
        """For each node, whether it is fixed or supported, so that ÃX = 0 does not hold there."""
        A.values[self.on_diagonal] = -row_sums
        if self.mpi.sums(np.einsum("kaa->", row_sums))[0] > 0:  # A is negative definite
            np.negative(A.values, out=A.values)
        self._stiffen(lost)

        with self.mpi.together():
            self.S = replace(A, values=A.values + A.values.transpose(0, 2, 1))
            self.traces = np.einsum("kaa->k", A.values)
            self.laplacian = sp.csr_array((self.traces, A.indices, A.indptr), (A.height, A.width))

    def _row_sums(self) -> Vector:
        A = self.A
        count = len(A.indices)
        summing = sp.csr_array((np.ones(count), np.arange(count), A.indptr), (A.height, count))
        return (summing @ A.values.reshape(count, self.m**2)).reshape(-1, self.m, self.m)

    def _stiffen(self, lost: Vector) -> None:
        """Add springs between supported nodes. `lost` is the fraction of its row that each has lost.

        What is left of the elements at a Dirichlet boundary could otherwise have a larger quotient than
        the coordinates. The springs shrink X near them, so they are weak where little is lost.
        """
        A = self.A
        lost = self.halo.extended(lost)
        entries = np.flatnonzero((lost > 0)[self.rows])
        entries = entries[self.rows[entries] != A.indices[entries]]
        rows = self.rows[entries]
        springs = np.minimum(lost[rows], lost[A.indices[entries]]) ** 2 * _norms(A.values[entries])
        for a in range(self.m):
            A.values[entries, a, a] -= springs
            A.values[self.on_diagonal, a, a] += np.bincount(rows, springs, A.height)

    def dot(self, X: Vector, Y: Vector) -> float:
        return self.mpi.sums(float(np.vdot(X, Y)))[0]

    def rotation_defect(self, X: Vector) -> Vector:
        """ÃX, with zeros at the held nodes. Collective."""
        extended = self.halo.extended(X)
        defect = self.laplacian @ extended - _product(self.S, extended) + _product(self.A, extended)
        defect[self.is_held] = 0.0
        return defect

    def with_fixed_nodes(self, X: Vector) -> Vector:
        """X, with each fixed node placed amid its neighbours, since it may have free unknowns. Collective."""
        placed = np.column_stack([X, np.ones(len(X))])
        placed[self.is_fixed] = 0.0
        for _ in range(3):  # a node in a corner may have only fixed neighbours
            sums = self._neighbours @ self.halo.extended(placed)
            new = (placed[:, -1] == 0) & (sums[:, -1] > 0)
            placed[new] = sums[new] / sums[new, -1:]
        return placed[:, :-1].copy()


class _LaplacianCycle:
    """One multigrid cycle for Λ on each component, with zero values at the nodes in `is_zero`."""

    def __init__(self, body: _FreeBody, is_zero: Vector, shift: float) -> None:
        """Collective."""
        A = body.A
        values = body.traces.copy()
        diagonal = abs(values[body.on_diagonal])
        is_zero = is_zero | (diagonal == 0)
        values[is_zero[body.rows] | body.halo.extended(is_zero)[A.indices]] = 0.0
        values[body.on_diagonal] = np.where(is_zero, 1.0, (1 + shift) * diagonal)
        scalar = replace(A, values=values.reshape(-1, 1, 1))
        level = Level.with_modes(scalar, nodal_modes(None, A.columns, 1, REAL), body.halo)
        self._scaling = np.where(is_zero, 0.0, level.S.ravel())
        self._hierarchy = _hierarchy(level)

    def apply(self, R: Vector) -> Vector:
        Z = np.empty_like(R)
        for r, z in zip(R.T, Z.T, strict=True):
            np.multiply(self._scaling, self._hierarchy.cycle(self._scaling * r), out=z)
        return Z


def _first_guess(body: _FreeBody, preconditioner: _LaplacianCycle) -> Vector | None:
    """From m smooth random functions, the combination for each component that gives the largest quotient."""
    m = body.m
    noise = random_vector(body.A.columns.scaled(m)).reshape(-1, m)
    Y = preconditioner.apply(noise * np.sqrt(abs(body.traces[body.on_diagonal]))[:, None])
    Y = preconditioner.apply(body.laplacian @ body.halo.extended(Y))  # removes each body's large shift
    extended = body.halo.extended(Y)
    numerator = [Y.T @ _product(body.S, np.outer(y, axis)) for y in extended.T for axis in np.eye(m)]
    moments = Y.T @ (body.laplacian @ extended)
    moments[np.diag_indices(m)] *= 1 + 1e-6  # the functions may be nearly dependent
    grams = np.array([np.reshape(numerator, (m * m, m * m)), np.kron(moments, np.eye(m))])
    ritz = _largest_ritz_pair(body.mpi, grams)
    return None if ritz is None else Y @ ritz[1].reshape(m, m)


def _dominant_eigenvector(body: _FreeBody, parameters: RecoveryParameters) -> Vector | None:
    """Maximise XᵀSX with XᵀΛX = 1, by LOBPCG (Knyazev 2001). None if Λ proves indefinite. Collective."""
    preconditioner = _LaplacianCycle(body, body.is_fixed, parameters.shift)
    Z = _first_guess(body, preconditioner)
    if Z is None:
        return None
    # The iterate, the last step and the preconditioned residual; then their products with S, and with Λ.
    basis = np.zeros((3, 3, Z.size))
    spare = np.zeros_like(basis)
    for iteration in range(parameters.max_iterations):
        extended = body.halo.extended(Z)
        basis[0, 2] = Z.ravel()
        basis[1, 2] = _product(body.S, extended).ravel()
        basis[2, 2] = (body.laplacian @ extended).ravel()
        used = [[2], [0, 2], [0, 1, 2]][min(iteration, 2)]
        grams = basis[0] @ basis[1:].transpose(0, 2, 1)
        ritz = _largest_ritz_pair(body.mpi, grams[:, used][:, :, used])
        if ritz is None:
            return None
        quotient, vector = ritz
        weights = np.zeros((2, 3))
        weights[:, used] = vector
        weights[1, 0] = 0.0  # the step is the iterate's new part
        np.matmul(weights, basis, out=spare[:, :2])
        basis, spare = spare, basis
        R = (basis[1, 0] / quotient - basis[2, 0]).reshape(Z.shape)
        Z = preconditioner.apply(R)
        if body.dot(R, Z) <= parameters.tolerance**2:
            break
    return basis[0, 0].reshape(Z.shape).copy()


def _largest_ritz_pair(mpi: Communicator, shares: Vector) -> tuple[float, Vector] | None:
    """From this rank's shares of the two Gram matrices. None, unless the second is definite. Collective."""
    numerator, denominator = mpi.sum_array(np.ascontiguousarray(shares))

    def solve() -> tuple[float, Vector] | None:
        try:
            values, vectors = scipy.linalg.eigh(numerator, denominator)
        except (np.linalg.LinAlgError, ValueError):
            return None
        return (values[-1], vectors[:, -1]) if values[-1] > 0 else None

    return mpi.on_first(solve)


def _least_extent(body: _FreeBody, X: Vector) -> float:
    """The energy in Λ of X's flattest component, times m. Collective."""
    moments = body.mpi.sum_array(X.T @ (body.laplacian @ body.halo.extended(X)))
    return body.mpi.on_first(lambda: body.m * np.linalg.eigvalsh(moments)[0])


def _corrected(body: _FreeBody, X: Vector, parameters: RecoveryParameters) -> Vector | None:
    """X, moved towards ÃX = 0 unless it is near enough. None if it is far from a solution. Collective."""
    defect = body.rotation_defect(X)
    whole = body.dot(defect, _LaplacianCycle(body, body.is_held, parameters.shift).apply(defect))
    if whole > parameters.max_defect**2:
        return None
    if whole <= parameters.final_defect**2 and _local_defect(body, X, defect) <= parameters.local_defect:
        return X
    level = _rotations_level(body, X, parameters)
    S, A = level.S, LevelOperator(level)
    krylov = Krylov(A, cg, _hierarchy(level), Until(parameters.max_corrections, parameters.reduction))
    step = krylov.solve(np.einsum("iba,ib->ia", S, defect).ravel())[0]
    return X - np.einsum("iab,ib->ia", S, step.reshape(X.shape))


def _local_defect(body: _FreeBody, X: Vector, defect: Vector) -> float:
    """By what share X's scale changes from one node to the next, as a root mean square. Collective.

    It counts for more in a slender body, which bends so easily that a slight strain outweighs the bending.
    """
    extended = body.halo.extended(X)
    energies = 2 * (X * (body.laplacian @ extended)).sum(axis=1) - body.laplacian @ (extended**2).sum(axis=1)
    is_counted = ~body.is_held & (energies > 0)
    squares = (defect**2).sum(axis=1)[is_counted] / (body.traces[body.on_diagonal] * energies)[is_counted]
    weights, nodes = body.traces[body.on_diagonal], body.A.columns.size
    weight, *moments = body.mpi.sums(weights.sum(), *(weights @ X))
    spread = weights @ ((X - np.array(moments) / weight) ** 2).sum(axis=1)
    total, count, spread, energy = body.mpi.sums(
        np.minimum(squares, 1.0).sum(), len(squares), spread, energies.sum()
    )
    slenderness = spread / energy / nodes ** (2 / body.m)  # below one for a cube or a square
    return math.sqrt(total / (count or 1)) * max(slenderness, 1.0)


def _rotations_level(body: _FreeBody, X: Vector, parameters: RecoveryParameters) -> Level:
    """Ã, with the held nodes left in place. A change of scale has little energy, so X is a mode."""
    A, identity = body.A, np.eye(body.m)
    is_zero = body.is_held | (body.traces[body.on_diagonal] <= 0)
    is_dropped = is_zero[body.rows] | body.halo.extended(is_zero)[A.indices]
    with body.mpi.together():
        values = (1 + parameters.anchor) * body.traces[:, None, None] * identity - A.values.transpose(0, 2, 1)
        values[is_dropped] = 0.0
        values[body.on_diagonal] *= 1 + parameters.shift
        values[body.on_diagonal[is_zero]] = identity
    given = np.column_stack([np.tile(identity, (len(X), 1)), X.ravel()])
    modes = nodal_modes(given, A.columns.scaled(body.m), body.m, REAL)
    return Level.with_modes(replace(A, values=values), modes, body.halo)


def _hierarchy(level: Level) -> Hierarchy:
    return Hierarchy([level], Parts(SmoothedAggregation(), GaussSeidel, Factorised, v_cycle), kept=[])


def _product(A: ParBsr, extended: Vector) -> Vector:
    Y = np.zeros((A.height, extended.shape[1]))
    cycle.add_product(A.arrays, A.sides, ALL, 1.0, extended.ravel(), Y.ravel())
    return Y


def _norms(blocks: Vector) -> Vector:
    """Each block's Frobenius norm, relative to the identity's."""
    return np.sqrt(np.einsum("kab,kab->k", blocks, blocks) / blocks.shape[1])
