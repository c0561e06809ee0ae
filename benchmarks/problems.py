"""The large problems, built once by one process and kept as CSR arrays that ranks read in slices."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import Delaunay

FOLDER = Path(__file__).parent.parent / "build" / "problems"


def diffusion() -> sp.csr_array:
    """A 7-point stencil on 128³ points, with a random coefficient on each face."""
    from parcg import gallery

    return gallery.diffusion3d(128).to_local()


def diffusion2d() -> sp.csr_array:
    """A 5-point stencil on 1500² points, with a random coefficient on each face."""
    from parcg import gallery

    return gallery.diffusion2d(1500).to_local()


def tetrahedra() -> sp.csr_array:
    """Poisson's equation on linear tetrahedra, in reverse Cuthill-McKee order."""
    return _poisson(_perturbed_cube(81))


def delaunay() -> sp.csr_array:
    """The same on a mesh with no regular connectivity: the Delaunay tetrahedra of scattered points."""
    import skfem

    points = np.indices((64, 64, 64)).reshape(3, -1) / 63
    inside = np.all((points > 0) & (points < 1), axis=0)
    points = points + np.random.default_rng(0).uniform(-0.4, 0.4, points.shape) / 63
    return _poisson(skfem.MeshTet(points, np.ascontiguousarray(Delaunay(points.T).simplices.T)), inside)


def _poisson(mesh: Any, inside: np.ndarray | None = None) -> sp.csr_array:
    import skfem
    from skfem.models.poisson import laplace

    inside = mesh.interior_nodes() if inside is None else inside
    A = laplace.assemble(skfem.Basis(mesh, skfem.ElementTetP1(), intorder=1))[inside][:, inside]
    order = reverse_cuthill_mckee(A, symmetric_mode=True)
    return A[order][:, order]


def elasticity() -> sp.csr_array:
    """A cube of linear tetrahedra, clamped on one face, with three unknowns per node."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    basis = skfem.Basis(_perturbed_cube(41), skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    A = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    return skfem.condense(A, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)


def _perturbed_cube(points: int) -> Any:
    import skfem

    axis = np.linspace(0, 1, points)
    mesh = skfem.MeshTet.init_tensor(axis, axis, axis)
    inside = np.all((mesh.p > 0) & (mesh.p < 1), axis=0)
    moves = np.random.default_rng(0).uniform(-0.2, 0.2, mesh.p.shape) / (points - 1)
    return skfem.MeshTet(mesh.p + moves * inside, mesh.t)


PROBLEMS: dict[str, Callable[[], sp.csr_array]] = {
    "diffusion": diffusion,
    "diffusion2d": diffusion2d,
    "tetrahedra": tetrahedra,
    "elasticity": elasticity,
    "delaunay": delaunay,
}
BLOCK_SIZES = {"elasticity": 3}


def build(name: str) -> None:
    """Assemble and keep a problem, unless it is there."""
    folder = FOLDER / name
    if not (folder / "b.npy").exists():
        A = sp.csr_array(PROBLEMS[name]())
        A.sort_indices()
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / "indptr.npy", A.indptr.astype(np.int32))
        np.save(folder / "indices.npy", A.indices.astype(np.int32))
        np.save(folder / "data.npy", A.data)
        np.save(folder / "b.npy", np.random.default_rng(1).standard_normal(A.shape[0]))


def coordinates(name: str, start: int, stop: int) -> np.ndarray | None:
    """Of the nodes that have these rows, if the problem is one of elasticity."""
    if name != "elasticity":
        return None
    points = _perturbed_cube(41).p.T
    return points[points[:, 0] != 0][start // 3 : stop // 3]


def load(name: str, rank: int, ranks: int) -> tuple[sp.csr_array, np.ndarray]:
    """One rank's rows and its entries of b."""

    def read(part: str, start: int, stop: int) -> np.ndarray:
        mapped = np.load(FOLDER / name / f"{part}.npy", mmap_mode="r")
        offset = mapped.offset + int(start) * mapped.itemsize
        return np.fromfile(mapped.filename, mapped.dtype, stop - start, offset=offset)

    size, block = len(np.load(FOLDER / name / "b.npy", mmap_mode="r")), BLOCK_SIZES.get(name, 1)
    start, stop = (block * (size // block * k // ranks) for k in (rank, rank + 1))
    indptr = read("indptr", start, stop + 1)
    data, indices = (read(part, indptr[0], indptr[-1]) for part in ("data", "indices"))
    return sp.csr_array((data, indices, indptr - indptr[0]), (stop - start, size)), read("b", start, stop)


if __name__ == "__main__":
    for problem in sys.argv[1:]:
        build(problem)
