"""Files that PETSc itself has written."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import RANK, assert_close, distribute, even_split, refused, tridiagonal, whole_matrix

import parcg
from parcg.petsc.library import PETSc


def viewed(path, A, size, kind):
    mat = distribute(A, even_split(A.shape[0], size), block_size=size).to_petsc()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    viewer = PETSc.Viewer().createBinary(str(path), "w")
    mat.convert(kind).view(viewer)
    viewer.destroy()
    return path


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("size", [1, 2, 3])
def test_sbaij_is_not_taken_silently_for_the_whole_matrix(size, mpi_tmp_path):
    A = sp.csr_array(sp.kron(tridiagonal(20), 1 + np.eye(size)))
    path = viewed(mpi_tmp_path / "K.petsc", A, size, "sbaij")
    for block_size in (None, 1):
        with refused(f"upper triangle of its {size}×{size} blocks.*SBAIJ", UserWarning):
            parcg.read_matrix(path, block_size=block_size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        upper = whole_matrix(parcg.read_matrix(path))
    assert len(caught) == (RANK == 0)
    assert_close(upper, sp.kron(sp.triu(tridiagonal(20)), 1 + np.eye(size)), 0)
    for kind, whole in (("baij", A), ("sbaij", sp.kron(sp.eye_array(20), 1 + np.eye(size), "csr"))):
        assert_close(whole_matrix(parcg.read_matrix(viewed(path, whole, size, kind))), whole, 0)
