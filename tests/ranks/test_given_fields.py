import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    COMM,
    LAST,
    RANK,
    SIZE,
    CountingComm,
    distribute,
    mine,
    random_split,
    refused,
    saved,
    several_ranks,
    tridiagonal,
    whole,
)

import parcg
from parcg.cli.arguments import parser
from parcg.cli.problem import load_problem, solver_keywords
from parcg.cli.wording import for_the_command
from parcg.matrix.fields import given_fields
from parcg.matrix.ordered import reproducible


@pytest.mark.parametrize("count", [1, 3, 64])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, lambda v: v + 0.0, lambda v: v[:, None] + 0j])
def test_fields_are_numbered_without_gaps(count, form):
    rng = np.random.default_rng(count)
    expected = np.concatenate([np.arange(count), rng.integers(0, count, 10)])
    numbers = np.sort(rng.choice(2**40, count, replace=False))[expected]
    A = distribute(tridiagonal(len(numbers)), random_split(rng, len(numbers)))
    if A.rows.count:
        A.fields = form(mine(numbers, A.rows))
    found = given_fields(A.operator)
    assert found.dtype == np.intp and found.flags.c_contiguous
    assert np.array_equal(whole(found), expected)


def test_no_fields_cost_one_reduction():
    comm = CountingComm(COMM.Dup())
    A = distribute(tridiagonal(8), comm=comm)
    before = comm.calls
    assert A.fields is None and given_fields(A.operator) is None
    assert comm.calls == before + 1
    comm.Free()


def test_fields_stay_with_every_form_of_the_matrix():
    A = distribute(sp.block_diag([tridiagonal(7), sp.csr_array((1, 1))]))
    numbers = mine(np.arange(8) % 2, A.rows)
    A.fields = numbers
    A.update(2 * A.to_local())
    filled = A.operator.with_empty_rows_filled()
    assert A.fields is numbers and filled is not A.operator
    for operator in (A.operator, filled, reproducible(A.operator), A.H.operator):
        assert np.array_equal(given_fields(operator), numbers)
    A.fields = None
    assert given_fields(A.operator) is None


@pytest.mark.parametrize("bad", [-1, 0.5, np.nan, np.inf, 1j, 2**53])
def test_a_bad_field_number_is_named(bad):
    A = distribute(tridiagonal(8))
    A.fields = mine([0, 1, 0, 1, 0, 1, 0, bad], A.rows)
    with refused(r"fields\[7\] is .*whole number"):
        given_fields(A.operator)


def test_unfit_fields_are_refused():
    A = distribute(tridiagonal(65))
    for fields, message in [
        (np.zeros(A.rows.count + LAST, int), "fields has shape"),
        (["velocity"] * A.rows.count, "fields must hold numbers"),
        (mine(np.arange(65), A.rows), "more than 64 different"),
    ]:
        A.fields = fields
        with refused(message):
            given_fields(A.operator)
    tall = distribute(np.ones((8, 3)))
    tall.fields = np.zeros(tall.rows.count, int)
    with refused("square matrix"):
        given_fields(tall.operator)


@several_ranks
def test_every_rank_with_rows_must_set_fields():
    A = distribute(tridiagonal(2 * SIZE))
    A.fields = None if RANK == 1 else [0, 1]
    with refused("some ranks only"):
        given_fields(A.operator)


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_the_command_reads_fields_in_the_grids_own_numbering(command, tmp_path):
    folder = COMM.bcast(tmp_path)
    numbers = np.arange(48) // 16
    path = saved(folder / "fields.txt", "\n".join(map(str, numbers)))
    words = [command, "poisson2d:12x4", "--partition", "boxes", "--fields", str(path)]
    A = load_problem(parser().parse_args(words)).A
    assert np.array_equal(whole(given_fields(A.operator)), numbers)
    assert (A.to_local() != parcg.gallery.poisson2d((12, 4)).to_local()).nnz == 0
    saved(path, "0.5\n" * 48)
    with refused(r"fields\[0\] is 0.5"):
        load_problem(parser().parse_args(words))


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_the_command_passes_backward_rtol_on(command):
    words = [command, "poisson2d:4"]
    assert solver_keywords(parser().parse_args(words)).get("backward_rtol") is None
    given = parser().parse_args([*words, "--backward-rtol", "1e-14"])
    assert solver_keywords(given)["backward_rtol"] == 1e-14
    assert for_the_command("give backward_rtol=1e-14", wrap=False) == "give --backward-rtol 1e-14"
