"""The runs from which the forecast of kernels is made: `make forecast` runs this file.

Each notes which kernels it calls, in order. The commands run on 2 ranks, since one rank skips some kernels.
`everything` runs on one, and reaches all that the defaults and the named preconditioners can on real numbers.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

COMMANDS = [  # where several fit, helpers work on the first
    "diffusion3d:64",
    "poisson2d:30",
    "diffusion3d:30 --preconditioner jacobi",
    "elasticity3d:12 --preconditioner amg",
    "elasticity3d:8",
    "convection2d:40",
    "convection2d:40 --preconditioner amg",
    "stokes2d:12",
    "stokes2d:64",
]


def plane_elasticity(n):
    """Springs along the edges and the diagonals of a grid, held at one end, and its points."""
    points = np.array(np.divmod(np.arange(n * n), n), float).T
    A = sp.diags_array(np.repeat(1.0 * (points[:, 0] == 0), 2))
    for step in ((0, 1), (1, 0), (1, 1), (1, -1)):
        i = np.flatnonzero(((points + step >= 0) & (points + step < n)).all(axis=1))
        ends = (
            np.repeat([-1.0, 1.0], len(i)),
            (np.tile(np.arange(len(i)), 2), np.append(i, i + np.dot(step, (n, 1)))),
        )
        stretch = sp.kron(sp.coo_array(ends, (len(i), n * n)), [step])
        A = A + stretch.T @ stretch
    return sp.csr_array(A), points


def everything():
    import parcg
    from parcg import gallery
    from parcg.methods import METHODS
    from parcg.preconditioners import AMG, IC, ILU, BlockJacobi
    from parcg.preconditioners.amg import finest
    from parcg.preconditioners.choice import PRECONDITIONERS
    from parcg.preconditioners.direct import GatheredLU

    rng = np.random.default_rng(0)
    stencil, solid = gallery.poisson3d(16), gallery.elasticity3d((4, 4, 200))
    order = rng.permutation(512)
    scattered = sp.csr_array(gallery.poisson3d(8).to_local()[order][:, order])
    scattered.data[1::2] *= 1 + 1e-15  # as an assembly leaves it
    offsets = rng.integers(1, 10, 500)  # rows of one length, in no pattern
    tree = sp.coo_array((np.ones(500), (np.arange(9, 509), np.arange(9, 509) - offsets)), shape=(509, 509))
    matrices = [
        stencil,
        solid,
        *map(parcg.Matrix.from_local, (scattered, tree + tree.T + 20 * sp.eye_array(509))),
    ]
    wide = scattered.copy()
    wide.indices, wide.indptr = (a.astype(np.int64) for a in (wide.indices, wide.indptr))
    matrices.append(parcg.Matrix.from_local(wide))
    for_one_field = [name for name in PRECONDITIONERS if name not in ("schur", "fields", "cpr")]
    for A in matrices:
        b = A.H @ np.ones(A.shape[0])
        for preconditioner in (None, *for_one_field, IC(levels=1), IC(threshold=0.01), BlockJacobi(3)):
            parcg.solve(A, b, preconditioner=preconditioner, check=False)
    for method in METHODS:
        for preconditioner in ("auto", None):
            parcg.solve(A, b, method=method, preconditioner=preconditioner, maxiter=5, check=False)
    str(parcg.solve(A, b, reproducible=True, check=False))  # printing makes the estimates
    parcg.solve(A, 0 * b)
    for each in (*matrices, gallery.convection2d(8)):  # the search for fields and weakly joined regions
        units = sp.diags_array(10.0 ** rng.integers(0, 4, each.shape[0]))
        for scaled in (units @ each.to_local() @ units, units @ each.to_local()):
            parcg.solve(scaled, scaled.diagonal(), x0=units.diagonal(), preconditioner="ilu", check=False)
    parcg.solve(scattered[:, :400], np.ones(512))
    _ = GatheredLU(stencil.operator, 1.0).work

    # Nodes of two and three unknowns, with rigid-body modes and without, symmetric and not.
    springs, points = plane_elasticity(40)
    plane = parcg.Matrix.from_local(springs, 2)
    plane.coordinates = points
    systems = [
        stencil,
        solid,
        plane,
        parcg.Matrix.from_local(springs),
        parcg.Matrix.from_local(solid.to_local()),
    ]
    with patch.object(finest, "is_scattered", return_value=True):  # as a large mesh in a mesher's order is
        for A in systems[:3]:
            parcg.solve(A, A.diagonal(), preconditioner=AMG(), maxiter=2, check=False)
    for A in systems[:3]:
        for preconditioner in ("jacobi", "ic", AMG()):
            parcg.solve(A, rng.random((A.shape[0], 5)), preconditioner=preconditioner, check=False)
    for A in systems:
        for preconditioner in ("ic", AMG()):
            solver = parcg.Solver(A, preconditioner=preconditioner, recycle=1, maxiter=500, check=False)
            for step in range(3 if A in systems[:3] else 1):
                solver.solve(rng.random(A.shape[0]))
                if step < 2 and A in systems[:3]:
                    A.update(A.to_local())
                    solver.refresh()
    for _ in range(2):
        matrices[-1].update(wide)
    for A in (gallery.convection2d(40), *systems[1:]):
        A.update(sp.diags_array(1 + 0.01 * rng.random(A.shape[0])) @ A.to_local())
        for preconditioner in ("ilu", ILU(0.001), AMG()):
            parcg.solve(A, A.diagonal(), preconditioner=preconditioner, maxiter=3, check=False)
    for stiffness in (springs, gallery.elasticity3d((4, 4, 20)).to_local()):  # rotations from the entries
        B = sp.eye_array(10, stiffness.shape[0], k=99)
        tied = sp.block_array([[stiffness, B.T], [B, None]], format="csr")
        parcg.solve(tied, tied.diagonal(), maxiter=3, check=False)
    for preconditioner in ("ilu", ILU(0.001), AMG()):
        solver = parcg.Solver(gallery.convection2d(40), preconditioner=preconditioner)
        solver.solve(np.ones(1600), adjoint=True)
    pairs = parcg.Matrix.from_local(sp.kron(gallery.poisson2d(30).to_local(), [[2.0, 1], [0, 1]], "csr"), 2)
    for preconditioner in ("fields", "cpr"):
        parcg.solve(pairs, pairs.diagonal(), preconditioner=preconditioner, maxiter=3, check=False)
    with tempfile.TemporaryDirectory() as folder:
        parcg.write_matrix(Path(folder, "A.mtx"), gallery.poisson3d(3))
        parcg.read_matrix(Path(folder, "A.mtx"))


def run(name):
    """Prints what it has asked for, and what it had to compile."""
    from mpi4py import MPI

    from parcg.cli import main
    from parcg.kernels.compiling import cache

    everything() if name == "everything" else main(["solve", *name.split(), "--progress", "none"])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"asked": cache.asked, "missed": cache.has_waited}))


def kernels_called(name, ranks):
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, name]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=1000)
    assert done.returncode == 0, done.stderr
    return [json.dumps(each) for each in json.loads(done.stdout.splitlines()[-1])["asked"]]


def write_forecast():
    path = Path(__file__).parents[1] / "parcg/kernels/compiling/forecast.json"
    path.unlink(missing_ok=True)  # a kernel that is compiled ahead is never asked for
    asked = {name: kernels_called(name, 2) for name in COMMANDS}
    on_one_rank = [kernels_called(name, 1) for name in (*COMMANDS, "everything")]
    kernels = list(dict.fromkeys(kernel for each in (*asked.values(), *on_one_rank) for kernel in each))
    runs = (f"{json.dumps(name)}: {[kernels.index(each) for each in asked[name]]}" for name in COMMANDS)
    path.write_text(
        '{"kernels": [\n' + ",\n".join(kernels) + '\n], "runs": {\n' + ",\n".join(runs) + "\n}}\n"
    )


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else write_forecast()
