"""Small solves that between them call every kernel, so that a later job finds them compiled."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from parcg.gallery.diffusion import poisson3d
from parcg.gallery.elasticity import elasticity3d
from parcg.gallery.flow import convection2d
from parcg.io import read_matrix, write_matrix
from parcg.matrix.matrix import Matrix
from parcg.methods import METHODS
from parcg.parallel.mpi import MPI
from parcg.preconditioners import AMG, IC, BlockJacobi
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.locality import renumbered
from parcg.preconditioners.choice import PRECONDITIONERS
from parcg.preconditioners.direct import GatheredLU
from parcg.solver.solver import solve


def warm_up() -> None:
    """Local: it runs on this rank alone, with real numbers."""
    alone = MPI.COMM_SELF
    stencil, nodes = poisson3d(8, comm=alone), elasticity3d((4, 4, 200), comm=alone)
    order = np.random.default_rng(0).permutation(stencil.shape[0])
    scattered = sp.csr_array(stencil.to_local()[order][:, order])
    scattered.data[1::2] *= 1 + 1e-15  # as an assembly leaves it
    offsets = np.random.default_rng(0).integers(1, 10, 500)  # rows of one length, in no pattern
    tree = sp.coo_array((np.ones(500), (np.arange(9, 509), np.arange(9, 509) - offsets)), shape=(509, 509))
    irregular = scattered, tree + tree.T + 20 * sp.eye_array(509)
    matrices = [stencil, nodes, *(Matrix.from_local(A, comm=alone) for A in irregular)]
    scattered.indices, scattered.indptr = (a.astype(np.int64) for a in (scattered.indices, scattered.indptr))
    matrices.append(Matrix.from_local(scattered, comm=alone))
    for A in matrices:
        b = A.H @ np.ones(A.shape[0])
        for preconditioner in (None, *PRECONDITIONERS, IC(levels=1), IC(threshold=0.01), BlockJacobi(3)):
            solve(A, b, preconditioner=preconditioner, check=False)
    for method in METHODS:
        solve(A, b, method=method, maxiter=5, check=False)
    _reach_the_rest(stencil, nodes, matrices[2])
    str(solve(A, b, reproducible=True, check=False))  # printing makes the estimates
    with tempfile.TemporaryDirectory() as folder:
        write_matrix(Path(folder, "A.mtx"), stencil)
        read_matrix(Path(folder, "A.mtx"), comm=alone)


def _reach_the_rest(stencil: Matrix, nodes: Matrix, scattered: Matrix) -> None:
    """What "auto" comes to only on large or unsymmetric problems."""
    _ = GatheredLU(stencil.operator, 1.0).work
    for A in (scattered, nodes):
        renumbered(Finest(A.operator.pattern, A.block_size, A.rows).level(A.operator, None).A)
    flow = convection2d(24, comm=MPI.COMM_SELF)
    for preconditioner in ("ilu", AMG()):
        solve(flow, flow.diagonal(), method="auto", preconditioner=preconditioner, check=False)
