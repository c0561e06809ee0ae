import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import assert_close, laplacian, refused, whole_matrix
from mpi4py import MPI
from skfem.models.elasticity import lame_parameters, linear_elasticity

from parcg import gallery


def test_poisson_is_the_kronecker_sum():
    assert_close(whole_matrix(gallery.poisson2d(5)), laplacian(5, 5), 0)
    assert_close(whole_matrix(gallery.poisson3d((4, 3, 5))), laplacian(4, 3, 5), 0)
    assert_close(whole_matrix(gallery.poisson2d(1)), [[4]], 0)


@pytest.mark.parametrize("name", gallery.__all__)
def test_the_matrix_does_not_depend_on_the_ranks(name):
    build = getattr(gallery, name)
    assert_close(whole_matrix(build(7)), build(7, comm=MPI.COMM_SELF).to_local(), 0)


@pytest.mark.parametrize(
    ("build", "sides"), [(gallery.diffusion2d, (20, 20)), (gallery.diffusion3d, (8, 8, 8))]
)
def test_diffusion_has_the_contrast_and_anisotropy_asked_for(build, sides):
    A = whole_matrix(build(sides, contrast=1e4, anisotropy=1e6))
    assert (A != A.T).nnz == 0
    along, across = (-A.diagonal(k)[A.diagonal(k) != 0] for k in (1, sides[0]))
    for kappa in (along / 1e6, across):
        assert 1 <= kappa.min() < 2 and 5e3 < kappa.max() <= 1e4
    inner = (laplacian(*sides) @ np.ones(A.shape[0])) == 0
    assert (abs(A @ np.ones(A.shape[0]))[inner] < 1e-14 * A.diagonal()[inner]).all()
    assert (whole_matrix(build(sides, seed=1)) != whole_matrix(build(sides))).nnz > 0


def test_elasticity_is_what_scikit_fem_assembles():
    mesh = skfem.MeshHex.init_tensor(np.arange(3.0), np.arange(4.0), np.arange(-1.0, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()))
    K = sp.csr_array(linear_elasticity(*lame_parameters(1.0, 0.25)).assemble(basis))
    free = basis.nodal_dofs[:, np.lexsort(mesh.p)[12:]].T.ravel()
    A = gallery.elasticity3d((3, 4, 3), poisson_ratio=0.25)
    assert A.block_size == 3 and A.rows.start % 3 == 0
    assert_close(whole_matrix(A), K[free][:, free])


def test_bad_options():
    with refused("n must be"):
        gallery.poisson2d(0)
    with refused("contrast must be"):
        gallery.diffusion3d(4, contrast=0.5)
    with refused("GiB on a rank"):
        gallery.poisson3d(10**5)
