"""Whether the reason is true: of regular and singular matrices, of rounding, and of fields in any units."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    LAST,
    SIZE,
    as_operator,
    assert_close,
    distribute,
    even_split,
    laplacian,
    mine,
    neumann,
    refused,
    relative_residual,
    solved,
    whole,
)
from systems import (
    cantilever,
    cases,
    drifting_electrons,
    enclosed_flow,
    exact,
    noise,
    rock_with_a_well,
    rows_of,
    stretched_bar,
    with_phases,
)

import parcg
from parcg import Reason

L = laplacian(10, 10)


def assert_each_field(x, right, fields, tolerance=1e-5):
    for field in np.unique(fields):
        assert_close(x[fields == field], right[fields == field], tolerance)


def backward_error(A, x, b):
    """Oettli and Prager's, from a residual in extended precision."""
    wide = np.result_type(x, np.longdouble)
    return float((abs(b - A.astype(wide) @ x.astype(wide)) / (abs(A) @ abs(x) + abs(b))).max())


# Regular matrices are not called singular.


@pytest.mark.parametrize("penalty", [1e25, 1e40])
@cases(
    {"method": "auto"},
    {"method": "auto", "partition": "rcm"},
    {"method": "cg", "preconditioner": "jacobi"},
    {"method": "cg", "preconditioner": "amg"},
    {"method": "pipelined-cg", "preconditioner": "ic"},
    {"method": "minres", "preconditioner": "ic"},
    {"method": "gmres", "preconditioner": "ilu"},
)
def test_an_old_preconditioner_does_not_make_a_matrix_singular(penalty, keywords):
    D, b = distribute(L), np.ones(100)
    solver = parcg.Solver(D, check=False, **keywords)
    penalised = sp.csr_array(L + sp.diags_array(penalty * (np.arange(100) < 10)))
    D.update(rows_of(penalised, D))
    result = solver.solve(mine(b, D.rows), maxiter=150)
    assert result.reason is not Reason.INCONSISTENT and "matrix is singular" not in str(result)
    if result.converged:
        assert_close(whole(result.x), exact(penalised, b), 1e-5)
    solver.refresh()
    result = solver.solve(mine(b, D.rows))
    assert result.converged
    assert_close(whole(result.x), exact(penalised, b), 1e-5)


@pytest.mark.parametrize("weight", [1e-25, 1e25])
@pytest.mark.parametrize("method", ["cg", "flexible-cg", "minres", "gmres"])
def test_a_poor_preconditioner_does_not_make_a_matrix_singular(method, weight):
    D, b = distribute(L), noise(100)
    weights = mine(np.where(np.arange(100) < 10, weight, 1.0), D.rows)
    result = parcg.solve(
        D, mine(b, D.rows), method=method, preconditioner=lambda r: weights * r, maxiter=150, check=False
    )
    assert result.reason is not Reason.INCONSISTENT
    if result.converged:
        assert_close(whole(result.x), exact(L, b), 1e-5)


@pytest.mark.parametrize("method", ["auto", "minres", "gmres"])
@pytest.mark.parametrize("stiffness", [1e-9, 2e5, 2e11, 2e17])
def test_a_bar_with_multipliers_is_solved_in_any_units(stiffness, method):
    A, b, fields = stretched_bar(8, stiffness)
    result, x = solved(A, b, method=method, check=False)
    assert result.reason in (Reason.CONVERGED, Reason.BACKWARD_ERROR)
    assert_close(x[fields == 0], np.repeat(np.linspace(0, 1e-3, 8), 8), 1e-6)
    assert result.reason is Reason.BACKWARD_ERROR or relative_residual(A, x, b) <= 1e-8


# Rounding keeps the residual of these above rtol·‖b‖, even for the exact x.

ROUNDED = {
    "steel": lambda: stretched_bar(8, near=3e-4),
    "steel held at zero": lambda: stretched_bar(8),
    "rock": lambda: rock_with_a_well(6),
}
FOR_SADDLE_POINTS = cases(
    {"method": "auto"},
    {"method": "auto", "partition": "rcm"},
    {"method": "minres"},
    {"method": "gmres"},
    {"method": "gmres", "preconditioner": "direct"},
)


@FOR_SADDLE_POINTS
@pytest.mark.parametrize("name", ROUNDED)
def test_under_the_strict_test_an_exact_x_has_stagnated_and_the_message_names_the_way_out(name, keywords):
    A, b, fields = ROUNDED[name]()
    right = exact(A, b)
    assert relative_residual(A, right, b) > 1e-8
    with refused("backward_rtol", parcg.NotConverged) as caught:
        solved(A, b, backward_rtol=0, **keywords)
    result = caught.value.result
    assert result.reason is Reason.STAGNATED and "matrix is singular" not in str(caught.value)
    assert_each_field(whole(result.x), right, fields, 1e-9)


@FOR_SADDLE_POINTS
@pytest.mark.parametrize("name", ROUNDED)
@pytest.mark.parametrize("backward_rtol", [None, 1e-12])
def test_the_backward_error_accepts_it(backward_rtol, name, keywords):
    A, b, fields = ROUNDED[name]()
    result, x = solved(A, b, backward_rtol=backward_rtol, **keywords)
    assert result.reason is Reason.BACKWARD_ERROR and result.converged and result.backward_error <= 1e-12
    assert result.relative_residual > 1e-8
    assert_each_field(x, exact(A, b), fields, 1e-8)
    if name != "steel held at zero":  # the row u = 0 has a backward error of 1 for any u but zero
        assert backward_error(A, x, b) <= 1.01e-12


def test_backward_rtol_with_complex_columns_and_a_solver():
    A, b, fields = stretched_bar(8, near=3e-4)
    A, phases = with_phases(A)
    B = np.column_stack([phases * b, 0 * b, 1e-20j * phases * b])
    D = distribute(A)
    result = parcg.Solver(D, method="auto", backward_rtol=1e-12).solve(mine(B, D.rows))
    reasons = [column.reason for column in result.columns]
    assert result.converged and reasons == [Reason.BACKWARD_ERROR, Reason.CONVERGED, Reason.BACKWARD_ERROR]
    for k in (0, 2):
        assert_each_field(whole(result.x)[:, k], exact(A, B[:, k]), fields, 1e-8)


@cases({"method": "cg"}, {"method": "pipelined-cg"}, {"method": "bicg"}, {"reproducible": True})
def test_backward_rtol_ends_a_definite_solve_whose_rtol_is_out_of_reach(keywords):
    b = noise(100)
    result, x = solved(L, b, rtol=1e-18, backward_rtol=1e-11, **keywords)
    assert result.reason is Reason.BACKWARD_ERROR and backward_error(L, x, b) <= 1.01e-11


def test_backward_rtol_only_adds_a_way_to_converge():
    b = noise(100)
    plain, _ = solved(L, b)
    result, _ = solved(L, b, backward_rtol=1e-15)
    assert result.reason is Reason.CONVERGED and result.iterations == plain.iterations
    assert solved(L, b, rtol=1e-18, backward_rtol=1e-20, check=False)[0].reason is Reason.STAGNATED
    assert solved(L, b, maxiter=2, backward_rtol=1e-10, check=False)[0].reason is Reason.MAX_ITERATIONS


def test_backward_rtol_is_refused_where_it_makes_no_sense():
    for value in (-1e-12, np.nan, "tight"):
        with refused("backward_rtol"):
            solved(L, noise(100), backward_rtol=value)
    D = distribute(L)
    with refused("backward_rtol"):  # an Operator has no entries to measure the error against
        parcg.solve(as_operator(D), np.ones(D.rows.count), backward_rtol=1e-12)


# Inconsistent systems are still called so.


@pytest.mark.parametrize("unit", [1e-12, 1e12 + 0j], ids=["tiny", "huge and complex"])
@cases(
    {"method": "auto"},
    {"method": "auto", "partition": "rcm"},
    {"method": "auto", "recycle": 4},
    {"method": "single-reduction-cg"},
    {"method": "minres"},
    {"method": "gmres"},
)
def test_a_net_source_in_an_insulated_body_is_inconsistent(unit, keywords):
    A, b = unit * neumann(7, 6), noise(42) + 0.5
    if np.iscomplexobj(A):
        A, phases = with_phases(A)
        b = phases * b
    result, x = solved(A, b, check=False, **keywords)
    assert result.reason is Reason.INCONSISTENT
    assert relative_residual(A, x, b) <= 1 + 1e-12


def test_backward_rtol_does_not_accept_an_x_that_has_run_off_along_a_null_vector():
    result, _ = solved(neumann(7, 6), noise(42) + 0.5, backward_rtol=1e-12, check=False)
    assert result.reason is Reason.INCONSISTENT


@pytest.mark.parametrize("method", ["auto", "minres"])
def test_a_net_inflow_into_a_closed_box_is_inconsistent(method):
    A = enclosed_flow(5)
    result, _ = solved(A, noise(A.shape[0]) + (A.diagonal() == 0), method=method, check=False)
    assert result.reason is Reason.INCONSISTENT


@pytest.mark.parametrize("stiffness", [1.0, 2e11])
def test_two_constraints_that_contradict_each_other_are_inconsistent(stiffness):
    A, b, _ = stretched_bar(6, stiffness)
    again = A[[-1]]
    A = sp.block_array([[A, again.T], [again, None]])
    result, _ = solved(A, np.r_[b, 2 * b[-1]], method="auto", check=False)
    assert result.reason is Reason.INCONSISTENT


@pytest.mark.parametrize("refresh", [False, True])
def test_the_verdict_follows_the_values_and_each_column(refresh):
    singular, b = neumann(7, 6), noise(42) + 0.5
    regular = singular + sp.eye_array(42)
    D = distribute(regular)
    solver, B = parcg.Solver(D, method="auto", check=False), np.column_stack([b, b - b.mean()])
    for A, first in ((singular, Reason.INCONSISTENT), (regular, Reason.CONVERGED)):
        D.update(rows_of(A, D))
        if refresh:
            solver.refresh()
        result = solver.solve(mine(B, D.rows))
        assert [column.reason for column in result.columns] == [first, Reason.CONVERGED]
        assert relative_residual(A, whole(result.x)[:, 1], B[:, 1]) <= 1e-8


# Each field is solved.


def arranged(A, b, fields, how):
    """The Matrix, and A, b and the fields in its order. `how` gives the order, and what parcg is told."""
    order = np.arange(len(b))
    if "interleaved" in how:
        order = order.reshape(2, -1).T.ravel()
    if "shuffled" in how:
        order = np.random.default_rng(0).permutation(order)
    A, b, fields = sp.csr_array(A)[order][:, order], b[order], fields[order]
    block_size = 2 if "block size" in how else 1
    D = distribute(A, even_split(len(b), block_size), block_size=block_size)
    if "fields" in how:
        D.fields = mine(fields, D.rows)
    return D, A, b, fields


TOLD = ["stacked, fields", "shuffled, fields", "interleaved, block size"]
UNTOLD = ["stacked", "interleaved"]


def assert_solves_each_field(system, how, **keywords):
    D, A, b, fields = arranged(*system, how)
    result = parcg.solve(D, mine(b, D.rows), **keywords)
    assert_each_field(whole(result.x), exact(A, b), fields)
    assert relative_residual(A, whole(result.x), b) <= 1e-8


@pytest.mark.parametrize("how", TOLD + UNTOLD)
@cases(
    {"method": "auto"},
    {"method": "auto", "partition": "rcm"},
    {"method": "gmres", "preconditioner": "ilu"},
    {"method": "bicg"},
)
def test_a_density_does_not_hide_its_potential(how, keywords):
    assert_solves_each_field(drifting_electrons(14), how, **keywords)


@pytest.mark.parametrize("how", ["stacked, fields", "interleaved, block size"])
@pytest.mark.parametrize("density", [1e-12, 1e9, 1e24])
def test_the_unit_of_the_density_does_not_matter(density, how):
    assert_solves_each_field(drifting_electrons(14, density), how, method="auto")


@pytest.mark.parametrize("how", ["stacked", "stacked, fields", "interleaved, block size"])
def test_a_field_that_only_the_other_drives(how):
    assert_solves_each_field(drifting_electrons(14, volts=0.0), how, method="auto")


@pytest.mark.parametrize("how", ["stacked", "stacked, fields", "interleaved, block size"])
def test_complex_fields(how):
    A, b, fields = drifting_electrons(14)
    A, phases = with_phases(A)
    assert_solves_each_field((A, phases * b, fields), how, method="auto")


def pressure_and_temperature(ratio):
    """Definite. The first field is `ratio` times the second, and far quicker to converge."""
    K, eye = laplacian(14, 14), sp.eye_array(196)
    A = sp.block_array([[4 * eye + 0.01 * K, 0.1 / ratio * eye], [0.1 / ratio * eye, K]])
    return A, np.r_[ratio * (2 + np.cos(np.arange(196))), 1 + noise(196)], np.repeat([0, 1], 196)


@pytest.mark.parametrize("how", ["stacked, fields", "interleaved, block size"])
@cases(
    {"preconditioner": "auto"},
    {"preconditioner": "amg"},
    {"preconditioner": None},
    {"reproducible": True},
    {"relative_to": "start"},
    {"method": "pipelined-cg"},
    {"method": "flexible-cg", "preconditioner": "chebyshev"},
    {"method": "minres", "preconditioner": "jacobi"},
)
def test_each_field_of_a_definite_system(how, keywords):
    assert_solves_each_field(pressure_and_temperature(1e9), how, **keywords)


@pytest.mark.parametrize("how", ["stacked", "stacked, fields"])
def test_fields_of_a_definite_system_that_differ_by_more_than_the_precision(how):
    assert_solves_each_field(pressure_and_temperature(1e18), how)


def test_three_fields_with_any_numbers_and_ranks_without_rows():
    A = sp.block_diag([sp.eye_array(7), sp.eye_array(100) + 0.1 * L, L])
    fields = np.repeat([40, 0, 7], [7, 100, 100])
    b = np.repeat([1e12, 1e6, 1.0], [7, 100, 100]) * noise(207)
    D = distribute(A, [0] * SIZE + [207])
    D.fields = mine(fields, D.rows)
    assert np.array_equal(whole(D.fields), fields)
    assert_each_field(whole(parcg.solve(D, mine(b, D.rows)).x), exact(A, b), fields)


@pytest.mark.parametrize("how", ["stacked", "stacked, fields", "interleaved, block size"])
def test_a_start_that_has_only_the_large_field_is_not_accepted(how):
    D, A, b, fields = arranged(*drifting_electrons(14), how)
    right = exact(A, b)
    solver = parcg.Solver(D, method="gmres", preconditioner="ilu", check=False)
    b, x0 = mine(b, D.rows), mine(right * (fields == 0), D.rows)
    for maxiter in (0, 2):
        assert solver.solve(b, x0, maxiter=maxiter).reason is Reason.MAX_ITERATIONS
    assert_each_field(whole(solver.solve(b, x0).x), right, fields)
    assert solver.solve(b, mine(right, D.rows)).iterations == 0


@cases({}, {"recycle": 4}, {"partition": "rcm"})
def test_fields_hold_for_each_column_and_after_an_update(keywords):
    D, A, b, fields = arranged(*pressure_and_temperature(1e9), "shuffled, fields")
    solver = parcg.Solver(D, **keywords)
    # The first two differ only in the small field, and in the third the fields change places.
    B = np.column_stack([b, np.where(fields, -b, b), np.where(fields, b, 1e-18 * b)])
    for step in range(3):
        X = whole(solver.solve(mine(B, D.rows)).x)
        for k in range(3):
            assert_each_field(X[:, k], exact(A, B[:, k]), fields)
        A = A + sp.diags_array(0.1 * fields)
        D.update(rows_of(A, D))
        if step:
            solver.refresh()


def test_a_checkpoint_resumes_the_test_of_the_fields(mpi_tmp_path):
    D, A, b, fields = arranged(*pressure_and_temperature(1e9), "interleaved, block size")
    keywords = {"preconditioner": "jacobi", "checkpoint": mpi_tmp_path / "run"}
    for maxiter in (3, 12):  # before the large field is solved, and after
        stopped = parcg.solve(D, mine(b, D.rows), maxiter=maxiter, check=False, **keywords)
        assert stopped.reason is Reason.MAX_ITERATIONS
    assert_each_field(whole(parcg.solve(D, mine(b, D.rows), **keywords).x), exact(A, b), fields)


@pytest.mark.parametrize("fault", ["one too many", "fractions", "two columns"])
def test_fields_that_are_wrong_on_one_rank_are_refused_on_all(fault):
    D = distribute(L)
    count = D.rows.count
    wrong = {
        "one too many": np.zeros(count + 1, int),
        "fractions": np.full(count, 0.5),
        "two columns": np.zeros((count, 2), int),
    }[fault]
    with refused("fields"):
        D.fields = wrong if LAST else np.zeros(count, int)
        parcg.solve(D, np.ones(count))


# A solution that decays, and a component that is zero, cost nothing.


def pulse():
    """On a 20 × 20 grid. It falls to 1e-70, where no solve gets a digit right."""
    return np.exp(-((np.indices((20, 20)).reshape(2, -1) - 10) ** 2).sum(axis=0) / 1.2)


def short_step(block):
    A = sp.eye_array(400 * len(block)) + 0.01 * sp.kron(laplacian(20, 20), block)
    return A, np.repeat(pulse(), len(block)), len(block)


def plume():
    """Carried downstream and absorbed, so that next to nothing reaches most of the grid."""
    upwind = sp.kron(sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(20, 20)), sp.eye_array(20))
    return sp.eye_array(400) + 0.05 * upwind + 0.01 * laplacian(20, 20), pulse(), 1


def pulled_rod(has_noise):
    """With Poisson's ratio zero, nothing moves sideways. b is zero there, or has rounding errors."""
    A = cantilever(6, 2, 3.0, lame=(0.0, 1.0))
    b = A @ np.outer(np.repeat(np.arange(1, 7) / 7, 9), [1.0, 0.0, 0.0]).ravel()
    return A, b if has_noise else b * (abs(b) > 1e-12), 3


def unloaded_component():
    return sp.kron(L, sp.eye_array(2)), np.outer(noise(100), [1.0, 0.0]).ravel(), 2


HARMLESS = {
    "decay": lambda: short_step(np.eye(1)),
    "decay of two components": lambda: short_step(np.array([[2.0, 1.0], [1.0, 3.0]])),
    "point source": lambda: (short_step(np.eye(1))[0], 1.0 * (np.arange(400) == 210), 1),
    "plume": plume,
    "rod": lambda: pulled_rod(False),
    "rod with noise": lambda: pulled_rod(True),
    "unloaded component": unloaded_component,
}


@pytest.mark.parametrize("told", ["nothing", "block size", "fields"])
@pytest.mark.parametrize("name", HARMLESS)
def test_decay_and_components_that_are_zero_cost_no_iterations(name, told):
    A, b, components = HARMLESS[name]()
    bounds = even_split(len(b), components)
    D = distribute(A, bounds, block_size=components if told == "block size" else 1)
    if told == "fields":
        D.fields = mine(np.arange(len(b)) % components, D.rows)
    keywords = {"method": "gmres" if name == "plume" else "cg", "preconditioner": "jacobi"}
    result = parcg.solve(D, mine(b, D.rows), **keywords)
    # An Operator has no entries in which to look for fields.
    blind = as_operator(distribute(A, bounds), diagonal=D.diagonal())
    assert result.reason is Reason.CONVERGED
    assert result.iterations <= parcg.solve(blind, mine(b, D.rows), **keywords).iterations
    assert_close(whole(result.x), exact(A, b), 1e-6)


@pytest.mark.parametrize("preconditioner", ["ic", "amg"])
@pytest.mark.parametrize("name", ["decay", "point source", "rod with noise", "unloaded component"])
def test_they_stop_at_the_first_iterate_that_meets_the_tolerance(name, preconditioner):
    A, b, components = HARMLESS[name]()
    D = distribute(A, even_split(len(b), components), block_size=components)
    result = parcg.solve(D, mine(b, D.rows), preconditioner=preconditioner)
    assert (result.history[:-1] > 1e-8 * np.linalg.norm(b)).all()
    assert_close(whole(result.x), exact(A, b), 1e-6)


def test_equations_that_only_a_constraint_drives_are_tested_too():
    """A step of a Picard loop at a tiny viscosity, from the last step's solution."""
    A = enclosed_flow(6)[:-1, :-1]
    fields = 1 * (A.diagonal() == 0)
    velocities, b = sp.diags_array(1.0 - fields), fields * noise(len(fields))
    weights = sp.diags_array(1 + noise(len(fields), seed=1) ** 2)
    viscous = velocities @ A @ velocities
    first, second = A - viscous + 1e-12 * viscous, A - viscous + 1e-12 * weights @ viscous @ weights
    D = distribute(second)
    D.fields = mine(fields, D.rows)
    result = parcg.solve(D, mine(b, D.rows), mine(exact(first, b), D.rows), method="auto")
    assert_each_field(whole(result.x), exact(second, b), fields, 1e-3)


def test_the_search_for_fields_follows_an_update():
    eye, fields = sp.eye_array(100), np.repeat([0, 1], 100)
    D = distribute(sp.block_array([[eye + 0.01 * L, 0.01 * eye], [0.01 * eye, eye + 0.01 * L]]))
    solver = parcg.Solver(D, preconditioner="jacobi")
    solver.solve(mine(10.0 ** -np.arange(200), D.rows))
    A, right = sp.block_array([[eye + 0.01 * L, 1e-17 * eye], [1e-17 * eye, L]]), np.where(fields, 100, 1e15)
    D.update(rows_of(sp.csr_array(A), D))
    solver.refresh()
    assert_each_field(whole(solver.solve(mine(A @ right, D.rows)).x), right, fields)


@pytest.mark.parametrize("diffusion", [1e-2, 1e-9])
@pytest.mark.parametrize("preconditioner", ["auto", "jacobi"])
def test_a_chain_of_undeclared_fields_that_looks_symmetric(diffusion, preconditioner):
    L, eye, fields = laplacian(20, 20), sp.eye_array(400), np.repeat([0, 1, 2], 400)
    A = sp.block_array([[eye + diffusion * L, None, None], [1e-13 * eye, L, None], [None, 1e-13 * eye, L]])
    b = 1e15 * (fields == 0) * (1 + 0.1 * noise(1200))
    x = solved(A, b, method="auto", preconditioner=preconditioner)[1]
    assert_each_field(x, exact(sp.csr_array(A), b), fields)


def test_each_fields_step_is_solved_relative_to_its_own_start():
    eye, fields = sp.eye_array(100), np.repeat([0, 1], 100)
    A, x0 = sp.block_diag([eye + 0.01 * L, eye + 10 * L]), np.where(fields, 300, 1e15)
    step, D = 1e-3 * x0 * (1 + 0.1 * noise(200)), distribute(A)
    D.fields = mine(fields, D.rows)
    keywords = {"relative_to": "start", "rtol": 1e-5, "preconditioner": "jacobi"}
    result = parcg.solve(D, mine(A @ (x0 + step), D.rows), mine(x0, D.rows), **keywords)
    assert_each_field(whole(result.x) - x0, step, fields, 1e-2)


def test_decay_across_weak_links_costs_no_iteration():
    A = sp.kronsum(laplacian(20), 1e-6 * laplacian(20))
    history = solved(A, 1.0 * (np.arange(400) == 210), preconditioner="jacobi")[0].history
    assert history[-1] <= 1e-8 * history[0] < history[:-1].min()


@cases({"preconditioner": "amg"}, {"x0": 1e3 * noise(576, seed=1)})
def test_backward_rtol_does_not_accept_a_small_net_source(keywords):
    b = noise(576) - noise(576).mean() + (0.1 if "x0" in keywords else 1e-4)
    result, _ = solved(neumann(24, 24), b, method="minres", backward_rtol=1e-12, check=False, **keywords)
    assert result.reason is Reason.INCONSISTENT
