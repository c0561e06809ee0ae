"""Triplets on the caller's own partition, new values for them, sums of matrices, and halos of columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    LAST,
    RANK,
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    random_sparse,
    random_split,
    refused,
    whole,
    whole_matrix,
)
from systems import rows_of

import parcg


def triplets(shape, seed):
    """All ranks' together, and this rank's. They repeat, and the first rank of several has none."""
    rng = np.random.default_rng(seed)
    i, j = (rng.integers(size, size=300) for size in shape)
    return i, j, rng.integers(min(1, SIZE - 1), SIZE, size=300) == RANK


@pytest.mark.parametrize("shape", [(12, 12), (15, 7)])
@pytest.mark.parametrize("seed", range(3))
def test_new_values_for_triplets(shape, seed):
    i, j, is_mine = triplets(shape, seed)
    rng = np.random.default_rng(seed)
    layout = parcg.Layout(np.diff(random_split(rng, shape[0]))[RANK])
    A = parcg.Matrix.from_triplets(i[is_mine], j[is_mine], np.zeros(is_mine.sum()), shape, layout=layout)
    assert A.rows == layout
    for values in (rng.standard_normal(300), rng.standard_normal(300) * 1j, np.arange(300), rng.random(300)):
        A.update(values[is_mine])
        right, x = sp.coo_array((values, (i, j)), shape).toarray(), rng.standard_normal(shape[1])
        assert_close(whole_matrix(A).toarray(), right)
        assert_close(whole(A @ mine(x, A.columns)), right @ x)
    A.update(2 * A.to_local())
    assert_close(whole_matrix(A).toarray(), 2 * right)


def test_symmetry_comes_and_goes_with_the_values():
    K, skew = (
        laplacian(24, 24).tocoo(),
        np.sign(laplacian(24, 24).tocoo().row - laplacian(24, 24).tocoo().col),
    )
    own, b = slice(RANK, None, SIZE), np.ones(576)
    A = parcg.Matrix.from_triplets(K.row[own], K.col[own], K.data[own], K.shape)
    for wind, method in ((0.2, "gmres"), (0.3, "gmres"), (0.4, "gmres"), (0.0, "cg"), (0.1, "gmres")):
        values = K.data + wind * skew
        A.update(values[own])
        result = parcg.solve(A, mine(b, A.rows))
        assert result.method == method
        assert_close(
            whole(result.x), np.linalg.solve(sp.coo_array((values, (K.row, K.col))).toarray(), b), 1e-6
        )


def test_bad_values_and_layouts_are_refused_and_nothing_is_lost():
    A = parcg.Matrix.from_triplets([0, 3], [0, 3], [1.0, 2.0], (4, 4))
    with refused("there were 2 triplets"):
        A.update([1.0] * (3 if LAST else 2))
    with refused(r"A\[3, 3\] is nan"):
        A.update([1.0, np.nan if LAST else 1.0])
    assert whole(A.diagonal()).tolist() == [SIZE, 0, 0, 2 * SIZE]
    with refused("two dimensions"):
        distribute(laplacian(4)).update(np.ones(10))
    for layout, match in ((parcg.Layout(5), "layout has"), (4, "must be a parcg.Layout")):
        with refused(match):
            parcg.Matrix.from_triplets([0], [0], [1.0], (4, 4), layout=layout)
    with refused("whole number of blocks"):
        parcg.Matrix.from_triplets([0], [0], [1.0], (3 * SIZE,) * 2, layout=parcg.Layout(3), block_size=2)


def test_the_layout_gives_the_communicator():
    half = COMM.Split(RANK % 2)
    A = parcg.Matrix.from_triplets([0], [0], [1.0], (half.size,) * 2, layout=parcg.Layout(1, comm=half))
    assert A.rows.norm(A.diagonal()) == half.size


@pytest.mark.parametrize("shape", [(12, 12), (15, 7)])
def test_sums_and_multiples(shape):
    rng = np.random.default_rng(0)
    M, K = random_sparse(rng, *shape), random_sparse(rng, *shape, complex)
    A, B = distribute(M), distribute(K)
    for made, right in ((A + np.float64(0.5) * B, M + 0.5 * K), (A * 2j - B, 2j * M - K), (-A / 4, -M / 4)):
        assert_close(whole_matrix(made).toarray(), right.toarray())
    zero = A - A
    zero.update(rows_of(sp.csr_array(M), A))  # its pattern is kept
    assert_close(whole_matrix(zero).toarray(), M.toarray())


def test_a_sum_keeps_what_multigrid_needs():
    K = parcg.gallery.elasticity3d(4)
    total = K + 2 * K
    assert total.block_size == 3 and total.near_nullspace is K.near_nullspace
    with refused("one shape"):
        K + distribute(laplacian(4))
    with pytest.raises(TypeError):
        K * K


def test_halos_of_columns():
    rng = np.random.default_rng(0)
    layout, table = parcg.Layout(np.diff(random_split(rng, 10))[RANK]), rng.standard_normal((10, 3))
    numbers, values = rng.integers(10, size=(SIZE, 4, 2)), rng.standard_normal((SIZE, 4, 2, 3)) * 1j
    halo, sums = parcg.Halo(layout, numbers[RANK]), np.zeros((10, 3), complex)
    np.add.at(sums, numbers, values)
    assert np.array_equal(halo.fetch(mine(table, layout)), table[numbers[RANK]])
    assert_close(whole(halo.accumulate(values[RANK])), sums)
    with refused("values has the shape"):
        halo.accumulate(np.ones((4, 3)))
