"""`parcg compare`."""

from argparse import Namespace

from parcg.cli import CONVERGED, NOT_CONVERGED, display
from parcg.cli.problem import load_problem, solver_keywords
from parcg.cli.table import table
from parcg.errors import InputError
from parcg.parallel.communicator import Communicator
from parcg.preconditioners.block.split import two_fields
from parcg.solver.keywords import iteration_limit
from parcg.solver.solver import Solver


def run(arguments: Namespace) -> int:
    mpi = Communicator.of(None)
    keywords = solver_keywords(arguments)
    if arguments.partition:
        raise InputError("compare runs both solvers on the matrix as it is split, so it takes no --partition")
    with mpi.together():
        from parcg.petsc.convert import to_petsc
        from parcg.petsc.peer import options_like, solve_with_petsc
    problem = load_problem(arguments)
    A = problem.A
    b = problem.b
    x0 = problem.x0
    if b.ndim > 1:
        raise InputError(
            f"compare takes one right-hand side, and this has {b.shape[1]}: name it with --column"
        )
    first = Solver(A, **keywords).solve(b, x0)  # so that neither time includes compilation
    options = options_like(first, keywords)
    mat = to_petsc(A, whole_diagonal=True)
    ours = Solver(A, **keywords).solve(b, x0)
    rtol = arguments.rtol
    atol = arguments.atol
    limit = iteration_limit(arguments.maxiter, A.shape[1])
    second = two_fields(A.operator.with_empty_rows_filled()) if options["pc_type"] == "fieldsplit" else None
    theirs = solve_with_petsc(mat, b, options, x0, rtol=rtol, atol=atol, maxiter=limit, second=second)

    b_norm = A.rows.norm(b)
    residual_norm = A.rows.norm(b - A @ theirs.x)
    sides = {
        "parcg": display.result_record(ours),
        "petsc": {
            "converged": residual_norm <= max(rtol * b_norm, atol)
            or (ours.method == "cgls" and theirs.converged),
            "reason": theirs.reason,
            "iterations": theirs.iterations,
            "relative_residual": residual_norm / (b_norm or 1.0),
            "timings": {"setup": mpi.max(theirs.setup_seconds), "solve": mpi.max(theirs.solve_seconds)},
            "options": options,
        },
    }
    difference = A.columns.norm(ours.x - theirs.x) / (A.columns.norm(theirs.x) or 1.0)
    rows = [
        ("", "parcg", "PETSc"),
        ("reason", *(side["reason"] for side in sides.values())),
        ("iterations", *(str(side["iterations"]) for side in sides.values())),
        ("true relative residual", *(f"{side['relative_residual']:.3e}" for side in sides.values())),
        ("set-up, s", *(f"{side['timings']['setup']:.4f}" for side in sides.values())),
        ("solve, s", *(f"{side['timings']['solve']:.4f}" for side in sides.values())),
    ]
    lines = [
        display.matrix_line(arguments.source, A),
        f"{ours.method}, preconditioner {ours.preconditioner}",
        *table(rows),
        f"  relative difference between the solutions: {difference:.3e}",
        f"  PETSc ran with -mat_type aij {' '.join(f'-{name} {value}' for name, value in options.items())}",
    ]
    record = display.matrix_record(arguments.source, A) | sides["parcg"] | sides | {"difference": difference}
    display.show(arguments, record, lines)
    return CONVERGED if ours.converged else NOT_CONVERGED
