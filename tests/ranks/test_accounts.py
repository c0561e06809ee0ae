"""What a solve tells of its time and its choices, and what memory it gives back."""

import gc
import weakref

import numpy as np
from helpers import SIZE

import parcg
from parcg import gallery


def test_the_timings_still_tell_the_parts_apart():
    A = gallery.diffusion3d(16)
    timings = parcg.solve(A, np.ones(A.rows.count), preconditioner="jacobi").rank_timings
    parts = [timings[name] for name in ("product", "preconditioner", "halo", "reductions")]
    assert min(parts[:2]) > 0 and sum(parts) <= timings["solve"]
    assert SIZE == 1 or min(parts) > 0


def test_a_dropped_solver_frees_its_levels_without_the_garbage_collector():
    A = gallery.poisson2d(40)
    gc.disable()
    try:
        solver = parcg.Solver(A, preconditioner="amg")
        solver.solve(np.ones(A.rows.count))
        vector = weakref.ref(solver._policy.stage.M.hierarchy.smoothers[0].x)
        del solver
        assert vector() is None
    finally:
        gc.enable()


def test_a_solver_does_not_keep_a_preconditioner_that_auto_has_left():
    A = gallery.diffusion2d(60)
    solver, b = parcg.Solver(A), np.ones(A.rows.count)
    first = weakref.ref(solver._policy.stage.M)
    names = [solver.solve(b).preconditioner for _ in range(30)]
    gc.collect()
    assert names[-1] != "ic" and first() is None
