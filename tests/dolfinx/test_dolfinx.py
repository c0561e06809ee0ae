"""This fails, and does not skip, without Debian's python3-dolfinx and dolfinx-doc."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from launching import ROOT, finish, python, start

# A function defined on one rank alone would change the order in which Python frees the solvers at exit,
# and MUMPS would then hang.
PRELUDE = """
import os, sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank:  # the ranks' lines would be mixed up
    sys.stdout = open(os.devnull, "w")
"""
DEMOS = Path("/usr/share/dolfinx/demo-python")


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


def test_stokes_with_multigrid_in_a_field_split(tmp_path):
    done = python(ROOT / "examples/petsc/dolfinx_stokes.py", ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("iterations") == 4, done.stdout + done.stderr


def printed_numbers(demo, with_parcg, ranks, folder, more=""):
    """What Debian's demo prints. A solver that it names in PETSc's options is replaced by parcg's two."""
    text = PRELUDE + (DEMOS / f"demo_{demo}.py").read_text()
    # The mesh is split anew in each run, so noise must depend on the place, and not on the order.
    text = text.replace("np.random.rand(x.shape[1])", "np.sin(5e3 * x[0] ** 2 + 7e3 * x[1] ** 2) ** 2")
    if with_parcg:
        ours = '"python", "ksp_python_type": "parcg.petsc.KSP"'
        text = text.replace('"preonly", "pc_type": "lu"', ours + more)
        text = re.sub(
            r'(opts\[.*)ksp_type"\] = "\w+"',
            r'\1ksp_type"] = "python"; \1ksp_python_type"] = "parcg.petsc.KSP"',
            text,
        )
    last = {"poisson": "uh", "cahn-hilliard": "u"}.get(demo)
    (folder / "demo.py").write_text(text + f"\nprint('norm:', {last}.x.norm())\n" * bool(last))
    options = "-ksp_type python -ksp_python_type parcg.petsc.KSP" * with_parcg
    done = python("demo.py", ranks=ranks, cwd=folder, env={"CI": "1", "PETSC_OPTIONS": options})
    assert done.returncode == 0 and "parcg: the solve failed" not in done.stderr, done.stderr
    found = re.findall(r"(?:[Nn]orm|error)[^:\n]*: (\d+\.\d+(?:e-\d\d)?)$", done.stdout, re.M)
    return np.unique(np.array(found, float).round(9))


@pytest.mark.parametrize("demo", ["poisson", "elasticity", "stokes", "cahn-hilliard"])
def test_debians_demos_give_their_own_results(demo, tmp_path):
    theirs, ours = (printed_numbers(demo, with_parcg, 2, tmp_path) for with_parcg in (False, True))
    assert (
        len(theirs) and all(np.isclose(each, theirs, rtol=1e-4, atol=0).any() for each in ours) and len(ours)
    )


def test_the_helmholtz_demo_gives_its_own_errors(tmp_path):
    """It prints errors relative to the solution, so an x that is good to 1e-4 moves them by that much."""
    theirs = printed_numbers("helmholtz", False, 2, tmp_path)
    assert len(theirs) == 2
    assert printed_numbers("helmholtz", True, 2, tmp_path) == pytest.approx(theirs, abs=1e-4)
    closer = printed_numbers("helmholtz", True, 2, tmp_path, ', "ksp_rtol": 1e-9')
    assert closer == pytest.approx(theirs, rel=1e-4)


def test_the_manuals_commands_for_debian(tmp_path):
    """As written, from a copy of the sources. Then NumPy 2 is let in, and the doctor must name the fault."""
    commands = re.search(
        r"```sh\n([^`]*system-site-packages[^`]*)```", (ROOT / "docs/migrating.md").read_text()
    )[1]
    shutil.copytree(ROOT / "parcg", tmp_path / "parcg", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    check = "python -c 'from parcg.cli.doctor import petsc4py_check; print(petsc4py_check())'"
    script = f"""{commands}
        mkdir elsewhere && cd elsewhere
        python -c 'import dolfinx, parcg; print(parcg.petsc.KSP.__name__)'
        {check}
        pip install -q --no-compile 'numpy>=2' && {check}"""
    env = {"PATH": "/usr/bin:/bin:/usr/sbin:/sbin", "PIP_CONSTRAINT": "", "PIP_QUIET": "1"}
    done = finish(start(["bash", "-ec", script], cwd=tmp_path, env=env))
    assert done.returncode == 0, done.stderr
    *_, name, before, after = done.stdout.splitlines()
    assert (name, before) == ("KSP", "imports") and 'pip install "numpy<2"' in after
