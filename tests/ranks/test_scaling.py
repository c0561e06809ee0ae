"""Rows of very different sizes: penalties, unit rows beside SI coefficients, and weights."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from helpers import (
    FOR_ONE_FIELD,
    SIZE,
    as_operator,
    assert_close,
    collectives_per_iteration,
    distribute,
    irregular,
    laplacian,
    mine,
    neumann,
    random_sparse,
    random_split,
    random_values,
    solved,
    whole,
    whole_matrix,
)
from public_matrices import each_file

import parcg
from parcg import Reason, gallery
from parcg.methods import METHODS


class Membrane:
    """Reaction and diffusion on a square, with a known solution that is given on the boundary."""

    def __init__(self, rng, side=9, reaction=1.0):
        self.K = neumann(side, side, rng=rng) + reaction * sp.eye_array(side * side)
        along = np.indices((side, side)).reshape(2, -1)
        self.fixed = 1.0 * ((along == 0) | (along == side - 1)).any(axis=0)
        self.exact = 2 + np.sin(along[0] / 3) * along[1] / side + 0.2 * rng.random(side * side)
        self.free = sp.diags_array(1 - self.fixed)

    def unit_rows(self, coefficient=1.0, keep_columns=False):
        interior = self.free @ self.K if keep_columns else self.free @ self.K @ self.free
        return sp.csr_array(coefficient * interior + sp.diags_array(self.fixed))

    def penalised(self, penalty):
        return sp.csr_array(self.K + sp.diags_array(penalty * self.fixed))

    def error(self, A, **keywords):
        result, x = solved(A, A @ self.exact, check=False, **keywords)
        return result, abs(x - self.exact).max()


def assert_as_accurate(problem, A, **keywords):
    plain, plain_error = problem.error(problem.unit_rows(), **keywords)
    result, error = problem.error(A, **keywords)
    assert plain.converged and result.converged, result
    # A plain solve can overshoot its tolerance by any amount, and a direct one does.
    assert error <= 100 * max(plain_error, keywords.get("error_rtol", 1e-8) / 10), result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6 if SIZE <= 2 else 2))
def test_the_error_does_not_depend_on_how_boundary_values_are_imposed(seed, method):
    rng = np.random.default_rng([seed, len(method)])
    problem = Membrane(rng, side=7)
    keywords = {"method": method, "bounds": random_split(rng, 49)}
    penalties = 10.0 ** rng.uniform(4, 30, 49 if seed % 2 else 1)
    assert_as_accurate(problem, problem.penalised(penalties), **keywords)
    assert_as_accurate(problem, problem.unit_rows(10.0 ** rng.uniform(-15, 15)), **keywords)
    if method in ("gmres", "bicg", "cgls"):
        scales = 10.0 ** (rng.uniform(-15, 15, 49) * (rng.random(49) < rng.choice([0.1, 1])))
        assert_as_accurate(problem, sp.diags_array(scales) @ problem.unit_rows(keep_columns=True), **keywords)


@pytest.mark.parametrize("method", METHODS)
def test_every_preconditioner_solves_the_interior(method):
    problem = Membrane(np.random.default_rng(0), side=7)
    for preconditioner in [None, "jacobi"] if method == "cgls" else [None, *FOR_ONE_FIELD]:
        keywords = {"method": method, "preconditioner": preconditioner}
        if (method, preconditioner) == ("richardson", None):
            keywords["method_options"] = {"damping": 0.15}
        for A in (problem.penalised(1e30), problem.penalised(1e10), problem.unit_rows(1e-12)):
            assert_as_accurate(problem, A, **keywords)


@pytest.mark.parametrize("coefficient", np.geomspace(1e-4, 1, 13))
def test_there_is_no_gap_between_even_and_uneven_rows(coefficient):
    problem = Membrane(np.random.default_rng(1), side=12, reaction=0.0)
    assert_as_accurate(problem, problem.unit_rows(coefficient), preconditioner="jacobi")


@pytest.mark.parametrize("preconditioner", ["ic", "amg"])
def test_uneven_rows_cost_few_iterations(preconditioner):
    problem = Membrane(np.random.default_rng(2), side=40, reaction=0.0)
    plain, _ = problem.error(problem.unit_rows(), preconditioner=preconditioner)
    for A in (problem.penalised(1e30), problem.penalised(1e5), problem.unit_rows(1e-5)):
        result, error = problem.error(A, preconditioner=preconditioner)
        assert error < 1e-5 and result.iterations <= 1.1 * plain.iterations + 3


def test_without_a_preconditioner_the_solve_goes_on_with_the_diagonal():
    problem = Membrane(np.random.default_rng(3))
    assert problem.error(problem.unit_rows(), preconditioner=None)[0].preconditioner == "none"
    problem.exact *= 1 - problem.fixed  # so that ‖b‖ gives no sign of the penalty
    result, error = problem.error(problem.penalised(np.geomspace(1e20, 1e30, 81)), preconditioner=None)
    assert result.converged and error < 1e-6 and result.preconditioner == "none, then diagonal scaling"


def test_it_does_so_at_the_default_limit_too_but_not_at_the_users():
    problem = Membrane(np.random.default_rng(3), side=5)
    A, keywords = problem.penalised(1e6), {"method": "steepest-descent", "preconditioner": None}
    assert problem.error(A, maxiter=50, **keywords)[0].iterations == 50
    problem.exact *= 1 - problem.fixed
    result, error = problem.error(A, **keywords)
    assert result.converged and result.iterations > 10_000 and error < 1e-6


@pytest.mark.parametrize("method", ["cg", "single-reduction-cg", "pipelined-cg"])
def test_error_rtol(method):
    problem = Membrane(np.random.default_rng(4), reaction=0.0)
    for A in (problem.penalised(1e30), problem.penalised(1e8), problem.unit_rows(1e-12)):
        assert_as_accurate(problem, A, method=method, preconditioner="jacobi", error_rtol=1e-6)


@pytest.mark.parametrize("method", ["cg", "minres", "bicg", "cgls"])
def test_an_operator_with_a_diagonal(method):
    problem = Membrane(np.random.default_rng(5), side=7)
    D = distribute(A := problem.penalised(1e20))
    b = mine(A @ problem.exact, D.rows)
    result = parcg.solve(as_operator(D, diagonal=D.diagonal()), b, method=method)
    assert_close(whole(result.x), problem.exact, 1e-6)
    assert result.scaled_residual <= 5e-7 and result.backward_error is None
    assert parcg.solve(as_operator(D), b, method=method).scaled_residual is None


def test_a_penalised_saddle_point():
    A = whole_matrix(gallery.stokes2d(6))
    exact, held = np.cos(np.arange(A.shape[0]) ** 2), (A.diagonal() > 0) & (np.arange(A.shape[0]) % 9 == 0)
    A = A + sp.diags_array(1e25 * held)
    assert_close(solved(A, A @ exact, method="minres", rtol=1e-10)[1], exact, 1e-6)


def test_a_start_that_has_only_the_boundary_values_is_not_accepted():
    problem = Membrane(np.random.default_rng(6))
    result, error = problem.error(problem.penalised(1e30), x0=problem.fixed * problem.exact)
    assert result.converged and error < 1e-6


def test_a_checkpoint_resumes_the_scaled_test(mpi_tmp_path):
    problem = Membrane(np.random.default_rng(7), reaction=0.0)
    A, keywords = problem.unit_rows(1e-5), {"preconditioner": "jacobi", "checkpoint": mpi_tmp_path / "file"}
    straight, _ = problem.error(A, preconditioner="jacobi")
    assert not problem.error(A, maxiter=straight.iterations - 8, **keywords)[0].converged
    assert np.array_equal(problem.error(A, **keywords)[0].history, straight.history)


def test_even_rows_stop_as_soon_as_the_plain_test_passes_and_need_no_further_sum():
    A, b = whole_matrix(gallery.diffusion2d(12, contrast=1e3)), np.cos(np.arange(144.0) ** 2)
    for preconditioner in (None, "jacobi", "ic"):
        history = solved(A, b, preconditioner=preconditioner)[0].history
        assert history[-1] <= 1e-8 * history[0] < history[:-1].min()
        assert collectives_per_iteration(A, preconditioner=preconditioner) == 2


@each_file("spd/aft01.mtx")
def test_a_public_matrix_with_penalty_rows(path):
    A = scipy.io.mmread(path).tocsr()
    assert_close(solved(A, A @ np.ones(A.shape[0]))[1], np.ones(A.shape[0]), 1e-5)


@pytest.mark.parametrize("weight", [1e4, 1e10])
@pytest.mark.parametrize("preconditioner", ["auto", None])
def test_least_squares_with_a_few_heavy_rows(preconditioner, weight):
    rng, step = np.random.default_rng(8), sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(7, 8))
    slopes = sp.vstack([sp.kron(sp.eye_array(8), step), sp.kron(step, sp.eye_array(8))])
    A = sp.vstack([weight * sp.eye_array(64, format="csr")[[0, 63]], slopes])
    b = np.r_[10 * weight, 20 * weight, rng.standard_normal(112)]
    S = slopes.toarray()  # to within 1/weight², the heavy rows fix the first and the last unknown
    expected = np.r_[10, np.linalg.lstsq(S[:, 1:-1], b[2:] - S[:, [0, -1]] @ [10, 20], rcond=None)[0], 20]
    assert_close(solved(A, b, method="cgls", preconditioner=preconditioner)[1], expected, 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_right_hand_side_that_is_orthogonal_to_every_column(dtype):
    rng = np.random.default_rng(9)
    A, y = random_values(rng, (300, 5), dtype), random_values(rng, 300, dtype)
    b = y - A @ np.linalg.lstsq(A, y, rcond=None)[0]
    result, x = solved(A, b, method="cgls")
    assert (result.reason, result.iterations) == (Reason.LEAST_SQUARES, 0) and not x.any()
    assert_close(solved(A, b + 1e-11 * A[:, 0], method="cgls")[1], [1e-11, 0, 0, 0, 0], 1e-3)


@pytest.mark.parametrize(
    "pattern",
    [
        laplacian(9, 8, 7),
        irregular(3000),
        sp.kron(laplacian(6, 6), np.ones((3, 3))),
        random_sparse(np.random.default_rng(0), 60, 60),
    ],
)
@pytest.mark.parametrize("kind", ["symmetric", "nearly", "complex", "unsymmetric"])
def test_the_backward_error_in_each_format(kind, pattern):
    rng, upper = np.random.default_rng(10), sp.csr_array(sp.triu(pattern, 1))
    upper.data = random_values(rng, upper.nnz, complex if kind == "complex" else float)
    A = upper + {"nearly": 1 + 1e-6, "unsymmetric": 0.5}.get(kind, 1) * upper.conj().T
    A = sp.csr_array(A + sp.diags_array(1 + np.ravel(abs(A).sum(axis=1))))
    b, method = rng.standard_normal(A.shape[0]), "bicg" if kind == "unsymmetric" else "cg"
    result, x = solved(A, b, method=method, preconditioner="jacobi", maxiter=2, check=False)
    r, sizes = b - A @ x, abs(A).sum(axis=1) if kind == "unsymmetric" else A.diagonal()
    assert result.backward_error == pytest.approx(max(abs(r) / (abs(A) @ abs(x) + abs(b))), rel=1e-9)
    assert result.scaled_residual == pytest.approx(np.linalg.norm(r / sizes) / np.linalg.norm(b / sizes))


@pytest.mark.parametrize("coefficient", [1e11, 1e20])
def test_where_rounding_alone_stops_a_solve_it_says_so_and_x_is_right(coefficient):
    problem = Membrane(np.random.default_rng(11))
    A = problem.unit_rows(coefficient, keep_columns=True)
    result, x = solved(A, problem.fixed, method="bicg", backward_rtol=0, check=False)
    assert result.reason is Reason.STAGNATED and result.scaled_residual <= 1e-8
    assert_close(x, spla.spsolve(problem.unit_rows(keep_columns=True).tocsc(), problem.fixed), 1e-7)
    assert "Restarts no longer" in str(result) and "The backward error is" in str(result)


def test_the_tolerance_that_is_offered_can_be_met():
    A, b = laplacian(150) @ laplacian(150), np.ones(150)
    result, _ = solved(A, b, preconditioner="block-jacobi", rtol=1e-13, backward_rtol=0, check=False)
    assert result.reason is Reason.STAGNATED and "as good as a direct solve's" in str(result)
    rtol = float(str(result).rpartition("rtol=")[2].split()[0])
    assert rtol < 100 * result.relative_residual
    assert solved(A, b, preconditioner="block-jacobi", rtol=rtol, backward_rtol=0)[0].converged
