import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import (
    SIZE,
    as_operator,
    assert_close,
    distribute,
    even_split,
    irregular,
    laplacian,
    mine,
    random_definite,
    random_sparse,
    random_split,
    random_values,
    refused,
    solved,
    tridiagonal,
    whole,
)

import parcg
from parcg.kernels.factorisations import bsr_cholesky
from parcg.kernels.formats import csr, dia_solves, sell
from parcg.matrix.csr import Csr
from parcg.matrix.kind import ProblemKind
from parcg.matrix.triangles import Factor, SellTriangle
from parcg.preconditioners import IC, ILU, BlockJacobi, Jacobi


def applied(options, D, r):
    inverse, part = options.set_up(D.operator, ProblemKind.DEFINITE), mine(r, D.rows).copy()
    z = np.empty_like(part)
    inverse.for_type(r.dtype).apply(part, z)
    return whole(z), inverse


def textbook_ic(A, levels):
    """LLᴴ, by dense elimination that drops the entries above a level of fill."""
    L, level = A.copy(), np.where(A != 0, 0.0, np.inf)
    for k in range(len(A)):
        L[k + 1 :, k] *= level[k + 1 :, k] <= levels
        L[k:, k] /= np.sqrt(L[k, k].real)
        below = k + 1 + np.flatnonzero(level[k + 1 :, k] <= levels)
        square = np.ix_(below, below)
        L[square] -= np.outer(L[below, k], L[below, k].conj())
        level[square] = np.minimum(level[square], level[below, k][:, None] + level[below, k] + 1)
    return np.tril(L) @ np.tril(L).conj().T


def by_ranks(A, bounds, approximate=lambda block: block):
    A = A.toarray()
    blocks = [A[a:b, a:b] for a, b in zip(bounds, bounds[1:], strict=False) if a < b]
    return scipy.linalg.block_diag(*map(approximate, blocks))


def dominant(A):
    return sp.csr_array(A + sp.diags_array(0.1 + np.ravel(abs(A).sum(axis=1))))


@pytest.mark.parametrize("levels", [0, 1, 2, 100])
@pytest.mark.parametrize("dtype", [float, complex])
def test_ic_is_the_textbook_factorisation_of_each_block(dtype, levels):
    rng = np.random.default_rng(levels)
    A, bounds = dominant(random_definite(rng, 70, dtype, 0.03)), random_split(rng, 70)
    r = random_values(rng, 70, complex)
    z, inverse = applied(IC(levels), distribute(A, bounds), r)
    assert inverse.shift == 0
    assert_close(z, np.linalg.solve(by_ranks(A, bounds, lambda B: textbook_ic(B, levels)), r), 1e-6)


@pytest.mark.parametrize(
    ("pattern", "kernels"),
    [
        (laplacian(11, 7, 9), dia_solves),
        (tridiagonal(99), dia_solves),
        (random_sparse(np.random.default_rng(0), 960, 960, density=0.02), sell),
        (laplacian(3, 67), csr),
    ],
)
def test_ic_in_each_format(pattern, kernels):
    rng = np.random.default_rng(5)
    upper = sp.triu(pattern, 1).tocsr()
    upper.data = rng.standard_normal(upper.nnz)
    A, bounds = dominant(upper + upper.T), even_split(pattern.shape[0], 3)
    r = rng.standard_normal(A.shape[0])
    z, inverse = applied(IC(), distribute(A, bounds), r)
    assert inverse.factor.forward.func is kernels.forward
    assert_close(z, np.linalg.solve(by_ranks(A, bounds, lambda B: textbook_ic(B, 0)), r), 1e-6)


@pytest.mark.parametrize(
    "pattern", [irregular(30_000), laplacian(30, 31, 32), sp.kron(laplacian(70, 70), np.ones((3, 3)))]
)
def test_fused_steps_on_large_blocks_are_those_of_plain_products(pattern):
    """A Matrix takes the sweeps that sum p·Ap behind them, and SciPy's product in an Operator does not."""
    rng = np.random.default_rng(7)
    upper = sp.triu(pattern, 1).tocsr()
    upper.data = rng.standard_normal(upper.nnz)
    A, b = dominant(upper + upper.T), rng.standard_normal(pattern.shape[0])
    D = distribute(A)
    plain = parcg.Operator(lambda x: mine(A @ whole(x), D.rows), D.rows, diagonal=D.diagonal())
    fused, expected = (parcg.solve(each, mine(b, D.rows), preconditioner="jacobi") for each in (D, plain))
    assert_close(fused.history[:10], expected.history[:10], 1e-12)
    assert parcg.solve(D, mine(b, D.rows), preconditioner="ic").iterations < fused.iterations


@pytest.mark.parametrize("hub", [0, 60, 129])
@pytest.mark.parametrize("unknowns", [1, 3])
def test_a_hub_anywhere_in_the_order_gets_the_textbook_factorisations(unknowns, hub):
    rng, graph = np.random.default_rng(hub), tridiagonal(130).toarray()
    graph[hub], graph[:, hub] = 1, 1
    upper = sp.triu(sp.kron(graph, np.ones((unknowns, unknowns))), 1).tocsr()
    upper.data = rng.standard_normal(upper.nnz) * (upper.data != 0)
    upper.eliminate_zeros()
    A, bounds = dominant(upper + upper.T), [0] * SIZE + [130 * unknowns]
    r = rng.standard_normal(A.shape[0])
    expected = np.linalg.solve(textbook_ic(A.toarray(), 0), r)
    for options in (IC(), ILU()):  # of a symmetric matrix, ILU(0) is IC(0)
        assert_close(applied(options, distribute(A, bounds), r)[0], expected, 1e-6)


def test_bundled_solves_over_several_chunks():
    rng = np.random.default_rng(8)
    L, r = sp.csr_array(irregular(7000).T), rng.standard_normal(7000)
    L.data = rng.uniform(-0.1, 0.1, L.nnz).astype(np.float32)
    triangle, scale, z = (
        Factor(sell, SellTriangle.attempt(Csr.of(L), True).arrays),
        rng.uniform(1, 2, 7000),
        np.zeros(7000),
    )
    C = sp.csr_array(L + sp.eye_array(7000))
    sums = triangle.forward(scale, r, 0.0, z)
    half = z.copy()
    triangle.backward(scale, z)
    assert_close(C @ half, scale * r)
    assert_close(C.T @ (z / scale), half)
    assert sums == pytest.approx((r @ r, half @ half))


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("density", [1.0, 0.85])
def test_ic_by_nodes_is_the_same_factorisation(density, sign, levels):
    rng = np.random.default_rng(6)
    mesh = laplacian(8, 9) + sp.eye_array(72, k=7)  # triangles, so that blocks update one another
    upper = sp.triu(sp.kron(mesh, np.ones((3, 3))), 1).tocsr()
    upper.data = rng.standard_normal(upper.nnz) * (rng.random(upper.nnz) < density)
    A, bounds = dominant(upper + upper.T), even_split(216, 3)
    r = rng.standard_normal(216)
    z, inverse = applied(IC(levels), distribute(sign * A, bounds), r)
    assert inverse.factor.forward.func is bsr_cholesky.forward
    assert_close(z, np.linalg.solve(by_ranks(A, bounds, lambda B: textbook_ic(B, levels)), r), 1e-6)


@pytest.mark.parametrize("size", [1, 3, 7, 40, None])
@pytest.mark.parametrize("dtype", [float, complex])
def test_block_jacobi_solves_its_blocks_exactly(dtype, size):
    rng = np.random.default_rng(size or 0)
    A, bounds, r = random_definite(rng, 100, dtype), random_split(rng, 100), random_values(rng, 100, complex)

    def keep_blocks(B):
        block = np.arange(len(B)) // (size or len(B))
        return B * (block[:, None] == block)

    z, _ = applied(BlockJacobi(size), distribute(A, bounds), r)
    assert_close(z, np.linalg.solve(by_ranks(A, bounds, keep_blocks), r), 1e-10)


def test_a_function_does_what_the_built_in_jacobi_does_even_in_place():
    rng = np.random.default_rng(6)
    D = distribute(random_definite(rng, 80))
    b, diagonal = mine(rng.standard_normal(80), D.rows), D.diagonal()
    built_in = parcg.solve(D, b, preconditioner=Jacobi())
    function = parcg.solve(D, b, preconditioner=lambda r: np.divide(r, diagonal, out=r))
    assert_close(function.history[:15], built_in.history[:15], 1e-10)
    assert function.preconditioner == "function"


def test_auto_suits_the_operator_and_is_named():
    D = distribute(tridiagonal(9))
    b = mine(np.ones(9), D.rows)
    cases = {"ic": D, "jacobi": as_operator(D, diagonal=D.diagonal()), "none": as_operator(D)}
    assert [parcg.solve(A, b).preconditioner for A in cases.values()] == list(cases)


def test_what_cannot_be_built_is_refused():
    operator = as_operator(distribute(tridiagonal(9)))
    with refused("needs the entries of a Matrix"):
        parcg.Solver(operator, preconditioner="ic")
    with refused("needs Operator"):
        parcg.Solver(operator, preconditioner="jacobi")
    with refused("'icc' is unknown"):
        solved(tridiagonal(9), np.ones(9), preconditioner="icc")
    with refused("levels must be a whole number"):
        IC(levels=-1)
