import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    COMM,
    LAST,
    SIZE,
    assert_close,
    distribute,
    laplacian,
    mine,
    neumann,
    pseudoinverse,
    random_split,
    refused,
    relative_residual,
    saved,
    solved,
    whole,
    whole_matrix,
)

import parcg
from parcg import gallery
from parcg.matrix.partition import Partition
from parcg.parallel.noise import random_vector
from parcg.preconditioners import AMG, BlockJacobi
from parcg.preconditioners.amg.modes import near_nullspace_of, rigid_body_modes
from parcg.study import loads


def shuffled(A, seed=0):
    order = np.random.default_rng(seed).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order])


def renumbered(A, kind):
    return Partition(A.operator, kind).renumbered(A.operator)


def most(par, what):
    return max(COMM.allgather(par.load()[what]))


def test_a_file_is_split_into_ranges_of_equal_entries(mpi_tmp_path):
    A = sp.block_diag([np.ones((40, 40)), sp.eye_array(1000)], format="csr")
    D = parcg.read_matrix(saved(mpi_tmp_path / "A.mtx", lambda path: scipy.io.mmwrite(path, A)), block_size=2)
    assert abs(D.to_local().nnz - 2600 / SIZE) <= 80 and D.rows.start % 2 == 0
    assert_close(whole_matrix(D), A, 0)


@pytest.mark.parametrize("kind", ["rcm", "metis"])
def test_a_randomly_numbered_mesh_gets_a_tenth_of_the_halo(kind):
    D = distribute(shuffled(laplacian(70, 70)))
    par = renumbered(D, kind)
    assert 10 * most(par, "halo") <= most(D.operator, "halo") and most(par, "entries") < 1.05 * D.nnz / SIZE


@pytest.mark.parametrize("kind", ["rcm", "metis"])
def test_vectors_keep_the_users_numbering(kind, mpi_tmp_path):
    rng = np.random.default_rng(1)
    A = shuffled(whole_matrix(gallery.diffusion2d(9)))
    D, (b, x0), seen = distribute(A), rng.standard_normal((2, 81)), {None: [], kind: []}
    for partition in seen:

        def record(state, partition=partition):
            seen[partition].append(state.x)

        keywords = {"preconditioner": lambda r: r / D.diagonal(), "callback": record if LAST else None}
        result = parcg.solve(D, mine(b, D.rows), mine(x0, D.rows), partition=partition, **keywords)
        assert relative_residual(A, whole(result.x), b) <= 1e-8
    assert_close(seen[kind][:5], seen[None][:5])
    singular = shuffled(sp.block_diag([neumann(40), sp.eye_array(41)], format="csr"))
    null = mine(singular @ np.ones(81) == 0, D.rows)
    assert_close(solved(singular, b, partition=kind, nullspace=null)[1], pseudoinverse(singular) @ b, 1e-6)
    first, _ = solved(A, b, partition=kind, checkpoint=mpi_tmp_path / "file", maxiter=6, check=False)
    assert solved(A, b, checkpoint=mpi_tmp_path / "file")[0].history[7] < first.history[6]


def test_update_and_errors_speak_the_users_numbering():
    A = shuffled(laplacian(6, 6))
    D = distribute(A)
    solver = parcg.Solver(D, partition="rcm", preconditioner="jacobi")
    D.update(3 * D.to_local())
    assert relative_residual(3 * A, whole(solver.solve(mine(np.ones(36), D.rows)).x), np.ones(36)) <= 1e-8
    A[17, 17] = 0
    with refused("row 17 "):
        solved(A, np.ones(36), partition="rcm", preconditioner="jacobi")
    with refused("needs a matrix from parcg.gallery"):
        parcg.Solver(D, partition="boxes")
    assert solved([[2]], [1], partition="metis")[1].tolist() == [0.5]


@pytest.mark.parametrize("build", [gallery.diffusion2d, gallery.diffusion3d, gallery.elasticity3d])
def test_boxes_give_the_same_answer_and_the_halos_that_are_predicted(build):
    A = build(11)
    b = random_vector(A.rows)
    result = parcg.solve(A, b, partition="boxes", preconditioner="amg")
    assert result.iterations < 20 and relative_residual(whole_matrix(A), whole(result.x), whole(b)) <= 1e-8
    predicted = loads.of_boxes(A, A.operator.grid, corners=A.block_size == 3)(SIZE)
    boxes, slabs = renumbered(A, "boxes"), loads.of_matrix(A, None)
    assert (predicted.halo, predicted.neighbours) == (most(boxes, "halo"), most(boxes, "neighbours"))
    assert A.rows.mpi.on_first(lambda: slabs(SIZE)) == tuple(
        most(A.operator, n) for n in ("entries", "halo", "neighbours")
    )
    assert SIZE < 4 or most(boxes, "halo") < 0.7 * most(A.operator, "halo")


def test_a_preconditioner_keeps_its_adjoint():
    A = parcg.gallery.convection2d(8)
    M = distribute(np.linalg.inv(sp.tril(whole_matrix(A)).toarray()), COMM.allgather(A.rows.start) + [64])
    b = mine(np.random.default_rng(0).standard_normal(64), A.rows)
    plain, renumbered = (
        parcg.solve(A, b, method="bicg", preconditioner=M, partition=kind, maxiter=5, check=False)
        for kind in (None, "rcm")
    )
    assert_close(whole(renumbered.x), whole(plain.x), 1e-9)


@pytest.mark.parametrize("unknowns", [1, 2])
def test_the_geometric_partition_of_a_shuffled_mesh(unknowns):
    rng = np.random.default_rng(0)
    order = rng.permutation(60 * 21)
    points = np.column_stack(np.divmod(order, 60)) * [1e3, -1.0]  # the longer side has the fewer nodes
    A = sp.csr_array(sp.kron(laplacian(60, 21)[order][:, order], np.eye(unknowns) + 0.1))
    bounds = [unknowns * bound for bound in random_split(rng, len(order))]
    D = distribute(A, bounds)
    with refused("needs Matrix.coordinates"):
        parcg.Solver(D, partition="geometric")
    D.coordinates = points[D.rows.start // unknowns : D.rows.stop // unknowns]
    par = renumbered(D, "geometric")
    assert most(par, "rows") == unknowns * -(-len(order) // SIZE) and most(par, "halo") <= unknowns * 44
    x = rng.standard_normal(A.shape[0])
    result = parcg.solve(D, mine(A @ x, D.rows), partition="geometric", rtol=1e-11)
    assert_close(whole(result.x), x, 1e-7)


def test_coordinates_may_be_flat_and_their_faults_are_named():
    A = distribute(laplacian(40))
    places, ones = np.arange(A.rows.start, A.rows.stop, dtype=float), np.ones(A.rows.count)
    A.coordinates = places
    assert_close(parcg.solve(A, A @ ones, partition="geometric", rtol=1e-12).x, ones, 1e-8)
    holed = np.where(places == 33, np.nan, places)
    for A.coordinates, message in ((holed, r"coordinates\[33, 0\] is nan"), ([places] * 2, "transpose them")):
        with refused(message):
            parcg.Solver(A, partition="geometric")


def test_only_a_constant_axis_is_dropped_for_the_modes_of_a_plane():
    A = distribute(sp.kron(laplacian(24), sp.eye_array(2), format="csr"), block_size=2)
    k = np.arange(A.rows.start // 2, A.rows.stop // 2, dtype=float)
    A.coordinates = np.column_stack([0 * k + 7, k, k**2])
    assert np.array_equal(near_nullspace_of(A.operator), rigid_body_modes(np.column_stack([k, k**2])))
    A.coordinates = np.column_stack([k % 2, k, k**2])
    assert near_nullspace_of(A.operator) is None


@pytest.mark.parametrize("nodes", [1, 3, 9])
def test_the_geometric_partition_of_few_points_in_one_place(nodes):
    D = distribute(laplacian(nodes))
    D.coordinates = np.zeros((D.rows.count, 3))
    assert most(renumbered(D, "geometric"), "rows") == -(-nodes // SIZE)
    x = np.arange(1.0, nodes + 1)
    assert_close(whole(parcg.solve(D, mine(laplacian(nodes) @ x, D.rows), partition="geometric").x), x, 1e-7)


@pytest.mark.parametrize("name", gallery.__all__)
def test_the_gallery_builds_its_boxes_directly(name):
    build = getattr(gallery, name)
    A, boxed = (build((5, 4, 3)[: int(name[-2])], boxes=boxes) for boxes in (False, True))
    assert (whole_matrix(boxed) != sp.vstack(COMM.allgather(renumbered(A, "boxes").local_matrix()))).nnz == 0
    points = np.ravel_multi_index(whole(boxed.coordinates).T.astype(int), A.operator.grid, order="F")
    order = (A.block_size * points[:, None] + np.arange(A.block_size)).ravel()
    assert (whole_matrix(boxed) != whole_matrix(A)[order][:, order]).nnz == 0
    assert A.near_nullspace is None or np.array_equal(
        whole(boxed.near_nullspace), whole(A.near_nullspace)[order]
    )


@pytest.mark.parametrize("kind", ["rcm", "metis", "geometric", "boxes"])
@pytest.mark.parametrize(("own", "asked", "kept"), [(1, 3, 3), (3, 1, 3), (3, 2, 6), (1, 35, 35)])
def test_a_partition_keeps_blocks_whole(kind, own, asked, kept):
    A = gallery.elasticity3d((7, 5, 2)) if own == 3 else gallery.poisson2d((7, 15))
    reference = whole_matrix(A)
    if kind != "boxes":  # with a split that cuts through the blocks
        nodes = A.shape[0] // own
        bounds = [own * bound for bound in random_split(np.random.default_rng(asked), nodes)]
        A = distribute(reference, bounds, block_size=own)
        A.coordinates = np.random.default_rng(0).random((A.rows.count // own, 2))
    partition = Partition(A.operator, kind, asked)
    numbers = np.arange(A.rows.start, A.rows.stop)
    moved = partition.inward(numbers)
    blocks = moved.reshape(-1, kept)
    assert np.array_equal(blocks, blocks[:, :1] // kept * kept + np.arange(kept))
    assert np.array_equal(partition.outward(moved), numbers)
    order = whole(moved).astype(int)
    rows = partition.renumbered(A.operator).local_matrix()
    assert_close(sp.vstack(COMM.allgather(rows)), reference[order][:, order], 0)


@pytest.mark.parametrize("kind", ["rcm", "metis", "geometric"])
@pytest.mark.parametrize("block_size", [3, None])
def test_amg_keeps_its_nodes_under_a_partition(kind, block_size):
    solid = gallery.elasticity3d(7)
    rows = solid.to_local()
    rows.data[abs(rows.data) < 1e-12] = 0
    rows.eliminate_zeros()  # rows with one pattern would tend to stay together by themselves
    A = parcg.Matrix.from_local(rows)
    places = np.unravel_index(np.arange(A.rows.start, A.rows.stop) // 3, solid.operator.grid, order="F")
    A.coordinates = np.transpose(places)  # one for each row, so they do not give the block size away
    b = random_vector(A.rows)
    amg = AMG(near_nullspace=solid.near_nullspace, block_size=block_size)
    result = parcg.solve(A, b, preconditioner=amg, partition=kind)
    assert relative_residual(whole_matrix(A), whole(result.x), whole(b)) <= 1e-8
    assert result.iterations <= parcg.solve(solid, b, preconditioner="amg").iterations + 4
    assert any("block size of 3" in note for note in result.notes) == (block_size is None)


def test_a_block_size_that_does_not_divide_the_rows_is_refused_before_partitioning():
    with refused("25 rows are not a whole number of blocks of 3"):
        parcg.Solver(gallery.poisson2d(5), preconditioner=AMG(block_size=3), partition="rcm")


@pytest.mark.parametrize("kind", ["rcm", "metis"])
def test_block_jacobi_keeps_its_small_blocks_under_a_partition(kind):
    """The blocks hold all but 1e-12 of the matrix, so one iteration solves it only if they stay whole."""
    rng = np.random.default_rng(0)
    blocks = [factor @ factor.T + np.eye(4) for factor in rng.standard_normal((25, 4, 4))]
    A = sp.block_diag(blocks) + 1e-12 * shuffled(laplacian(10, 10))
    b = rng.standard_normal(100)
    result, x = solved(A, b, preconditioner=BlockJacobi(size=4), partition=kind)
    assert result.history[1] <= 1e-8 * result.history[0] and relative_residual(A, x, b) <= 1e-8
    assert solved(A, b, preconditioner=BlockJacobi(size=7), partition=kind)[0].converged
