"""This fails, and does not skip, without DOLFINx."""

import re

from launching import ROOT, python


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
