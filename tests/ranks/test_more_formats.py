"""MATLAB's files, lines of i, j, value, and vectors that are one column of several."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import assert_close, random_sparse, random_values, refused, saved, whole, whole_matrix

import parcg

A = sp.csr_array([[4, -1.5, 0, 0], [-1, 4, 0, 2], [0, 0, 3, 0], [0.25, 0, 0, 5]])
TABLE = np.arange(15.0).reshape(5, 3) ** 2 + 0.5


def mat_file(folder, variables, **keywords):
    return saved(folder / "file.mat", lambda path: scipy.io.savemat(path, variables, **keywords))


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab(dtype, compressed, mpi_tmp_path):
    rng = np.random.default_rng(0)
    K, f = sp.csc_matrix(random_sparse(rng, 9, 7, dtype)), random_values(rng, (9, 1), dtype)
    problem = {"title": "a test", "A": K, "Zeros": 2 * K, "b": f, "x": 2 * f, "id": 7}
    for variables in ({"K": K, "f": f, "n": 9, "note": "text"}, {"Problem": problem}):
        path = mat_file(mpi_tmp_path, variables, do_compression=compressed)
        assert_close(whole_matrix(parcg.read_matrix(path)), K, 0)
        assert_close(whole(parcg.read_vector(path)), f[:, 0], 0)
    assert_close(whole(parcg.read_vector(path, variable="Problem.x")), 2 * f[:, 0], 0)


def test_a_mat_file_that_is_ambiguous_or_unsound(mpi_tmp_path):
    path = mat_file(mpi_tmp_path, {"K": A, "M": 2 * A})
    assert_close(whole_matrix(parcg.read_matrix(path, variable="M")), 2 * A, 0)
    with refused("each of K, M could be the matrix: name one with variable="):
        parcg.read_matrix(path)
    with refused("holds no 'C'; its arrays of numbers are K, M"):
        parcg.read_matrix(path, variable="C")
    with refused("holds no vector"):
        parcg.read_vector(path)
    content = path.read_bytes()
    rows = A.tocsc().indices.astype("<i4").tobytes()
    for spoilt, message in (
        (content[:-9], "ends too early"),
        (content[:124] + b"\0\2" + content[126:], "version 7.3.*-v7"),
        (content.replace(rows, rows[:-4] + b"\0\0\0\1"), "damaged"),
    ):
        with refused(message):
            parcg.read_matrix(saved(mpi_tmp_path / "spoilt.mat", spoilt), variable="K")


def lines(form, first=1, matrix=A):
    entries = sp.coo_array(matrix)
    rows = zip(entries.row + first, entries.col + first, entries.data, strict=True)
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        lines("{} {} {}"),
        lines("{}\t{}\t{}\r", first=0),
        "\ufeffrow,col,value\n" + lines("{},{},{}", first=0),
        "% from spconvert\n" + lines("  {:.7e}  {:.7e}  {:.7e}"),
        lines("({},{}) {:.2e}").replace("e", "D"),
        "4 4 8\n" + lines("{} {} {}"),
        "4 4\n" + lines("{} {} {}", first=0),
        "4,4,\n" + lines("{},{},{}"),
        "# row col value\n4 4\n" + lines("{} {} {}"),
        2 * lines("{};{};{}", matrix=A / 2),
    ],
)
def test_lines_of_i_j_value(text, mpi_tmp_path):
    assert_close(whole_matrix(parcg.read_matrix(saved(mpi_tmp_path / "A.txt", text))), A, 0)


def test_a_fourth_number_is_the_imaginary_part_and_a_last_zero_gives_the_size(mpi_tmp_path):
    path = saved(mpi_tmp_path / "A.txt", lines("{0} {1} {2} {2}") + "4 6 0 0\n")
    assert_close(whole_matrix(parcg.read_matrix(path)), np.pad((1 + 1j) * A.toarray(), [(0, 0), (0, 2)]), 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("{} {} {}", matrix=sp.tril(A)), "a triangular matrix, or half of a symmetric one"),
        (lines("{} {} {}", first=2), "count from 0 or 1"),
        ("4 1 0\n1 4 1\n0 1 4\n", "a dense matrix, or lines"),
        ("4 4 9\n" + lines("{} {} {}"), "line 1: '4 4 9' is ambiguous: an entry, or the size"),
        (lines("{};{};{}").replace(".", ","), "line 1: write a decimal point"),
        (lines("{} {} {}").replace("3.0", "nan"), "line 6: 'nan' is not a finite number"),
        (lines("{} {} {}").replace("3 3", "3"), "line 6: 2 numbers"),
        (lines("{} {} {}").replace("3 3", "3 2.5"), "line 6: 3 and 2.5 are not a row and a column"),
        (lines("{} {} {}").replace("-1.5", "(1.5)"), r"line 2: '\(1.5\)' is not a finite number"),
        (lines("{},{},{}").replace(".", ","), "line 1: write a decimal point"),
        ("col,b,value\n" + lines("{},{},{}"), "line 1: the columns must be i, j, value"),
        ("i,j,value,weight\n" + lines("{},{},{},0.5"), "line 1: the columns must be i, j, value"),
        ("row,col,value\n2,2,\n2,1,-1\n1,2,-1\n1,1,4\n", "line 2: 2 numbers"),
        ("row,col,value\n1,1,\n1,2,-1\n2,1,-1\n2,2,4\n", "line 2: 2 numbers"),
        ("i\tj\tv\n2\t2\t\n2\t1\t-1\n1\t2\t-1\n1\t1\t4\n", "line 2: 2 numbers"),
        (",i,j,v\n0,2,2,\n1,2,1,-1\n2,1,2,-1\n3,1,1,4\n", "line 2: 3 numbers"),
        ("2,2,\n2,1,-1\n1,2,-1\n1,1,4\n", "line 1: '2,2,' is ambiguous: an entry with an empty cell"),
        ("1,1,\n1,2,-1\n2,1,-1\n2,2,4\n", "line 1: .* it lacks a value"),
        ("some\nwords\n", "this text is not a matrix"),
    ],
)
def test_lines_that_are_ambiguous_or_unsound(text, message, mpi_tmp_path):
    with refused(message):
        parcg.read_matrix(saved(mpi_tmp_path / "A.txt", text))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("b.npy", lambda path: np.save(path, TABLE)),
        ("b.npy", lambda path: np.save(path, np.asfortranarray(TABLE))),
        ("b.mtx", lambda path: scipy.io.mmwrite(path, TABLE)),
        ("b.mtx", lambda path: scipy.io.mmwrite(path, sp.coo_array(TABLE))),
        ("b.mat", lambda path: scipy.io.savemat(path, {"F": TABLE, "n": 5})),
        ("b.txt", lambda path: np.savetxt(path, TABLE, header="x load y")),
        ("b.csv", lambda path: np.savetxt(path, TABLE, delimiter=",", header="x (m),load,y", comments="")),
    ],
)
def test_one_column_of_several(name, write, mpi_tmp_path):
    path = saved(mpi_tmp_path / name, write)
    for k in range(3):
        assert_close(whole(parcg.read_vector(path, column=k)), TABLE[:, k], 0)
    with refused("name (one|it) with column="):
        parcg.read_vector(path)
    with refused("there is no column 3: this has 3, counted from 0"):
        parcg.read_vector(path, column=3)
    with refused("no columns called 'force'"):
        parcg.read_vector(path, column="force")
    if path.suffix in (".txt", ".csv"):
        assert_close(whole(parcg.read_vector(path, column="load")), TABLE[:, 1], 0)
