"""A shell's products get vectors like the program's own, with their ghost entries."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import RANK, SIZE, assert_close, whole
from ksp_helpers import direct, ksp_for

from parcg.petsc.library import PETSc

COUNT = 20
N = COUNT * SIZE
RING = sp.diags_array([-1.0, -1.0, 3.0, -1.0, -1.0], offsets=[1 - N, -1, 0, 1, N - 1], shape=(N, N))
B = np.random.default_rng(0).standard_normal(N)
PC = {"pc_type": "python", "pc_python_type": "parcg.petsc.PC", "parcg_preconditioner": "chebyshev"}


class Ring:
    def mult(self, mat, x, y):
        x.ghostUpdate()
        with x.localForm() as local, y.localForm() as image:
            *own, before, after = local.array_r
            image.array[:COUNT] = 3 * np.array(own) - [before, *own[:-1]] - [*own[1:], after]

    multTranspose = mult


def ring():
    mat = PETSc.Mat().createPython([(COUNT, N)] * 2, Ring())
    mat.setUp()
    mat.assemble()
    return mat


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("role", ["ksp", "ksp with two shells", "pc"])
def test_a_shell_that_reads_ghosts(role, transposed):
    x = PETSc.Vec().createGhost([(COUNT * RANK - 1) % N, COUNT * (RANK + 1) % N], (COUNT, N))
    b = x.duplicate()
    b.array[:] = B[slice(*b.getOwnershipRange())]
    mats = [ring(), ring()] if "two" in role else [ring()]
    ksp = ksp_for(*mats, **({"ksp_type": "gmres", **PC} if role == "pc" else {}))
    (ksp.solveTranspose if transposed else ksp.solve)(b, x)
    assert ksp.getConvergedReason() > 0
    assert_close(whole(x.array), direct(RING, B), 1e-8)
