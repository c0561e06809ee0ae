"""One solver's peak memory above the idle process, on the largest rank. Run it under mpiexec.

Idle is after a small solve, so that the libraries and the kernels are loaded. The peak includes the
caller's CSR arrays and b, which are the same for both solvers.
"""

import argparse
import ctypes
import re
from pathlib import Path

import numpy as np
import peer
import problems
import scipy.sparse as sp
import speed
from results import record

from parcg import gallery


def megabytes(field: str) -> float:
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) * 1024 / 1e6


def forget_peak() -> None:
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", help="parcg, or one of PETSc's formats")
    parser.add_argument("preconditioner")
    parser.add_argument("--problem", default="diffusion")
    parser.add_argument("--entry", default="memory", help="the entry of the data file that gets the row")
    arguments = parser.parse_args()

    def solve(rows: sp.csr_array, b: np.ndarray, points: np.ndarray | None) -> float:
        """Returns the megabytes of arrays that were rearranged for PETSc, which it is not charged."""
        if arguments.solver == "parcg":
            speed.run_parcg(rows, b, points, preconditioner=arguments.preconditioner)
            return 0.0
        before = megabytes("VmRSS")
        build = peer.builder(arguments.solver, rows, 1 if points is None else 3, points)
        forget_peak()
        rearranged = megabytes("VmRSS") - before
        speed.run_petsc(build, b, peer.options(arguments.solver, "cg", arguments.preconditioner))
        return rearranged

    if arguments.solver == "boomeramg" and not peer.has_hypre():
        return
    problem, comm = arguments.problem, speed.COMM
    rows, b = problems.load(problem, comm.rank, comm.size)
    points = problems.coordinates(problem, first := comm.exscan(len(b)) or 0, first + len(b))
    del rows, b
    small = (
        gallery.diffusion3d((16, 16, 8 * comm.size + 8)) if points is None else gallery.elasticity3d(10)
    ).to_local()
    nodes = None if points is None else np.random.default_rng(0).random((small.shape[0] // 3, 3))
    solve(small, np.ones(small.shape[0]), nodes)
    forget_peak()
    idle = megabytes("VmRSS")
    uncharged = solve(*problems.load(problem, comm.rank, comm.size), points)
    peak = speed.slowest(megabytes("VmHWM") - idle - uncharged)
    row = {"problem": problem, "preconditioner": arguments.preconditioner, "ranks": comm.size}
    row |= {"solver": arguments.solver, "megabytes": peak}
    record(arguments.entry, [row], None if arguments.solver == "parcg" else peer.VERSIONS, append=True)


if __name__ == "__main__":
    main()
