"""Run on 64 ranks: prints a rank's costs in a weak-scaled multigrid solve at 8 and 64, and iterations."""

import gc
import json
import pickle
import time
from collections import Counter
from types import SimpleNamespace

import numpy as np
from mpi4py import MPI

import parcg
from parcg.parallel import exchange, halo
from parcg.parallel.noise import random_vector

WORLD = MPI.COMM_WORLD
COLLECTIVES = "Allreduce Iallreduce Ibarrier Barrier Bcast allreduce bcast exscan reduce scatter gather"
DENSE = "Alltoall Alltoallv Allgatherv Gather Gatherv Scatter Scatterv allgather alltoall Split"
counts, persistent = Counter(), {}


class Counting(MPI.Intracomm):
    """Its duplicates and parts are of this class too."""

    def Create_group(self, *arguments):
        counts["collectives"] += 1
        return Counting(MPI.Intracomm.Create_group(self, *arguments))

    def Send_init(self, *arguments):
        request = MPI.Intracomm.Send_init(self, *arguments)
        persistent[id(request)] = request, size_of(arguments[0])
        return request


def size_of(data):
    try:
        return memoryview(data[0] if isinstance(data, tuple) and data else data).nbytes
    except TypeError:
        return len(pickle.dumps(data))


def count(names, calls, size):
    def counted(name):
        def call(self, *arguments, **keywords):
            counts.update({calls: 1, size: size_of(arguments[0]) if arguments else 0})
            return getattr(MPI.Intracomm, name)(self, *arguments, **keywords)

        return call

    for name in names.split():
        setattr(Counting, name, counted(name))


def start(requests):
    sizes = [persistent[id(each)][1] for each in requests if id(each) in persistent]
    counts.update({"messages": len(sizes), "message bytes": sum(sizes), "exchanges": bool(requests)})
    MPI.Prequest.Startall(requests)


def wait(requests):
    counts["exchanges"] += bool(requests)
    MPI.Request.Waitall(requests)


def on_first(ranks, work):
    """The other ranks sleep meanwhile."""
    comm = WORLD.Split(WORLD.rank < ranks)
    made = work(comm) if WORLD.rank < ranks else None
    request = WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.05)
    return made


def long_arrays(solver, ranks):
    """How many arrays with an entry for each rank it can reach."""
    seen, waiting, found = set(), [solver], 0
    while waiting:
        if id(thing := waiting.pop()) not in seen and not callable(thing):
            seen.add(id(thing))
            found += (
                isinstance(thing, np.ndarray)
                and thing.dtype == np.int64
                and thing.shape in ((ranks,), (ranks + 1,))
            )
            waiting += gc.get_referents(thing)
    return found


def costs(comm):
    counts.clear()
    A = parcg.gallery.diffusion2d({8: (200, 100), 64: 400}[comm.size], boxes=True, comm=Counting(comm))
    solver = parcg.Solver(A, preconditioner="amg")
    solver.solve(random_vector(A.rows), rtol=1e-3, maxiter=100)
    levels, own = len(solver.hierarchy.splitlines()) - 2, dict(counts, arrays=long_arrays(solver, comm.size))
    counts.clear()
    parcg.Solver(A, preconditioner="amg")  # the first has also made sub-communicators, and tested the calls
    own |= {f"set-up {name}": counts[name] for name in ("collectives", "exchanges")}
    everyone = comm.allgather(own)
    most = {
        name: max(each.get(name, 0) for each in everyone)
        for name in {name for each in everyone for name in each}
    }
    fewest = min(each["set-up collectives"] for each in everyone)
    return most | {"levels": levels, "fewest set-up collectives": fewest}


def iterations(comm):
    matrices = (
        parcg.gallery.diffusion3d(48, boxes=True, comm=comm),
        parcg.gallery.elasticity3d(24, boxes=True, comm=comm),
    )
    return [parcg.solve(A, random_vector(A.rows), preconditioner="amg").iterations for A in matrices]


count(COLLECTIVES, "collectives", "collective bytes")
count(DENSE, "dense collectives", "collective bytes")
count("Allgather", "gathered offsets", "collective bytes")
count("Isend Issend Send Sendrecv", "messages", "message bytes")
halo._start = start
exchange.MPI = SimpleNamespace(
    **vars(MPI) | {"Request": SimpleNamespace(Waitall=wait, Testall=MPI.Request.Testall)}
)
record = {"iterations": {ranks: on_first(ranks, iterations) for ranks in (1, 64)}}
record["costs"] = {ranks: on_first(ranks, costs) for ranks in (8, 64)}
if WORLD.rank == 0:
    print(json.dumps(record))
