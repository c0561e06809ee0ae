"""The direct solve on rank 0, by SuperLU and CHOLMOD."""

import ctypes
import sys

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from direct_cases import (
    CASES,
    assert_inverts,
    assert_shifts_a_singular_matrix,
    assert_updates,
    constrained,
    convection,
    set_up,
    stokes,
)
from helpers import SIZE, assert_close, distribute, laplacian, mine, neumann, refused, whole
from mpi4py import MPI

import parcg
from parcg.preconditioners import Direct, direct, factorisations
from parcg.preconditioners.cholmod import cholmod_module
from parcg.solver import spelling

IS_FIRST = MPI.COMM_WORLD.rank == 0
needs_cholmod = pytest.mark.skipif(cholmod_module() is None, reason="needs scikit-sparse")


@pytest.fixture(autouse=True)
def without_petsc(monkeypatch):
    monkeypatch.delitem(sys.modules, "petsc4py.PETSc", raising=False)


@pytest.fixture
def calls(monkeypatch):
    """The ordering and the entries of each of SuperLU's factorisations."""
    splu, seen = spla.splu, []

    def counted(matrix, ordering, *arguments, **keywords):
        factors = splu(matrix, ordering, *arguments, **keywords)
        seen.append((ordering, factors.L.nnz + factors.U.nnz))
        return factors

    monkeypatch.setattr(spla, "splu", counted)
    return seen


@pytest.mark.parametrize("name", CASES)
def test_superlu_is_stable_and_keeps_to_its_prediction(name, calls):
    A = sp.csr_array(CASES[name]())
    D, M = set_up(A, "superlu")
    assert M.notes[0] == "factorised by SuperLU on rank 0" and not M.is_of_singular
    assert ["the other ranks wait" in note for note in M.notes[1:]] == [True] * (SIZE > 1)
    assert_inverts(M, A, D.rows)
    predicted = 2 * direct.GatheredLU(D.operator, 1.0, "superlu").work[0]
    if IS_FIRST:
        [(_, entries)] = calls
        assert entries <= predicted
        assert entries <= 1.5 * spla.splu(A.tocsc(), "COLAMD").nnz


def test_unstable_diagonal_pivots_give_way_to_row_swaps_within_the_memory(calls, monkeypatch):
    monkeypatch.setattr(factorisations, "_SMALL_DIAGONAL", 0.0)
    A = stokes(20, 1e-18)
    D, M = set_up(A, "superlu")
    assert_inverts(M, A, D.rows)
    assert not IS_FIRST or [ordering for ordering, _ in calls] == ["MMD_AT_PLUS_A", "COLAMD"]
    monkeypatch.setattr(direct, "MOST_ENTRIES", direct.GatheredLU(D.operator, 1.0).work[0] + 1)
    with refused("rank 0 has room for"):
        set_up(A, "superlu")


def test_pivots_that_cancel_do_not_add_fill(calls):
    A = sp.csr_array(laplacian(60, 60) - 2 * sp.eye_array(3600))
    D, M = set_up(A, "superlu")
    assert_inverts(M, A, D.rows)
    predicted = 2 * direct.GatheredLU(D.operator, 1.0).work[0]
    assert not IS_FIRST or calls[0][1] <= 1.3 * predicted


def test_a_dense_row_is_eliminated_last(calls):
    border = np.full((1600, 1), 1e-3)
    A = sp.block_array([[[[5.0]], border.T], [border, laplacian(40, 40)]], format="csr")
    D, M = set_up(A, "superlu")
    assert_inverts(M, A, D.rows)
    assert not IS_FIRST or calls[0][1] < 40 * 1600


ROWS = np.random.default_rng(0).random((3, 2700))
MEAN = constrained(neumann(50, 54), np.ones(2700))
ROW_SWAPS = {
    "mean": MEAN,
    "mean, in small units": constrained(1e-12 * neumann(50, 54), np.ones(2700)),
    "mean, complex": constrained((1 + 2j) * neumann(50, 54), np.ones(2700)),
    "mean, shuffled": MEAN[np.random.default_rng(0).permutation(2701)],
    "three bodies": constrained(sp.block_diag([neumann(30, 30)] * 3), ROWS),
    "stokes": constrained(stokes(30, 0.0), np.arange(2760) >= 1860),
    "shuffled": laplacian(50, 54)[np.random.default_rng(0).permutation(2700)],
}


@pytest.mark.parametrize("name", ROW_SWAPS)
def test_dense_or_shuffled_rows_do_not_get_small_factors_refused(name, calls, monkeypatch):
    monkeypatch.setattr(direct, "MOST_ENTRIES", 400_000)  # a dense factor has 3.6 million
    A = ROW_SWAPS[name]
    D, M = set_up(A, "superlu")
    assert_inverts(M, A, D.rows)
    predicted = 2 * M.work[0]
    assert not IS_FIRST or [entries <= predicted for _, entries in calls] == [True]
    b = np.linspace(1, 2, A.shape[0]).astype(A.dtype)
    z = np.empty(D.rows.count, A.dtype)
    M.apply(mine(b, D.rows), z)
    assert_close(whole(z), spla.spsolve(A.tocsc(), b), 1e-9)


def test_dense_rows_become_early_pivots_if_the_others_are_unstable(calls):
    A = constrained(neumann(20, 20), np.ones((2, 400)))  # the constraint is given twice
    assert_shifts_a_singular_matrix(A, "superlu")
    assert not IS_FIRST or len(calls) > 1


def network(n):
    """The Laplacian of a random graph, which has no small separators."""
    edges = sp.csr_array((np.ones(4 * n), tuple(np.random.default_rng(0).integers(0, n, (2, 4 * n)))), (n, n))
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1) + 1e-3) - edges - edges.T)


def test_a_network_is_refused_without_exact_minimum_degree_and_a_mesh_keeps_it(monkeypatch):
    spilu, orderings = spla.spilu, []

    def recorded(*arguments, **keywords):
        orderings.append(arguments[4])
        return spilu(*arguments, **keywords)

    monkeypatch.setattr(spla, "spilu", recorded)
    monkeypatch.setattr(direct, "MOST_ENTRIES", 10**6)
    with refused("rank 0 has room for"):
        set_up(network(10_000), "superlu")
    set_up(laplacian(16, 16, 16), "superlu")
    assert not IS_FIRST or orderings == ["COLAMD", "MMD_AT_PLUS_A"]


def test_the_ordering_for_networks_is_as_good_as_exact_minimum_degree(calls, monkeypatch):
    A = network(1000)
    set_up(A, "superlu")
    monkeypatch.setattr("parcg.preconditioners.ordering._WIDE_BAND", 0)
    monkeypatch.setattr(direct, "MOST_ENTRIES", 200_000)  # so that the fill has to be predicted
    D, M = set_up(A, "superlu")
    assert_inverts(M, A, D.rows)
    predicted = 2 * M.work[0]
    assert not IS_FIRST or predicted == calls[1][1] < 1.05 * calls[0][1]


@pytest.mark.parametrize("name", ["definite", "stokes", "regularised"])
def test_new_values_reuse_the_ordering(name, calls):
    assert_updates(sp.csr_array(CASES[name]()), "superlu")
    assert not IS_FIRST or [ordering == "NATURAL" for ordering, _ in calls] == [False, True]


def test_an_update_takes_another_pattern():
    _, M = set_up(laplacian(10, 10), "auto")
    A = convection(12, 1e-3)
    D = distribute(A)
    assert_inverts(M.update(D.operator), A, D.rows)


@pytest.mark.parametrize("backend", ["superlu", pytest.param("cholmod", marks=needs_cholmod)])
def test_a_singular_matrix_is_shifted(backend):
    assert_shifts_a_singular_matrix(neumann(12, 12), backend)


def fail(error):
    def failing(*arguments, **keywords):
        raise error

    return failing


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails"), SystemError("gstrf")])
def test_a_failure_on_rank_0_is_an_input_error_on_all(error, monkeypatch):
    monkeypatch.setattr(spla, "splu", fail(error))
    with refused("the factorisation failed"):
        set_up(laplacian(10, 10), "superlu")


def test_more_rows_than_superlu_can_count_are_refused():
    for rows, dtype in ((12_000_000, float), (7_000_000, complex)):
        empty = sp.coo_array((rows, rows), dtype=dtype)
        with pytest.raises(parcg.InputError, match="SuperLU takes at most"):
            factorisations.SparseFactors(empty, False)


def plate():
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], 3600))
    return distribute(sp.csr_array(signs @ laplacian(60, 60) @ laplacian(60, 60) @ signs))


def test_auto_passes_by_a_kept_factorisation_that_fails(monkeypatch):
    D = plate()
    b = D @ np.ones(D.rows.count)
    solver = parcg.Solver(D, rtol=1e-6)
    assert solver.solve(b).preconditioner == "direct"
    monkeypatch.setattr(factorisations.SparseFactors, "_attempt", fail(MemoryError()))
    D.update(2 * D.to_local())
    solver.refresh()
    result = solver.solve(b)
    assert result.converged and result.preconditioner != "direct"
    assert sum("could not use direct" in note for note in result.notes) == 1


def test_auto_passes_by_an_ordering_that_fails(monkeypatch):
    monkeypatch.setattr(spla, "spilu", fail(MemoryError()))
    monkeypatch.setattr(direct, "MOST_ENTRIES", 10**6)  # so that the fill has to be predicted
    D = plate()
    assert parcg.solve(D, D @ np.ones(D.rows.count), rtol=1e-6).preconditioner != "direct"


def test_backends_are_spelt_and_checked(monkeypatch):
    assert spelling.preconditioner("direct:backend=mumps") == Direct("mumps")
    assert (str(Direct()), str(Direct("superlu"))) == ("direct", "direct(backend=superlu)")
    with refused("must be one of auto, mumps"):
        Direct("pardiso")
    monkeypatch.setattr(direct, "cholmod_module", lambda: None)
    with refused("needs scikit-sparse"):
        set_up(laplacian(5, 5), "cholmod")
    monkeypatch.setitem(sys.modules, "parcg.petsc.mumps", None)
    with refused('backend="mumps" cannot be used'):
        set_up(laplacian(5, 5), "mumps")


@needs_cholmod
@pytest.mark.parametrize("sign", [1, -1, 1j])
def test_cholmod_takes_definite_matrices_and_reuses_its_analysis(sign, calls):
    turns = sp.diags_array(np.exp(1j * np.arange(540)))
    A = laplacian(12, 9, 5)
    old, new = assert_updates(sp.csr_array(turns @ A @ turns.conj() if sign == 1j else sign * A), "auto")
    assert new.notes[0] == "factorised by CHOLMOD on rank 0" and not calls
    assert len(new.notes) == 1 + (SIZE > 1)
    assert not IS_FIRST or new.factors.analysis is old.factors.analysis


@needs_cholmod
@pytest.mark.parametrize("name", ["helmholtz", "stokes", "convection"])
def test_cholmod_leaves_other_matrices_to_superlu(name, capfd):
    A = CASES[name]()
    D, M = set_up(A, "auto")
    assert "SuperLU" in M.notes[0]
    assert_inverts(M, A, D.rows)
    with refused("CHOLMOD needs a symmetric definite matrix"):
        set_up(A, "cholmod")
    ctypes.CDLL(None).fflush(None)
    assert "CHOLMOD" not in capfd.readouterr().out
