"""Products of distributed matrices, PᴴAP and submatrices, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    RANK,
    assert_close,
    mine,
    random_sparse,
    random_split,
    random_values,
    whole,
)
from mpi4py import MPI

import parcg
from parcg.matrix.algebra.bsr import from_matrix, from_rectangular, to_matrix
from parcg.matrix.algebra.galerkin import GalerkinPlan
from parcg.matrix.algebra.products import matrix_product
from parcg.matrix.algebra.submatrices import Submatrices, Subset, without_columns
from parcg.matrix.par_matrix import ParMatrix
from parcg.parallel.halo import Scatter


def random_layout(rng, nodes, block=1):
    bounds = random_split(rng, nodes)
    return parcg.Layout(block * (bounds[RANK + 1] - bounds[RANK]))


def spread(A, rows, columns):
    return ParMatrix(sp.csr_array(A)[rows.start : rows.stop], rows, columns)


def assert_is(A, expected):
    """Both its entries and its product."""
    assert_close(sp.vstack(MPI.COMM_WORLD.allgather(A.local_matrix())), expected)
    x = np.cos(np.arange(expected.shape[1])).astype(A.dtype)
    y = np.empty(A.rows.count, A.dtype)
    A.multiply(mine(x, A.columns).copy(), y, exactly=True)
    assert_close(whole(y), expected @ x)


@pytest.mark.parametrize("types", [(float, float), (float, complex), (complex, float)])
@pytest.mark.parametrize("sizes", [(23, 17, 31), (20, 20, 20), (60, 2, 60), (1, 9, 1)])
def test_the_product_of_two_matrices(sizes, types):
    rng = np.random.default_rng(sum(sizes))
    rows, middle, columns = (random_layout(rng, size) for size in sizes)
    A = random_sparse(rng, *sizes[:2], types[0], 0.5)
    B = random_sparse(rng, *sizes[1:], types[1], 0.5)
    weights = rng.random(sizes[1]) * (np.arange(sizes[1]) % 3 != 1)
    for left in (A, sp.csr_array(A.shape)):
        product = matrix_product(
            spread(left, rows, middle), mine(weights, middle), spread(B, middle, columns)
        )
        assert_is(ParMatrix(product, rows, columns), left @ sp.diags_array(weights) @ B)
        assert product.data.all()


@pytest.mark.parametrize("is_hermitian", [True, False])
@pytest.mark.parametrize(
    ("m", "k", "dtype"), [(1, 1, float), (1, 1, complex), (3, 6, float), (2, 3, complex)]
)
def test_the_galerkin_product_at_once_and_in_two_phases(m, k, dtype, is_hermitian):
    rng = np.random.default_rng(m)
    rows, columns = random_layout(rng, 30, m), random_layout(rng, 8, k)
    pattern = random_sparse(rng, 30, 30, density=0.08)
    pattern = sp.csr_array(sp.kron((pattern + pattern.T + sp.eye_array(30)) != 0, np.ones((m, m))))
    P = random_sparse(rng, 30 * m, 8 * k, dtype, 0.2 / (m * k))

    def with_new_values():
        A = pattern.astype(dtype)
        A.data = random_values(rng, A.nnz, dtype)
        A = A + A.conj().T if is_hermitian else A
        return A, from_matrix(spread(A, rows, rows), rows.scaled(1, m), m)

    A, blocks = with_new_values()
    prolongator = from_rectangular(spread(P, rows, columns), m, k, np.dtype(dtype))
    halo = Scatter(blocks.columns, blocks.ghosts)
    plan = GalerkinPlan(prolongator, halo, Scatter(prolongator.columns, prolongator.ghosts), A.nnz)
    unordered = from_rectangular(spread(A, rows, rows), m, m, np.dtype(dtype))
    for given, takes_half in (blocks, False), (blocks, is_hermitian), (unordered, is_hermitian):
        assert_is(to_matrix(plan.product(given, takes_half), columns), P.conj().T @ A @ P)

    plan.symbolic(blocks, is_hermitian)
    for _ in range(2):
        A, blocks = with_new_values()
        assert_is(to_matrix(plan.numeric(blocks), columns), P.conj().T @ A @ P)
    D = random_values(rng, (30, m, m), dtype)
    own = mine(D, blocks.columns)
    scaling = np.ascontiguousarray(own.conj().transpose(0, 2, 1)), halo.extended(own)
    DP = sp.block_diag(list(D), format="csr") @ P
    assert_is(to_matrix(plan.numeric(blocks, scaling), columns), DP.conj().T @ A @ DP)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(2))
def test_the_four_blocks_of_a_matrix_with_two_fields(seed, dtype):
    rng = np.random.default_rng(seed)
    B, layout = random_sparse(rng, 40, 40, dtype), random_layout(rng, 40)
    A = sp.csr_array(B + B.conj().T)
    first = rng.random(40) < 0.6 if seed else np.arange(40) < 9
    first[np.flatnonzero(first)[: first.sum() % 3]] = False
    blocks, factors = Submatrices(spread(A, layout, layout)), rng.random(40)
    fields = (first, Subset(mine(first, layout), layout, 3)), (~first, Subset(mine(~first, layout), layout))
    assert fields[0][1].layout.count % 3 == 0
    for in_rows, rows in fields:
        assert_close(whole(rows.take(mine(factors, layout))), factors[in_rows])
        rows.put(mine(factors[in_rows], rows.layout), back := np.zeros(layout.count))
        assert_close(whole(back), factors * in_rows)
        for in_columns, columns in fields:
            block = ParMatrix(blocks.rows(rows, columns, mine(factors, layout)), rows.layout, columns.layout)
            assert_is(block, sp.csr_array(sp.diags_array(factors) @ A)[in_rows][:, in_columns])


def test_a_matrix_without_some_of_its_columns():
    rng = np.random.default_rng(0)
    A, layout = random_sparse(rng, 30, 30) + sp.eye_array(30), random_layout(rng, 30)
    columns = rng.random(30) < 0.3
    expected = np.where(columns & ~np.eye(30, dtype=bool), 0.0, A.toarray())
    assert_is(without_columns(spread(A, layout, layout), mine(columns, layout)), expected)
