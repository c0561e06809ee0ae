"""The distributed direct solve."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from direct_cases import (
    CASES,
    assert_inverts,
    assert_shifts_a_singular_matrix,
    assert_updates,
    convection,
    set_up,
    stokes,
)
from helpers import SIZE, assert_close, distribute, laplacian, neumann, refused
from mpi4py import MPI

import parcg
from parcg.parallel.noise import random_vector
from parcg.petsc import lifetimes, mumps
from parcg.petsc.library import PETSc
from parcg.preconditioners import Direct, direct

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
WORLD = MPI.COMM_WORLD
NOTE = "factorised by MUMPS"


@pytest.fixture
def phases(monkeypatch):
    """The calls of MUMPS's analysis and factorisation, with the status of each."""
    run, seen = mumps._Instance._run, []

    def counted(self, phase, *orderings):
        seen.append((phase, run(self, phase, *orderings)))
        return seen[-1][1]

    monkeypatch.setattr(mumps._Instance, "_run", counted)
    return seen


def solved_on(comm, backend="auto"):
    A = parcg.gallery.poisson2d(5, comm=comm)
    result = parcg.solve(A, A @ np.ones(A.rows.count), preconditioner=Direct(backend))
    assert np.allclose(result.x, 1)
    return result


@pytest.mark.parametrize("name", CASES)
def test_auto_takes_mumps_where_the_types_suit(name):
    A = sp.csr_array(CASES[name]())
    D, M = set_up(A, "auto")
    suits = np.can_cast(A.dtype, PETSc.ScalarType)
    assert (M.notes == (NOTE,)) == suits and not M.is_of_singular
    assert_inverts(M, A, D.rows)
    if not suits:
        with refused("built for real numbers"):
            set_up(A, "mumps")


@pytest.mark.parametrize("bounds", [[0] + [144] * SIZE, [0] * SIZE + [144]], ids=["first", "last"])
@pytest.mark.parametrize("A", [laplacian(12, 12), convection(12, 0.1)], ids=["symmetric", "unsymmetric"])
def test_ranks_may_be_empty(A, bounds):
    D, M = set_up(A, "mumps", bounds)
    assert_inverts(M, A, D.rows)


def test_a_real_matrix_takes_a_complex_right_hand_side():
    D = distribute(convection(12, 0.1))
    x = np.full(D.rows.count, 1 + 2j)
    assert_close(parcg.solve(D, D @ x, method="bicg", preconditioner=Direct("mumps")).x, x, 1e-9)


@pytest.mark.parametrize("name", ["definite", "stokes"])
def test_new_values_reuse_the_analysis(name, phases):
    assert_updates(sp.csr_array(CASES[name]()), "mumps")
    assert [phase for phase, _ in phases].count("Symbolic") == 1


def test_a_costly_factorisation_is_analysed_again_in_mumpss_own_ordering(phases, monkeypatch):
    monkeypatch.setattr(mumps, "_FEW_ROWS", 0)
    monkeypatch.setattr(mumps, "_FLOPS_PER_ENTRY", 1)
    A = laplacian(12, 12)
    D, M = set_up(A, "mumps")
    assert [phase for phase, _ in phases] == ["Symbolic", "Symbolic", "Numeric"]
    assert_inverts(M, A, D.rows)


def test_a_failed_update_leaves_the_old_factors_usable(monkeypatch):
    A = laplacian(12, 12)
    D, M = set_up(A, "mumps")
    D.update(2 * D.to_local())
    with monkeypatch.context() as patch:
        patch.setattr(mumps, "_FEW_BYTES", 0)
        patch.setattr(mumps, "memory_per_rank", lambda mpi: 10**3 if WORLD.rank == SIZE - 1 else 10**12)
        with refused("GiB on a rank for MUMPS"):
            M.update(D.operator)
    assert_inverts(M, A, D.rows)


@pytest.mark.parametrize(
    "A",
    [neumann(12, 12), sp.csr_array(sp.kron(sp.eye_array(9), [[1.0, 2], [1, 2]]))],
    ids=["nearly", "exactly"],
)
def test_a_singular_matrix_is_shifted(A):
    assert_shifts_a_singular_matrix(A, "mumps")


def test_work_space_grows_until_it_is_enough(phases, monkeypatch):
    monkeypatch.setattr(mumps, "_FIRST_SLACK", 0)
    A = convection(60, 1e-9)
    D, M = set_up(A, "mumps")
    assert min(status for _, status in phases) < 0 and not M.is_of_singular
    assert_inverts(M, A, D.rows)


def test_the_programs_own_options_stay_out():
    options = PETSc.Options()
    options["mat_mumps_icntl_14"] = 7
    options["mat_mumps_cntl_1"] = 0.0
    options["mat_type"] = "dense"
    A = stokes(10, 1e-15)
    D, M = set_up(A, "mumps")
    assert M.instance._factor.getMumpsIcntl(14) != 7
    assert_inverts(M, A, D.rows)


def test_the_policy_prices_mumps_without_gathering(monkeypatch):
    monkeypatch.setattr(direct, "GatheredLU", None)
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], 3600))
    D = distribute(sp.csr_array(signs @ laplacian(60, 60) @ laplacian(60, 60) @ signs))
    b = random_vector(D.rows)  # it has smooth parts, for which IC would take thousands of iterations
    assert NOTE in parcg.solve(D, b, rtol=1e-6).notes
    monkeypatch.setattr(mumps, "_FEW_BYTES", 0)
    monkeypatch.setattr(mumps, "memory_per_rank", lambda mpi: 10**6)
    assert parcg.solve(D, b, rtol=1e-6).preconditioner != "direct"


def test_one_rank_without_petsc_decides_for_all(monkeypatch):
    if WORLD.rank == SIZE - 1:
        monkeypatch.delitem(sys.modules, "petsc4py.PETSc")
    assert NOTE not in solved_on(WORLD).notes


def test_other_threads_do_not_use_petsc_unasked():
    with ThreadPoolExecutor(1) as pool:
        assert NOTE not in pool.submit(solved_on, MPI.COMM_SELF).result().notes
        assert NOTE in pool.submit(solved_on, MPI.COMM_SELF, "mumps").result().notes


def test_objects_go_once_every_rank_has_dropped_them():
    A = laplacian(5, 5)
    D, kept = set_up(A, "mumps")
    objects = kept.instance._objects
    if WORLD.rank:
        del kept
    gc.collect()
    set_up(A, "mumps")
    assert objects
    kept = None
    gc.collect()
    set_up(A, "mumps")
    assert not objects or SIZE == 1


def test_objects_go_with_their_communicator():
    before = len(lifetimes._registries)
    for comm in (WORLD.Dup(), WORLD.Split(WORLD.rank // 2), WORLD.Split(WORLD.rank)):
        assert NOTE in solved_on(comm).notes
        comm.Free()
    assert len(lifetimes._registries) == before


def test_live_factorisations_are_limited(monkeypatch):
    gc.collect()
    monkeypatch.setattr(mumps, "_MOST_INSTANCES", len(mumps._instances) + 1)
    _, kept = set_up(laplacian(5, 5), "auto")
    assert NOTE in kept.notes and NOTE not in solved_on(WORLD).notes
    with refused("are in use"):
        solved_on(WORLD, "mumps")
