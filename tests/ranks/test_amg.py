from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    COMM,
    SIZE,
    CountingComm,
    assert_close,
    collectives_per_iteration,
    distribute,
    even_split,
    is_at_rounding,
    laplacian,
    mine,
    neumann,
    random_split,
    refused,
    relative_residual,
    solved,
    whole,
    whole_matrix,
)
from mpi4py import MPI
from public_matrices import each_file
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve

import parcg
from parcg import gallery
from parcg.matrix.kind import ProblemKind
from parcg.methods.cg import cg
from parcg.methods.krylov import Krylov, Until
from parcg.methods.preconditioner import Applying
from parcg.methods.spectrum import least_ritz_value
from parcg.parallel.noise import random_vector
from parcg.preconditioners import AMG, rigid_body_modes
from parcg.preconditioners.amg import aggregation, hierarchy, options, smoothed_aggregation
from parcg.preconditioners.amg.chebyshev import ChebyshevParameters, ChebyshevSmoother
from parcg.preconditioners.amg.cycles import WCycleParameters, v_cycle
from parcg.preconditioners.amg.gauss_seidel import GaussSeidel
from parcg.preconditioners.amg.prolongator import JacobiSmoothing
from parcg.preconditioners.amg.transfer import coarser


@pytest.fixture
def deep(monkeypatch):
    """Many levels, on many ranks, from a small matrix."""
    parts = AMG.parts
    small = aggregation.Aggregation(one_rank_rows=12, rows_per_rank=10)
    coarsening = smoothed_aggregation.SmoothedAggregation(aggregation=small)
    monkeypatch.setattr(AMG, "parts", lambda self: replace(parts(self), coarsening=coarsening, dense_rows=12))


def iterations(A, preconditioner="amg", **keywords):
    return parcg.solve(A, random_vector(A.rows), preconditioner=preconditioner, **keywords).iterations


def with_phases(A, rng):
    phases = np.exp(2j * np.pi * rng.random(A.shape[0]))
    return sp.csr_array(sp.diags_array(phases) @ A @ sp.diags_array(phases.conj())), phases


@pytest.mark.parametrize("problem", ["diffusion", "complex", "elasticity", "neumann", "w-cycle"])
@pytest.mark.parametrize("smoother", options.PARTS["smoother"])
@pytest.mark.slow
def test_the_cycle_is_hermitian_positive_definite_and_contracts(smoother, problem, deep, monkeypatch):
    rng, cycle = np.random.default_rng(0), "auto" if problem == "w-cycle" else "v"
    parts, always = AMG.parts, WCycleParameters(tested_depth=1, weak=2.0)
    monkeypatch.setattr(AMG, "parts", lambda self: replace(parts(self), w_cycle=always))
    if problem in ("elasticity", "w-cycle"):
        D = gallery.elasticity3d((3, 3, 9), contrast=10)
    else:
        A = neumann(13, 12) if problem == "neumann" else whole_matrix(gallery.diffusion2d(13, contrast=1e3))
        A, phases = with_phases(A, rng) if problem == "complex" else (A, np.ones(A.shape[0]))
        D = distribute(A, random_split(rng, A.shape[0]))
        D.near_nullspace = mine(phases, D.rows)
    inverse, columns = (
        parcg.Solver(D, preconditioner=AMG(smoother=smoother, cycle=cycle)).equation.policy.stage.M,
        [],
    )
    assert len(inverse.levels) >= 3 and ("W-cycle" in str(inverse.notes)) == (problem == "w-cycle")
    for unit in np.eye(D.shape[0], dtype=D.dtype):
        inverse.apply(part := mine(unit, D.rows).copy(), z := np.empty_like(part))
        columns.append(whole(z))
    B = np.transpose(columns)
    assert_close(B, B.conj().T, 1e-12)
    root = np.linalg.cholesky(B)
    spectrum = np.linalg.eigvalsh(root.conj().T @ whole_matrix(D) @ root)[problem == "neumann" :]
    assert spectrum[0] > 0.05 and spectrum[-1] < 1 + 1e-4


def test_enough_cg_steps_give_the_least_eigenvalue_of_the_dense_pencil_and_the_solution():
    A, scale = laplacian(12), np.linspace(1, 3, 12)
    D = distribute(A)
    r, own = random_vector(D.rows), mine(scale, D.rows)
    x, steps = Krylov(D.operator, cg, Applying(lambda v: own * v), Until(12)).solve(r)
    least = least_ritz_value(steps)
    assert_close(whole(x), np.linalg.solve(A.toarray(), whole(r)), 1e-8)
    assert least == pytest.approx(np.linalg.eigvals(scale[:, None] * A.toarray()).real.min(), 1e-6)


def as_scipy(blocks, height):
    """The whole matrix, from this rank's rows."""
    m, n = blocks.values.shape[1:]
    numbers = np.append(np.arange(blocks.columns.start, blocks.columns.stop), blocks.ghosts)
    arrays = blocks.values, numbers[blocks.indices], blocks.indptr.astype(int)
    mine_ = sp.bsr_array(arrays, shape=(m * height, n * blocks.columns.size), blocksize=(m, n))
    return np.vstack(blocks.columns.mpi.comm.allgather(mine_.toarray()))


@pytest.mark.parametrize("problem", ["diffusion", "elasticity"])
def test_the_galerkin_product_across_ranks_is_scipys(problem, deep, monkeypatch):
    checked = []

    def checking(limit, fine, given, keep_plan):
        step, P = coarser(fine, given, keep_plan), given.P
        S = block_diag(*np.concatenate(P.columns.mpi.comm.allgather(step.level.S)))
        PS = as_scipy(P, P.height) @ S  # the coarse level is scaled
        assert_close(as_scipy(step.level.A, step.level.A.height), PS.T @ as_scipy(fine.A, P.height) @ PS)
        checked.append(P.columns.mpi.total(len(P.ghosts)))
        return step

    monkeypatch.setattr(hierarchy, "coarser_within", checking)
    build = gallery.diffusion3d if problem == "diffusion" else gallery.elasticity3d
    parcg.Solver(build((4, 4, 13)), preconditioner="amg")
    assert MPI.COMM_WORLD.allreduce(len(checked), MPI.MAX) >= 2 and (checked[0] > 0) == (SIZE > 1)


def test_aggregates_span_ranks_when_the_strong_links_do():
    """Each rank has one line of the grid, and the strong links run across the lines."""
    line, across = laplacian(400), laplacian(SIZE) if SIZE > 1 else sp.eye_array(1)
    D = distribute(sp.kronsum(line, 1e3 * (across - sp.eye_array(SIZE) * (SIZE == 1))))
    result = parcg.solve(D, random_vector(D.rows), preconditioner="amg")
    assert result.iterations < 25 and int(result.hierarchy.splitlines()[2].split()[1].replace(",", "")) <= 800


@pytest.mark.parametrize(
    ("build", "sizes"), [(gallery.diffusion2d, (64, 400)), (gallery.diffusion3d, (16, 48))]
)
def test_iterations_do_not_grow_with_the_mesh_or_the_ranks(build, sizes):
    small, large = (iterations(build(n)) for n in sizes)
    assert large <= min(25, small + 6)
    assert large <= 1.3 * iterations(build(sizes[1], comm=MPI.COMM_SELF))


def checkerboard(n, jump):
    kappa = np.where((np.indices((n, n)) // 9).sum(axis=0) % 2, jump, 1.0).ravel()
    edges = sp.triu(laplacian(n, n), 1).tocoo()
    edges.data = -2 / (1 / kappa[edges.row] + 1 / kappa[edges.col])
    walls = kappa * (laplacian(n, n) @ np.ones(n * n))
    return distribute(edges + edges.T + sp.diags_array(walls - (edges + edges.T) @ np.ones(n * n)))


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: gallery.diffusion2d(150, anisotropy=1e3), 50),
        (lambda: gallery.diffusion2d(150, anisotropy=1e-3), 50),
        (lambda: gallery.diffusion3d(24, anisotropy=1e3), 50),
        (lambda: gallery.diffusion3d(24, contrast=1e6), 50),
        (lambda: checkerboard(100, 1e6), 50),
        (lambda: gallery.elasticity3d((8, 8, 40)), 40),
    ],
)
def test_hard_problems(build, most):
    assert iterations(build()) <= most


def test_a_jump_of_1e8_is_judged_on_the_true_residual():
    D = checkerboard(60, 1e8)
    result = parcg.solve(D, b := random_vector(D.rows), preconditioner="amg", rtol=1e-6)
    assert relative_residual(whole_matrix(D), whole(result.x), whole(b)) <= 1e-6


def test_rigid_body_modes_are_null_vectors_and_pay():
    A = gallery.elasticity3d((5, 5, 30))
    modes = A.near_nullspace
    away_from_the_clamp = np.arange(A.rows.start, A.rows.stop) >= 75
    assert abs(np.transpose([A @ mode for mode in modes.T])[away_from_the_clamp]).max(initial=0) < 1e-12
    with_modes, A.near_nullspace = iterations(A), None
    assert 2 * with_modes < iterations(A, AMG(modes[:, :3]))
    assert iterations(A) <= 1.5 * with_modes  # the rotations are found from the entries
    assert iterations(parcg.Matrix.from_local(A.to_local()), AMG(modes, block_size=3)) == with_modes
    assert rigid_body_modes([[2, 3]]).tolist() == [[1, 0, -3], [0, 1, 2]]


@pytest.mark.parametrize("diagonal", [1.0, 1e30])
def test_identity_and_penalty_rows(diagonal):
    A, fixed = neumann(60, 60), (np.arange(3600) % 60 == 0) | (np.arange(3600) % 97 == 0)
    free = sp.diags_array(1.0 * ~fixed)
    A = (free @ A @ free if diagonal == 1 else A) + sp.diags_array(diagonal * fixed)
    assert iterations(distribute(A)) <= 20


def test_pure_neumann_in_several_pieces():
    rng = np.random.default_rng(1)
    pieces = [neumann(50, 50, rng=rng), neumann(2), neumann(7, 5)]
    b = np.concatenate([piece @ rng.standard_normal(piece.shape[0]) for piece in pieces])
    assert solved(sp.block_diag(pieces), b, preconditioner="amg")[0].iterations <= 20
    b = rng.standard_normal(2500) + 1
    assert solved(pieces[0], b, preconditioner="amg", nullspace="constant", rtol=1e-11)[0].iterations <= 25
    assert solved(pieces[0], b, preconditioner="amg", check=False)[0].reason is parcg.Reason.INCONSISTENT


@pytest.mark.parametrize("seed", range(3))
def test_complex_hermitian_negative_and_empty_ranks(seed):
    rng = np.random.default_rng(seed)
    A, phases = with_phases(laplacian(50, 50), rng)
    D = distribute(-A, random_split(rng, 2500))
    assert iterations(D, AMG(mine(phases, D.rows))) <= 20


def test_refresh_keeps_the_aggregates(monkeypatch):
    A = gallery.diffusion2d(80)
    solver = parcg.Solver(A, preconditioner="amg")
    table, b = solver.hierarchy, random_vector(A.rows)
    A.update(1e3 * gallery.diffusion2d(80, seed=1).to_local())
    stale = solver.solve(b).iterations
    aggregated, find = [], aggregation._find_roots
    monkeypatch.setattr(
        aggregation, "_find_roots", lambda A, *rest: aggregated.append(A.columns.size) or find(A, *rest)
    )
    solver.refresh()
    assert 6400 not in aggregated and solver.hierarchy.split()[9] == table.split()[9]  # the rows of level 1
    assert solver.solve(b).iterations <= min(20, stale / 2)
    table = solver.hierarchy
    A.update(4 * A.to_local())  # the coarse patterns stay too
    monkeypatch.setattr(aggregation, "_find_roots", None)
    solver.refresh()
    assert solver.hierarchy == table


@pytest.mark.parametrize("change", ["time step", "anisotropy", "isotropy", "inclusions", "modes"])
def test_refresh_notices_when_the_aggregates_no_longer_fit(change):
    grid = gallery.poisson2d(72).to_local()
    identity = sp.eye_array(*grid.shape, k=parcg.Layout.even(72**2).start)
    flat = gallery.diffusion2d(72, anisotropy=1e3).to_local()
    before, after = {
        "time step": (identity + 0.01 * grid, identity + 1e4 * grid),
        "anisotropy": (grid, flat),
        "isotropy": (flat, grid),
        "inclusions": (grid, gallery.diffusion2d(72, contrast=1e6).to_local()),
        "modes": (grid, grid),
    }[change]
    A = parcg.Matrix.from_local(before)
    solver = parcg.Solver(A, preconditioner="amg")
    A.update(after)
    if change == "modes":
        A.near_nullspace = np.arange(A.rows.start, A.rows.stop)[:, None] ** np.arange(2)
    solver.refresh()
    assert solver.hierarchy == parcg.Solver(A, preconditioner="amg").hierarchy
    assert solver.solve(random_vector(A.rows)).iterations == iterations(A)


def test_the_table_and_the_move_to_fewer_ranks():
    solver = parcg.Solver(gallery.poisson2d(200), preconditioner="amg")
    _, *levels, complexity = solver.hierarchy.replace(",", "").splitlines()
    _, rows, entries, ranks = np.array([line.split() for line in levels], int).T
    assert (rows[0], entries[0], ranks[0], ranks[1]) == (40_000, 199_200, SIZE, SIZE)
    assert rows[-1] <= 300 and ranks[-1] == 1 and (np.diff(ranks) <= 0).all()
    assert (
        complexity == f"operator complexity {entries.sum() / entries[0]:.2f}"
        and entries.sum() < 1.8 * entries[0]
    )
    assert collectives_per_iteration(laplacian(150, 150), preconditioner="amg", rtol=1e-14) == 2


@pytest.mark.parametrize(
    ("build", "side", "most"), [(gallery.diffusion3d, 40, 30), (gallery.elasticity3d, 16, 85)]
)
def test_the_collectives_of_a_set_up(build, side, most):
    comm = CountingComm(COMM.Dup())
    A = build(side, comm=comm)
    parcg.Solver(A, preconditioner="amg")  # the first also makes the sub-communicators
    before = comm.calls
    parcg.Solver(A, preconditioner="amg")
    assert comm.calls - before <= most
    comm.Free()


@pytest.mark.parametrize("build", [lambda: gallery.diffusion3d(16), lambda: gallery.elasticity3d((5, 5, 12))])
def test_the_chebyshev_smoother(build):
    D = build()
    result = parcg.solve(D, b := random_vector(D.rows), preconditioner=AMG(smoother="chebyshev"), rtol=1e-10)
    assert result.iterations <= 25 and result.preconditioner == "amg(smoother=chebyshev)"
    assert_close(whole(result.x), spsolve(whole_matrix(D).tocsc(), whole(b)), 1e-8)


def refinement(coarse):
    """Linear interpolation from a line of points to one with a point between, and beyond, each."""
    weights = sp.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(2 * coarse + 1,) * 2)
    return sp.csr_array(weights)[:, 1::2]


@pytest.mark.parametrize("unknowns", [1, 2])
def test_a_hierarchy_starts_from_a_given_prolongator(unknowns):
    node = np.array([[2.0, 1], [1, 3]])[:unknowns, :unknowns]
    A = sp.kron(whole_matrix(gallery.diffusion2d(49, contrast=2)), node, format="csr")
    P = sp.kron(sp.kron(refinement(24), refinement(24)), np.eye(unknowns), format="csr")
    P.eliminate_zeros()
    bounds, b = even_split(A.shape[0], unknowns), np.cos(np.arange(A.shape[0]) ** 2)
    D = distribute(A, bounds, block_size=unknowns)
    solver = parcg.Solver(D, preconditioner=AMG(coarsening=distribute(P, bounds)), rtol=1e-10)
    assert solver.hierarchy.splitlines()[2].split()[1] == f"{576 * unknowns:,}"
    for scale in (1, 3):
        result = solver.solve(mine(b, D.rows))
        assert result.iterations <= 18 and result.preconditioner == "amg(coarsening=Matrix)"
        assert_close(scale * whole(result.x), spsolve(A.tocsc(), b), 1e-8)
        D.update(3 * D.to_local())
        solver.refresh()
    with refused("must have A's rows"):
        parcg.Solver(D, preconditioner=AMG(coarsening=gallery.poisson2d(5)))


def test_each_part_can_be_replaced():
    calls = []

    def noted(part):
        return lambda *arguments: calls.append(part) or part(*arguments)

    A, usual = gallery.diffusion2d(40), smoothed_aggregation.SmoothedAggregation(0.1)
    stages = [usual.strength, usual.aggregation, usual.prolongator]
    coarsening = smoothed_aggregation.SmoothedAggregation(0.1, *map(noted, stages))
    own = AMG(coarsening=coarsening, smoother=noted(GaussSeidel), cycle=noted(v_cycle))
    assert iterations(A, own) == iterations(A) and set(calls) == {*stages, GaussSeidel, v_cycle}


def test_the_parts_take_their_own_parameters():
    A = gallery.diffusion2d(40)

    def sizes(options):
        return options.set_up(A.operator, ProblemKind.DEFINITE).levels

    class Shallow(AMG):
        def parts(self):
            return replace(super().parts(), max_depth=1, dense_rows=10)

    assert len(sizes(Shallow())) == 2 and len(sizes(AMG())) > 1
    assert "coarsening stalled" in Shallow().set_up(A.operator, ProblemKind.DEFINITE).notes[0]
    truncating = smoothed_aggregation.SmoothedAggregation(prolongator=JacobiSmoothing(truncation=0.5))
    assert sizes(AMG(coarsening=truncating))[1].entries < sizes(AMG())[1].entries
    longer = partial(ChebyshevSmoother, parameters=ChebyshevParameters(steps=5))
    assert iterations(A, AMG(smoother=longer)) < iterations(A, AMG(smoother="chebyshev"))


def test_bad_options():
    A = gallery.poisson2d(SIZE * 2)
    with refused("the smoother 'sor' is unknown: choose from gauss-seidel"):
        AMG(smoother="sor")
    with refused("not a whole number of blocks of 5"):
        parcg.Solver(A, preconditioner=AMG(block_size=5))
    with refused("near_nullspace has shape"):
        parcg.Solver(A, preconditioner=AMG(np.ones(3)))
    with refused("no vector but zero"):
        parcg.Solver(A, preconditioner=AMG(0 * A.diagonal()))


@pytest.mark.skipif(SIZE == 3, reason="1, 2 and 4 ranks are enough")
@each_file("spd/*.mtx", "complex/*.mtx")
@pytest.mark.slow
def test_public_matrices(path):
    A = scipy.io.mmread(path).tocsr()
    _, x = solved(A, b := A @ np.ones(A.shape[0]), preconditioner="amg")
    assert relative_residual(A, x, b) <= 1e-8 or (path.stem == "nos7" and is_at_rounding(A, x, b))
    assert abs(x - 1).max() < (1e-4 if path.stem == "ex33" else 1e-5)


def test_an_error_on_a_coarse_level_reaches_the_ranks_that_have_no_part_in_it():
    depths = []

    def smoother(level):
        depths.append(level.A.columns.mpi.size)
        with level.A.columns.mpi.together():
            if level.A.columns.size < 3600:
                raise ZeroDivisionError("planted")
        return GaussSeidel(level)

    with refused("planted", ZeroDivisionError):
        parcg.Solver(gallery.poisson2d(60), preconditioner=AMG(smoother=smoother))
    assert depths == [SIZE, 1][: 2 if MPI.COMM_WORLD.rank == 0 else 1]


def test_a_seven_point_stencil_is_coarsened_aggressively_unless_it_is_anisotropic():
    def first_ratio(**options):
        A = gallery.diffusion3d((20, 20, 40), **options)
        x = np.cos(np.arange(A.rows.start, A.rows.stop) ** 2.0)
        result = parcg.solve(A, A @ x, preconditioner="amg", rtol=1e-10)
        assert A.rows.norm(result.x - x) < 1e-6 * A.rows.norm(x) and result.iterations <= 30
        return result.levels[0].rows / result.levels[1].rows

    assert first_ratio() > 11 and first_ratio(anisotropy=1000) < 8
