"""Many solves: new values, time steps, Newton steps and unrelated loads. Run it under mpiexec."""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from statistics import median
from typing import Any

import numpy as np
import peer
import scipy.sparse as sp
from field import PEERS
from memory import megabytes
from racing import clock
from results import Row, record
from speed import slowest

import parcg
from parcg.parallel.noise import random_vector
from parcg.petsc.library import PETSc

SIDE, STEPS, NEWTON_STEPS, RECYCLE, RTOL = 64, 80, 10, 16, 1e-8
GRID = parcg.gallery.diffusion3d(SIDE)
LAYOUT, STIFFNESS = GRID.rows, GRID.to_local()
POINTS = (np.array(np.unravel_index(np.arange(LAYOUT.start, LAYOUT.stop), (SIDE,) * 3)) + 1) / (SIDE + 1)
HMIS = "BoomerAMG, HMIS, ℓ1", "BoomerAMG, aggressive, ℓ1"

Solve = Callable[[Any, np.ndarray, np.ndarray | None], tuple[np.ndarray, int]]
"""From new rows or None, b, and x0 or None, to x and the iterations."""
Step = tuple[float, int, np.ndarray]
Run = Callable[[Solve], Iterator[Step]]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = clock()
    made = work()
    return clock() - started, made


def with_parcg(**keywords: Any) -> Solve:
    made: list[Any] = []

    def solve(rows: Any, b: np.ndarray, x0: np.ndarray | None) -> tuple[np.ndarray, int]:
        if not made:
            made.extend([A := parcg.Matrix.from_local(rows), parcg.Solver(A, rtol=RTOL, **keywords)])
        elif rows is not None:
            made[0].update(rows)
            made[1].refresh()
        result = made[1].solve(b, x0)
        return result.x, result.iterations

    return solve


def with_petsc(name: str, options: str, rebuild_every: int = 1) -> Solve:
    made: list[Any] = []
    updates = iter(range(1, 10**6))

    def solve(rows: Any, b: np.ndarray, x0: np.ndarray | None) -> tuple[np.ndarray, int]:
        if not made:
            for option in PETSc.Options().getAll():
                PETSc.Options().delValue(option)
            PETSc.Options().insertString(
                f"-ksp_type cg -ksp_norm_type unpreconditioned -ksp_rtol {RTOL} "
                f"-pc_type {PEERS[name]} {options}"
            )
            A = PETSc.Mat().createAIJ(
                ((len(b), LAYOUT.size),) * 2, csr=(rows.indptr, rows.indices, rows.data)
            )
            A.setOption(A.Option.SPD, True)
            A.setOption(A.Option.NO_OFF_PROC_ENTRIES, True)
            made.extend([A, PETSc.KSP().create(), *A.createVecs()])
            made[1].setOperators(A)
            made[1].setFromOptions()
        elif rows is not None:
            made[0].setValuesCSR(rows.indptr, rows.indices, rows.data)
            made[0].assemble()
            made[1].getPC().setReusePreconditioner(next(updates) % rebuild_every != 0)
        _, ksp, x, rhs = made
        rhs.array[:], x.array[:] = b, 0.0 if x0 is None else x0
        ksp.setInitialGuessNonzero(x0 is not None)
        ksp.solve(rhs, x)
        assert ksp.getConvergedReason() > 0
        return x.array.copy(), ksp.getIterationNumber()

    return solve


def time_steps(turns: float, solve: Solve) -> Iterator[Step]:
    """Backward Euler, with a source that goes so far round a circle."""
    rows = sp.csr_array(sp.eye_array(*STIFFNESS.shape, k=LAYOUT.start) + 1e-2 * (SIDE + 1) ** 2 * STIFFNESS)
    u = np.zeros(LAYOUT.count)
    for step in range(STEPS):
        angle = 2 * np.pi * turns * step / STEPS
        centre = 0.5 + 0.25 * np.array([[np.cos(angle)], [np.sin(angle)], [0]])
        b = u + np.exp(-((POINTS - centre) ** 2).sum(axis=0) / 0.2**2)
        seconds, (u, iterations) = timed(partial(solve, None if step else rows, b, u))
        yield seconds, iterations, u


def newton_steps(solve: Solve) -> Iterator[Step]:
    """−∇·(k(1 + d²)∇u) = f, where d is the change of u along an edge. The load rises over five steps."""
    entries = STIFFNESS.tocoo()
    i, halo, is_edge = entries.row, parcg.Halo(LAYOUT, entries.col), entries.col != entries.row + LAYOUT.start
    weights, leak, u = -entries.data * is_edge, STIFFNESS @ np.ones(LAYOUT.size), np.zeros(LAYOUT.count)
    for step in range(NEWTON_STEPS):
        d, load = u[i] - halo.fetch(u), min(1.0, (step + 1) / 5) * 60 / SIDE
        residual = load - np.bincount(i, weights * (d + d**3), len(u)) - leak * (u + u**3)
        values = -weights * (1 + 3 * d**2)
        values[~is_edge] = leak * (1 + 3 * u**2) - np.bincount(i, values, len(u))
        rows = sp.csr_array((values, STIFFNESS.indices, STIFFNESS.indptr), STIFFNESS.shape)
        seconds, (change, iterations) = timed(partial(solve, rows, residual, None))
        yield seconds, iterations, (u := u + change)


def unrelated(solve: Solve) -> Iterator[Step]:
    solve(STIFFNESS, np.zeros(LAYOUT.count), None)
    for seed in range(40):
        seconds, (x, iterations) = timed(partial(solve, None, random_vector(LAYOUT, seed), None))
        yield seconds, iterations, x


def race(
    case: str, run: Run, ours: Callable[[], Solve], others: Mapping[str, Callable[[], Solve]]
) -> Iterator[Row]:
    """Against the fastest of the others. All take each step in turn, and only the solvers are timed."""
    for _ in islice(run(ours()), 24):  # compiles
        pass
    runs = {name: run(make()) for name, make in {"": ours, **others}.items()}
    totals, last = {name: np.zeros(2) for name in runs}, {}
    for steps in zip(*runs.values(), strict=True):
        for name, (*costs, last[name]) in zip(runs, steps, strict=True):
            totals[name] += costs
    seconds, iterations = totals.pop("")
    name = min(totals, key=lambda name: totals[name][0])
    assert LAYOUT.norm(last[""] - last[name]) < 1e-5 * LAYOUT.norm(last[""])
    yield {"case": case, "seconds": seconds, "iterations": int(iterations), "peer": name} | {
        "peer_seconds": totals[name][0],
        "peer_iterations": int(totals[name][1]),
    }


def refreshes() -> Iterator[Row]:
    """Each update changes every coefficient: the values go a tenth further towards another random field's."""
    for problem, build in (
        ("diffusion3d:100", partial(parcg.gallery.diffusion3d, 100)),
        ("elasticity3d:36,contrast=10", partial(parcg.gallery.elasticity3d, 36, contrast=10)),
    ):
        model, last = build(), build(seed=1).to_local()
        first, b = model.to_local(), random_vector(model.rows)
        for preconditioner in ("amg", "ic"):

            def new(rows: sp.csr_array, model: Any = model, name: str = preconditioner) -> tuple[Any, Any]:
                A = parcg.Matrix.from_local(rows, model.block_size)
                A.near_nullspace = model.near_nullspace
                return A, parcg.Solver(A, preconditioner=name)

            for _ in range(2):  # the first round compiles
                (A, solver), ratios = new(first), []
                for step in range(1, 7):
                    rows = first.copy()
                    rows.data += 0.1 * step * (last.data - first.data)
                    again = timed(partial(A.update, rows))[0] + timed(solver.refresh)[0]
                    afresh, (_, fresh) = timed(partial(new, rows))
                    ratios.append(again / afresh)
            yield {"case": "refresh", "problem": problem, "preconditioner": preconditioner} | {
                "first": ratios[0],
                "later": median(ratios[1:]),
                "iterations": solver.solve(b).iterations,
                "new_iterations": fresh.solve(b).iterations,
            }


def memory() -> Iterator[Row]:
    A = parcg.gallery.diffusion3d(16)
    rows, other = A.to_local(), parcg.gallery.diffusion3d(16, seed=1).to_local()
    solver, u, used = parcg.Solver(A, preconditioner="amg", recycle=RECYCLE), np.zeros(A.rows.count), {}
    for step in range(1, 2001):
        A.update(rows + (1 + np.sin(step / 50)) * other)
        solver.refresh()
        u = solver.solve(0.1 * u + np.sin(step / 10 + np.arange(len(u)) / 100), u).x
        if step in (200, 2000):
            used[f"megabytes_at_{step}"] = slowest(megabytes("VmRSS"))
    yield {"case": "memory"} | used


def measure() -> Iterator[Row]:
    recycling, guess = (
        partial(with_parcg, recycle=RECYCLE),
        "-ksp_guess_type fischer -ksp_guess_fischer_model",
    )
    fischer = {
        f"{name}, Fischer {model}": partial(with_petsc, name, f"{guess} {model},{RECYCLE}")
        for name in HMIS
        for model in (1, 3)
    }
    lagged = {
        f"{name}, {label}": partial(with_petsc, name, "", every)
        for name in HMIS
        for label, every in (("rebuilt", 1), ("rebuilt every 3rd", 3), ("reused", 100))
    } | {f"{HMIS[1]}, reused, Fischer 1": partial(with_petsc, HMIS[1], f"{guess} 1,{RECYCLE}", 100)}
    slow, fast = partial(time_steps, 0.25), partial(time_steps, 1.0)
    plain = {"parcg, no recycling": with_parcg}
    plain_amg = {"parcg, no recycling": partial(with_parcg, preconditioner="amg")}
    parts: dict[str, Callable[[], Iterator[Row]]] = {
        "memory": memory,  # first, since memory that other cases have freed would hide a leak
        "refresh": refreshes,
        "recycle": partial(race, "time steps", slow, recycling, plain),
        "amg": partial(
            race, "time steps, AMG named", slow, partial(recycling, preconditioner="amg"), plain_amg
        ),
        "fast": partial(race, "time steps, fast source", fast, recycling, plain),
        "loads": partial(race, "unrelated loads", unrelated, recycling, plain),
        "steps": partial(race, "time steps", slow, recycling, fischer),
        "newton": partial(race, "Newton steps", newton_steps, with_parcg, lagged),
    }
    for name in sys.argv[1:] or parts:
        yield from parts[name]()


record("sequences", measure(), peer.VERSIONS)
