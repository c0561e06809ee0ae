import numpy as np
import pytest
import scipy.optimize
from helpers import (
    COMM,
    LAST,
    RANK,
    assert_close,
    distribute,
    laplacian,
    mine,
    refused,
    whole,
)

import parcg
from parcg import Layout, Reason

METHODS = ["cg", "fletcher-reeves", "lbfgs", "dfp"]


def from_residuals(residuals):
    """A sum of squares, differentiated by the complex step."""

    def fun(x):
        jacobian = np.array([residuals(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))])
        return residuals(x) @ residuals(x), 2 * jacobian @ residuals(x)

    return fun


def powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x):
    a, b, c, d = x
    return np.array(
        [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    )


def trigonometric(x):
    return len(x) - np.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - np.cos(x)) - np.sin(x)


def broyden(x):
    return (3 - 2 * x) * x - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0) + 1


def rosenbrock(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


# From Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", with their starts.
STANDARD = {
    "Rosenbrock": (rosenbrock, [-1.2, 1]),
    "chained Rosenbrock": (rosenbrock, [-1.2, 1] * 10),
    "Beale": (from_residuals(lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4))), [1, 1]),
    "Powell": (from_residuals(powell), [3, -1, 0, 1] * 3),
    "Wood": (from_residuals(wood), [-3, -1, -3, -1]),
    "trigonometric": (from_residuals(trigonometric), [0.1] * 10),
    "Broyden": (from_residuals(broyden), [-1] * 20),
}


def spread(fun, x0, **keywords):
    layout = Layout.even(len(x0))

    def share(part):
        f, g = fun(whole(part))
        return f * (RANK == 0), mine(g, layout)

    return parcg.minimize(share, mine(x0, layout), **keywords)


@pytest.mark.parametrize("line_search", ["wolfe", "secant", "newton"])
@pytest.mark.parametrize("method", METHODS)
def test_rosenbrock(method, line_search):
    def hessp(x, d):
        return mine(scipy.optimize.rosen_hess_prod(whole(x), whole(d)), Layout.even(3))

    result = spread(
        rosenbrock, [-1.2, 1, 0.5], method=method, line_search=line_search, hessp=hessp, rtol=1e-10
    )
    assert_close(whole(result.x), np.ones(3), 1e-6)
    assert len(result.history) == result.iterations + 1 and (np.diff(result.history) <= 0).all()
    assert result.fun == rosenbrock(whole(result.x))[0]


@pytest.mark.skipif(COMM.size > 2, reason="long, when ranks share cores")
@pytest.mark.parametrize(("method", "peer"), [("cg", "CG"), ("lbfgs", "L-BFGS-B")])
def test_no_more_than_one_and_a_half_times_scipys_evaluations(method, peer):
    ours = theirs = 0
    for fun, x0 in STANDARD.values():
        options = {"gtol": 1e-6} | ({"ftol": 0} if method == "lbfgs" else {"norm": 2})
        other = scipy.optimize.minimize(fun, np.array(x0, float), jac=True, method=peer, options=options)
        result = spread(fun, x0, method=method, rtol=0, atol=max(1e-6, np.linalg.norm(other.jac)))
        ours, theirs = ours + result.evaluations, theirs + other.nfev
    assert ours <= 1.5 * theirs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scaled", [False, True])
def test_on_a_quadratic_with_exact_searches_each_is_linear_cg(scaled, method):
    A = distribute(laplacian(9, 9) + np.diag(np.arange(81.0) % 7))
    b, ours, linear = mine(np.cos(np.arange(81.0) ** 2), A.rows), [], []
    M = (lambda g: g / A.diagonal()) if scaled else None
    keywords = {"preconditioner": M, "maxiter": 8, "check": False}
    parcg.solve(A, b, callback=lambda state: linear.append(whole(state.x)), **keywords)
    keywords |= {
        "method": method,
        "line_search": "secant",
        "callback": lambda state: ours.append(whole(state.x)),
    }
    parcg.minimize(lambda x: (x @ (A @ x / 2 - b), A @ x - b), 0 * b, **keywords)
    assert_close(ours, linear, 1e-8)


@pytest.mark.parametrize("method", ["lbfgs", "dfp"])
def test_unlimited_memory_gives_the_dense_update(method):
    x = [np.array([-1.2, 1, 0.5, 2])]
    keywords = {"method": method, "memory": None, "maxiter": 14, "check": False}
    spread(rosenbrock, x[0], callback=lambda state: x.append(whole(state.x)), **keywords)
    g, H = [rosenbrock(point)[1] for point in x], None
    for k in range(13):
        s, y = x[k + 1] - x[k], g[k + 1] - g[k]
        H = np.eye(4) * (s @ y) / (y @ y) if H is None else H
        V = np.eye(4) - np.outer(s, y) / (s @ y)
        H = (V @ H @ V.T if method == "lbfgs" else H - np.outer(H @ y, H @ y) / (y @ H @ y)) + np.outer(
            s, s
        ) / (s @ y)
        d, step = -H @ g[k + 1], x[k + 2] - x[k + 1]
        assert_close(step / np.linalg.norm(step), d / np.linalg.norm(d), 1e-6)


def test_a_restart_every_iteration_is_steepest_descent():
    x = [np.array([-1.2, 1])]
    spread(
        rosenbrock, x[0], restart=1, maxiter=5, check=False, callback=lambda state: x.append(whole(state.x))
    )
    for before, after in zip(x, x[1:], strict=False):
        g = rosenbrock(before)[1]
        assert_close((before - after) / np.linalg.norm(before - after), g / np.linalg.norm(g), 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_failures_return_the_best_point_seen(method):
    cases = [
        (lambda x: (abs(x[0]), np.where(x >= 0, 1.0, -1.0)), Reason.LINE_SEARCH),
        (lambda x: (x[0] ** 2 if x[0] > 0.5 else np.nan, 2 * x), Reason.NOT_FINITE),
        (lambda x: (x[0], np.ones(1)), Reason.LINE_SEARCH),
        (lambda x: (x[0] ** 2, -2 * x), Reason.LINE_SEARCH),
    ]
    for fun, reason in cases:
        values = []
        with refused(reason.value, parcg.NotConverged) as caught:
            spread(
                lambda x, fun=fun, values=values: (values.append(fun(x)[0]), fun(x))[1], [1.1], method=method
            )
        result = caught.value.result
        assert result.fun == np.nanmin(values) == fun(whole(result.x))[0]
    assert spread(lambda x: (np.nan, x), [1.0], check=False).reason is Reason.NOT_FINITE


def test_faults_on_one_rank():
    with refused("division", ZeroDivisionError):
        parcg.minimize(lambda x: (1 / (not LAST), x), [1.0])
    with refused("the gradient has shape"):
        parcg.minimize(lambda x: (0.0, np.ones(1 + LAST)), [1.0])
    with refused("needs hessp"):
        parcg.minimize(lambda x: (0.0, x), [1.0], line_search="newton")


def test_a_halo_fetches_and_accumulates():
    layout, v = Layout.even(11), np.arange(11.0) ** 2 + 1j
    numbers = np.random.default_rng(RANK).integers(0, 11, (2, 5 * (RANK != 1)))
    halo = parcg.Halo(layout, numbers)
    assert np.array_equal(halo.fetch(mine(v, layout)), v[numbers])
    counts = COMM.allreduce(np.bincount(numbers.ravel(), minlength=11))
    assert np.array_equal(whole(halo.accumulate(np.ones(numbers.shape))), counts)
    with refused("outside 0 … 10"):
        parcg.Halo(layout, [11 * LAST])
