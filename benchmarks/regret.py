"""The default's time over that of the best preconditioner that could be named. Run it under mpiexec.

The time runs from local CSR arrays to the solution, for the problem's own b or a random one, and rtol=1e-6.
PETSc is not imported, so there is no MUMPS. parcg is told the fields only where there are three or more.
"""

import argparse
import math
import re
from contextlib import suppress
from typing import Any

import coupled_problems
import field_problems
import numpy as np
import scipy.sparse as sp
import wide_problems
from mpi4py import MPI
from results import Row, record

import parcg
from parcg.methods import METHODS
from parcg.preconditioners import ILU, budget

COMM, RTOL = MPI.COMM_WORLD, 1e-6
SETS = {
    "wide": list(wide_problems.PROBLEMS),
    "field": [name for name in field_problems.PROBLEMS if name != "eddy"],  # for which AMS is named
    "coupled": [name for name in coupled_problems.PROBLEMS if "coarse" not in name and "fine" not in name],
}
DEFINITE, OTHERS = ["amg", "ic", "jacobi"], ["schur", "fields", "cpr", "ilu", "amg", ILU(threshold=1e-3)]
CUT_OFF, WORST = 30.0, 20.0  # seconds for the default, and the regret if it fails
WORK_A_SECOND = 2e9  # generous, so that a set-up is given up only if it is sure to lose


def clock() -> float:
    COMM.Barrier()
    return float(COMM.bcast(MPI.Wtime()))


def own(n: int, block: int = 1) -> slice:
    return slice(*(n // block * k // COMM.size * block for k in (COMM.rank, COMM.rank + 1)))


class Case:
    """This rank's part of a problem. All methods are collective."""

    def __init__(self, problem: field_problems.Problem) -> None:
        A, self._problem = problem.pop("A"), problem
        self.size, self._block = A.shape[0], int(problem.get("block_size", 1))
        self._mine = own(self.size, self._block)
        self._rows = sp.csr_matrix(A[self._mine])
        self._b = problem.get("b", np.random.default_rng(0).standard_normal(self.size))[self._mine]
        self.is_definite = self._matrix().operator.asymmetry is None and bool((A.diagonal() > 0).all())

    def _matrix(self) -> parcg.Matrix:
        A, problem = parcg.Matrix.from_local(self._rows, block_size=self._block), self._problem
        if self._block > 1 and "coordinates" in problem:
            A.coordinates = problem["coordinates"][own(self.size // self._block)]
        if len(np.unique(problem.get("fields", 0))) > 2:
            A.fields = problem["fields"][self._mine]
        return A

    def _run(self, preconditioner: Any, limit: float | None) -> tuple[float, parcg.Result]:
        def watch(state: Any) -> None:
            if state.iteration % 10 == 0 and limit is not None and clock() > started + limit:
                raise TimeoutError

        started, callback = clock(), None if limit is None else watch
        A = self._matrix()
        result = parcg.solve(
            A, self._b, preconditioner=preconditioner, rtol=RTOL, check=False, callback=callback
        )
        seconds = clock() - started
        r = self._b - self._rows @ np.concatenate(COMM.allgather(result.x))
        is_solved = COMM.allreduce(r @ r) <= (2 * RTOL) ** 2 * COMM.allreduce(self._b @ self._b)
        return seconds if is_solved else math.inf, result

    def best_of(self, preconditioner: Any, limit: float) -> tuple[float, parcg.Result | None]:
        """The least of three times. The first run compiles, and finds out if it is worth going on."""
        with suppress(TimeoutError, parcg.InputError), budget.limited_to(WORK_A_SECOND * limit):
            first = self._run(preconditioner, limit)
            runs = [self._run(preconditioner, None) for _ in range(2 if first[0] < 5 else 0)]
            return min([first, *runs], key=lambda run: run[0])
        return math.inf, None


def regret(name: str, problem: field_problems.Problem) -> Row:
    case = Case(problem)
    seconds, result = case.best_of("auto", CUT_OFF)
    times: dict[str, float] = {}
    for each in DEFINITE if case.is_definite else OTHERS:
        times[str(each)] = case.best_of(each, 0.5 + min(8.0, seconds, *times.values()))[0]
    best = min(times, key=times.__getitem__)
    is_solved, has_rival = seconds < math.inf, times[best] < math.inf
    notes = "\n".join(result.notes if result else ())
    steps = re.findall(r"^(?:chose|moved on to|went back to) (\S+):", notes, re.MULTILINE)
    return {
        "problem": name,
        "rows": case.size,
        "choices": ", ".join(step for step in steps if step not in METHODS),
        "iterations": result.iterations if result else None,
        "seconds": seconds if is_solved else None,
        "best": best if has_rival else None,
        "best_seconds": times[best] if has_rival else None,
        "regret": min(max(seconds / times[best], 1.0), WORST) if is_solved else WORST,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("problems", nargs="*", help="default: all of that set")
    arguments = parser.parse_args()
    names = arguments.problems or SETS[arguments.set]
    record(f"regret_{arguments.set}", (regret(name, field_problems.load(name)) for name in names))


if __name__ == "__main__":
    main()
