"""Through a real Slurm. `make test-slurm` starts one on this machine."""

import json
import time

import numpy as np
from launching import ROOT, finish, parcg, parcg_json, start


def slurm(*command, **keywords):
    done = finish(start(command, **keywords))
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, slurm("squeue")
        time.sleep(0.2)


def test_plain_srun_is_caught():
    done = finish(start(["srun", "--mpi=none", "-n", "2", "parcg", "solve", "poisson2d:5"]))
    assert done.returncode == 2 and "do not match" in done.stderr


def test_a_study(tmp_path):
    folder = tmp_path / "a study; $(of) 100%"
    done = parcg(
        "scale",
        "strong",
        "poisson3d:20",
        "--ranks",
        "1,2",
        "--repeats",
        "1",
        "-o",
        folder,
        "--launcher",
        "slurm",
    )
    assert done.stdout.count("submitted job") == 2, done.stderr
    wait_until(lambda: not slurm("squeue", "-h"))
    records = [json.loads(path.read_text()) for path in folder.glob("*.json")]
    assert sorted((each["status"], sum(each["nodes"].values())) for each in records) == [
        ("converged", 1),
        ("converged", 2),
    ]


def test_a_job_saves_on_the_signal_requeues_and_finishes(tmp_path):
    solve = "diffusion2d:1000", "--rhs", "random", "--preconditioner", "jacobi", "--rtol", "1e-6"
    options = "--checkpoint-interval", "1", "-o", "x.npy"
    job = slurm(
        "sbatch", "--parsable", "--ntasks=2", ROOT / "launch/slurm.sbatch", *solve, *options, cwd=tmp_path
    )
    wait_until((tmp_path / f"parcg-{job}.checkpoint").exists)
    slurm("scancel", "--signal=USR1", job)  # what --signal does before the time limit
    wait_until(lambda: not slurm("squeue", "-h"))
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert log.index('"reason": "interrupted"') < log.index('"reason": "converged"')
    straight = parcg_json("solve", *solve, "-o", "straight.npy", ranks=2, cwd=tmp_path)
    assert json.loads((tmp_path / f"parcg-{job}.json").read_text())["iterations"] == straight["iterations"]
    assert np.allclose(np.load(tmp_path / "x.npy"), np.load(tmp_path / "straight.npy"), rtol=0, atol=1e-9)
