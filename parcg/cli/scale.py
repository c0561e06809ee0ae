"""`parcg scale strong`, `weak` and `report`, which launch MPI jobs and are not one."""

import json
import os
from argparse import Namespace
from itertools import product
from pathlib import Path

from parcg.cli import CONVERGED, NOT_CONVERGED, launcher
from parcg.cli.table import table
from parcg.errors import FileError, InputError
from parcg.study import launching, records
from parcg.study.plan import Run, grown
from parcg.study.summary import Row, label, summarise, write_csv


def run(arguments: Namespace) -> int:
    if arguments.action == "job":
        job = json.loads(arguments.specification)
        return _launch(
            Path(job["folder"]), [Run(**each) for each in job["runs"]], job["mpiexec"], job["timeout"]
        )
    if launcher.claimed_ranks()[1] > 1:
        raise InputError(f"run `parcg scale {arguments.action}` by itself, not under a launcher")
    return _report(Path(arguments.folder)) if arguments.action == "report" else _study(arguments)


def _study(arguments: Namespace) -> int:
    folder, source = Path(arguments.output).absolute(), arguments.source
    if arguments.action == "weak":
        grown(source, 1)
    problem = {
        "kind": arguments.action,
        "source": os.path.abspath(source) if os.path.exists(source) else source,
    }
    problem |= {
        name: getattr(arguments, name) for name in ("partition", "block_size", "scalar", "rtol", "maxiter")
    }
    if arguments.block_size is None:
        problem["block_size"] = _default_block_size(source, folder)
    solvers = ["parcg", "petsc"] if arguments.petsc else ["parcg"]
    # Repeats outermost, so that a slow spell of the machine falls on all alike.
    cases = product(
        range(1, arguments.repeats + 1), arguments.ranks, arguments.method, arguments.preconditioner, solvers
    )
    runs = [
        Run(problem, solver, method, name, ranks, repeat) for repeat, ranks, method, name, solver in cases
    ]
    waiting = launching.unfinished(folder, runs)
    print(f"{len(runs) - len(waiting)} of {len(runs)} runs are done already", flush=True)
    if arguments.launcher == "local":
        status = _launch(folder, waiting, arguments.mpiexec, arguments.timeout)
    else:
        status = CONVERGED
        for ranks, job in launching.submit(
            folder, waiting, arguments.mpiexec, arguments.timeout, arguments.sbatch
        ):
            print(f"submitted job {job} for {ranks} rank(s)", flush=True)
    print(f"for the table and the figures: parcg scale report {arguments.output}")
    return status


def _default_block_size(source: str, folder: Path) -> int | None:
    """None leaves it to a PETSc file's .info. It is part of each run's name, so a study keeps its own."""
    for record in records.read_all(folder).values():
        return None if record["run"]["problem"]["block_size"] is None else 1
    names = (source, os.path.splitext(source)[0])  # the file may have been compressed
    return None if any(os.path.isfile(f"{name}.info") for name in names) else 1


def _launch(folder: Path, runs: list[Run], mpiexec: str | None, timeout: float) -> int:
    status = CONVERGED
    for done, record in launching.launch(folder, runs, mpiexec, timeout):
        if result := record.get("result"):
            outcome = f"{result['iterations']} iterations, {result['setup'] + result['solve']:.3g} s"
            outcome += ", oversubscribed" * record["oversubscribed"]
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
    rows, problem = summarise(found), found[0]["run"]["problem"]
    weak = problem["kind"] == "weak"
    title = (
        f"{problem['kind'].capitalize()} scaling of {os.path.basename(problem['source'])}{' a rank' * weak}"
    )
    heading = (
        "solver",
        "ranks",
        "rows",
        "iterations",
        "set-up, s",
        "solve, s",
        "ms/iteration",
        "speed-up",
        "efficiency",
        "note",
    )
    print(title, *table([heading, *map(_cells, rows)]), sep="\n")
    try:
        write_csv(folder / "summary.csv", rows)
        print(f"wrote {folder / 'summary.csv'}")
        from parcg.study.figures import draw

        if left_out := sorted({row["ranks"] for row in rows if row.get("oversubscribed")}):
            title += f"\n(no times for {', '.join(map(str, left_out))} ranks: more ranks than cores)"
        print(f"wrote {', '.join(map(str, draw(folder, title, weak, rows)))}, and each as .png")
    except OSError as error:
        raise FileError(f"{folder}: cannot be written: {error.strerror}") from error
    return CONVERGED


def _cells(row: Row) -> list[str]:
    forms = {
        "rows": ",",
        "iterations": "g",
        "setup_seconds": ".3g",
        "solve_seconds": ".3g",
        "ms": ".3g",
        "speedup": ".2f",
        "efficiency": ".0%",
    }
    values = row | ({"ms": 1e3 * row["iteration_seconds"]} if row["runs"] else {})
    notes = ["oversubscribed"] * row.get("oversubscribed", False) + [f"{row['failed']} failed"] * bool(
        row["failed"]
    )
    cells = (format(values[name], form) if name in values else "-" for name, form in forms.items())
    return [label(row), str(row["ranks"]), *cells, ", ".join(notes)]
