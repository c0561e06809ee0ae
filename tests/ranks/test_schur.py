"""The block preconditioner: finding the fields, the Schur complement, the parts, and the policy around it."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    SIZE,
    as_operator,
    distribute,
    laplacian,
    mine,
    refused,
    starting_with,
    whole,
    with_candidate,
    without_candidates,
)
from scipy.sparse.linalg import splu
from systems import exact, noise, rows_of
from two_fields import System, consolidation, darcy, floating, flow, with_mean_pressure

import parcg
from parcg.auto.situation import Work
from parcg.matrix.saddle_point import second_field
from parcg.preconditioners import AMG, IC, ILU, Schur


def solve(system, b=None, bounds=None, fields=None, hints=(), **keywords):
    """The result, after a check of each field against a direct solve."""
    b = noise(system.A.shape[0]) if b is None else b
    A = distribute(system.A, bounds)
    A.fields = None if fields is None else mine(fields, A.rows)
    for name, value in dict(hints).items():
        setattr(A, name, mine(value, A.rows))
    result = parcg.solve(A, mine(b, A.rows), **{"method": "auto", "rtol": 1e-9} | keywords)
    assert max(errors(system, whole(result.x), exact(system.A, b))) < 1e-6
    return result


def errors(system, x, expected):
    parts = system.fields == 0, system.fields == 1
    return [np.linalg.norm((x - expected)[rows]) / np.linalg.norm(expected[rows]) for rows in parts]


def in_units(system, factor, field=1):
    scale = np.where(system.fields == field, factor, 1.0)
    return system._replace(A=sp.csr_array(sp.diags_array(scale) @ system.A @ sp.diags_array(scale))), scale


def described(result):
    return next(note for note in result.notes if note.startswith("the first block"))


KINDS = {  # the system, what its note must say, and the most iterations
    "stokes": (flow, "amg(block_size=1)", 55),
    "interleaved": (lambda: flow().interleaved(), "amg(block_size=1)", 55),
    "stress": (lambda: flow(stress=True).interleaved(), "amg(block_size=2)", 60),
    "pinned": (lambda: flow(outlet="pinned", stress=True).interleaved(), "amg(block_size=2)", 70),
    "columns kept": (lambda: flow(outlet="pinned", clears_columns=False), "amg(block_size=1)", 65),
    "mean pressure": (lambda: with_mean_pressure(flow(outlet="closed")), "amg(block_size=1)", 65),
    "penalty": (lambda: flow(penalty=1e-8), "amg(block_size=1)", 55),
    "penalty of the other sign": (lambda: flow(penalty=-1e-8), "amg(block_size=1)", 55),
    "negated": (lambda: flow()._replace(A=-flow().A), "amg(block_size=1)", 55),
    "stabilised": (lambda: flow(16, stabilised=1).interleaved(), "amg(block_size=1)", 50),
    "channel": (lambda: flow(4, length=20), "cahouet-chabard", 60),
    "time step": (lambda: flow(viscosity=0.1, step=0.01), "cahouet-chabard", 40),
    "short step": (lambda: flow(viscosity=1e-4, step=0.001), "product", 30),
    "convection": (lambda: flow(viscosity=0.01, wind=1.0, outlet="pinned"), "commutator", 75),
    "darcy": (
        lambda: darcy().scattered(),
        "by product",
        45,
    ),
    "rollers": (consolidation, "amg(block_size=2)", 70),
    "rollers, interleaved": (lambda: consolidation().interleaved(), "amg(block_size=2)", 80),
    "permeable": (lambda: consolidation(permeability=1.0), "diagonal", 50),
    "boundary multipliers": (floating, "augmented", 35),
    "one multiplier": (lambda: floating(constraint="mean"), "has 1 rows", 25),
}


@pytest.mark.parametrize("kind", KINDS)
def test_auto_finds_the_fields_and_a_schur_complement_that_suits(kind):
    make, phrase, most = KINDS[kind]
    result = solve(make())
    assert (result.method, result.preconditioner) == ("gmres", "schur")
    assert phrase in described(result)
    assert result.iterations <= most


@pytest.mark.parametrize("permeability", [1e-4, 1e-3, 1e-2, 1e-1, 1e2])
def test_no_permeability_falls_between_jacobi_and_multigrid(permeability):
    result = solve(consolidation(30, permeability=permeability))
    assert result.preconditioner == "schur"
    assert result.iterations <= 70


@pytest.mark.parametrize("kind", ["stokes", "pinned", "mean pressure", "darcy", "boundary multipliers"])
def test_minres_gets_the_definite_block_diagonal(kind):
    make, _, most = KINDS[kind]
    result = solve(make(), method="minres")
    assert (result.method, result.preconditioner) == ("minres", "schur")
    assert result.iterations <= 2.5 * most


@pytest.mark.parametrize(
    "make",
    [
        lambda n: flow(n).interleaved(),
        lambda n: darcy(2 * n),
        lambda n: consolidation(n // 2, 4, rollers=False).interleaved(),
        lambda n: floating(2 * n),
    ],
)
def test_nine_times_the_unknowns_take_few_more_iterations(make):
    coarse, fine = (solve(make(n)).iterations for n in (12, 36))
    assert fine <= 1.3 * coarse


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize(
    "kind", ["interleaved", "stabilised", "penalty of the other sign", "darcy", "rollers"]
)
def test_a_change_of_units_leaves_the_error_of_each_field(kind, factor):
    system = KINDS[kind][0]()
    x = noise(system.A.shape[0])
    outcomes = []
    for each, field in ((1.0, 1), (factor, 1), (factor, 0)):
        scaled, scale = in_units(system, each, field)
        A = distribute(scaled.A)
        result = parcg.solve(A, mine(scale * (system.A @ x), A.rows), method="auto")
        assert result.preconditioner == "schur"
        outcomes.append([*errors(system, scale * whole(result.x), x), result.iterations])
    plain, *others = np.array(outcomes)
    assert (np.array(others) <= [10, 10, 1.3] * plain).all(), outcomes


@pytest.mark.parametrize("keywords", [{}, {"nullspace": True}, {"method": "minres"}], ids=str)
def test_the_constant_pressure_of_an_enclosed_flow(keywords):
    system = flow(outlet="closed").interleaved()
    A, x, is_pressure = distribute(system.A), noise(system.A.shape[0]), system.fields == 1
    if "nullspace" in keywords:
        keywords = {"nullspace": mine(1.0 * is_pressure, A.rows)}
    result = parcg.solve(A, mine(system.A @ x, A.rows), **{"method": "auto", "rtol": 1e-10} | keywords)
    found = whole(result.x)
    assert result.preconditioner == "schur" and abs(found).max() < 100
    found[is_pressure] += (x - found)[is_pressure].mean()
    assert max(errors(system, found, x)) < 1e-6


def test_an_enclosed_flow_with_a_net_source_does_not_converge():
    system = flow(outlet="closed")
    A = distribute(system.A)
    result = parcg.solve(A, mine(1.0 * system.fields, A.rows), method="auto", check=False)
    assert result.reason is parcg.Reason.INCONSISTENT


def test_ranks_with_one_field_with_split_nodes_or_with_nothing():
    system = flow(stress=True)
    velocities, n = (system.fields == 0).sum(), len(system.fields)
    bounds = {1: [0, n], 2: [0, velocities, n], 3: [0, 301, 301, n], 4: [0, 0, 301, velocities + 1, n]}[SIZE]
    result = solve(system, bounds=bounds)
    assert "amg(block_size=2)" in described(result) and result.iterations <= 60


@pytest.mark.parametrize(
    "kind", ["pinned", "stabilised", "penalty of the other sign", "mean pressure", "rollers"]
)
def test_the_rows_of_the_second_field(kind):
    system = KINDS[kind][0]()
    is_free = np.diff(sp.csr_array(system.A != 0).indptr) > 1
    for factor in (1.0, 1e12):
        found = second_field(distribute(in_units(system, factor)[0].A).operator)
        assert np.array_equal(whole(found), is_free & (system.fields == 1))


def test_matrices_that_are_no_saddle_points():
    n = 30
    along = sp.kron(sp.eye_array(n), sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)))
    for A in (
        laplacian(n, n) - 2 * sp.eye_array(n * n),
        along + sp.diags_array(1e-6 * np.exp(noise(n * n))),  # convection outweighs the diagonal
        sp.diags_array(np.where(noise(n * n) > 0.5, -1.0, 1.0)) @ laplacian(n, n),
        sp.block_diag([-laplacian(n, n), sp.eye_array(5)]),  # unit rows of the other sign
    ):
        assert second_field(distribute(A).operator) is None


@pytest.mark.parametrize("numbers", [(0, 1), (7, 3), "three"], ids=str)
def test_given_fields_show_what_the_diagonal_cannot(numbers):
    system = flow(16, stabilised=-1).interleaved()
    fields = np.arange(len(system.fields)) % 3 if numbers == "three" else np.take(numbers, system.fields)
    result = solve(system, fields=fields)
    assert result.preconditioner == "schur" and result.iterations <= 50


def test_two_fields_of_a_definite_matrix():
    L = laplacian(20, 20)
    system = System(sp.csr_array(sp.kron([[2.0, 0.5], [0.5, 1.0]], L)), np.repeat([0, 1], 400))
    assert solve(system, fields=system.fields).preconditioner != "schur"
    assert solve(system, fields=system.fields, preconditioner="schur").iterations <= 30


@pytest.mark.parametrize("hint", ["coordinates", "near_nullspace", None])
def test_the_first_block_gets_its_rotations(hint):
    system = consolidation(4, 12, rollers=False).interleaved()
    is_solid = system.fields == 0
    modes = np.zeros((len(is_solid), 3))
    modes[is_solid] = parcg.preconditioners.rigid_body_modes(system.points[is_solid][::2])
    hints = {"coordinates": system.points, "near_nullspace": modes}
    with_rotations = solve(
        system, hints={hint: hints[hint]} if hint else {}, preconditioner="schur", rtol=1e-8
    )
    without = solve(system, hints={"near_nullspace": modes[:, :2]}, preconditioner="schur", rtol=1e-8)
    assert with_rotations.iterations < 0.6 * without.iterations


@pytest.mark.parametrize(
    "approximation", ["diagonal", "product", "cahouet-chabard", "commutator", "augmented"]
)
def test_each_approximation_by_name(approximation):
    system = flow(viscosity=0.1, wind=1.0, step=0.1)
    result = solve(system, preconditioner=Schur(approximation=approximation))
    assert described(result).endswith(approximation)
    assert result.preconditioner == f"schur(approximation={approximation})"


@pytest.mark.parametrize(
    ("first", "second"),
    [("direct", "jacobi"), (AMG(smoother="chebyshev"), IC()), ("ic", None), (ILU(1e-3), "ilu")],
)
def test_any_preconditioners_as_the_parts(first, second):
    result = solve(flow(), preconditioner=Schur(first, second))
    assert f"and {first};" in described(result)


def test_exact_inverses_as_functions_need_two_iterations():
    system = flow(6, outlet="pinned").interleaved()
    A = distribute(system.A)
    one, two = (np.flatnonzero(system.fields == k) for k in (0, 1))
    F, G, C = system.A[one][:, one], system.A[one][:, two].toarray(), system.A[two][:, two]
    factors = splu(sp.csc_array(F))
    S = abs(C) + G.T @ factors.solve(G)

    def inverse(rows, solve_whole):
        own = (rows >= A.rows.start) & (rows < A.rows.stop)
        return lambda r: solve_whole(whole(r))[own]

    M = Schur(inverse(one, factors.solve), inverse(two, lambda r: np.linalg.solve(S, r)))
    assert solve(system, fields=system.fields, preconditioner=M).iterations <= 2


@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_numbers(is_complex):
    system = flow()
    if is_complex:  # an oscillating flow
        system = system._replace(A=sp.csr_array(system.A + 1j * (flow(step=0.1).A - system.A)))
    n = len(system.fields)
    result = solve(system, noise(n) + 1j * noise(n, 1))
    assert result.preconditioner == "schur" and result.iterations <= 60


def test_a_partition_keeps_the_given_fields():
    system = flow(16, stabilised=-1)
    assert solve(system, fields=system.fields, partition="rcm").preconditioner == "schur"


def test_refresh_follows_the_values_through_kinds_of_flow():
    steps = [{}, {"viscosity": 2.0}, {"viscosity": 3.0}, {"viscosity": 0.01, "wind": 1.0}, {"step": 1e-5}, {}]
    systems = [flow(**each).interleaved() for each in steps]
    A = distribute(sum(abs(system.A) for system in systems))
    A.update(rows_of(systems[0].A, A))
    solver, b = parcg.Solver(A, method="auto", rtol=1e-9), noise(A.shape[0])
    for system in systems:
        A.update(rows_of(system.A, A))
        solver.refresh()
        result = solver.solve(mine(b, A.rows))
        assert max(errors(system, whole(result.x), exact(system.A, b))) < 1e-6
        assert result.preconditioner == "schur" and result.iterations <= solve(system).iterations + 5


def test_a_refresh_that_is_refused_leaves_the_preconditioner():
    system = flow()
    A = distribute(system.A)
    solver, b = parcg.Solver(A, method="auto", preconditioner="schur"), mine(noise(A.shape[0]), A.rows)
    before = solver.solve(b)
    A.update(rows_of(sp.diags_array(1.0 * (system.A.diagonal() != 0)), A))
    with refused("needs two fields"):
        solver.refresh()
    A.update(rows_of(system.A, A))
    assert np.allclose(solver.solve(b).history, before.history, rtol=1e-3)


def with_indefinite_first_block():
    system = flow(viscosity=1e-3, wind=0.01)
    return system._replace(A=sp.csr_array(system.A - (flow(step=1.0).A - flow().A)))


def test_a_solve_that_ends_on_one_rank_says_so(monkeypatch):
    monkeypatch.delitem(sys.modules, "petsc4py.PETSc", raising=False)  # with it, MUMPS would run on all
    without_candidates(monkeypatch, "ilu")
    result = solve(with_indefinite_first_block())
    assert result.preconditioner == "direct" and "on rank 0" in str(result)
    assert any("keep the work distributed" in note for note in result.notes) == (SIZE > 1)


def test_without_room_for_factors_a_slow_block_preconditioner_is_compared_with_minres(monkeypatch):
    without_candidates(monkeypatch, "direct")
    with_candidate(monkeypatch, "schur", allowance=0)
    with_candidate(
        monkeypatch, "equilibration", iteration=Work(4, 60_000), iterations=lambda _: 0.1, set_up=Work(0)
    )
    starting_with(monkeypatch, "schur")
    result = solve(flow())
    moves = [note.partition(":")[0] for note in result.notes]
    assert moves[2:4] == ["moved on to equilibration", "went back to schur"]


def test_what_is_refused():
    A = distribute(laplacian(8, 8))
    b = np.ones(A.rows.count)
    with refused("needs two fields.*Matrix.fields"):
        parcg.solve(A, b, preconditioner="schur")
    with refused("needs the entries"):
        parcg.solve(as_operator(A), b, preconditioner="schur")
    with refused("must be one of auto, diagonal"):
        Schur(approximation="selfp")
    with refused("'lu' is unknown"):
        Schur(first="lu")


@pytest.mark.parametrize("make", [flow, darcy])
def test_a_tolerance_below_rounding_brings_no_direct_solve(make):
    system = make()
    scaled, scale = in_units(system, 1e12)
    A, b = distribute(scaled.A), noise(len(scale)) * (system.fields == 0)
    result = parcg.solve(A, mine(b, A.rows), method="auto", check=False)
    assert (result.reason, result.preconditioner) == (parcg.Reason.BACKWARD_ERROR, "schur")
    assert max(errors(system, scale * whole(result.x), exact(system.A, b))) < 1e-10


def test_a_random_potential_is_no_saddle_point_for_long():
    A = sp.csr_array(laplacian(24, 24) + sp.diags_array(np.random.default_rng(0).uniform(-6, 6, 576)))
    result = solve(System(A, np.arange(576) % 2), method="minres")
    assert result.preconditioner == "equilibration" and "failed its trial" in str(result)


@pytest.mark.parametrize("method", ["auto", "minres", "bicg"])
def test_a_weakly_coupled_second_field_is_solved_too(method):
    K, G = laplacian(20, 20), 1e-9 * sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(400, 400))
    system = System(
        sp.block_array([[K + sp.eye_array(400), G], [G.T, -1e-6 * K]], format="csr"), np.arange(800) // 400
    )
    A, x = distribute(system.A), noise(800)
    result = parcg.solve(A, mine(system.A @ x, A.rows), method=method)
    assert max(errors(system, whole(result.x), x)) < 1e-4


def test_gmres_that_stalls_with_the_preconditioner_of_other_values_sets_up_again():
    system = flow()
    other = system._replace(A=sp.csr_array(system.A - 3 * sp.diags_array(1.0 - system.fields)))
    A, b = distribute(system.A), noise(len(system.fields))
    solver = parcg.Solver(A, method="auto", rtol=1e-10)
    A.update(rows_of(other.A, A))
    result = solver.solve(mine(b, A.rows))
    assert "set up again" in str(result) and max(errors(other, whole(result.x), exact(other.A, b))) < 1e-6
