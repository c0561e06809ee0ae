"""`parcg scale predict`."""

import math
from argparse import Namespace
from itertools import pairwise
from typing import Any

from parcg.cli import display
from parcg.cli.problem import load_matrix, model_problem
from parcg.cli.table import table
from parcg.errors import InputError, real_number
from parcg.parallel.communicator import Communicator
from parcg.study import loads
from parcg.study.model import (
    FORMS,
    Computing,
    Network,
    iterations_for,
    measure_network,
    predict,
    set_up_seconds,
)
from parcg.study.multigrid import Cycle
from parcg.study.plan import split_source

_RANKS = [1, 2, 4, 8, 16, 64, 256, 1024, 4096, 16_384, 65_536, 100_000]


def run(arguments: Namespace) -> int:
    mpi = Communicator.of(None)
    network, origin = _network(arguments, mpi)
    name, sides, _ = split_source(arguments.source)
    if arguments.partition == "boxes":
        if not sides:
            raise InputError("--partition boxes needs a model problem")
        # A sample of a million points at most, and fewer for elasticity, whose rows are long.
        side = 1000 if len(sides) == 2 else 40 if "elast" in name else 100
        A = model_problem(arguments.source, largest_side=side)
        nodes = math.prod(sides)
        load_of = loads.of_boxes(A, sides, corners="elast" in name)
        samples = [A] if max(sides) <= side else [model_problem(arguments.source, side // k) for k in (4, 2)]
    else:
        A = load_matrix(arguments)
        if A.rows != A.columns:
            raise InputError("the prediction is for CG, which needs a square matrix")
        nodes = A.shape[0] // A.block_size
        load_of, samples = loads.of_matrix(A, arguments.partition), [A]
    with mpi.together():  # time all ranks at once, so that they share the memory bandwidth as in a real job
        computing = Computing(A, "jacobi" if arguments.preconditioner == "amg" else arguments.preconditioner)
    cycle = Cycle(A) if arguments.preconditioner == "amg" else None
    size, itemsize = nodes * A.block_size, A.dtype.itemsize
    iterations = iterations_for(size, samples, arguments.preconditioner)

    def predictions() -> list[dict[str, Any]]:
        rows = []
        for ranks in arguments.ranks or [ranks for ranks in _RANKS if ranks <= max(nodes, 1)]:
            load = load_of(ranks)
            extra = 0.0 if cycle is None else cycle.seconds(size, ranks, load, itemsize, network)
            times = {form: predict(form, ranks, load, itemsize, computing, network, extra) for form in FORMS}
            rows.append({"ranks": ranks, "halo": load.halo, "neighbours": load.neighbours, "seconds": times})
            set_up = set_up_seconds(ranks, load, computing, network)
            if cycle is not None:
                set_up += cycle.set_up_seconds(size, ranks, load, itemsize, network)
                levels = cycle.levels(size, ranks, load)
                rows[-1]["levels"] = [{"ranks": active, **each._asdict()} for active, each in levels]
            rows[-1] |= {"setup_seconds": set_up, "solve_seconds": set_up + iterations * times["cg"]}
        return rows

    rows = mpi.on_first(predictions)
    scales_up_to = next((a["ranks"] for a, b in pairwise(rows) if not _scales(a, b)), None)
    pipelining_from = next(
        (row["ranks"] for row in rows if min(FORMS, key=row["seconds"].get) == "pipelined-cg"), None
    )
    record = {"source": arguments.source, "prediction": True, **network._asdict(), "rows": rows}
    record |= {
        "iterations": iterations,
        "cg_scales_up_to": scales_up_to,
        "pipelining_pays_from": pipelining_from,
    }
    cg_range = f"up to {scales_up_to:,} rank(s)" if scales_up_to else "over all these rank counts"
    pipelined_range = f"from {pipelining_from:,} ranks" if pipelining_from else "at none of them"
    cells = [["ranks", "halo", "neighbours", *FORMS, "set-up", "whole solve"]]
    for row in rows:
        times = [f"{1e3 * seconds:,.3f}" for seconds in row["seconds"].values()]
        times += [f"{1e3 * row[key]:,.1f}" for key in ("setup_seconds", "solve_seconds")]
        cells.append([f"{row['ranks']:,}", f"{row['halo']:,}", str(row["neighbours"]), *times])
    lines = [
        f"Prediction, not measurement: ms for {arguments.source}, preconditioner {arguments.preconditioner}",
        f"  latency {1e6 * network.latency:.3g} us and bandwidth "
        f"{network.bandwidth / 1e9:.3g} GB/s ({origin})",
        *table(cells),
        f"A method's column is one iteration. The whole solve has about {iterations:,} of cg.",
        f"Predicted: cg scales well {cg_range}; pipelined-cg is the fastest {pipelined_range}.",
    ]
    display.show(arguments, record, lines)
    return 0


def _scales(fewer: dict[str, Any], more: dict[str, Any]) -> bool:
    """Whether the extra ranks give CG at least half of the ideal gain in speed."""
    return fewer["seconds"]["cg"] / more["seconds"]["cg"] >= (1 + more["ranks"] / fewer["ranks"]) / 2


def _network(arguments: Namespace, mpi: Communicator) -> tuple[Network, str]:
    flags = {"latency": arguments.latency, "bandwidth": arguments.bandwidth}
    given = {name: real_number(value, name, 1e-12) for name, value in flags.items() if value is not None}
    named = " and ".join(given)
    if "latency" in given:
        given["reduction_latency"] = given["pair_latency"] = given["latency"]
    if len(given) == len(Network._fields):
        return Network(**given), "given"
    if mpi.size == 1:
        raise InputError("give --latency and --bandwidth, or launch this on 2 ranks to measure them")
    return measure_network(mpi)._replace(**given), f"{named} given" if given else "measured between two ranks"
