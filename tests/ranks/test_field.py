"""Small versions of the problems that people bring, with the default preconditioner where it can choose."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
from helpers import (
    LAST,
    SIZE,
    assert_close,
    distribute,
    even_split,
    iterations_to,
    laplacian,
    mine,
    neumann,
    random_split,
    refused,
    relative_residual,
    solved,
    starting_with,
    whole,
    whole_matrix,
    with_candidate,
    without_candidates,
    without_fixed_costs,
)
from public_matrices import each_file
from scipy.ndimage import gaussian_filter
from skfem.helpers import curl, dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import parcg
from parcg import gallery
from parcg.auto import factorisation
from parcg.auto.situation import Work
from parcg.matrix.facts import facts_of
from parcg.matrix.structure import is_rescaled_diffusion
from parcg.preconditioners import AMG, AMS, IC, direct
from parcg.preconditioners.amg import locality, rotations
from parcg.preconditioners.amg.smoothed_aggregation import SmoothedAggregation


@pytest.fixture
def as_if_large(monkeypatch):
    """Without the fixed costs, for which a small problem gets IC."""
    without_fixed_costs(monkeypatch)


def checked(A, tolerance=1e-5, **keywords):
    """The result for a known solution."""
    exact = np.cos(np.arange(A.shape[0]) ** 2)
    result, x = solved(A, A @ exact, rtol=1e-10, **keywords)
    assert_close(x, exact, tolerance)
    return result


def complexity(result):
    return float(result.hierarchy.split()[-1])


def held(A, fixed):
    free = sp.diags_array(1.0 * ~fixed)
    return sp.csr_array(free @ A @ free + sp.diags_array(1.0 * fixed))


@pytest.mark.parametrize("coefficient", [1e-9, 0.01, 1, 1e9])
def test_the_choice_does_not_depend_on_how_rows_are_scaled(coefficient, as_if_large):
    K, fixed = coefficient * neumann(70, 70), np.arange(4900) < 70
    for A in (held(K, fixed), K + sp.diags_array(1e30 * fixed)):
        assert checked(A).notes[1:] == ("chose amg: the estimated condition number is large",)
    for mass, expected in ((0.03, "ic"), (3, "jacobi")):
        assert checked(held(K + mass * coefficient * sp.eye_array(4900), fixed)).preconditioner == expected


def test_the_choice_for_a_small_problem_and_for_one_with_unknown_modes(monkeypatch):
    assert "chose ic: the problem looks too small" in str(checked(laplacian(20, 20)))
    without_fixed_costs(monkeypatch)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 4900)
    D = distribute(
        sp.diags_array(signs) @ neumann(70, 70) @ sp.diags_array(signs) + 1e-4 * sp.eye_array(4900)
    )
    assert parcg.solve(D, D.diagonal(), maxiter=1, check=False).preconditioner in ("jacobi", "ic")


def test_a_slow_start_moves_on_to_multigrid_and_keeps_its_progress(monkeypatch):
    without_fixed_costs(monkeypatch)
    without_candidates(monkeypatch, "direct")
    starting_with(monkeypatch, "ic")
    D = gallery.diffusion2d(250)
    exact = np.cos(np.arange(D.shape[0]) ** 2) + 10
    b, solver = D @ mine(exact, D.rows), parcg.Solver(D)
    first, with_ic = solver.solve(b), parcg.solve(D, b, preconditioner="ic")
    assert first.preconditioner == "amg" and "moved on to amg: ic would have taken" in first.notes[2]
    assert np.array_equal(first.history[:61], with_ic.history[:61])
    assert first.iterations < with_ic.iterations / 2
    assert_close(whole(first.x), exact, 1e-6)
    assert first.history[-8] < first.history[60] and solver.solve(b).iterations < 20


def test_jacobi_gives_way_where_the_row_sums_have_misled(as_if_large, monkeypatch):
    without_candidates(monkeypatch, "direct")
    result = checked(abs(laplacian(70, 70)))
    assert [note.split(":")[0] for note in result.notes] == ["chose cg", "chose jacobi", "moved on to ic"]


def test_a_plate_moves_on_to_a_direct_solve():
    """Slopes beside deflections, as in Morley's element, leave constants no null vectors."""
    signs = sp.diags_array(np.random.default_rng(0).choice([-1.0, 1.0], 3600))
    result = checked(signs @ laplacian(60, 60) @ laplacian(60, 60) @ signs)
    assert result.preconditioner == "direct" and result.iterations < 100


def test_a_solid_does_not_even_gather_its_matrix(monkeypatch):
    monkeypatch.setattr(factorisation, "planned", None)
    without_candidates(monkeypatch, "amg")
    D = gallery.diffusion3d(40, contrast=1e4)
    assert parcg.solve(D, np.ones(D.rows.count)).iterations > 100


@each_file("spd/*.mtx")
@pytest.mark.slow
def test_every_public_matrix_is_solved_by_default(path):
    A = scipy.io.mmread(path).tocsr()
    result, x = solved(A, b := A @ np.ones(A.shape[0]), check=False)
    # On more ranks, 700 distributed iterations on bcsstk17 cost less than a factorisation on one.
    most = 200 if SIZE == 1 else 800 if path.stem == "bcsstk17" else 400
    assert result.iterations < most and abs(x - 1).max() < 2e-3
    jacobi, _ = solved(A, b, preconditioner="jacobi", maxiter=result.iterations - 1, check=False)
    # Jacobi happens to end in 7 steps on these 14 rows, which IC does not match.
    assert not jacobi.converged or (path.stem == "LFAT5" and result.iterations <= 20)
    assert result.converged and relative_residual(A, x, b) <= (1e-7 if path.stem == "nos7" else 1e-8)


@pytest.mark.parametrize("dtype", [float, complex])
def test_direct_is_exact_and_predicts_its_fill(dtype):
    A = sp.csr_array(
        laplacian(12, 9, 5) + 0.3j * sp.diags_array([1.0, -1], offsets=[1, -1], shape=(540, 540))
    )
    A = A + sp.eye_array(540) if dtype is complex else laplacian(12, 9, 5)
    bounds = random_split(np.random.default_rng(0), 540)
    assert checked(A, 1e-12, preconditioner="direct", bounds=bounds).iterations == 1
    factors = spla.splu(A.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    assert direct.GatheredLU(distribute(A, bounds).operator, 1.0).work[0] == factors.L.nnz


@pytest.mark.parametrize("memory", [10**5, 4 * 10**6])
def test_direct_refuses_what_will_not_fit(memory, monkeypatch):
    monkeypatch.setattr(direct, "memory_limit", lambda: memory)
    with refused('"direct" needs at least [0-9,]+ entries, and rank 0 has room for'):
        parcg.Solver(gallery.poisson3d(14), preconditioner="direct")


@pytest.mark.parametrize("place", [0, 2450, 4900])
def test_one_dense_row_does_not_fill_the_coarse_levels(place):
    leak, order = np.full((4900, 1), -1e-3), np.insert(np.arange(4900), place, 4900)
    A = sp.block_array([[neumann(70, 70) + 1e-3 * sp.eye_array(4900), leak], [leak.T, [[5.9]]]], format="csr")
    result = checked(A[order][:, order], preconditioner="amg")
    assert complexity(result) < 2 and result.iterations <= 25


def test_a_network_with_hubs():
    rng, n = np.random.default_rng(0), 10_000
    popularity = rng.permutation(np.arange(1, n + 1) ** -0.77)
    i = np.r_[np.arange(n), np.arange(n), rng.choice(n, n // 2, p=popularity / popularity.sum())]
    j = np.r_[(np.arange(n) + 1) % n, (np.arange(n) + 7) % n, rng.integers(n, size=n // 2)]
    W = sp.csr_array((10 ** rng.uniform(-3, 3, len(i)) * (i != j), (i, j)), (n, n))
    A = held(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T, np.arange(n) == 0)
    result = checked(A, preconditioner="amg")
    assert complexity(result) < 2.5 and result.iterations <= 50


def finite_volumes(decades, length, n=28):
    """A cube of cells whose permeability is lognormal, and correlated over so many cells."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((n, n, n)), length).ravel()
    k, faces = 10 ** (decades * noise / noise.std()), sp.triu(laplacian(n, n, n), 1).tocoo()
    faces.data = 2 / (1 / k[faces.row] + 1 / k[faces.col])
    W = sp.csr_array(faces + faces.T)
    return sp.csr_array(sp.diags_array(W.sum(axis=1) + k * (np.arange(n**3) < n * n)) - W)


def with_coarsening(**parameters):
    return AMG(coarsening=SmoothedAggregation(**parameters))


def test_rough_permeability_raises_the_threshold_and_mild_permeability_does_not():
    rough, mild, usual = finite_volumes(1, 0.01), finite_volumes(0.3, 1), with_coarsening(uneven_factor=1)
    raised = checked(rough, 1e-3, preconditioner="amg").iterations
    assert raised <= 0.85 * checked(rough, 1e-3, preconditioner=usual).iterations
    assert checked(mild, preconditioner="amg").levels == checked(mild, preconditioner=usual).levels


def test_a_mesh_keeps_its_smoothed_prolongator_where_a_coarse_level_is_the_fuller():
    result = checked(
        finite_volumes(1.5, 1), 1e-3, preconditioner=with_coarsening(threshold=0.3, uneven_factor=1)
    )
    assert result.levels[1].entries > result.levels[0].entries and result.iterations <= 30


FOUND = "the near null vector was found"


def rescaled(K, scale):
    S = sp.diags_array(scale)
    return sp.csr_array((S @ K @ S + (S @ K @ S).T) / 2)


@pytest.mark.parametrize("scaling", ["unit diagonal", "random", "negative"])
def test_multigrid_finds_the_near_null_vector_of_a_rescaled_matrix(scaling):
    K = finite_volumes(1, 1, n=20)
    random = np.exp(np.random.default_rng(0).standard_normal(8000))
    scale = K.diagonal() ** -0.5 if scaling == "unit diagonal" else random
    A = rescaled(-K if scaling == "negative" else K, scale)
    found, plain = (checked(each, 1e-4, preconditioner="amg") for each in (A, K))
    assert FOUND in str(found) and FOUND not in str(plain)
    assert iterations_to(1e-10, found) <= iterations_to(1e-10, plain) + 4
    D = distribute(A)
    constant = AMG([np.ones(D.rows.count)])
    given = parcg.solve(D, D.diagonal(), preconditioner=constant, rtol=1e-10, check=False)
    assert FOUND not in str(given) and given.iterations > 3 * found.iterations


def test_auto_takes_multigrid_for_a_normalised_laplacian_and_follows_a_new_scaling(as_if_large, monkeypatch):
    without_candidates(monkeypatch, "direct")
    with_candidate(monkeypatch, "amg", set_up=Work(0), iteration=Work(1.01), patience=0)
    starting_with(monkeypatch, "ic")
    K = finite_volumes(1, 1, n=20)
    K = K - sp.diags_array(K.sum(axis=1))  # singular
    random = np.exp(np.random.default_rng(0).standard_normal(8000))
    D = distribute(rescaled(K, K.diagonal() ** -0.5))
    solver = parcg.Solver(D, rtol=1e-10)
    for scale, most in ((K.diagonal() ** -0.5, 70), (random * K.diagonal() ** -0.5, 25)):
        D.update(rescaled(K, scale)[D.rows.start : D.rows.stop])
        solver.refresh()
        exact = np.cos(np.arange(8000.0) ** 2)
        result = solver.solve(D @ mine(exact / scale, D.rows))
        assert result.preconditioner == "amg" and FOUND in str(result) and result.iterations <= most
        x = scale * whole(result.x)
        assert_close(x - x.mean(), exact - exact.mean(), 1e-4)


def test_only_a_rescaled_diffusion_matrix_passes_for_one():
    K, wave = laplacian(30, 30), np.cos(np.arange(900.0) ** 2)
    helmholtz = sp.block_diag([K - 0.01 * sp.eye_array(900), sp.eye_array(300)])  # with Dirichlet rows
    others = K + sp.diags_array(1 + wave), helmholtz, rescaled(K @ K, 2 + wave)
    assert is_rescaled_diffusion(distribute(rescaled(K, 2 + wave)).operator)
    assert not any(is_rescaled_diffusion(distribute(sp.csr_array(A)).operator) for A in (K, *others))


def test_a_boundary_layer():
    mesh = skfem.MeshHex.init_tensor(np.arange(13.0), np.arange(13.0), np.cumsum(np.geomspace(1e-3, 1, 25)))
    basis = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3)
    K = skfem.BilinearForm(lambda u, v, _: dot(u.grad, v.grad)).assemble(basis)
    result = checked(held(K, basis.doflocs[0] == 0), preconditioner="amg")
    assert complexity(result) < 2.5 and result.iterations <= 30


def test_regions_that_hang_on_weak_connections():
    """A random walker's probabilities, with edge weights from 1e-10 to 1."""
    n, step = 100, sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(99, 100))
    G = sp.vstack([sp.kron(sp.eye_array(n), step), sp.kron(step, sp.eye_array(n))])
    image = gaussian_filter(np.random.default_rng(1).standard_normal((n, n)), 4).ravel()
    L = sp.csr_array(G.T @ sp.diags_array(np.exp(-1000 * (G @ image / image.std()) ** 2) + 1e-10) @ G)
    A, b = L[n:-n, n:-n], -L[n:-n, :n] @ np.ones(n)
    assert_close(solved(A, b)[1], spla.spsolve(A.tocsc(), b), 1e-3)


def test_coarsening_that_stalls_says_so():
    pairs = sp.kron(sp.eye_array(400), [[1, -0.9], [-0.9, 1]], format="csr")
    D = distribute(pairs)
    modes = mine(np.random.default_rng(0).random((800, 3)), D.rows)  # more than a pair has unknowns
    result = parcg.solve(D, D.diagonal(), preconditioner=AMG(modes, block_size=1))
    assert "coarsening stalled at 800 rows" in str(result)
    assert not parcg.solve(
        distribute(sp.eye_array(800)), np.ones(D.rows.count), method="cg", preconditioner="amg"
    ).notes


def test_the_block_size_is_found_even_where_ranks_split_a_node():
    given = gallery.elasticity3d((5, 5, 14))
    A, given.near_nullspace = whole_matrix(given), None
    expected = parcg.solve(
        given, given @ mine(np.cos(np.arange(1050) ** 2), given.rows), preconditioner="amg", rtol=1e-10
    )
    for bounds in (
        [0, *(1050 * k // SIZE // 3 * 3 + 1 for k in range(1, SIZE)), 1050],
        [0, *range(1, SIZE), 1050],
    ):
        result = checked(A, preconditioner="amg", bounds=bounds)
        assert result.notes == (*expected.notes, "the entries show a block size of 3")
        assert "the rotations were found" in expected.notes[1]
        assert result.iterations < 1.3 * expected.iterations
    assert not checked(laplacian(12, 12, 6), method="cg", preconditioner="amg").notes


@pytest.mark.parametrize("partition", [None, "rcm"])
def test_coordinates_give_the_rigid_body_modes(partition):
    given = gallery.elasticity3d((5, 5, 14))
    A, b = parcg.Matrix.from_local(given.to_local(), 3), given.diagonal()
    nodes = np.arange(A.rows.start // 3, A.rows.stop // 3)
    A.coordinates = np.column_stack([nodes % 5, nodes // 5 % 5, nodes // 25])
    A.update(A.to_local())
    expected, result = (
        parcg.solve(each, b, preconditioner="amg", partition=partition) for each in (given, A)
    )
    assert np.array_equal(result.history, expected.history)
    A.coordinates = A.coordinates[: len(nodes) - LAST]
    with refused("coordinates do not fit"):
        parcg.Solver(A, preconditioner="amg")


@pytest.mark.parametrize("conductivity", [1, 1e-3])
def test_edge_elements(conductivity, monkeypatch):
    counts = []
    for side in (5, 10):
        mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, side)] * 3)
        form = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)) + conductivity * dot(u, v))
        A, edges = form.assemble(skfem.Basis(mesh, skfem.ElementTetN0())), mesh.edges.shape[1]
        ends = np.tile([-1.0, 1.0], edges), np.sort(mesh.edges.T).ravel(), 2 * np.arange(edges + 1)
        G = distribute(sp.csr_array(ends))
        counts.append(checked(A, 1e-3, preconditioner=AMS(G, mine(mesh.p.T, G.columns))).iterations)
    assert counts[1] <= min(70, 1.5 * counts[0])
    D, ams = distribute(A), AMS(G, mine(mesh.p.T, G.columns))
    solver, b = parcg.Solver(D, preconditioner=ams, rtol=1e-10), mine(A @ np.cos(np.arange(edges)), D.rows)
    for scale in (2, 4):  # the second refresh keeps the transfer operators
        D.update(2 * D.to_local())
        with monkeypatch.context() as patch:
            if scale == 4:
                patch.setattr("parcg.preconditioners.amg.ams.prolongator_of", None)
            solver.refresh()
        assert (result := solver.solve(b)).iterations <= counts[1] + 5
        assert_close(scale * whole(result.x), np.cos(np.arange(edges)), 1e-3)
    with refused("coordinates must have"):
        solved(A, np.ones(edges), preconditioner=AMS(G, np.ones((G.columns.count + LAST, 3))))


@pytest.mark.mpi(min_size=2)
def test_a_large_halo_is_pointed_out():
    A, order = laplacian(150 * SIZE, 150), np.random.default_rng(0).permutation(22_500 * SIZE)
    for matrix, count in ((A, 0), (A[order][:, order], 1)):
        result, _ = solved(matrix, np.ones(A.shape[0]), preconditioner="jacobi", maxiter=1, check=False)
        assert str(result).count('try partition="metis"') == count


@pytest.mark.parametrize("unknowns", [1, 3])
def test_a_scattered_numbering_is_mended_within_each_rank(unknowns, monkeypatch):
    precise = rotations.RecoveryParameters(tolerance=0.002, final_defect=0.005)  # or its start would matter
    monkeypatch.setattr(rotations, "RecoveryParameters", lambda: precise)
    parts, small = AMG.parts, locality.LocalityParameters(fewest_rows=100)
    monkeypatch.setattr(AMG, "parts", lambda self: replace(parts(self), locality=small))
    A = whole_matrix(gallery.elasticity3d((5, 5, 48)) if unknowns == 3 else gallery.diffusion2d(60))
    order = (
        unknowns * np.random.default_rng(0).permutation(3600 // unknowns)[:, None] + np.arange(unknowns)
    ).ravel()
    scattered = checked(A[order][:, order], preconditioner="amg")
    assert "renumbered" in str(scattered)
    assert "renumbered" not in str(checked(laplacian(10, 1000), preconditioner="amg"))
    monkeypatch.setattr(AMG, "parts", parts)
    assert scattered.iterations <= 1.15 * checked(A[order][:, order], preconditioner="amg").iterations


def solid(mesh, element):
    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=3 if mesh.t.shape[0] == 8 else 2)
    A = held(linear_elasticity(*lame_parameters(1, 0.3)).assemble(basis), basis.doflocs[0] == 0)
    D = distribute(A, even_split(A.shape[0], 3), block_size=3)
    D.coordinates = mine(basis.doflocs.T, D.rows)[::3]
    exact = np.cos(np.arange(A.shape[0]) ** 2)
    return D, exact


@pytest.mark.slow
def test_auto_takes_a_w_cycle_for_a_thin_body_and_not_for_a_thick_one(as_if_large, monkeypatch):
    mesh = skfem.MeshHex.init_tensor(np.arange(65.0), np.arange(57.0), 0.3 * np.arange(2))
    D, exact = solid(mesh, skfem.ElementHex1())
    without_candidates(monkeypatch, "direct")
    x = mine(exact, D.rows)
    solver = parcg.Solver(D, rtol=1e-12)
    w, v = solver.solve(D @ x), parcg.solve(D, D @ x, preconditioner="amg", rtol=1e-12)
    assert w.preconditioner == "amg" and "W-cycle" in str(w) and "W-cycle" not in str(v)
    assert w.iterations <= 0.6 * v.iterations
    assert_close(whole(w.x), exact, 1e-3)
    for _ in range(3):  # the later refreshes keep the prolongators
        D.update(2 * D.to_local())
        solver.refresh()
    assert abs(solver.solve(D @ x).iterations - w.iterations) <= 2
    cube = gallery.elasticity3d(24)
    result = parcg.solve(cube, cube.diagonal(), preconditioner=AMG(cycle="auto"))
    assert len(result.levels) >= 3 and "W-cycle" not in str(result)


@pytest.mark.parametrize(
    ("mesh", "element", "most"),
    [
        (
            skfem.MeshHex.init_tensor(np.arange(21.0), np.arange(17.0), 0.2 * np.arange(4)),
            skfem.ElementHex1(),
            60,
        ),
        (
            skfem.MeshTet.init_tensor(np.arange(13.0), np.arange(4.0), np.arange(4.0)),
            skfem.ElementTetP2(),
            45,
        ),
    ],
    ids=["thin", "quadratic"],
)
@pytest.mark.parametrize("coarsest", [0, 3000])
def test_solids(mesh, element, most, coarsest):
    D, exact = solid(mesh, element)
    result = parcg.solve(D, D @ mine(exact, D.rows), preconditioner=AMG(coarsest=coarsest), rtol=1e-11)
    assert_close(whole(result.x), exact, 1e-4)
    assert result.iterations <= most and complexity(result) < 1.6
    assert (int(result.hierarchy.splitlines()[-2].split()[1].replace(",", "")) > 300) == bool(coarsest)


def test_rotated_anisotropy():
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 120)] * 2), skfem.ElementQuad1())
    along = np.array([np.cos(0.4), np.sin(0.4)])[:, None, None]
    form = skfem.BilinearForm(
        lambda u, v, _: dot(along, u.grad) * dot(along, v.grad) + 1e-3 * dot(u.grad, v.grad)
    )
    result = checked(held(form.assemble(basis), (basis.doflocs % 1 == 0).any(axis=0)), preconditioner="amg")
    assert complexity(result) < 2.5 and result.iterations <= 60


def beam(n):
    """Hermite elements, on which IC(0) breaks down once the nodes are out of order."""
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4.0]])
    A = sp.lil_array((2 * n + 2,) * 2)
    for k in range(0, 2 * n, 2):
        A[k : k + 4, k : k + 4] += element
    order = np.random.default_rng(0).permutation(2 * n)
    return sp.csr_array(A)[2:, 2:][order][:, order] + 1e-3 * sp.eye_array(2 * n)


@pytest.mark.parametrize("sign", [1, -1, 1j])
def test_ic_by_threshold_needs_no_shift_and_tends_to_cholesky(sign):
    A, bounds = beam(100), [0] + [200] * SIZE
    phases = sp.diags_array(np.exp(1j * np.arange(200)))
    A = phases @ A @ phases.conj() if sign == 1j else sign * A
    plain, rough, fine = (checked(A, preconditioner=IC(threshold=t), bounds=bounds) for t in (0, 1e-2, 1e-12))
    assert plain.shift > 0.02 and rough.shift == fine.shift == 0
    assert fine.iterations <= 4 and rough.iterations < plain.iterations / 2
    checked(A, preconditioner=IC(threshold=1e-2))


def test_a_large_shift_is_not_put_up_with(monkeypatch):
    bounds = [0] + [200] * SIZE
    assert checked(beam(100), bounds=bounds).preconditioner == "direct"
    without_candidates(monkeypatch, "direct")
    assert "moved on to ic(threshold=0.001)" in str(checked(beam(100), bounds=bounds))
    with refused("levels or a threshold"):
        IC(1, 0.1)


def test_a_small_diffusion_stays_distributed_where_a_plate_is_factorised():
    rough = gallery.diffusion3d(16, contrast=1e6)
    result = parcg.solve(rough, np.ones(rough.rows.count), rtol=1e-6)
    assert result.preconditioner in ("ic", "amg") and facts_of(rough.operator).is_like_diffusion
    plate = laplacian(40, 40) @ laplacian(40, 40)
    assert checked(plate).preconditioner == "direct"
    assert not facts_of(distribute(plate).operator).is_like_diffusion
