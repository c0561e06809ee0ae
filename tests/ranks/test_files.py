"""Binary and Fortran formats, columns of text, and writing."""

import gzip
import math
import os
import resource
import signal
import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import (
    COMM,
    LAST,
    RANK,
    assert_close,
    distribute,
    mine,
    random_sparse,
    random_split,
    random_values,
    refused,
    saved,
    tridiagonal,
    whole,
    whole_matrix,
)
from public_matrices import FOLDER, each_file, needs_matrices

import parcg


def petsc_bytes(A, b, integer, scalar):
    parts = [1211216, *A.shape, A.nnz], np.diff(A.indptr), A.indices
    matrix = np.concatenate(parts).astype(integer).tobytes() + A.data.astype(scalar).tobytes()
    return matrix + (
        b"" if b is None else np.array([1211214, len(b)], integer).tobytes() + b.astype(scalar).tobytes()
    )


@pytest.mark.parametrize("with_b", [False, True])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c8", ">c16"])
@pytest.mark.parametrize("integer", [">i4", ">i8"])
def test_petsc_files_of_each_kind(integer, scalar, with_b, mpi_tmp_path):
    rng, dtype = np.random.default_rng(0), complex if "c" in scalar else float
    A, b = random_sparse(rng, 20, 13, dtype), random_values(rng, 20, dtype)
    path = saved(mpi_tmp_path / "system", petsc_bytes(A, b if with_b else None, integer, scalar))
    D = parcg.read_matrix(path)
    assert_close(whole_matrix(D), A.toarray().astype(scalar), 0)
    if with_b:
        assert_close(whole(parcg.read_vector(path, D.rows)), b.astype(scalar), 0)
    else:
        with refused("holds no whole vector"):
            parcg.read_vector(path, D.rows)


def test_a_petsc_file_that_could_be_either_type_is_never_misread(mpi_tmp_path):
    A, path = tridiagonal(9), mpi_tmp_path / "A"
    assert_close(whole_matrix(parcg.read_matrix(saved(path, petsc_bytes(A, None, ">i4", ">f8")))), A, 0)
    with refused('scalar="float64" or "complex64"'):
        parcg.read_matrix(saved(path, petsc_bytes(A, None, ">i4", ">c8")))
    assert_close(whole_matrix(parcg.read_matrix(path, scalar="complex64")), A, 0)


def quadruple(value):
    """A big-endian IEEE binary128, as PETSc writes a __float128."""
    if not value:
        return bytes(16)
    exponent = math.frexp(value)[1] - 1
    fraction = round((abs(Fraction(value)) / Fraction(2) ** exponent - 1) * 2**112)
    return ((value < 0) << 127 | (exponent + 16383) << 112 | fraction).to_bytes(16, "big")


USUAL_VALUES = [
    [4, -1],
    [2, -1],
    [1, 0],
    [1, 1e10],
    [16384, -4096],
    [2**-20, 2**-20],
    [0.1, 0.1],
    [Fraction(1, 3), Fraction(-1, 6)],
    range(100),
    np.cos(np.arange(100)).tolist(),
]


@pytest.mark.parametrize("values", USUAL_VALUES)
def test_quadruple_precision_is_refused_and_not_taken_for_complex(values, mpi_tmp_path):
    n = len(values)
    readers = {
        parcg.read_vector: np.r_[1211214, n].astype(">i4").tobytes(),
        parcg.read_matrix: np.r_[1211216, n, n, n, [1] * n, :n].astype(">i8").tobytes(),
    }
    for read, integers in readers.items():
        for imaginary in (b"", quadruple(0.5)):
            content = integers + b"".join(quadruple(value) + imaginary for value in values)
            with refused("quadruple precision.*-binary_write_double"):
                read(saved(mpi_tmp_path / "quadruple", content))
    for factor in (1, 1j, 1 + 2j, 1 + 1e-17j):
        x = factor * np.array(values, complex)
        path = saved(mpi_tmp_path / "complex", readers[parcg.read_vector] + x.astype(">c16").tobytes())
        assert_close(whole(parcg.read_vector(path)), x, 0)


def test_complex_values_that_could_be_quadruples_are_read_once_they_are_named(mpi_tmp_path):
    x, layout, path = np.array([2.0625, -1.9375], complex), parcg.Layout.even(2), mpi_tmp_path / "x.petsc"
    parcg.write_vector(path, mine(x, layout), layout)
    assert_close(whole(parcg.read_vector(path)), x, 0)
    saved(mpi_tmp_path / "x.petsc.info", "")
    with refused('give scalar="complex128"'):
        parcg.read_vector(path)
    assert_close(whole(parcg.read_vector(path, scalar="complex128")), x, 0)


@each_file("formats/petsc/*")
def test_public_petsc_files(path):
    A = parcg.read_matrix(path)
    b, dense = whole(parcg.read_vector(path, A.rows)), whole_matrix(A).toarray()
    assert (A.dtype == complex) == (b.dtype == complex) == ("complex" in path.name)
    assert dense.real.max() == (2 if "tiny" in path.name else 4)
    assert (dense == dense.round()).all() and (b == b.round()).all() and b.any()
    if path.name.startswith("hpd"):
        assert_close(dense, scipy.io.mmread(FOLDER / "complex/petsc_hpd12.mtx"), 0)


@pytest.mark.filterwarnings("ignore:.*lists both triangles")
@each_file("formats/harwell_boeing/*")
def test_public_harwell_boeing_files(path):
    if path.suffix == ".pse":
        with refused(r"finite elements \(type PSE\), not an assembled matrix"):
            parcg.read_matrix(path)
        return
    A, (kind, *sizes) = whole_matrix(parcg.read_matrix(path)), path.read_text().splitlines()[2].split()
    by_half = kind[1] in "sS" and path.stem != "young3c"  # that one is unsymmetric, whatever it says
    assert [*A.shape, sp.tril(A).nnz if by_half else A.nnz] == list(map(int, sizes[:3]))
    assert not by_half or (A != A.T).nnz == 0
    for twin in FOLDER.rglob(f"{path.stem}.mtx"):
        assert_close(A, scipy.io.mmread(twin), 1e-7)
    for twin in FOLDER.rglob(f"{path.stem}_rhs1.mtx"):
        assert_close(whole(parcg.read_vector(path)), scipy.io.mmread(twin)[:, 0], 1e-9)


def test_fortran_formats(mpi_tmp_path):
    text = (
        "title\n 4 1 1 2\nRSA 3 3 4 0\n(4I1) (4I1) (1P,2D10.2)\n1345\n1223\n"
        "-1.500D+01-2.000-001\n     25.00      1234\n"
    )
    expected = [[-15, -0.2, 0], [-0.2, 2.5, 0], [0, 0, 1.234]]
    for content in (text, text.replace("\n", "\r\n"), gzip.compress(text.encode())):
        assert_close(whole_matrix(parcg.read_matrix(saved(mpi_tmp_path / "A", content))), expected, 0)
    with refused("line 7: '-1.500X[+]01' is not a number"):
        parcg.read_matrix(saved(mpi_tmp_path / "A", text.replace("D+", "X+")))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_npz(form, mpi_tmp_path):
    A = random_sparse(np.random.default_rng(1), 8, 6, complex)
    path = saved(mpi_tmp_path / "A.npz", lambda path: sp.save_npz(path, A.asformat(form)))
    assert_close(whole_matrix(parcg.read_matrix(path)), A, 0)


def test_a_warning_made_an_error_on_the_rank_that_reads_is_raised_on_all(mpi_tmp_path):
    text = "title\n 3 1 1 1\nRSA 2 2 4 0\n(3I1) (4I1) (4F3.0)\n135\n1212\n 2. 1. 1. 2.\n"
    with warnings.catch_warnings(), refused("lists both triangles", UserWarning):
        warnings.simplefilter("ignore" if RANK else "error")
        parcg.read_matrix(saved(mpi_tmp_path / "A", text))


@pytest.mark.parametrize(
    ("info", "expected"),
    [
        ("-matload_block_size 3\n", 3),
        ("-vecload_block_size 2\r\n-matload_block_size\t3,3\r\n-other 4", 3),
        ("-matload_block_size 2\n-a 1 -matload_block_size 3,1 # -matload_block_size 4\n", 3),
        ("-matload_block_size 3\n".encode("utf-16"), 3),
        ("# -matload_block_size 3\n-b_matload_block_size 2\n", 1),
        ("-matload_block_size 5\n", 1),
        ("-matload_block_size 0\n-matload_block_size x\n", 1),
    ],
)
def test_the_block_size_in_a_petsc_info_file(info, expected, mpi_tmp_path):
    path = saved(mpi_tmp_path / "A", petsc_bytes(tridiagonal(12), None, ">i4", ">f8"))
    saved(mpi_tmp_path / "A.info", info)
    A = parcg.read_matrix(path)
    assert A.block_size == expected and A.rows.start % expected == 0


@pytest.mark.parametrize("info", ["A.info", "A.gz.info"])
def test_an_info_file_beside_a_compressed_one_yields_to_the_caller(info, mpi_tmp_path):
    path = saved(mpi_tmp_path / "A.gz", gzip.compress(petsc_bytes(tridiagonal(12), None, ">i4", ">f8")))
    saved(mpi_tmp_path / info, "-matload_block_size 3\n")
    assert [parcg.read_matrix(path, block_size=size).block_size for size in (None, 1)] == [3, 1]
    with refused("block_size must be"):
        parcg.read_matrix(path, block_size=0)


def test_writing_records_the_block_size_and_leaves_no_stale_one(mpi_tmp_path):
    path, info = (
        mpi_tmp_path / "A.petsc",
        saved(mpi_tmp_path / "A.petsc.info", "-mine 1 -matload_block_size 2"),
    )
    for width, size, option in ((12, 3, ["3"]), (7, 2, ["2,1"]), (12, 1, [])):
        parcg.write_matrix(path, parcg.Matrix.from_global(tridiagonal(12)[:, :width], block_size=size))
        assert info.read_text().split() == ["-mine", "1", *["-matload_block_size"] * len(option), *option]
        assert parcg.read_matrix(path).block_size == size


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(mpi_tmp_path):
    trap = np.array([Trap()])
    with refused("never unpickled"):
        parcg.read_vector(saved(mpi_tmp_path / "v.npy", lambda path: np.save(path, trap)))
    with refused("damaged"):
        parcg.read_matrix(saved(mpi_tmp_path / "A.npz", lambda path: np.savez(path, format=trap)))


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2", "c8"])
def test_npy(dtype, mpi_tmp_path):
    path = saved(mpi_tmp_path / "v.npy", lambda path: np.save(path, np.arange(7).astype(dtype)[:, None]))
    assert whole(parcg.read_vector(path)).tolist() == list(range(7))


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-0.25\n3\n",
        "Load case 7\n\nforce (N)\n1.5\n\n-.25\r\n3e0",
        "# comment\n1.5,\n-0.25,\n,\n3,\n",
        "b\n1.5\n\N{MINUS SIGN}0.25\n3\n".encode("utf-16"),
        "débit\n1.5\n-0.25\n3\n".encode("cp1252"),
        "\N{BYTE ORDER MARK}1,5\n-0,25\n3\n",
        "b\n1,5\n-0,25\n3,0\n",
        '"1,5"\n"-0,25"\n"3,0"\n',
        "i;b\n1;1,5\n2;-0,25\n3;3\n",
        ",0\n0,1.5\n1,-0.25\n2,3.0\n",
        "1.5, -0.25, 3\n",
        "1.5 -0.25 3",
        "(1.5+0j)\n-0.25+0i\n3\n",
    ],
)
def test_a_column_as_people_save_it(content, mpi_tmp_path):
    assert whole(parcg.read_vector(saved(mpi_tmp_path / "b.csv", content))).tolist() == [1.5, -0.25, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,7\n3,1\n", "line 1: '1,5' is ambiguous: one number with a decimal comma, or two columns"),
        (
            "b\n1,234\n5,678\n9\n",
            "line 2: '1,234' is ambiguous: a decimal comma, or a comma between thousands",
        ),
        ("1.5,2\n4.5,6\n", "line 1: 2 columns"),
        ("1\n#N/A\n3\n", "line 2: '#N/A' is not a finite number"),
        ("nan\n2\n3\n", "line 1: 'nan' is not a finite number"),
        ("1\n2\ntotal\n", "line 3: 'total' is not"),
        ("b\nn/a\n2\n", "line 2: 'n/a' is not"),
        ("b\n€ 1.5\n2\n".encode("cp1252"), "line 2: '. 1.5' is not"),
        ("node,b\n1,\n2,\n", "line 2: a cell is empty"),
        ("only words\n", "no column of numbers"),
    ],
)
def test_an_ambiguous_column_is_refused_with_the_cause(content, message, mpi_tmp_path):
    with refused(message):
        parcg.read_vector(saved(mpi_tmp_path / "b.csv", content))


@needs_matrices
def test_a_public_column():
    path = FOLDER / "indefinite/qpcboei1_K5.rhs"
    assert np.array_equal(whole(parcg.read_vector(path)), np.loadtxt(path))


@pytest.mark.parametrize("dtype", [float, complex])
def test_what_is_written_is_read_back_exactly(dtype, mpi_tmp_path):
    rng = np.random.default_rng(2)
    A, x = (
        random_sparse(rng, 30, 20, dtype),
        random_values(rng, 30, dtype) * 10.0 ** rng.integers(-300, 300, 30),
    )
    D, folder = distribute(A, random_split(rng, 30)), mpi_tmp_path
    for name in ("A.mtx", "A.petsc"):
        parcg.write_matrix(folder / name, D)
        assert_close(whole_matrix(parcg.read_matrix(folder / name)), A, 0)
    for name in ("x.mtx", "x.petsc", "x.npy"):
        parcg.write_vector(folder / name, mine(x, D.rows), D.rows)
        assert np.array_equal(whole(parcg.read_vector(folder / name)), x)
    assert_close(scipy.io.mmread(folder / "A.mtx"), A, 0)
    assert np.array_equal(scipy.io.mmread(folder / "x.mtx")[:, 0], x)
    assert np.array_equal(np.load(folder / "x.npy"), x)
    parcg.write_matrix(folder / "wide", D, format="petsc64")
    assert (folder / "wide").read_bytes() == petsc_bytes(
        A, None, ">i8", ">c16" if dtype is complex else ">f8"
    )


def test_short_petsc_vectors_come_back_whatever_their_bits(mpi_tmp_path):
    rng = np.random.default_rng(3)
    for k, x in enumerate([[2.0, -(2.0**-7)], [5e-324], [0.0], *rng.random((20, 2))]):
        layout = parcg.Layout.even(len(x))
        parcg.write_vector(mpi_tmp_path / f"{k}.petsc", mine(x, layout), layout)
        assert np.array_equal(whole(parcg.read_vector(mpi_tmp_path / f"{k}.petsc")), x)


@pytest.mark.parametrize("name", ["x.mtx", "x.npy", "x.petsc"])
def test_a_write_that_fails_on_one_rank_leaves_the_old_file(name, mpi_tmp_path):
    path, layout = saved(mpi_tmp_path / name, "old"), parcg.Layout(10_000)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        if LAST:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
        with refused("cannot be written: File too large"):
            parcg.write_vector(path, np.full(10_000, np.pi), layout)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    COMM.Barrier()
    assert path.read_text() == "old" and os.listdir(mpi_tmp_path) == [name]


def test_writing_keeps_links_and_modes_and_refuses_what_is_no_file(mpi_tmp_path):
    target, link, layout = saved(mpi_tmp_path / "target", ""), mpi_tmp_path / "link.npy", parcg.Layout(1)
    saved(link, lambda link: (link.symlink_to(target), target.chmod(0o640)))
    parcg.write_vector(link, [RANK], layout)
    assert (
        link.is_symlink() and target.stat().st_mode & 0o777 == 0o640 and len(np.load(target)) == layout.size
    )
    with refused("not an ordinary file"):
        parcg.write_vector(saved(mpi_tmp_path / "pipe.npy", os.mkfifo), [1], layout)
    with refused("the name must end in"):
        parcg.write_vector(mpi_tmp_path / "x.txt", [1], layout)
