"""`parcg solve`."""

from argparse import Namespace
from importlib import import_module

import numpy as np

from parcg.cli import CONVERGED, NOT_CONVERGED, display
from parcg.cli.problem import load_problem, read_vectors, solver_keywords
from parcg.cli.progress import progress
from parcg.io.writing import VECTOR_WRITERS, write_vector, writer_for
from parcg.kernels.compiling import cache, internals
from parcg.parallel.communicator import Communicator
from parcg.parallel.files import require_writable
from parcg.reason import Reason
from parcg.solver.solve import solve
from parcg.study.summary import PARTS


def run(arguments: Namespace) -> int:
    mpi = Communicator.of(None)
    keywords = solver_keywords(arguments)
    _check_outputs(arguments, mpi)
    if arguments.progress == "none":
        cache.notice = None
    problem = load_problem(arguments)
    A = problem.A
    columns = np.atleast_2d(problem.b.T)
    norms = [A.rows.norm(column) for column in columns]
    b_norm = max(norms)
    if arguments.nullspace == ["constant"]:
        keywords["nullspace"] = "constant"
    elif arguments.nullspace:
        keywords["nullspace"] = read_vectors(arguments.nullspace, A.columns)
    tolerance = max(arguments.rtol * b_norm, arguments.atol)
    with progress(arguments.progress if mpi.rank == 0 else "none", b_norm, tolerance) as callback:
        keywords["callback"] = callback
        result = solve(A, problem.b, problem.x0, **keywords)

    record = display.matrix_record(arguments.source, A) | display.result_record(result)
    if len(result.columns) > 1:
        record["right_hand_sides"] = [display.result_record(column) for column in result.columns]
    record["timings"] = {"load": problem.load_seconds, **result.timings}
    lines = [display.matrix_line(arguments.source, A), str(result)]
    lines.append(f"  solve     {', '.join(f'{part} {result.timings[part]:.2g} s' for part in PARTS)}")
    if mpi.any(cache.has_waited and not internals.failure):
        lines.append("  note      these times include compiling kernels, which later runs will find ready")
    if problem.solution is not None and not arguments.nullspace:
        record["error"] = A.columns.norm(result.x - problem.solution) / max(A.shape[1], 1) ** 0.5
        lines.append(f"  error     {record['error']:.3e}, relative to the solution of ones")
    if result.hierarchy:
        record["hierarchy"] = result.hierarchy
        lines += [f"  {line}" for line in result.hierarchy.splitlines()]
    if arguments.output and all(column.reason is not Reason.INTERRUPTED for column in result.columns):
        write_vector(arguments.output, result.x, A.columns)
        lines.append(f"  wrote     {arguments.output}")
    if arguments.plot:
        k = max(range(len(norms)), key=lambda k: result.columns[k].iterations)  # the slowest column
        tolerance = (
            0
            if arguments.error_rtol or arguments.relative_to != "b"
            else max(arguments.rtol * norms[k], arguments.atol)
        )
        plot_arguments = arguments.plot, arguments.source, result.columns[k], norms[k], tolerance
        mpi.on_first(lambda: import_module("parcg.cli.plot").plot_convergence(*plot_arguments))
        lines.append(f"  wrote     {arguments.plot}")
    display.show(arguments, record, lines)
    return CONVERGED if result.converged else NOT_CONVERGED


def _check_outputs(arguments: Namespace, mpi: Communicator) -> None:
    """Check the output paths now, rather than fail after the solve."""
    if arguments.output:
        writer_for(arguments.output, None, VECTOR_WRITERS)
        require_writable(arguments.output, mpi)
    if arguments.checkpoint:
        require_writable(arguments.checkpoint, mpi)
    if arguments.plot:
        # Only the rank that draws loads Matplotlib.
        mpi.on_first(lambda: import_module("parcg.cli.plot").require_known_format(arguments.plot))
        require_writable(arguments.plot, mpi)
