"""Many columns, a hundred solves, short steps, reassembly and adjoints. Run it under mpiexec.

Name the parts to run, or none for all but `serial`, which is for one rank.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import peer
import scipy.sparse as sp
import skfem
import wide_problems
from coupled import MUMPS
from field import PEERS
from field_problems import load
from racing import RTOL, clock, numbers_of, own, split
from results import Row, record
from scipy.sparse.linalg import splu
from skfem.helpers import ddot, div, dot, grad
from speed import COMM

import parcg
from parcg.petsc.library import PETSc

COLUMNS, SOLVES, STEPS = 32, 100, 30
CHOLESKY, LU = (f"-ksp_type preonly -pc_type {kind} {MUMPS}" for kind in ("cholesky", "lu"))
HYPRE = "BoomerAMG, aggressive, ℓ1"
# The fastest of MUMPS, BoomerAMG and GAMG.
FOR_COLUMNS = {
    "linear": (HYPRE, f"-ksp_type cg -ksp_norm_type unpreconditioned -pc_type {PEERS[HYPRE]}"),
    "bracket": ("MUMPS", CHOLESKY),
    "thin": ("MUMPS", CHOLESKY),
}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = clock()
    made = work()
    return clock() - started, made


def alternating(*works: Callable[[], Any], repeats: int = 3) -> list[tuple[float, Any]]:
    """The median time of each, with its last result. The first is run once before, which compiles."""
    works[0]()
    rounds = [[timed(work) for work in works] for _ in range(repeats)]
    return [(median(seconds for seconds, _ in runs), runs[-1][1]) for runs in zip(*rounds, strict=True)]


def mat_of(rows: sp.csr_matrix, block: int = 1) -> Any:
    mat = PETSc.Mat().createAIJ((rows.shape,) * 2, bsize=block, csr=(rows.indptr, rows.indices, rows.data))
    mat.assemble()
    return mat


def ksp_of(mat: Any, options: str) -> Any:
    for option in PETSc.Options().getAll():
        PETSc.Options().delValue(option)
    PETSc.Options().insertString(options)
    if "cholesky" in options:
        mat.setOption(mat.Option.SYMMETRIC, True)
    ksp = PETSc.KSP().create()
    ksp.setOperators(mat)
    ksp.setFromOptions()
    return ksp


def matrix_of(problem: dict[str, Any], rows: sp.csr_matrix) -> parcg.Matrix:
    block = int(problem.get("block_size", 1))
    A = parcg.Matrix.from_local(rows, block)
    if block > 1 and "coordinates" in problem:
        A.coordinates = problem["coordinates"][numbers_of(rows, block)]
    if np.max(problem.get("fields", 0)) > 1:
        A.fields = problem["fields"][numbers_of(rows)]
    return A


def compared(pair: list[tuple[float, Any]], name: str) -> Row:
    """parcg's time and this rank's part of its solution, and then the peer's."""
    ours, theirs = pair
    gap, size = (COMM.allreduce(np.sum(each**2)) for each in (ours[1] - theirs[1], theirs[1]))
    return {"seconds": ours[0], "peer": name, "peer_seconds": theirs[0], "difference": np.sqrt(gap / size)}


def columns(name: str) -> Row:
    problem, (label, options) = load(name), FOR_COLUMNS[name]
    rows = split(problem)[0]
    B = np.random.default_rng(COMM.rank).standard_normal((rows.shape[0], COLUMNS))
    times: list[tuple[float, float, str]] = []

    def ours() -> Any:
        solver = parcg.Solver(matrix_of(problem, rows), rtol=RTOL)
        result = solver.solve(B)
        first = result.columns[0].timings["solve"]
        times.append((first, result.timings["solve"] / COLUMNS, result.preconditioner))
        return result.x

    def theirs() -> Any:
        ksp = ksp_of(mat_of(rows, int(problem.get("block_size", 1))), f"{options} -ksp_rtol {RTOL}")
        loads, X = (PETSc.Mat().createDense((rows.shape, (None, COLUMNS))).setUp() for _ in range(2))
        loads.getDenseArray()[:] = B
        loads.assemble()
        ksp.matSolve(loads, X)
        ksp.destroy()
        return X.getDenseArray().copy()

    row = compared(alternating(ours, theirs), label)
    share = median(each / alone for alone, each, _ in times[1:])
    return {
        "case": "columns",
        "problem": name,
        "rows": rows.shape[1],
        "choice": times[-1][2],
        "share": share,
    } | row


def time_step_of_flow(refinements: int) -> sp.csr_matrix:
    velocity = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementVector(skfem.ElementTriP2()))
    F = skfem.BilinearForm(lambda u, v, _: dot(u, v) + 1e-4 * ddot(grad(u), grad(v))).assemble(velocity)
    B = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(
        velocity, velocity.with_element(skfem.ElementTriP1())
    )
    free = velocity.complement_dofs(velocity.get_dofs(lambda x: x[0] < 1e-9))
    return sp.csr_matrix(sp.bmat([[F[free][:, free], B[:, free].T], [B[:, free], None]]))


def shifted_beam(n: int = 8) -> sp.csr_matrix:
    """K − σM for a cantilever twenty times as long as it is thick, with σ above its lowest modes."""
    cells, at = wide_problems.grid((20 * n, n, n))
    K = wide_problems.assemble(cells, wide_problems.brick((1 / n,) * 3, 1.5, 1.0), 3)
    free = np.repeat(at[:, 0] > 0, 3)
    return sp.csr_matrix((K - 1e-4 / n**3 * sp.eye_array(K.shape[0]))[free][:, free])


def hundred(name: str, whole: sp.csr_matrix) -> Row:
    rows = whole[own(whole.shape[0], 3 if name == "beam" else 1)]
    loads = np.random.default_rng(COMM.rank).standard_normal((SOLVES, rows.shape[0]))
    choices: list[str] = []

    def ours() -> Any:
        solver = parcg.Solver(parcg.Matrix.from_local(rows))
        results = [solver.solve(b) for b in loads]
        choices[:] = dict.fromkeys(each.preconditioner for each in results)
        return results[-1].x

    def theirs() -> Any:
        ksp = ksp_of(mat := mat_of(rows), CHOLESKY if name == "beam" else LU)
        x, rhs = mat.createVecs()
        for b in loads:
            rhs.array[:] = b
            ksp.solve(rhs, x)
        ksp.destroy()
        return x.array.copy()

    row = compared(alternating(ours, theirs), "MUMPS")
    return {"case": "hundred", "problem": name, "rows": whole.shape[0], "choice": ", ".join(choices)} | row


def short_steps(n: int = 158) -> Row:
    """A mass matrix with a little diffusion, and a wind that changes at each step."""
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n + 1)] * 2), skfem.ElementQuad2())
    steady = skfem.BilinearForm(lambda u, v, _: 25 * n * u * v + 5e-4 * dot(grad(u), grad(v))).assemble(basis)
    wind = skfem.BilinearForm(lambda u, v, w: w.x[1] * (1 - w.x[1]) * grad(u)[0] * v).assemble(basis)
    order = np.lexsort(basis.doflocs)  # so that each rank has a compact part
    steady, wind = (each[order[own(basis.N)]][:, order] for each in (steady, wind))
    exact = (np.sin(5 * basis.doflocs[0]) * np.cos(3 * basis.doflocs[1]))[order]
    steps = [(steady + (1 + 0.01 * k) * wind).sorted_indices() for k in range(STEPS)]
    outcomes = []
    for options in ("-ksp_type python -ksp_python_type parcg.petsc.KSP", "-ksp_type bcgs -pc_type jacobi"):
        ksp, times = ksp_of(mat := mat_of(steps[0].copy()), options), []
        x, b = mat.createVecs()
        for rows in steps:
            mat.setValuesCSR(rows.indptr, rows.indices, rows.data)
            mat.assemble()
            b.array[:] = rows @ exact
            times.append(timed(partial(ksp.solve, b, x))[0])
        outcomes.append((float(np.mean(times[5:])), x.array.copy()))
    return {"case": "short step", "problem": "transport", "rows": basis.N} | compared(
        outcomes, "BiCGStab, Jacobi"
    )


def reassembly(n: int = 46) -> Row:
    cells, at = wide_problems.grid((n, n, n))
    cells, size = cells[own(len(cells))].astype(PETSc.IntType), len(at)
    i, j = np.repeat(cells, 8, axis=1).ravel(), np.tile(cells, 8).ravel()
    _, G, weight = wide_problems.gradients((1 / n,) * 3)
    factors = 1 + np.random.default_rng(COMM.rank).random(len(cells))
    values = np.multiply.outer(factors, weight * np.einsum("qai,qbi->ab", G, G)).ravel()
    A = parcg.Matrix.from_triplets(i, j, 0 * values + 1, (size, size))
    mat = PETSc.Mat().create()
    mat.setSizes(((A.rows.count, size),) * 2)
    mat.setType("aij")
    mat.setPreallocationCOO(i.copy(), j.copy())
    (ours, _), (theirs, _) = alternating(
        partial(A.update, values), partial(mat.setValuesCOO, values), repeats=15
    )
    row = compared([(ours, A.diagonal()), (theirs, mat.getDiagonal().array)], "setValuesCOO")
    return {"case": "reassembly", "problem": "bricks", "rows": size} | row


def adjoint(name: str) -> Row:
    """After a forward solve has settled the choice. The first also transposes the matrix."""
    problem = load(name)
    problem.pop("b", None)
    rows, b, _ = split(problem)
    rounds = []
    for _ in range(4):
        solver = parcg.Solver(matrix_of(problem, rows), rtol=RTOL)
        choice = solver.solve(b).preconditioner
        rounds.append([timed(partial(solver.solve, b, adjoint=each)) for each in (False, True, True)])
    forward, first, later = (median(seconds for seconds, _ in runs) for runs in zip(*rounds[1:], strict=True))
    counts = {"iterations": rounds[-1][0][1].iterations, "adjoint_iterations": rounds[-1][1][1].iterations}
    times = {"seconds": forward, "first": first / forward, "later": later / forward}
    return {"case": "adjoint", "problem": name, "rows": rows.shape[1], "choice": choice} | counts | times


def serial() -> Iterator[Row]:
    """Against the libraries that parcg calls."""
    from sksparse.cholmod import cho_factor  # type: ignore[import-not-found]

    A, sources = parcg.gallery.poisson2d(300).to_local(), np.zeros((90_000, 64))
    sources[np.arange(64) * 1399, np.arange(64)] = 1
    M = parcg.preconditioners.Direct(backend="cholmod")
    pair = alternating(
        lambda: parcg.solve(A, sources, preconditioner=M).x, lambda: cho_factor(A.tocsc()).solve(sources)
    )
    yield {"case": "64 columns", "problem": "poisson2d:300", "rows": 90_000} | compared(pair, "CHOLMOD")
    flow = time_step_of_flow(5)
    loads = np.random.default_rng(0).standard_normal((SOLVES, flow.shape[0]))
    pair = alternating(
        lambda: [*map(parcg.Solver(flow).solve, loads)][-1].x,
        lambda: [*map(splu(flow.tocsc()).solve, loads)][-1],
    )
    yield {"case": "hundred", "problem": "small flow", "rows": flow.shape[0]} | compared(pair, "SuperLU")


PARTS: dict[str, Callable[[], Any]] = {
    "columns": lambda: map(columns, FOR_COLUMNS),
    "hundred": lambda: (hundred("flow", time_step_of_flow(7)), hundred("beam", shifted_beam())),
    "steps": lambda: (short_steps(), reassembly()),
    "adjoint": lambda: map(adjoint, ["richards", "transport", "navier-stokes", "black-oil", "hot-rock"]),
}

if __name__ == "__main__":
    parts = (serial if name == "serial" else PARTS[name] for name in sys.argv[1:] or PARTS)
    record("repeated", (row for part in parts for row in part()), peer.VERSIONS, append=True)
