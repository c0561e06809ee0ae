"""Inputs that have broken other solvers: wrong answers called right, and numbers at the edges."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    COMM,
    FOR_ONE_FIELD,
    LAST,
    SIZE,
    as_operator,
    assert_close,
    distribute,
    is_at_rounding,
    laplacian,
    mine,
    neumann,
    pseudoinverse,
    refused,
    relative_residual,
    solved,
    tridiagonal,
    whole,
    whole_matrix,
)
from public_matrices import each_file

import parcg
from parcg import Reason, gallery

each_preconditioner = pytest.mark.parametrize("preconditioner", [None, *FOR_ONE_FIELD])


def noise(n):
    return np.random.default_rng(n).standard_normal(n)


def assert_honest(result, A, x, b, rtol):
    assert np.isfinite(x).all()
    if result.reason is Reason.BACKWARD_ERROR:
        assert is_at_rounding(A, x, b)
    else:
        assert not result.converged or relative_residual(A, x, b) <= rtol


@each_preconditioner
@each_file("spd/nos7.mtx")
def test_a_recurrence_that_flatters(path, preconditioner):
    A = scipy.io.mmread(path).tocsr()
    b = A @ np.ones(729)
    result, x = solved(A, b, preconditioner=preconditioner, check=False)
    assert_honest(result, A, x, b, 1e-8)
    assert result.reason in (Reason.CONVERGED, Reason.BACKWARD_ERROR) and relative_residual(A, x, b) < 1e-7


@each_preconditioner
@pytest.mark.parametrize("rtol", [1e-17, 0])
@pytest.mark.parametrize(("backward_rtol", "reason"), [(0, Reason.STAGNATED), (None, Reason.BACKWARD_ERROR)])
def test_a_tolerance_out_of_reach_ends_soon_with_the_best_iterate(
    backward_rtol, reason, rtol, preconditioner
):
    A, b = tridiagonal(2000), noise(2000)
    result, x = solved(
        A, b, preconditioner=preconditioner, rtol=rtol, backward_rtol=backward_rtol, check=False
    )
    assert result.reason is reason and result.iterations < 5000
    assert relative_residual(A, x, b) < 2e-11
    assert result.relative_residual == pytest.approx(relative_residual(A, x, b), rel=0.5)


@each_preconditioner
def test_a_jump_of_1e8(preconditioner):
    kappa = np.where((np.arange(101) > 30) & (np.arange(101) < 60), 1e8, 1.0)
    A = sp.csr_array(sp.diags_array([-kappa[1:-1], kappa[:-1] + kappa[1:], -kappa[1:-1]], offsets=[-1, 0, 1]))
    for rtol in (1e-3, 1e-8):
        result, x = solved(A, noise(100), preconditioner=preconditioner, rtol=rtol, check=False)
        assert_honest(result, A, x, noise(100), rtol)
        if result.reason is not Reason.CONVERGED:  # then the residual must be down to its own rounding
            assert rtol == 1e-8 and result.reason is Reason.BACKWARD_ERROR
            assert result.residual_norm <= 2.0**-52 * np.linalg.norm(abs(A) @ abs(x))


@each_preconditioner
def test_a_huge_start(preconditioner):
    A, b = tridiagonal(100), np.ones(100)
    _, x = solved(A, b, 1e17 * noise(100), preconditioner=preconditioner)
    assert relative_residual(A, x, b) <= 1e-8


def test_maxiter_raises_with_the_iterate_and_the_history():
    with refused("not converged after 1 iteration", parcg.NotConverged) as caught:
        solved(tridiagonal(10), np.ones(10), preconditioner=None, maxiter=1)
    result = caught.value.result
    assert (result.reason, result.iterations, len(result.history)) == (Reason.MAX_ITERATIONS, 1, 2)
    assert_close(whole(result.x), np.full(10, 5.0))


def test_identity_rows_with_their_columns_untouched():
    A = tridiagonal(10).toarray()
    A[[0, 9]] = np.eye(10)[[0, 9]]
    with refused(r"A\[\d, \d\] = (0.0|-1.0) but A\[\d, \d\] = (0.0|-1.0).*clear those columns"):
        solved(A, np.ones(10), method="cg")
    assert_close(solved(A, np.ones(10))[1], np.linalg.solve(A, np.ones(10)), 1e-7)


@pytest.mark.parametrize(("triangle", "side"), [(sp.tril, "below"), (sp.triu, "above")])
def test_one_triangle_of_a_symmetric_matrix(triangle, side):
    with refused(f"only {side} the diagonal. If that is one triangle"):
        solved(triangle(laplacian(4, 4)), np.ones(16), method="cg")
    assert "one triangle" in str(solved(triangle(laplacian(4, 4)), np.ones(16))[0])


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_rounding_noise_beside_a_zero_diagonal(scale):
    A = whole_matrix(gallery.stokes2d(4)).toarray()
    pressure, b = A.diagonal() == 0, noise(len(A))
    stray = np.random.default_rng(0).standard_normal(A.shape) * (A == 0) * pressure
    stray += np.random.default_rng(1).standard_normal(A.shape) * (A == 0) * pressure[:, None]
    _, x = solved(scale * (A + 1e-17 * stray), scale * b, method="minres", rtol=1e-10)
    assert_close(x, np.linalg.solve(A, b), 1e-7)
    with refused("needs a symmetric matrix"):
        solved(scale * (A + 1e-9 * stray), b, method="minres")


@each_preconditioner
@pytest.mark.parametrize("error", [1e-16, 1e-6])
def test_symmetric_only_to_rounding_or_to_the_last_printed_digit(error, preconditioner):
    A = laplacian(15, 15)
    A.data *= 1 + error * noise(A.nnz)
    _, x = solved(A, noise(225), preconditioner=preconditioner, rtol=1e-11)
    assert relative_residual(A, x, noise(225)) <= 1e-11


@each_preconditioner
def test_negative_definite(preconditioner):
    A, b = tridiagonal(100), noise(100)
    (positive, x), (negative, y) = (solved(B, b, preconditioner=preconditioner) for B in (A, -A))
    assert negative.iterations == positive.iterations
    assert_close(y, -x, 1e-8)


@each_preconditioner
@pytest.mark.parametrize(
    "A",
    [laplacian(12, 12) - 1.5 * sp.eye_array(144), sp.diags_array([1.0, -1.0])],
    ids=["shifted", "diagonal"],
)
def test_an_indefinite_matrix(A, preconditioner):
    b = np.ones(A.shape[0])
    result, x = solved(A, b, method="cg", preconditioner=preconditioner, check=False)
    assert_honest(result, A, x, b, 1e-8)
    if preconditioner == "ilu":  # its pivots take either sign
        assert result.reason is Reason.INDEFINITE_PRECONDITIONER
    elif not (
        result.converged and preconditioner in ("block-jacobi", "amg", "direct")
    ):  # an exact solve is no fault
        assert result.reason is Reason.INDEFINITE_MATRIX and "minres" in result.reason.advice.lower()


@pytest.mark.parametrize("b", [(1, 0), (2, -1), (1, -1)])
def test_an_indefinite_preconditioner(b):
    swap = distribute([[0, 1], [1, 0]])
    result, x = solved([[2, 0], [0, 1]], b, method="cg", preconditioner=swap, check=False)
    assert result.reason is Reason.INDEFINITE_PRECONDITIONER


@each_preconditioner
def test_no_imaginary_part_is_dropped(preconditioner):
    _, x = solved([[2, 1j], [-1j, 2]], [1, 0], preconditioner=preconditioner, rtol=1e-14)
    assert_close(x, [2 / 3, 1j / 3])
    A, b = laplacian(9, 9), noise(81) + 1j * np.arange(81)
    assert relative_residual(A, solved(A, b, preconditioner=preconditioner)[1], b) <= 1e-8


@each_preconditioner
def test_nothing_to_do(preconditioner):
    A, exact = tridiagonal(10), np.arange(10.0)
    for b, x0, expected in ((0 * exact, None, 0), (0 * exact, exact, 0), (A @ exact, exact, exact)):
        result, x = solved(A, b, x0, preconditioner=preconditioner)
        assert (result.iterations, result.residual_norm, result.relative_residual) == (0, 0, 0)
        assert (x == expected).all()


@each_preconditioner
@pytest.mark.parametrize("scale", [1e-170, 1e-18, 1e200])
def test_x_scales_with_a_and_b(scale, preconditioner):
    A, b = whole_matrix(gallery.diffusion2d(12)), noise(144)
    plain, expected = solved(A, b, preconditioner=preconditioner)
    for of_A, of_b in ((1, scale), (scale, 1), (scale, scale)):
        result, x = solved(of_A * A, of_b * b, preconditioner=preconditioner)
        assert abs(result.iterations - plain.iterations) <= 2
        assert_close(x / (of_b / of_A), expected, 1e-6)


def test_a_solution_that_overflows():
    result, x = solved(1e-200 * tridiagonal(10), np.full(10, 1e200), check=False)
    assert result.reason is Reason.NOT_FINITE and np.isfinite(x).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_is_refused_with_its_position(bad):
    A, v = tridiagonal(10).tolil(), np.where(np.arange(10) == 8, bad, 1)
    with refused(rf"b\[8\] is {bad}"):
        solved(A, v)
    with refused(rf"x0\[8\] is {bad}"):
        solved(A, np.ones(10), v)
    A[8, 7] = bad
    with refused(rf"A\[8, 7\] is {bad}"):
        solved(A, np.ones(10))


@pytest.mark.parametrize("culprit", ["operator", "preconditioner"])
def test_a_nan_from_the_users_code_midway(culprit):
    D, calls = distribute(tridiagonal(40)), []

    def spoil(v):
        return v * np.nan if LAST and len(calls) > 4 else v

    A = parcg.Operator(lambda v: spoil(D @ v), D.rows) if culprit == "operator" else D
    result = parcg.solve(
        A,
        mine(noise(40), D.rows),
        preconditioner=None if A is not D else spoil,
        callback=calls.append,
        check=False,
    )
    assert set(COMM.allgather(result.reason)) == {Reason.NOT_FINITE}
    assert result.iterations == 5 + (A is D) and np.isfinite(result.x).all()


def test_a_failed_pivot_is_shifted_and_reported():
    A = np.array([[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    result, x = solved(A, np.ones(4), bounds=[0] * SIZE + [4], preconditioner="ic")
    assert result.shift == 0.256 and "diagonal raised by 0.256" in str(result)
    assert_close(A @ x, np.ones(4), 1e-8)


@pytest.mark.parametrize("preconditioner", ["jacobi", "ic"])
@pytest.mark.parametrize("stored", [True, False])
def test_a_zero_or_missing_diagonal_entry(stored, preconditioner):
    A = tridiagonal(10)
    A[7, 7] = 0
    if not stored:
        A.eliminate_zeros()
    with refused("row 7 .* zero or missing diagonal"):
        solved(A, np.ones(10), preconditioner=preconditioner)


SINGULAR = {
    "line": neumann(50),
    "square": neumann(14, 14),
    "weighted": neumann(7, 6, 5, rng=np.random.default_rng(0)),
}


@each_preconditioner
@pytest.mark.parametrize("name", SINGULAR)
def test_pure_neumann(name, preconditioner):
    A = SINGULAR[name]
    b = noise(A.shape[0]) + 0.3
    _, x = solved(A, b - b.mean(), preconditioner=preconditioner)
    assert relative_residual(A, x, b - b.mean()) <= 1e-8
    for inconsistent in (b, b - 0.999 * b.mean(), np.ones_like(b)):
        result, x = solved(A, inconsistent, preconditioner=preconditioner, check=False)
        assert result.reason is Reason.INCONSISTENT and result.iterations < 1000
        assert relative_residual(A, x, inconsistent) <= 1 + 1e-12
    result, x = solved(A, b, np.ones_like(b), preconditioner=preconditioner, nullspace="constant", rtol=1e-11)
    assert result.converged and result.reason is Reason.CONVERGED_PROJECTED
    assert_close(x, pseudoinverse(A) @ b, 1e-8)
    assert not solved(A, np.ones_like(b), preconditioner=preconditioner, nullspace="constant")[1].any()


@pytest.mark.parametrize("preconditioner", ["auto", None, *FOR_ONE_FIELD])
def test_a_zero_row(preconditioner):
    A = sp.diags_array([1.0, 0.0])
    assert solved(A, [1, 0], preconditioner=preconditioner)[1].tolist() == [pytest.approx(1), 0]
    result, x = solved(A, [1, -1], preconditioner=preconditioner, check=False)
    assert result.reason is Reason.INCONSISTENT and np.isfinite(x).all()
    D = distribute(A)
    assert whole(parcg.solve(D, mine([1, -1], D.rows), nullspace=mine([0, 3], D.rows)).x).tolist() == [1, 0]


def test_nearly_singular_is_still_solved():
    assert_close(solved(sp.diags_array([1, 1e-20]), [1, 1], preconditioner=None)[1], [1, 1e20], 1e-7)


def test_a_null_space_of_several_vectors():
    A, b = sp.block_diag([neumann(9), neumann(4, 5)]), noise(29)
    D, vectors = distribute(A), np.array([np.ones(29), np.arange(29) < 9, 2 * np.ones(29)]).T
    columns = mine(vectors, D.rows)
    for given, operator in ((columns, D), (list(columns.T), as_operator(D)), (1j * columns, D)):
        x = parcg.solve(operator, mine(b, D.rows), nullspace=given, rtol=1e-11).x
        assert_close(whole(x), pseudoinverse(A) @ b, 1e-8)
    with refused("vector 0 is not in the null space"):
        solved(tridiagonal(30), noise(30), nullspace="constant")
