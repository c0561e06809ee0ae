import math

import numpy as np
import pytest
from helpers import (
    RANK,
    collectives_per_iteration,
    distribute,
    laplacian,
    mine,
    neumann,
    random_definite,
    random_sparse,
    random_split,
    random_values,
    refused,
    relative_residual,
    whole,
    whole_matrix,
)
from mpi4py import MPI

import parcg
from parcg.methods import METHODS
from parcg.parallel.exact import ExactLayout


@pytest.mark.parametrize("seed", range(12))
def test_a_sum_is_accurate_and_the_same_in_any_order_and_split(seed):
    rng = np.random.default_rng(seed)
    u, v = rng.standard_normal((2, 5000)) * 2.0 ** rng.integers(-20 * (seed % 4), 1, (2, 5000))
    u *= 2.0 ** [0, -900, 900][seed % 3]
    order, layout = rng.permutation(5000), parcg.Layout(int(np.diff(random_split(rng, 5000))[RANK]))
    alone = ExactLayout(parcg.Layout(5000, comm=MPI.COMM_SELF)).dot(u, v)
    assert ExactLayout(layout).dot(mine(u[order], layout), mine(v[order], layout)) == alone
    assert abs(alone - math.fsum(u * v)) <= 2.0**-53 * abs(alone) + 5000 * 2.0**-60 * abs(u * v).max()


def same_as_alone(A, b, rng, **keywords):
    keywords |= {"reproducible": True, "check": False}
    alone = parcg.solve(parcg.Matrix.from_local(A, comm=MPI.COMM_SELF), b, **keywords)
    D = distribute(A, random_split(rng, len(b)))
    spread = parcg.solve(D, mine(b, D.rows), **keywords)
    assert (
        whole(spread.x).tobytes() == alone.x.tobytes() and spread.history.tobytes() == alone.history.tobytes()
    )
    return alone


@pytest.mark.parametrize("method", [name for name, method in METHODS.items() if method.can_be_reproducible])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_same_bits_as_on_one_rank(dtype, method):
    rng = np.random.default_rng(0)
    A, b = random_definite(rng, 150, dtype, 0.03), random_values(rng, 150, dtype)
    A.data *= 1 + 1e-16 * rng.standard_normal(A.nnz)
    for preconditioner in (None, "auto", "chebyshev"):
        result = same_as_alone(A, b, rng, method=method, preconditioner=preconditioner, maxiter=200)
    assert result.converged and relative_residual(A, result.x, b) <= 1e-8


def test_the_same_bits_through_restarts_a_null_space_and_the_other_options():
    rng = np.random.default_rng(1)
    A, b = whole_matrix(parcg.gallery.diffusion2d(14)), rng.standard_normal(196)
    assert same_as_alone(A, b, rng, rtol=3e-17, backward_rtol=0).reason is parcg.Reason.STAGNATED
    assert same_as_alone(A, b, rng, rtol=3e-17).reason is parcg.Reason.BACKWARD_ERROR
    for keywords in (
        {"rtol": 3e-15},
        {"error_rtol": 1e-4},
        {"partition": "rcm"},
        {"method_options": {"smoothed": True}},
    ):
        same_as_alone(A, b, rng, **keywords)
    for error in (1e-16, 1e-7):  # with entries that have no mirror image
        assert same_as_alone(A + error * random_sparse(rng, 196, 196, density=0.01), b, rng).converged
    assert same_as_alone(1e200 * A, 1e200 * b, rng).converged
    assert same_as_alone(neumann(14, 14, rng=rng), b, rng, nullspace="constant").converged
    assert same_as_alone(A, 0 * b, rng).iterations == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_same_bits_whether_or_not_a_rank_has_whole_nodes(seed):
    rng, A = np.random.default_rng(seed), whole_matrix(parcg.gallery.elasticity3d(5, contrast=3))
    assert same_as_alone(A, rng.standard_normal(375), rng).converged


def test_it_takes_no_more_reductions():
    assert collectives_per_iteration(laplacian(30, 30), reproducible=True) == 2


def test_what_depends_on_the_split_is_refused():
    A = parcg.gallery.poisson2d(5)
    assert parcg.Solver(A, reproducible=True).equation.policy.stage.options == parcg.preconditioners.Jacobi()
    for keywords in (
        {"preconditioner": "ic"},
        {"preconditioner": "amg"},
        {"method": "bicg"},
        {"partition": "metis"},
    ):
        with refused("cannot be reproducible"):
            parcg.Solver(A, reproducible=True, **keywords)
