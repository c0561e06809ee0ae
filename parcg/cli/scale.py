"""`parcg scale strong`, `weak` and `report`. They launch MPI jobs, and do not use MPI themselves."""

import json
import os
from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby, product
from pathlib import Path

from parcg.cli import CONVERGED, NOT_CONVERGED, launcher
from parcg.cli.table import table
from parcg.errors import InputError, file_errors
from parcg.study import launching, records
from parcg.study.plan import Run, grown
from parcg.study.summary import Row, label, summarise, write_csv

# A report's columns: the heading, the measure and its format.
_COLUMNS = (
    ("rows", "rows", ","),
    ("its", "iterations", "g"),
    ("set-up, s", "setup_seconds", ".3g"),
    ("solve, s", "solve_seconds", ".3g"),
    ("ms/it", "ms", ".3g"),
    ("speed-up", "speedup", ".2f"),
    ("effic.", "efficiency", ".0%"),
)


def run(arguments: Namespace) -> int:
    if arguments.action == "job":
        job = json.loads(arguments.specification)
        runs = [Run(**each) for each in job["runs"]]
        return _launch(Path(job["folder"]), runs, job["mpiexec"], job["timeout"])
    if launcher.claimed_ranks()[1] > 1:
        raise InputError(f"run `parcg scale {arguments.action}` by itself, not under a launcher")
    return _report(Path(arguments.folder)) if arguments.action == "report" else _study(arguments)


def _study(arguments: Namespace) -> int:
    folder = Path(arguments.output).absolute()
    source = arguments.source
    kind = arguments.action
    if kind == "weak":
        grown(source, 1)  # raises InputError unless the source is a model problem
        if arguments.coordinates is not None or arguments.fields is not None:
            raise InputError(
                "a weak study enlarges a model problem, which has its own coordinates and fields"
            )
    if arguments.partition == "geometric" and arguments.coordinates is None and os.path.exists(source):
        raise InputError("--partition geometric needs --coordinates")
    problem = {"kind": kind, "source": os.path.abspath(source) if os.path.exists(source) else source}
    for name in ("partition", "block_size", "scalar", "rtol", "maxiter"):
        problem[name] = getattr(arguments, name)
    # A run's name is a hash of `problem`, so the newer keys are added only if they are used.
    if arguments.variable is not None:
        problem["variable"] = arguments.variable
    if arguments.coordinates is not None:
        problem["coordinates"] = list(map(os.path.abspath, arguments.coordinates))
    if arguments.fields is not None:
        problem["fields"] = os.path.abspath(arguments.fields)
    if arguments.block_size is None:
        problem["block_size"] = _default_block_size(source, folder)
    solvers = ["parcg", "petsc"] if arguments.petsc else ["parcg"]
    # The repeats are the outer loop, so that a period when the machine is slow affects all cases alike.
    repeats = range(1, arguments.repeats + 1)
    cases = product(repeats, arguments.ranks, arguments.method, arguments.preconditioner, solvers)
    runs = [Run(problem, solver, method, M, ranks, repeat) for repeat, ranks, method, M, solver in cases]
    waiting = launching.unfinished(folder, runs)
    print(f"{len(runs) - len(waiting)} of {len(runs)} runs are done already", flush=True)
    if arguments.launcher == "local":
        status = _launch(folder, waiting, arguments.mpiexec, arguments.timeout)
    else:
        status = CONVERGED
        jobs = launching.submit(folder, waiting, arguments.mpiexec, arguments.timeout, arguments.sbatch)
        for ranks, job in jobs:
            print(f"submitted job {job} for {ranks} rank(s)", flush=True)
    print(f"for the table and the figures: parcg scale report {arguments.output}")
    return status


def _default_block_size(source: str, folder: Path) -> int | None:
    """None, to take it from a PETSc file's .info, or else 1.

    The value is hashed into each run's name, so a study that is resumed keeps the default that it began with.
    """
    for record in records.read_all(folder).values():
        return None if record["run"]["problem"]["block_size"] is None else 1
    names = (source, os.path.splitext(source)[0])  # the file may have been compressed
    return None if any(os.path.isfile(f"{name}.info") for name in names) else 1


def _launch(folder: Path, runs: list[Run], mpiexec: str | None, timeout: float) -> int:
    status = CONVERGED
    for done, record in launching.launch(folder, runs, mpiexec, timeout):
        result = record.get("result")
        if result:
            outcome = f"{result['iterations']} iterations, {result['setup'] + result['solve']:.3g} s"
            if record["oversubscribed"]:
                outcome += ", oversubscribed"
        else:
            outcome = record["error"].splitlines()[0]
        which = f"{label(record['run'])}, {done.ranks} rank(s), repeat {done.repeat}"
        print(f"{which}: {record['status']}, {outcome}", flush=True)
        status = status if record["status"] == "converged" else NOT_CONVERGED
    return status


def _report(folder: Path) -> int:
    found = list(records.read_all(folder).values())
    if not found:
        raise InputError(f"{folder} holds no study records")
    rows = summarise(found)
    problem = found[0]["run"]["problem"]
    weak = problem["kind"] == "weak"
    title = f"{problem['kind'].capitalize()} scaling of {os.path.basename(problem['source'])}"
    if weak:
        title += " per rank"
    print(title, *_lines(rows), sep="\n")
    with file_errors(folder):
        write_csv(folder / "summary.csv", rows)
        print(f"wrote {folder / 'summary.csv'}")
        from parcg.study.figures import draw

        left_out = sorted({row["ranks"] for row in rows if row.get("oversubscribed")})
        if left_out:
            title += f"\n(no times for {', '.join(map(str, left_out))} ranks: more ranks than cores)"
        print(f"wrote {', '.join(map(str, draw(folder, title, weak, rows)))}, and each as .png")
    return CONVERGED


def _lines(rows: list[Row]) -> Iterator[str]:
    """Each solver's name and each note has a line of its own, so that the table fits in 80 columns."""
    heading, *lines = table([["ranks", *(heading for heading, _, _ in _COLUMNS)], *map(_cells, rows)])
    yield heading
    for name, group in groupby(zip(rows, lines, strict=True), lambda pair: label(pair[0])):
        yield name
        for row, line in group:
            yield line
            notes = []
            if row.get("oversubscribed"):
                notes.append("oversubscribed")
            if row["failed"]:
                notes.append(f"{row['failed']} failed")
            if notes:
                yield f"    {row['ranks']} rank(s): {', '.join(notes)}"


def _cells(row: Row) -> list[str]:
    values = row | ({"ms": 1e3 * row["iteration_seconds"]} if row["runs"] else {})
    return [
        str(row["ranks"]),
        *(format(values[name], form) if name in values else "-" for _, name, form in _COLUMNS),
    ]
