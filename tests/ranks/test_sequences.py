"""New values, recycling, several right-hand sides, and a tolerance against the first residual."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    LAST,
    as_operator,
    assert_close,
    distribute,
    even_split,
    irregular,
    laplacian,
    mine,
    neumann,
    random_definite,
    random_sparse,
    random_split,
    random_values,
    refused,
    saved,
    tridiagonal,
    whole,
    whole_matrix,
    with_candidate,
    without_candidates,
    without_fixed_costs,
)
from scipy.sparse.linalg import spsolve

import parcg
from parcg import gallery
from parcg.matrix import folding
from parcg.matrix.algebra.galerkin import GalerkinPlan
from parcg.parallel.noise import random_vector
from parcg.preconditioners import AMG, IC, ic


def with_values(pattern, rng, dtype=float):
    """Hermitian and definite, with entries on all of the pattern and its mirror image."""
    upper = sp.csr_array(sp.triu(pattern, 1))
    upper.data = -rng.uniform(0.5, 2, upper.nnz) * (
        np.exp(1j * rng.random(upper.nnz)) if dtype is complex else 1
    )
    edges = upper + upper.conj().T
    return sp.csr_array(edges + sp.diags_array(np.ravel(abs(edges).sum(axis=1)) + 0.01))


def rows_of(A, D):
    return sp.csr_array(A)[D.rows.start : D.rows.stop]


PATTERNS = {
    "diagonals": lambda: laplacian(24, 20),
    "blocks": lambda: sp.kron(laplacian(12, 12), np.ones((3, 3))),
    "irregular": lambda: irregular(3000),
    "rows": lambda: random_definite(np.random.default_rng(0), 90),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_updates_give_the_matrix_exactly_and_fold_only_once(name, monkeypatch):
    rng, pattern = np.random.default_rng(0), PATTERNS[name]()
    D = distribute(with_values(pattern, rng), even_split(pattern.shape[0], 3))
    x = rng.standard_normal(pattern.shape[0])
    for step, kind in enumerate(["plain", "rounded", "unsymmetric", "zeros", "fewer", "plain", "complex"]):
        A = with_values(pattern, rng, complex if kind == "complex" else float)
        A.data *= 1 + {"rounded": 1e-15, "unsymmetric": 0.1}.get(kind, 0) * rng.standard_normal(A.nnz)
        A.data[(abs(A.data) < 1) & (kind in ("zeros", "fewer"))] = 0.0
        if kind == "fewer":
            A.eliminate_zeros()
        with monkeypatch.context() as patch:
            if step and kind != "complex":
                patch.setattr(folding.intake, "fold", None)
            D.update(rows_of(A, D))
        assert (whole_matrix(D) != A).nnz == 0 and D.nnz == whole_matrix(D).nnz
        assert_close(whole(D @ mine(x, D.columns)), A @ x)
        assert (D.operator.asymmetry is not None) == (kind == "unsymmetric")


def test_an_update_of_an_unsymmetric_pattern_and_its_refusals():
    rng = np.random.default_rng(1)
    A = sp.csr_array(random_sparse(rng, 30, 30) + sp.eye_array(30))
    D = distribute(A, random_split(rng, 30))
    for factor in (2, 3):
        D.update(rows_of(factor * A, D))
        assert (whole_matrix(D) != factor * A).nnz == 0
    with refused("not in the matrix's pattern"):
        D.update(rows_of(A[:, ::-1], D))
    with refused("must be finite"):
        D.update(rows_of(np.inf * A, D))
    assert (whole_matrix(D) != 3 * A).nnz == 0


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_refreshed_ic_is_the_new_one(name, levels, monkeypatch):
    rng, pattern = np.random.default_rng(0), PATTERNS[name]()
    D = distribute(with_values(pattern, rng), even_split(pattern.shape[0], 3))
    solver, b = parcg.Solver(D, preconditioner=IC(levels), maxiter=3, check=False), random_vector(D.rows)
    for step in range(4):
        A = with_values(pattern, rng)
        A.data[(abs(A.data) < 0.6) & (step == 2)] = 0.0  # the factor's pattern then changes
        D.update(rows_of(A, D))
        with monkeypatch.context() as patch:
            if step == 1:
                patch.setattr(ic, "_working", None)
            solver.refresh()
        fresh = parcg.solve(D, b, preconditioner=IC(levels), maxiter=3, check=False)
        assert np.array_equal(solver.solve(b).x, fresh.x)


def drifting(kind):
    """Two matrices of one pattern."""
    if kind == "elasticity":
        return [gallery.elasticity3d((14, 5, 5), contrast=2, seed=seed) for seed in (0, 1)]
    if kind == "convection":
        return [gallery.convection2d(40, peclet=peclet) for peclet in (10, 14)]
    grid = laplacian(44, 44)
    if kind == "singular":
        return [distribute(neumann(44, 44, rng=np.random.default_rng(seed))) for seed in (0, 1)]
    phases = sp.diags_array(np.exp(1j * np.linspace(0, 1, 44**2)) if kind == "complex" else np.ones(44**2))
    return [distribute(-phases @ with_values(grid, np.random.default_rng(k)) @ phases.conj()) for k in (0, 1)]


@pytest.mark.parametrize("kind", ["negative", "elasticity", "convection", "singular", "complex"])
def test_multigrid_keeps_its_prolongators_while_the_values_drift(kind, monkeypatch):
    A, other = drifting(kind)
    first, last, b = A.to_local(), other.to_local(), random_vector(A.rows)
    keywords = {
        "method": "auto",
        "preconditioner": "amg",
        "nullspace": "constant" if kind == "singular" else None,
    }
    solver = parcg.Solver(A, rtol=1e-10, **keywords)
    for step in range(1, 4):
        A.update(1e4**step * (first + 0.15 * step * (last - first)))
        with monkeypatch.context() as patch:
            if step > 1:
                patch.setattr(GalerkinPlan, "product", None)
            solver.refresh()
        result, fresh = solver.solve(b), parcg.solve(A, b, rtol=1e-10, **keywords)
        assert result.iterations <= fresh.iterations + 2
        assert_close(whole(result.x), whole(fresh.x), 1e-7)


def test_a_kept_prolongator_gives_the_galerkin_product():
    """The product by halves, with its mirror images, against the whole one of the first refresh."""
    A = gallery.diffusion2d(40)
    solver, b = parcg.Solver(A, preconditioner="amg", maxiter=2, check=False), random_vector(A.rows)
    solver.refresh()
    before = solver.solve(b).x
    A.update(3 * A.to_local())
    solver.refresh()
    assert_close(whole(3 * solver.solve(b).x), whole(before), 1e-5)


@pytest.mark.parametrize("change", ["time step", "anisotropy", "inclusions", "modes"])
def test_kept_prolongators_are_given_up_when_they_no_longer_serve(change):
    grid = gallery.poisson2d(48).to_local()
    identity = sp.eye_array(*grid.shape, k=parcg.Layout.even(48**2).start)
    before, after = {
        "time step": (identity + 0.3 * grid, identity + 1e4 * grid),
        "anisotropy": (grid, gallery.diffusion2d(48, anisotropy=1e3).to_local()),
        "inclusions": (grid, gallery.diffusion2d(48, contrast=1e6).to_local()),
        "modes": (grid, grid),
    }[change]
    A = parcg.Matrix.from_local(before)
    solver, b = parcg.Solver(A, preconditioner=AMG()), random_vector(A.rows)
    solver.refresh()
    solver.refresh()
    A.update(after)
    if change == "modes":
        A.near_nullspace = np.arange(A.rows.start, A.rows.stop)[:, None] ** np.arange(2)
    solver.refresh()
    fresh = parcg.solve(A, b, preconditioner="amg")
    assert solver.solve(b).iterations <= fresh.iterations + 1
    assert len(solver.hierarchy) == len(fresh.hierarchy) and (
        change != "modes" or solver.hierarchy == fresh.hierarchy
    )


def moving_source(n, step):
    return np.exp(-(((np.arange(n) / n - 0.5 - 0.3 * np.sin(step / 15)) / 0.2) ** 2))


@pytest.mark.parametrize("kind", ["definite", "negative", "complex", "indefinite", "unsymmetric", "operator"])
def test_recycling_saves_iterations_and_follows_updates(kind):
    n, rng = 120, np.random.default_rng(0)
    A = with_values(tridiagonal(n), rng, complex if kind == "complex" else float) + 0.5 * sp.eye_array(n)
    signs = sp.diags_array(np.where(np.arange(n) < 60, -14.0, 0.0))
    A = {"negative": -A, "indefinite": A + signs, "unsymmetric": A + 0.3 * sp.eye_array(n, k=1)}.get(kind, A)
    totals = []
    for recycle in (0, 12):
        D = distribute(A, random_split(np.random.default_rng(1), n))
        given = as_operator(D) if kind == "operator" else D
        solver, total = parcg.Solver(given, method="auto", preconditioner=None, recycle=recycle), 0
        for step in range(24):
            if step == 16:
                D.update(rows_of(1.5 * A, D))
                solver.refresh()
            result = solver.solve(mine(b := moving_source(n, step), D.rows))
            assert_close(whole(result.x), spsolve(sp.csc_array(A), b) / (1.5 if step >= 16 else 1), 1e-6)
            total += result.iterations * (step >= 12)
        totals.append(total)
    assert totals[1] < totals[0] / 2.5


@pytest.mark.parametrize("recycle", [1, 2, 5])
def test_the_guess_is_the_best_combination(recycle):
    rng = np.random.default_rng(0)
    A, loads = random_definite(rng, 40), rng.standard_normal((40, recycle))
    D, x0 = distribute(A), rng.standard_normal(40)
    solver = parcg.Solver(D, recycle=recycle, rtol=1e-12, check=False)
    X = whole(solver.solve(mine(loads, D.rows)).x).reshape(40, recycle)
    A = A + sp.diags_array(rng.random(40))
    D.update(rows_of(A, D))
    b = rng.standard_normal(40)
    guess = solver.solve(mine(b, D.rows), mine(x0, D.rows), maxiter=0).x
    assert_close(whole(guess), x0 + X @ np.linalg.solve(X.T @ A @ X, X.T @ (b - A @ x0)), 1e-9)


@pytest.mark.slow
def test_recycling_is_stable_and_memory_flat_over_many_steps():
    A = gallery.diffusion2d(20)
    rows, other = A.to_local(), gallery.diffusion2d(20, seed=1).to_local()
    solver, u, counts, used = parcg.Solver(A, preconditioner="amg", recycle=8), np.zeros(A.rows.count), [], []
    steps = 2000 if A.rows.comm.size == 1 else 100
    for step in range(1, steps + 1):
        if step % 4 == 0:
            A.update(rows + (1 + np.sin(step / 200)) * other)
            solver.refresh()
        b = mine(moving_source(400, step / 4), A.rows)
        counts.append((result := solver.solve(b, u)).iterations)
        u = result.x
        if step == steps - 80:
            tracemalloc.start()
        if step in (steps - 40, steps):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert_close(whole(u), spsolve(sp.csc_array(whole_matrix(A)), whole(b)), 1e-6)
    assert np.mean(counts[-steps // 4 :]) < 0.7 * counts[0] and used[1] < used[0] + 20_000


@pytest.mark.parametrize("recycle", [0, 4])
def test_each_column_meets_the_tolerance_by_itself(recycle):
    rng, A = np.random.default_rng(0), laplacian(9, 8)
    v, w = rng.standard_normal((2, 72))
    B, D = np.column_stack([v, 0 * v, 1e-200 * w, v, 1e150 * v]), distribute(A, random_split(rng, 72))
    result = parcg.solve(D, mine(B, D.rows), rtol=1e-10, recycle=recycle)
    assert result.converged and result.x.shape == (D.rows.count, 5) and "5 of 5 columns" in str(result)
    for k, column in enumerate(result.columns):
        assert_close(whole(result.x)[:, k], spsolve(sp.csc_array(A), B[:, k]), 1e-8)
        assert np.array_equal(column.x, result.x[:, k]) and column.relative_residual <= 1e-10
    counts = [column.iterations for column in result.columns]
    assert counts[1] == 0 and result.iterations == sum(counts)
    assert max(counts[3:]) <= 2 if recycle else counts[3] == counts[0]
    assert_close(whole(D @ result.x)[:, 0], v, 1e-8)
    assert np.array_equal(D.rows.scatter(D.rows.gather(result.x)), result.x)
    assert parcg.solve(D, D @ result.x, result.x).iterations == 0


def test_one_column_that_fails_and_shapes_that_do_not_fit(mpi_tmp_path):
    D = distribute(laplacian(9, 8))
    B = mine(np.column_stack([np.zeros(72), np.arange(72.0), np.zeros(72)]), D.rows)
    keywords = {"preconditioner": None, "checkpoint": mpi_tmp_path / "saved"}
    with refused("2 of 3 columns", parcg.NotConverged) as caught:
        parcg.solve(D, B, maxiter=9, **keywords)
    reasons = [column.reason.value for column in caught.value.result.columns]
    assert reasons == ["converged", "max-iterations", "converged"]
    resumed = parcg.solve(D, B, **keywords).columns[1]
    assert (
        np.array_equal(resumed.history[:10], caught.value.result.history)
        and (mpi_tmp_path / "saved.1").exists()
    )
    assert parcg.solve(D, B[:, 1:2]).x.ndim == 1
    with refused("x0 has 2 columns, and b has 3"):
        parcg.solve(D, B, B[:, :2])
    with refused(r"b\[71, 1\] is nan"):
        parcg.solve(D, np.where(B == 71, np.nan, B))
    if D.rows.comm.size > 1:
        with refused("3 columns on another rank"):
            parcg.solve(D, B[:, : 3 - LAST])


@pytest.mark.parametrize("dtype", [float, complex])
def test_columns_in_files(dtype, mpi_tmp_path):
    B, layout = random_values(np.random.default_rng(0), (7, 3), dtype), parcg.Layout.even(7)
    for name, load in (("B.npy", np.load), ("B.mtx", scipy.io.mmread), ("B.petsc", None)):
        parcg.write_vector(path := mpi_tmp_path / name, mine(B, layout), layout)
        assert load is None or np.array_equal(load(path), B)
        assert np.array_equal(parcg.read_vector(path, layout), mine(B, layout))
        assert np.array_equal(parcg.read_vector(path, layout, column=2), mine(B[:, 2], layout))
    for name, save, column in (
        ("F.npy", lambda path: np.save(path, np.asfortranarray(B)), None),
        ("S.mtx", lambda path: scipy.io.mmwrite(path, sp.coo_array(B), precision=17), None),
        ("B.mat", lambda path: scipy.io.savemat(path, {"B": B}), None),
        ("B.csv", lambda path: np.savetxt(path, B, delimiter=",", header="x,y,z"), "all"),
    ):
        path = saved(mpi_tmp_path / name, save)
        assert np.array_equal(parcg.read_vector(path, layout, column=column), mine(B, layout))
    with refused("line 2: 'n/a' is not"):
        parcg.read_vector(saved(mpi_tmp_path / "spoilt.csv", "x,y\nn/a,2\n3,4\n5,6\n"), column="all")


@pytest.mark.parametrize("penalty", [1.0, 1e20])
def test_a_slow_change_is_followed_against_the_first_residual(penalty):
    A = sp.lil_array(sp.eye_array(100) + 0.1 * neumann(100))
    A[0, 0] *= penalty
    D, rise = distribute(A), np.linspace(1, 2, 100) * 1e-6
    start = mine(np.full(100, 300.0), D.rows)
    b = mine(sp.csr_array(A) @ (300 + rise), D.rows)
    assert_close(whole(parcg.solve(D, b, start).x) - 300, rise, 1e-3)
    result = parcg.solve(D, b, start, relative_to="start", preconditioner="jacobi")
    assert_close(whole(result.x) - 300, rise, 1e-4)
    assert result.relative_residual == result.residual_norm / D.rows.norm(b)
    assert parcg.solve(D, b, result.x, relative_to="start").converged  # at rest, with only rounding left


def test_the_tolerance_is_against_x0_and_not_the_recycled_guess():
    D = distribute(laplacian(12, 12))
    b, x0 = random_vector(D.rows), random_vector(D.rows, 1)
    solver = parcg.Solver(D, relative_to="start", recycle=2, rtol=1e-4, preconditioner=None)
    first, again = solver.solve(b, 1e3 * x0), solver.solve(b, 1e3 * x0)
    assert 1e-5 < first.residual_norm / first.history[0] <= 1e-4 and again.iterations == 0


def test_keywords_that_do_not_go_together():
    D = distribute(laplacian(4, 4))
    for match, keywords in (
        ("relative_to must be", {"relative_to": "x0"}),
        ("error_rtol stands", {"relative_to": "start", "error_rtol": 1e-3}),
        ("correction to x0", {"relative_to": "start", "method": "cgls"}),
        ("recycle cannot be reproducible", {"recycle": 2, "reproducible": True}),
        ("recycle", {"recycle": -1}),
    ):
        with refused(match):
            parcg.Solver(D, **keywords)


def test_auto_takes_up_multigrid_over_many_solves_and_keeps_it_at_a_refresh(monkeypatch):
    without_fixed_costs(monkeypatch)
    A = distribute(sp.csr_array(laplacian(50, 50) + 0.02 * sp.eye_array(2500)))
    with_candidate(monkeypatch, "amg", iterations=lambda _: 8)
    without_candidates(monkeypatch, "direct")
    solver, x = parcg.Solver(A), random_vector(A.rows)
    unforeseen = [solver.solve(A @ x).preconditioner for _ in range(30)]
    assert unforeseen[::29] == ["ic", "amg"]
    columns = parcg.solve(A, np.column_stack([A @ x] * 80)).columns  # in blocks, each costs less
    assert [each.preconditioner for each in columns].index("amg") == 1 < unforeseen.index("amg")
    recycling, loads = parcg.Solver(A, recycle=4), (random_vector(A.rows, seed) for seed in range(30))
    assert [recycling.solve(A @ each).preconditioner for each in loads].index("amg") < unforeseen.index("amg")
    A.update(2 * A.to_local())
    solver.refresh()
    assert (result := solver.solve(A @ x)).preconditioner == "amg" and A.rows.norm(result.x - x) < 1e-4


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_recycled_vectors_stay_out_of_rows_that_an_update_has_emptied(method):
    full, is_used = sp.csr_array(laplacian(9, 9)), np.arange(81) % 7 > 0
    A, keep = distribute(full), sp.diags_array(1.0 * is_used)
    solver = parcg.Solver(A, method=method, recycle=4, rtol=1e-10)
    solver.solve(np.ones(A.rows.count))
    A.update(sp.csr_array(keep @ full @ keep)[A.rows.start : A.rows.stop])
    solver.refresh()
    x = whole(solver.solve(mine(1.0 * is_used, A.rows)).x)
    assert not x[~is_used].any()
    assert_close(x[is_used], spsolve(full[is_used][:, is_used], np.ones(is_used.sum())), 1e-8)


def test_auto_keeps_what_it_has_recycled_for_an_indefinite_matrix_at_a_refresh():
    given = sp.csr_array(laplacian(9, 9) - 0.7 * sp.eye_array(81))
    A, B = distribute(given), np.random.default_rng(0).standard_normal((81, 2))
    solver = parcg.Solver(A, method="auto", preconditioner="jacobi", recycle=4, rtol=1e-11)
    assert solver.solve(mine(B, A.rows)).method == "minres"
    A.update(2 * A.to_local())
    solver.refresh()
    result = solver.solve(mine(B, A.rows), rtol=1e-9)
    assert result.iterations == 0
    assert_close(whole(result.x[:, 1]), spsolve(2 * given, B[:, 1]), 1e-7)


def test_a_failure_with_an_old_preconditioner_points_to_refresh():
    A = distribute(laplacian(9, 9))
    solver, b = parcg.Solver(A, preconditioner="jacobi", check=False), np.ones(A.rows.count)
    assert "refresh" not in str(solver.solve(b, maxiter=1))
    A.update(2 * A.to_local())
    assert "try refresh()" in str(solver.solve(b, maxiter=1)) and "refresh" not in str(solver.solve(b))


def test_columns_resume_although_an_earlier_solve_has_left_its_checkpoints(mpi_tmp_path):
    A, keywords = (
        distribute(laplacian(9, 9)),
        {"checkpoint": mpi_tmp_path / "run", "preconditioner": "jacobi"},
    )
    first, second = np.random.default_rng(0).standard_normal((2, 81, 3))
    is_armed = []

    def crash(state):
        if is_armed and state.iteration == 3:
            raise TimeoutError

    solver = parcg.Solver(A, callback=crash, checkpoint_interval=0, **keywords)
    solver.solve(mine(first, A.rows))
    is_armed.append(True)
    with pytest.raises(TimeoutError):
        solver.solve(mine(second, A.rows))
    x = parcg.solve(A, mine(second, A.rows), **keywords).x
    assert_close(whole(x[:, 2]), spsolve(sp.csr_array(laplacian(9, 9)), second[:, 2]), 1e-6)
