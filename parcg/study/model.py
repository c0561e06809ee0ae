"""Predict the time for an iteration, and for a whole solve, on many ranks.

The busiest rank's computing time is interpolated from timed samples of the matrix. Its halo exchange costs
one latency, a quarter of that for each further neighbour, and its bytes divided by the bandwidth. The local
product hides part of that. An Allreduce takes ⌈log₂ ranks⌉ rounds.
"""

import math
from collections.abc import Callable
from functools import partial
from statistics import median
from timeit import repeat
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parcg.arrays import Indices
from parcg.matrix.matrix import Matrix
from parcg.methods.pipelined_cg import RECOMPUTE
from parcg.parallel.communicator import Communicator
from parcg.parallel.mpi import MPI
from parcg.parallel.noise import random_vector
from parcg.solver.solver import Solver

FORMS = ("cg", "single-reduction-cg", "pipelined-cg")
_FURTHER_NEIGHBOUR = 0.25  # the cost of each neighbour after the first, in latencies
_OTHER_REDUCTIONS = 10  # in a solve, beside those of its iterations


class Load(NamedTuple):
    """The largest numbers of entries, ghost entries and neighbours that any rank has."""

    entries: float
    halo: int
    neighbours: int


class Network(NamedTuple):
    latency: float
    bandwidth: float
    reduction_latency: float
    """The time for one round of an Allreduce, which may take more than one message."""
    pair_latency: float
    """The same for the shorter Allreduce that CG and its variants use."""


def load_of_split(graph: sp.csr_array, counts: Indices, m: int) -> Load:
    """The load if each rank gets `counts[rank]` consecutive nodes of `graph`, of m unknowns each."""
    owners = np.repeat(np.arange(len(counts)), counts)
    edges = graph.tocoo()
    is_cut = owners[edges.row] != owners[edges.col]
    rank, node = np.divmod(
        np.unique(owners[edges.row[is_cut]] * len(owners) + edges.col[is_cut]), len(owners)
    )
    neighbours = np.unique(rank * len(counts) + owners[node]) // len(counts)
    most_ghosts = int(np.bincount(rank, minlength=1).max())
    most_neighbours = int(np.bincount(neighbours, minlength=1).max())
    most_entries = float(np.bincount(owners[edges.row], edges.data, 1).max())
    return Load(most_entries, m * most_ghosts, most_neighbours)


def measure_network(mpi: Communicator) -> Network:
    """Time exchanges between the first and the last rank, which are the most likely to be on two nodes."""

    def seconds(operation: Callable[[], Any]) -> float:
        return median(repeat(operation, number=4, repeat=12)) / 4

    def exchange(size: int) -> float:
        out = np.zeros(size, np.uint8)
        back = np.empty(size, np.uint8)
        other = mpi.size - 1 - mpi.rank
        return seconds(lambda: mpi.comm.Sendrecv(out, other, recvbuf=back, source=other))

    rounds = math.ceil(math.log2(mpi.size))
    network = None
    with mpi.lockstep():  # as in a solve
        per_round = seconds(mpi.sums) / rounds, seconds(lambda: mpi.unchecked.sums(0.0, 0.0)) / rounds
    if mpi.rank in (0, mpi.size - 1):
        latency = exchange(1024)  # not an empty message, which would be faster than any halo
        megabyte_seconds = exchange(2**20)
        network = Network(latency, 2**20 / max(megabyte_seconds - latency, 1e-9), *per_round)
    return mpi.broadcast(network)


class Computing:
    """The times without communication, measured on leading submatrices of the diagonal block."""

    def __init__(self, A: Matrix, preconditioner: str) -> None:
        block = A.to_local()[:, A.columns.start : A.columns.stop]
        m = A.block_size
        sizes = sorted({min(size * m, block.shape[0]) for size in (64, 1000, 8000, 64_000, 10**6)})
        parts = [Matrix.from_local(block[:size, :size], comm=MPI.COMM_SELF) for size in sizes if size]
        self._entries = [part.nnz for part in parts]
        self._times = {form: [_time(part, form, preconditioner) for part in parts] for form in FORMS}

    def seconds(self, form: str, entries: float) -> list[float]:
        """The seconds for a whole iteration, its products, its preconditioner, and the rest of a solve."""
        extrapolation = max(1.0, entries / self._entries[-1])
        columns = np.transpose(self._times[form])
        return [float(np.interp(entries, self._entries, column)) * extrapolation for column in columns]


def _time(A: Matrix, form: str, preconditioner: str) -> tuple[float, float, float, float]:
    make = partial(Solver, A, method=form, preconditioner=preconditioner, rtol=0, check=False)
    solver, set_up = make(), min(repeat(make, number=1, repeat=2))
    b = random_vector(A.rows)
    # The difference of two solves leaves out the checks at either end. A first run may include compilation.
    short, long = (
        min((solver.solve(b, maxiter=count) for _ in range(3)), key=lambda result: result.timings["solve"])
        for count in (2, 16)
    )
    products, preconditioning = (
        long.timings[name] / max(long.iterations, 1) for name in ("product", "preconditioner")
    )
    added = (long.timings["solve"] - short.timings["solve"]) / max(long.iterations - short.iterations, 1)
    iteration = max(added, products + preconditioning)
    checks = max(short.timings["solve"] - short.iterations * iteration, 0)
    return iteration, products, preconditioning, set_up + checks


def iterations_for(rows: int, samples: list[Matrix], preconditioner: str) -> int:
    """CG's, on the last sample. With two, their growth goes on to `rows`, as a power of the size."""
    solvers = (Solver(A, method="cg", preconditioner=preconditioner, check=False) for A in samples)
    counts = [
        each.solve(random_vector(A.rows)).iterations or 1 for each, A in zip(solvers, samples, strict=True)
    ]
    first, last = samples[0].shape[0], samples[-1].shape[0]
    power = max(math.log(counts[-1] / counts[0], last / first), 0) if last > first else 0
    return round(counts[-1] * (rows / last) ** power)


def exchange_seconds(load: Load, itemsize: int, network: Network) -> float:
    latency = network.latency * (1 + _FURTHER_NEIGHBOUR * (load.neighbours - 1)) if load.neighbours else 0.0
    return latency + load.halo * itemsize / network.bandwidth


def predict(
    form: str,
    ranks: int,
    load: Load,
    itemsize: int,
    computing: Computing,
    network: Network,
    cycle: float = 0.0,
) -> float:
    """The seconds for one iteration. `cycle` is the time of a multigrid cycle, which `computing` omits."""
    whole, products, preconditioning, _ = computing.seconds(form, load.entries)
    reduction = math.ceil(math.log2(ranks)) * network.pair_latency
    halo = exchange_seconds(load, itemsize, network)
    if form != "pipelined-cg":
        return whole + cycle + max(halo - products, 0) + reduction * (2 if form == "cg" else 1)
    products_per_iteration = 1 + 1 / RECOMPUTE
    waiting = max(products_per_iteration * halo - products, 0) + products_per_iteration * cycle
    return whole + waiting + max(reduction - products - preconditioning - waiting, 0)


def set_up_seconds(ranks: int, load: Load, computing: Computing, network: Network) -> float:
    """What a solve takes beside its iterations and any multigrid levels: the set-up and the checks."""
    reduction = math.ceil(math.log2(ranks)) * network.reduction_latency
    return computing.seconds("cg", load.entries)[3] + _OTHER_REDUCTIONS * reduction
