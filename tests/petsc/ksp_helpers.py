"""Mats and KSPs, made through petsc4py's interface."""

import itertools

import numpy as np
from helpers import distribute, even_split, whole

from parcg.petsc.library import PETSc

CODES = PETSc.KSP.ConvergedReason
_PREFIXES = (f"test{k}_" for k in itertools.count())


def petsc(A, **keywords):
    return distribute(A, even_split(A.shape[0], keywords.get("block_size", 1)), **keywords).to_petsc()


def ksp_for(*mats, rtol=1e-10, **options):
    """An `rtol` of None leaves PETSc's default."""
    ksp, prefix = PETSc.KSP().create(mats[0].getComm()), next(_PREFIXES)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(*mats)
    ksp.setTolerances(rtol=rtol)
    database = PETSc.Options(prefix)
    for name, value in ({"ksp_type": "python", "ksp_python_type": "parcg.petsc.KSP"} | options).items():
        database[name] = value
    ksp.setFromOptions()
    return ksp


def solved(ksp, b, x0=None, transposed=False):
    x, rhs = ksp.getOperators()[0].createVecs()
    rhs.array[:] = np.asarray(b)[slice(*rhs.getOwnershipRange())]
    x.array[:] = 7.0 if x0 is None else x0[slice(*x.getOwnershipRange())]
    (ksp.solveTranspose if transposed else ksp.solve)(rhs, x)
    return whole(x.array)


def direct(A, b):
    return np.linalg.solve(A.toarray(), b)


def nest(*rows):
    return PETSc.Mat().createNest(rows, comm=rows[0][0].getComm())


def shell(mat):
    class Products:
        def mult(self, _, x, y):
            mat.mult(x, y)

        def multTranspose(self, _, x, y):
            mat.multTranspose(x, y)

    made = PETSc.Mat().createPython(mat.getSizes(), Products(), comm=mat.getComm())
    made.setUp()
    return made
