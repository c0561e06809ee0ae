"""Serial references, and ways to spread them over the ranks. Every rank builds the same reference."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

import parcg
from parcg.auto import candidates
from parcg.auto.contest import Contest
from parcg.preconditioners.choice import PRECONDITIONERS

COMM = MPI.COMM_WORLD
RANK, SIZE = COMM.rank, COMM.size
LAST = RANK == SIZE - 1
several_ranks = pytest.mark.mpi(min_size=2)
FOR_ONE_FIELD = [name for name in PRECONDITIONERS if name not in ("schur", "fields", "cpr")]


def tridiagonal(n):
    return sp.csr_array(sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)))


def laplacian(*sides):
    A = tridiagonal(sides[0])
    for side in sides[1:]:
        A = sp.kronsum(A, tridiagonal(side))
    A = sp.csr_array(A)
    A.eliminate_zeros()
    return A


def neumann(*sides, rng=None):
    """The Laplacian of a grid's graph, with random weights if there is a generator."""
    edges = sp.triu(laplacian(*sides), 1).tocsr()
    edges.data = -rng.uniform(0.5, 2, edges.nnz) if rng else edges.data
    return sp.csr_array(edges + edges.T - sp.diags_array(np.ravel((edges + edges.T).sum(axis=1))))


def random_values(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def random_sparse(rng, height, width, dtype=float, density=0.2):
    return sp.csr_array(random_values(rng, (height, width), dtype) * (rng.random((height, width)) < density))


def irregular(n):
    """A pattern above the diagonal, like that of a mesh in Cuthill-McKee order, but with one long column."""
    rng = np.random.default_rng(0)
    j = np.concatenate([rng.integers(0, n, 5 * n), np.full(2500, n - 1)])
    i = j - np.concatenate([rng.integers(1, 700, 5 * n), np.arange(1, 2501)])
    return sp.coo_array((np.ones((i >= 0).sum()), (i[i >= 0], j[i >= 0])), shape=(n, n)).tocsr()


def random_definite(rng, n, dtype=float, density=0.1):
    B = random_sparse(rng, n, n, dtype, density)
    A = B @ B.conj().T + sp.eye_array(n)
    return sp.csr_array((A + A.conj().T) / 2)


def random_split(rng, n):
    """The bounds of each rank's rows. Some ranks are often empty."""
    cuts = np.where(
        rng.random(SIZE - 1) < 0.3, rng.choice([0, n], SIZE - 1), rng.integers(0, n + 1, SIZE - 1)
    )
    return [0, *sorted(cuts.tolist()), n]


def even_split(n, block=1):
    return [block * (n // block * k // SIZE) for k in range(SIZE + 1)]


def distribute(A, bounds=None, **keywords):
    A = sp.csr_array(A)
    bounds = bounds or even_split(A.shape[0])
    return parcg.Matrix.from_local(A[bounds[RANK] : bounds[RANK + 1]], **keywords)


def mine(v, layout):
    return np.asarray(v)[layout.start : layout.stop]


def whole(v):
    return np.concatenate(COMM.allgather(v))


def whole_matrix(A):
    return sp.csr_array(sp.vstack(COMM.allgather(A.to_local())))


def as_operator(A, **keywords):
    return parcg.Operator(A.__matmul__, A.rows, A.columns, adjoint=A.H.__matmul__, dtype=A.dtype, **keywords)


def solved(A, b, x0=None, bounds=None, **keywords):
    """The result and the whole x."""
    D = distribute(A, bounds)
    result = parcg.solve(D, mine(b, D.rows), None if x0 is None else mine(x0, D.columns), **keywords)
    return result, whole(result.x)


def relative_residual(A, x, b):
    """In extended precision, so that it is a fair judge near the limit of float64."""
    wide = np.clongdouble if np.iscomplexobj(x) else np.longdouble
    unit = wide(abs(b).max())
    r = (b - sp.csr_array(A).astype(wide) @ x.astype(wide)) / unit
    return float(np.linalg.norm(r) / np.linalg.norm(b / unit))


def iterations_to(rtol, result):
    """Until the residual passed: a measure of the preconditioner, without the work on the error."""
    return int(np.flatnonzero(result.history <= rtol * result.history[0])[0])


def is_at_rounding(A, x, b):
    """Whether the backward error in norm is that of a direct solve."""
    A = sp.csr_array(A)
    return abs(b - A @ x).max() <= 1e-13 * (abs(A) @ abs(x) + abs(b)).max()


def pseudoinverse(A):
    """NumPy's default cut-off is so low that some BLAS libraries invert a singular value that is rounding."""
    return np.linalg.pinv(A.toarray(), 1e-12)


def assert_close(actual, expected, tolerance=1e-12):
    actual, expected = (a.toarray() if sp.issparse(a) else np.asarray(a) for a in (actual, expected))
    assert actual.shape == expected.shape
    assert abs(actual - expected).max(initial=0) <= tolerance * abs(expected).max(initial=0)


@contextmanager
def refused(match, kind=parcg.InputError):
    """Every rank raises, and with the same message."""
    with pytest.raises(kind, match=match) as caught:
        yield caught
    assert len(set(COMM.allgather(str(caught.value)))) == 1


def saved(path, content):
    """`path`, once rank 0 has written text or bytes to it, or has called content(path)."""
    COMM.Barrier()
    if RANK == 0 and callable(content):
        content(path)
    elif RANK == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    COMM.Barrier()
    return path


class CountingComm(MPI.Intracomm):
    """Counts the collective calls on itself and on its duplicates."""

    calls = 0


def _counted(name):
    def call(self, *arguments, **keywords):
        CountingComm.calls += 1
        return getattr(MPI.Intracomm, name)(self, *arguments, **keywords)

    return call


for name in ("Allreduce", "Iallreduce", "allreduce", "allgather", "bcast", "Bcast", "Alltoall", "Barrier"):
    setattr(CountingComm, name, _counted(name))


def collectives_per_iteration(A, **keywords):
    comm = CountingComm(COMM.Dup())
    D, counts = distribute(A, comm=comm), []
    b = mine(np.random.default_rng(0).standard_normal(A.shape[0]), D.rows)
    parcg.solve(D, b, maxiter=12, check=False, callback=lambda _: counts.append(comm.calls), **keywords)
    comm.Free()
    assert len(counts) == 12
    return np.diff(counts).max()


def without_fixed_costs(monkeypatch):
    """So that "auto" treats a small problem as a large one. A direct solve keeps its price."""

    def changed(each):
        if each.options.name == "direct":
            return each
        return replace(each, set_up=each.set_up._replace(fixed=0), iteration=each.iteration._replace(fixed=0))

    monkeypatch.setattr(candidates, "TABLE", tuple(map(changed, candidates.TABLE)))


def without_candidates(monkeypatch, *names):
    kept = tuple(each for each in candidates.TABLE if each.options.name not in names)
    monkeypatch.setattr(candidates, "TABLE", kept)


def with_candidate(monkeypatch, name, **changes):
    table = (replace(each, **changes) if str(each.options) == name else each for each in candidates.TABLE)
    monkeypatch.setattr(candidates, "TABLE", tuple(table))


def starting_with(monkeypatch, name):
    """For the whole system. The parts of a block preconditioner still take their lowest bids."""
    lowest = Contest.first

    def first(self):
        is_part = self.situation.outer_work.per_entry
        return lowest(self) if is_part else next(bid for bid in self.bids if str(bid.options) == name)

    monkeypatch.setattr(Contest, "first", first)
