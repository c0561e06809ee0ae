"""Scaling studies, launch scripts, and results at many rank counts."""

import csv
import json
import os
import re
import shutil
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from launching import ROOT, finish, parcg, parcg_json, python, start
from public_matrices import FOLDER

from parcg.study.summary import write_csv


@pytest.mark.slow
def test_a_study_records_resumes_and_reports(tmp_path):
    crowd = len(os.sched_getaffinity(0)) + 1
    study = "scale", "weak", "diffusion2d:30", "--repeats", "1", "-o", tmp_path, "--preconditioner"
    first = parcg(*study, "jacobi", "magic", "--ranks", "1")
    assert first.returncode == 1 and "failed, exit status 2" in first.stdout
    second = parcg(*study, "jacobi", "--ranks", f"1,{crowd}")
    assert second.returncode == 0 and "1 of 2 runs are done already" in second.stdout
    records = [json.loads(path.read_text()) for path in tmp_path.glob("*.json")]
    assert sorted(record["status"] for record in records) == ["converged", "converged", "failed"]
    assert all(
        record["version"] == 1 and record["machine"]["cores"] and record["threads"] for record in records
    )
    assert (
        "holds another study"
        in parcg("scale", "strong", "poisson2d:9", "--ranks", "1", "-o", tmp_path).stderr
    )

    report = parcg("scale", "report", tmp_path)
    assert report.returncode == 0 and "oversubscribed" in report.stdout and "1 failed" in report.stdout
    assert all(len(line) <= 80 for line in report.stdout.splitlines() if not line.startswith("wrote"))
    alone, crowded, failed = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    assert (alone["efficiency"], crowded["efficiency"], crowded["speedup"], failed["runs"]) == (
        "1.0",
        "",
        "",
        "0",
    )
    assert int(crowded["rows"]) == pytest.approx(900 * crowd, rel=0.05)
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {"time", "iterations", "split", "imbalance"}


def test_a_run_that_outlasts_its_time_is_recorded_as_failed(tmp_path):
    done = parcg(
        "scale", "strong", "poisson2d:9", "--ranks", "2", "--repeats", "1", "--timeout", "0.2", "-o", tmp_path
    )
    assert (
        done.returncode == 1 and "timed out" in json.loads(next(tmp_path.glob("*.json")).read_text())["error"]
    )


def test_binding_is_spelt_as_open_mpi_needs_it(tmp_path):
    programs = {
        "mpiexec": 'while :; do case $1 in --bind-to|-n) shift 2;; -*) exit 66;; *) exec "$@";; esac; done',
        "python": f'exec "{sys.executable}" "$@"',  # a study takes the mpiexec beside Python
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    program = f"import sys; sys.executable = '{tmp_path}/python'; import parcg.__main__"
    study = "scale strong poisson2d:6 --ranks 1 --repeats 1 --preconditioner jacobi -o"
    done = python("-c", program, *study.split(), tmp_path / "study")
    assert done.returncode == 0, done.stdout
    assert not any(re.search(r"(?<!-)-bind-to", script.read_text()) for script in ROOT.glob("launch/*"))


def test_stored_records_of_version_1_are_read(tmp_path):
    shutil.copytree(ROOT / "tests/samples/study-version-1", tmp_path / "study")
    assert parcg("scale", "report", tmp_path / "study").returncode == 0
    one, two = csv.DictReader((tmp_path / "study/summary.csv").read_text().splitlines())
    assert float(two["efficiency"]) == pytest.approx(
        float(one["total_seconds"]) / float(two["total_seconds"]) / 2
    )


def test_text_stays_text_in_the_csv(tmp_path):
    write_csv(tmp_path / "table.csv", [{"method": "=1+1", "ranks": -1}])
    assert (tmp_path / "table.csv").read_text().splitlines()[1] == "'=1+1,-1"


@pytest.mark.slow
def test_a_prediction():
    source = "poisson3d:1000", "--partition", "boxes"
    record = parcg_json(
        "scale", "predict", *source, "--latency", "1e-3", "--bandwidth", "1e10", "--ranks", "1000,100000"
    )
    few, many = record["rows"]
    assert record["prediction"] and (few["halo"], few["neighbours"]) == (6 * 100**2, 6)
    # 17 latencies an Allreduce then dwarf all else.
    assert many["seconds"]["cg"] - many["seconds"]["single-reduction-cg"] == pytest.approx(0.017, rel=0.1)
    assert many["seconds"]["pipelined-cg"] < many["seconds"]["single-reduction-cg"]
    assert "Prediction, not measurement" in parcg("scale", "predict", "poisson2d:20", ranks=2).stdout


@pytest.mark.slow
def test_a_prediction_for_multigrid_has_the_levels_of_the_real_hierarchy():
    source = "diffusion3d:40", "--partition", "geometric", "--preconditioner", "amg"
    network = "--latency", "1e-3", "--bandwidth", "1e10"
    alone, two, many = parcg_json("scale", "predict", *source, *network, "--ranks", "1,2,64")["rows"]
    real = [
        line.replace(",", "").split()
        for line in parcg_json("solve", *source, ranks=2)["hierarchy"].splitlines()
    ]
    assert [level["ranks"] for level in two["levels"]] == [int(level[3]) for level in real[1:-2]]
    entries = [level["entries"] * level["ranks"] for level in two["levels"]]
    assert entries == pytest.approx([int(level[2]) for level in real[1:-2]], rel=0.3)
    # Two sums, a product, and on two shared levels two exchanges to smooth and two to transfer.
    assert two["halo"] == 1600 and two["seconds"]["cg"] - alone["seconds"]["cg"] / 2 == pytest.approx(
        0.011, rel=0.3
    )
    assert many["levels"][0]["ranks"] == 64 > many["levels"][1]["ranks"]
    assert two["setup_seconds"] > 0.02 and two["solve_seconds"] > two["setup_seconds"] + 10 * 0.008


@pytest.mark.slow
def test_predicted_iterations_follow_the_mesh_beyond_the_sample():
    source = "poisson3d:128", "--partition", "boxes", "--preconditioner", "jacobi"
    said = parcg_json("scale", "predict", *source, "--latency", "1e-6", "--bandwidth", "1e10", "--ranks", "8")
    real = parcg_json("solve", *source, "--rhs", "random")["iterations"]
    assert said["iterations"] == pytest.approx(real, rel=0.2)


@pytest.mark.slow
def test_a_study_takes_coordinates_and_the_geometric_partition(tmp_path):
    order = np.random.default_rng(0).permutation(200)
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
    sp.save_npz(tmp_path / "A.npz", line[order][:, order])
    np.save(tmp_path / "x.npy", np.column_stack([0 * order, order]))
    flags = "--partition", "geometric", "--coordinates", "x.npy", "--ranks", "2", "--repeats", "1"
    assert parcg("scale", "strong", "A.npz", *flags, "-o", "study", cwd=tmp_path).returncode == 0
    (path,) = (tmp_path / "study").glob("*.json")
    assert json.loads(path.read_text())["result"]["most_halo"] == 1
    np.save(tmp_path / "fields.npy", np.full(200, -1))
    done = parcg("scale", "strong", "A.npz", "--fields", "fields.npy", *flags[4:], "-o", "bad", cwd=tmp_path)
    assert done.returncode and "fields[0] is -1" in done.stdout
    for refused in (("strong", "A.npz", *flags[:2]), ("weak", "poisson2d:9", *flags)):
        done = parcg("scale", *refused, "-o", "other", cwd=tmp_path)
        assert done.returncode == 2 and "coordinates" in done.stderr and not (tmp_path / "other").exists()


@pytest.mark.slow
def test_the_launch_scripts(tmp_path):
    for script in ROOT.glob("launch/*"):
        assert finish(start(["bash", "-n", script])).returncode == 0
    done = finish(start([ROOT / "launch/workstation.sh", "2", "poisson2d:20"], cwd=tmp_path))
    assert "converged in" in done.stdout and (tmp_path / "parcg.checkpoint").exists()


@pytest.mark.parametrize("source", ["diffusion3d:14", FOLDER / "spd/bcsstk14.mtx" if FOLDER else None])
@pytest.mark.slow
def test_identical_bytes_at_1_2_3_4_and_7_ranks(source, tmp_path):
    if source is None:
        pytest.skip("PARCG_MATRICES is not set")
    outcomes = set()
    for ranks in (1, 2, 3, 4, 7):
        record = parcg_json("solve", source, "--reproducible", "-o", tmp_path / "x.npy", ranks=ranks)
        outcomes.add((record["iterations"], record["residual_norm"], (tmp_path / "x.npy").read_bytes()))
    assert len(outcomes) == 1
