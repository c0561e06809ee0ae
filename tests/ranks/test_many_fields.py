"""The block triangle over any number of fields, the two stages for a reservoir, and nodes that rotate."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    RANK,
    SIZE,
    assert_close,
    distribute,
    even_split,
    laplacian,
    mine,
    random_split,
    refused,
    whole,
    without_fixed_costs,
)
from many_fields import beams, heated_channel, interleaved, joule_heating, some_unknowns, waterflood
from systems import cantilever, exact, noise, rows_of

import parcg
from parcg.preconditioners import AMG, Fields, Schur


def with_fields(A, fields, bounds=None):
    D = distribute(A, bounds)
    D.fields = mine(fields, D.rows)
    return D


def load_for(A):
    """Each unknown counts alike in it."""
    return A @ ((2 + noise(A.shape[0])) / abs(A).max(axis=0).toarray().ravel() ** 0.5)


def checked(A, fields, result):
    x, right = whole(result.x), exact(A, load_for(A))
    for field in np.unique(fields):
        assert_close(x[fields == field], right[fields == field], 1e-5)
    return result


def solved_by_fields(A, fields, bounds=None, **keywords):
    D = with_fields(A, fields, bounds)
    return checked(A, fields, parcg.solve(D, mine(load_for(A), D.rows), **keywords))


KINDS = pytest.mark.parametrize(
    ("build", "name"), [(joule_heating, "fields"), (heated_channel, "fields"), (waterflood, "cpr")]
)


@KINDS
def test_auto_takes_it_for_declared_fields(build, name, monkeypatch):
    without_fixed_costs(monkeypatch)
    result = solved_by_fields(*build(100))
    assert result.preconditioner == name and result.iterations < 150


def test_constraints_share_a_block_with_their_field_wherever_it_is_numbered():
    A, fields = heated_channel(24)
    assert solved_by_fields(A, np.array([0, 2, 1])[fields], preconditioner="fields").iterations < 30


@KINDS
def test_the_iterations_hardly_grow_with_the_mesh(build, name):
    coarse, fine = (solved_by_fields(*build(n), preconditioner=name).iterations for n in (40, 112))
    assert fine <= min(1.5 * coarse, 40)


@KINDS
@pytest.mark.parametrize("phase", [-1, 0.6 + 0.8j])
def test_any_split_of_the_rows_and_any_phase(build, name, phase):
    A, fields = build(24)
    for bounds in (random_split(np.random.default_rng(1), len(fields)), [0] * SIZE + [len(fields)]):
        assert solved_by_fields(phase * A, fields, bounds, preconditioner=name).iterations < 60


@KINDS
def test_new_values(build, name):
    A, fields = build(24)
    solver = parcg.Solver(D := with_fields(A, fields), preconditioner=name)
    first = solver.solve(mine(load_for(A), D.rows))
    for step in (1, 2):
        A = sp.csr_array(A * 3 + sp.diags_array(0.01 * step * A.diagonal()))
        D.update(rows_of(A, D))
        solver.refresh()
        assert checked(A, fields, solver.solve(mine(load_for(A), D.rows))).iterations <= first.iterations + 3


@KINDS
def test_the_fields_follow_a_partition(build, name):
    A, fields = build(24)
    D = distribute(A, even_split(len(fields), 2), block_size=2 if name == "cpr" else 1)
    D.fields = mine(fields, D.rows)
    result = parcg.solve(D, mine(load_for(A), D.rows), preconditioner=name, partition="rcm")
    assert checked(A, fields, result).iterations < 60


def test_exact_parts_give_the_lower_block_triangle():
    A, fields = joule_heating(8)
    D, b = with_fields(A, fields), load_for(A)
    M = parcg.Solver(D, preconditioner=Fields("direct")).aspreconditioner()
    z, right = whole(M @ mine(b, D.rows)), exact(A.toarray() * (fields[:, None] >= fields), b)
    for field in range(3):
        assert_close(z[fields == field], right[fields == field], 1e-9)


@pytest.mark.parametrize(("method", "sign"), [("cg", 1), ("minres", -1)])
def test_a_symmetric_method_gets_the_block_diagonal_of_a_nodes_unknowns(method, sign):
    L = laplacian(20, 20)
    A, fields = interleaved([[L, 0.3 * L], [0.3 * L, sign * L]])
    D = distribute(A, even_split(800, 2), block_size=2)
    result = parcg.solve(D, mine(load_for(A), D.rows), method=method, preconditioner=Fields("direct"))
    assert checked(A, fields, result).iterations <= 3  # M⁻¹A has two eigenvalues


def test_each_field_has_a_part_of_its_own():
    A, fields = joule_heating(16)
    lengths = set()

    def scaled(r):
        lengths.add(len(r))
        return r / 4e-12

    result = solved_by_fields(A, fields, preconditioner=Fields([AMG(), "direct", scaled]))
    assert result.preconditioner == "fields(parts=[amg, direct, function])"
    assert lengths == {np.count_nonzero(mine(fields, with_fields(A, fields).rows) == 2)}


def test_a_solid_among_the_fields_keeps_its_nodes():
    K = cantilever(24, 6, 4.0)
    heat, push = laplacian(20, 20), 1e-3 * sp.eye_array(K.shape[0], 400)
    A, fields = sp.csr_array(sp.bmat([[K, push], [-push.T, heat]])), np.repeat([0, 1], [K.shape[0], 400])
    result = solved_by_fields(A, fields, preconditioner=Fields())
    assert result.iterations < 30 and "amg(block_size=3)" in " ".join(result.notes)


def test_schur_can_hold_it():
    result = solved_by_fields(*heated_channel(24), preconditioner=Schur(first=Fields()))
    assert result.iterations < 40 and any(note.startswith("the blocks are") for note in result.notes)


def test_an_error_in_a_part_is_raised_on_all_ranks():
    A, fields = joule_heating(8)
    with refused("division", ZeroDivisionError):
        solved_by_fields(A, fields, preconditioner=Fields(["amg", lambda r: r * (1 / RANK), None]))


def test_refusals():
    A, fields = joule_heating(8)
    with refused("'multigrid' is unknown"):
        Fields(["amg", "multigrid"])
    with refused("needs two fields or more"):
        solved_by_fields(laplacian(4, 4), np.zeros(16), preconditioner="fields")
    with refused("has 3 fields, and Fields was given 2 parts"):
        solved_by_fields(A, fields, preconditioner=Fields(["amg", "amg"]))
    with refused("needs cells of consecutive rows"):
        solved_by_fields(A, fields, preconditioner="cpr")
    with refused('use method="gmres"'):
        solved_by_fields(laplacian(4, 4), np.arange(16) % 2, preconditioner="cpr")


def iterations_with(A, m, points):
    D = distribute(A, even_split(A.shape[0], m), block_size=m)
    D.coordinates = None if points is None else points[D.rows.start // m : D.rows.stop // m]
    result = parcg.solve(D, mine(load_for(A), D.rows), preconditioner="amg")
    return checked(A, np.arange(A.shape[0]) % m, result).iterations


@pytest.mark.parametrize(
    ("cells", "order", "signs"),
    [
        ((40, 5, 5), range(6), [1] * 6),
        ((40, 5, 5), range(6), [1, 1, 1, -1, -1, -1]),
        ((40, 40), range(6), [1] * 6),
        ((200, 4), [0, 1, 5], [1, 1, 1]),
        ((40, 40), [2, 3, 4], [1, 1, 1]),
        ((40, 40), [2, 4, 3], [1, -1, 1]),
    ],
    ids=["space frame", "left-handed", "flat shell", "plane frame", "plate", "plate by slopes"],
)
def test_coordinates_give_nodes_that_rotate_their_modes(cells, order, signs):
    A, points = beams(cells)
    turned = sp.diags_array(np.tile(signs, len(points)).astype(float))
    A, m = sp.csr_array(turned @ some_unknowns(A, list(order)) @ turned), len(signs)
    with_points = iterations_with(A, m, points)
    assert with_points <= 0.6 * iterations_with(A, m, None)
    if len(cells) == 2:  # as a mesher writes them
        assert iterations_with(A, m, np.c_[points, np.full(len(points), 7.0)]) <= with_points + 2


@pytest.mark.parametrize("m", [3, 6])
def test_other_nodes_of_as_many_unknowns_keep_their_constants(m):
    A = sp.csr_array(sp.kron(laplacian(30, 30), np.eye(m) + 0.1))
    assert iterations_with(A, m, np.indices((30, 30)).reshape(2, -1).T) == iterations_with(A, m, None)


def test_fields_that_were_not_declared_are_found_from_the_pieces():
    A, fields = joule_heating(60)
    D = distribute(A)
    found = checked(A, fields, parcg.solve(D, mine(load_for(A), D.rows), preconditioner="fields"))
    assert found.iterations <= solved_by_fields(A, fields, preconditioner="fields").iterations + 2


def test_a_wells_row_belongs_to_no_cell():
    A, fields = waterflood(40)
    pressures = np.flatnonzero(fields == 0)[:200:40]
    index = abs(A.diagonal()[pressures])
    inflow = sp.csr_array((index, (np.zeros(5, int), pressures)), (1, A.shape[0]))
    A = A + sp.csr_array((index, (pressures, pressures)), A.shape)
    A = sp.block_array([[A, -inflow.T], [-inflow, [[1.1 * index.sum()]]]], format="csr")
    assert solved_by_fields(A, np.append(fields, 0), preconditioner="cpr").iterations < 40
