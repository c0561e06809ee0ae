"""Launch a study's runs, here or as Slurm jobs. This process never starts MPI."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from parcg.errors import InputError, file_errors
from parcg.study import records
from parcg.study.plan import Run

_PARCG = [sys.executable, "-m", "parcg", "scale"]


def unfinished(folder: Path, runs: list[Run]) -> list[Run]:
    """Those that have no record yet, or that failed. Refuses a folder that holds another study."""
    with file_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
    done = records.read_all(folder)
    for record in done.values():
        if (other := record["run"]["problem"]) != runs[0].problem:
            differences = [f"{k} {value}" for k, value in other.items() if runs[0].problem.get(k) != value]
            raise InputError(f"{folder} holds another study ({', '.join(differences)}): name a new folder")
    return [run for run in runs if done.get(run.name, {}).get("status", "failed") == "failed"]


def _launcher(mpiexec: str | None, ranks: int) -> list[str]:
    if mpiexec is not None:
        return shlex.split(mpiexec)
    beside = Path(sys.executable).with_name("mpiexec")  # the mpich wheel's, even if it is not on PATH
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    binding = ["-bind-to", "core"] if ranks <= cores and "SLURM_JOB_ID" not in os.environ else []
    return [str(beside) if beside.exists() else "mpiexec", *binding]


def launch(
    folder: Path, runs: list[Run], mpiexec: str | None, timeout: float
) -> Iterator[tuple[Run, records.Record]]:
    """Each run in turn, with its record."""
    for run in runs:
        path = folder / f"{run.name}.json"
        path.unlink(missing_ok=True)
        specification = json.dumps({"folder": str(folder), "run": asdict(run)})
        command = [*_launcher(mpiexec, run.ranks), "-n", str(run.ranks), *_PARCG, "run", specification]
        if (problem := _failure(command, timeout)) or not path.exists():
            records.write(folder, run, "failed", error=problem or "the run left no record")
        yield run, json.loads(path.read_text())


def _failure(command: list[str], timeout: float) -> str | None:
    try:
        process = subprocess.Popen(
            command,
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
        process.terminate()  # which the launcher passes on to the ranks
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
    """One Slurm job for each rank count. Yields the count and the job's number."""
    for ranks in sorted({run.ranks for run in runs}):
        own = [asdict(run) for run in runs if run.ranks == ranks]
        job = {"folder": str(folder), "mpiexec": mpiexec, "timeout": timeout, "runs": own}
        script = folder / f"job-{ranks}.sh"
        script.write_text(f"#!/bin/sh\nexec {shlex.join([*_PARCG, 'job', json.dumps(job)])}\n")
        ours = [f"--ntasks={ranks}", "--job-name=parcg-scale", f"--output=job-{ranks}.log"]
        command = ["sbatch", "--parsable", *ours, *shlex.split(options), str(script)]  # the user's come last
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        except OSError as error:
            raise InputError(f"sbatch cannot be started: {error.strerror}") from error
        if done.returncode:
            raise InputError(f"sbatch refused the job for {ranks} ranks: {done.stderr.strip()}")
        yield ranks, done.stdout.strip()
