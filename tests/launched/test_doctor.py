"""`parcg doctor`, from an empty kernel cache."""

import json
import os
from pathlib import Path

import pytest
from launching import ROOT, parcg_json, python


@pytest.mark.slow
def test_doctor_compiles_all_that_a_job_needs(tmp_path):
    """PARCG_EMPTY_CACHE names a folder to fill, for a caller that has a use for the kernels."""
    cache = Path(os.environ.get("PARCG_EMPTY_CACHE") or tmp_path)
    assert not any(cache.rglob("*.nbc"))
    env = {"NUMBA_CACHE_DIR": str(cache)}
    record = parcg_json("doctor", env=env, seconds=800)
    assert record["launcher_check"] == "starts 2 ranks that see each other"
    assert "MPI" in record["mpi"] and record["cache"].startswith(str(cache))
    assert record["ready"]
    compiled = set(cache.rglob("*.nbc"))
    for source in (
        "diffusion3d:12 --preconditioner amg --partition geometric",
        "elasticity3d:6",
        "convection2d:40",
    ):
        parcg_json("solve", *source.split(), ranks=2, env=env)
    done = python(ROOT / "tests/typical_runs.py", "everything", env=env)
    assert not json.loads(done.stdout)["missed"], "run make forecast"
    assert set(cache.rglob("*.nbc")) == compiled
