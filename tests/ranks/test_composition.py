"""`Preconditioner.update`, users' own preconditioners, and those that hold others."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import (
    LAST,
    SIZE,
    as_operator,
    assert_close,
    distribute,
    laplacian,
    mine,
    neumann,
    refused,
    solved,
    whole,
    whole_matrix,
)
from scipy.sparse.linalg import splu, spsolve
from skfem.helpers import curl, dot

import parcg
from parcg import gallery
from parcg.matrix.kind import ProblemKind
from parcg.matrix.levels import LevelSize
from parcg.methods.preconditioner import Composite
from parcg.parallel.noise import random_vector
from parcg.preconditioners import AMG, AMS, IC, Jacobi, Preconditioner, PreconditionerOptions, choice
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.building import set_up_or_update


def applied(M, r):
    z = np.empty_like(r)
    M.apply(r.copy(), z)
    return whole(z)


def edge_problem():
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4)] * 3)
    form = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)) + dot(u, v))
    edges = mesh.edges.shape[1]
    ends = np.tile([-1.0, 1.0], edges), np.sort(mesh.edges.T).ravel(), 2 * np.arange(edges + 1)
    G = distribute(sp.csr_array(ends))
    A = distribute(form.assemble(skfem.Basis(mesh, skfem.ElementTetN0())))
    return A, AMS(G, mine(mesh.p.T, G.columns))


def with_dirichlet_rows(A, rows):
    """As MatZeroRows leaves it, but with the old pattern."""
    A = sp.coo_array(A)
    A.data = np.where(rows[A.row], A.row == A.col, A.data)
    return A


def case(name):
    """A matrix, options, and the kind of problem."""
    if name == "ams":
        return *edge_problem(), ProblemKind.DEFINITE
    if name == "lifted":
        return (
            distribute(with_dirichlet_rows(neumann(30, 30), np.arange(900) < 30)),
            AMG(),
            ProblemKind.GENERAL,
        )
    if name == "realigned":
        bounds = [0, *(480 * k // SIZE // 3 * 3 + 1 for k in range(1, SIZE)), 480]
        return distribute(whole_matrix(gallery.elasticity3d((4, 4, 10))), bounds), AMG(), ProblemKind.DEFINITE
    options = IC(1) if name.endswith("ic") else AMG()
    problem = ProblemKind.STATIONARY if name.startswith("signed") else ProblemKind.DEFINITE
    return gallery.diffusion2d(30), options, problem


CASES = ["ic", "amg", "ams", "lifted", "realigned", "signed ic", "signed amg"]


@pytest.mark.parametrize("name", CASES)
def test_an_update_follows_the_values_and_leaves_the_old_preconditioner_alone(name):
    A, options, problem = case(name)
    r, rows = random_vector(A.rows), A.to_local()
    made = [choice.build(options, A.operator, problem)]
    results = [applied(made[0], r)]
    for factor in (4, 1 / 16, -4):  # the first update makes the plans, and the later ones use them
        A.update(factor * rows)
        made.append(choice.build(options, A.operator, problem, made[-1]))
        results.append(applied(made[-1], r))
        divisor = factor if problem is ProblemKind.STATIONARY else abs(factor)
        assert_close(divisor * results[-1], results[0], 1e-4)
        assert (made[-1].notes, made[-1].levels) == (made[0].notes, made[0].levels)
    for M, result in zip(made, results, strict=True):
        assert np.array_equal(applied(M, r), result)


@pytest.mark.parametrize("name", ["ic", "amg", "lifted", "realigned", "signed amg"])
def test_an_update_to_another_kind_of_matrix_gives_what_a_new_set_up_does(name):
    A, options, problem = case(name)
    M = choice.build(options, A.operator, problem)
    for _ in range(2):
        M = choice.build(options, A.operator, problem, M)
    n = A.shape[0]
    assert M.update(as_operator(A).operator) is None
    assert M.update(distribute(sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)).operator) is None
    others = [laplacian(20, 21), laplacian(n // 10, 10), laplacian(n // 10, 10).astype(complex)]
    if name != "ic":
        others.append(with_dirichlet_rows(laplacian(n // 10, 10), np.arange(n) % 7 == 0))
    for other in map(distribute, others):
        r = random_vector(other.rows).astype(other.dtype)
        updated, new = (choice.build(options, other.operator, problem, previous) for previous in (M, None))
        assert np.array_equal(applied(updated, r), applied(new, r))


def test_an_update_that_fails_on_a_coarse_level_leaves_the_preconditioner_usable():
    is_armed = []

    def smoother(level):
        with level.A.columns.mpi.together():
            if is_armed and level.A.columns.size < 3600:
                raise ZeroDivisionError("planted")
        return GaussSeidel(level)

    A = gallery.diffusion2d(60)
    M = AMG(smoother=smoother).set_up(A.operator, ProblemKind.DEFINITE).update(A.operator)
    r = random_vector(A.rows)
    before = applied(M, r)
    A.update(4 * A.to_local())
    is_armed.append(True)
    with refused("planted", ZeroDivisionError):
        M.update(A.operator)
    is_armed.clear()
    assert np.array_equal(applied(M, r), before)
    assert_close(4 * applied(M.update(A.operator), r), before, 1e-5)


class LocalLU(Preconditioner):
    def __init__(self, A, updates=0):
        self.dtype = A.dtype
        self.notes = (f"{updates} updates",)
        self.updates = updates
        self.factors = splu(A.local_matrix()[:, A.rows.start : A.rows.stop].tocsc())

    def apply(self, r, z):
        z[:] = self.factors.solve(r)

    def update(self, A):
        return LocalLU(A, self.updates + 1)


class OwnBlocks(PreconditionerOptions):
    def set_up(self, A, problem):
        return LocalLU(A)


def test_a_users_preconditioner_is_set_up_and_then_updated():
    given, b = laplacian(9, 8), np.cos(np.arange(72)) + 1j
    A = distribute(given)
    solver = parcg.Solver(A, method="cg", preconditioner=OwnBlocks(), rtol=1e-12)
    for step in range(3):
        result = solver.solve(mine(b, A.rows))
        assert_close(2**step * whole(result.x), spsolve(given.astype(complex), b), 1e-10)
        assert (result.preconditioner, result.notes) == ("OwnBlocks", (f"{step} updates",))
        A.update(2 * A.to_local())
        solver.refresh()


def test_ranks_that_disagree_about_an_update_all_set_up_afresh(monkeypatch):
    monkeypatch.setattr(LocalLU, "update", lambda self, A: None if LAST else LocalLU(A, 1))
    A = distribute(laplacian(9, 8))
    solver = parcg.Solver(A, method="cg", preconditioner=OwnBlocks())
    solver.refresh()
    assert solver.solve(A.diagonal()).notes == ("0 updates",)


def test_faults_in_a_users_set_up_are_raised_on_all_ranks():
    class Failing(PreconditionerOptions):
        def set_up(self, A, problem):
            if LAST:
                raise ZeroDivisionError("planted")
            return LocalLU(A)

    class Forgetful(PreconditionerOptions):
        def set_up(self, A, problem):
            LocalLU(A)

    A = distribute(laplacian(9, 8))
    with refused("planted", ZeroDivisionError):
        parcg.Solver(A, preconditioner=Failing())
    with refused("Forgetful.set_up must return a Preconditioner, not NoneType"):
        parcg.Solver(A, preconditioner=Forgetful())


@dataclass(frozen=True)
class Additive(PreconditionerOptions):
    terms: tuple

    def set_up(self, A, problem):
        return Sum(self.terms, A, problem, [None] * len(self.terms))


class Sum(Composite):
    def __init__(self, terms, A, problem, earlier):
        self.terms, self.problem = terms, problem
        parts = (set_up_or_update(term, A, problem, old) for term, old in zip(terms, earlier, strict=True))
        super().__init__(*parts)

    def apply(self, r, z):
        z.fill(0.0)
        for part in self.parts:
            part.apply(r, term := np.empty_like(z))
            z += term

    def update(self, A):
        return Sum(self.terms, A, self.problem, self.parts)


def test_a_composite_reports_and_updates_its_parts():
    A, b = distribute(laplacian(25, 25)), np.ones(625)
    alone = AMG().set_up(A.operator, ProblemKind.DEFINITE)
    solver = parcg.Solver(A, method="cg", preconditioner=Additive((Jacobi(), AMG(), OwnBlocks())), rtol=1e-11)
    A.update(2 * A.to_local())
    solver.refresh()
    result = solver.solve(mine(b, A.rows))
    assert_close(2 * whole(result.x), spsolve(laplacian(25, 25), b), 1e-9)
    assert result.notes == ("1 updates",) and result.hierarchy == alone.table
    assert alone.levels[0] == LevelSize(rows=625, entries=A.nnz, ranks=SIZE)

    other = Preconditioner()
    other.shift, other.is_of_singular, other.levels = 0.5, True, (LevelSize(5, 7, 1),)
    both = Composite(alone, other)
    assert (both.shift, both.is_of_singular, both.from_matrix, both.dtype) == (0.5, True, False, float)
    assert both.levels == (LevelSize(630, A.nnz + 7, SIZE), *alone.levels[1:])
    assert Composite(alone, alone).from_matrix and Preconditioner().table is None


def test_an_error_in_a_users_apply_on_one_rank_is_raised_on_all():
    class Failing(Preconditioner):
        calls = 0

        def apply(self, r, z):
            self.calls += 1
            z[:] = r
            if LAST and self.calls == 3:
                raise ZeroDivisionError("planted")

    class Options(PreconditionerOptions):
        def set_up(self, A, problem):
            return Failing()

    with refused("planted", ZeroDivisionError):
        solved(laplacian(8, 8), np.arange(64.0), preconditioner=Options())
