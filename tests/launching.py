"""Start programs as users do. The tests that use this never start MPI themselves."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
MPIEXEC = shutil.which("mpiexec", path=PATH)


def start(command, ranks=None, env=None, **keywords):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    environment = {
        name: value for name, value in (os.environ | {"PATH": PATH} | (env or {})).items() if value
    }
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*launcher, *map(str, command)], env=environment, text=True, **pipes | keywords)


def finish(process, seconds=280):
    try:
        stdout, stderr = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise AssertionError(f"the job hung: {process.communicate(timeout=30)}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*arguments, seconds=280, **keywords):
    return finish(start([sys.executable, *arguments], **keywords), seconds)


def parcg(*arguments, **keywords):
    return python("-m", "parcg", *arguments, **keywords)


def parcg_json(*arguments, status=0, **keywords):
    done = parcg(*arguments, "--json", **keywords)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)
