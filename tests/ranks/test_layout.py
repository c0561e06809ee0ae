import numpy as np
import pytest
from helpers import COMM, LAST, RANK, SIZE, mine, random_split, random_values, refused, several_ranks

from parcg import Layout
from parcg.parallel import exchange
from parcg.parallel.halo import Scatter


@pytest.mark.parametrize("n", [0, 1, 3, 10])
def test_even_gives_the_first_ranks_what_is_left_over(n):
    layout = Layout.even(n)
    assert list(range(layout.start, layout.stop)) == np.array_split(np.arange(n), SIZE)[RANK].tolist()
    assert (layout.size, layout.comm) == (n, COMM)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(4))
def test_scatter_gather_dot_and_norm(seed, dtype):
    rng, root = np.random.default_rng(seed), seed % SIZE
    u, v = random_values(rng, (2, 23), dtype)
    layout = Layout(int(np.diff(random_split(rng, 23))[RANK]))
    part = layout.scatter(u if root == RANK else None, root)
    assert np.array_equal(part, mine(u, layout))
    back = layout.gather(part, root)
    assert np.array_equal(back, u) if root == RANK else back is None
    assert layout.dot(part, mine(v, layout)) == pytest.approx(np.vdot(u, v))
    assert layout.norm(part) == pytest.approx(np.linalg.norm(u))


@pytest.mark.parametrize("scale", [0.0, 1e-310, 1e-170, 1e200, 1e307])
def test_norm_neither_overflows_nor_underflows(scale):
    layout = Layout.even(2)
    assert layout.norm(mine([3 * scale, 4j * scale], layout)) == pytest.approx(5 * scale, rel=1e-12, abs=0)


def test_a_wrong_length_on_one_rank_is_an_error_on_all():
    layout = Layout(2)
    for call in (layout.norm, layout.gather, lambda v: layout.dot(v, v)):
        with refused("where 2 entries are expected"):
            call(np.ones(2 + LAST))
    with refused("root is 9"):
        layout.gather(np.ones(2), root=9)


def test_bulk_data_goes_in_pieces(monkeypatch):
    monkeypatch.setattr(exchange, "PIECE_BYTES", 20)  # not even a whole number of entries
    layout, v = Layout.even(101), np.arange(101.0)
    assert len(list(exchange.pieces(v, exchange.Shares.of([0], [101])))) == 41
    assert np.array_equal(layout.scatter(v), mine(v, layout))
    others = np.setdiff1d(np.arange(101), mine(np.arange(101), layout))
    halo = Scatter(layout, others)
    assert np.array_equal(halo.finish(halo.start(mine(v, layout))), others)


@several_ranks
def test_the_halo_plan_needs_no_array_of_global_length():
    layout = Layout(2**50)
    halo = Scatter(layout, np.array([(layout.stop + 2**40) % layout.size]))
    assert halo.shared.tolist() == [2**40]
    assert len(halo.redistribution.sent.ranks) == len(halo.redistribution.received.ranks) == 1


def test_handshakes_in_a_row_find_who_sends():
    mpi = Layout(0).mpi
    for seed in range(8):
        counts = np.random.default_rng(seed).integers(-2, 4, (SIZE, SIZE)).clip(0)
        plan = exchange.Redistribution(mpi, exchange.Shares.of(np.arange(SIZE), counts[RANK]))
        arrived = plan.exchange(np.full(counts[RANK].sum(), RANK))
        assert arrived.tolist() == np.repeat(np.arange(SIZE), counts[:, RANK]).tolist()


def test_unchecked_sums_of_each_length():
    mpi = Layout(0).mpi
    for values in (np.arange(1.0, length + 1) for length in (5, 1, 2, 3, 6)):
        expected = (values * SIZE * (SIZE + 1) / 2).tolist()
        assert (
            list(mpi.unchecked.sums(*values * (RANK + 1)))
            == list(mpi.unchecked.start(*values * (RANK + 1))())
            == expected
        )
