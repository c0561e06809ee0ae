"""Debian's own packages. This fails, and does not skip, without its python3-dolfinx."""

import re
import shutil

from launching import ROOT, finish, python, start

POISSON = """
import numpy as np, ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
V = fem.FunctionSpace(square, ("Lagrange", 2))
u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
exact.interpolate(lambda x: 1 + x[0] * (2 - x[0]))
bc = fem.dirichletbc(exact, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))
options = {"ksp_type": "python", "ksp_python_type": "parcg.petsc.KSP", "pc_type": "lu"}
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = fem.petsc.LinearProblem(a, 2 * v * ufl.dx, bcs=[bc], petsc_options=options)
error = abs(problem.solve().x.array - exact.x.array).max()
assert problem.solver.getType() == "python" and problem.solver.getConvergedReason() > 0
assert error < 1e-8, error
"""


def test_dolfinx_05_solves_with_parcg_in_place_of_lu(tmp_path):
    done = python("-c", POISSON, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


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
