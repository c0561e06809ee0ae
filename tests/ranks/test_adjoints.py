"""Solves with Aᴴ, by the set-up for A."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    RANK,
    SIZE,
    as_operator,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_split,
    refused,
    whole,
    whole_matrix,
)
from many_fields import heated_channel, joule_heating, waterflood
from systems import exact, noise, rows_of

import parcg
from parcg.preconditioners import AMG, ILU, PreconditionerOptions, Schur


def convection(n=30, wind=0.3):
    upwind = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n))
    A = laplacian(n, n) + wind * sp.kronsum(upwind, 0.5 * upwind)
    return sp.csr_array(sp.diags_array(1.5 + 0.3 * np.sin(np.arange(n * n) / 99)) @ A), None


def with_unit_rows():
    A, is_fixed = convection()[0], np.arange(900) % 30 == 0
    return sp.csr_array(sp.diags_array(1.0 - is_fixed) @ A + sp.diags_array(1.0 * is_fixed)), None


def flow():
    A, fields = heated_channel(16)
    A = A[fields < 2][:, fields < 2]
    return sp.csr_array(
        sp.diags_array(1.0 * (np.arange(A.shape[0]) != 3)) @ A + sp.coo_array(([1.0], ([3], [3])), A.shape)
    ), None


def in_nodes():
    return sp.csr_array(sp.kron(convection(20)[0], [[2.0, 0.3], [0.1, 1.0]])), None


CASES = [
    *(
        (convection, each)
        for each in ("jacobi", "ilu", ILU(1e-3), "block-jacobi", "amg", "schwarz", "direct")
    ),
    *((convection, AMG(**options)) for options in ({"smoother": "chebyshev"}, {"coarsest": 500})),
    (with_unit_rows, "amg"),
    (in_nodes, AMG(block_size=1)),
    (lambda: (sp.csr_array(laplacian(30, 30) + 0.1j * sp.eye_array(900)), None), "amg"),
    *((flow, Schur(approximation=each)) for each in ("diagonal", "commutator")),
    (lambda: joule_heating(20), "fields"),
    (lambda: heated_channel(16), "fields"),
    (lambda: waterflood(20), "cpr"),
]


def set_up(build, phase=1, **keywords):
    A, fields = build()
    D = distribute(A := phase * A, random_split(np.random.default_rng(2), A.shape[0]))
    D.fields = None if fields is None else mine(fields, D.rows)
    return A, D, parcg.Solver(D, **keywords)


def checked_adjoint(A, D, solver, **keywords):
    adjoint = sp.csr_array(A.conj().T)
    right = (2 + noise(A.shape[0])) / np.sqrt(abs(A).max(axis=1).toarray().ravel())
    result = solver.solve(mine(adjoint @ right, D.rows), adjoint=True, **keywords)
    assert abs(whole(result.x) / right - 1).max() < 1e-4
    return result


@pytest.mark.parametrize("phase", [1, -0.6 + 0.8j])
@pytest.mark.parametrize(
    ("build", "preconditioner"), CASES, ids=lambda each: getattr(each, "__name__", str(each))
)
def test_each_preconditioner_has_its_adjoint(build, preconditioner, phase):
    A, D, solver = set_up(build, phase, preconditioner=preconditioner, method="gmres", rtol=1e-10)
    M, (u, v) = (
        solver.aspreconditioner(),
        (mine(each, D.rows) for each in noise(2 * A.shape[0]).reshape(2, -1)),
    )
    assert D.rows.dot(u, M @ v) == pytest.approx(D.rows.dot(M.H @ u, v), rel=1e-4)
    forward = solver.solve(D @ v)
    assert checked_adjoint(A, D, solver).iterations <= 1.6 * forward.iterations + 3


@pytest.mark.parametrize("keywords", [{}, {"partition": "rcm"}, {"recycle": 4}, {"method": "bicg"}], ids=str)
def test_it_follows_new_values_and_makes_no_set_up(keywords):
    set_ups = []

    class Counted(PreconditionerOptions):
        def set_up(self, A, problem):
            set_ups.append(A)
            return AMG().set_up(A, problem)

    A, D, solver = set_up(convection, preconditioner=Counted(), **keywords)
    checked_adjoint(A, D, solver)
    for wind in (0.4, 0.0, 0.2):
        D.update(rows_of(A := convection(wind=wind)[0], D))
        checked_adjoint(A, D, solver)
    solver.refresh()
    assert checked_adjoint(A, D, solver).iterations < 30 and len(set_ups) == 1


def test_a_preconditioner_without_an_adjoint_is_set_up_for_it():
    @dataclass(frozen=True)
    class Exact(PreconditionerOptions):
        has_adjoint = False

        def set_up(self, A, problem):
            return parcg.preconditioners.Direct().set_up(A, problem)

    assert checked_adjoint(*set_up(convection, preconditioner=Exact())).iterations == 1


def test_symmetric_and_rectangular_matrices_and_operators():
    checked_adjoint(*set_up(lambda: (laplacian(20, 20), None)))
    A = convection(12)[0]
    operator = as_operator(distribute(A))
    checked_adjoint(A, operator, parcg.Solver(operator))
    tall, b = sp.csr_array(sp.vstack([A, sp.eye_array(100, 144)])), noise(144)
    D = distribute(tall)
    x = parcg.Solver(D).solve(mine(b, D.columns), adjoint=True).x
    assert_close(whole(x), np.linalg.pinv(tall.T.toarray()) @ b, 1e-6)


def test_the_adjoint_of_a_matrix_is_solved_like_its_entries():
    D = parcg.gallery.convection2d(50)
    A, b = whole_matrix(D), np.ones(D.rows.count)
    solver = parcg.Solver(D.H)
    viewed, stored = solver.solve(b), parcg.solve(parcg.Matrix.from_local(rows_of(sp.csr_array(A.T), D)), b)
    assert (viewed.preconditioner, viewed.iterations) == (stored.preconditioner, stored.iterations)
    D.update(2 * D.to_local())
    assert_close(whole(solver.solve(b).x), exact(sp.csr_array(2 * A.T), np.ones(2500)), 1e-6)


def test_a_gradient_agrees_with_finite_differences():
    """Of J = w·u, where (A + diag(m))u = f."""
    A, (f, w, direction) = convection(20)[0], noise(1200).reshape(3, -1)
    D = distribute(A)
    solver = parcg.Solver(D, rtol=1e-12)

    def state(m):
        D.update(rows_of(sp.csr_array(A + sp.diags_array(m)), D))
        solver.refresh()
        return solver.solve(mine(f, D.rows)).x

    above, below = (w @ whole(state(0.1 + step * direction)) for step in (1e-5, -1e-5))
    gradient = -state(np.full(400, 0.1)) * solver.solve(mine(w, D.rows), adjoint=True).x
    assert whole(gradient) @ direction == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_columns_and_the_inverse():
    A, D, solver = set_up(convection)
    B = noise(2700).reshape(900, 3)
    assert_close(whole(solver.asinverse().H @ mine(B, D.rows)), np.linalg.solve(A.T.toarray(), B), 1e-6)


@pytest.mark.skipif(SIZE == 1, reason="needs several ranks")
def test_the_ranks_must_agree():
    _, D, solver = set_up(convection)
    with refused("disagree on adjoint"):
        solver.solve(np.ones(D.rows.count), adjoint=RANK == 0)
    COMM.Barrier()
