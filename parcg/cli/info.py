"""`parcg info`."""

from argparse import Namespace

from parcg.auto.method import first_method
from parcg.auto.situation import Situation
from parcg.cli import display
from parcg.cli.problem import load_matrix
from parcg.cli.table import table
from parcg.matrix.kind import ProblemKind
from parcg.matrix.partition import Partition
from parcg.study.measure import spread_of


def run(arguments: Namespace) -> int:
    A = load_matrix(arguments)
    matrix = A.operator
    square = A.rows == A.columns
    split = Partition(matrix, arguments.partition).renumbered(matrix) if arguments.partition else matrix
    spread = {name: spread_of(count, A.rows.mpi) for name, count in split.load().items()}
    imbalance = spread["entries"]["max"] / (spread["entries"]["mean"] or 1)
    positive, negative = matrix.summary.positive, matrix.summary.negative
    signs = {"positive": positive, "negative": negative, "zero": A.shape[0] - positive - negative}
    method, why = first_method(matrix)
    if method in ("minres", "gmres") and Situation(matrix, matrix, ProblemKind.GENERAL).is_saddle_point:
        method, why = "gmres", "with the preconditioner schur, as the matrix is a saddle point"
    symmetric = square and matrix.asymmetry is None
    kind = "Hermitian" if A.dtype.kind == "c" else "symmetric"
    symmetry = kind if symmetric else f"not {kind}: {matrix.asymmetry}" if square else "not square"
    record = display.matrix_record(arguments.source, A) | {
        "dtype": str(A.dtype),
        "symmetric": symmetric,
        "diagonal": signs if square else None,
        "per_rank": spread,
        "imbalance": imbalance,
        "suggested_method": method,
    }
    rows = [(name, *(f"{value:,.0f}" for value in each.values())) for name, each in spread.items()]
    lines = [
        display.matrix_line(arguments.source, A),
        f"  values    {A.dtype}, {symmetry}",
        *([f"  diagonal  {', '.join(f'{n:,} {sign}' for sign, n in signs.items() if n)}"] if square else []),
        f"  balance   the busiest rank has {imbalance:.2f} times the mean number of entries",
        f"  method    {method} ({why})",
        "",
        *table([("per rank", "min", "mean", "max"), *rows]),
    ]
    display.show(arguments, record, lines)
    return 0
