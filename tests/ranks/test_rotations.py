"""Node coordinates that are recovered from a stiffness matrix, against the mesh's own."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import COMM
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import parcg
from parcg.matrix.algebra.bsr import from_matrix
from parcg.preconditioners import AMG, rigid_body_modes
from parcg.preconditioners.amg.rotations import RecoveryParameters, found_points

BAR = (24, 5, 5)
STRIP = (70, 12)
PRECISE = RecoveryParameters(tolerance=0.002, final_defect=0.005)


@cache
def mesh(sides):
    """A grid's points, moved a little within the box, and the simplices between them."""
    grid = np.array(list(product(*map(range, sides))), float)
    is_inside = (grid > 0) & (grid < np.array(sides) - 1)
    points = grid + is_inside * np.random.default_rng(0).uniform(-0.2, 0.2, grid.shape)
    cells = Delaunay(points).simplices
    volumes = abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    return points, cells[volumes > 0.02]


def stiffness(sides, lame=lambda x: 1.5 + 0 * x, modulus=lambda x: 1 + 0 * x):
    """A free body on linear elements. Its material is a function of the first coordinate."""
    points, cells = mesh(sides)
    m = len(sides)
    corners = np.concatenate([points[cells], np.ones((*cells.shape, 1))], axis=2)
    gradients = np.linalg.inv(corners)[:, :m]
    x = points[cells, 0].mean(axis=1)
    products = np.einsum("e,eai,ebj->eiajb", modulus(x) * abs(np.linalg.det(corners)), gradients, gradients)
    values = lame(x).reshape(-1, 1, 1, 1, 1) * products + products.transpose(0, 1, 4, 3, 2)
    values += np.einsum("eicjc,ab->eiajb", products, np.eye(m))
    unknowns = (m * cells[:, :, None] + np.arange(m)).reshape(len(cells), -1)
    i, j = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    return sp.csr_matrix((values.ravel(), (i.ravel(), j.ravel()))), points


def with_unit_rows(K, is_fixed):
    free = sp.diags(1.0 - is_fixed.ravel())
    return sp.csr_matrix(free @ K @ free + sp.diags(1.0 * is_fixed.ravel()))


def clamped(sides, **material):
    K, points = stiffness(sides, **material)
    return with_unit_rows(K, np.repeat(points[:, 0] == 0, len(sides))), points


def without_clamped_rows():
    K, points = stiffness(BAR)
    kept = np.repeat(points[:, 0] > 0, 3)
    return K[kept][:, kept], points[points[:, 0] > 0]


def on_rollers():
    K, points = stiffness(BAR)
    is_fixed = (points == 0) & (points[:, :1] < 5)
    return with_unit_rows(K, is_fixed), points


def two_bodies():
    K, points = clamped(BAR)
    return sp.block_diag([K, 10 * K], "csr"), np.vstack([points, points])


def orthotropic():
    """Scaling one component gives the solid that is stretched along that axis, and stiffer there."""
    K, points = clamped(BAR)
    scaling = sp.diags(np.tile([1.5, 1.0, 1.0], len(points)))
    return scaling @ K @ scaling, points * [1.5, 1.0, 1.0]


def distributed(K, m, first_is_empty=False):
    """The matrix, and the slice of this rank's nodes."""
    idle = int(first_is_empty and COMM.size > 1)
    ends = [0] * idle + list(np.linspace(0, K.shape[0] // m, COMM.size + 1 - idle).astype(int))
    start, stop = ends[COMM.rank : COMM.rank + 2]
    return parcg.Matrix.from_local(sp.csr_matrix(K)[m * start : m * stop]), slice(start, stop)


def points_of(A, m, parameters=PRECISE):
    def convert(matrix):
        return from_matrix(matrix, matrix.rows.scaled(1, m), m), None

    return found_points(A.operator, *convert(A.operator), convert, parameters)


def all_points(K, m, **keywords):
    A, nodes = distributed(K, m, **keywords)
    found = points_of(A, m)
    assert found.shape == (nodes.stop - nodes.start, m)
    return np.vstack(COMM.allgather(found))


def distance(found, points):
    """The relative error of the best fit by a shift and a scale."""
    found = found - found.mean(axis=0)
    points = points - points.mean(axis=0)
    scale = np.vdot(found, points) / np.vdot(found, found)
    return np.linalg.norm(scale * found - points) / np.linalg.norm(points)


@pytest.mark.parametrize("first_is_empty", [False, True])
@pytest.mark.parametrize("sides", [(9, 8, 7), (30, 25)])
def test_a_free_body_gives_its_coordinates(sides, first_is_empty):
    K, points = stiffness(sides)
    assert distance(all_points(K, len(sides), first_is_empty=first_is_empty), points) < 0.02


SOLIDS = {
    "bar": lambda: clamped(BAR),
    "strip": lambda: clamped(STRIP),
    "rows removed": without_clamped_rows,
    "rollers": on_rollers,
    "two bodies": two_bodies,
    "orthotropic": orthotropic,
    "two Poisson ratios": lambda: clamped(BAR, lame=lambda x: np.where(x < 12, 1.0, 4.0)),
    "a stiff layer at the clamp": lambda: clamped(BAR, modulus=lambda x: np.where(x < 1, 1e4, 1.0)),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_multigrid_converges_nearly_as_with_the_true_coordinates(name):
    K, points = SOLIDS[name]()
    m = points.shape[1]
    A, nodes = distributed(K, m)
    b = np.random.default_rng(1).standard_normal(K.shape[0])
    rows = slice(A.rows.start, A.rows.stop)
    constants = np.tile(np.eye(m), (A.rows.count // m, 1))
    translations, true, found, by_default = (
        parcg.solve(A, b[rows], preconditioner=AMG(modes, block_size=m))
        for modes in (constants, rigid_body_modes(points[nodes]), rigid_body_modes(points_of(A, m)), None)
    )
    assert found.iterations <= 1.3 * true.iterations < translations.iterations
    assert by_default.iterations <= 1.6 * true.iterations and by_default.iterations < translations.iterations
    x = spsolve(K.tocsc(), b)
    for result in (found, by_default):
        assert A.rows.norm(result.x - x[rows]) < 1e-6 * np.linalg.norm(x)


@pytest.mark.parametrize("factor", [1e-12, 1e12, -1.0])
def test_the_units_and_the_sign_do_not_matter(factor):
    K, points = stiffness(BAR)
    is_fixed = np.repeat(points[:, 0] == 0, 3)
    found, expected = (all_points(with_unit_rows(each, is_fixed), 3) for each in (factor * K, K))
    is_free = points[:, 0] > 0
    assert distance(found[is_free], expected[is_free]) < 1e-3


def test_a_mild_asymmetry_is_tolerated():
    K, points = stiffness((9, 8, 7))
    skew = sp.triu(K, 1) - sp.tril(K, -1)
    drift = sp.kron(skew.tocsr()[::3, ::3], np.eye(3))
    drift -= sp.diags(drift @ np.ones(K.shape[0]))
    assert distance(all_points(K + 1e-3 * drift, 3), points) < 0.05


def diffusion(*couplings):
    """Two species on a square grid, with a matrix of diffusivities for each axis."""
    difference = sp.diags([-1.0, 1.0], [0, 1], (29, 30))
    line = difference.T @ difference
    axes = sp.kron(line, sp.identity(30)), sp.kron(sp.identity(30), line)
    return sum(sp.kron(axis, np.array(each), "csr") for axis, each in zip(axes, couplings, strict=True))


OTHERS = {
    "decoupled": lambda: diffusion(np.eye(2), np.eye(2)),
    "cross diffusion": lambda: diffusion([[2, 1], [1, 2]], [[2, 1], [1, 2]]),
    "anisotropic cross diffusion": lambda: diffusion([[3, 1], [1, 2]], [[2, -1], [-1, 2]]),
    "a solid under strong tension": lambda: stiffness((30, 30))[0] + 10 * diffusion(np.eye(2), np.eye(2)),
    "a short time step": lambda: stiffness(STRIP)[0] + sp.identity(2 * 70 * 12),
    "tiny": lambda: clamped((8, 8))[0],
    "complex": lambda: (1 + 1j) * clamped(STRIP)[0],
    "unsymmetric": lambda: sp.tril(clamped(STRIP)[0]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_matrices_give_none(name):
    A, _ = distributed(OTHERS[name](), 2, first_is_empty=True)
    assert points_of(A, 2) is None and points_of(A, 2, RecoveryParameters()) is None


@pytest.mark.parametrize("is_clamped", [True, False])
def test_a_thin_limb_gets_rotations_about_as_good_as_those_of_its_coordinates(is_clamped):
    sides = (160, 3, 3)
    K, points = clamped(sides) if is_clamped else stiffness(sides)
    A, nodes = distributed(K + 1e-9 * sp.diags(K.diagonal()), 3)
    b = np.random.default_rng(0).standard_normal(K.shape[0])[A.rows.start : A.rows.stop]
    found, given = (
        parcg.solve(A, b, preconditioner=AMG(modes), rtol=1e-6).iterations
        for modes in (None, rigid_body_modes(points[nodes]))
    )
    assert found <= 2 * given
