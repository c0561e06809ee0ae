"""ILU with a threshold, which factorises across the ranks, and the test for convection that chooses it."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_sparse,
    random_split,
    random_values,
    refused,
    solved,
    whole,
    whole_matrix,
)
from scipy.sparse.linalg import spsolve

import parcg
from parcg import gallery
from parcg.matrix.convection import one_way_share
from parcg.matrix.kind import ProblemKind
from parcg.preconditioners import ILU, threshold_lu


def vortex(n, peclet=1e5):
    return sp.csr_array(whole_matrix(gallery.convection2d(n, peclet=peclet)))


def central(n, peclet):
    """Central differences with this cell Péclet number, in a wind along the diagonal."""
    line = sp.diags_array([-1.0 - peclet, 2.0, -1.0 + peclet], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(line, line))


def checked(A, threshold=1e-3, **keywords):
    b = random_values(np.random.default_rng(0), A.shape[0], A.dtype.type)
    keywords = {"method": "gmres", "preconditioner": ILU(threshold), "rtol": 1e-11} | keywords
    result, x = solved(A, b, **keywords)
    assert_close(x, spsolve(sp.csc_array(A), b), 1e-7)
    return result


def applied(A, threshold, r, bounds=None, is_adjoint=False):
    matrix = distribute(A, bounds)
    M = ILU(threshold).set_up(matrix.operator, ProblemKind.UNSYMMETRIC)
    z = np.empty(matrix.rows.count, A.dtype)
    (M.apply_adjoint if is_adjoint else M.apply)(mine(r, matrix.rows), z)
    return whole(z)


@pytest.mark.parametrize("A", [lambda: vortex(70), lambda: central(40, 20)], ids=["upwind", "central"])
def test_convection_takes_few_iterations_on_any_ranks(A):
    result = checked(A())
    assert result.iterations <= 12
    assert result.preconditioner == "ilu(threshold=0.001)"
    assert not result.notes


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(4))
def test_a_tiny_threshold_gives_the_inverse_and_its_adjoint(dtype, seed):
    rng = np.random.default_rng(seed)
    A = sp.csr_array(random_sparse(rng, 90, 90, dtype, 0.02) + 4 * sp.eye_array(90))
    r, bounds = random_values(rng, 90, dtype), random_split(rng, 90)
    assert_close(applied(A, 1e-12, r, bounds), np.linalg.solve(A.toarray(), r), 1e-5)
    assert_close(applied(A, 1e-12, r, bounds, True), np.linalg.solve(A.toarray().conj().T, r), 1e-5)


def test_bicg():
    assert checked(vortex(30), method="bicg").iterations <= 12


def test_all_rows_on_the_last_rank():
    assert checked(vortex(20), bounds=[0] * SIZE + [400]).iterations <= 10


def test_a_complex_vector_with_a_real_matrix():
    A, b = vortex(12), random_values(np.random.default_rng(0), 144, complex)
    _, x = solved(A, b, method="gmres", preconditioner=ILU(1e-3), rtol=1e-12)
    assert_close(x, np.linalg.solve(A.toarray(), b), 1e-9)


def in_other_units(A, sides, is_random):
    n = A.shape[0]
    exponents = np.random.default_rng(0).uniform(-12, 12, n) if is_random else 12.0 * (np.arange(n) % 2)
    left, right = (10 ** (side * exponents) for side in sides)
    return left, sp.csr_array(sp.diags_array(left) @ A @ sp.diags_array(right)), right


@pytest.mark.parametrize("sides", [(1, 0), (0, 1), (1, 1)], ids=str)
@pytest.mark.parametrize("is_random", [False, True])
def test_units_do_not_matter(sides, is_random):
    A, x = vortex(30), np.random.default_rng(1).standard_normal(900)
    left, scaled, right = in_other_units(A, sides, is_random)
    errors = applied(A, 1e-4, A @ x) - x, right * applied(scaled, 1e-4, left * (A @ x)) - x
    assert np.linalg.norm(errors[1]) < 5 * np.linalg.norm(errors[0]) < 0.1 * np.linalg.norm(x)


@pytest.mark.parametrize("is_random", [False, True])
def test_opposite_units_for_rows_and_columns_cost_few_steps(is_random):
    # The diagonal does not show such units, and balancing removes them only in part.
    A, exact = vortex(30), np.random.default_rng(1).standard_normal(900)
    left, scaled, right = in_other_units(A, (1, -1), is_random)
    matrix = distribute(scaled)
    M = ILU(1e-4).set_up(matrix.operator, ProblemKind.GENERAL)

    def in_first_units(r):
        M.apply(mine(left, matrix.rows) * r, z := np.empty_like(r))
        return mine(right, matrix.rows) * z

    result, x = solved(A, A @ exact, method="gmres", preconditioner=in_first_units, rtol=1e-10)
    assert result.iterations <= 20
    assert_close(x, exact, 1e-7)


@pytest.mark.parametrize("diagonal", [0.0, 1e-20])
def test_bad_pivots_are_deferred(diagonal):
    # Each multiplier hangs from one unknown, so the ordering often takes it before that one.
    B = sp.eye_array(400, format="csr")[::7]
    A = sp.block_array([[diagonal * sp.eye_array(58), B], [B.T, vortex(20, 100)]], format="csr")
    assert checked(A, 1e-4).iterations <= 10


def test_a_matrix_with_no_good_pivot():
    checked(sp.csr_array(np.roll(np.eye(2), 1, 0) * [1, 2]))


def test_a_dense_row_and_column_cause_no_fill():
    ones = np.full((1, 2500), 1.0)
    A = sp.block_array([[np.ones((1, 1)), ones], [ones.T, vortex(50)]], format="csr")
    result = checked(A, bounds=[0] + [2501] * SIZE)
    assert result.iterations <= 12
    assert not result.notes


def test_the_factors_are_bounded(monkeypatch):
    monkeypatch.setattr(threshold_lu, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(threshold_lu, "_MOST_FILL", 2)
    assert "raised its threshold" in checked(vortex(40, 10), 1e-300).notes[0]


def test_a_rank_does_not_gather_a_scattered_matrix(monkeypatch):
    monkeypatch.setattr(threshold_lu, "_FEW_ENTRIES", 0)
    monkeypatch.setattr(threshold_lu, "_MOST_MERGED", 1)
    order = np.random.default_rng(0).permutation(144)
    notes = checked(vortex(12, 10)[order][:, order]).notes
    assert any("ignores some coupling" in note for note in notes) == (SIZE > 1)


def test_refresh_follows_new_values():
    A, new, b = distribute(vortex(20, 10)), vortex(20), np.ones(400)
    solver = parcg.Solver(A, method="gmres", preconditioner=ILU(1e-4), rtol=1e-11)
    A.update(new[A.rows.start : A.rows.stop])
    solver.refresh()
    result = solver.solve(mine(b, A.rows))
    assert result.iterations <= 8
    assert_close(whole(result.x), spsolve(sp.csc_array(new), b), 1e-8)


def test_refusals():
    for threshold in (-1, np.nan, "small"):
        with refused("threshold must be"):
            ILU(threshold)
    with refused("is not symmetric"):
        solved(laplacian(5, 5), np.ones(25), method="cg", preconditioner=ILU(0.01))


@pytest.mark.parametrize("peclet", [0.0, 0.6, 3.0])
def test_the_one_way_share_of_central_differences(peclet):
    A = central(60, peclet)
    expected = 1 - np.sqrt(max(1 - peclet**2, 0))
    rows = sp.diags_array(10 ** np.random.default_rng(0).uniform(-9, 9, 3600))
    for each in (A, sp.csr_array(rows @ A)):
        assert one_way_share(distribute(each).operator) == pytest.approx(expected, abs=0.02)
