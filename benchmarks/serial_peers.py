"""SciPy's cg and PyAMG beside parcg, on one rank."""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import problems
import pyamg
import scipy
import scipy.sparse as sp
from results import Row, record
from scipy.sparse.linalg import cg
from speed import Timed, in_turn, report, run_parcg

from parcg.preconditioners import rigid_body_modes


def run_scipy(A: sp.csr_array, b: np.ndarray, set_up: Callable[[], Any]) -> Timed:
    started, iterations = perf_counter(), []
    M = set_up()
    ready = perf_counter()
    x, _ = cg(A, b, rtol=1e-8, M=M, callback=lambda _: iterations.append(1))
    return Timed(ready - started, perf_counter() - ready, len(iterations), x)


def jacobi(A: sp.csr_array) -> Any:
    return sp.diags_array(1 / A.diagonal())


def smoothed_aggregation(A: Any, modes: np.ndarray | None) -> Any:
    return pyamg.smoothed_aggregation_solver(A, B=modes).aspreconditioner()


def classical(A: Any) -> Any:
    return pyamg.ruge_stuben_solver(A).aspreconditioner()


def measure() -> Iterator[Row]:
    for problem in ("diffusion", "tetrahedra", "elasticity"):
        A, b = problems.load(problem, 0, 1)
        points = problems.coordinates(problem, 0, len(b))
        if points is None:
            multigrids = {"PyAMG aggregation": partial(smoothed_aggregation, A, None)}
            multigrids["PyAMG classical"] = partial(classical, A)
        else:
            blocked, modes = sp.bsr_array(A, blocksize=(3, 3)), rigid_body_modes(points)
            multigrids = {"PyAMG aggregation": partial(smoothed_aggregation, blocked, modes)}
        for preconditioner, peers in {"jacobi": {"SciPy cg": partial(jacobi, A)}, "amg": multigrids}.items():
            runners: dict[str, Callable[[], Timed]] = {
                "parcg": partial(run_parcg, A, b, points, preconditioner=preconditioner)
            }
            runners["parcg"]()  # compiles
            runners |= {name: partial(run_scipy, A, b, set_up) for name, set_up in peers.items()}
            case = {"problem": problem, "method": "cg", "preconditioner": preconditioner}
            yield from report(case, A, b, in_turn(runners, 3))


record("serial", measure(), {"SciPy": scipy.__version__, "PyAMG": pyamg.__version__})
