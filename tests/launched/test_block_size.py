"""A PETSc file's block size, in the command and in studies."""

import json
import shutil
from pathlib import Path

import pytest
from launching import ROOT

from parcg.cli import scale
from parcg.cli.arguments import parser
from parcg.study import records


@pytest.fixture
def planned(monkeypatch, tmp_path):
    """The runs that a command would launch."""

    def plan(*words):
        runs = []
        monkeypatch.setattr(scale, "_launch", lambda folder, waiting, *_: runs.extend(waiting))
        scale.run(parser().parse_args(["scale", *map(str, words), "-o", "study"]))
        return runs

    monkeypatch.chdir(tmp_path)
    return plan


def test_a_stored_study_resumes(planned):
    shutil.copytree(ROOT / "tests/samples/study-version-1", "study")
    problem = json.loads(next(Path("study").glob("*.json")).read_text())["run"]["problem"]
    words = problem["kind"], problem["source"], "--preconditioner", "jacobi", "--repeats", 1
    assert [run.ranks for run in planned(*words, "--ranks", "1,2,3")] == [3]


@pytest.mark.parametrize("info_came_first", [False, True])
def test_a_study_of_a_petsc_file_keeps_the_block_size_that_it_began_with(info_came_first, planned):
    Path("A.petsc").touch()
    if info_came_first:
        Path("A.petsc.info").write_text("-matload_block_size 3\n")
    first, *rest = planned("strong", "A.petsc", "--ranks", 1)
    assert first.problem["block_size"] == (None if info_came_first else 1)
    records.write(Path("study"), first, "converged")
    Path("A.petsc.info").write_text("-matload_block_size 3\n")
    assert planned("strong", "A.petsc", "--ranks", 1) == rest


def test_the_command_leaves_the_block_size_to_the_file():
    assert parser().parse_args(["solve", "A.petsc"]).block_size is None
