"""A program that is written for hypre's AMS gets parcg's."""

import numpy as np
import pytest
from edges import edge_elements
from helpers import assert_close, distribute, mine
from ksp_helpers import direct, ksp_for, petsc, solved
from systems import noise

from parcg.petsc.library import PETSc

pytestmark = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="PETSc has no hypre")
AS_KSP = {"pc_type": "hypre", "pc_hypre_type": "ams"}
AS_PC = {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "parcg.petsc.PC"}


def with_gradient(options, by_extents):
    edges = edge_elements(7)
    A, G = edges.K + edges.M, distribute(edges.G)
    ksp = ksp_for(petsc(A), **options)
    pc, gradient = ksp.getPC(), G.to_petsc()
    pc.setHYPREDiscreteGradient(gradient)
    if by_extents:
        vectors = [gradient.createVecLeft() for _ in range(3)]
        for vector, axis in zip(vectors, edges.vertices.T, strict=True):
            vector.array[:] = mine(edges.G @ axis, G.rows)
        pc.setHYPRESetEdgeConstantVectors(*vectors)
    else:
        pc.setCoordinates(np.ascontiguousarray(mine(edges.vertices, G.columns)))
    gradient.destroy()
    return A, ksp


@pytest.mark.parametrize("by_extents", [False, True])
@pytest.mark.parametrize("options", [AS_KSP, AS_PC], ids=["ksp", "pc"])
def test_the_gradient_is_used(options, by_extents):
    A, ksp = with_gradient(options, by_extents)
    b = noise(A.shape[0])
    assert_close(solved(ksp, b), direct(A, b), 1e-6)
    assert ksp.getIterationNumber() < 60


def test_hypre_still_gets_it():
    A, ksp = with_gradient(AS_KSP, False)
    ksp.setType("cg")
    b = noise(A.shape[0])
    assert_close(solved(ksp, b), direct(A, b), 1e-6)
    assert ksp.getIterationNumber() < 60
