"""The subcommands' output. Only rank 0 prints."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from parcg.cli.launcher import errors_reach_a_terminal
from parcg.cli.wording import for_the_command
from parcg.matrix.matrix import Matrix
from parcg.parallel.mpi import MPI
from parcg.solver.result import Result


def show(arguments: Namespace, record: dict[str, Any], lines: Iterable[str]) -> None:
    """Print the record as JSON, or the lines."""
    if MPI.COMM_WORLD.rank == 0:
        text = for_the_command("\n".join(lines), errors_reach_a_terminal())
        print(json.dumps(_finite(record), indent=2) if arguments.json else text, flush=True)


def _finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def matrix_record(source: str, A: Matrix) -> dict[str, Any]:
    rows, columns = A.shape
    return {"source": source, "ranks": A.rows.comm.size, "rows": rows, "columns": columns, "nnz": A.nnz}


def matrix_line(source: str, A: Matrix) -> str:
    ranks = A.rows.comm.size
    noun = "ranks" if ranks > 1 else "rank"
    return f"{source}: {A.shape[0]:,} x {A.shape[1]:,}, {A.nnz:,} entries, {ranks} {noun}"


def result_record(result: Result) -> dict[str, Any]:
    names = "converged iterations relative_residual residual_norm method preconditioner shift timings"
    names += " condition error_estimate scaled_residual backward_error notes"
    return {"reason": result.reason.value} | {name: getattr(result, name) for name in names.split()}
