import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    LAST,
    RANK,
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
    several_ranks,
    tridiagonal,
    whole,
    whole_matrix,
)

from parcg import Matrix, Operator
from parcg.matrix.blocks import SymmetricBlock
from parcg.matrix.triangles import BsrTriangle, CsrTriangle, DiaTriangle, SellTriangle


def check(D, A, rng):
    """D holds exactly A, and multiplies as it does."""
    A, stored = sp.csr_array(A), whole_matrix(D)
    A.sort_indices()
    assert (D.shape, D.nnz, D.dtype) == (A.shape, A.nnz, A.dtype)
    for part in ("indptr", "indices", "data"):
        assert np.array_equal(getattr(stored, part), getattr(A, part))
    for dtype in (float, complex):
        x, y = random_values(rng, A.shape[1], dtype), random_values(rng, A.shape[0], dtype)
        assert_close(whole(D @ mine(x, D.columns)), A @ x)
        assert_close(whole(D.H @ mine(y, D.rows)), A.conj().T @ y)
    if A.shape[0] == A.shape[1]:
        assert np.array_equal(whole(D.diagonal()), A.diagonal())


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (30, 30), (41, 17), (9, 50)])
def test_each_constructor(shape, dtype):
    rng = np.random.default_rng(shape)
    A = random_sparse(rng, *shape, dtype, density=0.3)
    for _ in range(3):
        check(distribute(A, random_split(rng, shape[0])), A, rng)
    check(Matrix.from_global(A if LAST else None, root=SIZE - 1), A, rng)
    check(Matrix.from_global(A.toarray()), A, rng)
    entries = A.tocoo()
    i, j, halves = np.tile(entries.row, 2), np.tile(entries.col, 2), np.tile(entries.data / 2, 2)
    given = rng.integers(0, SIZE, len(i)) == RANK
    check(Matrix.from_triplets(i[given], j[given], halves[given], shape), A, rng)


def with_random_values(rng, pattern):
    upper = sp.triu(pattern, 1).tocsr()
    upper.data = rng.standard_normal(upper.nnz)
    return sp.csr_array(upper + upper.T + sp.diags_array(rng.uniform(20, 30, pattern.shape[0])))


def random_tree(n):
    """Each column has one entry above the diagonal, at a random distance."""
    j = np.arange(9, n)
    return sp.coo_array(
        (np.ones(n - 9), (j - np.random.default_rng(0).integers(1, 10, n - 9), j)), shape=(n, n)
    )


@pytest.mark.parametrize(
    ("pattern", "triangle"),
    [
        (laplacian(17, 13, 9), DiaTriangle),
        (tridiagonal(601), DiaTriangle),
        (sp.kron(laplacian(8, 9), np.ones((3, 3))), BsrTriangle),
        (random_sparse(np.random.default_rng(0), 480, 480, density=0.04), SellTriangle),
        (random_tree(2000), CsrTriangle),
    ],
)
def test_a_symmetric_block_is_stored_by_half_in_the_format_that_suits_it(pattern, triangle):
    rng = np.random.default_rng(1)
    A = with_random_values(rng, sp.csr_array(pattern))
    D = distribute(A, even_split(A.shape[0], 3)[:-1] + [A.shape[0]])
    assert isinstance(D.operator.diagonal_block.triangle, triangle)
    check(D, A, rng)


def test_irregular_rows_over_several_chunks_and_one_full_row():
    rng = np.random.default_rng(4)
    A = with_random_values(rng, irregular(9000 * SIZE))
    D = distribute(A)
    assert isinstance(D.operator.diagonal_block.triangle, SellTriangle)
    check(D, A, rng)


@pytest.mark.parametrize("seed", range(25))
def test_bands_of_any_offsets_and_sizes(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 300))
    offsets = np.unique(rng.integers(1, [4, 9, n, n]).clip(1, n - 1))
    A = with_random_values(rng, sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n)))
    check(distribute(A, random_split(rng, n)), A, rng)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("error", [1e-16, 1e-7])
def test_a_nearly_symmetric_matrix_is_kept_as_given(error, dtype):
    rng = np.random.default_rng(2)
    A = random_definite(rng, 60, dtype)
    A.data *= 1 + error * random_values(rng, A.nnz, dtype)
    A = sp.csr_array(A + error * random_sparse(rng, 60, 60, density=0.05))  # entries with no mirror image
    D = distribute(A)
    assert isinstance(D.operator.diagonal_block, SymmetricBlock) and D.operator.asymmetry is None
    check(D, A, rng)


def test_stored_zeros_and_a_missing_diagonal_are_kept_apart():
    i, j = [0, 0, 1, 2, 3, 3, 5], [0, 1, 0, 4, 1, 3, 5]
    A = sp.csr_array(([1.0, 2.0, 2.0, 0.0, -0.0, 0.0, 7.0], (i, j)), shape=(6, 6))
    check(distribute(A), A, np.random.default_rng(0))


@pytest.mark.parametrize("place", [(0, 1), (1, 0), (0, 11), (11, 0), (5, 6), (9, 2)])
def test_one_unsymmetric_pair_is_found_wherever_it_is(place):
    A = tridiagonal(12).tolil()
    A[place] = 0.5
    pair = distribute(A).operator.asymmetry
    assert {pair.i, pair.j} == set(place)
    assert (pair.value, pair.mirror) == (A[pair.i, pair.j], A[pair.j, pair.i])


def test_complex_symmetric_is_not_hermitian():
    assert distribute([[2, 1j], [1j, 2]]).operator.asymmetry is not None
    assert "is not real" in str(distribute([[2 + 1j, 0], [0, 2]]).operator.asymmetry)


def test_update_takes_new_values_in_the_old_pattern():
    rng = np.random.default_rng(3)
    A = laplacian(6, 5)
    D = distribute(A)
    halo, adjoint, rows = D.operator.halo, D.H, slice(D.rows.start, D.rows.stop)
    unsymmetric = A.copy()
    unsymmetric.data = rng.standard_normal(A.nnz)
    for new in (3 * A, unsymmetric, 1j * A, A):
        D.update(new[rows])
        check(D, new, rng)
    D.update(sp.eye_array(30, format="csr")[rows])
    assert_close(whole(adjoint @ np.ones(D.rows.stop - D.rows.start)), np.ones(30))
    D.update(A[rows])
    assert D.operator.halo is halo
    with refused(r"A\[0, 29\] is not in the matrix's pattern"):
        D.update((A + sp.eye_array(30, k=29))[rows])
    check(D, A, rng)


def test_global_numbers_above_32_bits():
    width = 2**40
    columns = [5, 2**31 + RANK, width - 1 - RANK]
    D = Matrix.from_triplets([RANK] * 3, columns, [1.0, 2.0, 3.0], (SIZE, width))
    assert D.shape == (SIZE, width)
    assert (D.to_local().indices.tolist(), D.to_local().data.tolist()) == (columns, [1, 2, 3])


def test_an_operator_multiplies_as_its_matrix_does():
    rng = np.random.default_rng(4)
    A = random_sparse(rng, 20, 12)
    operator = as_operator(distribute(A))
    x, y = random_values(rng, 12, complex), random_values(rng, 20)
    assert_close(whole(operator @ mine(x, operator.columns)), A @ x)
    assert_close(whole(operator.H @ mine(y, operator.rows)), A.T @ y)
    with refused("no adjoint"):
        _ = Operator(np.negative, 2).H
    with refused("the result of the operator has shape"):
        Operator(lambda v: v[: 2 - LAST], 2) @ np.ones(2)
    with refused("returned complex values"):
        Operator(lambda v: 1j * v, 2) @ np.ones(2)


def test_bad_input_on_one_rank_is_the_same_error_on_all():
    rows = tridiagonal(4 * SIZE)[4 * RANK : 4 * RANK + 4]
    with refused("two dimensions"):
        Matrix.from_local(np.ones(3) if LAST else rows)
    with refused("must hold numbers"):
        Matrix.from_local("A.mtx" if LAST else rows)
    with refused("whole number of blocks of 3"):
        Matrix.from_local(rows, block_size=3)
    with refused(r"j\[0\] is 7, outside 0 … 6"):
        Matrix.from_triplets([0], [7 * LAST], [1.0], (7, 7))
    with refused("different lengths"):
        Matrix.from_triplets([0], [0], [1.0] * (1 + LAST), (7, 7))
    broken = rows.copy()
    broken.indices[-1] += 1000 * LAST
    with refused("a column number outside"):
        Matrix.from_local(broken)


@several_ranks
def test_ranks_that_disagree():
    with refused("disagree on the number of columns"):
        Matrix.from_local(np.ones((2, 4 + LAST)))
    with refused("disagree on shape"):
        Matrix.from_triplets([], [], [], (4, 4 + LAST))
    assert Matrix.from_local(np.ones((1, SIZE), complex if LAST else int)).dtype == complex
