"""Launch a study's runs, locally or as Slurm jobs. This process never initialises MPI."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from parcg import subprocesses
from parcg.errors import InputError, file_errors
from parcg.study import records
from parcg.study.plan import Run


def _scale_command(action: str, specification: dict[str, object]) -> list[str]:
    return [*subprocesses.python_command("import parcg.__main__"), "scale", action, json.dumps(specification)]


def unfinished(folder: Path, runs: list[Run]) -> list[Run]:
    """The runs that have no record yet, or that failed. A folder that holds another study is an error."""
    with file_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    done = records.read_all(folder)
    for record in done.values():
        other = record["run"]["problem"]
        if other != runs[0].problem:
            differences = [f"{k} {value}" for k, value in other.items() if runs[0].problem.get(k) != value]
            raise InputError(f"{folder} holds another study ({', '.join(differences)}): name a new folder")
    return [run for run in runs if done.get(run.name, {}).get("status", "failed") == "failed"]


def _launcher(mpiexec: str | None, ranks: int) -> list[str]:
    if mpiexec is not None:
        return shlex.split(mpiexec)
    # The mpich wheel installs mpiexec next to Python, which may not be on PATH.
    bundled = Path(sys.executable).with_name("mpiexec")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    binding = ["--bind-to", "core"] if ranks <= cores and "SLURM_JOB_ID" not in os.environ else []
    return [str(bundled) if bundled.exists() else "mpiexec", *binding]


def launch(
    folder: Path, runs: list[Run], mpiexec: str | None, timeout: float
) -> Iterator[tuple[Run, records.Record]]:
    """Launch the runs one after another, and yield each with its record."""
    for run in runs:
        path = folder / f"{run.name}.json"
        path.unlink(missing_ok=True)
        program = _scale_command("run", {"folder": str(folder), "run": asdict(run)})
        command = [*_launcher(mpiexec, run.ranks), "-n", str(run.ranks), *program]
        failure = _run_command(command, timeout)
        if failure or not path.exists():
            records.write(folder, run, "failed", error=failure or "the run left no record")
        yield run, json.loads(path.read_text())


def _run_command(command: list[str], timeout: float) -> str | None:
    """Run it. Returns a description of the failure, or None if it succeeded."""
    try:
        process = subprocess.Popen(
            command,
            env=subprocesses.environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
    except OSError as error:
        raise InputError(
            f"{command[0]} cannot be started: {error.strerror}; name a launcher with --mpiexec"
        ) from error
    try:
        output, _ = process.communicate(timeout=timeout)
    except (subprocess.TimeoutExpired, KeyboardInterrupt) as error:
        process.terminate()  # the launcher passes the signal on to the ranks
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
        if isinstance(error, KeyboardInterrupt):
            raise
        return f"timed out after {timeout:g} s"
    return f"exit status {process.returncode}: {output.strip()[-2000:]}" if process.returncode else None


def submit(
    folder: Path, runs: list[Run], mpiexec: str | None, timeout: float, options: str
) -> Iterator[tuple[int, str]]:
    """Submit one Slurm job for each rank count. Yields the count and the job's ID."""
    for ranks in sorted({run.ranks for run in runs}):
        own = [asdict(run) for run in runs if run.ranks == ranks]
        job: dict[str, object] = {"folder": str(folder), "mpiexec": mpiexec, "timeout": timeout, "runs": own}
        script = folder / f"job-{ranks}.sh"
        script.write_text(f"#!/bin/sh\nexec {shlex.join(_scale_command('job', job))}\n")
        ours = [f"--ntasks={ranks}", "--job-name=parcg-scale", f"--output=job-{ranks}.log"]
        # The user's options come last, so that they override ours.
        command = ["sbatch", "--parsable", *ours, *shlex.split(options), str(script)]
        try:
            done = subprocess.run(
                command, cwd=folder, env=subprocesses.environment(), capture_output=True, text=True
            )
        except OSError as error:
            raise InputError(f"sbatch cannot be started: {error.strerror}") from error
        if done.returncode:
            raise InputError(f"sbatch refused the job for {ranks} ranks: {done.stderr.strip()}")
        yield ranks, done.stdout.strip()
