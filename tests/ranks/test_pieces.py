"""The pieces of a matrix, which the convergence test finds."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import COMM, CountingComm, assert_close, distribute, mine, random_split, tridiagonal, whole
from scipy.sparse.csgraph import connected_components

import parcg
from parcg.matrix import pieces


@pytest.mark.parametrize("gathered", [10_000, 0], ids=["gathered", "contracted"])
@pytest.mark.parametrize("seed", range(6))
def test_they_are_scipys_components_of_the_strong_entries(seed, gathered, monkeypatch):
    rng, n = np.random.default_rng(seed), 120
    connected = pieces.connected
    monkeypatch.setattr(pieces, "connected", lambda *arguments: connected(*arguments[:-1], gathered))
    strong, weak, one_way = (
        sp.coo_array((np.full(100, size), tuple(rng.integers(n, size=(2, 100)))), (n, n))
        for size in (1.0, 1e-9, seed % 2)
    )
    one_way = one_way - one_way.multiply((one_way.T + strong + strong.T) != 0)
    A = strong + strong.T + weak + weak.T + one_way + 9 * sp.eye_array(n)
    D = distribute(sp.diags_array(10 ** (rng.uniform(-9, 9, n) * (seed % 2))) @ A, random_split(rng, n))
    found, labels = (
        (graph := pieces.Graph(D.operator)).pieces(graph.forest()),
        connected_components(strong, directed=False)[1],
    )
    names, v = whole(found.names[found.labels]), rng.standard_normal(n)
    assert np.array_equal(names == names[:, None], labels == labels[:, None])
    assert_close(whole(found.sums(mine(v, D.rows))[found.labels]), np.bincount(labels, v)[labels])
    largest = np.array([abs(v[labels == label]).max() for label in labels])
    assert np.array_equal(whole(found.largest(mine(v, D.rows))[0][found.labels]), largest)


def test_a_long_pipe_that_is_numbered_at_random_needs_no_more_rounds():
    def reductions_beyond_the_iterations(n):
        rng, eye = np.random.default_rng(0), sp.eye_array(n)
        order, right = rng.permutation(2 * n), np.r_[1e15 * rng.random(n), rng.random(n)]
        A = sp.block_diag([eye + 0.01 * tridiagonal(n), 0.1 * eye + tridiagonal(n)], format="csr")[order][
            :, order
        ]
        comm = CountingComm(COMM.Dup())
        D = distribute(A, comm=comm)
        before = comm.calls
        result = parcg.solve(
            D, mine(A @ right[order], D.rows), preconditioner="jacobi", callback=lambda _: None
        )
        calls = comm.calls - before
        assert_close(whole(result.x)[order >= n], right[order][order >= n], 1e-5)
        comm.Free()
        return calls - 2 * result.iterations

    # Both are beyond the number of links that are gathered at once.
    assert reductions_beyond_the_iterations(80_000) <= reductions_beyond_the_iterations(20_000) + 10
