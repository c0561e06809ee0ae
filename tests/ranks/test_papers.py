"""The worked examples and the theorems of the papers."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    COMM,
    SIZE,
    assert_close,
    distribute,
    iterations_to,
    laplacian,
    mine,
    random_definite,
    random_values,
    solved,
    tridiagonal,
    whole,
)
from public_matrices import FOLDER, each_file, needs_matrices

import parcg
from parcg import Reason

# Hestenes and Stiefel 1952, section 19, example 1.
EXAMPLE = np.array([[1, 2, -1, 1], [2, 5, 0, 2], [-1, 0, 6, 0], [1, 2, 0, 3.0]])
like_cg = pytest.mark.parametrize(
    "method",
    [
        "cg",
        "single-reduction-cg",
        "pipelined-cg",
        "flexible-cg",
        "conjugate-directions",
        "hyperbolic-cg",
        "bicg",
    ],
)


def iterates(A, b, x0=None, steps=None, **keywords):
    seen = [np.zeros(len(b)) if x0 is None else np.array(x0, float)]
    keywords = {"preconditioner": None, "rtol": 1e-13, "maxiter": steps, "check": False} | keywords
    result, _ = solved(A, b, x0, callback=lambda state: seen.append(whole(state.x)), **keywords)
    return result, np.array(seen)


def energy_norms(A, errors):
    return np.sqrt(np.einsum("ki,ki->k", errors.conj(), (A @ errors.T).T).real)


@like_cg
def test_table_1(method):
    result, x = iterates(EXAMPLE, [0, 2, -1, 1], [1, 0, 0, 0], 4, method=method)
    assert_close(x[1:], [[0, 0, 0, 0], [-36, 12, -6, 6], [-61, 22, -11, 6], [-65, 24, -11, 6]], 1e-10)
    if method == "cg":
        alphas, betas, _ = np.transpose(result.coefficients.steps)
        assert_close(alphas, [1, 6, 5 / 6, 1 / 5], 1e-10)
        assert_close(betas[:3], [6, 5, 2 / 3], 1e-10)
        assert np.prod(result.eigenvalues) == pytest.approx(1)  # the determinant


@like_cg
def test_table_2(method):
    _, x = iterates(EXAMPLE, [3, 9, 5, 6], steps=4, method=method)
    numerators = [
        [453, 1359, 755, 906],
        [131702, 419553, 298277, 304149],
        [27589274, 84526651, 62344884, 73103513],
    ]
    assert_close(x[1:4], numerators / np.array([[1002], [326123], [69314516]]), 1e-10)
    assert np.linalg.norm(x - 1, axis=1).round(3).tolist() == [2, 0.705, 0.670, 0.651, 0]


def test_table_3_is_conjugate_directions_on_unit_vectors():
    options = {"directions": mine(np.eye(4), distribute(EXAMPLE).rows)}
    _, x = iterates(EXAMPLE, [3, 9, 5, 6], method="conjugate-directions", method_options=options)
    assert_close(x[1:], [[3, 0, 0, 0], [-3, 3, 0, 0], [7, -1, 2, 0], [1, 1, 1, 1]])


def test_example_3():
    result, x = iterates([[6, 13, -17], [13, 29, -38], [-17, -38, 50]], [1, 2, -3], [1, 0, 0], 3)
    assert [step[0] for step in result.coefficients.steps] == pytest.approx(
        [0.0118040935, 7.00674026, 12.0907], 1e-5
    )
    assert_close(x[3], [1, -3, -2], 1e-8)
    assert result.eigenvalues.round(4).tolist() == [0.0588, 0.2007, 84.7405] and round(result.condition) in (
        1441,
        1442,
    )


def test_shewchuks_sample_problem():
    A, b, start = np.array([[3, 2], [2, 6]]), [2, -8], [-2, -2]
    result, x = iterates(A, b, start)
    assert_close(x[1:], [[0.08, -46 / 75], [2, -2]])
    assert_close(result.eigenvalues, [2, 7])
    _, descent = iterates(A, b, start, 8, method="steepest-descent")
    assert_close(descent[1], x[1])
    steps = np.diff(descent, axis=0)
    assert abs((steps[1:] * steps[:-1]).sum(axis=1)).max() < 1e-13  # it zigzags at right angles
    _, jacobi = iterates(A, b, start, 5, method="richardson", preconditioner="jacobi")
    assert_close(jacobi[1:], jacobi[:-1] @ np.array([[0, -2 / 3], [-1 / 3, 0]]).T + [2 / 3, -4 / 3])


@like_cg
@pytest.mark.parametrize("seed", range(4))
def test_conjugacy_a_falling_error_and_the_chebyshev_bound(seed, method):
    rng, dtype = np.random.default_rng(seed), [float, complex][seed % 2]
    A, solution = random_definite(rng, 50, dtype), random_values(rng, 50, dtype)
    _, x = iterates(A, A @ solution, steps=10, method=method)
    p = np.diff(x, axis=0) / energy_norms(A, np.diff(x, axis=0))[:, None]
    assert_close(p.conj() @ A @ p.T, np.eye(10), 1e-8)
    errors, root = energy_norms(A, x - solution), np.sqrt(np.linalg.cond(A.toarray()))
    assert (np.diff(errors) < 0).all() and (np.diff(np.linalg.norm(x - solution, axis=1)) < 0).all()
    assert (errors <= 2 * errors[0] * ((root - 1) / (root + 1)) ** np.arange(11)).all()


@pytest.mark.parametrize("method", ["cg", "flexible-cg", "conjugate-directions", "minres", "symmlq", "cgls"])
@pytest.mark.parametrize("distinct", [1, 3, 6])
def test_as_many_steps_as_distinct_eigenvalues(distinct, method):
    rng = np.random.default_rng(distinct)
    Q = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    A = Q * (1 + np.arange(30) % distinct) @ Q.T
    result, _ = solved(A, rng.standard_normal(30), method=method, preconditioner=None, rtol=1e-9)
    # cgls goes on to rounding, which may take one more step.
    assert iterations_to(1e-9, result) == distinct and result.iterations <= distinct + (method == "cgls")


def test_smoothed_iterates_are_those_of_section_7():
    A, b = laplacian(9, 9) + sp.diags_array(np.geomspace(1, 1e3, 81)), np.cos(np.arange(81.0) ** 2)
    plain, x = iterates(A, b, steps=12)
    _, smoothed = iterates(A, b, steps=12, method_options={"smoothed": True})
    weights = plain.history[:, None] ** -2
    assert_close(smoothed, np.cumsum(weights * x, axis=0) / np.cumsum(weights, axis=0), 1e-9)
    for preconditioner in (None, "jacobi"):
        keywords = {"preconditioner": preconditioner, "rtol": 1e-10}
        assert (np.diff(solved(tridiagonal(81), b, **keywords)[0].history) > 0).any()
        result, x = iterates(tridiagonal(81), b, method_options={"smoothed": True}, **keywords)
        assert result.converged and (np.diff(result.history) <= 0).all()
        assert_close(result.history, np.linalg.norm(b - x @ tridiagonal(81), axis=1), 1e-10)


def test_a_recomputed_residual_is_the_true_one():
    A, b = laplacian(9, 9), np.cos(np.arange(81.0) ** 2)
    result, x = iterates(A, b, steps=60, rtol=0, method_options={"recompute": 5})
    true = np.linalg.norm(b - x @ A, axis=1)
    assert (result.history[5::5] > true[5::5] / 3).all() and true.min() < 1e-13
    assert iterates(A, b, steps=60, rtol=0)[0].history.min() < true.min() / 2


def test_symmlq_gives_the_iterates_of_fletchers_5_19():
    A, b = (laplacian(7, 6) - 2.2 * sp.eye_array(42)).toarray(), np.cos(np.arange(42.0) ** 2)
    x, r, last, p, expected = np.zeros(42), b, b, A @ b, []
    for k in range(10):
        alpha = r @ last / (p @ p)
        x, r = x + alpha * p, r - alpha * A @ p
        last, p = p, A @ p - (p @ A @ p) / (p @ p) * p - (k > 0) * (p @ p) / (last @ last) * last
        expected.append(x)
    result, ours = iterates(A, b, steps=10, method="symmlq")
    assert_close(ours[1:], expected, 1e-9)
    assert_close(result.history, np.linalg.norm(b - ours @ A, axis=1))


@pytest.mark.parametrize("method", ["minres", "symmlq", "hyperbolic-cg"])
@pytest.mark.parametrize("gap", [0, 1e-13, 1e-3])
def test_a_direction_without_curvature(gap, method):
    assert_close(
        solved(np.diag([1, gap - 1]), [1, 1], method=method, preconditioner=None)[1], [1, 1 / (gap - 1)]
    )


def test_the_double_step_lands_on_the_iterate_after_next():
    A, b = np.diag([3, -3.1, 2, -2, 1, -1, 5, -5]), np.ones(8)
    _, x = iterates(A, b, steps=4, method="hyperbolic-cg")
    for k in (1, 2, 3, 4):
        K = np.linalg.qr(np.transpose([np.diag(A) ** power for power in range(2 * k)]))[0]
        assert_close(x[k], K @ np.linalg.solve(K.T @ A @ K, K.T @ b), 1e-9)


def test_eigenvalues_and_the_error_estimate():
    A, solution = laplacian(20, 20) + sp.diags_array(np.linspace(0, 3, 400)), np.cos(np.arange(400.0) ** 2)
    true = scipy.linalg.eigvalsh(A.toarray(), np.diag(A.diagonal()))
    for sign, start in ((1, None), (-1, solution + 0.1)):
        result, x = iterates(sign * A, sign * A @ solution, start, preconditioner="jacobi", rtol=1e-9)
        assert sorted(abs(result.eigenvalues[[0, -1]])) == pytest.approx(true[[0, -1]], rel=0.02)
        assert result.condition == pytest.approx(true[-1] / true[0], rel=0.02)
        errors = energy_norms(A, x - solution) / energy_norms(A, solution[None])
        estimates = result.coefficients.errors()
        assert len(estimates) > result.iterations - 10 and estimates == pytest.approx(
            errors[: len(estimates)], rel=0.15
        )
        assert errors[-1] < result.error_estimate < 10 * errors[-1] and "condition" in str(result)


def test_error_rtol_sees_the_error_that_a_small_residual_hides():
    roots = np.geomspace(1e-8, 1, 200) ** 0.5
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 200)))[0]  # so no scaling can reveal it
    A, b = (Q * roots) @ (Q * roots).T, Q @ roots
    errors = {}
    for test in ("rtol", "error_rtol"):
        result, x = solved(A, b, preconditioner=None, **{test: 1e-2})
        errors[test] = np.linalg.norm(x @ Q * roots - 1) / np.sqrt(200)
    assert result.reason is Reason.ERROR_ESTIMATE and errors["error_rtol"] < 2e-2 < errors["rtol"] / 10
    assert solved(tridiagonal(9), np.ones(9), error_rtol=1e-6, preconditioner=None)[0].iterations == 5
    assert not solved(
        laplacian(9, 9), np.cos(np.arange(81.0)), error_rtol=1e-25, backward_rtol=0, check=False
    )[0].converged


@pytest.mark.skipif(SIZE > 2, reason="long, when ranks share cores")
@needs_matrices
@pytest.mark.slow
def test_error_rtol_on_public_matrices():
    misses = {}
    for path in sorted(FOLDER.glob("spd/*.mtx")):
        A = scipy.io.mmread(path).tocsr()
        ones = np.ones(A.shape[0])
        _, x = solved(A, A @ ones, preconditioner="jacobi", error_rtol=1e-5)
        error, size = energy_norms(A, np.array([x - ones, ones]))
        misses |= {path.stem: error / size} if error > 2e-5 * size else {}
    assert not misses


def error_history(path, **keywords):
    """The A-norm error over its start, for the solution ones/√n."""
    A, D = scipy.io.mmread(path).tocsr(), parcg.read_matrix(path)
    rows, entry = A[D.rows.start : D.rows.stop], A.shape[0] ** -0.5
    b = rows @ np.full(A.shape[0], entry)
    waiting, parts = [np.zeros(len(b))], []

    def measure():
        """Many iterates at once, which is far quicker than a product and a sum for each."""
        errors = np.stack(waiting, axis=1) - entry
        parts.extend(np.einsum("ik,ik->k", errors, rows @ whole(errors)))
        waiting.clear()

    def keep(state):
        if len(waiting) == 32:
            measure()
        waiting.append(state.x)

    parcg.solve(D, b, rtol=0, check=False, callback=keep, **keywords)
    measure()
    squares = COMM.allreduce(np.array(parts))
    return np.sqrt(abs(squares) / squares[0])


# From the data of T. Chen and E. Carson, "Predict-and-recompute conjugate gradient variants": the first
# iteration of CG whose A-norm error has fallen by 1e-5, without a preconditioner and with Jacobi.
CHEN_CARSON = {
    "1138_bus": (1721, 734), "bcsstk03": (364, 118), "bcsstk14": (3982, 198), "bcsstk16": (429, 132),
    "bcsstk17": (None, 2203), "bcsstk27": (519, 173), "bcsstm24": (1573, None), "nos1": (1846, 306),
    "nos3": (221, 186), "nos4": (72, 67), "nos6": (551, 71), "nos7": (2869, 67), "s1rmq4m1": (3406, 595),
}  # fmt: skip


@pytest.mark.skipif(SIZE > 2, reason="long, when ranks share cores")
@each_file(*(f"spd/{name}.mtx" for name in CHEN_CARSON))
@pytest.mark.slow
def test_iteration_counts_of_chen_and_carson(path):
    for preconditioner, expected in zip((None, "jacobi"), CHEN_CARSON[path.stem], strict=True):
        if expected:
            errors = error_history(path, preconditioner=preconditioner, maxiter=int(1.2 * expected))
            assert np.argmax(errors <= 1e-5) == pytest.approx(expected, rel=0.03)


# From the same data, with Jacobi: the iteration at which the A-norm error has fallen by 1e-5, and the
# logarithm of the least error within a limit, for the single-reduction and predict-and-recompute forms.
VARIANTS = {
    "1138_bus": (1300, 734, 734, -12.75, -12.65), "bcsstk03": (250, 118, 121, -14.11, -13.50),
    "bcsstk14": (800, 198, 198, -14.73, -14.36), "bcsstk16": (320, 132, 132, -14.51, -14.20),
    "bcsstk17": (3800, 2205, 2216, -13.71, -13.32), "bcsstk27": (380, 173, 174, -14.41, -14.03),
    "nos1": (900, 314, 326, -12.79, -12.28), "nos3": (350, 186, 186, -13.42, -13.53),
    "nos4": (120, 67, 67, -14.39, -14.14), "nos6": (130, 71, 71, -12.00, -12.14),
    "nos7": (200, 67, 67, -9.21, -9.41), "s1rmq4m1": (1000, 595, 597, -13.86, -13.65),
    "s3rmt3m3": (40000, 10248, 10404, -11.77, -11.95),
}  # fmt: skip


@pytest.mark.skipif(SIZE > 2, reason="long, when ranks share cores")
@needs_matrices
@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "s3rmt3m3" or SIZE == 1])
@pytest.mark.slow
def test_the_variants_keep_the_speed_and_accuracy_of_chen_and_carson(name):
    path = FOLDER / f"spd/{name}.mtx"
    limit, *figures = VARIANTS[path.stem]
    for method, count, digits in zip(
        ("single-reduction-cg", "pipelined-cg"), figures[:2], figures[2:], strict=True
    ):
        errors = error_history(path, method=method, preconditioner="jacobi", maxiter=limit)
        assert np.argmax(errors <= 1e-5) == pytest.approx(count, rel=0.1)
        assert np.log10(errors.min()) <= digits + 1
