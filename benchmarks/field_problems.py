"""Symmetric positive definite systems of the kinds that people bring, as opposed to model problems.

Run with names, or with none for all, it assembles them under build/. It needs gmsh and scikit-fem.
Dirichlet conditions keep their rows, as finite-element codes leave them.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import reverse_cuthill_mckee
from skfem.helpers import curl, dd, ddot, dot, grad

FOLDER = Path(__file__).parent.parent / "build" / "field"
Problem = dict[str, Any]
Shape = Callable[[Any], None]


def meshed(build: Shape, size: float, dimension: int = 3) -> skfem.Mesh:
    """A mesh by Gmsh of what `build` draws, finer where the surface curves."""
    import gmsh

    gmsh.initialize()
    for option, value in {
        "General.Terminal": 0,
        "Mesh.MeshSizeMax": size,
        "Mesh.MeshSizeFromCurvature": 1.6 / size,
        "Mesh.Algorithm3D": 10,
    }.items():
        gmsh.option.setNumber(option, value)
    build(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(dimension)
    tags, points, _ = gmsh.model.mesh.getNodes()
    cells = gmsh.model.mesh.getElementsByType({2: 2, 3: 4}[dimension])[1].reshape(-1, dimension + 1)
    gmsh.finalize()
    used, cells = np.unique(cells, return_inverse=True)
    points = points.reshape(-1, 3)[np.argsort(tags)][np.searchsorted(np.sort(tags), used), :dimension]
    kind = skfem.MeshTet if dimension == 3 else skfem.MeshTri
    return kind(np.ascontiguousarray(points.T), np.ascontiguousarray(cells.reshape(-1, dimension + 1).T))


def bracket(occ: Any) -> None:
    """An angle bracket with a rib and bolt holes. Its back, x = 0, is held."""
    parts = [
        occ.addBox(0, 0, 0, 4, 2, 0.3),
        occ.addBox(0, 0, 0, 0.3, 2, 2.5),
        occ.addWedge(0.3, 0.3, -1.1, 2.5, 1.8, 0.2),
    ]
    occ.rotate([(3, parts[2])], 0, 0, 0, 1, 0, 0, np.pi / 2)
    body = occ.fuse([(3, parts[0])], [(3, part) for part in parts[1:]])[0]
    holes = [
        occ.addCylinder(x, y, -1, 0, 0, 1.4, r) for x, y, r in ((3.4, 1, 0.3), (2, 0.4, 0.1), (2, 1.6, 0.1))
    ]
    holes += [occ.addCylinder(-1, y, 1.9, 1.4, 0, 0, 0.15) for y in (0.4, 1.6)]
    occ.cut(body, [(3, hole) for hole in holes])


def sheet(occ: Any) -> None:
    occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 4, 2))],
        [(2, occ.addDisk(x, 1, 0, r, r)) for x, r in ((1, 0.5), (3, 0.1))],
    )


def held(A: sp.spmatrix, fixed: Any) -> sp.spmatrix:
    """Clear the rows and columns of the `fixed` unknowns, and put one on their diagonal."""
    free = np.ones(A.shape[0])
    free[fixed] = 0
    A = (sp.diags(free) @ A @ sp.diags(free) + sp.diags(1 - free)).tocsr()
    A.eliminate_zeros()
    return A


def laplacian(basis: skfem.Basis) -> sp.spmatrix:
    return skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v))).assemble(basis)


def conduction(
    shape: Shape = bracket,
    size: float = 0.028,
    degree: int = 1,
    penalty: float | None = None,
    step: float | None = None,
) -> Problem:
    basis = skfem.Basis(
        meshed(shape, size),
        (skfem.ElementTetP1, skfem.ElementTetP2)[degree - 1](),
        intorder=2 * degree - (step is None) * 2 or 1,
    )
    A, back = laplacian(basis), basis.doflocs[0] < 1e-9
    if step:
        A = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis) + step * A
    return {"A": A + sp.diags(penalty * back) if penalty else held(A, back), "coordinates": basis.doflocs.T}


def tensor_product(widths: list[np.ndarray], degree: int) -> Problem:
    """Poisson on hexahedra with Gauss-Lobatto nodes. `widths` holds the cells' widths along each axis."""
    legendre = np.polynomial.legendre
    nodes = np.concatenate([[-1], legendre.Legendre.basis(degree).deriv().roots().real, [1]])
    points, weights = legendre.leggauss(degree + 1)
    shapes = np.linalg.inv(legendre.legvander(nodes, degree))
    values, slopes = legendre.legval(points, shapes), legendre.legval(points, legendre.legder(shapes))
    lines, places = [], []
    for h in widths:
        dofs = degree * np.arange(len(h))[:, None] + np.arange(degree + 1)
        where = np.repeat(dofs, degree + 1, 1).ravel(), np.tile(dofs, degree + 1).ravel()
        lines.append(
            [
                sp.csr_matrix((np.outer(scale, (f * weights) @ f.T).ravel(), where))
                for scale, f in ((h / 2, values), (2 / h, slopes))
            ]
        )
        places.append(
            np.append(((np.cumsum(h) - h)[:, None] + h[:, None] * (nodes[:-1] + 1) / 2).ravel(), h.sum())
        )
    A = sum(
        sp.kron(sp.kron(lines[0][k == 0], lines[1][k == 1], "csr"), lines[2][k == 2], "csr") for k in range(3)
    )
    coordinates = np.stack(np.meshgrid(*places, indexing="ij"), -1).reshape(-1, 3)
    return {"A": held(A, coordinates[:, 0] == 0), "coordinates": coordinates}


def rotated(side: int = 700, degrees: float = 30, ratio: float = 0.001) -> Problem:
    basis = skfem.Basis(
        skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, side)] * 2), skfem.ElementQuad1(), intorder=2
    )
    along = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])[:, None, None]
    form = skfem.BilinearForm(
        lambda u, v, w: dot(along, grad(u)) * dot(along, grad(v)) + ratio * dot(grad(u), grad(v))
    )
    return {"A": held(form.assemble(basis), basis.get_dofs().all()), "coordinates": basis.doflocs.T}


def two_point_flux(permeability: list[np.ndarray], spacing: tuple[float, ...]) -> Problem:
    """Cell-centred finite volumes, closed on all sides, with a well in two corners."""
    shape, A = permeability[0].shape, 0
    for axis, k in enumerate(permeability):
        factors = [
            sp.diags([-1.0, 1.0], [0, 1], (m - 1, m)) if a == axis else sp.identity(m)
            for a, m in enumerate(shape)
        ]
        G = sp.kron(sp.kron(factors[0], factors[1]), factors[2], "csr")
        A = A + G.T @ sp.diags(2 * np.prod(spacing) / spacing[axis] ** 2 / (abs(G) @ (1 / k.ravel()))) @ G
    wells = np.zeros(shape)
    wells[:, 0, 0] = wells[:, -1, -1] = 1
    return {"A": A + sp.diags((wells * permeability[1]).ravel() * spacing[0])}


def reservoir(shape: tuple[int, ...] = (60, 160, 60), seed: int = 0) -> Problem:
    """Flat cells, and channels of sand in shale: permeabilities over about ten powers of ten."""
    rng = np.random.default_rng(seed)

    def field(lengths: tuple[float, ...]) -> np.ndarray:
        noise = gaussian_filter(rng.standard_normal(shape), lengths)
        return noise / noise.std()

    sand = abs(field((0.7, 14, 4))) < 0.35
    k = 10 ** (np.where(sand, 2.5, -1.0) + 0.9 * field((0.5, 2, 2)))
    return two_point_flux([k * np.where(sand, 0.3, 1e-3), k, k], (2.0, 10.0, 20.0))


def interior_penalty(
    shape: Shape = sheet, size: float = 0.025, element: Any = skfem.ElementTriP2, penalty: float = 20
) -> Problem:
    mesh, space = meshed(shape, size, 2), skfem.ElementDG(element())

    @skfem.BilinearForm
    def faces(u: Any, v: Any, w: Any) -> Any:
        signs, mean = ((-1) ** w.idx[0], (-1) ** w.idx[1]), 0.5 if w.inside else 1.0
        ju, jv = signs[0] * u, signs[1] * v
        return penalty / w.h * ju * jv - mean * (dot(grad(u), w.n) * jv + dot(grad(v), w.n) * ju)

    basis, sides = skfem.Basis(mesh, space), [skfem.InteriorFacetBasis(mesh, space, side=k) for k in (0, 1)]
    edge = [skfem.FacetBasis(mesh, space)]
    A = laplacian(basis) + skfem.asm(faces, sides, sides, inside=1) + skfem.asm(faces, edge, edge, inside=0)
    return {"A": A, "coordinates": basis.doflocs.T}


def network(nodes: int = 300000, exponent: float = 2.3, seed: int = 0) -> Problem:
    """A ring of local links, and far links whose ends follow a power law, so that some nodes are hubs."""
    rng = np.random.default_rng(seed)
    popularity = rng.permutation(np.arange(1, nodes + 1) ** (-1 / (exponent - 1)))
    i = np.concatenate(
        [np.arange(nodes), np.arange(nodes), rng.choice(nodes, nodes // 2, p=popularity / popularity.sum())]
    )
    j = np.concatenate(
        [(np.arange(nodes) + 1) % nodes, (np.arange(nodes) + 7) % nodes, rng.integers(nodes, size=nodes // 2)]
    )
    W = sp.csr_matrix((10 ** rng.uniform(-3, 3, len(i)) * (i != j), (i, j)), (nodes, nodes))
    return {"A": held(sp.diags(np.ravel((W + W.T).sum(1))) - W - W.T, [0])}


def solid(basis: skfem.Basis, poisson_ratio: float = 0.3, stiffness: Any = 1.0) -> Problem:
    """Linear elasticity on a scalar basis, held at x = 0. `stiffness` is one number, or one for each cell."""
    E = np.broadcast_to(stiffness, basis.nelems)[:, None]
    mu, lam = 1 / (2 + 2 * poisson_ratio), poisson_ratio / (1 + poisson_ratio) / (1 - 2 * poisson_ratio)
    d, A = basis.mesh.dim(), 0
    for a, b in np.ndindex(d, d):
        block = np.eye(d) * mu * (a == b)
        block[a, b] += lam
        block[b, a] += mu
        K = skfem.BilinearForm(lambda u, v, w: E * grad(v)[a] * grad(u)[b]).assemble(basis)  # noqa: B023
        A = A + sp.kron(K, sp.csr_matrix(block), "csr")
    return {
        "A": held(A, np.repeat(basis.doflocs[0] < 1e-9, d)),
        "coordinates": basis.doflocs.T,
        "block_size": d,
    }


def part(shape: Shape = bracket, size: float = 0.085, degree: int = 2, poisson_ratio: float = 0.3) -> Problem:
    element = (skfem.ElementTetP1, skfem.ElementTetP2)[degree - 1]()
    return solid(skfem.Basis(meshed(shape, size), element, intorder=degree), poisson_ratio)


def bricks(cells: tuple[int, ...], lengths: tuple[float, ...]) -> skfem.Basis:
    mesh = skfem.MeshHex.init_tensor(
        *(np.linspace(0, length, n + 1) for n, length in zip(cells, lengths, strict=True))
    )
    return skfem.Basis(mesh, skfem.ElementHex1(), intorder=3)


def lattice(cells: tuple[int, ...] = (64, 32, 32), void: float = 1e-09, seed: int = 0) -> Problem:
    """A design late in a topology optimisation: struts, in a void that is very soft."""
    basis, rng = bricks(cells, cells), np.random.default_rng(seed)
    first, second = (gaussian_filter(rng.standard_normal(cells), 3) for _ in range(2))
    distance = np.hypot(first / first.std(), second / second.std())
    density = np.clip((1.0 - distance) / 0.3, 0, 1)
    centres = basis.mesh.p[:, basis.mesh.t].mean(1).astype(int)
    return solid(basis, stiffness=void + density[tuple(centres)] ** 3)


def plate(shape: Shape = sheet, size: float = 0.022) -> Problem:
    """The biharmonic equation, on Morley's element."""
    basis = skfem.Basis(meshed(shape, size, 2), skfem.ElementTriMorley())
    A = skfem.BilinearForm(lambda u, v, w: ddot(dd(u), dd(v))).assemble(basis)
    return {"A": held(A, basis.get_dofs().all())}


def eddy_currents(shape: Shape = bracket, size: float = 0.05, conductivity: float = 0.001) -> Problem:
    """curl curl + conductivity, on edge elements. `gradient` takes values at the vertices to the edges."""
    mesh = meshed(shape, size)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    A = skfem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v)) + conductivity * dot(u, v)).assemble(basis)
    edges = mesh.edges.shape[1]
    gradient = sp.csr_matrix(
        (np.tile([-1.0, 1.0], edges), np.sort(mesh.edges.T).ravel(), 2 * np.arange(edges + 1))
    )
    return {"A": A, "gradient": gradient, "vertices": mesh.p.T}


def ordered(problem: Problem) -> Problem:
    """Numbered as a parallel code would, with neighbours close together, so that row ranges are compact."""
    A, m = sp.csr_matrix(problem["A"]), int(problem.get("block_size", 1))
    nodes = reverse_cuthill_mckee(sp.csr_matrix(A[::m, ::m]), True)
    order = (m * nodes[:, None] + np.arange(m)).ravel()
    problem = problem | {"A": A[order][:, order]}
    if "coordinates" in problem:
        problem["coordinates"] = problem["coordinates"][nodes]
    if "gradient" in problem:
        G = problem["gradient"][order]
        vertices = np.argsort(np.unique(G.indices, return_index=True)[1])
        problem |= {"gradient": G[:, vertices], "vertices": problem["vertices"][vertices]}
    return problem


def bare(problem: Problem) -> Problem:
    """As it comes in a file: the entries, and nothing else."""
    return {"A": problem["A"]}


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "linear": lambda: ordered(conduction()),
    "as-meshed": conduction,
    "quadratic": lambda: ordered(conduction(size=0.055, degree=2)),
    "penalty": lambda: ordered(conduction(size=0.035, penalty=1e30)),
    "short-step": lambda: ordered(conduction(size=0.035, step=1e-4)),
    "boundary-layer": lambda: tensor_product([np.ones(60), np.ones(60), np.geomspace(1e-3, 1, 70)], 1),
    "spectral": lambda: tensor_product([np.ones(12)] * 3, 4),
    "rotated": rotated,
    "reservoir": reservoir,
    "discontinuous": lambda: ordered(interior_penalty()),
    "network": network,
    "bracket": lambda: ordered(part()),
    "bare-bracket": lambda: bare(ordered(part(size=0.045, degree=1))),
    "rubber": lambda: ordered(part(size=0.11, poisson_ratio=0.49)),
    "thin": lambda: solid(bricks((120, 100, 3), (120, 100, 0.6))),
    "lattice": lattice,
    "plate": lambda: ordered(plate()),
    "eddy": lambda: ordered(eddy_currents()),
}
SCALAR = list(PROBLEMS)[:11]


def save(path: Path, problem: Problem) -> None:
    arrays: Problem = {}
    for name, value in problem.items():
        if sp.issparse(value):
            value = sp.csr_matrix(value)
            value.sum_duplicates()
            arrays |= {
                f"{name}.{part}": getattr(value, part) for part in ("data", "indices", "indptr", "shape")
            }
        else:
            arrays[name] = value
    np.savez(path, **arrays)


def load(case: str) -> Problem:
    """`A`, and where they are known `coordinates`, `block_size`, `fields`, `gradient` and `vertices`."""
    with np.load(FOLDER / f"{case}.npz") as file:
        problem = {name: file[name] for name in file if "." not in name}
        for name in {name.split(".")[0] for name in file if "." in name}:
            arrays = tuple(file[f"{name}.{part}"] for part in ("data", "indices", "indptr"))
            problem[name] = sp.csr_matrix(arrays, tuple(file[f"{name}.shape"]))
    return problem


def store(problems: dict[str, Callable[[], Problem]], cases: list[str]) -> None:
    """Assemble those of the `cases` that have no file yet. An empty list stands for all."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    for case in cases or problems:
        if not (path := FOLDER / f"{case}.npz").exists():
            save(path, problems[case]())


if __name__ == "__main__":
    store(PROBLEMS, sys.argv[1:])
