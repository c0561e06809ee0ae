"""Overlapping subdomains, on what defeats a pointwise smoother."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_split,
    refused,
    solved,
    whole,
    without_candidates,
)
from systems import exact, noise, rows_of

import parcg
from parcg.preconditioners import Schwarz


def tied_by_penalty(n):
    """Two squares whose meshes do not match. The second one's edge follows the first one's."""
    m = n - 3
    K = sp.block_diag([laplacian(n, n), laplacian(m, m)], "csr")
    weights = np.maximum(0, 1 - abs(np.arange(m)[:, None] * (n - 1) / (m - 1) - np.arange(n)))
    pick = sp.eye_array(K.shape[0], format="csr")
    gap = pick[n * n + np.arange(m)] - sp.csr_array(weights) @ pick[n * (n - 1) + np.arange(n)]
    return sp.csr_array(K + 1e6 * gap.T @ gap)


def grad_div(n):
    d, one = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n, n - 1)), sp.eye_array(n)
    divergence = n * sp.hstack([sp.kron(d, one), sp.kron(one, d)])
    return sp.csr_array(divergence.T @ divergence + sp.eye_array(divergence.shape[1]))


def checked(A, bounds=None, **keywords):
    b = noise(A.shape[0])
    result, x = solved(A, b, bounds=bounds, **keywords)
    assert_close(x, exact(A, b), 1e-6)
    return result


@pytest.mark.parametrize("build", [tied_by_penalty, grad_div])
def test_it_takes_a_fraction_of_multigrids_iterations(build):
    A = build(50)
    assert 3 * checked(A, preconditioner="schwarz").iterations < checked(A, preconditioner="amg").iterations


def test_the_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (checked(tied_by_penalty(n), preconditioner="schwarz").iterations for n in (50, 140))
    assert fine <= 1.5 * coarse


def test_overlap_helps():
    none, one, three = (checked(grad_div(50), preconditioner=Schwarz(k)).iterations for k in (0, 1, 3))
    assert none > one > three


def test_auto_moves_on_to_subdomains_where_multigrid_leaves_an_error(monkeypatch):
    without_candidates(monkeypatch, "direct", "ic", "jacobi")
    A = tied_by_penalty(150)
    result = checked(A)
    (rows,) = (note.split()[3] for note in result.notes if note.startswith("the subdomains have"))
    assert result.preconditioner == "schwarz" and int(rows.replace(",", "")) < A.shape[0] / 10


@pytest.mark.parametrize("factor", [-1, 0.6 + 0.8j])
def test_any_split_of_the_rows_and_any_phase(factor):
    A = factor * tied_by_penalty(30)
    for bounds in (random_split(np.random.default_rng(1), A.shape[0]), [0] * SIZE + [A.shape[0]]):
        assert checked(A, bounds, preconditioner="schwarz").iterations < 40


def test_a_matrix_that_multigrid_does_not_suit_gets_no_coarse_space():
    upwind = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(60, 60))
    result = checked(
        sp.csr_array(sp.kronsum(upwind, upwind) + 0.01 * laplacian(60, 60)), preconditioner="schwarz"
    )
    assert result.iterations < 60 and not result.levels


def test_a_dense_row_does_not_fill_the_subdomains():
    n = 3600
    hub = sp.csr_array(np.full((1, n), -1e-3))
    A = sp.block_array(
        [[laplacian(60, 60) + 1e-3 * sp.eye_array(n), hub.T], [hub, [[1e-3 * n]]]], format="csr"
    )
    (note,) = (
        note for note in checked(A, preconditioner=Schwarz(2)).notes if note.startswith("the subdomains")
    )
    assert int(note.split()[3].replace(",", "")) < 1.9 * n


def test_new_values():
    A = tied_by_penalty(30)
    solver, b = parcg.Solver(D := distribute(A), preconditioner="schwarz"), noise(A.shape[0])
    A = sp.csr_array(3 * A + sp.eye_array(A.shape[0]))
    D.update(rows_of(A, D))
    solver.refresh()
    result = solver.solve(mine(b, D.rows))
    assert_close(whole(result.x), exact(A, b), 1e-6)
    assert result.iterations < 20


def test_a_bad_overlap_is_refused():
    with refused("overlap"):
        Schwarz(-1)
