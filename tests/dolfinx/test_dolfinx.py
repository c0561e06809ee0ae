"""DOLFINx 0.10 or later, real or complex, on 2 ranks. This fails, and does not skip, without it."""

import json
import re
from pathlib import Path

import tutorials
from launching import ROOT, python

MANUAL = (ROOT / "docs/migrating.md").read_text()
TWO_OPTIONS = {"ksp_type": "python", "ksp_python_type": "parcg.petsc.KSP"}


def manuals_options():
    return json.loads(re.search(r"petsc_options=(\{.*?\})", MANUAL)[1])


def compared_with_mumps(options, *names, folder, env=None):
    program = Path(__file__).with_name("problems.py")
    done = python(program, json.dumps(options), *names, ranks=2, cwd=folder, env=env)
    assert done.returncode == 0 and "parcg: the solve" not in done.stderr, done.stderr
    results = json.loads(done.stdout.splitlines()[-1])
    assert list(results) == list(names)
    for result in results.values():
        assert result["type"] == "python" and result["reason"] > 0 and result["error"] < 1e-7, results
    return results


def test_the_manuals_petsc_options(tmp_path):
    compared_with_mumps(manuals_options(), "poisson", "elasticity", "stokes", "nonlinear", folder=tmp_path)


def test_programs_that_had_lu_keep_their_accuracy_with_two_options(tmp_path):
    options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", **TWO_OPTIONS}
    compared_with_mumps(options, "poisson", "elasticity", "stokes", folder=tmp_path)


def test_the_manuals_environment_variable_with_a_prefix(tmp_path):
    options = re.search(r'PETSC_OPTIONS="(-poisson_[^"]*)"', MANUAL)[1]
    compared_with_mumps({}, "poisson", folder=tmp_path, env={"PETSC_OPTIONS": options})


def test_helmholtz(tmp_path):
    result = compared_with_mumps(manuals_options(), "helmholtz", folder=tmp_path)["helmholtz"]
    scalar = python("-c", "from petsc4py import PETSc; print(PETSc.ScalarType)").stdout
    assert result["is_complex"] == ("complex" in scalar)


def test_an_unchanged_dolfinx_program_solves_with_parcg(tmp_path):
    options = (
        "-ksp_type python -ksp_python_type parcg.petsc.KSP -parcg_preconditioner amg -ksp_monitor -ksp_view"
    )
    done = python(ROOT / "examples/petsc/dolfinx_elasticity.py", *options.split(), ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    iterations = int(re.search(r"KSP type python: (\d+) iterations", done.stdout)[1])
    assert 0 < iterations < 40  # without the rigid-body modes, there are more
    assert done.stdout.count("KSP Residual norm") == iterations + 1
    assert "cg, preconditioner amg" in done.stdout


def test_saddle_points_take_few_iterations_and_no_direct_solve(tmp_path):
    names = ["nested_cavity", "nested_cavity_pc", "mixed_poisson", "navier_stokes", "consolidation"]
    done = python(Path(__file__).with_name("saddle_points.py"), *names, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout.splitlines()[-1])
    assert list(results) == names
    for result in results.values():
        assert result["reason"] > 0 and result["iterations"] < 120 and max(result["errors"]) < 1e-6, result
        assert "preconditioner schur" in result["summary"][0], result
        assert not any("direct" in line for line in result["summary"]), result


def test_the_stokes_example(tmp_path):
    done = python(ROOT / "examples/petsc/dolfinx_stokes.py", ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("iterations") == 4, done.stdout + done.stderr


def test_the_tutorial(tmp_path):
    tutorials.check(tutorials.FLOW, tmp_path)
