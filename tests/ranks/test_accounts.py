"""What a solve tells of its time and its choices, and what memory it gives back."""

import gc
import logging
import weakref

import numpy as np
from helpers import SIZE, starting_with, without_candidates
from mpi4py import MPI

import parcg
from parcg import gallery
from parcg.preconditioners import AMG


def test_the_timings_still_tell_the_parts_apart():
    A = gallery.diffusion3d(16)
    timings = parcg.solve(A, np.ones(A.rows.count), preconditioner="jacobi").rank_timings
    parts = [timings[name] for name in ("product", "preconditioner", "halo", "reductions")]
    assert min(parts[:2]) > 0 and sum(parts) <= timings["solve"]
    assert SIZE == 1 or min(parts) > 0


def test_a_change_is_logged_when_it_happens(caplog, monkeypatch):
    starting_with(monkeypatch, "jacobi")
    A, heard = gallery.diffusion2d(150), {}
    b = np.ones(A.rows.count)
    with caplog.at_level(logging.INFO, "parcg"):
        solver = parcg.Solver(
            A, callback=lambda state: heard.setdefault(len(caplog.messages), state.iteration)
        )
        result = solver.solve(b)
    assert any("moved on" in note for note in result.notes)
    if MPI.COMM_WORLD.rank:
        assert not caplog.messages
    else:
        assert set(result.notes) <= set(caplog.messages)
        assert heard[2] == 1 and 20 < heard[len(caplog.messages)] < result.iterations


def test_a_later_set_up_counts_as_set_up(monkeypatch):
    starting_with(monkeypatch, "jacobi")
    clock, set_up = [0.0], AMG.set_up
    for module in ("parcg.auto.policy", "parcg.solver.solver", "parcg.solver.equation"):
        monkeypatch.setattr(f"{module}.perf_counter", lambda: clock[0])
    monkeypatch.setattr(AMG, "set_up", lambda *arguments: clock.__setitem__(0, 7.0) or set_up(*arguments))
    without_candidates(monkeypatch, "ic", "direct")
    A = gallery.diffusion2d(150)
    result = parcg.solve(A, np.ones(A.rows.count))
    assert (result.preconditioner, result.timings["setup"], result.timings["solve"]) == ("amg", 7.0, 0.0)


def test_the_notes_of_an_adjoint_speak_of_new_values_only_after_an_update():
    A = gallery.convection2d(20)
    solver, b = parcg.Solver(A.H, maxiter=2, check=False), np.ones(A.rows.count)
    assert "values" not in str(solver.solve(b))
    A.update(2 * A.to_local())
    assert "earlier values" in str(solver.solve(b))


def test_a_dropped_solver_frees_its_levels_without_the_garbage_collector():
    A = gallery.poisson2d(40)
    gc.disable()
    try:
        solver = parcg.Solver(A, preconditioner="amg")
        solver.solve(np.ones(A.rows.count))
        vector = weakref.ref(solver.equation.policy.stage.M.hierarchy.smoothers[0].x)
        del solver
        assert vector() is None
    finally:
        gc.enable()


def test_a_solver_does_not_keep_a_preconditioner_that_auto_has_left():
    A = gallery.diffusion2d(60)
    solver, b = parcg.Solver(A), np.ones(A.rows.count)
    first = weakref.ref(solver.equation.policy.stage.M)
    names = [solver.solve(b).preconditioner for _ in range(30)]
    gc.collect()
    assert names[-1] != "ic" and first() is None
